"""bilby's dynesty sampler, with a main loop that can be stopped at any moment."""

import datetime
import sys
import time
from typing import NoReturn

from bilby.core.sampler.dynesty import Dynesty
from dynesty.results import Results
from tqdm.auto import tqdm

from bilby_roq_pv2.log import logger
from bilby_roq_pv2.sampler.base import Plugin
from bilby_roq_pv2.sampler.checkpoint import Checkpoint
from bilby_roq_pv2.sampler.nested import PythonSampler
from bilby_roq_pv2.sampler.options import Options
from bilby_roq_pv2.sampler.state_file import Facts

_SECONDS_BETWEEN_PRINTS = 0.1


class ResumableDynesty(Plugin, Dynesty):
    """The loop and the checkpoints. A subclass makes ``self.sampler``."""

    sampler: PythonSampler = None  # type: ignore[assignment]
    pbar: tqdm | None = None

    def _facts(self) -> Facts:
        """What a checkpoint holds beside dynesty's state."""
        raise NotImplementedError

    def _can_stop_while_busy(self) -> bool:
        # Chains may take minutes, or never come back from workers that got the signal too.
        # Those on threads are worth finishing, as their tallies are counted.
        is_on_threads = getattr(self.sampler, "walker", None) and self._users_pool is None
        return self.sampler is not None and self.sampler.is_waiting and not is_on_threads

    def _exit(self) -> NoReturn:
        if self.sampler is not None:
            self._is_busy = True
            self.sampler.stop_waiting()
        super()._exit()

    def write_current_state(self) -> None:
        """Write a checkpoint, if sampling has begun."""
        if self.sampler is None:
            return
        self._update_sampling_time()
        Checkpoint.of(self.sampler, **self._facts()).write(self.resume_file)
        logger.info(f"Written checkpoint file {self.resume_file}")

    def _run_to_the_end(self) -> Results:
        """Iterate until dynesty stops, and return its results."""
        self._is_busy = True
        try:
            self._iterate()
        finally:
            if self.pbar is not None:
                self.pbar = self.pbar.close()
        self._update_sampling_time()
        if self.check_point:
            # Before the live points are added, so that a smaller dlogz can take the run further.
            self.write_current_state()
        if self._signal is not None:
            self._exit()
        self._is_finished, self._is_busy = True, False
        # With no iteration left, this adds the live points and refines the integrals.
        self.sampler.run_nested(
            maxiter=-1,
            dlogz=self.kwargs["dlogz"],
            add_live=self.kwargs["add_live"],
            save_bounds=False,
            print_progress=False,
        )
        if self.check_point:
            self.plot_current_state()
        return self.sampler.results

    def _iterate(self) -> None:
        sampler = self.sampler
        saved_at, printed_at, calls_at_last_look = time.monotonic(), 0.0, sampler.ncall
        if self.print_method == "tqdm" and self.kwargs["print_progress"]:
            self.pbar = tqdm(file=sys.stdout, initial=sampler.it - 1)
        report = self.kwargs["print_func"] if self.kwargs["print_progress"] else None
        pause = _SECONDS_BETWEEN_PRINTS if report == self._print_func else 0.0
        limits = self._limits()
        if self._signal is not None:
            self._exit()
        for state in sampler.sample(**limits, save_bounds=False):
            now = time.monotonic()
            if report is not None and now - printed_at >= pause:
                report(state, sampler.it - 1, sampler.ncall, dlogz=limits["dlogz"])
                printed_at = now
            if self.check_point and sampler.ncall - calls_at_last_look >= self.n_check_point:
                calls_at_last_look = sampler.ncall
                if now - saved_at >= self.check_point_delta_t:
                    self._write_and_plot()
                    saved_at = time.monotonic()
            if self._signal is not None:
                self._exit()

    def _limits(self) -> Options:
        """dynesty's stopping rules. Iterations and calls count from the run's very start."""
        limits = {name: self.kwargs[name] for name in ("dlogz", "logl_max", "maxiter", "maxcall")}
        if limits["dlogz"] is None:  # dynesty's own default
            limits["dlogz"] = 0.01 + 1e-3 * (self.nlive - 1) * bool(self.kwargs["add_live"])
        if limits["maxiter"] is not None:
            limits["maxiter"] -= self.sampler.it
        if limits["maxcall"] is not None:
            limits["maxcall"] -= self.sampler.ncall
        return limits

    def _write_and_plot(self) -> None:
        self.write_current_state()
        if self.check_point_plot:
            efficiency = self.sampler.eff
            self._add_live()
            self.plot_current_state()
            self._remove_live()
            self.sampler.eff = efficiency

    def _start_clock(self, seconds_so_far: float) -> None:
        self.sampling_time = datetime.timedelta(seconds=seconds_so_far)
        self.start_time = datetime.datetime.now()
