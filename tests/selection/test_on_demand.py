import re
import subprocess
import sys

import numpy as np
import pytest
from bilby.core.prior import Sine, Uniform

from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.files import CACHE_VARIABLE, cache_folder
from bilby_roq_pv2.selection import on_demand
from bilby_roq_pv2.selection.choice import choose_basis
from bilby_roq_pv2.selection.cover import Probes
from bilby_roq_pv2.waveform.approximants import get_model

# Linked into each test's cache, so that only the bases are made afresh.
KERNELS = cache_folder("kernels")
SCRIPT = f"""
import logging, os, sys
import bilby_roq_pv2.builder
from bilby_roq_pv2.selection.on_demand import cached_basis
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.waveform.approximants import get_model
os.environ["{CACHE_VARIABLE}"] = sys.argv[1]
logging.getLogger("bilby.roq_pv2").addHandler(logging.StreamHandler())
logging.getLogger("bilby.roq_pv2").setLevel(logging.INFO)
print("ready", flush=True)
input()
print(cached_basis([Domain((40, 41), (0.9, 1), (0.05, 0.05))], (20.0, 256.0), get_model()).hash)
"""


def test_two_processes_at_once_build_one_basis(tmp_path):
    (tmp_path / "kernels").symlink_to(KERNELS)
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    processes = [subprocess.Popen([sys.executable, "-c", SCRIPT, tmp_path], **pipes) for _ in "ab"]
    assert [process.stdout.readline() for process in processes] == ["ready\n"] * 2
    for process in processes:
        print(file=process.stdin, flush=True)
    hashes, logs = zip(*(process.communicate() for process in processes), strict=True)
    assert [process.returncode for process in processes] == [0, 0], logs
    assert hashes[0] == hashes[1] and "".join(logs).count("Building one") == 1
    assert [path.suffix for path in (tmp_path / "bases").iterdir()] == [".h5"]


def test_what_the_atlas_lacks_is_built_once_and_again_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path))
    (tmp_path / "kernels").symlink_to(KERNELS)
    priors = dict(chirp_mass=Uniform(30, 31), mass_ratio=Uniform(0.09, 0.125), a_2=0, tilt_2=0)
    priors |= dict(a_1=Uniform(0, 0.05), tilt_1=Sine())
    first = choose_basis(None, priors, None, 20, 256)
    assert first.fallback_share == 0 and "built-" in first.basis.name
    missed = int(re.search(r"miss (\d+)%", first.reason)[1]) / 100
    assert missed == pytest.approx((1 / 9 - 0.09) / 0.035, abs=0.03)
    (path,) = tmp_path.glob("bases/*.h5")
    written = path.stat().st_mtime_ns
    assert choose_basis(None, priors, None, 20, 256).basis.hash == first.basis.hash
    assert choose_basis(None, priors, None, 20, 255.75).basis.hash == first.basis.hash
    assert path.stat().st_mtime_ns == written and len(list(tmp_path.glob("bases/*.h5"))) == 1
    path.write_bytes(path.read_bytes()[:1000])
    path.with_suffix(".checkpoint").write_bytes(b"SQLite format 3\0 and no more")
    assert choose_basis(None, priors, None, 20, 256).basis.hash == first.basis.hash


@pytest.mark.parametrize(("lowest_held", "count"), [(1.0, 0), (1.003, 0), (1.2, 1)])
def test_only_a_worthwhile_gap_is_built(lowest_held, count):
    binaries = np.tile([0, 0.5, 0, 0, 0, 0, 0], (1000, 1))
    binaries[:, 0] = np.linspace(1, 2, 1000)
    held = binaries[:, 0] >= lowest_held
    prior = Domain((1, 2), (0.25, 1), (1.0, 0.3))
    domains = on_demand.missing_domains(
        get_model(), prior, Probes(binaries, 1000), held, (20, 1024)
    )
    assert len(domains) == count
    for domain in domains:
        assert (domain.contains(binaries) | held).all() and domain.chirp_mass[1] < 1.25
        assert domain.maximum_spin == (0.99, 0.3)
