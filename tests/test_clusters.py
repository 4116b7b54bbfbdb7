"""Jobs as a cluster runs them: no home, nothing writable, many at once, and on different CPUs."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bilby_roq_pv2
from bilby_roq_pv2.basis import atlas
from bilby_roq_pv2.files import CACHE_VARIABLE, cache_folder

COMPILING = "Compiling the likelihood"
JOB = """
import json, os, sys, tempfile

import bilby
import bilby_roq_pv2
import numpy as np
from support import *


def is_writable(folder):
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


ifos, injection = make_data(("H1", "L1"), sampling_frequency=1024.0, chirp_mass=25.0)
priors = make_priors(chirp_mass=Uniform(22, 28), mass_ratio=Uniform(0.4, 1))
arguments = (ifos, make_generator(ifos))
ours = bilby_roq_pv2.PrecessingROQLikelihood(*arguments, priors=priors)
assert_within_tolerance(ours, full_likelihood(ifos), priors, injection, peak=5, prior=10)
point = injection | BEHIND_THE_FENCE
assert share_of_tolerance(ours, full_likelihood(ifos), [point, injection]) <= 1
marginalised = bilby_roq_pv2.PrecessingROQLikelihood(
    *arguments, True, True, True, priors=priors, weights=ours.weights
)
package = os.path.dirname(bilby_roq_pv2.__file__)
report = {
    "package": package,
    "writable": [one for one in (".", os.environ["HOME"], package) if is_writable(one)],
    "counts": ours.counts,
    "table": marginalised.cached_lookup_table_filename,
    "values": [one.log_likelihood_ratio(injection) for one in (ours, marginalised)],
}
print(json.dumps(report))
"""


def without_privileges():
    """A prefix for a command, under which permissions bind even root."""
    if os.geteuid() != 0:
        return []
    prefix = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
    if not shutil.which("setpriv") or subprocess.run([*prefix, "true"]).returncode:
        pytest.skip("root ignores permissions, and setpriv cannot drop its privileges")
    return prefix


def set_writable(folder, writable):
    for path in (folder, *folder.rglob("*")):
        path.chmod((0o555 if path.is_dir() else 0o444) | 0o200 * writable)


class Node:
    """A read-only home and working folder, perhaps a read-only install, and a scratch folder."""

    def __init__(self, folder, install):
        self.prefix = without_privileges()
        self.locked, self.scratch = folder / "locked", folder / "scratch"
        self.home, self.work, self.site = (self.locked / name for name in ("home", "work", "site"))
        for path in (self.home, self.work, self.site, self.scratch):
            path.mkdir(parents=True)
        if install:
            options = {"ignore": shutil.ignore_patterns("__pycache__"), "dirs_exist_ok": True}
            package = self.site / "bilby_roq_pv2"
            shutil.copytree(Path(bilby_roq_pv2.__file__).parent, package, **options)
            shutil.copytree(atlas.folder(), package / "basis_data", **options)
        set_writable(self.locked, False)

    def run(self, count, **variables):
        """Start jobs at once. Returns their reports, each with its log."""
        unset = (CACHE_VARIABLE, "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
        paths = [self.site, Path(__file__).parent, *filter(None, [os.environ.get("PYTHONPATH")])]
        variables |= {"HOME": self.home, "TMPDIR": self.scratch}
        variables["PYTHONPATH"] = os.pathsep.join(map(str, paths))
        environment = {name: os.environ[name] for name in os.environ if name not in unset}
        environment |= {name: str(value) for name, value in variables.items()}
        command = [*self.prefix, sys.executable, "-c", JOB]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with contextlib.ExitStack() as stack:
            jobs = [
                stack.enter_context(
                    subprocess.Popen(command, cwd=self.work, env=environment, **pipes)
                )
                for _ in range(count)
            ]
            outputs = [job.communicate() for job in jobs]
        for job, (_, log) in zip(jobs, outputs, strict=True):
            assert job.returncode == 0, log[-3000:]
        return [json.loads(report) | {"log": log} for report, log in outputs]


@pytest.fixture
def make_node(tmp_path):
    yield lambda install: Node(tmp_path, install)
    set_writable(tmp_path, True)


def test_no_home_and_nothing_written_to_the_working_folder(make_node):
    node, cache = make_node(install=False), cache_folder()
    # Writable, so that a stray file would be seen, and not merely fail to appear.
    set_writable(node.work, True)
    (job,) = node.run(1, **{CACHE_VARIABLE: cache})
    assert str(node.home) not in job["writable"]
    assert not list(node.work.iterdir())
    assert Path(job["table"]).is_relative_to(cache)


@pytest.mark.slow
def test_a_cold_start_of_many_jobs_then_another_cpu_on_the_same_cache(make_node):
    node = make_node(install=True)
    jobs = node.run(3)
    assert sum(COMPILING in job["log"] for job in jobs) == 1
    for job in jobs:
        assert Path(job["package"]).is_relative_to(node.site)
        assert job["writable"] == []
        assert Path(job["table"]).is_relative_to(node.scratch)
        assert job["values"] == jobs[0]["values"]

    # No AVX and no fused multiply-add. The job itself compares with bilby's likelihood.
    (generic,) = node.run(1, NUMBA_CPU_NAME="generic")
    assert COMPILING in generic["log"]
    assert min(generic["counts"]["roq"], generic["counts"]["multiband"]) > 0
    assert generic["values"] == pytest.approx(jobs[0]["values"], rel=0, abs=1e-3)

    def compiled_files():
        return {path: path.stat().st_mtime_ns for path in node.scratch.rglob("*.kernel")}

    before = compiled_files()
    (again,) = node.run(1)
    assert before and compiled_files() == before
    assert again["values"] == jobs[0]["values"]
