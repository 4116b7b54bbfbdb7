"""Fitting a proposal to weighted points of the chart's cube.

The map to the proposal's space cuts each circle open where it is emptiest, takes the probit, and
standardises. From a coordinate that is nearly a function of others it then subtracts a polynomial
in them, which straightens the thin, curved ridges of an inspiral's posterior. Points are columns.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, ndtri

from bilby_roq_pv2.compiler.jit import kernel
from bilby_roq_pv2.priors.transform import Floats, Integers
from bilby_roq_pv2.sampler.smc.coordinates import Coordinates
from bilby_roq_pv2.sampler.smc.mixture import fit_mixture, memberships_of
from bilby_roq_pv2.sampler.smc.proposal import CLIP, CUT, MEAN, SCALE, Proposal, degrees_of_freedom

_ARCS = 32
_APART = np.abs((np.arange(_ARCS) - np.arange(_ARCS)[:, None] + _ARCS // 2) % _ARCS - _ARCS // 2)
_SMOOTHING = 0.6**_APART * (_APART <= 8)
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
    order = np.argsort(np.isin(np.arange(size), coordinates.nuisance), kind="stable")
    places, units = np.argsort(order), np.ascontiguousarray(cubes.T[order])
    axes, y = _standardise(units, weights, places[coordinates.periodic], core)
    shears = [(places[slot], places[given]) for slot, given in coordinates.shears]
    rows, widths, terms, coefficients = _shear(y[:core], weights, shears)
    readings, loadings, log_narrowing = _fit_calibration(y[:core], y[core:], weights)
    memberships = np.ones((len(weights), 1))
    if previous is not None and count > 1:
        before = np.ascontiguousarray(from_cube(previous, cubes)[:, :core])
        memberships = memberships_of(before, previous.peaks, previous.forms)
    mixture = fit_mixture(np.ascontiguousarray(y[:core].T), weights, memberships, count, rng)
    shares = mixture.shares**_SMALL_MODES / np.sum(mixture.shares**_SMALL_MODES)
    log_jacobian = np.log(axes[SCALE]).sum() + np.log(widths).sum() + log_narrowing
    return Proposal(
        order,
        axes,
        rows,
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


def _probit(units: Floats, cut: Floats) -> Floats:
    opened = units - cut
    return ndtri(np.clip(opened - np.floor(opened), 1e-300, 1 - 1e-16))


def _standardise(
    units: Floats, weights: Floats, periodic: Integers, core: int
) -> tuple[Floats, Floats]:
    """`Proposal.axes`, and the points in those terms. Only the core is scaled."""
    axes = np.zeros((3, len(units)))
    arcs = (units[periodic] * _ARCS).astype(int) % _ARCS
    counts = np.reshape([np.bincount(row, weights, _ARCS) for row in arcs], (-1, _ARCS))
    axes[CUT, periodic] = ((counts @ _SMOOTHING).argmin(axis=1) + 0.5) / _ARCS
    probits = _probit(units, axes[CUT, :, None])
    axes[MEAN], axes[SCALE] = probits @ weights, 1
    probits -= axes[MEAN, :, None]
    axes[SCALE, :core] = np.sqrt(probits[:core] ** 2 @ weights) + _NARROWEST
    return axes, probits / axes[SCALE, :, None]


@kernel
def _products(core: Floats, terms: Integers) -> Floats:
    """A row for each of `Proposal.terms`."""
    products = np.ones((len(terms), core.shape[1]))
    for term in range(len(terms)):
        for factor in terms[term]:
            for point in range(core.shape[1] if factor < len(core) else 0):
                products[term, point] *= min(max(core[factor, point], -CLIP), CLIP)
    return products


def _shear(
    core: Floats, weights: Floats, shears: list[tuple[int, Integers]]
) -> tuple[Integers, Floats, Integers, Floats]:
    """Subtract each polynomial in place, and return the four arrays that describe them."""
    z, one = core.copy(), len(core)
    rows, widths, coefficients = [], [], []
    terms: list[tuple[int, ...]] = []
    for index, given in shears:
        own = [(*pair, one) for pair in itertools.combinations_with_replacement([one, *given], 2)]
        own += [(given[0], given[0], other) for other in given[:3]]  # the mass ratio is first
        values = _products(z, np.array(own))
        weighted = values * weights
        fit = np.linalg.solve(weighted @ values.T + 1e-9 * np.eye(len(own)), weighted @ z[index])
        rest = z[index] - fit @ values
        widths.append(math.sqrt(rest**2 @ weights) + _NARROWEST)
        core[index] = rest / widths[-1]
        rows.append((index, len(terms), len(terms) + len(own)))
        terms += own
        coefficients += fit.tolist()
    return _triples(rows), np.array(widths), _triples(terms), np.array(coefficients)


def _triples(rows: Sequence[tuple[int, ...]]) -> Integers:
    return np.array(rows, dtype=np.int64).reshape(-1, 3)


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
    units = np.ascontiguousarray(cubes.T[proposal.order])
    axes, core = proposal.axes[..., None], proposal.centres.shape[1]
    z = (_probit(units, axes[CUT]) - axes[MEAN]) / axes[SCALE]
    y = z.copy()

    for (index, first, end), width in zip(proposal.shears, proposal.widths, strict=True):
        fit = proposal.coefficients[first:end] @ _products(z[:core], proposal.terms[first:end])
        y[index] = (z[index] - fit) / width
    if len(proposal.readings):
        shifts = proposal.loadings.T @ proposal.readings
        own = np.linalg.inv(np.eye(len(shifts)) + shifts[:, core:])
        y[core:] = own @ (z[core:] - shifts[:, :core] @ y[:core])
    return np.ascontiguousarray(y.T)
