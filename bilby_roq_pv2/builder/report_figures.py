"""The pictures of Smith et al. (2016), for any basis."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bilby_roq_pv2.basis.describe import ERROR_LABELS
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.builder import features
from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.domain import Binary, Domain
from bilby_roq_pv2.page import new_figure
from bilby_roq_pv2.waveform.approximants import get_model

# Okabe and Ito's colours, which differ for colour-blind readers too.
_BLUE, _ORANGE, _GREEN, _GREY = "#0072b2", "#d55e00", "#009e73", "#999999"
_COLOURS = {"linear": _BLUE, "quadratic": _GREEN}
_LABELS = {
    "chirp_mass": "chirp mass (M☉)",
    "eta": "η",
    "chi_1": "χ₁",
    "chi_2": "χ₂",
    "chi_p": "χp",
    "sin_theta_j": "sin θJ",
    "log10_lambda_tilde": "log₁₀ Λ̃",
}
_PLANES = (("eta", "chi_1"), ("chi_p", "chi_1"), ("chirp_mass", "eta"))
_TIDAL_PLANE = ("eta", "log10_lambda_tilde")
_EXAMPLES = 4
#: A keyword argument of matplotlib's.
Style: TypeAlias = Any


def greedy_errors(basis: Basis) -> Figure:
    figure = new_figure()
    for axes, (kind, colour) in zip(
        figure.subplots(1, 2, sharey=True), _COLOURS.items(), strict=True
    ):
        for patch in basis.patches:
            errors = getattr(patch, kind).greedy_errors
            axes.semilogy(np.arange(1, len(errors) + 1), errors, color=colour, linewidth=1)
        axes.set(title=kind, xlabel="basis size")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("greedy error")
    return figure


def nodes(basis: Basis) -> Figure:
    """Histograms of the nodes of the largest patch, under one of its waveforms."""
    patch = max(basis.patches, key=lambda patch: patch.size)
    everywhere = np.concatenate([patch.linear.nodes, patch.quadratic.nodes])
    frequencies = np.geomspace(everywhere.min() * 0.9999, everywhere.max() * 1.0001, 2001)
    figure = new_figure()
    axes = figure.subplots()
    for kind, colour in _COLOURS.items():
        rule = getattr(patch, kind)
        label = f"{len(rule.nodes)} {kind} nodes"
        axes.hist(rule.nodes, frequencies[::40], histtype="step", color=colour, label=label)
    axes.set(xlabel="frequency (Hz)", ylabel="nodes")
    _log_frequency(axes)
    axes.legend()
    example = patch.linear.points[np.argmax(features.coordinates(patch.linear.points)["chi_p"])]
    twin = axes.twinx()
    twin.semilogy(
        frequencies, _amplitudes(basis, example, frequencies)[0], color=_GREY, linewidth=1
    )
    twin.set_ylabel("|h|, arbitrary units", color="#666666")
    return figure


def _amplitudes(basis: Basis, points: Doubles, frequencies: Doubles) -> Doubles:
    """Without the calibration ripple, and NaN where the waveform has ended."""
    points = np.array(points, ndmin=2)
    features.coordinates(points)["ripple_amplitude"][:] = 0
    amplitudes = np.abs(get_model(basis.waveform).strain(points, frequencies))
    return np.where(amplitudes > 0, amplitudes, np.nan)


def _log_frequency(axes: Axes) -> None:
    from matplotlib import ticker

    axes.set_xscale("log")
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def error_histograms(basis: Basis) -> Figure:
    certificate = basis.certificate
    edges = 10 ** np.array(certificate["histogram_edges"])
    figure = new_figure()
    for axes, (name, label) in zip(
        figure.subplots(1, 3, sharey=True), ERROR_LABELS.items(), strict=True
    ):
        counts = np.sum([entry["histograms"][name] for entry in certificate["patches"]], axis=0)
        used = np.flatnonzero(counts)
        shown = slice(used[0], used[-1] + 1)
        axes.stairs(counts[shown], edges[used[0] : used[-1] + 2], fill=True, color=_BLUE)
        setting = "log_likelihood_tolerance" if name == "log_likelihood" else "tolerance"
        axes.axvline(certificate["settings"][setting], color="black", ls="--", label="tolerance")
        axes.axvline(certificate["errors"][name], color=_ORANGE, label="largest found")
        axes.set(xscale="log", yscale="log", xlabel=label)
    figure.axes[0].set_ylabel("draws")
    _legend(figure, figure.axes[0])
    return figure


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=7,
        markerscale=2,
        columnspacing=1,
        frameon=False,
    )


def _scatter(
    axes: Axes, basis: Basis, points: Doubles, plane: tuple[str, str], **style: Style
) -> None:
    values = features.coordinates(points, get_model(basis.waveform).columns)
    axes.scatter(values[plane[0]], values[plane[1]], **{"s": 7, "linewidths": 0, **style})
    axes.set(xlabel=_LABELS[plane[0]], ylabel=_LABELS[plane[1]])


def _draw_fences(axes: Axes) -> None:
    """In the plane of η and χ1, without changing its limits."""
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    ratios, spins = np.geomspace(0.02, 1, 100), np.linspace(-1, 0, 1001)
    binaries = np.zeros((len(ratios), len(spins), len(Binary._fields)))
    binaries[..., 0], binaries[..., 1], binaries[..., 2] = 1.0, ratios[:, None], spins
    held = Domain((1, 1), (0.02, 1)).contains(np.concatenate(binaries)).reshape(len(ratios), -1)
    fence = np.where(held[:, 0], np.nan, spins[held.argmax(axis=1)])
    eta = ratios / (1 + ratios) ** 2
    axes.plot(eta, 0.4 - 7 * eta, "k--", linewidth=1, label="the paper's wedge")
    axes.plot(eta, fence, "k:", linewidth=1.3, label="our fence at χ₂ = 0")


def points(basis: Basis) -> Figure:
    figure = new_figure(height=4.0)
    worst = np.vstack(features.worst_points(basis))
    planes = _PLANES + (_TIDAL_PLANE,) * get_model(basis.waveform).has_tides
    for axes, plane in zip(figure.subplots(1, len(planes)), planes, strict=True):
        for kind, colour in _COLOURS.items():
            chosen = np.vstack([getattr(patch, kind).points for patch in basis.patches])
            _scatter(axes, basis, chosen, plane, color=colour, alpha=0.6, label=f"greedy, {kind}")
        _scatter(
            axes,
            basis,
            worst,
            plane,
            color=_ORANGE,
            marker="x",
            linewidths=0.7,
            label="worst errors",
        )
    _draw_fences(figure.axes[0])
    _legend(figure, figure.axes[0])
    return figure


def cluster(basis: Basis, nested: Sequence[features.Feature]) -> Figure:
    """A cluster and its two densest cores, the angle κ there, and a few of its waveforms."""
    figure = new_figure(height=4.0)
    where, angles, waveforms = figure.subplots(1, 3)
    cut = nested[0].cuts[0]
    plane = (cut.other or ("chi_1" if cut.axis == "eta" else "eta"), cut.axis)
    _scatter(
        where,
        basis,
        np.vstack(features.suspects(basis)),
        plane,
        color=_GREY,
        label="other suspects",
    )
    for feature, colour in zip(nested, (_BLUE, _ORANGE, _GREEN), strict=False):
        label = str(feature.cuts[1]) if feature.cuts[1:] else "cluster"
        _scatter(where, basis, feature.points, plane, color=colour, label=label)
        eta = features.coordinates(feature.points)["eta"]
        angles.scatter(eta, features.spin_angle(feature.points), s=7, linewidths=0, color=colour)
    if plane == ("eta", "chi_1"):
        _draw_fences(where)
    ends = np.array(where.get_xlim())
    where.set(xlim=ends, ylim=where.get_ylim())
    where.plot(ends, cut.intercept + cut.slope * ends, color=_BLUE, linewidth=1, label="cut found")
    angles.set(xlabel="η", ylabel="κ, between L and the spin (degrees)")
    worst = np.vstack(features.worst_points(basis))
    examples = np.vstack([worst[nested[0].contains(worst)], nested[0].points])[:_EXAMPLES]
    _draw_examples(waveforms, basis, examples)
    _legend(figure, where)
    return figure


def _draw_examples(axes: Axes, basis: Basis, examples: Doubles) -> None:
    patch = basis.patches[0]
    top = min(patch.maximum_frequency, get_model(basis.waveform).end_frequency(examples).max())
    frequencies = np.geomspace(patch.minimum_frequency, max(top, patch.linear.nodes[-1]), 3000)
    flattened = _amplitudes(basis, examples, frequencies) * frequencies ** (7 / 6)
    flattened /= np.nanmax(flattened, axis=1, keepdims=True, initial=1e-300)
    axes.plot(frequencies, flattened.T, linewidth=1)
    axes.set(xlabel="frequency (Hz)", ylabel="|h| f^(7/6), scaled to 1")
    _log_frequency(axes)
