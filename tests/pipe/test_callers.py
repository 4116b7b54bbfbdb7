"""What is read from bilby's and bilby_pipe's variables, and what is said when that fails."""

import pickle
import shutil
from pathlib import Path

import bilby
import pytest
from bilby.core.prior import Uniform
from bilby.core.sampler.base_sampler import ResumeError
from bilby_pipe.utils import get_function_from_string_path
from pipe import jobs
from support import make_data, make_generator

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.adapter.pipe.callers import calling_job, calling_run
from bilby_roq_pv2.adapter.pipe.missing_basis import warn_of_missing_basis

CHECKPOINT = "label_resume.pickle"


def analysis(order=("a_1", "a_2"), seed=1):
    """The two have the same prior, so only the likelihood can tell them apart."""
    ifos, injection = make_data(["H1"], sampling_frequency=1024.0, snr=12, seed=seed)
    priors = bilby.gw.prior.BBHPriorDict({name: Uniform(0, 0.8, name) for name in order})
    priors.update({name: value for name, value in injection.items() if name not in order})
    return PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors), priors


def run(likelihood, priors, folder, **options):
    small = {"nlive": 20, "naccept": 2, "sample": "acceptance-walk", "dlogz": 3.0, "seed": 1}
    quiet = {"save": False, "check_point_plot": False, "print_progress": False}
    return bilby.run_sampler(likelihood, priors, outdir=str(folder), **small | quiet | options)


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    folder = tmp_path_factory.mktemp("begun")
    return folder, run(*analysis(), folder)


@pytest.fixture
def carried(begun, tmp_path):
    """As by HTCondor, which knows of no other file."""
    shutil.copy(begun[0] / CHECKPOINT, tmp_path)
    return tmp_path


def test_a_carried_checkpoint_resumes(begun, carried, messages):
    resumed = run(*analysis(), carried, dlogz=0.5, seed=2)
    assert list(resumed.nested_samples["a_1"][:5]) == list(begun[1].nested_samples["a_1"][:5])
    assert not [line for line in messages if "checkpoint" in line]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": ("a_2", "a_1")}, "the order of the priors, the data"),
        ({"seed": 2}, "the order of the priors, the data"),
        ({"order": ("a_1",)}, "has 2 parameters, and the priors have 1"),
    ],
)
def test_a_carried_checkpoint_of_another_analysis_is_refused(carried, change, message):
    with pytest.raises(ResumeError, match=message):
        run(*analysis(**change), carried)


def test_a_checkpoint_that_cannot_be_seen_into_gets_a_warning(tmp_path, messages):
    (tmp_path / CHECKPOINT).write_bytes(pickle.dumps([1, 2]))
    run(*analysis(), tmp_path)
    assert any("a checkpoint cannot be checked" in line for line in messages)


def test_a_script_has_no_callers_and_reading_meta_data_does_nothing(carried, monkeypatch):
    monkeypatch.chdir(carried)
    assert calling_job() is None and calling_run() is None
    likelihood, _ = analysis(order=("a_2", "a_1"))
    likelihood.label, likelihood.outdir = "label", str(carried)
    assert likelihood.meta_data["roq"]["basis"]
    assert [path.name for path in carried.iterdir()] == [CHECKPOINT]


def test_a_call_from_bilby_pipe_with_no_job_gets_a_warning(tmp_path, monkeypatch, messages):
    (tmp_path / "makes_a_likelihood.py").write_text(
        f"import runpy\nmade = runpy.run_path({__file__!r})['analysis']()"
    )
    monkeypatch.syspath_prepend(tmp_path)
    get_function_from_string_path("makes_a_likelihood.made")
    assert any("This bilby_pipe's settings cannot be read (no job" in line for line in messages)


class HintingPriors(bilby.gw.prior.BBHPriorDict):
    """Stands where a job first imports the package, which these tests have long since done."""

    def __init__(self, *arguments, **options):
        warn_of_missing_basis()
        super().__init__(*arguments, **options)


@pytest.mark.parametrize(("folder", "fault"), [("gone", "does not exist"), (".", "has no params")])
def test_a_missing_roq_folder_gets_the_hint(tmp_path, monkeypatch, messages, folder, fault):
    monkeypatch.chdir(tmp_path)
    lines = {"default_prior": "pipe.test_callers.HintingPriors", "detectors": "[H1, L1]"}
    with pytest.raises(FileNotFoundError):
        jobs.generate(**lines | jobs.prior_lines(), roq_folder=Path(folder).absolute())
    assert any(fault in line and "needs no roq-folder" in line for line in messages)
