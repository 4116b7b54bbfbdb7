"""Injections of a campaign whose posteriors have a narrow part that resampling tends to lose.

The evidences are those of the runs that found every part, which agree to 0.02. A run that lacks one
comes out lower by its share, and cannot come out higher.
"""

import dataclasses

import numpy as np
import pytest
from sampler import toys

from bilby_roq_pv2.sampler.smc import mirror
from bilby_roq_pv2.sampler.smc.mover import Mover
from bilby_roq_pv2.sampler.smc.path import POSTERIOR
from bilby_roq_pv2.sampler.smc.plugin import SMCROQ
from bilby_roq_pv2.sampler.smc.run import Run
from bilby_roq_pv2.sampler.smc.state import FORMAT, State
from bilby_roq_pv2.sampler.smc.verdict import judge
from bilby_roq_pv2.sampler.workers import Workers
from bilby_roq_pv2.study.analysis import Analysis, sampled_priors
from bilby_roq_pv2.study.injections import draw_injections
from bilby_roq_pv2.study.settings import Settings


def recovery(folder, campaign, number, seed):
    analysis = Analysis.prepare(None, Settings(seed=campaign))
    (injection,) = draw_injections(analysis, [number])
    detectors = analysis.simulate(injection.signal, injection.trigger, number)
    likelihood = analysis.likelihood(detectors, injection.trigger)
    priors = sampled_priors(likelihood)
    priors.convert_floats_to_delta_functions()
    options = {"use_ratio": True, "self_check": 0, "check_point": False, "print_progress": False}
    sampler = SMCROQ(likelihood, priors, outdir=str(folder), seed=seed, **options)
    return sampler, sampler.run_sampler()


def test_steps_to_the_mirror_image_keep_its_share_and_find_it_again(tmp_path):
    sampler, result = recovery(tmp_path, 12, 28, seed=1)
    assert result.log_evidence == pytest.approx(184.82, abs=0.06)
    mover = Mover(Workers(sampler._run.workers.problem), np.random.default_rng(1))
    rows = np.concatenate(sampler._state.population[:, :, -1])
    azimuth = mover.coordinates.chart[0]["longitude"]
    is_image = rows[:, azimuth] > 0.5
    assert is_image.mean() == pytest.approx(0.16, abs=0.045)
    assert np.mean(mirror.balanced(mover, rows[~is_image])[:, azimuth] > 0.5) > 0.015
    found = rows
    for _ in range(10):
        found = mirror.balanced(mover, found)
    assert np.mean(found[:, azimuth] != rows[:, azimuth]) > 0.04
    assert np.mean(found[:, azimuth] > 0.5) == pytest.approx(is_image.mean(), abs=0.03)
    assert found[:, -1].mean() == pytest.approx(rows[:, -1].mean(), abs=0.1)


CENTRES = np.random.default_rng(5).uniform(0.2, 0.8, (2, 8))
BROAD, NARROW = (100, 0.02, CENTRES[0]), (99, 0.008, CENTRES[1])


def run_on(folder, *modes):
    likelihood = toys.Modes(*modes)
    problem = toys.make_smc(folder, likelihood, likelihood.priors())._compile(likelihood.names)
    return Run(Workers(problem), 1.0, 2000, np.random.default_rng(1))


def advance_until(run, state, has_come):
    while not has_come(state):
        state = run.advance(state, None)
    return state


def climbed(run, state):
    state = advance_until(run, state, lambda state: state.level == POSTERIOR)
    return dataclasses.replace(state, jumps=np.inf, drift=0.0)


def narrow_share(run, state):
    population = advance_until(run, state, lambda state: state.spacing).population
    return np.mean(np.linalg.norm(population[..., :-1] - CENTRES[1], axis=-1) < 0.1)


def test_only_slow_chains_climb_again_and_a_checkpoint_keeps_what_they_found(tmp_path):
    blind, seeing = run_on(tmp_path, BROAD), run_on(tmp_path, BROAD, NARROW)
    first = climbed(seeing, seeing.start())
    assert seeing.advance(first, None).spacing
    second = seeing.advance(dataclasses.replace(first, jump_rate=0.05), None)
    FORMAT.write(tmp_path / "checkpoint", *second.pack())
    second = State.unpack(*FORMAT.read(tmp_path / "checkpoint"))
    # The later climbs never see the narrow mode.
    fresh = dataclasses.replace(blind.start(), reserve=second.reserve, climbs=second.climbs)
    third = climbed(blind, blind.advance(climbed(blind, fresh), None))
    assert third.climbs == 3
    assert narrow_share(seeing, dataclasses.replace(third, reserve=np.empty(0))) == 0
    assert narrow_share(seeing, third) == pytest.approx(1 / (1 + np.e), abs=0.05)


def test_a_second_attempt_keeps_the_modes_of_the_first(tmp_path):
    blind, seeing = run_on(tmp_path, BROAD), run_on(tmp_path, BROAD, NARROW)
    first = advance_until(seeing, seeing.start(), lambda state: state.turns)
    second = climbed(blind, blind.start_again(first, judge(first, 2000)))
    assert narrow_share(seeing, dataclasses.replace(second, reserve=np.empty(0))) == 0
    assert narrow_share(seeing, second) == pytest.approx(1 / (1 + np.e), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("campaign", "number", "log_bayes_factor"),
    [(12, 114, 22.50), (12, 84, 39.47), (15, 111, 17.95), (15, 14, 9.97)],
    ids=["a mirror image", "unequal masses", "a thin ridge", "a bright pocket of the sky"],
)
def test_no_part_is_lost(tmp_path, campaign, number, log_bayes_factor, seed):
    result = recovery(tmp_path, campaign, number, seed)[1]
    assert result.log_evidence == pytest.approx(log_bayes_factor, abs=0.08)
