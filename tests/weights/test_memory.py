"""A wide time prior under a batch system's limit on memory."""

import subprocess
import sys
from pathlib import Path

import pytest

JOB = """
import resource, sys
sys.path.insert(0, sys.argv[1])
resource.setrlimit(resource.RLIMIT_AS, (int(float(sys.argv[2]) * 2**30),) * 2)
from support import *
from bilby_roq_pv2 import PrecessingROQLikelihood
ifos, injection = make_data(duration=16, sampling_frequency=4096, chirp_mass=7.0)
priors = make_priors("16s", geocent_time=Uniform(TRIGGER - 2, TRIGGER + 2))
basis = None if sys.argv[3] == "None" else sys.argv[3]
ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors, basis=basis)
assert_within_tolerance(ours, full_likelihood(ifos), priors, injection, 3, 10)
size = sum(rows.nbytes for one in ours.weights.detectors.values() for rows in one.linear)
print(size / 2**30, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def job(gigabytes, basis=None):
    command = [
        sys.executable,
        "-c",
        JOB,
        str(Path(__file__).parents[1]),
        str(gigabytes),
        str(basis),
    ]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_the_peak_is_near_the_weights_own_size():
    done = job(4)
    assert done.returncode == 0, done.stderr
    size, peak = map(float, done.stdout.split()[-2:])
    print(f"{size:.2f} GB of weights, and a peak of {peak:.2f} GB")
    assert 1 < size < peak < size + 0.9


def test_weights_that_cannot_fit_are_refused_with_their_size_and_the_cure():
    done = job(2.5, "16s")
    assert "GB, and there is room for" in done.stderr and "Narrow the time prior" in done.stderr
    assert "MemoryError" not in done.stderr


@pytest.mark.slow
def test_without_a_named_basis_the_lattice_then_serves():
    done = job(2.5)
    assert done.returncode == 0 and "there is room for" in done.stderr
