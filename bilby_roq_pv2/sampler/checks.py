"""Checks that the points of a run belong to the user's priors and likelihood.

The judge is always bilby's Python path. It is asked before the compiled walker is trusted, and
before a checkpoint is: a run resumed on other data would otherwise end well and be wrong.
"""

from typing import NoReturn

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.sampler.base_sampler import ResumeError, Sampler

from bilby_roq_pv2.priors.compiled import constraint_limits, has_stock_conversion
from bilby_roq_pv2.priors.tables import NotCompilable
from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.results import bilby_seeded
from bilby_roq_pv2.sampler.state_file import CURE, Facts

_POINTS = 12
_CALLS = ("log_likelihood", "log_likelihood_ratio")


def require_compiled_method(likelihood: Likelihood) -> None:
    """Raise `NotCompilable` unless ``likelihood.compiled`` speaks for the likelihood's value."""
    for kind in type(likelihood).__mro__:
        if "compiled" in vars(kind):
            return
        own = [name for name in _CALLS if name in vars(kind)]
        if own and hasattr(kind, "compiled"):
            raise NotCompilable(f"{kind.__name__} has its own {own[0]}")
    raise NotCompilable(f"{type(likelihood).__name__} has no compiled form")


def require_allowed_draws(priors: PriorDict, sampled: list[str]) -> None:
    """Raise ``ValueError`` if the priors leave nothing to sample."""
    if not sampled:
        raise ValueError("There is nothing to sample: every prior is fixed.")
    # A user's conversion function may be slow, or unable to take arrays; bilby's own is neither.
    if not priors.constraint_keys or not has_stock_conversion(priors):
        return
    with bilby_seeded(0):
        for size in (10, 1000, *[50_000] * 20):
            if np.any(priors.evaluate_constraints(priors.sample_subset(sampled, size))):
                return
    raise ValueError(f"No draw from the priors meets the constraints {constraint_limits(priors)}.")


def points_differ(
    sampler: Sampler, units: Floats, values: Floats, log_likelihoods: Floats
) -> str | None:
    """How some points differ from what a bilby sampler's priors and likelihood give, if they do."""
    rows = np.union1d(np.argsort(log_likelihoods)[-_POINTS:], np.arange(min(_POINTS, len(units))))
    rescaled = np.array([sampler.prior_transform(units[row]) for row in rows], dtype=float)
    # Room for the tables' error, and for rounding.
    allowed = 1e-5 * np.ptp(values, axis=0) + 1e-14 * np.abs(rescaled)
    allowed += 1e-7 * np.abs(np.subtract(*_quartiles(sampler)))
    wrong = ~(np.abs(rescaled - values[rows]) <= allowed).all(axis=0)
    if wrong.any():
        return f"the prior of {sampler.search_parameter_keys[np.argmax(wrong)]} differs"
    stored = log_likelihoods[rows]
    errors = np.abs([sampler.log_likelihood(values[row]) for row in rows] - stored)
    # Another CPU sums in another order, partly in single precision.
    allowed = 0.01 + 1e-4 * (stored.max() - stored) + 1e-6 * np.abs(stored)
    if not np.all(errors <= allowed):
        return f"the log likelihood differs, by up to {np.max(errors):.3g}"
    return None


def _quartiles(sampler: Sampler) -> list[np.ndarray]:
    return [np.array(sampler.prior_transform(np.full(sampler.ndim, u))) for u in (0.75, 0.25)]


def require_same_analysis(sampler: Sampler, facts: Facts, points: tuple[Floats, ...]) -> None:
    """Raise ``ResumeError`` unless a checkpoint's facts and points belong to a sampler's analysis.

    The points are units, values and log likelihoods, in the order of ``facts["names"]``.
    """
    names, (units, values, log_likelihoods) = sampler.search_parameter_keys, points
    if changed := set(names) ^ set(facts["names"]):
        refuse_checkpoint(sampler, f"only one of them samples {', '.join(sorted(changed))}")
    if facts["constraints"] != constraint_limits(sampler.priors):
        refuse_checkpoint(sampler, "the constraints differ")
    order = [facts["names"].index(name) for name in names]
    if difference := points_differ(sampler, units[:, order], values[:, order], log_likelihoods):
        refuse_checkpoint(sampler, difference)


def refuse_checkpoint(sampler: Sampler, difference: str) -> NoReturn:
    """Raise ``ResumeError``, and say how the checkpoint's analysis differs."""
    raise ResumeError(
        f"{sampler.resume_file} is the checkpoint of another analysis: {difference}. {CURE}"
    )
