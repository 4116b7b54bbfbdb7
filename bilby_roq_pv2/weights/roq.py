"""The ROQ weights (Smith et al. 2016, equations 9 and 10), from data and a basis.

With V[i, j] = h(F_j; λ_i), the interpolants B = V⁻¹ h(f; λ) are rebuilt a few thousand frequencies
at a time, and only on a multiband lattice. Memory and time then hardly grow with the duration.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from bilby_roq_pv2.basis.recipe import Basis, Interpolant
from bilby_roq_pv2.compiler.lanes import LANES
from bilby_roq_pv2.compiler.memory import aligned_zeros
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.waveform.frequencies import block_count
from bilby_roq_pv2.waveform.model import WaveformModel, get_model
from bilby_roq_pv2.weights.data import DetectorData, common_band, stacked
from bilby_roq_pv2.weights.extreme_signals import signal_power
from bilby_roq_pv2.weights.multiband import make_plan, with_margin
from bilby_roq_pv2.weights.time_grid import Spreader, TimeGrid, sufficient_rate

#: The most that the weights may take, in memory or by a file's own account.
MAXIMUM_BYTES = 8 * 2**30
_COLUMNS_AT_ONCE = 2048
# The points of a recipe are its most extreme signals, or nearly so.
_DURATION_MARGIN = 1.1


@dataclasses.dataclass(frozen=True, eq=False)
class Nodes:
    """All that a likelihood call needs of a patch."""

    domain: Domain
    linear: NDArray[np.float64]  # Hz
    quadratic: NDArray[np.float64]


@dataclasses.dataclass(frozen=True, eq=False)
class DetectorWeights:
    """One detector's weights for each patch, in its `DetectorData.unit`, padded with zeros."""

    fingerprint: str
    linear: tuple[NDArray[np.float32], ...]  # (time row, block, real or imaginary, lane)
    quadratic: tuple[NDArray[np.float32], ...]  # (node,)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """Weights for some detectors, with all that is needed of the basis they came from."""

    basis_name: str
    basis_hash: str
    patches: tuple[Nodes, ...]
    time_grid: TimeGrid
    detectors: Mapping[str, DetectorWeights]

    def __repr__(self) -> str:
        return f"Weights(basis={self.basis_name!r}, detectors={list(self.detectors)})"

    def check_match(self, detectors: Sequence[DetectorData]) -> None:
        """Refuse data other than that which the weights were made for. A subset is fine."""
        cure = "Leave `weights` out, and they are made afresh in seconds."
        for data in detectors:
            if data.name not in self.detectors:
                raise ValueError(
                    f"`weights` hold {', '.join(self.detectors)} but not {data.name}. {cure}"
                )
            if self.detectors[data.name].fingerprint != data.fingerprint:
                raise ValueError(
                    f"`weights` for {data.name} were made for other data: the strain, PSD, band, "
                    f"notches, duration or start time differ. {cure}"
                )


def make_weights(
    basis: Basis, detectors: Sequence[DetectorData], origin: float, half_width: float
) -> Weights:
    """Weights for arrival times within ``half_width`` seconds of the GPS time ``origin``."""
    patches = tuple(Nodes(p.domain, p.linear.nodes, p.quadratic.nodes) for p in basis.patches)
    rate = sufficient_rate(*signal_power([patch.domain for patch in patches], detectors))
    grid = TimeGrid.covering(origin, half_width, rate)
    _check_size(grid, patches, len(detectors))
    is_recipe = all(isinstance(patch.linear, Interpolant) for patch in basis.patches)
    make = _recipe_weights if is_recipe else _matrix_weights
    linear, quadratic = zip(*make(basis, detectors, grid), strict=True)
    by_detector = {
        data.name: DetectorWeights(
            data.fingerprint,
            tuple(patch[index] for patch in linear),
            tuple(patch[index] for patch in quadratic),
        )
        for index, data in enumerate(detectors)
    }
    return Weights(basis.name, basis.hash, patches, grid, by_detector)


def _check_size(grid: TimeGrid, patches: Sequence[Nodes], detectors: int) -> None:
    size = 8 * grid.rows * detectors * sum(len(patch.linear) for patch in patches)
    if size > MAXIMUM_BYTES:
        raise ValueError(
            f"The weights for a time prior {2 * grid.half_width:.3g} s wide would take "
            f"{size / 2**30:.0f} GB. Narrow the time prior (the trigger ± 0.1 s is usual)."
        )


def _recipe_weights(
    basis: Basis, detectors: Sequence[DetectorData], grid: TimeGrid
) -> Iterator[tuple[list[Any], list[Any]]]:
    model = get_model(basis.waveform)
    frequencies, data, noise = _compressed(basis, model, detectors, grid)
    for patch in basis.patches:
        spreader = Spreader(grid, len(detectors), len(patch.linear.nodes))
        for run, matrix in _interpolants(patch.linear, model, model.strain, frequencies):
            spreader.add(frequencies[run], data[:, run], matrix)
        power = functools.partial(_power, model)
        quadratic = np.zeros((len(detectors), len(patch.quadratic.nodes)))
        for run, matrix in _interpolants(patch.quadratic, model, power, frequencies):
            quadratic += noise[:, run] @ matrix.T
        linear = [_in_blocks(spreader.coefficients(index)) for index in range(len(detectors))]
        yield linear, [_padded(row) for row in quadratic]


def _power(model: WaveformModel, points: Any, frequencies: Any) -> NDArray[np.float64]:
    strain = model.strain(points, frequencies)
    return strain.real**2 + strain.imag**2


def _compressed(
    basis: Basis, model: WaveformModel, detectors: Sequence[DetectorData], grid: TimeGrid
) -> tuple[NDArray[np.float64], NDArray[np.complex128], NDArray[np.float64]]:
    """Increasing frequencies, and each detector's data and inverse noise on them."""
    points = np.concatenate([patch.linear.points for patch in basis.patches])
    arrival_times = with_margin(model, points, _DURATION_MARGIN)
    top = min(patch.maximum_frequency for patch in basis.patches)
    spacing = detectors[0].spacing
    plan = make_plan(spacing, common_band(detectors), arrival_times, grid.half_width, top)
    bins, places = np.unique(np.concatenate([b.lattice for b in plan.bands]), return_inverse=True)
    merged: list[Any] = []
    for vectors in stacked(detectors, grid.origin, plan.size):
        weights = np.concatenate([plan.compress(band, vectors) for band in plan.bands], axis=1)
        merged.append(np.zeros((len(detectors), len(bins)), vectors.dtype))
        np.add.at(merged[-1].T, places, weights.T)
    return plan.frequencies(bins), merged[0], merged[1]


def _interpolants(
    rule: Interpolant, model: WaveformModel, evaluate: Callable[..., Any], frequencies: NDArray[Any]
) -> Iterator[tuple[slice, NDArray[Any]]]:
    """B[node, frequency] in runs, up to where the rule's waveforms end."""
    # V is ill-conditioned, yet a pivoted LU solve is accurate; its inverse would not be.
    factors = scipy.linalg.lu_factor(evaluate(rule.points, rule.nodes))
    end = int(np.searchsorted(frequencies, model.end_frequency(rule.points).max(), side="right"))
    for start in range(0, end, _COLUMNS_AT_ONCE):
        run = slice(start, min(start + _COLUMNS_AT_ONCE, end))
        samples = evaluate(rule.points, frequencies[run])
        yield run, scipy.linalg.lu_solve(factors, samples, check_finite=False)


def _matrix_weights(
    basis: Basis, detectors: Sequence[DetectorData], grid: TimeGrid
) -> Iterator[tuple[list[Any], list[Any]]]:
    """For other people's bases, which store their interpolants."""
    for patch in basis.patches:
        linear = [_matrix_linear(patch.linear, data, grid) for data in detectors]
        yield linear, [_matrix_quadratic(patch.quadratic, data) for data in detectors]


def _runs(size: int) -> Iterator[slice]:
    return (slice(start, start + _COLUMNS_AT_ONCE) for start in range(0, size, _COLUMNS_AT_ONCE))


def _matrix_linear(rule: Any, data: DetectorData, grid: TimeGrid) -> NDArray[np.float32]:
    frequencies, terms, matrix = rule.project(data.frequencies, data.weighted_data)
    terms = terms * data.unit * np.exp(-2j * np.pi * frequencies * (grid.origin - data.start_time))
    spreader = Spreader(grid, 1, len(rule.nodes))
    for run in _runs(len(frequencies)):
        spreader.add(frequencies[run], terms[None, run], matrix[:, run])
    return _in_blocks(spreader.coefficients(0))


def _matrix_quadratic(rule: Any, data: DetectorData) -> NDArray[np.float32]:
    frequencies, terms, matrix = rule.project(data.frequencies, data.inverse_noise)
    weights = sum(np.asarray(matrix[:, run]) @ terms[run] for run in _runs(len(frequencies)))
    return _padded(np.real(weights) * data.unit**2)


def _padded(values: Any) -> NDArray[np.float32]:
    padded = aligned_zeros(block_count(len(values)) * LANES, np.float32)
    padded[: len(values)] = values
    return padded


def _in_blocks(rows: NDArray[np.complex64]) -> NDArray[np.float32]:
    count, nodes = rows.shape
    blocks = aligned_zeros((count, block_count(nodes), 2, LANES), np.float32)
    for block in range(blocks.shape[1]):
        part = rows[:, block * LANES : (block + 1) * LANES]
        blocks[:, block, 0, : part.shape[1]] = part.real
        blocks[:, block, 1, : part.shape[1]] = part.imag
    return blocks


def as_complex(blocks: NDArray[np.float32], nodes: int) -> NDArray[np.complex64]:
    """(row, node) from rows of linear weights."""
    return (blocks[:, :, 0] + 1j * blocks[:, :, 1]).reshape(len(blocks), -1)[:, :nodes]
