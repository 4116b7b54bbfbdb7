"""Importance reweighting of an ROQ posterior, to the full likelihood or to another waveform.

To the full likelihood, a sample's weight is the ratio of the two unmarginalised likelihoods. To
another waveform, it is the ratio of the two integrals over phase and time (see
`phase_time_integral`), and the sample gets a new phase and time in the other model's convention.
If too few samples are left, `smc_steps` can go on from there.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import bilby
import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.gw.likelihood import GravitationalWaveTransient
from numpy.typing import ArrayLike, NDArray
from scipy.special import logsumexp, softmax

from bilby_roq_pv2.likelihood import PrecessingROQLikelihood
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.parallel import available_cores, executor
from bilby_roq_pv2.parameters import TIDAL_NAMES
from bilby_roq_pv2.priors.conversion import convert_rows
from bilby_roq_pv2.priors.domain import draw_priors
from bilby_roq_pv2.study.phase_time_integral import Integral, PhaseTimeIntegral
from bilby_roq_pv2.study.settings import require_count
from bilby_roq_pv2.study.smc_steps import require_steps, take_steps
from bilby_roq_pv2.study.target import Point, Target
from bilby_roq_pv2.study.tides import lambdas
from bilby_roq_pv2.waveform.model import POINT_MASS_PARAMETERS, TIDES

__all__ = ["Reweighted", "reweight"]

#: Below this many effective samples, a 90% interval has fewer than five in each tail.
FEWEST_EFFECTIVE_SAMPLES = 100
_FEWEST_STARTS = 200
_TRIALS = 4
_PRIOR_DRAWS = 64
_CHUNKS = 32
_PLACE = ("psi", "ra", "dec", "zenith", "azimuth")
_STALE = r".*(_snr|_log_likelihood)$|log_prior$|delta_phase$|time_jitter$"
_Item = TypeVar("_Item")


@dataclasses.dataclass(frozen=True)
class Reweighted:
    """Samples with a weight each. Use `posterior`: alone, ``samples`` follow the old one."""

    samples: pd.DataFrame
    log_weights: NDArray[np.float64]
    seed: int = 0

    @property
    def effective_samples(self) -> float:
        """Kish's (Σw)² / Σw²."""
        return float(1 / np.sum(softmax(self.log_weights) ** 2))

    @property
    def efficiency(self) -> float:
        """The effective samples as a share of all."""
        return self.effective_samples / len(self.log_weights)

    @property
    def log_evidence_change(self) -> float:
        """The new lnZ less the old."""
        return float(logsumexp(self.log_weights) - math.log(len(self.log_weights)))

    @property
    def log_evidence_change_error(self) -> float:
        """Its standard error, from the weights' scatter."""
        return math.sqrt(max(1 / self.efficiency - 1, 0) / len(self.log_weights))

    @property
    def posterior(self) -> pd.DataFrame:
        """As many equally weighted samples as are effective. ``ValueError`` if that is too few."""
        count = round(self.effective_samples)
        if count < FEWEST_EFFECTIVE_SAMPLES:
            raise ValueError(
                f"Reweighting leaves {self.effective_samples:.1f} effective samples of "
                f"{len(self.samples)}, and a posterior needs {FEWEST_EFFECTIVE_SAMPLES}. Start "
                "from more samples, give `reweight` at_least=1000 to go on by SMC steps, or sample "
                "with the other likelihood directly."
            )
        # Systematic resampling repeats a sample only if its weight demands it.
        rng = np.random.default_rng(self.seed)
        order = rng.permutation(len(self.samples))
        cumulative = np.cumsum(softmax(self.log_weights)[order])
        rows = np.searchsorted(
            cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1]
        )
        return self.samples.iloc[order[rows]].reset_index(drop=True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stepped(Reweighted):
    """After SMC steps: the samples are those of ``result``, and have equal weights."""

    result: Result
    plain: Reweighted  # what the steps started from
    origin: Result | None  # the result that was reweighted, unless only its samples were given

    @property
    def effective_samples(self) -> float:
        """The sampler's count, from the scatter between its chains."""
        return float(self.result.meta_data["smc_roq"]["effective_samples"])

    @property
    def log_evidence_change(self) -> float:
        """The new lnZ less the old."""
        return float(self.result.log_bayes_factor - self._origin.log_bayes_factor)

    @property
    def log_evidence_change_error(self) -> float:
        """From the errors of the two runs."""
        return math.hypot(self.result.log_evidence_err, self._origin.log_evidence_err)

    @property
    def posterior(self) -> pd.DataFrame:
        """All the samples."""
        return self.samples

    @property
    def _origin(self) -> Result:
        if self.origin is None:
            raise ValueError(
                "A table of samples has no lnZ to change. Reweight the whole Result, or read the "
                "new value from `result.log_bayes_factor`."
            )
        return self.origin


def reweight(
    result: Result | pd.DataFrame,
    likelihood: PrecessingROQLikelihood,
    waveform: str | None = None,
    *,
    samples: int | None = None,
    seed: int = 0,
    workers: int | None = 1,
    at_least: int | None = None,
) -> Reweighted:
    """Reweight a ``Result`` (or its posterior) that was sampled with ``likelihood``.

    The target is bilby's full likelihood with LAL, for the likelihood's own waveform or for
    ``waveform``: an approximant and any flags as JSON. It gets the samples' tides, and samples with
    tides or precession that it lacks are refused. ``samples`` limits how many are used, evenly
    spaced. With ``workers`` other than 1 (None: one a core), a script needs
    ``if __name__ == "__main__":``.

    If the weights leave fewer effective samples than ``at_least``, ``smc_roq`` goes on from them
    with ``waveform``, on ``workers`` threads, until it has that many. The answer then has a bilby
    ``result`` too, with lnZ and the sampler's diagnosis, and the ``plain`` weights.
    """
    if not isinstance(likelihood, PrecessingROQLikelihood):
        raise TypeError("Pass the PrecessingROQLikelihood with which the result was sampled.")
    if at_least is not None:
        require_count("at_least", at_least, FEWEST_EFFECTIVE_SAMPLES)
        require_steps(likelihood, waveform)
    posterior = _chosen(result, samples)
    if at_least is not None and len(posterior) < _FEWEST_STARTS:
        raise ValueError(
            f"SMC steps start from {_FEWEST_STARTS} samples or more, and there are "
            f"{len(posterior)}. Give more, or sample with the other waveform directly."
        )
    _require_same_analysis(posterior, likelihood)
    marginalised = likelihood.marginalized_parameters
    if any(name not in posterior or posterior[name].nunique() == 1 for name in marginalised):
        drawn = likelihood.draw_marginalized_batch(posterior, np.random.default_rng(seed))
        posterior = posterior.assign(**drawn)
    points = _points(posterior, likelihood)
    own = Target.sampled_by(likelihood)
    if waveform is None:
        own.check(points)
        evaluate = functools.partial(_log_likelihoods, own.likelihood(likelihood))
        d_inner_h, h_inner_h = likelihood.inner_products_batch(posterior)
        ours = (d_inner_h.real - np.real(h_inner_h) / 2).sum(axis=1)
        return Reweighted(posterior, _in_chunks(evaluate, points, workers) - ours, seed)
    if at_least is not None:
        own.check(points)  # the steps take tides from the priors, and not from added columns
    target, trials = Target.named(waveform), points[::-1][:: -(-len(points) // _TRIALS)]
    new = _integral(target, likelihood, points, trials)
    old = PhaseTimeIntegral(own.likelihood(likelihood), likelihood.priors, trials)
    _warn_if_cut_off(old, new, trials, waveform)
    if len(old.orders) == 1 < len(new.orders):
        logger.warning(
            f"{target.name} has higher modes and {own.name} has none, so this can miss part of "
            "the posterior, with or without SMC steps, and no check would show it. For unequal "
            f"masses, a high SNR or an edge-on orbit, sample with {target.name} directly."
        )
    convert = functools.partial(_convert, old, new, seed)
    log_weights, *moved = _in_chunks(convert, list(enumerate(points)), workers).T
    plain = Reweighted(_moved(posterior, new.time_name, target, *moved), log_weights, seed)
    if at_least is None or plain.effective_samples >= at_least:
        return plain
    logger.info(f"Weights leave {plain.effective_samples:.1f} effective samples: going on by SMC.")
    threads = workers or available_cores()
    found = take_steps(plain.samples, log_weights, likelihood, waveform, at_least, seed, threads)
    origin, equal = result if isinstance(result, Result) else None, np.zeros(len(found.posterior))
    return Stepped(found.posterior, equal, seed, result=found, plain=plain, origin=origin)


def require_waveform(likelihood: PrecessingROQLikelihood, waveform: str) -> None:
    """Raise now what `reweight` would raise only after a run."""
    points = _points(pd.DataFrame(draw_priors(likelihood.priors, _PRIOR_DRAWS, 0)), likelihood)
    points = [point for point in points if min(point[name] for name in TIDES) >= 0] or points
    _integral(Target.named(waveform), likelihood, points, points[:1])


def _integral(
    target: Target,
    likelihood: PrecessingROQLikelihood,
    points: Sequence[Point],
    trials: Sequence[Point],
) -> PhaseTimeIntegral:
    target.check(points)
    target.warn_of_missing_tides(points)
    full = target.likelihood(likelihood)
    target.require_waveform(full, trials[0])
    return PhaseTimeIntegral(full, likelihood.priors, trials)


def _warn_if_cut_off(
    old: PhaseTimeIntegral, new: PhaseTimeIntegral, trials: Sequence[Point], waveform: str
) -> None:
    """The weights would then favour whichever samples move the merger back into the prior."""
    kept = [new.log_share_in_time_prior(one) - old.log_share_in_time_prior(one) for one in trials]
    if np.mean(kept) < math.log(0.7):
        logger.warning(
            f"{waveform} counts time from another point of the signal, and the prior on "
            f"{new.time_name} cuts off its peak. That distorts the weights: sample again with "
            "at least 0.02 s of prior on each side of the posterior."
        )


def _chosen(result: Result | pd.DataFrame, count: int | None) -> pd.DataFrame:
    posterior = pd.DataFrame(getattr(result, "posterior", result))
    if len(posterior) < 2:
        raise ValueError("There are no posterior samples to reweight.")
    if count is not None:
        require_count("samples", count, 2)
        rows = np.linspace(0, len(posterior) - 1, min(count, len(posterior)))
        posterior = posterior.iloc[np.round(rows).astype(int)]
    return posterior.reset_index(drop=True)


def _require_same_analysis(posterior: pd.DataFrame, likelihood: PrecessingROQLikelihood) -> None:
    """The weights would look perfect for samples of any other data too."""
    if "log_likelihood" not in posterior:
        return
    ours = likelihood.log_likelihood_ratio_batch(posterior, threads=1)
    scatter = np.std(ours - posterior["log_likelihood"].to_numpy())
    if not scatter < 0.3:
        raise ValueError(
            f"The result's log_likelihood differs from this likelihood's, by {scatter:.2g} rms. "
            "Make the likelihood with the data, noise curves, reference frequency and "
            "marginalisations of the run."
        )


def _as_sampled(posterior: pd.DataFrame, likelihood: PrecessingROQLikelihood) -> pd.DataFrame:
    """Without the derived columns that bilby's conversion would prefer to the sampled ones.

    From those, a spin of 0 gets a tilt of NaN, and a Λ of 0 can be rounded to a negative one.
    """
    derived = [f"chi_{body}_in_plane" for body in "12" if f"tilt_{body}" in posterior]
    if {*TIDES} <= set(posterior):
        derived += [name for name in TIDAL_NAMES if name not in TIDES]
    sampled = likelihood.priors or {}
    return posterior.drop(columns=[k for k in derived if k in posterior and k not in sampled])


def _points(posterior: pd.DataFrame, likelihood: PrecessingROQLikelihood) -> list[dict[str, float]]:
    """LAL's own parameters and the rest of what the likelihood reads, with nothing derived."""
    numeric = _as_sampled(posterior, likelihood).select_dtypes("number")
    conversion = likelihood.waveform_generator.parameter_conversion
    columns = convert_rows(dict(numeric), conversion, (*POINT_MASS_PARAMETERS, *TIDAL_NAMES))
    tides = lambdas(columns)
    if given := [name for name in TIDAL_NAMES if name in columns and len(tides) < len(TIDES)]:
        raise ValueError(f"The samples have {given[0]} alone. Give lambda_1 and lambda_2.")
    columns = {name: columns[name] for name in columns if name not in TIDAL_NAMES}
    columns |= {name: tides.get(name, np.zeros(len(numeric))) for name in TIDES}
    others = (*_PLACE, "geocent_time", f"{likelihood.time_reference}_time")
    columns |= {k: numeric[k].to_numpy() for k in numeric if k in others or "recalib_" in k}
    return pd.DataFrame(columns).to_dict("records")


def _in_chunks(
    function: Callable[[Sequence[_Item]], ArrayLike], items: Sequence[_Item], workers: int | None
) -> NDArray[np.float64]:
    if workers == 1:
        return np.array(function(items))
    size = -(-len(items) // _CHUNKS)
    with executor(workers) as pool:
        chunks = pool.map(function, [items[i : i + size] for i in range(0, len(items), size)])
        return np.concatenate(list(chunks))


def _log_likelihoods(full: GravitationalWaveTransient, points: Sequence[Point]) -> list[float]:
    return [full.log_likelihood_ratio(dict(point)) for point in points]


def _convert(
    old: PhaseTimeIntegral, new: PhaseTimeIntegral, seed: int, points: Sequence[tuple[int, Point]]
) -> list[tuple[float, ...]]:
    """Each sample's log weight, new phase, shift in time and new lnL."""
    rows: list[tuple[float, ...]] = []
    for index, point in points:
        rng = np.random.default_rng([seed, index])
        before, after = old(point, rng), new(point, rng)
        if index % 50 == 0:
            _check_series(new, point, after)
        rows.append((after.log_value - before.log_value, *after[1:]))
    return rows


def _check_series(integral: PhaseTimeIntegral, point: Point, found: Integral) -> None:
    """The series was fitted to a few samples: bilby's own likelihood judges it on others."""
    time = point[integral.time_name] + found.time_shift
    moved = {**point, "phase": found.phase, integral.time_name: time}
    direct = integral.likelihood.log_likelihood_ratio(moved)
    if not abs(direct - found.log_likelihood) < 0.1 + 1e-4 * abs(direct):
        raise ValueError(
            f"The waveform's series in the phase gives lnL {found.log_likelihood:.2f} where bilby "
            f"gives {direct:.2f}, so it cannot be reweighted to. Sample with it directly."
        )


def _moved(
    posterior: pd.DataFrame, time_name: str, target: Target, *new: NDArray[np.float64]
) -> pd.DataFrame:
    """The samples with their new phase and time, and no column that depends on the old ones."""
    phase, shift, log_likelihood = new
    moved = posterior.loc[:, ~posterior.columns.str.match(_STALE)]
    moved = moved.assign(
        phase=phase,
        log_likelihood=log_likelihood,
        waveform_approximant=target.arguments["waveform_approximant"],
    )
    for name in {time_name, "geocent_time"} & set(moved):
        moved[name] = moved[name] + shift
    return bilby.gw.conversion.generate_spin_parameters(moved) if "spin_1x" in moved else moved
