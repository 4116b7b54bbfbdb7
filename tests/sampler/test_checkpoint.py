"""A run that is stopped at any moment resumes, and gives what it would have given."""

import itertools
import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import bilby
import dill
import numpy as np
import pytest
from bilby.core import prior as core
from bilby.core.sampler.base_sampler import ResumeError
from sampler import toys
from sampler.toys import run_with_signal

from bilby_roq_pv2.sampler.checkpoint import Checkpoint

HERE = Path(__file__).parent
RESUME = "label_resume.pickle"
SMALL = {"nlive": 130, "naccept": 4, "dlogz": 1, "exit_code": 77}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return toys.run(tmp_path_factory.mktemp("unbroken"), **SMALL)


def assert_same(result, expected):
    assert result.nested_samples.equals(expected.nested_samples)
    np.testing.assert_array_equal(result.samples, expected.samples)
    assert result.meta_data["dynesty_roq"] == expected.meta_data["dynesty_roq"]
    assert result.num_likelihood_evaluations == expected.num_likelihood_evaluations


def nth_line_of(function, lines, sampler, iteration=0):
    counted = iter(range(lines, -1, -1))

    def is_moment(frame):
        started = getattr(sampler.sampler, "it", 0) >= iteration
        return frame.f_code.co_name == function and started and next(counted) == 0

    return is_moment


def test_a_signal_at_each_line_of_dynestys_iteration(tmp_path, unbroken):
    # Each run gets one iteration further, and is stopped one line later in it.
    with pytest.warns(UserWarning, match="stopped short"):
        toys.run(tmp_path, maxiter=480, **SMALL | {"dlogz": 0.01})
    for line in range(75):
        sampler = toys.make(tmp_path, **SMALL)
        run_with_signal(sampler, nth_line_of("sample", line, sampler))
    assert Checkpoint.read(tmp_path / RESUME).facts["is_walking"]
    assert_same(toys.run(tmp_path, **SMALL), unbroken)


@pytest.mark.parametrize(
    ("function", "line", "number"),
    [
        ("_compile", 0, signal.SIGTERM),
        ("first_points", 0, signal.SIGINT),
        ("adopt", 1, signal.SIGALRM),
        ("_run_to_the_end", 0, signal.SIGTERM),
        ("_iterate", 0, signal.SIGTERM),
        ("_run_chains", 50, signal.SIGINT),
        ("finish", 20, signal.SIGALRM),
        ("write", 4, signal.SIGTERM),
        ("add_live_points", 200, signal.SIGTERM),
        ("_finish_result", 3, signal.SIGTERM),
    ],
)
def test_a_signal_in_each_stage(tmp_path, unbroken, function, line, number):
    sampler = toys.make(tmp_path, **SMALL)
    run_with_signal(sampler, nth_line_of(function, line, sampler), number)
    assert_same(toys.run(tmp_path, **SMALL), unbroken)


@pytest.mark.parametrize("options", [{"npool": 2}, {"sample": "act-walk", "npool": 2}], ids=str)
def test_the_batch_that_threads_work_ahead_on_is_resumed(tmp_path, options):
    whole = toys.run(tmp_path / "whole", **SMALL | options)
    sampler = toys.make(tmp_path, **SMALL | options)
    run_with_signal(sampler, nth_line_of("sample", 3, sampler, iteration=700))
    assert "ahead" in Checkpoint.read(tmp_path / RESUME).facts
    assert_same(toys.run(tmp_path, **SMALL | options), whole)


def test_a_signal_while_a_checkpoint_is_read_leaves_it_whole(tmp_path, unbroken):
    for function, iteration in [("sample", 600), ("restore", 0)]:
        sampler = toys.make(tmp_path, **SMALL)
        run_with_signal(sampler, nth_line_of(function, 3, sampler, iteration))
    assert Checkpoint.read(tmp_path / RESUME).facts["counters"]["it"] >= 600
    assert_same(toys.run(tmp_path, **SMALL), unbroken)


@pytest.mark.parametrize("sample", ["acceptance-walk", "rwalk", "rslice"])
def test_a_signal_does_not_wait_for_a_python_chain(tmp_path, sample):
    options = {"nlive": 40, "naccept": 4, "dlogz": 2, "exit_code": 77, "sample": sample}
    sampler = toys.make(tmp_path, toys.PythonGaussian(**toys.PEAKS), **options)
    run_with_signal(sampler, nth_line_of("log_likelihood_ratio", 0, sampler, iteration=200))
    assert Checkpoint.read(tmp_path / RESUME).facts["counters"]["it"] == 200
    result = toys.run(tmp_path, toys.PythonGaussian(**toys.PEAKS), **options)
    assert abs(result.log_evidence - toys.LOG_EVIDENCE) < 3 * result.log_evidence_err


KILLED_IN_A_CHECKPOINT = f"""
import sys
from sampler import toys

toys.die_in_the_third_checkpoint()
toys.run(sys.argv[1], check_point_delta_t=0, n_check_point=2000, **{SMALL})
"""


def test_sigkill_during_a_checkpoint(tmp_path, unbroken):
    command = [sys.executable, "-c", KILLED_IN_A_CHECKPOINT, str(tmp_path)]
    killed = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(HERE.parent)})
    assert killed.returncode == -signal.SIGKILL
    assert Checkpoint.read(tmp_path / RESUME).facts["counters"]["ncall"] > 4000
    assert len(list(tmp_path.glob(".*partial*"))) == 1
    assert_same(toys.run(tmp_path, **SMALL), unbroken)
    assert not list(tmp_path.glob(".*partial*"))


def test_a_kill_while_bilby_writes_the_result(tmp_path, unbroken):
    toys.run(tmp_path, **SMALL).save_to_file(extension="json")
    path = tmp_path / "label_result.json"
    os.truncate(path, path.stat().st_size // 2)
    sampler = toys.make(tmp_path, **SMALL)
    assert sampler.cached_result is None
    assert_same(sampler.run_sampler(), unbroken)


def test_a_signal_does_not_wait_for_a_stuck_pool(tmp_path):
    class StuckPool:
        def map(self, function, tasks):
            signal.raise_signal(signal.SIGINT)
            raise AssertionError("still waiting")

    with pytest.raises(SystemExit, match="77"):
        toys.run(tmp_path, pool=StuckPool(), **SMALL)
    assert Checkpoint.read(tmp_path / RESUME).facts["is_walking"]
    result = toys.run(tmp_path, **SMALL)
    assert abs(result.log_evidence - toys.LOG_EVIDENCE) < 3 * result.log_evidence_err


def test_swapped_prior_lines(tmp_path):
    first = toys.run(tmp_path, **SMALL)
    result = toys.run(tmp_path, priors=toys.box("zxy"), **SMALL | {"dlogz": 0.1})
    assert result.search_parameter_keys == list("zxy")
    assert result.nested_samples[list("xyz")][:500].equals(first.nested_samples[list("xyz")][:500])
    rows, likelihood = result.nested_samples.to_dict("records"), toys.Gaussian(**toys.PEAKS)
    expected = [likelihood.log_likelihood_ratio(row) for row in rows]
    np.testing.assert_allclose(result.nested_samples["log_likelihood"], expected, rtol=1e-12)
    assert abs(result.log_evidence - toys.LOG_EVIDENCE) < 3 * result.log_evidence_err


def changed(**priors):
    return {"priors": core.PriorDict(toys.box() | priors)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (changed(y=core.Uniform(-3, 3.1)), "prior of y"),
        (changed(w=core.Uniform(0, 1)), "samples w"),
        (changed(c=core.Constraint(0, 1)), "constraints"),
        ({"likelihood": toys.Gaussian(**toys.PEAKS | {"x": (0.31, 0.05)})}, "log likelihood"),
        ({"use_ratio": False}, "log likelihood"),
        ({"nlive": 131}, "nlive=130"),
    ],
)
def test_the_checkpoint_of_another_analysis_is_refused_and_kept(tmp_path, change, message):
    toys.run(tmp_path, **SMALL)
    before = (tmp_path / RESUME).read_bytes()
    with pytest.raises(ResumeError, match=f"{message}.*resume=False"):
        toys.run(tmp_path, **SMALL | change)
    assert (tmp_path / RESUME).read_bytes() == before
    assert len(toys.run(tmp_path, resume=False, **SMALL | change).samples) > 0


@pytest.mark.parametrize("placeholder", [b"", dill.dumps({})])
def test_bilby_pipes_placeholders_are_no_checkpoint(tmp_path, unbroken, placeholder):
    (tmp_path / RESUME).write_bytes(placeholder)
    (tmp_path / "label_dynesty.pickle").write_bytes(placeholder)
    (tmp_path / "label_result.hdf5").touch()
    assert_same(toys.run(tmp_path, **SMALL), unbroken)


def test_files_that_cannot_be_resumed(tmp_path):
    good = (HERE / "checkpoint_v1.pickle").read_bytes()
    for content, message in [
        (good[: len(good) // 2], "damaged"),
        (b"text", "damaged"),
        (pickle.dumps([1, 2]), "damaged"),
        (pickle.dumps((bilby.Likelihood, {}, {})), "another sampler"),
        (pickle.dumps(pickle.loads(good) | {"version": 99}), "version 99"),
    ]:
        (tmp_path / RESUME).write_bytes(content)
        with pytest.raises(ResumeError, match=message):
            toys.run(tmp_path)


def test_no_damaged_byte_goes_unnoticed(tmp_path):
    state = Checkpoint({"it": 3, "names": ["x", "y"]}, {"dead_v": np.arange(6.0).reshape(3, 2)})
    state.write(tmp_path / RESUME)
    good, refused = (tmp_path / RESUME).read_bytes(), 0
    for place, flip in itertools.product(range(len(good)), (1, 3, 64)):
        (tmp_path / RESUME).write_bytes(
            good[:place] + bytes([good[place] ^ flip]) + good[place + 1 :]
        )
        try:
            found = Checkpoint.read(tmp_path / RESUME)
        except ResumeError:
            refused += 1
        else:
            assert found.facts == state.facts
            np.testing.assert_equal(found.arrays, state.arrays)
    assert refused > 2.8 * len(good)


def test_a_second_run_of_one_label_is_refused_and_the_first_goes_on(tmp_path, unbroken):
    refusals = []

    def start_another(state, iteration, *_, **__):
        if iteration == 200:
            with pytest.raises(ValueError, match="Another run with the label 'label'") as refusal:
                toys.run(tmp_path, **SMALL)
            refusals.append(refusal)
            toys.run(tmp_path, label="other", **SMALL)

    assert_same(toys.run(tmp_path, print_func=start_another, **SMALL), unbroken)
    assert len(refusals) == 1


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_version_resumes(tmp_path, version):
    shutil.copy(HERE / f"checkpoint_v{version}.pickle", tmp_path / RESUME)
    assert pickle.loads((tmp_path / RESUME).read_bytes())["version"] == version
    stored = Checkpoint.read(tmp_path / RESUME).arrays["dead_logl"]
    result = toys.run(tmp_path, nlive=30, seed=99)
    assert len(stored) == 150
    np.testing.assert_array_equal(result.nested_samples["log_likelihood"][:150], stored)
    assert abs(result.log_evidence - toys.LOG_EVIDENCE) < 3 * result.log_evidence_err
