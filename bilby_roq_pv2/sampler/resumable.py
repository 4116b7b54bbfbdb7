"""bilby's dynesty sampler, with a main loop that can be stopped at any moment.

A signal handler runs between any two lines of Python, so it may find dynesty half way through
replacing a live point. Here the handler only takes note of such a signal, and the loop writes the
checkpoint and exits when the iteration is complete.
"""

import contextlib
import datetime
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from bilby.core.sampler.dynesty import Dynesty

from bilby_roq_pv2.log import logger
from bilby_roq_pv2.sampler.checkpoint import Checkpoint

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGALRM)
_SECONDS_BETWEEN_PRINTS = 0.1


class ResumableDynesty(Dynesty):
    """The loop, the signals and the checkpoints. A subclass makes ``self.sampler``."""

    sampler: Any = None
    pbar: Any = None
    _is_busy = False  # the state may be half updated, or is being written
    _is_finished = False  # the last checkpoint is written
    _signal: int | None = None
    _process: int | None = None

    def _facts(self) -> dict[str, Any]:
        """What a checkpoint holds beside dynesty's state."""
        raise NotImplementedError

    @contextlib.contextmanager
    def _handling_signals(self) -> Iterator[None]:
        self.sampler, self._signal, self._process = None, None, os.getpid()
        self._is_busy = self._is_finished = False
        numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
        before = {n: signal.signal(n, self.write_current_state_and_exit) for n in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def write_current_state_and_exit(self, signum: int | None = None, frame: Any = None) -> None:
        """Write a checkpoint and exit with ``exit_code``, as soon as the state is whole."""
        if self._process not in (None, os.getpid()):
            return  # a forked worker: its parent ends it
        is_repeated, self._signal = self._signal is not None, signum or 0
        if not self._is_busy:
            self._exit()
        # Chains that take milliseconds are worth finishing, unless they are stuck on a dead pool.
        if self.sampler.is_waiting and (is_repeated or not self.sampler.has_quick_chains):
            self._exit()

    def _exit(self) -> None:
        if self.sampler is not None:
            # A second signal must not break into the checkpoint.
            self._is_busy, self.sampler.is_waiting = True, False
        self._log_interruption(signum=self._signal)
        if not self._is_finished:
            self.write_current_state()
        if self.hard_exit:
            os._exit(self.exit_code)
        sys.exit(self.exit_code)

    def write_current_state(self) -> None:
        """Write a checkpoint, if sampling has begun."""
        if self.sampler is None:
            return
        self._update_sampling_time()
        Checkpoint.of(self.sampler, **self._facts()).write(self.resume_file)
        logger.info(f"Written checkpoint file {self.resume_file}")

    def _run_to_the_end(self) -> Any:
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
            from tqdm.auto import tqdm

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

    def _limits(self) -> dict[str, Any]:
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
