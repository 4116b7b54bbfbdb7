"""Tasks on a user's pool (MPI, Dask, multiprocessing), with the likelihood sent only once.

A pool need offer only ``map``, which cannot address a worker. So each task names what it needs by
a token, and the thing itself travels with the first round of tasks, and again only when a worker,
perhaps a new one, answers that it lacks it.
"""

import functools
import threading
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import dill
from bilby.core.sampler.base_sampler import _initialize_global_variables

_MOST_RESIDENTS = 4  # analyses that may share one pool without evicting each other
_residents: dict[str, Any] = {}
_lock = threading.Lock()
_globals_lock = threading.Lock()


class ResidentPool:
    """A user's pool, whose workers each keep one copy of an object. It is never closed here."""

    def __init__(self, pool: Any, resident: Any) -> None:
        self._pool = pool
        self._token = uuid.uuid4().hex
        self._parcel: bytes = dill.dumps(resident)
        #: How many rounds of tasks have carried the object.
        self.deliveries = 0

    def map(self, function: Callable[[Any, Any], Any], tasks: Iterable[Any]) -> list[Any]:
        """``[function(resident, task) for task in tasks]``, on the workers."""
        tasks = list(tasks)
        replies: list[Any] = self._round(function, tasks, None) if self.deliveries else [None]
        if any(reply is None for reply in replies):
            # All tasks again, so that the parcel reaches every worker that the round can.
            self.deliveries += 1
            replies = self._round(function, tasks, self._parcel)
        return [reply[0] for reply in replies]

    def _round(self, function: Any, tasks: list[Any], parcel: bytes | None) -> list[Any]:
        serve = functools.partial(_serve, self._token, parcel, function)
        if _is_dask(self._pool):
            return self._pool.gather(self._pool.map(serve, tasks, key=_task_keys(len(tasks))))
        return list(self._pool.map(serve, tasks))


class PythonPool:
    """A user's pool for bilby's own walker, which finds the analysis in global variables."""

    def __init__(self, pool: Any, analysis: tuple[Any, ...]) -> None:
        self._pool = ResidentPool(pool, analysis)

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> list[Any]:
        """``[function(task) for task in tasks]``, on the workers."""
        return self._pool.map(functools.partial(_call_with_globals, function), tasks)


def _call_with_globals(function: Callable[[Any], Any], analysis: tuple[Any, ...], task: Any) -> Any:
    with _globals_lock:  # a Dask worker may have several threads
        _initialize_global_variables(*analysis)
        return function(task)


def pool_size(pool: Any) -> int | None:
    """How many tasks a pool runs at once, if it tells."""
    if _is_dask(pool):
        return sum(pool.nthreads().values()) or None
    sizes = (getattr(pool, name, None) for name in ("size", "_processes", "_max_workers"))
    return next((size for size in sizes if isinstance(size, int) and size > 0), None)


def _is_dask(pool: Any) -> bool:
    return hasattr(pool, "gather") and hasattr(pool, "nthreads")


def _task_keys(count: int) -> list[str]:
    """Without names, Dask would hash each task's arguments to make one."""
    return [f"chains-{uuid.uuid4().hex}" for _ in range(count)]


def _serve(token: str, parcel: bytes | None, function: Any, task: Any) -> tuple[Any] | None:
    with _lock:
        if token not in _residents:
            if parcel is None:
                return None
            _residents[token] = dill.loads(parcel)
            if len(_residents) > _MOST_RESIDENTS:
                del _residents[next(iter(_residents))]
        resident = _residents[token]
    return (function(resident, task),)
