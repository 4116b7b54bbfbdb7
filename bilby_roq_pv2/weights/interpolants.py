"""A linear rule's interpolants B[node, frequency], worked out from its recipe.

Solving for them costs nodes² a frequency, which is most of the set-up for a long signal. But the
waveforms of a patch share most of their chirp, and so do the interpolants. With that chirp divided
out they vary slowly, so they are solved for on a sparser lattice and interpolated from there.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg.blas import ztrsm

from bilby_roq_pv2.basis.patch import Interpolant
from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.waveform.model import WaveformModel
from bilby_roq_pv2.weights.multiband import Plan, make_plan, with_margin

Runs = Iterator[tuple[slice, NDArray[np.complexfloating]]]

_COLUMNS_AT_ONCE = 2048
_DURATION_MARGIN = 1.05
_WINDOW = 0.02  # s: the sparse lattice holds this much more, for the kinks of a waveform
#: In Hz. A waveform that ends sooner has kinks where detectors are sensitive, which would blur.
_EARLIEST_END = 3000.0
_LEAST_GAIN = 2.0  # in the number of frequencies


def runs_of(size: int) -> Iterator[slice]:
    """So many frequencies, a few at a time."""
    starts = range(0, size, _COLUMNS_AT_ONCE)
    return (slice(start, min(start + _COLUMNS_AT_ONCE, size)) for start in starts)


def end_of(rule: Interpolant, model: WaveformModel, frequencies: Doubles) -> int:
    """How many of the frequencies the rule's waveforms reach."""
    return int(np.searchsorted(frequencies, model.end_frequency(rule.points).max(), side="right"))


def interpolants(
    rule: Interpolant, model: WaveformModel, dense: Plan, bins: NDArray[np.int64]
) -> Runs:
    """In runs of ``bins``, which increase and are counted as in the plan ``dense``."""
    frequencies = dense.frequencies(bins)
    end = end_of(rule, model, frequencies)
    if model.end_frequency(rule.points).min() > _EARLIEST_END and end > _COLUMNS_AT_ONCE:
        plan, duration = _sparse_plan(rule, model, dense, int(bins[end - 1]) + 1)
        if _LEAST_GAIN * sum(len(plan.lattice(band)) for band in plan.bands) < end:
            return _interpolated(rule, model, plan, duration, bins[:end])
    return _solved(rule, model, frequencies[:end])


def _solved(rule: Interpolant, model: WaveformModel, frequencies: Doubles) -> Runs:
    # V is ill-conditioned, yet a pivoted LU solve is accurate; its inverse would not be.
    order, lower, upper = scipy.linalg.lu(model.strain(rule.points, rule.nodes), p_indices=True)
    points = rule.points[np.argsort(order)]
    for run in runs_of(len(frequencies)):
        # Transposed, so that BLAS solves in place.
        samples = model.strain(points, frequencies[run]).T
        samples = ztrsm(1, lower.T, samples, side=1, diag=1, overwrite_b=True)
        yield run, ztrsm(1, upper.T, samples, side=1, lower=1, overwrite_b=True).T


def _sparse_plan(
    rule: Interpolant, model: WaveformModel, dense: Plan, size: int
) -> tuple[Plan, float]:
    """For the waveforms over a Newtonian chirp; and the seconds that it lasts in the band."""
    arrival_times, lowest = (
        with_margin(model, rule.points, _DURATION_MARGIN),
        dense.frequencies([0]),
    )
    earliest, latest = arrival_times(lowest)
    duration = -float(earliest.min() + latest.max()) / 2

    def against_the_chirp(frequencies: Doubles) -> tuple[Doubles, Doubles]:
        earliest, latest = arrival_times(frequencies)
        lead = duration * (frequencies / lowest) ** (-8 / 3)
        # As signals of their own, so that the plan makes no room for beats, which B does not have.
        return (np.array([earliest.min(axis=0), latest.max(axis=0)]) + lead,) * 2

    band = dense.first_bin, dense.first_bin + size
    return make_plan(dense.spacing, band, against_the_chirp, _WINDOW), duration


def _interpolated(
    rule: Interpolant, model: WaveformModel, plan: Plan, duration: float, bins: NDArray[np.int64]
) -> Runs:
    def chirp(some: NDArray[np.int64]) -> Complexes:
        lowest = plan.frequencies(0)
        turns = 3 / 5 * duration * lowest * (plan.frequencies(some) / lowest) ** (-5 / 3)
        return np.exp(-2j * np.pi * turns)

    samples = np.unique(np.concatenate([plan.lattice(band) for band in plan.bands]))
    solved = [part.T for _, part in _solved(rule, model, plan.frequencies(samples))]
    known = np.concatenate(solved, dtype=np.complex64)
    for band in plan.bands:
        run, lattice = slice(*np.searchsorted(bins, [band.start, band.end])), plan.lattice(band)
        matrix = plan.interpolator(band, bins[run]).astype(np.complex64)
        matrix *= chirp(bins[run]).astype(np.complex64)[:, None]
        matrix *= chirp(lattice).conj().astype(np.complex64)
        yield run, (matrix @ known[np.searchsorted(samples, lattice)]).T
