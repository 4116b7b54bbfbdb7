"""The probability-probability test (Cook, Gelman & Rubin 2006).

If injections are drawn from the prior and the posteriors are right, the share of each posterior
that lies below the true value is uniform from 0 to 1. Each parameter gets a Kolmogorov-Smirnov
test, and Fisher's method combines them, as in bilby. That takes the parameters to be independent,
so correlated ones make extreme combined values somewhat too common.
"""

from collections.abc import Collection, Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

from bilby_roq_pv2.page import new_figure

#: For each parameter, each injection's credible level.
Levels = Mapping[str, NDArray[np.float64]]

_BANDS = (0.68, 0.95, 0.997)
_STYLES = ("-", "--", ":")


def p_values(levels: Levels, derived: Collection[str] = ()) -> dict[str, float]:
    """For each parameter's credible levels, and under ``"combined"`` for all but the derived.

    Those would count the evidence of the parameters that they follow from twice.
    """
    found = {name: float(stats.kstest(levels[name], "uniform").pvalue) for name in levels}
    floored = np.maximum([found[k] for k in found if k not in derived], np.finfo(float).tiny)
    return found | {"combined": float(stats.combine_pvalues(floored).pvalue)}


def pp_figure(levels: Levels, caveat: str = "", derived: Collection[str] = ()) -> Figure:
    """Each parameter's curve, over the bands that hold 68, 95 and 99.7% of right curves."""
    figure = new_figure(8.0, 5.4)
    axes, found = figure.subplots(), p_values(levels, derived)
    count, shares = len(next(iter(levels.values()))), np.linspace(0, 1, 501)
    for band in _BANDS:
        low, high = (stats.binom.ppf((1 + s * band) / 2, count, shares) / count for s in (-1, 1))
        axes.fill_between(shares, low, high, color="black", alpha=0.08, linewidth=0)
    for index, name in enumerate(levels):
        below = np.searchsorted(np.sort(levels[name]), shares, side="right") / count
        style = {"color": f"C{index % 10}", "linestyle": _STYLES[index // 10 % 3], "linewidth": 1.1}
        axes.plot(shares, below, label=f"{name} ({found[name]:.2g})", **style)
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xlabel="credible level")
    axes.set_ylabel("share of injections below that level")
    title = f"{count} injection{'s' * (count != 1)}, combined p-value {found['combined']:.3g}"
    axes.set_title(f"{title}\n({caveat})" if caveat else title)
    figure.legend(loc="outside right center", frameon=False, title="parameter (p-value)")
    return figure
