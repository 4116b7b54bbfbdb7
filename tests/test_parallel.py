import os
import socket
import subprocess
import sys

import pytest
import threadpoolctl

from bilby_roq_pv2 import parallel


def test_several_workers_are_other_processes_and_one_is_this():
    with parallel.executor(2) as pool:
        assert pool.submit(os.getpid).result() != os.getpid()
        assert list(pool.map(abs, [-1, -2, 3])) == [1, 2, 3]
    with parallel.executor(1) as pool:
        assert pool.submit(os.getpid).result() == os.getpid()


@pytest.mark.parametrize(
    ("arguments", "message"), [((0,), "workers is 0"), ((2, "unused"), "not both")]
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message), parallel.executor(*arguments):
        pass


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 1)
    with socket.socket() as deaf:  # our own port, bound but not listening
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ValueError, match=address), parallel.executor(scheduler=address):
            pass


def test_workers_end_when_their_parent_is_killed():
    script = (
        "import os, time; from bilby_roq_pv2 import parallel\n"
        "with parallel.executor(2) as pool:\n"
        "    print(pool.submit(os.getpid).result(), flush=True); time.sleep(600)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        try:
            assert int(parent.stdout.readline()) != parent.pid
        finally:
            parent.kill()
        # The worker inherited this pipe, which closes only once it has gone.
        assert parent.communicate(timeout=120)[0] == b""


def test_blas_keeps_one_thread_until_the_last_user_leaves():
    import scipy.linalg  # noqa: F401

    def threads():
        return {
            i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        before = threads()
        with parallel.one_blas_thread:
            with parallel.one_blas_thread:
                pass
            assert threads() == {1}
        assert threads() == before


SCHEDULER = """
import sys, distributed
options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
with distributed.LocalCluster(n_workers=0, **options) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("is_killed", [True, False])
def test_a_lost_scheduler_fails_old_and_new_tasks(monkeypatch, is_killed):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 3)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCHEDULER], **pipes) as scheduler:
        address = scheduler.stdout.readline().strip()
        with parallel.executor(scheduler=address) as pool:
            dropped, waiting = pool.submit(abs, 1), pool.submit(abs, 2)
            assert dropped.cancel()
            if is_killed:
                scheduler.kill()
            scheduler.communicate()
            with pytest.raises(parallel.SchedulerLostError, match=address):
                waiting.result(timeout=60)
            with pytest.raises(parallel.SchedulerLostError, match=address):
                pool.submit(abs, 3).result(timeout=60)
