"""What a comparison found, and its page and table."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.page import Page, new_figure
from bilby_roq_pv2.study.divergence import Column
from bilby_roq_pv2.study.reweighting import FEWEST_EFFECTIVE_SAMPLES, Reweighted
from bilby_roq_pv2.study.text_table import write_csv

PAGE, TABLE = "compare.html", "compare.csv"
_CORNER = {
    "chirp_mass": r"$\mathcal{M}\ (M_\odot)$",
    "mass_ratio": "$q$",
    "chi_eff": r"$\chi_\mathrm{eff}$",
    "chi_p": r"$\chi_p$",
    "lambda_tilde": r"$\tilde\Lambda$",
    "luminosity_distance": "$d_L$ (Mpc)",
    "theta_jn": r"$\theta_{JN}$",
}
_COLOURS = ("#0072b2", "#d55e00")


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What was found.

    ``table`` has a row for each parameter: ``kl`` and ``js`` in bits, and the mean and the largest
    of each between seeds (``kl_noise``, ``kl_noise_largest``, ...). ``kl_from_weights`` is between
    the same samples with and without their weights. The table is empty if reweighting left too few
    samples. ``log_evidences`` has lnZ and its error, and ``seconds`` each step's wall time.
    """

    table: pd.DataFrame
    log_evidences: dict[str, tuple[float, float]]
    seconds: dict[str, float]
    reweighted: Reweighted | None = None


class Side(NamedTuple):
    """One of the two posteriors."""

    name: str
    samples: pd.DataFrame
    weights: Column | None = None


class Notes(NamedTuple):
    """``pairs`` counts the pairs of runs that measured the noise.

    ``waveform`` is the one reweighted to, if that is another than the ``sampled`` one.
    """

    label: str
    pairs: int
    waveform: str | None
    truths: Mapping[str, float] | None
    sampled: str


@style.context("default")  # importing gwpy changes every font and grid
def write(folder: Path, found: Comparison, sides: Sequence[Side], notes: Notes) -> None:
    """With one side only, reweighting left too few samples to show the other."""
    page = Page(notes.label or "Comparison of posteriors")
    if len(sides) < 2:
        page.paragraph(
            f"Reweighting left fewer than {FEWEST_EFFECTIVE_SAMPLES} effective samples, so no "
            "posterior is shown. Start from more samples (raise nlive), or sample with the other "
            "likelihood directly.",
            warning=True,
        )
    waveforms = [("sampled waveform", notes.sampled)]
    waveforms += [("reweighted to", notes.waveform)] if notes.waveform else []
    page.table([*waveforms, *summary(found), ("version", f"bilby_roq_pv2 {__version__}")])
    if len(sides) == 2:
        page.heading("Posteriors")
        names = [name for name in _CORNER if name in found.table.index]
        names += [name for name in found.table.index if name not in names]
        counts = "; ".join(f"{side.name}: {len(side.samples)} samples" for side in sides)
        page.figure(
            corner_figure(sides, names[: len(_CORNER)], notes.truths),
            f"Contours hold 50 and 90%. Black lines mark the injection, if any. {counts}.",
        )
        _divergence_section(page, found.table, notes)
    if found.reweighted is not None:
        _weights_section(page, found.reweighted, notes)
    page.heading("Evidence")
    evidences = found.log_evidences.items()
    page.table([(k, f"{z:.2f} ± {error:.2f}") for k, (z, error) in evidences], ["run", "lnZ"])
    if found.seconds:
        page.heading("Time taken")
        page.table([(k, f"{time:.1f}") for k, time in found.seconds.items()], ["step", "seconds"])
    write_csv(found.table.reset_index(names="parameter"), folder / TABLE)
    page.save(folder / PAGE, overwrite=True)


def summary(found: Comparison) -> list[tuple[str, str]]:
    """The main figures, as labels and texts."""
    rows, table, weights = [], found.table, found.reweighted
    for kind in ("kl", "js") if len(table) else ():
        for column, words in ((kind, ""), (f"{kind}_noise", " from noise alone")):
            values = table[column]
            largest = table[column + "_largest" * bool(words)].max()
            text = f"median {values.median():.2g}, largest {largest:.2g} bits"
            rows.append((f"{kind.upper()} divergence{words}", text))
    if "kl_from_weights" in table:
        text = f"largest {table['kl_from_weights'].max():.2g} bits"
        rows.append(("KL divergence from the weights alone", text))
    if weights is not None:
        change = f"{weights.log_evidence_change:.2g} ± {weights.log_evidence_change_error:.1g}"
        rows += [
            ("reweighting efficiency", f"{weights.efficiency:.5%}"),
            ("effective samples", f"{weights.effective_samples:.1f} of {len(weights.samples)}"),
            ("largest |ΔlnL|", f"{np.abs(weights.log_weights).max():.2g}"),
        ]
        rows += [("change in lnZ by reweighting", change)] * bool(len(table))
    return rows


def corner_figure(
    sides: Sequence[Side], names: Sequence[str], truths: Mapping[str, float] | None
) -> Figure:
    """The posteriors, one over the other."""
    import corner

    figure = Figure(figsize=(10, 10) if len(names) > 2 else (10, 6))
    pooled = np.vstack([side.samples[list(names)] for side in sides])
    low, high = np.quantile(pooled, [0.001, 0.999], axis=0)
    # A bin that reached past a prior's edge would show a fall that is not there.
    margin = np.where(high > low, 0.0, 1.0)
    for side, colour in zip(sides, _COLOURS, strict=True):
        corner.corner(
            side.samples[list(names)].to_numpy(),
            fig=figure,
            weights=side.weights,
            range=np.column_stack([low - margin, high + margin]),
            labels=[_CORNER.get(name, _plain(name)) for name in names],
            color=colour,
            bins=25,
            smooth=1.0,
            levels=(0.5, 0.9),
            plot_datapoints=False,
            plot_density=False,
            no_fill_contours=True,
            hist_kwargs={"density": True, "color": colour},
            max_n_ticks=4,
            quiet=True,
        )
    grid = np.array(figure.axes).reshape(len(names), len(names))
    for index, name in enumerate(names):
        tallest = max(patch.get_xy()[:, 1].max() for patch in grid[index, index].patches)
        grid[index, index].set_ylim(0, 1.1 * tallest)
        # Labels at the very ends run into those of the next panel.
        ticks, (start, end) = grid[-1, index].get_xticks(), grid[-1, index].get_xlim()
        ticks = ticks[np.abs((ticks - start) / (end - start) - 0.5) < 0.44]
        for axes in grid[index:, index]:
            axes.set_xticks(ticks)
        for axes in grid[index, :index]:
            axes.set_yticks(ticks)
        if truths and name in truths:
            for axes in grid[index:, index]:
                axes.axvline(truths[name], color="black", linewidth=0.7)
            for axes in grid[index, :index]:
                axes.axhline(truths[name], color="black", linewidth=0.7)
    figure.subplots_adjust(left=0.09, bottom=0.1 if len(names) > 2 else 0.2, right=0.98, top=0.98)
    lines = [Line2D([], [], color=colour) for colour in _COLOURS]
    figure.legend(lines, [_plain(side.name) for side in sides], frameon=False, fontsize=13)
    return figure


def _plain(text: str) -> str:
    """matplotlib would typeset what lies between dollar signs."""
    return text.replace("$", r"\$")


def _divergence_section(page: Page, table: pd.DataFrame, notes: Notes) -> None:
    page.heading("Divergences")
    noise = (
        f"The noise is the divergence between ROQ runs that differ only in their seed, over "
        f"{notes.pairs} pairs. With few pairs, many a parameter exceeds it by chance: compare the "
        "medians."
        if notes.pairs
        else "The noise is the divergence after dealing the samples out again at random. A "
        "sampler's own error comes on top of that."
    )
    page.paragraph(f"In bits, from 20 bins of equal probability. {noise}")
    if notes.waveform:
        page.paragraph(
            "The noise includes that of the uneven weights. Phase and time are left out: the two "
            "waveforms define them differently."
        )
    figure = new_figure(11, 4.2)
    axes, places = figure.subplots(), np.arange(len(table))
    axes.bar(places, table["kl_noise_largest"], color="0.88", label="noise, largest")
    axes.bar(places, table["kl_noise"], color="0.7", label="noise, mean")
    axes.plot(places, table["kl"], "o", color=_COLOURS[1], label="found")
    axes.set_xticks(places, [_plain(name) for name in table.index], rotation=40, ha="right")
    axes.set_ylabel("KL divergence (bits)")
    if table["kl"].max() > 20 * table["kl_noise"].median() > 0:
        axes.set_yscale("log")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    page.figure(figure, "Each parameter's KL divergence, in front of the noise.")
    header = [f"{kind}{end}" for kind in ("KL", "JS") for end in ("", " noise", " largest noise")]
    shown = table.iloc[:, : len(header)]
    rows = [[name, *(f"{value:.4f}" for value in row)] for name, row in shown.iterrows()]
    page.table(rows, ["parameter", *header])


def _weights_section(page: Page, reweighted: Reweighted, notes: Notes) -> None:
    page.heading("ΔlnL on the posterior samples")
    figure = new_figure(11, 3.2)
    axes, values = figure.subplots(), reweighted.log_weights
    axes.hist(values[np.isfinite(values)], bins=60, color=_COLOURS[0])
    axes.set(xlabel="ΔlnL", ylabel="samples")
    page.figure(
        figure,
        f"{notes.waveform} less {notes.sampled}, each integrated over phase and time."
        if notes.waveform
        else "bilby's full likelihood with LAL's waveform less the ROQ's, with no marginalisation.",
    )
