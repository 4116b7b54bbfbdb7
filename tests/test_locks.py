import errno
import fcntl
import os
import subprocess
import sys
import threading
import time

import pytest

from bilby_roq_pv2.locks import sole_use, take_turns

HOLDER = """
import os, pathlib, sys
from bilby_roq_pv2.locks import sole_use
with sole_use(pathlib.Path(sys.argv[1]), "taken"):
    if os.fork() == 0:
        print("held", flush=True)
    sys.stdin.read()
"""


def test_a_second_user_is_refused_and_no_file_is_left(tmp_path):
    path = tmp_path / "lock"
    with sole_use(path, "first") as is_held:
        assert is_held
        with pytest.raises(ValueError, match="second"), sole_use(path, "second"):
            pass
        assert path.exists()
    assert not path.exists()


def test_a_killed_job_holds_no_lock_even_if_its_forked_worker_lives(tmp_path):
    path, pipes = tmp_path / "lock", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], **pipes) as job:
        assert job.stdout.readline() == b"held\n"
        with pytest.raises(ValueError, match="taken"), sole_use(path, "taken"):
            pass
        job.kill()
        job.wait()
        with sole_use(path, "taken") as is_held:
            assert is_held


def test_users_take_turns(tmp_path, messages):
    inside, crowds, deadline = [], [], time.monotonic() + 60

    def use():
        with take_turns(tmp_path / "lock", "Waiting.") as is_held:
            inside.append(is_held)
            # The first stays until the others wait, however late their threads start.
            while len(messages) < 2 and time.monotonic() < deadline:
                time.sleep(0.01)
            time.sleep(0.05)
            crowds.append(list(inside))
            inside.pop()

    threads = [threading.Thread(target=use) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert crowds == [[True]] * 3
    assert messages == ["INFO Waiting."] * 2


def test_patience_ends_without_the_lock(tmp_path):
    path = tmp_path / "lock"
    with sole_use(path, "taken"):
        with take_turns(path, patience=0.1) as is_held:
            assert not is_held
        assert path.exists()


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_work_goes_on_where_there_are_no_locks(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with sole_use(tmp_path / "lock", "taken") as first, take_turns(tmp_path / "lock") as second:
        assert not first and not second
