"""The distribution that chains draw their moves from, in compiled code.

It lives in a space y, which `to_cube` maps to the chart's cube. The first dimensions of y, the
core, have a mixture of Student's t distributions. The others, for calibration, are standard normal.
`fitting` makes a proposal, and has the map's inverse.
"""

import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, double, load, store, total, where
from bilby_roq_pv2.priors.transform import Floats, Integers
from bilby_roq_pv2.sampler.smc.mixture import squared_distances
from bilby_roq_pv2.sampler.smc.normal import REACH, chi_squared, cumulative, fill_normal
from bilby_roq_pv2.sampler.streams import Stream, uniform

#: The rows of `Proposal.axes`.
CUT, MEAN, SCALE = range(3)
#: Polynomials see their variables only up to so many standard deviations, lest they explode.
CLIP = 4.0


class Proposal(NamedTuple):
    """A fitted proposal. Its arrays are in the order of y."""

    order: Integers  # the dimension of the cube for each of y's
    axes: Floats  # where each circle is cut open, and the mean and width of each probit
    shears: Integers  # rows of (dimension, first term, end of terms)
    widths: Floats  # of what each shear leaves
    terms: Integers  # rows of three dimensions to multiply; one past the core stands for 1
    coefficients: Floats  # one for each term
    readings: Floats  # (rank, dimensions): the part of y that moves the calibration,
    loadings: Floats  # (rank, calibration dimensions): and where to
    centres: Floats  # (components, core)
    roots: Floats  # (components, core, core): Cholesky factors
    forms: Floats  # see `Mixture`
    peaks: Floats  # each component's share, over its volume
    shares: Floats
    log_constant: float  # of the density and of the map's Jacobian


class Scratch(NamedTuple):
    """One thread's workspace."""

    z: Floats
    factors: Floats
    noise: Floats  # this and the rest are padded to whole blocks of lanes
    lanes: Floats
    columns: Floats  # (components, core, core): `Proposal.roots`, transposed
    peaks: Floats


@inline
def degrees_of_freedom(core: int) -> int:
    """About 15, and such that the density is a whole power, which needs no logarithm."""
    return 16 - core % 2


@inline
def new_scratch(proposal: Proposal) -> Scratch:
    size, (count, core) = len(proposal.order), proposal.centres.shape
    room = LANES * (size // LANES + 2)
    columns, peaks = np.zeros((count, core, LANES * ((core - 1) // LANES + 1))), np.zeros(LANES)
    for k in range(count):
        peaks[k] = proposal.peaks[k]
        for row in range(core):
            for column in range(row + 1):
                columns[k, column, row] = proposal.roots[k, row, column]
    noise, lanes = np.zeros(room), np.zeros(room)
    return Scratch(np.empty(size), np.empty(core + 1), noise, lanes, columns, peaks)


@inline
def _polynomial(proposal: Proposal, first: int, end: int, factors: Floats) -> float:
    terms, value = proposal.terms, 0.0
    # Unsigned, or each index would be tested for counting from the end.
    for term in range(np.uint64(first), np.uint64(end)):
        pair = factors[np.uint64(terms[term, 0])] * factors[np.uint64(terms[term, 1])]
        value += proposal.coefficients[term] * (pair * factors[np.uint64(terms[term, 2])])
    return value


@inline
def _add_calibration_shifts(proposal: Proposal, y: Floats, z: Floats) -> None:
    core = proposal.centres.shape[1]
    for rank in range(len(proposal.readings)):
        reading = 0.0
        for index in range(len(y)):
            reading += proposal.readings[rank, index] * y[index]
        for index in range(len(y) - core):
            z[core + index] += reading * proposal.loadings[rank, index]


@inline
def to_cube(proposal: Proposal, y: Floats, scratch: Scratch, cube: Floats) -> float:
    """Fill ``cube``, and return ln |∂cube/∂y| but for a constant."""
    z, factors, core = scratch.z, scratch.factors, proposal.centres.shape[1]
    for index in range(len(y)):
        z[index] = y[index]
    for index in range(core):
        factors[index] = min(max(y[index], -CLIP), CLIP)
    factors[core] = 1.0
    for shear in range(len(proposal.shears)):
        index = proposal.shears[shear, 0]
        fit = _polynomial(proposal, proposal.shears[shear, 1], proposal.shears[shear, 2], factors)
        z[index] = y[index] * proposal.widths[shear] + fit
        factors[index] = min(max(z[index], -CLIP), CLIP)
    _add_calibration_shifts(proposal, y, z)
    squares, lanes = 0.0, scratch.lanes
    for index in range(len(y)):
        lanes[index] = probit = z[index] * proposal.axes[SCALE, index] + proposal.axes[MEAN, index]
        squares += probit * probit
        if not probit > -REACH:
            return -math.inf
    for start in range(0, len(y), LANES):
        store(lanes, start, cumulative(load(lanes, start)))
    for index in range(len(y)):
        if not lanes[index] < 1:
            return -math.inf
        u = lanes[index] + proposal.axes[CUT, index]
        cube[np.uint64(proposal.order[index])] = u - np.floor(u)
    return -0.5 * squares


@inline
def log_density(
    proposal: Proposal, scratch: Scratch, y: Floats, squares: Floats, parts: Floats
) -> float:
    """ln q(y) but for a constant. Also each component's squared distance, and its part of q."""
    core = proposal.centres.shape[1]
    distances = squared_distances(proposal.forms, y, core)
    store(squares, 0, distances)
    nu = degrees_of_freedom(core)
    base, densities = nu / (nu + where(distances > 0, distances, 0)), load(scratch.peaks, 0)
    power = (nu + core) // 2
    while power:
        if power & 1:
            densities *= base
        base, power = base * base, power >> 1
    store(parts, 0, densities)
    rest = 0.0
    for index in range(core, len(y)):
        rest += y[index] * y[index]
    return math.log(total(densities)) - 0.5 * rest


@inline
def _choose(stream: Stream, weights: Floats, count: int) -> int:
    """Without a branch on the draw, which could not be predicted."""
    whole = 0.0
    for k in range(count):
        whole += weights[k]
    left, chosen = uniform(stream) * whole, 0
    for k in range(count - 1):
        left -= weights[k]
        chosen += left >= 0
    return chosen


@inline
def _shape(scratch: Scratch, k: int) -> None:
    """Set ``scratch.lanes`` to the noise with the shape of component k."""
    core, padded = scratch.columns.shape[1:]
    for start in range(0, padded, LANES):
        shaped = double(0.0)
        for j in range(core):
            shaped += load(scratch.columns, (k * core + j) * padded + start) * scratch.noise[j]
        store(scratch.lanes, start, shaped)


@inline
def _mix(
    proposal: Proposal, k: int, step: float, spread: float, scratch: Scratch, y: Floats, new: Floats
) -> None:
    kept, core = math.sqrt(1 - step * step), proposal.centres.shape[1]
    _shape(scratch, k)
    for index in range(core):
        centre = proposal.centres[np.uint64(k), index]
        new[index] = centre + kept * (y[index] - centre) + step * spread * scratch.lanes[index]
    for index in range(core, len(y)):
        new[index] = kept * y[index] + step * scratch.noise[index]


@inline
def draw(proposal: Proposal, stream: Stream, scratch: Scratch, y: Floats, new: Floats) -> None:
    """An independent draw from q."""
    count, core = proposal.centres.shape
    nu = degrees_of_freedom(core)
    fill_normal(stream, scratch.noise, len(y) + 1)
    spread = math.sqrt(nu / chi_squared(stream, nu, scratch.noise[len(y)]))
    _mix(proposal, _choose(stream, proposal.shares, count), 1.0, spread, scratch, y, new)


@inline
def step_near(
    proposal: Proposal,
    stream: Stream,
    scratch: Scratch,
    step: float,
    squares: Floats,
    parts: Floats,
    y: Floats,
    new: Floats,
) -> None:
    """A Crank-Nicolson step, which is reversible with respect to q.

    The component and the scale of Student's t are drawn given y. Given those q is normal, and the
    step is that of Cotter et al. (2013, arXiv:1202.0709).
    """
    count, core = proposal.centres.shape
    nu, k = degrees_of_freedom(core), _choose(stream, parts, count)
    fill_normal(stream, scratch.noise, len(y))
    spread = math.sqrt((nu + max(squares[k], 0.0)) / chi_squared(stream, nu + core, 0.0))  # even
    _mix(proposal, k, step, spread, scratch, y, new)


@inline
def walk(
    proposal: Proposal, stream: Stream, scratch: Scratch, step: float, y: Floats, new: Floats
) -> None:
    """A symmetric step in the core. It frees a chain from a place that q does not cover."""
    count, core = proposal.centres.shape
    fill_normal(stream, scratch.noise, core)
    _shape(scratch, _choose(stream, proposal.shares, count))
    for index in range(len(y)):
        new[index] = y[index] + (step * scratch.lanes[index] if index < core else 0.0)
