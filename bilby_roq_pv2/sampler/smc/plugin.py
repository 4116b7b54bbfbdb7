"""The bilby sampler ``smc_roq``: sequential Monte Carlo with compiled moves."""

import dataclasses
import datetime
import math
import time

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result

from bilby_roq_pv2.compiler.notice import if_compiling
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.parallel import one_blas_thread
from bilby_roq_pv2.priors.compiled import constraint_limits
from bilby_roq_pv2.priors.tables import NotCompilable
from bilby_roq_pv2.priors.transform import Floats, rescale_rows
from bilby_roq_pv2.sampler import checks, options
from bilby_roq_pv2.sampler.base import Plugin
from bilby_roq_pv2.sampler.options import Option, Options
from bilby_roq_pv2.sampler.smc.progress import Progress
from bilby_roq_pv2.sampler.smc.run import Run
from bilby_roq_pv2.sampler.smc.state import FORMAT, State
from bilby_roq_pv2.sampler.smc.verdict import Verdict, judge
from bilby_roq_pv2.sampler.workers import Workers

__all__ = ["SMCROQ"]

_DEFAULTS = {
    "effective_samples": 4000,
    "seed": None,
    "npool": 1,
    "resume": True,
    "check_point": True,
    "check_point_delta_t": 1800,
    "print_progress": True,
    "print_method": "tqdm",
}
_ALIASES = {"check_point_deltaT": "check_point_delta_t", "verbose": "print_progress"}
_COMPILING = "Compiling smc_roq for this CPU. It takes about a minute, once."
_WITNESSES = 24  # points by which a checkpoint's analysis is recognised
_WITNESS_ARRAYS = ("witness_units", "witness_values", "witness_log_likelihoods")


class SMCROQ(Plugin):
    """Sequential Monte Carlo, which needs no tuning and checks itself: ``sampler="smc_roq"``.

    ``result.meta_data["smc_roq"]`` says what ran, and whether the run passed its checks. Where the
    likelihood or the priors cannot be compiled, the run goes to ``dynesty_roq`` with a warning.
    Options of that sampler, such as ``nlive``, are kept for that case.

    Parameters
    ==========
    effective_samples: int
        The run goes on until every coordinate has so many effective samples. 4000 by default.
    npool: int
        The number of threads. The result does not depend on it.
    pool, seed, self_check, resume, check_point, check_point_delta_t, print_progress, print_method:
        As for ``dynesty_roq``.
    """

    sampler_name = "smc_roq"
    default_kwargs = _DEFAULTS

    def __init__(
        self,
        likelihood: Likelihood,
        priors: PriorDict,
        outdir: str = "outdir",
        label: str = "label",
        **kwargs: Option,
    ) -> None:
        aliases = _ALIASES | dict.fromkeys(self.sampling_seed_equiv_kwargs, "seed")
        aliases |= dict.fromkeys(self.npool_equiv_kwargs[1:], "npool")
        # bilby.run_sampler always passes npool, so another name for it comes later and wins.
        kwargs = {aliases.get(name, name): value for name, value in kwargs.items()}
        kwargs = {k: v for k, v in kwargs.items() if v is not None or k not in _DEFAULTS}
        options.check_shared_options(_DEFAULTS | kwargs)
        self._given = {name: kwargs[name] for name in kwargs if name != "effective_samples"}
        self._take_own_options(kwargs)
        super().__init__(likelihood, priors, outdir, label, **kwargs)
        self.kwargs["npool"] = self._npool
        self.resume_file = f"{self.outdir}/{self.label}_resume.pickle"
        self._state: State | None = None
        self._adopt_result()

    @property
    def external_sampler_name(self) -> str:
        return "numba"

    @classmethod
    def get_expected_outputs(
        cls, outdir: str | None = None, label: str | None = None
    ) -> tuple[list[str], list[str]]:
        """The files and folders that HTCondor must carry."""
        return [f"{outdir}/{label}_resume.pickle"], []

    def _verify_kwargs_against_default_kwargs(self) -> None:
        if idle := [name for name in self.kwargs if name in options.DYNESTYS]:
            logger.info(
                f"smc_roq has no use for {', '.join(idle)}, unless it hands the run to "
                "dynesty_roq. effective_samples sets the length of a run."
            )
        for name in idle:
            del self.kwargs[name]
        super()._verify_kwargs_against_default_kwargs()

    def run_sampler(self) -> Result:
        """Sample, from the checkpoint if there is one, and return the result."""
        self._state = None
        with self._running():
            try:
                # In one order, so that the order of the priors changes nothing.
                problem = self._compile(sorted(self.result.search_parameter_keys))
            except NotCompilable as error:
                reason = str(error)
            else:
                # The path needs the ratio to the noise's likelihood.
                workers = Workers(
                    dataclasses.replace(problem, offset=0.0),
                    self._count_workers(),
                    self._users_pool,
                )
                try:
                    with one_blas_thread, if_compiling(_COMPILING):
                        self._run = self._new_run(workers)
                        state, verdict = self._run_to_the_end()
                    self._fill_result(state, verdict)
                finally:
                    workers.close()
                return self.result
        return self._hand_over(reason)

    def _run_test(self) -> Result:
        return self._dynesty_roq()._run_test()

    def _new_run(self, workers: Workers) -> Run:
        wanted = self.kwargs["effective_samples"]
        return Run(workers, self._allowed_share.value, wanted, self._new_rng())

    def _new_rng(self) -> np.random.Generator:
        return np.random.default_rng(self._new_seed())

    def _dynesty_roq(self) -> Plugin:
        from bilby_roq_pv2.sampler.plugin import DynestyROQ  # dynesty takes a while to import

        return DynestyROQ(self.likelihood, self.priors, self.outdir, self.label, **self._given)

    def _hand_over(self, reason: str) -> Result:
        logger.warning(f"smc_roq hands this run to dynesty_roq, which is much slower: {reason}.")
        self.result = self._dynesty_roq().run_sampler()
        self.result.meta_data[self.sampler_name] = {"handed_over": True, "reason": reason}
        return self.result

    def _run_to_the_end(self) -> tuple[State, Verdict]:
        run, self._began = self._run, time.monotonic()
        state = self._state = self._read_checkpoint() or run.start()
        saved_at = time.monotonic()
        method = self.kwargs["print_method"] if self.kwargs["print_progress"] else None
        with Progress(method, state) as progress:
            while True:
                verdict = judge(state, run.goal(state))
                progress.show(state, verdict)
                if verdict is None or not verdict.is_final:
                    state = run.advance(state, verdict)
                elif verdict.doubts and not state.failures:
                    logger.info(f"Trying again with more chains: {'; '.join(verdict.doubts)}.")
                    state = run.start_again(state, verdict)
                else:
                    break
                self._state = state
                if time.monotonic() - saved_at >= self.kwargs["check_point_delta_t"]:
                    self._check_point()
                    saved_at = time.monotonic()
        self._check_point()  # so that more effective samples can be asked of a finished run
        self._is_finished = self.kwargs["check_point"]
        return state, verdict

    def _check_point(self) -> None:
        if self.kwargs["check_point"]:
            self._is_busy = True
            self.write_current_state()
            self._is_busy = False
            if self._signal is not None:
                self._is_finished = True
                self._exit()

    def _witnesses(self, state: State) -> tuple[Floats, Floats, Floats]:
        """The quantiles, values and ln L of a few points."""
        units = self._run.mover.locate(state.population[0, :_WITNESSES, -1, :-1])[0].clip(0, 1)
        values, problem = rescale_rows(self._run.mover.prior, units)[0], self._run.workers.problem
        return (
            units,
            values,
            np.array([problem.log_likelihood(row) for row in values]) + self._offset(),
        )

    def write_current_state(self) -> None:
        """Write a checkpoint, if sampling has begun."""
        if self._state is None:
            return
        facts, arrays = self._state.pack()
        facts |= {
            "names": self._run.workers.problem.names[: len(self._run.mover.prior.dimensions)],
            "constraints": constraint_limits(self.priors),
            "seconds": time.monotonic() - self._began,
        }
        arrays |= dict(zip(_WITNESS_ARRAYS, self._witnesses(self._state), strict=True))
        FORMAT.write(self.resume_file, facts, arrays)
        logger.info(f"Written checkpoint file {self.resume_file}")

    def _read_checkpoint(self) -> State | None:
        content = FORMAT.read(self.resume_file) if self.kwargs["resume"] else None
        if content is None:
            return None
        facts, arrays = content
        checks.require_same_analysis(self, facts, tuple(arrays[name] for name in _WITNESS_ARRAYS))
        state = State.unpack(facts, arrays)
        rows = state.population[:, :_WITNESSES, -1].reshape(-1, state.population.shape[-1])
        found = self._run.mover.evaluate(rows[:, :-1]).log_likelihoods
        if not np.allclose(found, rows[:, -1], rtol=1e-4, atol=0.02):
            logger.warning(
                f"The chains in {self.resume_file} are in the coordinates of another version of "
                "bilby_roq_pv2, so the run starts afresh."
            )
            return None
        logger.info(f"Resuming after round {state.rounds}.")
        self._began -= facts["seconds"]
        self._run.resume(state)
        return state

    def _fill_result(self, state: State, verdict: Verdict) -> None:
        run, result, share = self._run, self.result, self._allowed_share
        rows = run.rng.permutation(verdict.samples)
        result.samples = run.mover.values(rows[:, :-1])
        result.log_likelihood_evaluations = rows[:, -1] + self._offset()
        result.log_evidence = verdict.log_evidence - math.log(share.value) + self._offset()
        result.log_evidence_err = math.hypot(
            verdict.log_evidence_error, share.relative_error, run.error_of_support(state)
        )
        result.information_gain = float(
            result.log_likelihood_evaluations.mean() - result.log_evidence
        )
        result.num_likelihood_evaluations = state.calls
        result.sampling_time = datetime.timedelta(seconds=time.monotonic() - self._began)
        result.meta_data = result.meta_data or {}
        result.meta_data["run_statistics"] = {
            "nlikelihood": state.calls,
            "neffsamples": int(verdict.effective_samples),
            "sampling_time_s": result.sampling_time.seconds,
            "ncores": run.workers.count,
        }
        if doubts := "; ".join(verdict.doubts):
            logger.warning(
                f"smc_roq doubts this posterior, even with more chains: {doubts}. "
                "Run again with another seed, or with sampler='dynesty_roq', and compare."
            )
        report: Options = {
            "handed_over": False,
            "converged": not verdict.doubts,
            "doubts": doubts,
            "attempts": len(state.failures) + 1,
            "recovered_modes": state.recovered_modes,
            "effective_samples": verdict.effective_samples,
            "divergence_of_halves": verdict.divergence,
            "path_log_evidence": state.path_log_evidence + self._offset(),
        }
        self._complete_result(report | state.tallies)
