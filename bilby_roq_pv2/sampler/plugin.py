"""The bilby sampler ``dynesty_roq``: dynesty, with each Markov chain as one compiled call."""

import pickle
from typing import Any

import numpy as np
from bilby.core.sampler import base_sampler
from bilby.core.sampler import dynesty as bilby_dynesty
from bilby.core.utils import random
from dynesty.utils import resample_equal
from pandas import DataFrame

from bilby_roq_pv2.evaluation.compiled import ROUTES
from bilby_roq_pv2.files import atomic_path
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors.compiled import allowed_share, compile_priors, constraint_limits
from bilby_roq_pv2.priors.tables import NotCompilable
from bilby_roq_pv2.sampler import checks, nested, options, results
from bilby_roq_pv2.sampler.checkpoint import CURE, Checkpoint
from bilby_roq_pv2.sampler.pools import PythonPool, pool_size
from bilby_roq_pv2.sampler.resumable import ResumableDynesty
from bilby_roq_pv2.sampler.walker import TALLIES, Problem, Walker

__all__ = ["DynestyROQ"]

_DEFAULTS = {
    "check_point_delta_t": 1800,
    "check_point_plot": False,
    "n_check_point": 1,
    "print_method": "interval-60",
}
_PROBE_POINTS = 24


class DynestyROQ(ResumableDynesty):
    """bilby's dynesty sampler with a compiled ``acceptance-walk``: ``sampler="dynesty_roq"``.

    It takes the options of ``bilby.core.sampler.dynesty.Dynesty``, with bilby_pipe's defaults
    (``nlive=1000``, ``naccept=60``, ``sample="acceptance-walk"``, ``check_point_delta_t=1800``,
    ``print_method="interval-60"``), but ``check_point_plot=False``. Where the likelihood, the
    priors or the options cannot be compiled it runs bilby's own walker, and logs why.
    ``result.meta_data["dynesty_roq"]`` says what ran.

    Parameters
    ==========
    npool: int
        The number of threads (of processes, for bilby's walker).
    pool: optional
        A ``schwimmbad.MPIPool``, a Dask ``Client``, or anything else with ``map``. It is left open.
    seed: int, optional
        Reproduces the run and its post-processing. By default it comes from bilby's generator.
    self_check: int, optional
        How many posterior samples to check against the full likelihood; 0 for none. By default
        300 for 4 s of data, falling to 30 for long signals.
    """

    sampler_name = "dynesty_roq"
    rejection_sample_posterior: bool

    def __init__(self, likelihood: Any, priors: Any, *args: Any, **kwargs: Any) -> None:
        self._translate_kwargs(kwargs)
        for name, default in _DEFAULTS.items():
            if kwargs.get(name) is None:
                kwargs[name] = default
        options.check_options(kwargs)
        self.self_check = kwargs.pop("self_check", None)
        # Neither belongs in a result file, where bilby puts a sampler's options.
        self._users_pool, self._users_points = (
            kwargs.pop("pool", None),
            kwargs.pop("live_points", None),
        )
        self._rng = _generator(kwargs.pop("rstate", None), kwargs.get("seed"))
        self._walker: Walker | None = None
        self._fallback_reason: str | None = None
        self._tallies = dict.fromkeys(TALLIES, 0)
        super().__init__(likelihood, priors, *args, **kwargs)
        self.result.sampler = self.sampler_name
        if self.cached_result and getattr(self.cached_result, "_posterior", None) is None:
            results.speed_up_post_processing(self.cached_result, self._new_seed())

    @property
    def external_sampler_name(self) -> str:
        return "dynesty"

    @property
    def _dynesty_init_kwargs(self) -> dict[str, Any]:
        return super()._dynesty_init_kwargs | {"nlive": 1000, "sample": options.COMPILED_WALK}

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> None:
        # bilby would make a generator from the seed, and later warn of having both.
        has_generator = "rstate" in kwargs
        super()._translate_kwargs(kwargs)
        if not has_generator:
            kwargs.pop("rstate", None)
        if "check_point_deltaT" in kwargs:
            kwargs.setdefault("check_point_delta_t", kwargs.pop("check_point_deltaT"))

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

    def _check_cached_result(self, result_class: Any = None) -> None:
        try:
            super()._check_cached_result(result_class)
        except (ValueError, LookupError, TypeError, EOFError, pickle.UnpicklingError) as error:
            # bilby writes results in place, so a kill can leave half of one.
            logger.warning(f"The result file of an earlier run cannot be read ({error!r}).")
            self.cached_result = None

    def run_sampler(self) -> Any:
        """Sample, from the checkpoint if there is one, and return the result."""
        with self._handling_signals():
            checkpoint = self._read_checkpoint() if self.resume else None
            try:
                self._choose_walker()
                self._start(checkpoint)
                out = self._run_to_the_end()
            finally:
                self._stop_workers()
            path = f"{self.outdir}/{self.label}_dynesty.pickle"
            with atomic_path(path, overwrite=True) as temporary, temporary.open("wb") as file:
                pickle.dump(out, file)
            if self.nestcheck:
                self.nestcheck_data(out)
            self._finish_result(out)
        return self.result

    def _new_seed(self) -> int:
        return int(self._rng.integers(2**63))

    def _read_checkpoint(self) -> Checkpoint | None:
        checkpoint = Checkpoint.read(self.resume_file)
        if checkpoint is None:
            return None
        if difference := checks.checkpoint_differs(self, checkpoint):
            raise base_sampler.ResumeError(
                f"{self.resume_file} is the checkpoint of another analysis: {difference}. {CURE}"
            )
        logger.info(f"Resuming from iteration {checkpoint.facts['counters']['it'] - 1}.")
        return checkpoint.in_order(self.search_parameter_keys)

    def _choose_walker(self) -> None:
        pool = self._users_pool
        workers = (pool is not None and pool_size(pool)) or self.npool or 1
        self.kwargs["queue_size"] = workers
        try:
            self._walker = Walker(self._compile(), workers, pool)
        except NotCompilable as reason:
            self._walker, self._fallback_reason = None, str(reason)
            logger.warning(f"Using bilby's own walker, which is much slower: {reason}.")
            self._start_python_workers()
        else:
            logger.info(
                f"Using the compiled walker on {workers} {'thread' if pool is None else 'worker'}"
                f"{'s' * (workers > 1)}: an average of {self.naccept} accepted steps, "
                f"up to chain length {self.maxmcmc}."
            )

    def _compile(self) -> Problem:
        if reason := options.needs_python(self.kwargs, self.ndim):
            raise NotCompilable(reason)
        checks.require_compiled_method(self.likelihood)
        try:
            fixed = {name: float(value) for name, value in self.parameters.items()}
        except (TypeError, ValueError) as error:
            raise NotCompilable("a fixed parameter is not a number") from error
        prior = compile_priors(self.priors, self.search_parameter_keys, fixed)
        self._allowed_share = allowed_share(prior)
        if self._allowed_share == 0:
            raise ValueError(f"No draw from the priors meets {constraint_limits(self.priors)}.")
        offset = 0.0 if self.use_ratio else float(self.likelihood.noise_log_likelihood())
        problem = Problem(self.likelihood, prior, (*self.search_parameter_keys, *fixed), offset)
        rng = np.random.default_rng(0)
        probe = Walker(problem).first_points(_PROBE_POINTS, self._allowed_share, rng)
        if difference := checks.points_differ(self, *probe):
            raise NotCompilable(f"between Python and the compiled code, {difference}")
        return problem

    def _start_python_workers(self) -> None:
        if self._users_pool is None:
            self._setup_pool()
        else:
            keys = self.search_parameter_keys
            analysis = self.likelihood, self.priors, keys, self.use_ratio, self.parameters
            base_sampler._initialize_global_variables(*analysis)
            self.kwargs["pool"] = PythonPool(self._users_pool, analysis)

    def _stop_workers(self) -> None:
        if self._walker is not None:
            self._walker.close()
        self._close_pool()
        self.kwargs["pool"] = None

    def _start(self, checkpoint: Checkpoint | None) -> None:
        facts = {} if checkpoint is None else checkpoint.facts
        self._start_clock(facts.get("seconds", 0.0))
        self._tallies = dict.fromkeys(TALLIES, 0) | facts.get("tallies", {})
        points = self._first_points() if checkpoint is None else checkpoint.live_points()
        sampler = self.sampler_init(
            loglikelihood=bilby_dynesty._log_likelihood_wrapper,
            prior_transform=bilby_dynesty._prior_transform_wrapper,
            ndim=self.ndim,
            **self._dynesty_arguments() | {"live_points": (*points, None), "rstate": self._rng},
        )
        sampler = nested.adopt(sampler, self._walker)
        sampler.save_bounds = False
        if checkpoint is not None:
            checkpoint.restore(sampler, same_walk=facts["sample"] == self._walk_name())
        self.sampler = sampler  # only now, lest a signal save a state that is half restored

    def _dynesty_arguments(self) -> dict[str, Any]:
        if self._walker is None:
            return self.sampler_init_kwargs
        length = nested.ChainLength(
            ndim=self.ndim,
            naccept=self.naccept,
            maxmcmc=self.maxmcmc,
            walks=min(self.kwargs["walks"], self.maxmcmc),
        )
        arguments = {name: self.kwargs[name] for name in self._dynesty_init_kwargs}
        return arguments | {"sample": length, "bound": "none", "queue_size": 1}

    def _first_points(self) -> tuple[np.ndarray, ...]:
        if self._users_points is not None:
            points = tuple(np.array(column, dtype=float) for column in self._users_points[:3])
            if [column.shape for column in points] != [(self.nlive, self.ndim)] * 2 + [
                (self.nlive,)
            ]:
                raise ValueError("live_points must be units, values and lnL for nlive points.")
            if difference := checks.points_differ(self, *points):
                raise ValueError(f"live_points belong to another analysis: {difference}.")
            return points
        if self._walker is not None:
            return self._walker.first_points(self.nlive, self._allowed_share, self._rng)
        with results.bilby_seeded(self._new_seed()):
            return self.get_initial_points_from_prior(self.nlive)

    def _walk_name(self) -> str:
        sample = self.kwargs["sample"]
        return sample if isinstance(sample, str) else type(sample).__name__

    def _all_tallies(self) -> dict[str, int]:
        new = {} if self._walker is None else self._walker.tallies
        return {name: count + new.get(name, 0) for name, count in self._tallies.items()}

    def _facts(self) -> dict[str, Any]:
        return {
            "names": self.search_parameter_keys,
            "constraints": constraint_limits(self.priors),
            "sample": self._walk_name(),
            "seconds": self.sampling_time.total_seconds(),
            "tallies": self._all_tallies(),
        }

    def _finish_result(self, out: Any) -> None:
        result = self.result
        result.meta_data = result.meta_data or {}
        self._draw_posterior(out)
        result.sampling_time = self.sampling_time
        posterior = DataFrame(result.samples, columns=self.search_parameter_keys)
        if self._walker is not None:
            # bilby would spend seconds on finding the share that the constraints leave.
            logs = [self.priors[name].ln_prob(posterior[name].to_numpy()) for name in posterior]
            result.log_prior_evaluations = np.sum(logs, axis=0) - np.log(self._allowed_share)
        result.meta_data[self.sampler_name] = report = self._report()
        posterior = posterior.assign(
            **self.parameters, log_likelihood=result.log_likelihood_evaluations
        )
        with results.bilby_seeded(self._new_seed()):
            report["self_check"] = results.self_check(self.likelihood, posterior, self.self_check)
        results.speed_up_post_processing(result, self._new_seed())

    def _draw_posterior(self, out: Any) -> None:
        by_rejection, self.rejection_sample_posterior = self.rejection_sample_posterior, True
        with results.bilby_seeded(self._new_seed()):
            self._generate_result(out)
        self.rejection_sample_posterior = by_rejection
        if not by_rejection:  # bilby's way to this is unseeded, and quadratic in the samples
            logger.info("Resampling with repetition instead, as rejection_sample_posterior=False.")
            weights = self.result.nested_samples["weights"].to_numpy()
            rows = resample_equal(np.arange(len(weights)), weights, self._rng)
            self.result.samples = out.samples[rows]
            self.result.log_likelihood_evaluations = out.logl[rows]

    def _report(self) -> dict[str, Any]:
        tallies = self._all_tallies()
        routes = {route: tallies.pop(route) for route in ROUTES}
        if tallies["invalid_calls"]:
            logger.warning(
                f"The log likelihood was NaN or +inf at {tallies['invalid_calls']} points inside "
                "the prior. They were rejected, as in bilby, which cuts them out of the prior."
            )
        walker = "bilby" if self._walker is None else "compiled"
        return {"walker": walker, "reason": self._fallback_reason, **tallies, "routes": routes}


def _generator(rstate: np.random.Generator | None, seed: int | None) -> np.random.Generator:
    """Always a PCG64 of the run's own, so that a checkpoint can hold its state."""
    if rstate is None and seed is not None:
        return np.random.default_rng(seed)
    return np.random.default_rng((rstate or random.rng).integers(2**63, size=4))
