"""Injections of a campaign whose posteriors have a narrow part that resampling tends to lose.

The evidences are those of the runs that found every part, which agree to 0.02. A run that lacks one
comes out lower by its share, and cannot come out higher.
"""

import numpy as np
import pytest

from bilby_roq_pv2.sampler.smc import mirror
from bilby_roq_pv2.sampler.smc.mover import Mover
from bilby_roq_pv2.sampler.smc.plugin import SMCROQ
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
