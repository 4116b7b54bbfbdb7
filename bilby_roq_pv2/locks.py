"""Locks between processes, on file systems that may have none.

A lock is the kernel's, so it ends with its process and is never stale. Where the file system
refuses locks (NFS without a lock service, Lustre without ``flock``), the work goes on unlocked:
every file of ours is written in one step, so a lock spares repeated work and guards nothing else.
"""

import contextlib
import fcntl
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path

from bilby_roq_pv2.log import logger

_POLL = 0.1  # seconds
_held: set[int] = set()


@contextlib.contextmanager
def sole_use(path: Path, refusal: str) -> Iterator[bool]:
    """Hold the lock file ``path``, or raise ``ValueError(refusal)`` if another process does.

    Yields whether it is held, which it is not where the file system has no locks.
    """
    try:
        descriptor = _acquire(path)
    except BlockingIOError:
        raise ValueError(refusal) from None
    with _holding(path, descriptor):
        yield descriptor is not None


@contextlib.contextmanager
def take_turns(path: Path, notice: str = "", patience: float = math.inf) -> Iterator[bool]:
    """Wait for the lock file ``path``, and log ``notice`` if that takes any time.

    Yields whether it is held. It is not after ``patience`` seconds, or where there are no locks.
    """
    deadline, descriptor = time.monotonic() + patience, None
    while True:
        with contextlib.suppress(BlockingIOError):
            descriptor = _acquire(path)
            break
        if time.monotonic() >= deadline:
            break
        if notice:
            logger.info(notice)
            notice = ""
        time.sleep(_POLL)
    with _holding(path, descriptor):
        yield descriptor is not None


def _acquire(path: Path) -> int | None:
    """The locked file's descriptor; None if there are no locks; BlockingIOError if it is taken."""
    while True:
        try:
            with contextlib.ExitStack() as on_failure:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
                on_failure.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # The last holder may have removed the file since we opened it.
                if _is_at(path, descriptor):
                    on_failure.pop_all()
                    _held.add(descriptor)
                    return descriptor
        except BlockingIOError:
            raise
        except OSError as error:
            logger.debug(f"{path} cannot be locked ({error}), so the work goes on without a lock.")
            return None


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


@contextlib.contextmanager
def _holding(path: Path, descriptor: int | None) -> Iterator[None]:
    try:
        yield
    finally:
        if descriptor in _held:
            with contextlib.suppress(OSError):
                path.unlink()
            _held.remove(descriptor)
            os.close(descriptor)


def _leave_to_the_parent() -> None:
    """A forked worker that outlives a killed job would otherwise keep that job's locks."""
    while _held:
        os.close(_held.pop())


os.register_at_fork(after_in_child=_leave_to_the_parent)
