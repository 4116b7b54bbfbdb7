"""The corner plot of our pages, and typeset names for parameters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bilby_roq_pv2.study.divergence import Column

COLOURS = ("#0072b2", "#d55e00")
LABELS = {
    "chirp_mass": r"$\mathcal{M}\ (M_\odot)$",
    "mass_ratio": "$q$",
    "mass_1_source": r"$m_1^\mathrm{source}\ (M_\odot)$",
    "mass_2_source": r"$m_2^\mathrm{source}\ (M_\odot)$",
    "chi_eff": r"$\chi_\mathrm{eff}$",
    "chi_p": r"$\chi_p$",
    "lambda_tilde": r"$\tilde\Lambda$",
    "luminosity_distance": "$d_L$ (Mpc)",
    "theta_jn": r"$\theta_{JN}$",
}


class Side(NamedTuple):
    """A posterior, and its name in the legend."""

    name: str
    samples: pd.DataFrame
    weights: Column | None = None


def corner_figure(
    sides: Sequence[Side], names: Sequence[str], truths: Mapping[str, float] | None
) -> Figure:
    """One posterior, or two, one over the other."""
    import corner

    figure = Figure(figsize=(10, 10) if len(names) > 2 else (10, 6))
    pooled = np.vstack([side.samples[list(names)] for side in sides])
    low, high = np.quantile(pooled, [0.001, 0.999], axis=0)
    # A bin that reached past a prior's edge would show a fall that is not there.
    margin = np.where(high > low, 0.0, 1.0)
    for side, colour in zip(sides, COLOURS, strict=False):
        corner.corner(
            side.samples[list(names)].to_numpy(),
            fig=figure,
            weights=side.weights,
            range=np.column_stack([low - margin, high + margin]),
            labels=[label_of(name) for name in names],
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
    if len(sides) > 1:
        lines = [Line2D([], [], color=colour) for colour in COLOURS]
        figure.legend(lines, [plain(side.name) for side in sides], frameon=False, fontsize=13)
    return figure


def plain(text: str) -> str:
    """matplotlib would typeset what lies between dollar signs."""
    return text.replace("$", r"\$")


def label_of(name: str) -> str:
    """For an axis."""
    return LABELS.get(name, plain(name))
