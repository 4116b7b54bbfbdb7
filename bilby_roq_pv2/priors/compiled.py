"""From bilby's priors to a `CompiledPrior`, checked against bilby before it is used.

A prior is recognised by its ``rescale`` method, not by its class, so a subclass that changes the
method is tabulated like any other unknown prior.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from bilby.core import prior as bilby_prior
from bilby.core.prior import Prior, PriorDict
from bilby.gw import conversion
from bilby.gw.prior import BBHPriorDict, BNSPriorDict
from scipy.special import ndtri

from bilby_roq_pv2.log import logger
from bilby_roq_pv2.parameters import OTHER_TIDES, TIDAL_NAMES
from bilby_roq_pv2.priors import tables, transform
from bilby_roq_pv2.priors.tables import NotCompilable
from bilby_roq_pv2.priors.transform import CONSTRAINED, MASSES, CompiledPrior, Floats, Integers

_BOUNDARIES = {"periodic": transform.PERIODIC, "reflective": transform.REFLECTIVE}
_KNOWN_CONVERSIONS = (
    PriorDict.default_conversion_function,
    BBHPriorDict.default_conversion_function,
    BNSPriorDict.default_conversion_function,
    conversion.generate_component_masses,
    conversion.generate_mass_parameters,
)
_CHECK_POINTS = 2000


def compile_priors(
    priors: PriorDict,
    sampled: Sequence[str],
    fixed: dict[str, float],
    instead: Mapping[str, Prior] | None = None,
) -> CompiledPrior:
    """Compile priors, with some ``instead`` of its own, or raise `NotCompilable`."""
    _refuse_dependence(priors)
    own = {**priors, **(instead or {})}
    # A generator of its own: whether priors compile must not depend on the user's seed.
    units = np.random.default_rng(0).random((_CHECK_POINTS, len(sampled)))
    expected = np.column_stack([_rescale(own[name], u) for name, u in _pairs(sampled, units)])
    draws = dict(_pairs(sampled, expected))
    compiled = CompiledPrior(
        *_compile_dimensions(own, sampled),
        np.array(list(fixed.values()), dtype=float),
        *_compile_constraints(priors, [*sampled, *fixed], draws),
    )
    values, allowed = transform.rescale_rows(compiled, units)
    for index, name in enumerate(sampled):
        errors = np.abs(values[:, index] - expected[:, index])
        if not np.all(errors <= _allowed_error(compiled, index, units, expected[:, index])):
            raise NotCompilable(f"the prior of {name} differs from its compiled form")
    if len(compiled.slots) and np.any(allowed != (priors.evaluate_constraints(draws) > 0)):
        raise NotCompilable("the constraints differ from their compiled form")
    return compiled


class Share(NamedTuple):
    """A share that was found by Monte Carlo."""

    value: float
    relative_error: float


def allowed_share(prior: CompiledPrior, draws: int = 200_000) -> Share:
    """The share of the unconstrained prior that the constraints leave, by Monte Carlo."""
    if len(prior.slots) == 0:
        return Share(1.0, 0.0)
    # Only the masses and the tides matter, so transform only those.
    count, slots = len(prior.dimensions), prior.slots
    sampled = np.sort(slots[(slots >= 0) & (slots < count)])
    moved = np.where(slots >= count, slots - count + len(sampled), np.searchsorted(sampled, slots))
    needed = prior._replace(
        dimensions=prior.dimensions[sampled], slots=np.where(slots < 0, -1, moved)
    )
    rng, found, tried = np.random.default_rng(0), 0, 0
    while found < 10_000 and tried < 100 * draws:
        found += int(transform.rescale_rows(needed, rng.random((draws, len(sampled))))[1].sum())
        tried += draws
    return Share(found / tried, math.sqrt((1 - found / tried) / max(found, 1)))


def _pairs(names: Sequence[str], rows: Floats) -> list[tuple[str, Floats]]:
    return list(zip(names, np.ascontiguousarray(rows.T), strict=True))


def _refuse_dependence(priors: PriorDict) -> None:
    for name, prior in priors.items():
        if isinstance(prior, bilby_prior.JointPrior):
            raise NotCompilable(f"the prior of {name} is a joint prior")
        if hasattr(prior, "condition_func"):
            raise NotCompilable(f"the prior of {name} is conditional")
    for method in ("rescale", "evaluate_constraints"):
        stock = (PriorDict, bilby_prior.ConditionalPriorDict)
        if _function(priors, method) not in [getattr(kind, method) for kind in stock]:
            raise NotCompilable(f"{type(priors).__name__} has its own {method}")


def _function(owner: object, name: str) -> Callable:
    method = getattr(owner, name)
    return getattr(method, "__func__", method)


def _rescale(prior: Prior, units: Floats) -> Floats:
    """``prior.rescale`` on an array, even if it was written for one number at a time."""
    try:
        return np.asarray(prior.rescale(units.copy()), dtype=float).reshape(units.shape)
    except (TypeError, ValueError, LookupError):
        try:
            return np.array([prior.rescale(u) for u in units.tolist()], float).reshape(units.shape)
        except (TypeError, ValueError, LookupError, ArithmeticError) as error:
            raise NotCompilable(f"the prior {prior!r} cannot be tabulated ({error})") from error


def _compile_dimensions(
    priors: Mapping[str, Prior], sampled: Sequence[str]
) -> tuple[np.ndarray, Floats, Integers]:
    dimensions = np.zeros(len(sampled), transform.DIMENSION)
    cells, guides = [np.empty((0, 6))], [np.empty(0, dtype=np.int64)]
    guide_starts: dict[int, int] = {}  # by the table's identity: all Gaussians share one
    for dimension, name in zip(dimensions, sampled, strict=True):
        prior = priors[name]
        try:
            fields, table = _describe(prior)
        except NotCompilable as reason:
            raise NotCompilable(f"the prior of {name} cannot be compiled: {reason}") from reason
        minimum, maximum = prior.minimum, prior.maximum
        if table is not None:
            # Some priors, such as SymmetricLogUniform, reach beyond their stated ends.
            values = fields.get("offset", 0.0) + fields["scale"] * table[:, 2]
            minimum, maximum = min(minimum, values.min()), max(maximum, values.max())
            if id(table) not in guide_starts:
                guide_starts[id(table)] = sum(map(len, guides))
                guides.append(tables.guide(table) + sum(map(len, cells)))
                cells.append(table)
            fields.update(shape=transform.TABLE, guide=guide_starts[id(table)])
        boundary = _BOUNDARIES.get(prior.boundary, transform.HARD)
        fields.update(boundary=boundary, minimum=minimum, maximum=maximum)
        for field, value in fields.items():
            dimension[field] = value
    return dimensions, np.concatenate(cells), np.concatenate(guides)


def _describe(prior: Prior) -> tuple[dict[str, float], Floats | None]:
    """The fields of a prior's `transform.DIMENSION`, and its table if it needs one."""
    method, ends = _function(prior, "rescale"), (prior.minimum, prior.maximum)
    if method is bilby_prior.Uniform.rescale:
        return _between(transform.LINEAR, *ends), None
    if method is bilby_prior.Sine.rescale:
        return _between(transform.ARCCOS, *map(math.cos, ends)), None
    if method is bilby_prior.Cosine.rescale:
        return _between(transform.ARCSIN, *map(math.sin, ends)), None
    if method is bilby_prior.PowerLaw.rescale and (prior.minimum > 0 or prior.alpha > -1):
        power = 1.0 + prior.alpha
        if power == 0:
            return _between(transform.EXPONENTIAL, *map(math.log, ends)), None
        if prior.minimum >= 0:
            fields = _between(transform.POWER, ends[0] ** power, ends[1] ** power)
            return {**fields, "exponent": 1 / power}, None
    if method is bilby_prior.Gaussian.rescale:
        return {"offset": prior.mu, "scale": prior.sigma}, _standard_normal()
    if method is bilby_prior.Interped.rescale:
        return {"scale": 1.0}, tables.linear_cells(np.asarray(prior.YY), np.asarray(prior.xx))
    return {"scale": 1.0}, tables.cubic_cells(functools.partial(_rescale_inside, prior))


def _rescale_inside(prior: Prior, units: Floats) -> Floats:
    """Many priors are infinite or undefined at exactly 0 and 1, which are never drawn."""
    return _rescale(prior, np.clip(units, 2.0**-47, 1 - 2.0**-47))


def _between(shape: int, first: float, last: float) -> dict[str, float]:
    return {"shape": shape, "offset": first, "scale": last - first}


@functools.cache
def _standard_normal() -> Floats:
    return tables.cubic_cells(ndtri)


def _allowed_error(prior: CompiledPrior, index: int, units: Floats, expected: Floats) -> Floats:
    dimension = prior.dimensions[index]
    rounding = 1e-11 * np.ptp(expected) + 1e-14 * np.abs(expected)
    if dimension["shape"] != transform.TABLE:
        return rounding
    first, last = prior.guides[dimension["guide"] + np.array([0, 2 * transform.GUIDE_STEPS - 1])]
    table = prior.cells[first : last + 1]
    cells = table[np.searchsorted(table[:, 0], units[:, index], side="right") - 1]
    spans = abs(dimension["scale"]) * np.abs(cells[:, 3:]).sum(axis=1)
    # The table was fitted at other points than these, so leave it some room.
    return rounding + 10 * tables.allowed_error(spans, 1 / cells[:, 1], np.abs(expected))


def constraint_limits(priors: PriorDict) -> dict[str, list[float]]:
    """The ends of every ``Constraint`` among the priors."""
    return {
        name: [float(prior.minimum), float(prior.maximum)]
        for name, prior in priors.items()
        if isinstance(prior, bilby_prior.Constraint)
    }


def has_stock_conversion(priors: PriorDict) -> bool:
    """Whether the constraints see the parameters through one of bilby's own functions."""
    return _function(priors, "conversion_function") in _KNOWN_CONVERSIONS


def _compile_constraints(
    priors: PriorDict, names: list[str], draws: dict[str, Floats]
) -> tuple[Integers, Floats]:
    constraints = _active_constraints(priors, draws)
    bounded = CONSTRAINED if constraints.keys() & TIDAL_NAMES else MASSES
    limits = np.tile([-np.inf, np.inf], (len(bounded), 1))
    if not constraints:
        return np.empty(0, dtype=np.int64), limits
    for name, ends in constraints.items():
        if (
            name not in bounded
            or _function(priors[name], "prob") is not bilby_prior.Constraint.prob
        ):
            raise NotCompilable(f"the constraint on {name} is not a range of a mass or of Λ")
        limits[bounded.index(name)] = ends
    if bounded == CONSTRAINED and any(name.startswith(OTHER_TIDES) for name in names):
        raise NotCompilable("the constraints on Λ need bilby's conversion")
    given = {name for name in MASSES if name in names}
    ratios = given & {"mass_ratio", "symmetric_mass_ratio"}
    if len(given) != 2 or not (len(ratios) == 1 or given == {"mass_1", "mass_2"}):
        raise NotCompilable(f"constraints are not compiled for masses given as {sorted(given)}")
    return np.array([names.index(name) if name in names else -1 for name in bounded]), limits


def _active_constraints(priors: PriorDict, draws: dict[str, Floats]) -> dict[str, list[float]]:
    """bilby applies only the constraints on what the priors' conversion function returns."""
    constraints = constraint_limits(priors)
    if not constraints:
        return {}
    if not has_stock_conversion(priors):
        raise NotCompilable("the constraints use a custom conversion function")
    derived = priors.conversion_function({name: values[:2] for name, values in draws.items()})
    for name in sorted(constraints.keys() - derived.keys()):
        logger.warning(
            f"The constraint on {name} has no effect, here or in bilby: the conversion function of "
            f"this {type(priors).__name__} does not give {name}. For masses, use a BBHPriorDict, "
            "and for tides a BNSPriorDict."
        )
    return {name: ends for name, ends in constraints.items() if name in derived}
