"""A build's checkpoint on disks that are full, or have no locks."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from bilby_roq_pv2.builder.checkpoint import Checkpoint, discard_if_damaged

# SQLite and HDF5 lock from C, so the refusal must come from the C library.
NO_LOCKS = """
#include <errno.h>
#include <sys/syscall.h>
long syscall(long, ...);
int flock(int file, int how) { errno = ENOLCK; return -1; }
int fcntl(int file, int what, long extra) {
    if (what >= 5 && what <= 7) { errno = ENOLCK; return -1; }  /* F_GETLK to F_SETLKW */
    return syscall(SYS_fcntl, file, what, extra);
}
int fcntl64(int file, int what, long extra) { return fcntl(file, what, extra); }
"""
FILLING = """
import resource, sys
import numpy as np
from bilby_roq_pv2.builder.checkpoint import Checkpoint
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
checkpoint = Checkpoint(sys.argv[1], {"seed": 0})
for key in "abc":
    assert checkpoint.get(key) is None
    checkpoint.put(key, {"values": np.arange(5000.0)})
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc")
def test_a_basis_is_built_where_there_are_no_locks(tmp_path):
    library = tmp_path / "no_locks.so"
    compiler = ["cc", "-shared", "-fPIC", "-x", "c", "-o", library, "-"]
    subprocess.run(compiler, input=NO_LOCKS, text=True, check=True)
    variables = os.environ | {"LD_PRELOAD": str(library)}
    variables.pop("HDF5_USE_FILE_LOCKING", None)

    def run(*words):
        options = {"cwd": tmp_path, "env": variables, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, *words], **options)

    plain = run("-c", "import sqlite3; sqlite3.connect('plain').execute('CREATE TABLE t (x)')")
    assert "OperationalError" in plain.stderr
    flags = "--chirp-mass 40 41 --mass-ratio 0.9 1 --maximum-spin 0.05 --maximum-frequency 256"
    flags += " --draws 5000 --workers 1 --quiet --output basis.h5"
    built = run("-m", "bilby_roq_pv2.cli", "build", *flags.split())
    assert built.returncode == 0, built.stderr
    assert "checkpoint" not in built.stderr and (tmp_path / "basis.h5").exists()


@pytest.mark.parametrize(("room", "kept"), [(100, ""), (80_000, "a")])
def test_a_full_disk_costs_only_the_results_that_do_not_fit(tmp_path, room, kept):
    path = tmp_path / "checkpoint"
    command = [sys.executable, "-B", "-c", FILLING, path, str(room)]
    job = subprocess.run(command, capture_output=True, text=True)
    assert job.returncode == 0, job.stderr
    assert job.stderr.count("The build goes on") == 1
    checkpoint = Checkpoint(path, {"seed": 0})
    assert "".join(key for key in "abc" if checkpoint.get(key)) == kept


@pytest.mark.parametrize("share", [0, 0.6, 1])
def test_a_cached_checkpoint_is_discarded_only_if_damaged(tmp_path, share):
    path = tmp_path / "checkpoint"
    Checkpoint(path, {"seed": 0}).put("task", {"values": np.arange(5000.0)})
    os.truncate(path, int(share * path.stat().st_size))
    discard_if_damaged(path)
    assert (Checkpoint(path, {"seed": 0}).get("task") is not None) == (share == 1)
