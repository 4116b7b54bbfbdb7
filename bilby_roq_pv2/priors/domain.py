"""From bilby's priors to draws, binaries and the domain that encloses them.

Draws come from each prior's inverse distribution function, applied to our own seeded unit cube, so
neither bilby's global generator nor the caller's priors change. The same cube with half of its
coordinates pushed to 0 or 1 visits the prior's edges and corners, and so finds its extent in any
parametrisation.
"""

import contextlib
import copy
import functools
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import bilby
import numpy as np
from bilby.core.prior import Constraint, JointPrior, Prior, PriorDict
from numpy.typing import NDArray

from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.parameters import TIDAL_NAMES, precessing_spin, primary_per_chirp_mass
from bilby_roq_pv2.priors.conversion import (
    Conversion,
    Priors,
    Samples,
    convert_rows,
    equation_of_state,
)

__all__ = ["IncompletePriorError", "binaries_of", "draw_priors", "prior_domain"]

_CORNER_DRAWS = 4096
_MARGIN = 0.05  # of a range's width, where only draws tell its end
_EDGE = 1e-12  # how near to 0 and 1 the unit cube is probed
_TAIL = 1e-6  # the probability left outside each end of an unbounded prior
_LARGEST_BATCH = 200_000
_MOST_TRIALS = 5_000_000
_BINARY_KEYS = ("mass_1", "mass_2", "a_1", "a_2", "tilt_1", "tilt_2")
_CONVERTS_STARS = bilby.gw.prior.BNSPriorDict.default_conversion_function

UnitDraw = Callable[[Prior, int], NDArray[np.float64]]


class IncompletePriorError(ValueError):
    """The priors do not settle the masses and the spins."""


def draw_priors(priors: Priors, count: int, seed: int) -> Samples:
    """``count`` draws that obey the constraints, with an array for each fixed value too.

    Constraints that need an equation of state to be solved are not applied.
    """
    rng = np.random.default_rng(seed)

    def uniform(prior: Prior, size: int) -> NDArray[np.float64]:
        return rng.uniform(_EDGE, 1 - _EDGE, size)

    return _draw_constrained(_as_prior_dict(priors), count, uniform, rng)


def draw_corners(priors: Priors, count: int, seed: int, constrain: bool = True) -> Samples:
    """Draws that crowd the edges and corners of the priors."""
    rng = np.random.default_rng(seed)

    def edge_heavy(prior: Prior, size: int) -> NDArray[np.float64]:
        is_bounded = np.all(np.isfinite(prior.minimum)) and np.all(np.isfinite(prior.maximum))
        edge = _EDGE if is_bounded else _TAIL
        return np.clip(rng.uniform(-0.5, 1.5, size), edge, 1 - edge)

    prior_dict = _as_prior_dict(priors)
    if constrain:
        return _draw_constrained(prior_dict, count, edge_heavy, rng)
    return _draw(prior_dict, _drawn_keys(prior_dict), count, edge_heavy, rng)


def binaries_of(samples: Mapping[str, Any], conversion: Conversion | None) -> NDArray[np.float64]:
    """Samples as an (n, 7) array with `domain.Binary`'s columns, the heavier body first.

    ``conversion`` is the waveform generator's; None stands for bilby's default. A sample that
    converts to no physical binary (a negative mass, say) gives a row of NaN.
    """
    conversion = conversion or bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters
    if conversion is bilby.gw.conversion.convert_to_lal_binary_neutron_star_parameters:
        # The same masses and spins, without solving an equation of state for each sample.
        conversion = bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters
    converted = _convert(samples, conversion, _BINARY_KEYS)
    if missing := [key for key in _BINARY_KEYS if key not in converted]:
        raise IncompletePriorError(
            f"The priors do not determine {', '.join(missing)}. "
            "Give every mass and spin parameter a prior or a fixed value."
        )
    masses, spins, tilts = np.reshape([converted[key] for key in _BINARY_KEYS], (3, 2, -1))
    is_swapped = masses[1] > masses[0]
    masses, spins, tilts = (np.where(is_swapped, x[::-1], x) for x in (masses, spins, tilts))
    with np.errstate(all="ignore"):
        q = masses[1] / masses[0]
        chirp_mass = masses[0] / primary_per_chirp_mass(q)
        chi_p = precessing_spin(q, *(spins * np.sin(tilts)))
        binaries = np.column_stack([chirp_mass, q, *(spins * np.cos(tilts)), chi_p, *np.abs(spins)])
    is_physical = np.isfinite(binaries).all(axis=1) & (masses[1] > 0)
    binaries[~(is_physical & (np.abs(spins) <= 1).all(axis=0))] = np.nan
    return binaries


def largest_lambdas(samples: Samples, conversion: Conversion | None) -> NDArray[np.float64]:
    """Each sample's larger Λ; 0 where there are no tides, or only an equation of state."""
    found = [np.zeros(max(map(len, samples.values())))]
    if conversion is not None and samples.keys() & {*TIDAL_NAMES, "lambda_symmetric"}:
        found += _convert(samples, conversion, ("lambda_1", "lambda_2")).values()
    return np.max(found, axis=0)


def _convert(samples: Mapping[str, Any], conversion: Conversion, keys: Iterable[str]) -> Samples:
    try:
        return convert_rows(samples, conversion, keys)
    except KeyError as error:
        raise IncompletePriorError(
            f"The priors do not determine {error.args[0]}. Give it, or the parameters that it "
            "follows from, a prior or a fixed value."
        ) from None


def physical(binaries: NDArray[np.float64]) -> NDArray[np.float64]:
    """The rows of `binaries_of` that are binaries."""
    kept = binaries[np.isfinite(binaries[:, 0])]
    if not len(kept):
        raise ValueError(
            "No draw from the priors is a physical binary: "
            "masses must be positive and spin magnitudes at most 1."
        )
    return kept


def component_masses(binaries: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
    """The heavier and the lighter mass of each binary."""
    q = binaries[:, 1]
    heavier = binaries[:, 0] * primary_per_chirp_mass(q)
    return heavier, q * heavier


def prior_domain(priors: Priors, conversion: Conversion | None) -> Domain:
    """The domain, with the usual fence, that encloses the priors.

    Its limits are exact where the priors state them or reach them at a corner, and otherwise lie a
    little beyond the farthest draw. An unbounded prior is cut where 1e-6 of it is left.
    """
    return survey_priors(priors, conversion)[0]


def survey_priors(
    priors: Priors, conversion: Conversion | None
) -> tuple[Domain, NDArray[np.float64]]:
    """`prior_domain`, and the binaries at the priors' edges from which it was found."""
    priors = _as_prior_dict(priors)
    allowed = physical(binaries_of(draw_corners(priors, _CORNER_DRAWS, 0), conversion))
    unconstrained = allowed
    if _constraints(priors):
        draws = draw_corners(priors, _CORNER_DRAWS, 0, constrain=False)
        unconstrained = physical(binaries_of(draws, conversion))

    def extents(binaries: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
        columns = dict(chirp_mass=0, mass_ratio=1, a_1=5, a_2=6)
        heavier, lighter = component_masses(binaries)
        return {k: binaries[:, i] for k, i in columns.items()} | dict(
            mass_1=heavier, mass_2=lighter
        )

    hull = extents(np.vstack([allowed, unconstrained]))
    limits = {
        key: _limits(values, hull[key], priors.get(key)) for key, values in extents(allowed).items()
    }
    domain = Domain(
        chirp_mass=_clip(limits["chirp_mass"], 1e-3, 1e9),
        mass_ratio=_clip(limits["mass_ratio"], 1e-3, 1.0),
        maximum_spin=(min(limits["a_1"][1], 1.0), min(limits["a_2"][1], 1.0)),
        component_mass=(limits["mass_2"][0], limits["mass_1"][1]),
    )
    return domain, allowed


def _clip(limits: tuple[float, float], lowest: float, highest: float) -> tuple[float, float]:
    return min(max(limits[0], lowest), highest), min(max(limits[1], lowest), highest)


def _limits(
    values: NDArray[np.float64], hull: NDArray[np.float64], stated: Prior | None
) -> tuple[float, float]:
    """A range that holds ``values``. ``hull`` also has the draws that break the constraints."""
    margin = _MARGIN * np.ptp(values)
    low = -_upper_limit(-values, -hull, -_stated(stated, "minimum"), min(margin, values.min() / 2))
    return low, _upper_limit(values, hull, _stated(stated, "maximum"), margin)


def _stated(prior: Prior, end: str) -> float:
    value = getattr(prior, end, np.nan)
    return float(value) if isinstance(value, numbers.Real) else np.nan


def _upper_limit(
    values: NDArray[np.float64], hull: NDArray[np.float64], stated: float, margin: float
) -> float:
    rounding = 1e-10 * abs(values.max())
    limit = values.max() + margin
    # Draws tie for the extreme only if it lies at a corner, and then it is exact.
    if np.count_nonzero(hull >= hull.max() - rounding) >= 3:
        limit = min(limit, hull.max())
    # A stated limit counts only if the draws obey it: a conversion may give the name a new meaning.
    if values.max() - rounding <= stated <= limit + rounding:
        return stated
    return float(f"{limit:.10g}")


def _as_prior_dict(priors: Priors) -> PriorDict:
    """What `bilby.run_sampler` would make of ``priors``, which are left as they are."""
    if isinstance(priors, PriorDict):
        return priors
    return PriorDict({k: float(v) if isinstance(v, numbers.Real) else v for k, v in priors.items()})


def _constraints(priors: PriorDict) -> dict[str, Constraint]:
    return {key: prior for key, prior in priors.items() if isinstance(prior, Constraint)}


def _drawn_keys(priors: PriorDict) -> list[str]:
    """The keys that have values, each after those on which it is conditional."""
    waiting = [
        key
        for key, prior in priors.items()
        if isinstance(prior, Prior | numbers.Real) and not isinstance(prior, Constraint)
    ]
    ordered: list[str] = []
    while waiting:
        ready = [key for key in waiting if set(_required(priors[key])) <= set(ordered)]
        if not ready:
            raise ValueError(f"The conditions of the priors on {waiting} cannot be resolved.")
        ordered += ready
        waiting = [key for key in waiting if key not in ready]
    return ordered


def _required(prior: Prior) -> list[str]:
    return list(getattr(prior, "required_variables", []))


def _draw_constrained(
    priors: PriorDict, count: int, unit: UnitDraw, rng: np.random.Generator
) -> Samples:
    keys, constraints, convert = (
        _drawn_keys(priors),
        _constraints(priors),
        priors.conversion_function,
    )
    if equation_of_state(keys) and getattr(convert, "__func__", None) is _CONVERTS_STARS:
        convert = _with_masses
    if not constraints or not keys:
        return _draw(priors, keys, count, unit, rng)
    # Dozens of calibration parameters need not be drawn for each rejected sample.
    late = [key for key in keys if key.startswith("recalib_")]
    if any(_required(priors[key]) for key in keys) or any("recalib_" in k for k in constraints):
        late = []
    early = [key for key in keys if key not in late]
    batches: list[Samples] = []
    accepted, trials, size = 0, 0, max(count, 64)
    while not batches or accepted < count:
        if trials > _MOST_TRIALS and accepted < 1e-5 * trials:
            raise ValueError(
                f"Only {accepted} of {trials} draws from the priors obey the constraints on "
                f"{', '.join(constraints)}. Widen these, or sample in the constrained parameters."
            )
        batch = _draw(priors, early, size, unit, rng)
        keep = np.ones(size, dtype=bool)
        for key, values in _convert(batch, convert, constraints).items():
            keep &= np.asarray(constraints[key].prob(values), dtype=bool)
        batches.append({key: values[keep] for key, values in batch.items()})
        accepted, trials = accepted + int(keep.sum()), trials + size
        size = min(int(1.2 * (count - accepted) * trials / max(accepted, 1)) + 64, _LARGEST_BATCH)
    samples = {key: np.concatenate([batch[key] for batch in batches])[:count] for key in early}
    samples |= _draw(priors, late, count, unit, rng)
    return {key: samples[key] for key in keys}


def _with_masses(sample: dict[str, Any]) -> dict[str, Any]:
    converted = bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters(sample)[0]
    return dict(bilby.gw.conversion.generate_mass_parameters(converted))


def _draw(
    priors: PriorDict, keys: list[str], size: int, unit: UnitDraw, rng: np.random.Generator
) -> Samples:
    samples: Samples = {}
    with _lend_generator(rng):
        for key in keys:
            prior = priors[key]
            if key in samples:
                continue
            if isinstance(prior, numbers.Real):
                samples[key] = np.full(size, float(prior))
            elif isinstance(prior, JointPrior):
                samples |= _draw_joint(prior, size)
            else:
                required = {name: samples[name] for name in _required(prior)}
                samples[key] = _rescale(prior, unit(prior, size), required)
    return samples


def _draw_joint(prior: JointPrior, size: int) -> Samples:
    """All the parameters of a joint distribution, by its own sampler: bounds and modes count."""
    distribution = copy.copy(prior.dist)
    distribution.current_sample = {}
    distribution.sample(size=size)
    drawn = distribution.current_sample
    return {name: np.array(drawn[name], dtype=float, ndmin=1) for name in distribution.names}


def _rescale(prior: Prior, unit: NDArray[np.float64], required: Samples) -> NDArray[np.float64]:
    if type(prior).rescale is Prior.rescale:  # a user's prior that can only sample
        return np.asarray(copy.copy(prior).sample(len(unit)), dtype=float)
    # A conditional prior stores its conditions in itself.
    fresh = functools.partial(copy.deepcopy if required else copy.copy, prior)
    with contextlib.suppress(TypeError, ValueError, IndexError):
        values = np.asarray(fresh().rescale(unit, **required), dtype=float)
        if values.shape == unit.shape:
            return values
    scalar_prior = fresh()
    rows = range(len(unit))
    return np.array(
        [scalar_prior.rescale(unit[i], **{k: v[i] for k, v in required.items()}) for i in rows],
        dtype=float,
    ).reshape(unit.shape)


@contextlib.contextmanager
def _lend_generator(rng: np.random.Generator) -> Iterator[None]:
    """Priors that draw for themselves use ``rng``, and bilby's generator stays where it was."""
    holder = bilby.core.utils.random.Generator
    original, holder.rng = holder.rng, rng
    try:
        yield
    finally:
        holder.rng = original
