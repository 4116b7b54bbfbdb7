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
    gather,
    largest,
    load,
    nearest_integer,
    polynomial,
    sqrt,
    store,
    total,
    where,
)
from bilby_roq_pv2.compiler.maths import exponential, fit
from bilby_roq_pv2.compiler.memory import Arena, Complexes, Doubles, Record, Records, doubles
from bilby_roq_pv2.tolerance import tolerance

TABLE_SIZE = 8193
_DEPTH = 16.0  # the central panel ends where the likelihood has fallen by exp(−depth)
#: Stands for ln 0 in a table that is interpolated.
NOTHING = -1e9
_NEGLIGIBLE = 1e-4
_SHARE_OF_TOLERANCE = 0.2
_MOST_PIECES = 256
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(LANES)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_EVEN = (np.arange(LANES) + 0.5) / LANES
_KNEE = 3.0
_TRIAL_SNRS = (0, 3, 5, 6, 7, 9, 14, 30, 100)

#: A number as a logarithm and a factor.
Scaled = tuple[float, float]

MARGINS = np.dtype(
    [
        ("phase", "i8"),
        ("pieces", "i8"),  # blocks of nodes in each panel; 0 if distance is not marginalised
        ("nearest", "f8"),
        ("farthest", "f8"),
        ("first_root", "f8"),  # of the nearest distance
        ("per_step", "f8"),  # of the table, in the root of distance
        ("log_density", "i8"),  # address
        ("cumulative", "i8"),  # address
    ]
)


def _bessel_shape(u: Doubles) -> Doubles:
    y = np.asarray(_KNEE * (1 + u) / (1 - u), dtype=float)
    return i0e(y) * np.sqrt(y + _KNEE)


_BESSEL = fit(_bessel_shape, -1, 1, 15)


@dataclasses.dataclass(frozen=True, eq=False)
class DistancePrior:
    """A density at `table_distances`."""

    distances: Doubles
    density: Doubles


def table_distances(nearest: float, farthest: float) -> Doubles:
    """In Mpc. Even steps in the root resolve a power law at its near end too."""
    roots = np.linspace(math.sqrt(nearest), math.sqrt(farthest), TABLE_SIZE)
    return np.concatenate([[nearest], roots[1:-1] ** 2, [farthest]])


def log_table(density: Doubles) -> Doubles:
    """In logarithms, since a narrow prior's far tail can meet the likelihood's."""
    logs = np.log(density, out=np.full(len(density), NOTHING), where=density > 0)
    # A step from zero would hold no mass. From 1/e of its other end, it holds that of a ramp.
    neighbours = np.maximum(np.append(logs[1:], NOTHING), np.append(NOTHING, logs[:-1]))
    return np.where(density > 0, logs, neighbours - 1)


def make_margins(phase: bool, prior: DistancePrior | None, arena: Arena) -> NDArray[Any]:
    """One `MARGINS` record, with as many nodes as this prior needs."""
    margins = np.zeros(1, MARGINS)
    margins["phase"] = phase
    if prior is None:
        return margins
    mass = cumulative_trapezoid(prior.density, prior.distances, initial=0)
    rows = (log_table(prior.density / mass[-1]), mass / mass[-1])
    tables = (arena.address(np.append(row, row[-1])) for row in rows)
    ends = prior.distances[[0, -1]]
    first, last = np.sqrt(ends)
    margins[0] = (phase, 2 * _MOST_PIECES, *ends, first, (TABLE_SIZE - 1) / (last - first), *tables)
    middle = prior.distances[np.searchsorted(mass, mass[-1] / 2)]
    z, snr = (grid.ravel() for grid in np.meshgrid(_TRIAL_SNRS, np.geomspace(0.1, 178, 14)))
    cases = ((z * snr).astype(complex), snr**2, np.full(len(z), middle))
    reference = marginalise_each(margins, *cases)
    margins["pieces"] = 1
    allowed = _SHARE_OF_TOLERANCE * tolerance(reference, z**2 / 2)
    while np.any(np.abs(marginalise_each(margins, *cases) - reference) > allowed):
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
def _table_place(margins: Record, distance: Real) -> Real:
    place = (sqrt(distance) - margins.first_root) * margins.per_step
    return where(place > 0, where(place < TABLE_SIZE - 1, place, TABLE_SIZE - 1), 0)


@inline
def _integrand(margins: Record, z: float, sigma: float, peak: float, x: Real) -> tuple[Real, Real]:
    """Prior × likelihood for each ln x, over the Gaussian at ``peak``: an exponent and a factor."""
    distance = sigma / x
    place = _table_place(margins, distance)
    below = nearest_integer(place - 0.5)
    table = doubles(margins.log_density, TABLE_SIZE + 1)
    lower = gather(table, below)
    exponent = lower + (gather(table[1:], below) - lower) * (place - below)
    exponent += (x - peak) * (z - (x + peak) * 0.5)
    return exponent, distance * scaled_bessel(x * z) if margins.phase else distance


@routine
def _add_panel(
    margins: Record,
    z: float,
    sigma: float,
    peak: float,
    panel: tuple[float, float, bool],
    so_far: Scaled,
) -> Scaled:
    """Add the integral over a panel: its ends in x, and whether it is the central one."""
    (low, high, central), (level, mass) = panel, so_far
    width = (high - low if central else math.log(high / low)) / margins.pieces
    for piece in range(margins.pieces):
        offset = (load(_NODES, 0) + piece) * width
        x = low + offset if central else low * exponential(offset)
        weights = load(_WEIGHTS, 0) / x if central else load(_WEIGHTS, 0)
        exponent, factor = _integrand(margins, z, sigma, peak, x)
        top = largest(exponent)
        if top > level + _DEPTH:
            if mass > 0:
                mass *= math.exp(level - top)
            level = top
        mass += total(weights * factor * exponential(exponent - level)) * width
    return level, mass


@inline
def _panel_edges(margins: Record, z: float, sigma: float) -> tuple[float, tuple[float, ...]]:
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
def _over_distance(margins: Record, z: float, sigma: float) -> float:
    """ln ∫ prior × likelihood, where ``sigma`` is the optimal SNR at 1 Mpc."""
    peak, (lowest, low, high, highest) = _panel_edges(margins, z, sigma)
    level, mass = _add_panel(margins, z, sigma, peak, (low, high, True), (-math.inf, 0.0))
    if lowest < low:
        level, mass = _add_panel(margins, z, sigma, peak, (lowest, low, False), (level, mass))
    if high < highest:
        place = int(_table_place(margins, sigma / high)) + 1
        nearer = doubles(margins.cumulative, TABLE_SIZE + 1)[place]
        if nearer > _NEGLIGIBLE * mass * math.exp(level + _DEPTH):
            level, mass = _add_panel(margins, z, sigma, peak, (high, highest, False), (level, mass))
    return peak * (z - peak / 2) + level + math.log(max(mass, 1e-300))


@inline
def overlap_of(margins: Record, d_inner_h: complex) -> float:
    """The part of (d|h) that the likelihood depends on."""
    if margins.phase:
        return math.sqrt(d_inner_h.real**2 + d_inner_h.imag**2)
    return d_inner_h.real


@routine
def marginalise(margins: Record, overlap: float, h_inner_h: float, distance: float) -> float:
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
def marginalise_each(
    margins: Records, d_inner_h: Complexes, h_inner_h: Doubles, distance: Doubles
) -> Doubles:
    """`marginalise` for arrays."""
    result = np.empty(len(distance))
    for row in range(len(distance)):
        overlap = overlap_of(margins[0], d_inner_h[row])
        result[row] = marginalise(margins[0], overlap, h_inner_h[row], distance[row])
    return result


@kernel
def draw_distances(
    margins: Records, d_inner_h: Complexes, h_inner_h: Doubles, distance: Doubles, uniform: Doubles
) -> Doubles:
    """Distances from their posterior, by inverting its distribution at ``uniform``."""
    pieces = 16 * margins[0].pieces
    cells = pieces * LANES
    masses, drawn = np.empty(3 * cells), np.empty(len(distance))
    for row in range(len(distance)):
        snr = math.sqrt(max(h_inner_h[row], 1e-30))
        z, sigma = overlap_of(margins[0], d_inner_h[row]) / snr, snr * distance[row]
        peak, edges = _panel_edges(margins[0], z, sigma)
        level = marginalise(margins[0], z * snr, snr**2, distance[row]) - peak * (z - peak / 2)
        for panel in range(3):
            width = math.log(edges[panel + 1] / edges[panel]) / pieces
            for piece in range(pieces):
                x = edges[panel] * exponential((load(_EVEN, 0) + piece) * width)
                exponent, factor = _integrand(margins[0], z, sigma, peak, x)
                mass = factor * exponential(exponent - level) * width
                store(masses, panel * cells + piece * LANES, mass)
        panel, within = divmod(pick(masses, uniform[row]) / cells, 1)
        low, high = edges[int(panel)], edges[int(panel) + 1]
        drawn[row] = sigma / (low * (high / low) ** within)
    return drawn


@routine
def pick(masses: Doubles, uniform: float) -> float:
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
