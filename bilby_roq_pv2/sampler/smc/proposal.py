"""The distribution that chains draw their moves from, in compiled code.

It lives in a space y, which `to_cube` maps to the chart's cube. The first dimensions of y, the
core, have a mixture of Student's t distributions. The others, for calibration, are standard normal.
`fitting` makes a proposal, and has the map's inverse.
"""

import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, load, store
from bilby_roq_pv2.priors.transform import Floats, Integers
from bilby_roq_pv2.sampler.streams import Stream, chi_squared, fill_normal, uniform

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
    forms: Floats  # (monomials, `LANES`): squared distances from the centres, a lane for each
    peaks: Floats  # each component's share, over its volume
    shares: Floats
    log_constant: float  # of the density and of the map's Jacobian


class Scratch(NamedTuple):
    """One thread's workspace."""

    z: Floats
    factors: Floats
    noise: Floats


@inline
def degrees_of_freedom(core: int) -> int:
    """About 15, and such that the density is a whole power, which needs no logarithm."""
    return 16 - core % 2


@inline
def new_scratch(proposal: Proposal) -> Scratch:
    size, core = len(proposal.order), proposal.centres.shape[1]
    return Scratch(np.empty(size), np.empty(core + 1), np.empty(size + 1))


@inline
def _polynomial(proposal: Proposal, first: int, end: int, factors: Floats) -> float:
    terms, total = proposal.terms, 0.0
    # Unsigned, or each index would be tested for counting from the end.
    for term in range(np.uint64(first), np.uint64(end)):
        pair = factors[np.uint64(terms[term, 0])] * factors[np.uint64(terms[term, 1])]
        total += proposal.coefficients[term] * (pair * factors[np.uint64(terms[term, 2])])
    return total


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
    squares = 0.0
    for index in range(len(y)):
        probit = z[index] * proposal.axes[SCALE, index] + proposal.axes[MEAN, index]
        squares += probit * probit
        u = 0.5 * math.erfc(-probit * math.sqrt(0.5))
        if not 0 < u < 1:
            return -math.inf
        u += proposal.axes[CUT, index]
        cube[proposal.order[index]] = u - np.floor(u)
    return -0.5 * squares


@inline
def log_density(proposal: Proposal, y: Floats, squares: Floats, parts: Floats) -> float:
    """ln q(y) but for a constant. Also each component's squared distance, and its part of q."""
    forms, core = proposal.forms, proposal.centres.shape[1]
    distances, row = load(forms, 0), 1 + core
    for i in range(core):
        factor = load(forms, LANES * (1 + i))
        for j in range(i, core):
            factor += load(forms, LANES * (row + j - i)) * y[j]
        distances, row = distances + factor * y[i], row + core - i
    store(squares, 0, distances)
    nu, total = degrees_of_freedom(core), 0.0
    for k in range(len(parts)):
        parts[k] = proposal.peaks[k] * (nu / (nu + max(squares[k], 0.0))) ** ((nu + core) // 2)
        total += parts[k]
    rest = 0.0
    for index in range(core, len(y)):
        rest += y[index] * y[index]
    return math.log(total) - 0.5 * rest


@inline
def _choose(stream: Stream, weights: Floats) -> int:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k]
    left = uniform(stream) * total
    for k in range(len(weights) - 1):
        left -= weights[k]
        if left < 0:
            return k
    return len(weights) - 1


@inline
def _shaped(proposal: Proposal, k: int, index: int, noise: Floats) -> float:
    """One element of a normal draw with the shape of component k."""
    total = 0.0
    for j in range(index + 1):
        total += proposal.roots[k, index, j] * noise[j]
    return total


@inline
def _mix(
    proposal: Proposal, k: int, step: float, spread: float, noise: Floats, y: Floats, new: Floats
) -> None:
    kept, core = math.sqrt(1 - step * step), proposal.centres.shape[1]
    for index in range(core):
        centre = proposal.centres[k, index]
        fresh = spread * _shaped(proposal, k, index, noise)
        new[index] = centre + kept * (y[index] - centre) + step * fresh
    for index in range(core, len(y)):
        new[index] = kept * y[index] + step * noise[index]


@inline
def draw(proposal: Proposal, stream: Stream, noise: Floats, y: Floats, new: Floats) -> None:
    """An independent draw from q."""
    nu = degrees_of_freedom(proposal.centres.shape[1])
    fill_normal(stream, noise, len(y))
    spread = math.sqrt(nu / chi_squared(stream, nu))
    _mix(proposal, _choose(stream, proposal.shares), 1.0, spread, noise, y, new)


@inline
def step_near(
    proposal: Proposal,
    stream: Stream,
    noise: Floats,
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
    core = proposal.centres.shape[1]
    nu, k = degrees_of_freedom(core), _choose(stream, parts)
    fill_normal(stream, noise, len(y))
    spread = math.sqrt((nu + max(squares[k], 0.0)) / chi_squared(stream, nu + core))
    _mix(proposal, k, step, spread, noise, y, new)


@inline
def walk(
    proposal: Proposal, stream: Stream, noise: Floats, step: float, y: Floats, new: Floats
) -> None:
    """A symmetric step in the core. It frees a chain from a place that q does not cover."""
    core, k = proposal.centres.shape[1], _choose(stream, proposal.shares)
    fill_normal(stream, noise, core)
    for index in range(len(y)):
        new[index] = y[index] + (step * _shaped(proposal, k, index, noise) if index < core else 0.0)
