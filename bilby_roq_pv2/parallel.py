"""Executors for parallel work: processes on this machine, or a Dask cluster."""

import contextlib
import multiprocessing
import os
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

from bilby_roq_pv2.log import logger

__all__ = ["available_cores", "executor"]

_CONNECT_SECONDS = 10


def available_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def executor(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor]:
    """Yield a ``concurrent.futures`` executor. Leaving the block drops the work not yet begun.

    With ``scheduler``, the address of a Dask scheduler, tasks run on that cluster, which runs a
    lost worker's tasks again. Otherwise they run in ``workers`` fresh processes (default: one a
    core), so a script must guard its top level with ``if __name__ == "__main__"``. One worker is a
    thread of this process.
    """
    if workers is not None and workers < 1:
        raise ValueError(f"workers is {workers}: it must be at least 1.")
    if scheduler is not None:
        if workers is not None:
            raise ValueError("Give workers or scheduler, not both: a cluster has its own workers.")
        with _dask_executor(scheduler) as remote:
            yield remote
        return
    local = _local_executor(workers or available_cores())
    try:
        yield local
    finally:
        local.shutdown(cancel_futures=True)


def _local_executor(workers: int) -> Executor:
    if workers == 1:
        return ThreadPoolExecutor(1)
    # A fork would copy locks that BLAS's or numba's threads hold.
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(workers, context, initializer=_end_with_parent)


def _end_with_parent() -> None:
    """A pool's workers would otherwise wait for ever after their parent is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _dask_executor(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError(
            "A scheduler needs Dask. Install it with `pip install 'dask[distributed]'`."
        ) from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler` "
            "and give the address that it prints."
        ) from error
    with client:
        if not client.nthreads():
            logger.warning(f"Waiting for workers. Start some with `dask worker {address}`.")
        yield client.get_executor(pure=False)


class _OneBlasThread:
    """Holds BLAS to one thread while any thread of this process is inside the block.

    Tasks are the unit of parallel work, and a sum split among threads would round differently on
    each machine.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        import threadpoolctl

        with self._lock:
            if self._users == 0:
                self._limit = threadpoolctl.threadpool_limits(1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
