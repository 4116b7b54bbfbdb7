"""SMC steps after reweighting, against a quadrature of bilby's likelihood and a direct run."""

import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Uniform
from scipy.special import logsumexp, softmax
from support import NO_TILTS, TRIGGER, full_likelihood, lal_case, make_generator, make_priors

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.study import reweight
from bilby_roq_pv2.study.analysis import run_sampler, sampled_priors
from bilby_roq_pv2.study.divergence import divergences
from bilby_roq_pv2.study.phase_time_integral import PhaseTimeIntegral

XHM, XPHM = "IMRPhenomXHM", "IMRPhenomXPHM"
TIME = Uniform(TRIGGER - 0.03, TRIGGER + 0.06)
DATA = {"names": ("H1", "L1"), "sampling_frequency": 1024.0}


def sampled(folder, ifos, priors, approximant, **options):
    generator = make_generator(ifos, waveform_approximant=approximant)
    likelihood = PrecessingROQLikelihood(ifos, generator, priors=priors.copy(), **options)
    settings = {"seed": 1, "print_progress": False, "check_point": False}
    priors = sampled_priors(likelihood)
    return likelihood, run_sampler(likelihood, priors, folder, approximant, "smc_roq", **settings)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """Only the chirp mass, the phase and the time are free, and the two models disagree."""
    signal = {"chirp_mass": 20.0, "mass_ratio": 0.2, "chi_1": 0.8, "theta_jn": 1.2}
    ifos, generator, _, injection = lal_case(XHM, signal=signal, snr=35, **DATA)
    free = {"chirp_mass": Uniform(19, 21), "geocent_time": TIME}
    fixed = {name: injection[name] for name in injection if name != "phase"}
    priors = make_priors(**NO_TILTS | fixed | free | {"mass_1": None, "mass_2": None})
    folder = tmp_path_factory.mktemp("steps")
    likelihood, result = sampled(folder, ifos, priors, "IMRPhenomPv2", phase_marginalization=True)
    return likelihood, result, full_likelihood(ifos, generator), injection


def test_steps_reach_a_posterior_that_weights_cannot(case, messages):
    likelihood, result, full, injection = case
    found = reweight(result, likelihood, XHM, samples=200, at_least=2000)
    assert found.plain.effective_samples < 20 and found.effective_samples >= 2000
    assert sum("can miss part of the posterior" in line for line in messages) == 1
    report = found.result.meta_data["smc_roq"]
    assert report["converged"] and report["self_check"]["largest_error"] < 0.05

    integral = PhaseTimeIntegral(full, likelihood.priors, [injection])
    masses, rng = np.linspace(19.7, 20.3, 151), np.random.default_rng(0)
    logs = np.array([integral(injection | {"chirp_mass": m}, rng).log_value for m in masses])
    assert max(logs[0], logs[-1]) < logs.max() - 15
    log_evidence = logsumexp(logs) + np.log((masses[1] - masses[0]) / 2)
    change = log_evidence - result.log_bayes_factor
    assert found.log_evidence_change == pytest.approx(change, abs=0.05)
    assert report["path_log_evidence"] == pytest.approx(log_evidence, abs=0.2)
    mean = softmax(logs) @ masses
    width = np.sqrt(softmax(logs) @ (masses - mean) ** 2)
    assert found.posterior["chirp_mass"].mean() == pytest.approx(mean, abs=0.1 * width)
    assert found.posterior["chirp_mass"].std() == pytest.approx(width, rel=0.07)


def test_threads_change_nothing_and_a_table_has_no_evidence(case, monkeypatch):
    likelihood, result, *_ = case
    monkeypatch.setattr("bilby_roq_pv2.study.reweighting.available_cores", lambda: 2)
    monkeypatch.setattr("bilby_roq_pv2.parallel.available_cores", lambda: 1)
    one, two = (
        reweight(result.posterior, likelihood, XHM, samples=200, at_least=1000, workers=workers)
        for workers in (1, None)
    )
    assert two.result.meta_data["run_statistics"]["ncores"] == 2
    pd.testing.assert_frame_equal(one.posterior, two.posterior)
    with pytest.raises(ValueError, match="has no lnZ to change"):
        _ = one.log_evidence_change


def test_no_steps_are_taken_if_the_weights_suffice(case, messages):
    likelihood, result, *_ = case
    found = reweight(result, likelihood, "IMRPhenomPv2", samples=200, at_least=150)
    assert len(found.samples) == 200 and found.efficiency > 0.99
    assert not any("can miss" in line for line in messages)


@pytest.mark.parametrize(
    ("waveform", "options", "message"),
    [
        (None, {}, "lead to another waveform"),
        ("IMRPhenomTP", {}, "a waveform that can be sampled"),
        (XHM, {"at_least": 50}, "at_least"),
        (XHM, {"samples": 20}, "200 samples or more"),
    ],
)
def test_refusals(case, waveform, options, message):
    with pytest.raises(ValueError, match=message):
        reweight(case[1], case[0], waveform, **{"at_least": 1000} | options)


@pytest.mark.slow
def test_a_precessing_signal_against_a_direct_run(tmp_path):
    signal = {"chirp_mass": 25.0, "mass_ratio": 0.3}
    ifos, *_ = lal_case(XPHM, signal=signal, snr=16, **DATA)
    priors = make_priors(chirp_mass=Uniform(20, 32), geocent_time=TIME)
    options = {"distance_marginalization": True}
    old, result = sampled(tmp_path, ifos, priors, "IMRPhenomPv2", **options)
    found = reweight(result, old, XPHM, samples=1000, at_least=2000)
    direct = sampled(tmp_path, ifos, priors, XPHM, **options)[1]
    assert found.result.log_bayes_factor == pytest.approx(direct.log_bayes_factor, abs=0.15)
    for name in direct.search_parameter_keys:
        columns = (one[name].to_numpy() for one in (direct.posterior, found.posterior))
        assert divergences(*columns)[1] < 0.01, name
