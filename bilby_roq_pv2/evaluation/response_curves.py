"""The same sums in numpy, for LAL's waveform and for marginalising over response curves.

The compiled call still finds the patch, the antenna patterns and the arrival times, and does the
other marginalisations. With K curves C_k, (d|h C_k) = Σ_j ω_j h(F_j) C_k(F_j) is one matrix product
over the nodes, where bilby needs one over the whole band.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from bilby_roq_pv2.evaluation.calibration import levelled
from bilby_roq_pv2.evaluation.engine import Engine, Examined
from bilby_roq_pv2.marginalization.distance import MARGINS, marginalise_each
from bilby_roq_pv2.marginalization.time import TimeWorkspace, marginalise_time
from bilby_roq_pv2.waveform.phenom_pv2.spectrum import SourceParameters
from bilby_roq_pv2.weights.roq import as_complex
from bilby_roq_pv2.weights.time_grid import Spreader, spline_weights

#: The parameter that names one response curve.
CURVE_INDEX = "recalib_index"
_EXTENSION_STEP = 0.1  # in ln f: curves go on beyond the band with the slope over this


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """One detector's response curves."""

    frequencies: NDArray[np.float64]  # Hz
    values: NDArray[np.complex128]  # (curve, frequency)

    def _interpolated(self, log_frequencies: NDArray[Any]) -> NDArray[np.complex128]:
        knots = np.log(self.frequencies)
        place = np.interp(log_frequencies, knots, np.arange(len(knots)))
        below = np.minimum(place.astype(int), len(knots) - 2)
        return self.values[:, below] + (place - below) * np.subtract(
            self.values[:, below + 1], self.values[:, below]
        )

    def at(self, frequencies: NDArray[np.float64]) -> NDArray[np.complex128]:
        """At any frequencies; beyond their own they go on smoothly and level off."""
        step = _EXTENSION_STEP
        low, high = np.log(self.frequencies[[0, -1]])
        curves = self._interpolated(np.log(frequencies))
        spacing = 4 * step
        position = spacing * levelled(np.log(frequencies) / spacing, low / spacing, high / spacing)
        for edge, inward in ((low, step), (high, -step)):
            beyond = np.minimum((position - edge) / inward, 0)
            first, second, third = self._interpolated(edge + inward * np.arange(3)).T[:, :, None]
            curves += beyond * (second - first + (beyond - 1) / 2 * (third - 2 * second + first))
        return curves


class PlainSums:
    """Stands in for an `Engine`, for rows that name all of `SourceParameters`."""

    def __init__(
        self, engine: Engine, waveform: Callable[..., Any], curves: Sequence[Curves] | None
    ) -> None:
        self._engine, self._problem = engine, engine.problem
        self._waveform, self._curves = waveform, curves
        self._curves_at: dict[tuple[int, int], tuple[Any, Any]] = {}

    def evaluate(self, names: Sequence[str], rows: Any, threads: int | None = None) -> Any:
        """As `Engine.evaluate`, in one thread."""
        found = self.examine(names, rows)
        patches = found.outcomes["patch"][np.isfinite(found.log_likelihood)]
        self._engine.add_counts([np.sum(patches >= 0), 0, np.sum(patches < 0)])
        return found.log_likelihood

    def examine(
        self,
        names: Sequence[str],
        rows: NDArray[np.float64],
        marginalised: bool = True,
        details: bool = False,
        uniform: NDArray[np.float64] | None = None,
        threads: int | None = 1,
    ) -> Examined:
        """As `Engine.examine`; ``uniform`` also draws a curve."""
        found = self._engine.examine(names, rows, marginalised)
        problem = self._problem
        margins = self._engine.margins if marginalised else np.zeros(1, MARGINS)
        prior, count = problem.time_prior if marginalised else None, len(problem.detectors)
        times = TimeWorkspace(prior, problem.weights.time_grid, count) if prior else None
        for row in np.flatnonzero(np.isfinite(found.log_likelihood)):
            values = dict(zip(names, rows[row], strict=True))
            outcome, responses = found.outcomes[row], found.responses[row]
            chosen = slice(None)
            if not marginalised:
                index = int(values.get(CURVE_INDEX, -1))
                chosen = slice(index, index + 1)
            sums = _Sums(
                *self._sums(values, outcome["patch"], responses, chosen, times is not None),
                responses,
                outcome["distance"],
                margins,
                times,
            )
            if not marginalised:
                responses["d_inner_h"], responses["h_inner_h"] = sums.linear[:, 0], sums.norms[:, 0]
            for index in range(count if details else 0):
                responses["log_likelihood"][index] = _log_mean(sums.levels(index, index + 1))
            levels = sums.levels(0, count)
            found.log_likelihood[row] = _log_mean(levels)
            if uniform is not None:
                outcome["curve"], leftover = _draw(levels, uniform[row])
                if times:
                    outcome["time"] = sums.over_time((0, count), outcome["curve"], leftover)[1]
        return found

    def _sums(
        self, values: dict[str, float], patch: int, responses: Any, chosen: slice, series: bool
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """(detector, curve): (d|h), with a last axis of time rows if ``series``, and (h|h)."""
        source = SourceParameters(*(values[name] for name in SourceParameters._fields))
        weights, reference = self._problem.weights, self._problem.reference_frequency
        linear, norms, modes = [], [], {}
        for index, detector in enumerate(self._problem.detectors):
            data, response = detector.data, responses[index]
            grids = self._frequencies(index, patch)
            strains = []
            for grid in grids:
                key = (grid[0], grid[-1], len(grid), id(grid) if patch >= 0 else 0)
                if key not in modes:
                    modes[key] = self._waveform(source, grid, reference)
                strain = [response["pattern"].real, response["pattern"].imag] @ modes[key]
                if spline := detector.spline:
                    strain *= spline.factor([values[n] for n in spline.names], grid, detector.band)
                strains.append(strain / data.unit)
            curves, gains = self._curves_for(index, patch, chosen)
            if patch >= 0:
                own = weights.detectors[data.name]
                noise: Any = own.quadratic[patch][: len(grids[1])]
                overlap = self._roq(own.linear[patch], strains[0], curves, response, series)
            else:
                noise = data.inverse_noise * data.unit**2
                terms = data.centred(weights.time_grid.origin) * strains[0]
                overlap = self._direct(grids[0], terms, curves, response, series)
            linear.append(overlap)
            norms.append(gains @ (noise * np.abs(strains[1]) ** 2))
        return np.array(linear, complex), np.array(norms)

    def _frequencies(self, detector: int, patch: int) -> tuple[Any, Any]:
        if patch >= 0:
            nodes = self._problem.weights.patches[patch]
            return nodes.linear, nodes.quadratic
        bins = self._problem.detectors[detector].data.frequencies
        return bins, bins

    def _curves_for(self, detector: int, patch: int, chosen: slice) -> tuple[Any, Any]:
        """The curves at the linear frequencies, and their squares at the quadratic ones."""
        linear, quadratic = self._frequencies(detector, patch)
        if self._curves is None or chosen.start == -1:
            return np.ones((1, len(linear))), np.ones((1, len(quadratic)))
        if (detector, patch) not in self._curves_at:
            curves = self._curves[detector]
            self._curves_at[detector, patch] = curves.at(linear), np.abs(curves.at(quadratic)) ** 2
        curves, gains = self._curves_at[detector, patch]
        return curves[chosen], gains[chosen]

    def _roq(self, rows: Any, strain: Any, curves: Any, response: Any, series: bool) -> Any:
        if series:
            return (curves * strain).astype(np.complex64) @ as_complex(rows, len(strain)).T
        grid = self._problem.weights.time_grid
        row, offset = divmod(response["arrival"] * grid.rate + grid.half_rows, 1)
        stencil = spline_weights(offset)
        return curves @ (
            stencil @ as_complex(rows[int(row) - 1 : int(row) + 3], len(strain)) * strain
        )

    def _direct(
        self, frequencies: Any, terms: Any, curves: Any, response: Any, series: bool
    ) -> Any:
        if not series:
            return curves @ (terms * np.exp(-2j * np.pi * frequencies * response["arrival"]))
        spreader = Spreader(self._problem.weights.time_grid, 1, len(curves))
        spreader.add(frequencies, terms[None], curves)
        return spreader.coefficients(0).T


@dataclasses.dataclass(frozen=True)
class _Sums:
    """One row's inner products, by detector and curve."""

    linear: NDArray[Any]
    norms: NDArray[Any]
    responses: Any
    distance: float
    margins: Any
    times: TimeWorkspace | None

    def levels(self, first: int, end: int) -> NDArray[np.float64]:
        """Each curve's lnL for a range of detectors."""
        curves = range(self.norms.shape[1])
        if self.times:
            return np.array([self.over_time((first, end), curve, -1.0)[0] for curve in curves])
        sums = self.linear[first:end].sum(axis=0), self.norms[first:end].sum(axis=0)
        return marginalise_each(self.margins, *sums, np.full(len(curves), self.distance))

    def over_time(self, detectors: tuple[int, int], curve: int, uniform: float) -> Any:
        """`marginalise_time` for one curve."""
        assert self.times is not None
        self.times.series[:] = self.linear[:, curve]
        self.times.lags[:, 0], self.times.lags[:, 1] = (
            self.responses["arrival"],
            self.responses["drift"],
        )
        norm = self.norms[slice(*detectors), curve].sum()
        return marginalise_time(
            self.times.record, self.margins, detectors, norm, self.distance, uniform
        )


def _log_mean(levels: NDArray[np.float64]) -> float:
    return float(levels[0] if len(levels) == 1 else logsumexp(levels) - np.log(len(levels)))


def _draw(levels: NDArray[np.float64], uniform: float) -> tuple[int, float]:
    """An index, and what is left of the random number: it is uniform again."""
    edges = np.concatenate([[0], np.cumsum(np.exp(levels - levels.max()))])
    index = int(np.searchsorted(edges, uniform * edges[-1], side="right")) - 1
    return index, (uniform * edges[-1] - edges[index]) / (edges[index + 1] - edges[index])
