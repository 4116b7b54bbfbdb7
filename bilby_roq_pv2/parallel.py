"""Executors for parallel work: processes on this machine, or a Dask cluster."""

import asyncio
import contextlib
import logging
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from bilby_roq_pv2.log import logger

if TYPE_CHECKING:
    from distributed import Client
    from threadpoolctl import threadpool_limits

__all__ = ["SchedulerLostError", "available_cores", "executor"]

_CONNECT_SECONDS = 10
_WATCH_SECONDS = 0.5

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class SchedulerLostError(ConnectionError):
    """A Dask scheduler went away while it had work of ours."""


def available_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def executor(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor]:
    """Yield a ``concurrent.futures`` executor. Leaving the block drops the work not yet begun.

    With ``scheduler``, the address of a Dask scheduler, tasks run on that cluster, which runs a
    lost worker's tasks again; if the scheduler itself is lost, every unfinished task fails with
    `SchedulerLostError`. Otherwise they run in ``workers`` fresh processes (default: one a core),
    so a script must guard its top level with ``if __name__ == "__main__"``. One worker is a thread
    of this process.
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
    logging.getLogger("distributed.client").addFilter(_is_news)
    with client:
        if not client.nthreads():
            logger.warning(f"Waiting for workers. Start some with `dask worker {address}`.")
        with _Cluster(client, address) as cluster:
            yield cluster


def _is_news(record: logging.LogRecord) -> bool:
    """A client that is closed while it seeks a lost scheduler logs that as a long traceback."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


class _Cluster(Executor):
    """Dask's executor, whose futures are cancelled, or never end, once the scheduler is lost."""

    def __init__(self, client: "Client", address: str) -> None:
        self._client, self._address = client, address
        self._remote = client.get_executor(pure=False)
        self._stream = client.scheduler_comm
        self._unfinished: set[Future] = set()
        self._lock, self._is_over = threading.RLock(), threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(
        self,
        function: Callable[Arguments, Result],
        /,
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Future[Result]:
        future: Future[Result] = Future()
        with self._lock:
            self._unfinished.add(future)
        try:
            if not self._is_lost():
                remote = self._remote.submit(function, *arguments, **keywords)
                remote.add_done_callback(lambda remote: self._finish(future, remote))
                future.add_done_callback(lambda _: future.cancelled() and remote.cancel())
        except Exception:
            if not self._is_lost():
                raise
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """The scheduler drops our tasks when the client closes."""
        self._is_over.set()

    def _is_lost(self) -> bool:
        # A client that connects again has a new stream, and has dropped its tasks.
        return self._client.scheduler_comm is not self._stream or self._stream.closed()

    def _watch(self) -> None:
        while not self._is_over.wait(_WATCH_SECONDS):
            with self._lock:
                for future in list(self._unfinished) if self._is_lost() else ():
                    self._finish(future, None)

    def _finish(self, future: Future[Result], remote: Future[Result] | None) -> None:
        with self._lock:
            if future not in self._unfinished:
                return
            self._unfinished.remove(future)
        if not future.set_running_or_notify_cancel():
            return
        if remote is None or remote.cancelled():
            future.set_exception(
                SchedulerLostError(
                    f"The Dask scheduler at {self._address} was lost, or dropped the work. Once a "
                    "scheduler is running, the same command with its address resumes."
                )
            )
        elif (error := remote.exception()) is not None:
            future.set_exception(error)
        else:
            future.set_result(remote.result())


class _OneBlasThread:
    """Holds BLAS to one thread while any thread of this process is inside the block.

    Tasks are the unit of parallel work, and a sum split among threads would round differently on
    each machine.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: threadpool_limits | None = None

    def __enter__(self) -> None:
        import threadpoolctl

        with self._lock:
            if self._users == 0:
                self._limit = threadpoolctl.threadpool_limits(1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0 and self._limit is not None:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
