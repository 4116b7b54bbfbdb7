"""``smc_roq`` as a bilby sampler: options, seeds, workers, doubts, checkpoints and hand-over."""

import dataclasses
import multiprocessing
import operator
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core import prior as core
from bilby.core.sampler.base_sampler import ResumeError
from sampler import toys

from bilby_roq_pv2.sampler.pools import PoolLost
from bilby_roq_pv2.sampler.smc import verdict
from bilby_roq_pv2.sampler.smc.state import FORMAT

HERE = Path(__file__).parent
RESUME = "label_resume.pickle"


def put_in_checkpoint(folder, state):
    FORMAT.write(folder / RESUME, *map(operator.or_, FORMAT.read(folder / RESUME), state.pack()))


def report(result):
    return result.meta_data["smc_roq"]


def rounds_in(folder):
    return FORMAT.read(folder / RESUME)[0]["state"]["rounds"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return toys.run_smc(tmp_path_factory.mktemp("unbroken"))


def assert_same(result, expected):
    order = [result.search_parameter_keys.index(name) for name in expected.search_parameter_keys]
    np.testing.assert_array_equal(result.samples[:, order], expected.samples)
    assert (result.log_evidence, report(result)) == (expected.log_evidence, report(expected))


def test_only_the_seed_decides_a_run(tmp_path, unbroken):
    assert_same(toys.run_smc(tmp_path / "threads", npool=3), unbroken)
    assert_same(toys.run_smc(tmp_path / "order", priors=toys.box("zxy")), unbroken)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert_same(toys.run_smc(tmp_path / "pool", pool=pool), unbroken)
    assert toys.run_smc(tmp_path / "seed", seed=2).log_evidence != unbroken.log_evidence


def test_without_a_seed_bilbys_generator_decides(tmp_path):
    found = []
    for seed in (3, 3, 4):
        bilby.core.utils.random.seed(seed)
        found.append(toys.run_smc(tmp_path, seed=None, resume=False).log_evidence)
    assert found[0] == found[1] != found[2]


@pytest.mark.parametrize("extension", ["json", "hdf5"])
def test_run_sampler_gives_an_ordinary_result(tmp_path, extension):
    likelihood = toys.Gaussian(**toys.PEAKS, w=(1.0, 2.0))
    priors = core.PriorDict({**toys.box("zxy"), "w": 3.0})
    options = {"seed": 1, "use_ratio": False, "save": extension}
    result = bilby.run_sampler(likelihood, priors, "label", str(tmp_path), "smc_roq", **options)
    assert type(result) is bilby.result.Result
    saved = bilby.read_in_result(str(tmp_path / f"label_result.{extension}"))
    assert saved.sampler == "smc_roq" and report(saved)["converged"]
    assert saved.log_bayes_factor == pytest.approx(toys.LOG_EVIDENCE - 0.5, abs=0.05)
    expected = [likelihood.log_likelihood(row) for row in saved.posterior.to_dict("records")]
    np.testing.assert_allclose(saved.posterior["log_likelihood"], expected, rtol=1e-12)
    np.testing.assert_allclose(saved.posterior["log_prior"], -np.log(60))
    assert len(bilby.result.ResultList([saved, saved]).combine().posterior) == 2 * len(expected)


def test_a_finished_run_is_taken_further(tmp_path, unbroken):
    toys.run_smc(tmp_path)
    more = toys.run_smc(tmp_path, effective_samples=9000)
    assert report(more)["effective_samples"] >= 9000 > 2 * report(unbroken)["effective_samples"]
    assert report(more)["path_log_evidence"] == report(unbroken)["path_log_evidence"]


def test_a_failed_check_is_tried_again_with_more_chains_and_then_doubted(
    tmp_path, monkeypatch, messages
):
    monkeypatch.setattr(verdict, "_PATH", 0.0)
    result = toys.run_smc(tmp_path)
    assert (report(result)["converged"], report(result)["attempts"]) == (False, 2)
    assert FORMAT.read(tmp_path / RESUME)[1]["population"].shape[:2] == (2, 1000)
    warnings = [line for line in messages if line.startswith("WARNING smc_roq doubts")]
    assert len(warnings) == 1 and "along the path" in warnings[0]


def frozen(population):
    return np.repeat(population[:, :, :1], population.shape[2], axis=2)


def lower(turn):
    return np.subtract(turn, [0, 0.2, 0, 0.2, 0]).tolist()


def with_frozen_clones(population):
    population = population.copy()
    population[0, :40] = population.max(axis=(0, 1, 2))
    return population


@pytest.mark.parametrize(
    ("fault", "doubt"),
    [
        (lambda s: {"population": frozen(s.population)}, "effective samples"),
        (lambda s: {"population": with_frozen_clones(s.population)}, "halves of the chains differ"),
        (
            lambda s: {"turns": [np.add(turn, [0, 0.2, 0, 0, 0]) for turn in s.turns]},
            "between the two",
        ),
        (lambda s: {"path_log_evidence": s.path_log_evidence - 3}, "along the path"),
        (lambda s: {"failures": [toys.LOG_EVIDENCE + 0.5]}, "at the first attempt"),
        (lambda s: {"is_cut_short": True}, "cut short"),
        (lambda s: {"recovered_modes": verdict.MOST_MODES}, "may lack more"),
        (lambda s: {"unkept_turn": lower(s.turns[-1]), "rises": 8}, "still rose by 0.20"),
    ],
)
def test_each_check_can_fail(tmp_path, fault, doubt):
    sampler = toys.make_smc(tmp_path)
    sampler.run_sampler()
    state = sampler._state
    assert verdict.judge(state, 2000).doubts == []
    assert doubt in "; ".join(
        verdict.judge(dataclasses.replace(state, **fault(state)), 2000).doubts
    )


def test_states_from_before_ln_z_stopped_rising_are_dropped(tmp_path):
    sampler = toys.make_smc(tmp_path)
    sampler.run_sampler()
    state = dataclasses.replace(sampler._state, unkept_turn=lower(sampler._state.turns[-1]))
    put_in_checkpoint(tmp_path, state)
    assert report(toys.run_smc(tmp_path))["converged"]
    facts, arrays = FORMAT.read(tmp_path / RESUME)
    assert facts["state"]["rises"] == state.rises + 1
    assert not np.isin(arrays["population"][:, :, -8:, 0], state.population[..., 0]).mean() > 0.2
    assert np.isin(arrays["population"][..., 0], state.population[:, :, 0, 0]).mean() < 0.01


def test_copies_of_a_stuck_chain_are_freed_and_forgotten(tmp_path):
    sampler = toys.make_smc(tmp_path)
    sampler.run_sampler()
    state = dataclasses.replace(sampler._state, population=sampler._state.population.copy())
    state.population[0, :100] = state.population[1, 0, 0]
    put_in_checkpoint(tmp_path, state)
    result = toys.run_smc(tmp_path)
    assert (report(result)["converged"], report(result)["attempts"]) == (True, 1)
    assert np.unique(result.samples[:, 0], return_counts=True)[1].max() <= 4


@pytest.mark.parametrize("states", [np.s_[0, 0, -1], np.s_[0, 0], np.s_[1, 0]])
def test_a_pocket_that_one_chain_enters_late_is_given_its_weight(tmp_path, states):
    centres = np.random.default_rng(5).uniform(0.2, 0.8, (2, 8))
    likelihood = toys.Modes(*zip(np.log([0.7, 0.3]) + 100, [0.02, 0.001], centres, strict=True))
    sampler = toys.make_smc(tmp_path, likelihood, likelihood.priors())
    assert sampler.run_sampler().log_evidence == pytest.approx(100 + np.log(0.7), abs=0.05)
    state = dataclasses.replace(sampler._state, population=sampler._state.population.copy())
    height = likelihood.log_likelihood(dict(zip(likelihood.names, centres[1], strict=True)))
    state.population[states] = np.r_[centres[1], height]
    put_in_checkpoint(tmp_path, state)
    result = toys.run_smc(tmp_path, likelihood, likelihood.priors(), effective_samples=10_000)
    assert result.log_evidence == pytest.approx(100, abs=0.05)
    assert (report(result)["recovered_modes"], report(result)["attempts"]) == (1, 1)


@pytest.mark.slow
def test_a_posterior_that_is_too_hard_is_tried_again_and_then_doubted(tmp_path, messages):
    # So many narrow modes that no mixture covers them, and no step leads from one to another.
    centres = np.random.default_rng(1).uniform(0.1, 0.9, (40, 3))
    likelihood = toys.Modes(*((30, 1e-4, centre) for centre in centres))
    result = toys.run_smc(tmp_path, likelihood, likelihood.priors(), npool=2)
    assert (report(result)["converged"], report(result)["attempts"]) == (False, 2)
    warnings = [line for line in messages if line.startswith("WARNING smc_roq doubts")]
    assert len(warnings) == 1 and report(result)["doubts"] in warnings[0]


@pytest.mark.parametrize("name", ["effective_samples", "npool", "print_method", "pool"])
def test_options_that_cannot_work_are_refused(tmp_path, name):
    with pytest.raises(ValueError, match=name):
        toys.make_smc(tmp_path, **{name: 0})


def test_the_options_that_bilby_pipe_sends_are_accepted(tmp_path, unbroken, messages):
    from bilby_pipe.utils import SAMPLER_SETTINGS

    assert_same(toys.run_smc(tmp_path, **SAMPLER_SETTINGS["DynestyDefault"]), unbroken)
    assert any("no use for nlive" in line for line in messages)


@pytest.mark.parametrize("method", ["tqdm", "interval-0"])
def test_progress_is_printed(tmp_path, capsys, method):
    toys.run_smc(tmp_path, print_progress=True, print_method=method)
    assert "effective samples: " in capsys.readouterr().out


def conditional():
    priors = core.ConditionalPriorDict(dict(toys.box()))
    priors["y"] = core.ConditionalUniform(lambda given, x: given, minimum=-3, maximum=3)
    return priors


@pytest.mark.parametrize(
    ("kind", "priors", "reason"),
    [
        (toys.PythonGaussian, toys.box, "no compiled form"),
        (toys.Gaussian, conditional, "conditional"),
    ],
)
def test_what_it_cannot_serve_goes_to_dynesty_roq(tmp_path, messages, kind, priors, reason):
    result = toys.run_smc(tmp_path, kind(**toys.PEAKS), priors(), nlive=30, naccept=3, dlogz=2)
    assert (result.sampler, result.sampler_kwargs["nlive"]) == ("dynesty_roq", 30)
    assert report(result)["handed_over"] and reason in report(result)["reason"]
    assert any(line.startswith("WARNING smc_roq hands") and reason in line for line in messages)
    assert abs(result.log_evidence - toys.LOG_EVIDENCE) < 3.5 * result.log_evidence_err


def in_round(sampler, rounds, function):
    return lambda frame: (
        frame.f_code.co_name == function and getattr(sampler._state, "rounds", 0) >= rounds
    )


def test_a_signal_in_each_stage(tmp_path, unbroken):
    stages = ["_draw_from_prior", "fit_mixture", "_work", "next_level", "bridge", "write"]
    for rounds, function in zip([0, 1, 2, 3, 3, 3], stages, strict=True):
        sampler = toys.make_smc(tmp_path, exit_code=77, npool=2)
        toys.run_with_signal(sampler, in_round(sampler, rounds, function))
        assert rounds == 0 or rounds_in(tmp_path) >= rounds
    assert_same(toys.run_smc(tmp_path, priors=toys.box("zyx"), seed=99), unbroken)


KILLED_IN_A_CHECKPOINT = """
import sys
from sampler import toys

toys.die_in_the_third_checkpoint()
toys.run_smc(sys.argv[1], check_point_delta_t=0)
"""


def test_sigkill_during_a_checkpoint(tmp_path, unbroken):
    command = [sys.executable, "-c", KILLED_IN_A_CHECKPOINT, str(tmp_path)]
    killed = subprocess.run(command, env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)})
    assert (killed.returncode, rounds_in(tmp_path)) == (-signal.SIGKILL, 2)
    assert_same(toys.run_smc(tmp_path), unbroken)


def test_a_lost_pool_leaves_a_checkpoint(tmp_path, unbroken):
    class Failing(ProcessPoolExecutor):
        def map(self, function, tasks):
            if getattr(sampler._state, "rounds", 0) == 2:
                multiprocessing.active_children()[0].kill()
            return super().map(function, tasks)

    with Failing(1, multiprocessing.get_context("fork")) as pool:
        sampler = toys.make_smc(tmp_path, pool=pool)
        with pytest.raises(PoolLost, match="start the run again"):
            sampler.run_sampler()
    assert rounds_in(tmp_path) == 2
    assert_same(toys.run_smc(tmp_path), unbroken)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"priors": core.PriorDict(toys.box() | {"y": core.Uniform(-3, 3.1)})}, "prior of y"),
        ({"priors": core.PriorDict(toys.box() | {"w": core.Uniform(0, 1)})}, "samples w"),
        ({"likelihood": toys.Gaussian(**toys.PEAKS | {"x": (0.31, 0.05)})}, "log likelihood"),
    ],
)
def test_the_checkpoint_of_another_analysis_is_refused(tmp_path, change, message):
    shutil.copy(HERE / "checkpoint_v1.pickle", tmp_path / RESUME)
    with pytest.raises(ResumeError, match=f"{message}.*resume=False"):
        toys.run_smc(tmp_path, **change)
    with pytest.raises(ResumeError, match="another sampler"):
        toys.run(tmp_path)


def test_chains_in_other_coordinates_are_not_resumed(tmp_path, unbroken, messages):
    toys.run_smc(tmp_path, seed=2)
    facts, arrays = FORMAT.read(tmp_path / RESUME)
    arrays["population"][..., 0] = 1 - arrays["population"][..., 0]
    FORMAT.write(tmp_path / RESUME, facts, arrays)
    assert toys.run_smc(tmp_path).log_evidence == unbroken.log_evidence
    assert any(line.startswith("WARNING The chains in") for line in messages)


@pytest.mark.parametrize("version", range(1, FORMAT.version + 1))
def test_a_checkpoint_of_each_version_resumes(tmp_path, version):
    shutil.copy(HERE / f"checkpoint_v{version}.pickle", tmp_path / RESUME)
    stored = FORMAT.read(tmp_path / RESUME)[0]["state"]
    result = toys.run_smc(tmp_path)
    assert report(result)["path_log_evidence"] == stored["path_log_evidence"]
    assert result.log_evidence == pytest.approx(toys.LOG_EVIDENCE, abs=0.05)
