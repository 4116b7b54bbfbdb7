"""The speed-up figure of Smith et al. (2016): L / (N_L + N_Q) for each case of its Table I.

L is the number of frequencies in the full likelihood, and N_L and N_Q count the nodes of the linear
and quadratic rules. The figure shows that ratio for the paper's bases and for the shipped ones,
which are split into patches: a call uses one, so a bar spans the largest to the smallest. If
``python -m benchmarks.likelihoods`` has run, its measured ratios of time are drawn too.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bilby_roq_pv2 import Basis

MINIMUM_FREQUENCY = 20
#: Duration (s), maximum frequency (Hz), N_L and N_Q.
TABLE_I = {
    "A": (4, 1024, 300, 197),
    "B": (8, 1024, 388, 278),
    "C": (16, 2048, 360, 233),
    "D": (32, 2048, 524, 254),
    "E": (64, 2048, 749, 270),
    "F": (128, 4096, 1253, 487),
}
MEASURED = {"ours": ("ours, measured", "C3"), "roq": ("bilby's ROQ, measured", "C0")}


def counted_speed_ups(duration, maximum_frequency, linear, quadratic):
    """L / (N_L + N_Q) for the paper's basis, and for our largest and smallest patch."""
    bins = (maximum_frequency - MINIMUM_FREQUENCY) * duration
    sizes = [patch.size for patch in Basis.load(f"{duration}s").patches]
    return bins / (linear + quadratic), bins / max(sizes), bins / min(sizes)


def measured_speed_up(saved, duration, name):
    """The time of bilby's full likelihood over that of another; NaN if it was not measured."""
    results = saved.get(f"{duration}s", {}).get("results", {})
    if name not in results:
        return np.nan
    return results["full"]["seconds_a_call"] / results[name]["seconds_a_call"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--benchmark", type=Path, default=Path("outdir_benchmark/likelihoods.json"))
    parser.add_argument("--outdir", type=Path, default=Path("outdir_paper_speedup"))
    options = parser.parse_args()
    saved = json.loads(options.benchmark.read_text()) if options.benchmark.exists() else {}

    places = np.arange(len(TABLE_I))
    paper, least, most = np.transpose([counted_speed_ups(*row) for row in TABLE_I.values()])
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    ratio = r"$L\,/\,(N_L + N_Q)$"
    axes.plot(places, paper, "o--", color="0.3", label=f"{ratio}, the paper's bases")
    axes.vlines(places, least, most, color="C3", alpha=0.4, lw=14, label=f"{ratio}, our patches")
    for name, (label, colour) in MEASURED.items():
        measured = [measured_speed_up(saved, row[0], name) for row in TABLE_I.values()]
        if np.isfinite(measured).any():
            axes.plot(places, measured, "s-", color=colour, label=label)
    axes.set_xticks(places, [f"{case}\n{row[0]} s" for case, row in TABLE_I.items()])
    axes.set(yscale="log", ylabel="speed-up over the full likelihood")
    axes.grid(axis="y", color="0.9")
    axes.legend(loc="upper left")

    for case, *counted in zip(TABLE_I, paper, least, most, strict=True):
        print("{}: the paper's bases {:.0f}, ours {:.0f} to {:.0f}".format(case, *counted))
    options.outdir.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := options.outdir / "speed_paper.png", dpi=130)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
