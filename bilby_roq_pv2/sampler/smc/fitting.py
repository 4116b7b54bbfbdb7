"""Fitting a proposal to weighted points of the chart's cube.

The map to the proposal's space cuts each circle open where it is emptiest, takes the probit, and
standardises. From a coordinate that is nearly a function of others it then subtracts a polynomial
in them, which straightens the thin, curved ridges of an inspiral's posterior.
The work on points is compiled, for the reason that `mixture` gives.
"""

import itertools
import math

import numpy as np
from scipy.special import gammaln

from bilby_roq_pv2.compiler.jit import inline, kernel, routine
from bilby_roq_pv2.compiler.lanes import LANES, load, store
from bilby_roq_pv2.priors.transform import Floats, Integers
from bilby_roq_pv2.sampler.smc.coordinates import Coordinates
from bilby_roq_pv2.sampler.smc.mixture import fit_mixture, inverse_of_root, memberships_of
from bilby_roq_pv2.sampler.smc.normal import quantile
from bilby_roq_pv2.sampler.smc.proposal import CLIP, CUT, MEAN, SCALE, Proposal, degrees_of_freedom

_ARCS = 32
_SMALL_MODES = 0.75  # a component's share of the draws is its share of the points to this power
_NARROWEST = 1e-9


def fit_proposal(
    coordinates: Coordinates,
    cubes: Floats,
    weights: Floats,
    count: int,
    previous: Proposal | None,
    rng: np.random.Generator,
) -> Proposal:
    """A proposal with up to ``count`` components, at most `LANES`, starting from the previous."""
    size, core = cubes.shape[1], cubes.shape[1] - len(coordinates.nuisance)
    order = np.argsort([slot in coordinates.nuisance for slot in range(size)], kind="stable")
    cubes, places = np.ascontiguousarray(cubes), np.argsort(order)
    axes, y = _standardise(cubes, order, weights, places[coordinates.periodic], core)
    shears, terms = _polynomials(coordinates, places.tolist(), core)
    widths, coefficients = _shear(y[:core], weights, shears, terms)
    readings, loadings, log_narrowing = _fit_calibration(y[:core], y[core:], weights)
    memberships = np.ones((len(weights), 1))
    if previous is not None and count > 1:
        memberships = memberships_of(
            from_cube(previous, cubes), core, previous.peaks, previous.forms
        )
    mixture = fit_mixture(np.ascontiguousarray(y[:core].T), weights, memberships, count, rng)
    shares = mixture.shares**_SMALL_MODES / np.sum(mixture.shares**_SMALL_MODES)
    log_jacobian = np.log(axes[SCALE]).sum() + np.log(widths).sum() + log_narrowing
    return Proposal(
        order,
        axes,
        shears,
        widths,
        terms,
        coefficients,
        readings,
        loadings,
        mixture.centres,
        mixture.roots,
        mixture.forms,
        mixture.peaks * shares / mixture.shares,
        shares,
        float(_log_norm(core) + core / 2 * math.log(2 * math.pi) - log_jacobian),
    )


@routine
def _probits(cubes: Floats, order: Integers, cuts: Floats) -> Floats:
    """(dimension of y, point)."""
    count, size = cubes.shape
    values = np.zeros(count * size + LANES)
    for index in range(size):
        for point in range(count):
            opened = cubes[point, order[index]] - cuts[index]
            values[index * count + point] = opened - np.floor(opened)
    for start in range(0, count * size, LANES):
        store(values, start, quantile(load(values, start)))
    return values[: count * size].reshape(size, count)


@routine
def _emptiest(units: Floats, weights: Floats) -> float:
    """The middle of the arc of a circle that has the least weight in it and near it."""
    counts, least, found = np.zeros(_ARCS), math.inf, 0
    for point in range(len(units)):
        counts[int(units[point] * _ARCS) % _ARCS] += weights[point]
    for arc in range(_ARCS):
        near = 0.0
        for offset in range(-8, 9):
            near += counts[(arc + offset) % _ARCS] * 0.6 ** abs(offset)
        if near < least:
            least, found = near, arc
    return (found + 0.5) / _ARCS


@inline
def _divide_by_width(values: Floats, weights: Floats) -> float:
    squares = 0.0
    for point in range(len(values)):
        squares += weights[point] * values[point] ** 2
    width = math.sqrt(squares) + _NARROWEST
    for point in range(len(values)):
        values[point] /= width
    return width


@kernel
def _standardise(
    cubes: Floats, order: Integers, weights: Floats, periodic: Integers, core: int
) -> tuple[Floats, Floats]:
    """`Proposal.axes`, and the points in those terms. Only the core is scaled."""
    axes = np.zeros((3, len(order)))
    for index in periodic:
        axes[CUT, index] = _emptiest(cubes[:, order[index]], weights)
    z = _probits(cubes, order, axes[CUT])
    for index in range(len(order)):
        axes[MEAN, index] = mean = z[index] @ weights
        for point in range(len(weights)):
            z[index, point] -= mean
        axes[SCALE, index] = _divide_by_width(z[index], weights) if index < core else 1.0
    return axes, z


def _polynomials(
    coordinates: Coordinates, places: list[int], one: int
) -> tuple[Integers, Integers]:
    """`Proposal.shears` and `Proposal.terms`: quadratics, and a few cubic terms."""
    shears: list[tuple[int, ...]] = []
    terms: list[tuple[int, ...]] = []
    for slot, others in coordinates.shears:
        first, given = len(terms), [places[other] for other in others]
        terms += [(*two, one) for two in itertools.combinations_with_replacement([one, *given], 2)]
        terms += [(given[0], given[0], other) for other in given[:3]]  # the mass ratio is first
        shears.append((places[slot], first, len(terms)))
    return np.array(shears, np.int64).reshape(-1, 3), np.array(terms, np.int64).reshape(-1, 3)


@routine
def _products(core: Floats, terms: Integers, scales: Floats) -> Floats:
    """A row for each term, with each point's values scaled."""
    products = np.empty((len(terms), len(scales)))
    for term in range(len(terms)):
        row = products[term]
        for point in range(len(row)):
            row[point] = scales[point]
        for factor in terms[term]:
            for point in range(len(row) if factor < len(core) else 0):
                row[point] *= min(max(core[factor, point], -CLIP), CLIP)
    return products


@kernel
def _shear(
    core: Floats, weights: Floats, shears: Integers, terms: Integers
) -> tuple[Floats, Floats]:
    """Subtract each polynomial in place. Returns the widths that are left, and the coefficients."""
    z, widths, coefficients = core.copy(), np.empty(len(shears)), np.empty(len(terms))
    roots, weighted = np.empty(len(weights)), np.empty(len(weights))
    for point in range(len(weights)):
        roots[point] = math.sqrt(weights[point])
    for number, (index, first, end) in enumerate(shears):
        values = _products(z, terms[first:end], roots)
        normal = values @ values.T
        for term in range(len(normal)):
            normal[term, term] += 1e-9
        for point in range(len(weights)):
            weighted[point] = z[index, point] * roots[point]
        inverse = inverse_of_root(np.linalg.cholesky(normal))
        fit = inverse @ (values @ weighted) @ inverse
        for term in range(len(fit)):
            coefficients[first + term] = fit[term]
        for point, value in enumerate(fit @ values):
            core[index, point] -= value / roots[point]
        widths[number] = _divide_by_width(core[index], weights)
    return widths, coefficients


def _fit_calibration(core: Floats, rest: Floats, weights: Floats) -> tuple[Floats, Floats, float]:
    """The few directions in which calibration follows the core, or is narrower than its prior.

    Data widen no direction, so the largest variance shows the noise of the estimates (Marchenko &
    Pastur 1967). Only what stands out of that noise is kept. Also returns ln of the narrowing.
    """
    if len(rest) == 0:
        return np.empty((0, len(core))), np.empty((0, 0)), 0.0
    whitener = np.linalg.inv(
        np.linalg.cholesky((core * weights) @ core.T + 1e-9 * np.eye(len(core)))
    )
    white = whitener @ core
    slopes = (rest * weights) @ white.T
    residuals = rest - slopes @ white
    variances, directions = np.linalg.eigh((residuals * weights) @ residuals.T)
    widths = np.sqrt(variances.clip(1e-6))
    noise = min(max(widths[-1] - 1, 0.0), 0.9)
    is_narrow = widths < 1 - 1.1 * noise
    left, sizes, right = np.linalg.svd(slopes, full_matrices=False)
    follows = sizes > noise * (1 + math.sqrt(len(core) / len(rest)))
    narrow = directions.T[is_narrow]
    readings = np.block(
        [
            [right[follows] @ whitener, np.zeros((follows.sum(), len(rest)))],
            [np.zeros((len(narrow), len(core))), narrow],
        ]
    )
    loadings = np.vstack([(left * sizes).T[follows], (widths[is_narrow, None] - 1) * narrow])
    log_narrowing = float(np.log(widths[is_narrow]).sum())
    return np.ascontiguousarray(readings), np.ascontiguousarray(loadings), log_narrowing


def _log_norm(core: int) -> float:
    """ln of the density of a standard Student's t at its centre."""
    nu = degrees_of_freedom(core)
    return gammaln((nu + core) / 2) - gammaln(nu / 2) - core / 2 * math.log(nu * math.pi)


def from_cube(proposal: Proposal, cubes: Floats) -> Floats:
    """The inverse of `proposal.to_cube`, for each row."""
    core = proposal.centres.shape[1]
    y = _unsheared(np.ascontiguousarray(cubes), core, *proposal[:6])
    if len(proposal.readings):
        shifts = proposal.loadings.T @ proposal.readings
        own = np.linalg.inv(np.eye(len(shifts)) + shifts[:, core:])
        y[:, core:] = (y[:, core:] - y[:, :core] @ shifts[:, :core].T) @ own.T
    return y


@kernel
def _unsheared(
    cubes: Floats,
    core: int,
    order: Integers,
    axes: Floats,
    shears: Integers,
    widths: Floats,
    terms: Integers,
    coefficients: Floats,
) -> Floats:
    z, y = _probits(cubes, order, axes[CUT]), np.empty(cubes.shape)
    for index in range(len(order)):
        for point in range(len(y)):
            y[point, index] = (z[index, point] - axes[MEAN, index]) / axes[SCALE, index]
            z[index, point] = y[point, index]
    for number, (index, first, end) in enumerate(shears):
        fit = coefficients[first:end] @ _products(z[:core], terms[first:end], np.ones(len(y)))
        for point in range(len(y)):
            y[point, index] = (z[index, point] - fit[point]) / widths[number]
    return y
