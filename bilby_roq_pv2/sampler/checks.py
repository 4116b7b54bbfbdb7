"""Checks that the points of a run belong to the user's priors and likelihood.

The judge is always bilby's Python path. It is asked before the compiled walker is trusted, and
before a checkpoint is: a run resumed on other data would otherwise end well and be wrong.
"""

from typing import Any

import numpy as np

from bilby_roq_pv2.priors.compiled import constraint_limits, has_stock_conversion
from bilby_roq_pv2.priors.tables import NotCompilable
from bilby_roq_pv2.sampler.checkpoint import Checkpoint
from bilby_roq_pv2.sampler.results import bilby_seeded

_POINTS = 12
_CALLS = ("log_likelihood", "log_likelihood_ratio")


def require_compiled_method(likelihood: Any) -> None:
    """Raise `NotCompilable` unless ``likelihood.compiled`` speaks for the likelihood's value."""
    for kind in type(likelihood).__mro__:
        if "compiled" in vars(kind):
            return
        own = [name for name in _CALLS if name in vars(kind)]
        if own and hasattr(kind, "compiled"):
            raise NotCompilable(f"{kind.__name__} has its own {own[0]}")
    raise NotCompilable(f"{type(likelihood).__name__} has no compiled form")


def require_allowed_draws(priors: Any, sampled: list[str]) -> None:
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


def points_differ(sampler: Any, units: Any, values: Any, log_likelihoods: Any) -> str | None:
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


def _quartiles(sampler: Any) -> list[np.ndarray]:
    return [np.array(sampler.prior_transform(np.full(sampler.ndim, u))) for u in (0.75, 0.25)]


def checkpoint_differs(sampler: Any, checkpoint: Checkpoint) -> str | None:
    """How a checkpoint's analysis differs from a bilby sampler's, if it does."""
    names = sampler.search_parameter_keys
    if changed := set(names) ^ set(checkpoint.facts["names"]):
        return f"only one of them samples {', '.join(sorted(changed))}"
    if len(checkpoint.arrays["live_u"]) != sampler.nlive:
        return f"it has nlive={len(checkpoint.arrays['live_u'])}, not {sampler.nlive}"
    if checkpoint.facts["constraints"] != constraint_limits(sampler.priors):
        return "the constraints differ"
    return points_differ(sampler, *checkpoint.in_order(names).live_points())
