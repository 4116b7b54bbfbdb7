"""How much memory there is."""

import contextlib
import os
import resource
from pathlib import Path

_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_limit() -> int:
    """The bytes of memory that this machine, or this container, has."""
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):
        limit = min(limit, int(_CGROUP_LIMIT.read_text()))
    return limit


def free_memory() -> int:
    """The bytes that this process may still take, under a batch system's limits too."""
    mapped = resident = data = 0
    with contextlib.suppress(OSError):  # only Linux tells
        pages = [int(word) for word in Path("/proc/self/statm").read_text().split()]
        mapped, resident, data = (pages[at] * os.sysconf("SC_PAGE_SIZE") for at in (0, 1, 5))
    free = memory_limit() - resident
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, limit - used)
    return free
