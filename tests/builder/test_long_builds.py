"""A build gives the same basis on any executor, after a kill, and after losing a Dask worker."""

import contextlib
import dataclasses
import json
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from bilby_roq_pv2 import parallel
from bilby_roq_pv2.builder import Settings, build_basis
from bilby_roq_pv2.builder.checkpoint import Checkpoint
from bilby_roq_pv2.domain import Domain

DOMAINS = [Domain((30, 31), (0.8, 1), (0.2, 0.2)), Domain((40, 41), (0.8, 1), (0.2, 0.2))]
SETTINGS = Settings(draws=20_000, maximum_patches=2, calibration=False)


def build(settings=SETTINGS, **options):
    return build_basis(DOMAINS, 20, 256, settings=settings, progress=False, **options)


def build_and_die(checkpoint):
    """From within, since a build could end before another process came to kill it."""
    put = Checkpoint.put

    def put_and_die(self, key, result):
        put(self, key, result)
        if stored(Path(checkpoint)) >= 5:
            signal.raise_signal(signal.SIGKILL)

    Checkpoint.put = put_and_die
    build(checkpoint=checkpoint)


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, task):
        self.submitted += 1
        return super().submit(task)


def findings(basis):
    record = {key: value for key, value in basis.certificate.items() if "seconds" not in key}
    return basis.hash, record


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The findings of an undisturbed serial build, its checkpoint, and its number of tasks."""
    checkpoint = tmp_path_factory.mktemp("reference") / "checkpoint"
    with Counting(1) as pool:
        return findings(build(executor=pool, checkpoint=checkpoint)), checkpoint, pool.submitted


def stored(checkpoint):
    if not checkpoint.exists():
        return 0
    with contextlib.closing(sqlite3.connect(checkpoint, 60)) as database:
        return database.execute("SELECT count(*) FROM results").fetchone()[0]


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextlib.contextmanager
def running(*arguments):
    with subprocess.Popen([sys.executable, *map(str, arguments)]) as process:
        try:
            yield process
        finally:
            process.kill()


def test_another_seed_gives_another_basis(reference):
    assert build(dataclasses.replace(SETTINGS, seed=1)).hash != reference[0][0]


def test_a_killed_build_resumes_to_the_same_basis(reference, tmp_path):
    expected, _, tasks = reference
    checkpoint = tmp_path / "checkpoint"
    script = f"import runpy, sys; runpy.run_path({__file__!r})['build_and_die'](sys.argv[1])"
    with running("-c", script, checkpoint) as process:
        assert process.wait() == -signal.SIGKILL
    with Counting(3) as pool:
        assert findings(build(executor=pool, checkpoint=checkpoint)) == expected
    assert 0 < pool.submitted <= tasks - 5


def test_a_damaged_result_is_made_again(reference, tmp_path):
    expected, original, _ = reference
    checkpoint = shutil.copy(original, tmp_path / "checkpoint")
    with contextlib.closing(sqlite3.connect(checkpoint)) as database, database:
        database.execute("UPDATE results SET npz = zeroblob(100) WHERE rowid = 3")
    with Counting(1) as pool:
        assert findings(build(executor=pool, checkpoint=checkpoint)) == expected
    assert pool.submitted == 1


def test_an_executor_that_drops_the_tasks_is_named():
    class Dropping(Executor):
        def submit(self, task):
            future = Future()
            future.cancel()
            return future

    with pytest.raises(parallel.SchedulerLostError, match="dropped the build's tasks"):
        build(executor=Dropping())


def test_another_builds_checkpoint_is_refused(reference):
    with pytest.raises(ValueError, match="another build: its seed is 0, not 5"):
        build(dataclasses.replace(SETTINGS, seed=5), checkpoint=reference[1])


@pytest.mark.parametrize("contents", [b"", b"my notes\n" * 100])
def test_a_file_that_is_no_checkpoint_is_left_alone(contents, tmp_path):
    path = tmp_path / "notes"
    path.write_bytes(contents)
    with pytest.raises(ValueError, match="notes cannot be used as a checkpoint"):
        build(checkpoint=path)
    assert path.read_bytes() == contents


def test_a_version_1_checkpoint_is_read_and_a_newer_one_refused(tmp_path):
    path = shutil.copy(Path(__file__).with_name("checkpoint_v1.sqlite"), tmp_path / "checkpoint")
    np.testing.assert_array_equal(Checkpoint(path, {"seed": 0}).get("task")["sizes"], [3.0, 2.0])
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE build SET format_version = 2")
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        Checkpoint(path, {"seed": 0})


@pytest.mark.slow
def test_a_dask_build_survives_a_killed_worker(reference, tmp_path):
    distributed = pytest.importorskip("distributed")
    contact, checkpoint = tmp_path / "scheduler.json", tmp_path / "checkpoint"
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    loopback += ["--scheduler-file", contact]
    worker = ["worker", *loopback, "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path]
    with contextlib.ExitStack() as stack:
        thread = stack.enter_context(ThreadPoolExecutor(1))
        stack.enter_context(running("-m", "dask", "scheduler", "--port", 0, *loopback))
        doomed = stack.enter_context(running("-m", "dask", *worker, "--name", "doomed"))
        stack.enter_context(running("-m", "dask", *worker))
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        observer = stack.enter_context(distributed.Client(address, set_as_default=False))
        observer.wait_for_workers(2, timeout=600)
        workers = observer.scheduler_info()["workers"]
        (target,) = (place for place, info in workers.items() if info["name"] == "doomed")
        cluster = stack.enter_context(parallel.executor(scheduler=address))
        result = thread.submit(build, executor=cluster, checkpoint=checkpoint)
        wait_for(lambda: result.done() or (stored(checkpoint) and observer.processing()[target]))
        doomed.kill()
        assert stored(checkpoint) < reference[2]
        assert findings(result.result(timeout=600)) == reference[0]
        assert len(observer.nthreads()) == 1
