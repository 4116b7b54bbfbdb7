"""Runs on real pools: multiprocessing, Dask and MPI."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import wait
from pathlib import Path

import numpy as np
import pytest
from sampler import toys

from bilby_roq_pv2.sampler.checkpoint import Checkpoint
from bilby_roq_pv2.sampler.pools import PoolLost, ResidentPool

TESTS = str(Path(__file__).parents[1])
OPTIONS = {"nlive": 200, "dlogz": 1}


def assert_right(result):
    assert abs(result.log_evidence - toys.LOG_EVIDENCE) < 3 * result.log_evidence_err


@pytest.fixture(scope="module")
def on_processes(tmp_path_factory):
    toys.run(tmp_path_factory.mktemp("compile"), nlive=20, dlogz=100)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        sampler = toys.make(tmp_path_factory.mktemp("pool"), pool=pool, **OPTIONS)
        result = sampler.run_sampler()
        assert pool.map(abs, [-1]) == [1]  # it is left open
    return sampler, result


def test_a_process_pool_gets_the_likelihood_only_a_few_times(on_processes):
    sampler, result = on_processes
    assert_right(result)
    report = result.meta_data["dynesty_roq"]
    assert report["routes"]["roq"] > 10 * report["compiled_chains"] > 10_000
    assert sampler._walker.count == 2
    assert sampler._walker.pool.deliveries < 20
    result.save_to_file(extension="json")


def test_new_workers_get_it_too():
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        resident = ResidentPool(pool, 2)
        assert [resident.map(pow, [n]) for n in (3, 4)] == [[8], [16]]
    assert resident.deliveries == 2


def test_bilbys_walker_on_a_users_pool(tmp_path):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        likelihood = toys.PythonGaussian(**toys.PEAKS)
        result = toys.run(tmp_path, likelihood, pool=pool, nlive=30, naccept=3, dlogz=2)
    assert_right(result)
    assert likelihood.python_calls < result.num_likelihood_evaluations / 5


def at_iteration(wanted, action):
    """A ``print_func`` that acts once."""
    return lambda state, iteration, *_, **__: action() if iteration == wanted else None


def kill_a_worker():
    """And wait for it to die, or the other worker could finish a short run first."""
    worker = multiprocessing.active_children()[0]
    worker.kill()
    wait([worker.sentinel])


def assert_resumes(folder, iteration, **options):
    assert Checkpoint.read(folder / "label_resume.pickle").facts["counters"]["it"] >= iteration
    assert_right(toys.run(folder, **options))


@pytest.mark.parametrize("whose", ["the user's", "ours"])
def test_a_killed_worker_leaves_a_checkpoint_and_says_so(tmp_path, on_processes, whose):
    options = {"nlive": 30, "naccept": 3, "dlogz": 2}
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        ours = {"likelihood": toys.PythonGaussian(**toys.PEAKS), "npool": 2}
        workers = ours if whose == "ours" else {"pool": pool}
        with pytest.raises(PoolLost, match=r"pool of workers.*label_resume.*start the run again"):
            toys.run(tmp_path, print_func=at_iteration(150, kill_a_worker), **options | workers)
    assert not multiprocessing.active_children()
    assert_resumes(tmp_path, 150, **options)


def test_a_tasks_own_error_is_not_blamed_on_the_pool():
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(ZeroDivisionError):
        ResidentPool(pool, 1).map(divmod, [0])


SIGNALLED_WITH_ITS_WORKERS = """
import multiprocessing, sys
from sampler import toys

multiprocessing.set_start_method(sys.argv[2])
likelihood = toys.StuckInWorkers(sys.argv[1], **toys.PEAKS)
toys.run(sys.argv[1], likelihood, nlive=20, npool=2, exit_code=77)
"""


@pytest.mark.parametrize("start_method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_a_signal_to_every_process_of_a_job(tmp_path, start_method):
    command = [sys.executable, "-c", SIGNALLED_WITH_ITS_WORKERS, str(tmp_path), start_method]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([TESTS, *sys.path])}
    job = subprocess.Popen(command, env=environment, start_new_session=True)
    try:
        while not (tmp_path / "stuck").exists() and job.poll() is None:
            time.sleep(0.05)
        os.killpg(job.pid, signal.SIGTERM)
        assert job.wait(300) == 77
    finally:
        job.kill()
    assert Checkpoint.read(tmp_path / "label_resume.pickle") is not None


@pytest.mark.slow
def test_a_lost_dask_scheduler(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([TESTS, *sys.path]))
    layout = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(**layout, dashboard_address="127.0.0.1:0") as cluster,
        distributed.Client(cluster.scheduler_address, timeout=3) as client,
    ):
        lose = at_iteration(900, lambda: cluster.sync(cluster.scheduler.close))
        with pytest.raises(PoolLost, match=r"Dask scheduler.*label_resume"):
            toys.run(tmp_path, pool=client, print_func=lose, **OPTIONS)
    assert_resumes(tmp_path, 900, **OPTIONS)


@pytest.mark.slow
def test_dask(tmp_path, monkeypatch, on_processes):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", TESTS)
    layout = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(**layout, **quiet) as cluster, cluster.get_client() as client:
        sampler = toys.make(tmp_path, pool=client, **OPTIONS)
        result = sampler.run_sampler()
        smc = toys.run_smc(tmp_path / "smc", pool=client)
    np.testing.assert_array_equal(result.samples, on_processes[1].samples)
    assert sampler._walker.pool.deliveries <= 3
    np.testing.assert_array_equal(smc.samples, toys.run_smc(tmp_path / "alone").samples)


MPI_SCRIPT = f"""
import json, sys
from schwimmbad import MPIPool
from sampler import toys

with MPIPool() as pool:
    sampler = toys.make(sys.argv[1], pool=pool, **{OPTIONS})
    result = sampler.run_sampler()
    smc = toys.run_smc(sys.argv[1] + "/smc", pool=pool)
pool.workers.clear()  # or schwimmbad closes it again at exit, which can make MPICH kill a rank
with open(sys.argv[1] + "/out.json", "w") as file:
    json.dump([result.log_evidence, sampler._walker.pool.deliveries, smc.log_evidence], file)
"""


@pytest.mark.slow
def test_mpi(tmp_path, on_processes):
    pytest.importorskip("mpi4py")
    pytest.importorskip("schwimmbad")
    if shutil.which("mpiexec") is None:
        pytest.skip("needs mpiexec")
    command = ["mpiexec", "-n", "3", sys.executable, "-c", MPI_SCRIPT, str(tmp_path)]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": TESTS}, check=True, timeout=600)
    wanted = [on_processes[1].log_evidence, 1, toys.run_smc(tmp_path / "alone").log_evidence]
    assert json.loads((tmp_path / "out.json").read_text()) == wanted
