"""What the package's samplers share as bilby plugins: their start, their stop and their result.

A signal handler runs between any two lines of Python, so it may find a sampler's state half
updated. Then it only takes note of the signal, and the sampler's loop writes the checkpoint and
exits when the state is whole again.
"""

import contextlib
import os
import pickle
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FrameType
from typing import NoReturn

import numpy as np
from bilby.core.prior import Prior
from bilby.core.result import Result
from bilby.core.sampler.base_sampler import Sampler
from bilby.core.utils import random
from pandas import DataFrame

from bilby_roq_pv2.evaluation.compiled import ROUTES
from bilby_roq_pv2.locks import sole_use
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors.compiled import Share, allowed_share, compile_priors, constraint_limits
from bilby_roq_pv2.priors.tables import NotCompilable
from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler import checks, results
from bilby_roq_pv2.sampler.options import Options
from bilby_roq_pv2.sampler.pools import SIGNALS, Pool, PoolLost, pool_size
from bilby_roq_pv2.sampler.problem import Problem
from bilby_roq_pv2.sampler.state_file import Facts, remove_partial_files
from bilby_roq_pv2.sampler.walker import Walker

_PROBE_POINTS = 24


class Plugin(Sampler):
    """A bilby sampler that runs compiled code, and can be stopped at any moment."""

    resume_file: str
    _is_busy = False  # the state may be half updated, or is being written
    _is_finished = False  # the last checkpoint is written
    _signal: int | None = None
    _process: int | None = None
    _problem: Problem | None = None
    _allowed_share: Share  # of the priors, by the constraints; once they are compiled

    def _take_own_options(self, kwargs: Options) -> None:
        """Before bilby sees the options: these do not belong in a result file."""
        self.self_check: int | None = kwargs.pop("self_check", None)
        self._users_pool: Pool | None = kwargs.pop("pool", None)
        self._rng = _generator(kwargs.pop("rstate", None), kwargs.get("seed"))

    def _adopt_result(self) -> None:
        """After bilby has made the result, or has found that of an earlier run."""
        self.result.sampler = self.sampler_name
        if self.cached_result and getattr(self.cached_result, "_posterior", None) is None:
            results.speed_up_post_processing(self.cached_result, self._new_seed())

    def _new_seed(self) -> int:
        return int(self._rng.integers(2**63))

    def _verify_parameters(self) -> None:
        # After ``priors.update`` a BBHPriorDict cannot rescale the new keys until an item is set.
        for name in self.search_parameter_keys[:1]:
            self.priors[name] = self.priors[name]
        # bilby's check would draw for ever from priors that the constraints rule out.
        checks.require_allowed_draws(self.priors, self.search_parameter_keys)
        super()._verify_parameters()

    def _time_likelihood(self, n_evaluations: int = 100) -> float:
        """bilby times calls to space its checkpoints; here the clock is read directly."""
        return np.nan

    def _check_cached_result(self, result_class: type[Result] | None = None) -> None:
        try:
            super()._check_cached_result(result_class)
        except (ValueError, LookupError, TypeError, EOFError, pickle.UnpicklingError) as error:
            # bilby writes results in place, so a kill can leave half of one.
            logger.warning(f"The result file of an earlier run cannot be read ({error!r}).")
            self.cached_result = None

    def _count_workers(self) -> int:
        pool = self._users_pool
        return (pool is not None and pool_size(pool)) or self.npool or 1

    def _offset(self) -> float:
        """What bilby's lnL has beyond the log likelihood ratio."""
        return 0.0 if self.use_ratio else float(self.likelihood.noise_log_likelihood())

    def _marginalised_time(self) -> dict[str, Prior]:
        """The time and its prior, if the likelihood marginalises it."""
        if not getattr(self.likelihood, "time_marginalization", False):
            return {}
        name = f"{self.likelihood.time_reference}_time"
        return {name: self.likelihood.priors[name]}

    def _compile(self, names: Sequence[str], may_sample_time: bool = True) -> Problem:
        """The priors and the likelihood in compiled form, checked against bilby's Python path.

        Marginalising the time costs some fifty calls, so it is sampled instead, and is left out of
        the result. Until then, ``search_parameter_keys`` are ``names`` and that time.
        """
        checks.require_compiled_method(self.likelihood)
        time = self._marginalised_time() if may_sample_time else {}
        try:
            fixed = {k: float(value) for k, value in self.parameters.items() if k not in time}
        except (TypeError, ValueError) as error:
            raise NotCompilable("a fixed parameter is not a number") from error
        sampled = [*names, *time]
        prior = compile_priors(self.priors, sampled, fixed, instead=time)
        self._allowed_share = share = allowed_share(prior)
        if share.value == 0:
            raise ValueError(f"No draw from the priors meets {constraint_limits(self.priors)}.")
        problem = Problem(self.likelihood, prior, (*sampled, *fixed), self._offset(), bool(time))
        probe = Walker(problem).first_points(_PROBE_POINTS, share.value, np.random.default_rng(0))
        self._search_parameter_keys, self._problem = sampled, problem
        if difference := checks.points_differ(self, *probe):
            self._search_parameter_keys, self._problem = self.result.search_parameter_keys, None
            raise NotCompilable(f"between Python and the compiled code, {difference}")
        return problem

    def prior_transform(self, theta: Floats) -> Sequence[float]:
        """The parameters at a point of the unit cube."""
        if self._problem is None or not self._problem.samples_time:
            return super().prior_transform(theta)
        priors = {**self.priors, **self._marginalised_time()}
        return [
            priors[k].rescale(u) for k, u in zip(self.search_parameter_keys, theta, strict=True)
        ]

    def log_likelihood(self, theta: Floats) -> float:
        """At some values of the sampled parameters."""
        if self._problem is None or not self._problem.samples_time:
            return super().log_likelihood(theta)
        return self._problem.log_likelihood(theta)

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """Be the only run of this label, and leave a checkpoint after a signal or a lost pool."""
        Path(self.outdir).mkdir(parents=True, exist_ok=True)
        refusal = (
            f"Another run with the label {self.label!r} is at work in {self.outdir}. Wait for it "
            "or stop it, or choose another label."
        )
        lock = Path(self.outdir, f".{self.label}_sampler.lock")
        with sole_use(lock, refusal) as is_alone, self._handling_signals():
            if is_alone:  # otherwise they may be files that another run is writing
                remove_partial_files(self.resume_file)
            try:
                yield
            except PoolLost as loss:
                self._is_busy = True
                self.write_current_state()
                if self._signal is not None:  # a batch system ends the workers too
                    self._is_finished = True
                    self._exit()
                raise PoolLost(
                    f"{loss} The work so far is kept in {self.resume_file}: start the run again "
                    "to go on from there."
                ) from loss.__cause__

    @contextlib.contextmanager
    def _handling_signals(self) -> Iterator[None]:
        self._signal, self._process = None, os.getpid()
        self._is_busy = self._is_finished = False
        numbers = SIGNALS if threading.current_thread() is threading.main_thread() else ()
        before = {n: signal.signal(n, self.write_current_state_and_exit) for n in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def write_current_state_and_exit(
        self, signum: int | None = None, frame: FrameType | None = None
    ) -> None:
        """Write a checkpoint and exit with ``exit_code``, as soon as the state is whole."""
        if self._process not in (None, os.getpid()):
            # A worker that a user's pool forked during the run: the pool must be able to end it.
            os._exit(self.exit_code)
        self._signal = signum or 0
        if not self._is_busy or self._can_stop_while_busy():
            self._exit()

    def _can_stop_while_busy(self) -> bool:
        return False

    def _exit(self) -> NoReturn:
        self._is_busy = True  # a second signal must not break into the checkpoint
        self._log_interruption(signum=self._signal)
        if not self._is_finished:
            self.write_current_state()
        if self.hard_exit:
            os._exit(self.exit_code)
        sys.exit(self.exit_code)

    def _complete_result(self, report: Facts) -> None:
        """Given a result with samples: their priors, the report, and the self-check."""
        result = self.result
        posterior = DataFrame(result.samples, columns=self.search_parameter_keys)
        self._search_parameter_keys = names = result.search_parameter_keys
        result.samples = posterior[names].to_numpy()
        posterior = posterior[names].assign(**self.parameters)
        problem, self._problem = self._problem, None
        if problem is not None:
            # bilby would spend seconds on finding the share that the constraints leave.
            logs = [self.priors[name].ln_prob(posterior[name].to_numpy()) for name in names]
            result.log_prior_evaluations = np.sum(logs, axis=0) - np.log(self._allowed_share.value)
        surveyed = None
        if problem is not None and problem.samples_time:
            surveyed = results.Surveyed(self.likelihood, posterior, self._new_seed(), self.npool)
            result.log_likelihood_evaluations = surveyed.log_likelihood_ratios + self._offset()
        report["routes"] = {route: report.pop(route) for route in ROUTES}
        if report["invalid_calls"]:
            logger.warning(
                f"The log likelihood was NaN or +inf at {report['invalid_calls']} points inside "
                "the prior. They were rejected, as in bilby, which cuts them out of the prior."
            )
        result.meta_data[self.sampler_name] = report
        posterior["log_likelihood"] = result.log_likelihood_evaluations
        with results.bilby_seeded(self._new_seed()):
            report["self_check"] = results.self_check(self.likelihood, posterior, self.self_check)
        results.speed_up_post_processing(result, self._new_seed(), surveyed)


def _generator(rstate: np.random.Generator | None, seed: int | None) -> np.random.Generator:
    """Always a PCG64 of the run's own, so that a checkpoint can hold its state."""
    if rstate is None and seed is not None:
        return np.random.default_rng(seed)
    return np.random.default_rng((rstate or random.rng).integers(2**63, size=4))
