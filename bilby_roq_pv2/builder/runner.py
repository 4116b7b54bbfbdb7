"""Runs a build's procedures side by side on an executor, with a checkpoint and a progress bar.

A procedure is a generator. It yields a `Step` of tasks, is sent their results in the same order,
and so never sees which finished first or where. A task is a pure function of its arguments. A build
is therefore the same on any executor, and after a kill.
"""

import dataclasses
import hashlib
import queue
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.builder.checkpoint import Arrays, Checkpoint
from bilby_roq_pv2.parallel import SchedulerLostError, one_blas_thread

Result = TypeVar("Result")

_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, about {remaining} left{postfix}"


@dataclasses.dataclass(frozen=True)
class Task:
    """A call, and its rough cost in units of one screened draw."""

    function: Callable[..., Arrays]
    arguments: tuple[object, ...]
    work: float

    def __call__(self) -> Arrays:
        start = time.thread_time()
        with one_blas_thread:
            result = self.function(*self.arguments)
        return {**result, "cpu_seconds": np.array(time.thread_time() - start)}

    def key(self) -> str:
        """A hash of all that the result depends on."""
        digest = hashlib.sha256(f"{__version__} {self.function.__name__}".encode())
        _feed(digest.update, self.arguments)
        return digest.hexdigest()


def _feed(update: Callable[[bytes], None], value: object) -> None:
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    if isinstance(value, tuple):
        update(b"(%d" % len(value))
        for item in value:
            _feed(update, item)
    elif isinstance(value, np.ndarray):
        update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
    else:
        update(f"{value};".encode())


@dataclasses.dataclass(frozen=True)
class Step:
    """Tasks that can run at once; what they are for; and a guess at the work left after them."""

    tasks: Sequence[Task]
    label: str
    work_after: float = 0.0


Procedure = Generator[Step, list[Arrays], Result]


class Runner:
    """Use as a context manager: leaving it drops the tasks that have not begun."""

    def __init__(
        self, executor: Executor, checkpoint: Checkpoint | None, title: str, progress: bool
    ) -> None:
        self.cpu_seconds = 0.0
        self._executor, self._checkpoint = executor, checkpoint
        self._running: dict[Future[Arrays], tuple[int, int, Task]] = {}
        self._finished: queue.SimpleQueue[Future[Arrays]] = queue.SimpleQueue()
        self._work_after: dict[int, float] = {}
        self._bar = tqdm(
            desc=title, total=1, disable=not progress, bar_format=_BAR, smoothing=0, mininterval=1
        )

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *error: object) -> None:
        for future in self._running:
            future.cancel()
        self._bar.close()

    def run(self, procedures: Sequence[Procedure[Result]]) -> list[Result]:
        """What each procedure returns."""
        returned: dict[int, Result] = {}
        results: list[Any] = [None] * len(procedures)
        while len(returned) < len(procedures):
            for index, procedure in enumerate(procedures):
                while index not in returned and None not in (results[index] or ()):
                    try:
                        results[index] = self._start(index, procedure.send(results[index]))
                    except StopIteration as stop:
                        returned[index] = stop.value
                        self._work_after.pop(index, None)
            if self._running:
                index, position, result = self._wait()
                results[index][position] = result
        return [returned[index] for index in range(len(procedures))]

    def _start(self, index: int, step: Step) -> list[Arrays | None]:
        """Submit a step's tasks, but for those whose results the checkpoint has."""
        results = []
        for position, task in enumerate(step.tasks):
            stored = self._checkpoint.get(task.key()) if self._checkpoint else None
            results.append(stored)
            if stored is None:
                future = self._executor.submit(task)
                self._running[future] = index, position, task
                future.add_done_callback(self._finished.put)
            else:
                self.cpu_seconds += float(stored["cpu_seconds"])
        self._work_after[index] = step.work_after
        self._bar.set_postfix_str(step.label, refresh=False)
        return results

    def _wait(self) -> tuple[int, int, Arrays]:
        future = self._finished.get()
        left = sum(task.work for *_, task in self._running.values())
        index, position, task = self._running.pop(future)
        if future.cancelled():  # by an executor of the caller's own, such as a Dask client's
            raise SchedulerLostError(
                "The executor dropped the build's tasks, as Dask does when its scheduler is lost. "
                "A build that has a checkpoint resumes from it."
            )
        result = future.result()
        if self._checkpoint:
            self._checkpoint.put(task.key(), result)
        self.cpu_seconds += float(result["cpu_seconds"])
        self._bar.total = self._bar.n + left + sum(self._work_after.values())
        self._bar.update(task.work)
        return index, position, result
