"""Stop stock dynesty from resuming a checkpoint that is not this run's.

Its checkpoint holds points without names, so after two lines of a prior file are swapped it reads
each of the two as the other, and carries on. The checkpoint's live points are therefore put through
the priors and the likelihood again, and must come out as they were stored. Nothing is written, so
this holds wherever the checkpoint is carried. ``dynesty_roq`` needs none of it: it stores names.
"""

from collections.abc import Callable
from pathlib import Path

import dill
import numpy as np
from bilby.core.prior import Prior
from bilby.core.sampler.base_sampler import ResumeError
from bilby.core.utils import command_line_args

from bilby_roq_pv2.adapter.pipe.callers import Run, UnseenError, calling_run
from bilby_roq_pv2.log import logger

_SAMPLERS = ("dynesty", "dynamic_dynesty")
_POINTS = 50
_CURE = "Restore what was changed, or pass resume=False to start afresh."


class OrderGuard:
    """Mixed into a likelihood, it checks the checkpoint that stock dynesty is about to resume."""

    noise_log_likelihood: Callable[[], float]
    log_likelihood_ratio: Callable[[dict[str, float]], float]

    def __setattr__(self, name: str, value: object) -> None:
        if name == "outdir":  # run_sampler's one word to a likelihood that a run begins
            try:
                if (run := calling_run()) is not None:
                    _check(run, self)
            except UnseenError as error:
                logger.warning(
                    f"With this bilby, a checkpoint cannot be checked ({error}). If dynesty "
                    "resumes one, make sure that the priors are in the order that they had."
                )
        super().__setattr__(name, value)


def _check(run: Run, likelihood: OrderGuard) -> None:
    path = Path(run.outdir, f"{run.label}_resume.pickle")
    is_dynesty = isinstance(run.sampler, str) and run.sampler.lower() in _SAMPLERS
    if not (is_dynesty and run.kwargs.get("resume", True)) or not (live := _live_points(path)):
        return
    priors = {name: prior for name, prior in run.priors.items() if isinstance(prior, Prior)}
    names = [name for name, prior in priors.items() if not prior.is_fixed]
    fixed = {name: prior.peak for name, prior in priors.items() if hasattr(prior, "peak")}
    units, values, levels = live
    if units.shape[1] != len(names):
        raise ResumeError(
            f"{path} has {units.shape[1]} parameters, and the priors have {len(names)}. {_CURE}"
        )
    again = np.array([run.priors.rescale(names, unit) for unit in units], float)
    allowed = 1e-6 * np.ptp(values, axis=0) + 1e-14 * np.abs(values).max(axis=0)
    if moved := list(np.compress((np.abs(again - values) > allowed).any(axis=0), names)):
        raise ResumeError(
            f"{path} was written with other priors for {', '.join(moved)}, or with those in "
            f"another order, and dynesty would carry on regardless. {_CURE}"
        )
    if command_line_args.bilby_zero_likelihood_mode:
        return
    if run.use_ratio is False:
        levels = levels - likelihood.noise_log_likelihood()
    for point, stored in zip(values.tolist(), levels, strict=True):
        found = likelihood.log_likelihood_ratio(fixed | dict(zip(names, point, strict=True)))
        # Ten times our tolerance, so that a run begun on bilby's own likelihood may go on.
        if not abs(found - stored) <= 0.1 + 1e-3 * (levels.max(initial=0) - stored):
            raise ResumeError(
                f"{path} holds a point with lnL {stored:.2f}, which now has {found:.2f}: the "
                f"order of the priors, the data or the likelihood's options have changed. {_CURE}"
            )


def _live_points(path: Path) -> list[np.ndarray]:
    """The best live points' places in the unit cube, values and lnL; none if there is no run."""
    try:
        with path.open("rb") as file:
            content = dill.load(file)  # as bilby is about to
    except Exception:  # no file, or one on which bilby has its own say
        return []
    if isinstance(content, dict):  # bilby_pipe's placeholder, or the checkpoint of dynesty_roq
        return []
    try:
        sampler = content[0] if isinstance(content, tuple) else content
        live = [np.array(one, float) for one in (sampler.live_u, sampler.live_v, sampler.live_logl)]
        best = np.argsort(-live[2])[:_POINTS]
        return [one[best] for one in live]
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise UnseenError(f"{path} holds no live points: {error}") from error
