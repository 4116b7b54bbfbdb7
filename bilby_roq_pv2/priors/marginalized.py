"""The priors of time and distance as tables, and what marginalising does to the caller's priors."""

import dataclasses
import hashlib
import io
import math
from collections.abc import MutableMapping

import bilby
import numpy as np
from bilby.core.prior import Constraint, Prior, Uniform
from bilby.gw.detector import InterferometerList
from bilby.gw.likelihood import GravitationalWaveTransient

from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.evaluation.geometry import SPEED_OF_LIGHT
from bilby_roq_pv2.files import cached_copy
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.marginalization.distance import DistancePrior, log_table, table_distances
from bilby_roq_pv2.marginalization.time import PRIOR_STEPS, STEPS_IN_A_CELL, TimePrior
from bilby_roq_pv2.priors.conversion import Priors
from bilby_roq_pv2.priors.domain import draw_priors
from bilby_roq_pv2.weights.time_grid import TimeGrid

_TAIL = 1e-12  # where an unbounded prior is cut
_STRAY = 1e-4  # of a time prior, what may lie beyond each end of the segment
_SMALLEST = 1e-300  # a float has few digits below this
_EDGE = 5e-7  # s: how well the edge of a gap in a time prior is placed
_FEWEST_CELLS, _MOST_CELLS = 256, 2**15
_SUPPORT_STEPS, _QUANTILES = 4097, 400
_USUAL_HALF_WIDTH = 0.1  # s
_USUAL_POST_MERGER = 2.0  # s
_OTHER_DISTANCES = ("redshift", "comoving_distance")


def _limits(prior: Prior | float) -> tuple[float, float]:
    if not isinstance(prior, Prior):
        return float(prior), float(prior)
    low = prior.minimum if math.isfinite(prior.minimum) else prior.rescale(_TAIL)
    high = prior.maximum if math.isfinite(prior.maximum) else prior.rescale(1 - _TAIL)
    return float(low), float(high)


def _density(prior: Prior, name: str, values: Doubles) -> Doubles:
    with np.errstate(all="ignore"):
        density = np.nan_to_num(np.asarray(prior.prob(values), dtype=float), posinf=0.0)
    if density.shape != values.shape or not density.max() > 0:
        raise ValueError(f"The {name} prior is zero all over its range: it cannot be marginalised.")
    return density


def _support(prior: Prior, name: str, lowest: float, widest: float) -> tuple[float, float]:
    """Where the density is not zero to a float: a loud signal can pull far into a prior's tail.

    An unbounded prior is followed beyond its usual cut, for up to ``widest`` about its middle.
    """
    low, high = _limits(prior)
    middle, reach = (low + high) / 2, min(3 * (high - low), widest)
    low = max(min(low, middle - reach), prior.minimum, lowest)
    high = min(max(high, middle + reach), prior.maximum)
    for _ in range(3):
        values = np.union1d(np.linspace(low, high, _SUPPORT_STEPS), _quantiles(prior, low, high))
        inside = np.flatnonzero(_density(prior, name, values) > _SMALLEST)
        low, high = values[max(inside[0] - 1, 0)], values[min(inside[-1] + 1, len(values) - 1)]
    return float(low), float(high)


def _quantiles(prior: Prior, low: float, high: float) -> Doubles:
    drawn = draw_priors({"value": prior}, _QUANTILES, 0)["value"]
    return drawn[(drawn >= low) & (drawn <= high)]


def _is_resolved(prior: Prior, name: str, values: Doubles) -> bool:
    """Whether a table at these values holds the density nearly everywhere that the prior lies."""
    probes = _quantiles(prior, values[0], values[-1])
    found = np.interp(probes, values, log_table(_density(prior, name, values)))
    return bool(np.mean(np.abs(found - log_table(_density(prior, name, probes))) < 0.02) > 0.97)


def _too_rough(name: str, kind: str) -> ValueError:
    return ValueError(
        f"The {name} prior is too rough to marginalise over. Smooth it, or set "
        f"{kind}_marginalization=False."
    )


@dataclasses.dataclass(frozen=True)
class Window:
    """The range of the time parameter, in GPS seconds, and how much later a detector may be."""

    start: float
    end: float
    travel: float

    @property
    def origin(self) -> float:
        return (self.start + self.end) / 2

    @property
    def half_width(self) -> float:
        """Of the arrival times in any detector."""
        return (self.end - self.start) / 2 + self.travel

    def fits(self, grid: TimeGrid) -> bool:
        """Whether weights on this grid serve all of it."""
        return abs(self.origin - grid.origin) + self.half_width <= grid.half_width + 1e-6


def time_window(likelihood: GravitationalWaveTransient) -> Window:
    """From the prior of the likelihood's time parameter."""
    priors, ifos = likelihood.priors or {}, likelihood.interferometers
    name, reference = f"{likelihood.time_reference}_time", likelihood.reference_ifo
    vertex = 0.0 if reference is None or name not in priors else np.asarray(reference.vertex)
    distance = max(np.linalg.norm(np.asarray(ifo.vertex) - vertex) for ifo in ifos)
    travel = float(distance) / SPEED_OF_LIGHT
    prior = priors.get(name, priors.get("geocent_time"))
    if prior is not None and not isinstance(prior, Constraint):
        if likelihood.time_marginalization:
            return Window(*_support(prior, name, -math.inf, _USUAL_HALF_WIDTH), travel)
        return Window(*_limits(prior), travel)
    injection = ifos[0].meta_data.get("parameters") or {}
    time = injection.get("geocent_time", ifos.start_time + ifos.duration - _USUAL_POST_MERGER)
    logger.warning(
        f"The priors have no {name}, so the weights are made for {time:.3f} ± {_USUAL_HALF_WIDTH} "
        "s. Calls at other times are right, but slow."
    )
    return Window(time - _USUAL_HALF_WIDTH, time + _USUAL_HALF_WIDTH, travel)


def check_inside_segment(likelihood: GravitationalWaveTransient) -> None:
    """A time outside the segment wraps around, and can fit a signal that is at another time."""
    name, ifos = f"{likelihood.time_reference}_time", likelihood.interferometers
    prior = (likelihood.priors or {}).get(name)
    if not isinstance(prior, Prior) or isinstance(prior, Constraint):
        return
    if getattr(prior, "required_variables", None):
        return
    start, end = ifos.start_time, ifos.start_time + ifos.duration
    low, high = (float(prior.rescale(share)) for share in (_STRAY, 1 - _STRAY))
    if start <= low and high <= end:
        return
    message = (
        f"The {name} prior, {low:.3f} to {high:.3f}, reaches outside the data, {start:.3f} to "
        f"{end:.3f}. Check the trigger time and the segment's start, or narrow the prior."
    )
    if likelihood.time_marginalization:
        raise ValueError(message)
    logger.warning(message)


def time_table(prior: Prior, name: str, grid: TimeGrid) -> TimePrior:
    """The prior, in cells that are a few time steps wide, or narrower if it needs that."""
    start, end = _support(prior, name, -math.inf, _USUAL_HALF_WIDTH)
    cells = max(math.ceil((end - start) * grid.rate / STEPS_IN_A_CELL), _FEWEST_CELLS)
    while not _is_resolved(prior, name, np.linspace(start, end, cells + 1)):
        if (cells := 2 * cells) > _MOST_CELLS:
            raise _too_rough(name, "time")
    inner = _density(prior, name, np.linspace(start, end, cells * PRIOR_STEPS + 1))[1:-1]
    if not np.trim_zeros(inner).all():  # the edge of a gap is known only to a step of the table
        cells = max(cells, min(math.ceil((end - start) / (_EDGE * PRIOR_STEPS)), _MOST_CELLS))
    density = _density(prior, name, np.linspace(start, end, cells * PRIOR_STEPS + 1))
    return TimePrior(start - grid.origin, end - grid.origin, density)


def distance_table(prior: Prior) -> DistancePrior:
    """The prior, tabulated."""
    name = "luminosity_distance"
    distances = table_distances(*_support(prior, name, 0.0, math.inf))
    if not _is_resolved(prior, name, distances):
        raise _too_rough(name, "distance")
    return DistancePrior(distances, _density(prior, name, distances))


def distance_table_file(table: DistancePrior) -> str:
    """The table as a file in the cache folder; bilby_pipe insists on reading one."""
    digest = hashlib.sha256(table.distances.tobytes() + table.density.tobytes()).hexdigest()[:20]
    content = io.BytesIO()
    np.savez(content, distance_array=table.distances, prior_array=table.density)
    return str(cached_copy(f"distance/prior-{digest}.npz", content.getvalue()))


def complete_priors(
    own: MutableMapping[str, Prior], names: list[str], interferometers: InterferometerList
) -> None:
    """Make sure that the likelihood's own copy of the priors has each marginalised parameter."""
    for name in names:
        if name == "luminosity_distance" and name not in own:
            _distance_from_cosmology(own)
        if name not in own:
            logger.warning(f"The priors have no {name}: marginalising over bilby's default.")
            start = interferometers.start_time
            own[name] = (
                Uniform(start, start + interferometers.duration, name)
                if name.endswith("_time")
                else bilby.gw.prior.BBHPriorDict()[name]
            )
        prior = own[name]
        if not isinstance(prior, Prior) or isinstance(prior, Constraint) or prior.is_fixed:
            raise ValueError(
                f"Cannot marginalise over {name}: its prior is fixed. Give it a range, or switch "
                "that marginalisation off. (Building a likelihood fixes the marginalised "
                "parameters in the priors that it is given: give each likelihood its own copy.)"
            )
        if getattr(prior, "required_variables", None):
            raise ValueError(f"Cannot marginalise over {name}: its prior is conditional.")


def _distance_from_cosmology(own: MutableMapping[str, Prior]) -> None:
    for name in _OTHER_DISTANCES:
        if name in own:
            if not isinstance(own[name], bilby.gw.prior.Cosmological):
                raise ValueError(
                    f"To marginalise over {name}, give it a bilby.gw.prior.Cosmological prior."
                )
            own["luminosity_distance"] = own.pop(name).get_corresponding_prior(
                "luminosity_distance"
            )


def refuse_source_frame(priors: Priors) -> None:
    """Source-frame masses make the waveform's shape depend on distance."""
    for name, prior in priors.items():
        if name.endswith("_source") and not isinstance(prior, Constraint):
            raise ValueError(
                f"distance_marginalization would be wrong with a prior on {name}, since the "
                "redshift changes the waveform. Sample detector-frame masses, or switch it off."
            )


def fix_marginalised(
    priors: MutableMapping[str, Prior], likelihood: GravitationalWaveTransient
) -> None:
    """Fix the marginalised parameters in the caller's priors, as ``run_sampler`` expects."""
    if likelihood.time_marginalization:
        priors[f"{likelihood.time_reference}_time"] = float(likelihood.interferometers.start_time)
        if likelihood.jitter_time:
            # Our integral needs no jitter, but bilby's does when it reweights these samples.
            half = 1 / likelihood.interferometers.sampling_frequency
            priors["time_jitter"] = Uniform(
                -half, half, "time_jitter", "$t_j$", boundary="periodic"
            )
    if likelihood.phase_marginalization:
        priors["phase"] = 0.0
    if likelihood.distance_marginalization:
        for name in _OTHER_DISTANCES:
            priors.pop(name, None)
        priors["luminosity_distance"] = float(likelihood.priors["luminosity_distance"].rescale(0.5))
