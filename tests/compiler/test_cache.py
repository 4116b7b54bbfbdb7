import os
import subprocess
import sys

from bilby_roq_pv2.files import CACHE_VARIABLE

JOB = """
import logging
import numba
from bilby_roq_pv2.compiler.jit import c_function, kernel

logging.basicConfig(level="INFO")


@kernel
def double(x):
    return 2 * x


def triple(x):
    return 3 * x


def halve(x):
    return x / 2


made = [c_function(one, numba.float64(numba.float64)) for one in (triple, halve)]
print(double(4), double(0.25), *(one.ctypes(5.0) for one in made))
print(sum(double.stats.cache_hits.values()) + sum(one.cache_hits for one in made))
"""
# Files can be made, but nothing of any size can be written, as on a full disk.
NO_ROOM = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))\n"


def run(folder, preamble=""):
    """How many of the four functions came from the cache, and the log."""
    (folder / "job.py").write_text(preamble + JOB)
    variables = os.environ | {CACHE_VARIABLE: str(folder / "cache"), "TMPDIR": str(folder)}
    command = [sys.executable, "-B", folder / "job.py"]
    job = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert job.returncode == 0, job.stderr
    values, hits = job.stdout.splitlines()
    assert values == "8 0.5 15.0 2.5"
    return int(hits), job.stderr


def test_damaged_code_is_never_run_and_is_compiled_again(tmp_path):
    hits, log = run(tmp_path)
    assert hits == 0 and log.count("Compiling") == 1
    empty, short, altered, _ = sorted(tmp_path.rglob("*.kernel"))
    os.truncate(empty, 0)
    os.truncate(short, short.stat().st_size // 2)
    content = bytearray(altered.read_bytes())
    content[len(content) // 3] ^= 1
    altered.write_bytes(content)
    hits, log = run(tmp_path)
    assert hits == 1 and log.count("is damaged") == 3
    assert run(tmp_path) == (4, "")


def test_a_run_goes_on_with_no_room_anywhere(tmp_path):
    hits, log = run(tmp_path, NO_ROOM)
    assert hits == 0 and CACHE_VARIABLE in log
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and path.name != "job.py"]
