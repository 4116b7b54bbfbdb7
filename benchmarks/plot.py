"""The time of a call against the duration of the data."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.tables import TITLES, Cases, figure

_COLOURS = {
    "ours": "#c4281c",
    "full": "#555555",
    "roq": "#0072b2",
    "multiband": "#009e73",
    "relative": "#b07d00",
}
_LABEL_GAP = 0.25  # decades
_TICKS = {1e-6: "1 µs", 1e-5: "10 µs", 1e-4: "100 µs", 1e-3: "1 ms", 1e-2: "10 ms", 0.1: "100 ms"}


def _line(axes: Any, name: str, results: dict[int, dict[str, Any]]) -> tuple[float, str, str]:
    """Draw one likelihood. Returns where its label belongs, the label and its colour."""
    is_jim, colour = name.startswith("jim"), _COLOURS[name.removeprefix("jim_")]
    times = [result["seconds_a_call"] for result in results.values()]
    width = 3.0 if name == "ours" else 1.4
    axes.plot(list(results), times, "--" if is_jim else "-", color=colour, linewidth=width)
    for (seconds, result), time in zip(results.items(), times, strict=True):
        face = "white" if result.get("share_of_tolerance", 0) > 1 else colour
        axes.plot(seconds, time, "s" if is_jim else "o", color=colour, mfc=face, ms=4 + width)
        if name == "ours":
            place = {"xytext": (0, -16), "textcoords": "offset points", "ha": "center"}
            axes.annotate(f"{figure(1e6 * time, 2)} µs", (seconds, time), color=colour, **place)
    return np.log10(times[-1]), TITLES[name] + " (batched)" * is_jim, colour


def _label(axes: Any, labels: list[tuple[float, str, str]]) -> None:
    """To the right of the lines' ends, moved apart where they would overlap."""
    labels = sorted(labels)
    heights = np.array([height for height, _, _ in labels])
    for _ in range(200):
        overlaps = np.maximum(_LABEL_GAP - np.diff(heights), 0) / 2
        heights += np.r_[0, overlaps] - np.r_[overlaps, 0]
    for height, (_, text, colour) in zip(heights, labels, strict=True):
        weight = "bold" if colour == _COLOURS["ours"] else "normal"
        place = {"transform": axes.get_yaxis_transform(), "va": "center"}
        axes.text(1.0, 10**height, text, color=colour, weight=weight, **place)


def time_a_call(cases: Cases, path: Path) -> None:
    page = Figure(figsize=(8.5, 4.6), layout="constrained")
    axes = page.subplots()
    axes.set(xscale="log", yscale="log", ylabel="time of one likelihood call")
    lines = {
        name: {seconds: case[name] for seconds, case in cases.items() if name in case}
        for name in cases[max(cases)]  # the labels stand at the right
        if name != "ours_batch"
    }
    _label(axes, [_line(axes, name, results) for name, results in lines.items()])
    low, high = axes.get_ylim()
    axes.set_yticks(list(_TICKS), list(_TICKS.values()))
    axes.set_xticks(list(cases), [f"{seconds} s" for seconds in cases])
    axes.set_ylim(low / 1.6, high)
    axes.minorticks_off()
    axes.grid(axis="y", color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("duration of the data")
    axes.set_title("IMRPhenomPv2, three detectors, one core, averaged over the prior", loc="left")
    note = "open markers: lnL is outside the tolerance\nnear the peak or on prior draws"
    axes.text(0.02, 0.97, note, transform=axes.transAxes, va="top", color="0.4", size="small")
    page.savefig(path, dpi=130)
