"""Tasks on a user's pool (MPI, Dask, multiprocessing), with the likelihood sent only once.

A pool need offer only ``map``, which cannot address a worker. So each task names what it needs by
a token, and the thing itself travels with the first round of tasks, and again only when a worker,
perhaps a new one, answers that it lacks it.
"""

import asyncio
import contextlib
import functools
import multiprocessing
import os
import signal
import threading
import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from multiprocessing.connection import Connection, wait
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import dill
from bilby.core.sampler.base_sampler import _initialize_global_variables

#: Those after which a run writes a checkpoint and exits.
SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGALRM)

Resident = TypeVar("Resident")
Task = TypeVar("Task")
Answer = TypeVar("Answer")
#: The arguments of bilby's ``_initialize_global_variables``.
Analysis = tuple[object, ...]

_MOST_RESIDENTS = 4  # analyses that may share one pool without evicting each other
_residents: dict[str, Any] = {}
_lock = threading.Lock()
_globals_lock = threading.Lock()


class Pool(Protocol):
    """What is asked of a user's pool."""

    def map(self, function: Callable[[Task], Answer], tasks: list[Task], /) -> Iterable[Answer]: ...


class PoolLost(RuntimeError):
    """The pool failed, as opposed to a task that it ran."""


class _Failure(NamedTuple):
    """A task's own error. It is sent back as an answer, to tell it from the pool's."""

    error: Exception


@contextlib.contextmanager
def _blaming_the_pool(
    pool: object, kinds: tuple[type[BaseException], ...] = (Exception, asyncio.CancelledError)
) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        what = "The Dask scheduler or its workers" if _is_dask(pool) else "The pool of workers"
        raise PoolLost(f"{what} failed or went away ({error!r}).") from error


class ResidentPool(Generic[Resident]):
    """A user's pool, whose workers each keep one copy of an object. It is never closed here."""

    def __init__(self, pool: Pool, resident: Resident) -> None:
        self._pool = pool
        self._token = uuid.uuid4().hex
        self._parcel: bytes = dill.dumps(resident)
        #: How many rounds of tasks have carried the object.
        self.deliveries = 0

    def map(
        self, function: Callable[[Resident, Task], Answer], tasks: Iterable[Task]
    ) -> list[Answer]:
        """``[function(resident, task) for task in tasks]``, on the workers."""
        tasks = list(tasks)
        replies = self._round(function, tasks, None) if self.deliveries else []
        if len(replies) < len(tasks):
            # All tasks again, so that the parcel reaches every worker that the round can.
            self.deliveries += 1
            replies = self._round(function, tasks, self._parcel)
        return replies

    def _round(
        self, function: Callable[[Resident, Task], Answer], tasks: list[Task], parcel: bytes | None
    ) -> list[Answer]:
        """The answers of those workers that have the object."""
        serve = functools.partial(_serve, self._token, parcel, function)
        pool: Any = self._pool
        with _blaming_the_pool(pool):
            if _is_dask(pool):
                replies = pool.gather(pool.map(serve, tasks, key=_task_keys(len(tasks))))
            else:
                replies = list(pool.map(serve, tasks))
        for reply in replies:
            if isinstance(reply, _Failure):
                raise reply.error
        return [reply[0] for reply in replies if reply is not None]


class PythonPool:
    """A user's pool for bilby's own walker, which finds the analysis in global variables."""

    def __init__(self, pool: Pool, analysis: Analysis) -> None:
        self._pool = ResidentPool(pool, analysis)

    def map(self, function: Callable[[Task], Answer], tasks: Iterable[Task]) -> list[Answer]:
        """``[function(task) for task in tasks]``, on the workers."""
        return self._pool.map(functools.partial(_call_with_globals, function), tasks)


def _call_with_globals(
    function: Callable[[Task], Answer], analysis: Analysis, task: Task
) -> Answer:
    with _globals_lock:  # a Dask worker may have several threads
        _initialize_global_variables(*analysis)
        return function(task)


class Processes:
    """``npool`` processes for bilby's own walker.

    bilby's ``multiprocessing.Pool`` waits for ever for the task of a worker that was killed, both
    in ``map`` and when it is closed. These workers leave signals to their parent, and end with it.
    """

    def __init__(self, count: int, analysis: Analysis) -> None:
        self._order, self._orderer = multiprocessing.Pipe(duplex=False)
        self._executor = ProcessPoolExecutor(count, None, _start_worker, (self._order, analysis))

    def map(self, function: Callable[[Task], Answer], tasks: Iterable[Task]) -> list[Answer]:
        """``[function(task) for task in tasks]``, on the workers."""
        with _blaming_the_pool(self, (BrokenExecutor,)):
            futures = [self._executor.submit(function, task) for task in tasks]
            return [future.result() for future in futures]

    def close(self) -> None:
        """End the workers, without waiting for their tasks."""
        self._orderer.send_bytes(b"end")
        self._executor.shutdown()


def _start_worker(order: Connection, analysis: Analysis) -> None:
    def watch() -> None:
        parent = multiprocessing.parent_process()
        wait([order, parent.sentinel] if parent else [order])
        os._exit(0)

    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    _initialize_global_variables(*analysis)


def pool_size(pool: Pool) -> int | None:
    """How many tasks a pool runs at once, if it tells."""
    if _is_dask(pool):
        with _blaming_the_pool(pool):
            return sum(pool.nthreads().values()) or None  # type: ignore[attr-defined]
    sizes = (getattr(pool, name, None) for name in ("size", "_processes", "_max_workers"))
    return next((size for size in sizes if isinstance(size, int) and size > 0), None)


def _is_dask(pool: object) -> bool:
    return hasattr(pool, "gather") and hasattr(pool, "nthreads")


def _task_keys(count: int) -> list[str]:
    """Without names, Dask would hash each task's arguments to make one."""
    return [f"chains-{uuid.uuid4().hex}" for _ in range(count)]


def _serve(
    token: str, parcel: bytes | None, function: Callable[[Resident, Task], Answer], task: Task
) -> tuple[Answer] | _Failure | None:
    try:
        with _lock:
            if token not in _residents:
                if parcel is None:
                    return None
                _residents[token] = dill.loads(parcel)
                if len(_residents) > _MOST_RESIDENTS:
                    del _residents[next(iter(_residents))]
            resident = _residents[token]
        return (function(resident, task),)
    except Exception as error:
        error.add_note(f"On a worker:\n{traceback.format_exc()}")
        return _Failure(error)
