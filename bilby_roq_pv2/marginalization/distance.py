"""Marginalisation over phase and distance, by direct quadrature.

With x the optimal SNR at a distance and z the matched-filter SNR, the likelihood ratio is
exp(z x − x²/2), or I₀(z x) exp(−x²/2) with the phase marginalised: a Gaussian of unit width in x.
One block of Gauss-Legendre nodes covers it, and two more, even in ln x, cover the far and the near
distances when the prior could make them matter. Only the prior is tabulated, so nothing depends on
a range of SNRs, and setting up takes milliseconds.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid
from scipy.special import i0e

from bilby_roq_pv2.compiler.jit import inline, kernel, routine
from bilby_roq_pv2.compiler.lanes import (
    LANES,
    Real,
    double,
    gather,
    load,
    nearest_integer,
    polynomial,
    single,
    sqrt,
    store,
    total,
    where,
)
from bilby_roq_pv2.compiler.maths import exponential, fit
from bilby_roq_pv2.compiler.memory import Arena, doubles

TABLE_SIZE = 8193
_DEPTH = 16.0  # the central panel ends where the likelihood has fallen by exp(−depth)
_NEGLIGIBLE = 1e-4
_ACCURACY = 2e-3  # in lnL
_MOST_PIECES = 256
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(LANES)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_EVEN = (np.arange(LANES) + 0.5) / LANES
_KNEE = 3.0

MARGINS = np.dtype(
    [
        ("phase", "i8"),
        ("pieces", "i8"),  # blocks of nodes in each panel; 0 if distance is not marginalised
        ("nearest", "f8"),
        ("farthest", "f8"),
        ("first_root", "f8"),  # of the nearest distance
        ("per_step", "f8"),  # of the table, in the root of distance
        ("density", "i8"),  # address
        ("cumulative", "i8"),  # address
    ]
)


def _bessel_shape(u: Any) -> Any:
    y = np.asarray(_KNEE * (1 + u) / (1 - u), dtype=float)
    return i0e(y) * np.sqrt(y + _KNEE)


_BESSEL = fit(_bessel_shape, -1, 1, 15)


@dataclasses.dataclass(frozen=True, eq=False)
class DistancePrior:
    """A density at `table_distances`."""

    distances: NDArray[np.float64]
    density: NDArray[np.float64]


def table_distances(nearest: float, farthest: float) -> NDArray[np.float64]:
    """In Mpc. Even steps in the root resolve a power law at its near end too."""
    roots = np.linspace(math.sqrt(nearest), math.sqrt(farthest), TABLE_SIZE)
    return np.concatenate([[nearest], roots[1:-1] ** 2, [farthest]])


def make_margins(phase: bool, prior: DistancePrior | None, arena: Arena) -> NDArray[Any]:
    """One `MARGINS` record, with as many nodes as this prior needs."""
    margins = np.zeros(1, MARGINS)
    margins["phase"] = phase
    if prior is None:
        return margins
    mass = cumulative_trapezoid(prior.density, prior.distances, initial=0)
    tables = (arena.address(np.append(row, row[-1]) / mass[-1]) for row in (prior.density, mass))
    ends = prior.distances[[0, -1]]
    first, last = np.sqrt(ends)
    margins[0] = (phase, 2 * _MOST_PIECES, *ends, first, (TABLE_SIZE - 1) / (last - first), *tables)
    middle = prior.distances[np.searchsorted(mass, mass[-1] / 2)]
    z, snr = (
        grid.ravel() for grid in np.meshgrid([0, 3, 5, 6, 7, 9, 14, 30], np.geomspace(0.1, 100, 13))
    )
    cases = ((z * snr).astype(complex), snr**2, np.full(len(z), middle))
    reference = marginalise_each(margins, *cases)
    margins["pieces"] = 1
    while np.abs(marginalise_each(margins, *cases) - reference).max() > _ACCURACY:
        if margins["pieces"][0] == _MOST_PIECES:
            raise ValueError(
                "The luminosity_distance prior is too rough to marginalise over. Smooth it, or "
                "set distance_marginalization=False."
            )
        margins["pieces"] *= 2
    return margins


@inline
def scaled_bessel(y: Real) -> Real:
    """I₀(y) exp(−y), to about 1e-6."""
    inverse = 1 / (y + _KNEE)
    return polynomial((y - _KNEE) * inverse, _BESSEL) * sqrt(inverse)


@inline
def _table_place(margins: Any, distance: Real) -> Real:
    place = (sqrt(distance) - margins.first_root) * margins.per_step
    return where(place > 0, where(place < TABLE_SIZE - 1, place, TABLE_SIZE - 1), 0)


@inline
def _integrand(margins: Any, z: float, sigma: float, peak: float, x: Real) -> Real:
    """Prior times likelihood for each ln x, over the Gaussian's value at ``peak``."""
    distance = sigma / x
    place = _table_place(margins, distance)
    below = nearest_integer(place - 0.5)
    table = doubles(margins.density, TABLE_SIZE + 1)
    lower = gather(table, below)
    density = lower + (gather(table[1:], below) - lower) * (place - below)
    likelihood = exponential(single((x - peak) * (z - (x + peak) * 0.5)))
    if margins.phase:
        likelihood *= scaled_bessel(single(x) * z)
    return density * distance * double(likelihood)


@routine
def _panel(
    margins: Any, z: float, sigma: float, peak: float, low: float, high: float, central: bool
) -> float:
    """The integral over low < x < high."""
    width = (high - low if central else math.log(high / low)) / margins.pieces
    result = 0.0
    for piece in range(margins.pieces):
        offset = (load(_NODES, 0) + piece) * width
        x = low + offset if central else low * exponential(offset)
        weights = load(_WEIGHTS, 0) / x if central else load(_WEIGHTS, 0)
        result += total(weights * _integrand(margins, z, sigma, peak, x))
    return result * width


@inline
def _panel_edges(margins: Any, z: float, sigma: float) -> tuple[float, tuple[float, ...]]:
    """The likeliest x in the prior's range, and the edges of the three panels."""
    lowest = sigma / margins.farthest
    highest = sigma / max(margins.nearest, 1e-9 * margins.farthest)
    peak = min(max(z, lowest), highest)
    reach = 2 * _DEPTH / (math.sqrt((peak - z) ** 2 + 2 * _DEPTH) + abs(peak - z))
    high = min(peak + reach, highest)
    # Below SNR 1 the prior's power law varies faster than the likelihood.
    low = max(peak - reach, lowest, min(1.0, high / 3))
    return peak, (lowest, low, high, highest)


@inline
def _over_distance(margins: Any, z: float, sigma: float) -> float:
    """ln ∫ prior × likelihood, where ``sigma`` is the optimal SNR at 1 Mpc."""
    peak, (lowest, low, high, highest) = _panel_edges(margins, z, sigma)
    result = _panel(margins, z, sigma, peak, low, high, True)
    if lowest < low:
        result += _panel(margins, z, sigma, peak, lowest, low, False)
    if high < highest:
        place = int(_table_place(margins, sigma / high)) + 1
        nearer = doubles(margins.cumulative, TABLE_SIZE + 1)[place]
        if nearer * math.exp(-_DEPTH) > _NEGLIGIBLE * result:
            result += _panel(margins, z, sigma, peak, high, highest, False)
    return peak * (z - peak / 2) + math.log(max(result, 1e-300))


@inline
def overlap_of(margins: Any, d_inner_h: complex) -> float:
    """The part of (d|h) that the likelihood depends on."""
    if margins.phase:
        return math.sqrt(d_inner_h.real**2 + d_inner_h.imag**2)
    return d_inner_h.real


@routine
def marginalise(margins: Any, overlap: float, h_inner_h: float, distance: float) -> float:
    """The log likelihood ratio, from the inner products of a signal at ``distance``."""
    if not (math.isfinite(overlap) and math.isfinite(h_inner_h)):
        return math.nan
    if margins.pieces and h_inner_h > 0:
        snr = math.sqrt(h_inner_h)
        return _over_distance(margins, overlap / snr, snr * distance)
    if margins.phase:
        return overlap + math.log(scaled_bessel(overlap)) - h_inner_h / 2
    return overlap - h_inner_h / 2


@kernel
def marginalise_each(margins: Any, d_inner_h: Any, h_inner_h: Any, distance: Any) -> Any:
    """`marginalise` for arrays."""
    result = np.empty(len(distance))
    for row in range(len(distance)):
        overlap = overlap_of(margins[0], d_inner_h[row])
        result[row] = marginalise(margins[0], overlap, h_inner_h[row], distance[row])
    return result


@kernel
def draw_distances(
    margins: Any, d_inner_h: Any, h_inner_h: Any, distance: Any, uniform: Any
) -> Any:
    """Distances from their posterior, by inverting its distribution at ``uniform``."""
    pieces = 16 * margins[0].pieces
    cells = pieces * LANES
    masses, drawn = np.empty(3 * cells), np.empty(len(distance))
    for row in range(len(distance)):
        snr = math.sqrt(max(h_inner_h[row], 1e-30))
        z, sigma = overlap_of(margins[0], d_inner_h[row]) / snr, snr * distance[row]
        peak, edges = _panel_edges(margins[0], z, sigma)
        for panel in range(3):
            width = math.log(edges[panel + 1] / edges[panel]) / pieces
            for piece in range(pieces):
                x = edges[panel] * exponential((load(_EVEN, 0) + piece) * width)
                mass = _integrand(margins[0], z, sigma, peak, x) * width
                store(masses, panel * cells + piece * LANES, mass)
        panel, within = divmod(pick(masses, uniform[row]) / cells, 1)
        low, high = edges[int(panel)], edges[int(panel) + 1]
        drawn[row] = sigma / (low * (high / low) ** within)
    return drawn


@routine
def pick(masses: Any, uniform: float) -> float:
    """A cell drawn in proportion to its mass, plus a uniform offset within it."""
    remaining = 0.0
    for mass in masses:
        remaining += mass
    remaining *= uniform
    for cell in range(len(masses)):
        if remaining < masses[cell]:
            return cell + min(remaining / masses[cell], 1 - 1e-9)
        remaining -= masses[cell]
    return len(masses) - 1e-9
