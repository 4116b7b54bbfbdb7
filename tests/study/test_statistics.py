"""The P-P test and the divergences, where the answer is known."""

import bilby
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bilby_roq_pv2.study.divergence import divergences, shuffled_divergences
from bilby_roq_pv2.study.pp import p_values
from bilby_roq_pv2.study.recovery import credible_level

NAMES = ("a", "b", "c")


def recoveries(shift=0.0, width=1.0):
    """A unit normal prior and unit normal noise: the posterior is N(data / 2, 1 / 2)."""
    rng = np.random.default_rng(1)
    for truth in rng.normal(size=(100, len(NAMES))):
        data = truth + rng.normal(size=len(NAMES))
        samples = data / 2 + 0.5**0.5 * (shift + width * rng.normal(size=(500, len(NAMES))))
        yield dict(zip(NAMES, truth, strict=True)), pd.DataFrame(samples, columns=NAMES)


def levels(**bias):
    found = list(recoveries(**bias))
    return {k: [credible_level(table[k], truth[k]) for truth, table in found] for k in NAMES}


def test_right_posteriors_pass_with_bilbys_p_values():
    priors = bilby.core.prior.PriorDict({k: bilby.core.prior.Gaussian(0, 1, k) for k in NAMES})
    shared = {"search_parameter_keys": list(NAMES), "priors": priors}
    results = [
        bilby.core.result.Result(injection_parameters=truth, posterior=table, **shared)
        for truth, table in recoveries()
    ]
    wanted = bilby.core.result.make_pp_plot(results, save=False)[1]
    found = p_values(levels())
    assert list(found.values()) == pytest.approx([*wanted.pvalues, wanted.combined_pvalue])
    assert found["combined"] > 0.01


@pytest.mark.parametrize("bias", [{"shift": 0.5}, {"width": 0.5}, {"width": 2.0}])
def test_biased_posteriors_fail(bias):
    assert p_values(levels(**bias))["combined"] < 1e-5


def test_divergences_of_two_normals():
    first = second = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    kl, js = divergences(first + 0.3, second)
    assert kl == pytest.approx(0.3**2 / 2 / np.log(2), rel=0.06)
    assert js == pytest.approx(kl / 4, rel=0.03)
    weights = stats.norm.pdf(first, 0.3) / stats.norm.pdf(first)
    assert divergences(first, second, weights)[0] == pytest.approx(kl, rel=0.06)
    assert divergences(first, second + 100)[1] == pytest.approx(1, abs=1e-3)
    assert divergences(np.ones(50), np.ones(80)) == pytest.approx((0, 0), abs=1e-3)


def test_noise_follows_the_number_of_samples():
    first, second = np.random.default_rng(3).normal(size=(2, 3000))
    noise = np.mean(shuffled_divergences(first, second + 1), axis=0)[0]
    assert noise == pytest.approx(19 * (2 / 3000) / (2 * np.log(2)), rel=0.25)
