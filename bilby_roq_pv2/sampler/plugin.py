"""The bilby sampler ``dynesty_roq``: dynesty, with each Markov chain as one compiled call."""

import pickle

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result
from bilby.core.sampler import base_sampler
from bilby.core.sampler import dynesty as bilby_dynesty
from dynesty.results import Results
from dynesty.utils import resample_equal

from bilby_roq_pv2.files import atomic_path
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors.compiled import constraint_limits
from bilby_roq_pv2.priors.tables import NotCompilable
from bilby_roq_pv2.sampler import checks, nested, options, results
from bilby_roq_pv2.sampler.checkpoint import Checkpoint
from bilby_roq_pv2.sampler.options import Option, Options
from bilby_roq_pv2.sampler.pools import Processes, PythonPool
from bilby_roq_pv2.sampler.resumable import ResumableDynesty
from bilby_roq_pv2.sampler.state_file import Facts
from bilby_roq_pv2.sampler.walker import Walker
from bilby_roq_pv2.sampler.workers import TALLIES

__all__ = ["DynestyROQ"]

_DEFAULTS = {
    "check_point_delta_t": 1800,
    "check_point_plot": False,
    "n_check_point": 1,
    "print_method": "interval-60",
}


class DynestyROQ(ResumableDynesty):
    """bilby's dynesty sampler with compiled chains: ``sampler="dynesty_roq"``.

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
        up to 100, and fewer for long signals.
    """

    sampler_name = "dynesty_roq"
    rejection_sample_posterior: bool

    def __init__(
        self, likelihood: Likelihood, priors: PriorDict, *args: Option, **kwargs: Option
    ) -> None:
        self._translate_kwargs(kwargs)
        for name, default in _DEFAULTS.items():
            if kwargs.get(name) is None:
                kwargs[name] = default
        options.check_options(kwargs)
        self._take_own_options(kwargs)
        self._users_points = kwargs.pop("live_points", None)  # not for the result file either
        self._walker: Walker | None = None
        self._fallback_reason: str | None = None
        self._tallies = dict.fromkeys(TALLIES, 0)
        super().__init__(likelihood, priors, *args, **kwargs)
        self._adopt_result()

    @property
    def external_sampler_name(self) -> str:
        return "dynesty"

    @property
    def _dynesty_init_kwargs(self) -> Options:
        return super()._dynesty_init_kwargs | {"nlive": 1000, "sample": options.DEFAULT_WALK}

    def _translate_kwargs(self, kwargs: Options) -> None:
        # bilby would make a generator from the seed, and later warn of having both.
        has_generator = "rstate" in kwargs
        super()._translate_kwargs(kwargs)
        if not has_generator:
            kwargs.pop("rstate", None)
        if "check_point_deltaT" in kwargs:
            kwargs.setdefault("check_point_delta_t", kwargs.pop("check_point_deltaT"))

    def run_sampler(self) -> Result:
        """Sample, from the checkpoint if there is one, and return the result."""
        self.sampler = None  # type: ignore[assignment]
        with self._running():
            checkpoint = Checkpoint.read(self.resume_file) if self.resume else None
            try:
                self._choose_walker(checkpoint)
                self._start(checkpoint and self._checked(checkpoint))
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

    def _checked(self, checkpoint: Checkpoint) -> Checkpoint:
        if (nlive := len(checkpoint.arrays["live_u"])) != self.nlive:
            checks.refuse_checkpoint(self, f"it has nlive={nlive}, not {self.nlive}")
        checks.require_same_analysis(self, checkpoint.facts, checkpoint.live_points())
        logger.info(f"Resuming from iteration {checkpoint.facts['counters']['it'] - 1}.")
        return checkpoint.in_order(self.search_parameter_keys)

    def _choose_walker(self, checkpoint: Checkpoint | None) -> None:
        pool, workers = self._users_pool, self._count_workers()
        self.kwargs["queue_size"] = workers
        try:
            if reason := options.needs_python(self.kwargs, self.ndim):
                raise NotCompilable(reason)
            problem = self._compile(self.search_parameter_keys, self._may_sample_time(checkpoint))
            self._walker = Walker(problem, workers, pool)
        except NotCompilable as reason:
            self._walker, self._fallback_reason = None, str(reason)
            logger.warning(f"Using bilby's own walker, which is much slower: {reason}.")
            self._start_python_workers()
        else:
            kind = ("thread" if pool is None else "worker") + "s" * (workers > 1)
            logger.info(f"Using the compiled walker, {self._walk_name()}, on {workers} {kind}.")

    def _may_sample_time(self, checkpoint: Checkpoint | None) -> bool:
        """Not if the run goes on from points that have no time."""
        if checkpoint is None:
            return self._users_points is None
        return any(name.endswith("_time") for name in checkpoint.facts["names"])

    def _walk(self) -> nested.Walk:
        return nested.Walk.named(self._walk_name(), self.naccept, self.nact or 2, self.maxmcmc)

    def _start_python_workers(self) -> None:
        keys = self.search_parameter_keys
        analysis = self.likelihood, self.priors, keys, self.use_ratio, self.parameters
        base_sampler._initialize_global_variables(*analysis)
        if self._users_pool is not None:
            self.kwargs["pool"] = PythonPool(self._users_pool, analysis)
        elif self.npool > 1:
            self.kwargs["pool"] = Processes(self.npool, analysis)

    def _stop_workers(self) -> None:
        if self._walker is not None:
            self._walker.close()
        if isinstance(self.kwargs["pool"], Processes):
            self.kwargs["pool"].close()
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
        sampler = nested.adopt(sampler, self._walker, self._walk() if self._walker else None)
        sampler.save_bounds = False
        if checkpoint is not None:
            checkpoint.restore(sampler, same_walk=facts["sample"] == self._walk_name())
        self.sampler = sampler  # only now, lest a signal save a state that is half restored

    def _dynesty_arguments(self) -> Options:
        if self._walker is None:
            return self.sampler_init_kwargs
        length = nested.ChainLength(
            ndim=self.ndim,
            naccept=self._walk().accepted,
            maxmcmc=self._walk().most_steps,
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
            return self._walker.first_points(self.nlive, self._allowed_share.value, self._rng)
        with results.bilby_seeded(self._new_seed()):
            return self.get_initial_points_from_prior(self.nlive)

    def _walk_name(self) -> str:
        sample = self.kwargs["sample"]
        return sample if isinstance(sample, str) else type(sample).__name__

    def _all_tallies(self) -> dict[str, int]:
        new = {} if self._walker is None else self._walker.tallies
        return {name: count + new.get(name, 0) for name, count in self._tallies.items()}

    def _facts(self) -> Facts:
        return {
            "names": self.search_parameter_keys,
            "constraints": constraint_limits(self.priors),
            "sample": self._walk_name(),
            "seconds": self.sampling_time.total_seconds(),
            "tallies": self._all_tallies(),
        }

    def _finish_result(self, out: Results) -> None:
        result = self.result
        result.meta_data = result.meta_data or {}
        self._draw_posterior(out)
        result.sampling_time = self.sampling_time
        walker = "bilby" if self._walker is None else "compiled"
        report = {"walker": walker, "reason": self._fallback_reason}
        self._complete_result(report | self._all_tallies())

    def _draw_posterior(self, out: Results) -> None:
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
