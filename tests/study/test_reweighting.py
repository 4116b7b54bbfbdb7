"""Reweighting, against brute-force sums of bilby's likelihood."""

import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Uniform
from scipy.special import logsumexp
from support import TRIGGER, full_likelihood, lal_case, make_data, make_generator, make_priors

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.study import Reweighted, reweight
from bilby_roq_pv2.study.phase_time_integral import PhaseTimeIntegral

XPHM = "IMRPhenomXPHM"
TIDAL = "IMRPhenomD_NRTidalv2"
EXACT = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}


@pytest.fixture(scope="module")
def case():
    ifos, injection = make_data(("H1", "L1"), 2.0, 512.0, snr=14, chirp_mass=30.0)
    priors = make_priors(chirp_mass=Uniform(29, 31))
    likelihood = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors)
    posterior = pd.DataFrame([injection | {"chirp_mass": m} for m in np.linspace(29.8, 30.2, 6)])
    posterior["log_likelihood"] = likelihood.log_likelihood_ratio_batch(posterior)
    return likelihood, injection, posterior


def other(likelihood, waveform, **flags):
    ifos = likelihood.interferometers
    return full_likelihood(
        ifos, make_generator(ifos, waveform_approximant=waveform, **EXACT | flags)
    )


def brute_force(full, sample):
    """A waveform for each phase, and each time by its own sum over frequencies."""
    shifts = np.arange(-0.03, 0.03, 1e-4)
    turns = np.exp(-2j * np.pi * np.outer(shifts, full.interferometers.frequency_array))
    terms = []
    for phase in np.arange(200) * 2 * np.pi / 200:
        point, level = sample | {"phase": phase}, 0
        strain = full.waveform_generator.frequency_domain_strain(point)
        for ifo in full.interferometers:
            signal = ifo.get_detector_response(strain, point)
            product = signal * ifo.frequency_domain_strain.conj() / ifo.power_spectral_density_array
            level += 4 / ifo.duration * (turns @ product) - ifo.optimal_snr_squared(signal) / 2
        terms.append(level.real)
    return logsumexp(terms) + np.log(1e-4 / 0.2 / 200)


@pytest.mark.parametrize(("waveform", "orders"), [("IMRPhenomPv2", 1), (XPHM, 4)])
def test_the_integral_over_phase_and_time(case, waveform, orders):
    likelihood, injection, _ = case
    full = other(likelihood, waveform)
    integral = PhaseTimeIntegral(full, likelihood.priors, [injection])
    assert len(integral.orders) == orders
    found = integral(injection, np.random.default_rng(1))
    assert found.log_value == pytest.approx(brute_force(full, injection), abs=2e-3)


def test_weights_are_the_ratio_to_bilbys_likelihood(case):
    likelihood, _, posterior = case
    full = other(likelihood, "IMRPhenomPv2")
    wanted = [full.log_likelihood_ratio(row) for row in posterior.to_dict("records")]
    found = reweight(posterior, likelihood)
    assert found.log_weights == pytest.approx(wanted - posterior["log_likelihood"], abs=1e-5)
    assert found.efficiency > 0.9999
    same = reweight(posterior, likelihood, "IMRPhenomPv2")
    assert same.log_weights == pytest.approx(0, abs=1e-3)


def test_samples_move_to_the_other_models_phase_and_time(case):
    likelihood, _, posterior = case
    full, found = other(likelihood, XPHM), reweight(posterior, likelihood, XPHM)
    moved, plain = (
        np.array([full.log_likelihood_ratio(row) for row in table.to_dict("records")])
        for table in (found.samples.select_dtypes("number"), posterior)
    )
    assert found.samples["log_likelihood"].to_numpy() == pytest.approx(moved, abs=0.01)
    assert moved.mean() > plain.mean() + 10
    assert np.abs(found.samples["geocent_time"] - TRIGGER).max() < 0.1


@pytest.mark.parametrize(("half_width", "is_cut_off"), [(0.003, True), (0.02, False)])
def test_a_time_prior_that_cuts_off_the_other_model_is_named(
    case, half_width, is_cut_off, messages
):
    wide, injection, posterior = case
    time = Uniform(injection["geocent_time"] - half_width, injection["geocent_time"] + half_width)
    priors = make_priors(chirp_mass=Uniform(29, 31), geocent_time=time)
    ifos = wide.interferometers
    likelihood = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors)
    found, wanted = (reweight(posterior, one, XPHM).log_weights for one in (likelihood, wide))
    assert np.allclose(found, wanted, atol=0.01) != is_cut_off
    assert sum("cuts off its peak" in line for line in messages) == is_cut_off


def test_resampling_follows_the_weights_or_refuses():
    x = np.random.default_rng(1).normal(size=20_000)
    found = Reweighted(pd.DataFrame({"x": x}), x - 0.5)  # from N(0, 1) to N(1, 1)
    assert found.efficiency == pytest.approx(np.exp(-1), rel=0.1)
    assert abs(found.log_evidence_change) < 3 * found.log_evidence_change_error < 0.05
    assert len(found.posterior) == round(found.effective_samples)
    assert found.posterior["x"].agg(["mean", "std"]).tolist() == pytest.approx([1, 1], abs=0.05)
    with pytest.raises(ValueError, match="effective samples of 20000, and a posterior needs 100"):
        _ = Reweighted(found.samples, 6 * x).posterior


def test_refusals(case):
    likelihood, injection, posterior = case
    with pytest.raises(ValueError, match="log_likelihood differs"):
        reweight(posterior.assign(ra=0.3), likelihood)
    with pytest.raises(ValueError, match="LAL cannot make the waveform 'IMRPhenomNone'"):
        reweight(posterior, likelihood, "IMRPhenomNone")
    with pytest.raises(ValueError, match="Give phase a prior with a range"):
        PhaseTimeIntegral(other(likelihood, XPHM), make_priors(phase=1.0), [injection])


def assert_fits(found, full):
    """The new lnL of each sample is that of the likelihood that is meant."""
    rows = found.samples.select_dtypes("number").to_dict("records")
    wanted = [full.log_likelihood_ratio(row) for row in rows]
    assert found.samples["log_likelihood"].to_numpy() == pytest.approx(wanted, abs=0.01)


def test_flags_belong_to_one_waveform(case):
    pv2, _, posterior = case
    ifos, posterior = pv2.interferometers, posterior.drop(columns="log_likelihood")[:2]
    modes = {"mode_array": [[2, 2], [2, -2]]}
    generator = make_generator(ifos, waveform_approximant=XPHM, **modes)
    likelihood = PrecessingROQLikelihood(ifos, generator, priors=pv2.priors)
    assert reweight(posterior, likelihood).log_weights == pytest.approx(0, abs=0.01)
    assert_fits(reweight(posterior, likelihood, XPHM), other(pv2, XPHM))
    found = reweight(posterior, likelihood, XPHM + ' {"PhenomXPrecVersion": 102}')
    assert_fits(found, other(pv2, XPHM, PhenomXPrecVersion=102))
    assert set(found.samples["waveform_approximant"]) == {XPHM}
    with pytest.raises(ValueError, match="PhenomXPrecVersoin"):
        reweight(posterior, likelihood, XPHM + ' {"PhenomXPrecVersoin": 102}')


def test_a_target_need_not_be_one_that_can_be_sampled(case):
    """LAL makes this one only in the time domain."""
    likelihood, _, posterior = case
    found = reweight(posterior[:2], likelihood, "IMRPhenomTP")
    assert np.abs(found.log_weights).max() < 10
    assert found.samples["log_likelihood"].min() > 50


@pytest.fixture(scope="module")
def stars():
    signal = {"chirp_mass": 1.4, "chi_1": 0.0, "chi_2": 0.02}
    band = {"duration": 4.0, "sampling_frequency": 2048.0, "minimum_frequency": 100.0}
    ifos, generator, priors, injection = lal_case(TIDAL, "128s", None, signal, names=["H1"], **band)
    priors["chirp_mass"] = Uniform(1.39, 1.41)
    posterior = pd.DataFrame([injection | {"lambda_2": size} for size in (500.0, 900.0)])
    return PrecessingROQLikelihood(ifos, generator, priors=priors), posterior


def tidal(likelihood, waveform):
    ifos = likelihood.interferometers
    model = likelihood.waveform_generator.frequency_domain_source_model
    return full_likelihood(ifos, make_generator(ifos, model, waveform_approximant=waveform))


def test_tides_reach_the_target(stars, messages):
    likelihood, posterior = stars
    assert reweight(posterior, likelihood).log_weights == pytest.approx(0, abs=0.01)
    target = "IMRPhenomXAS_NRTidalv3"
    assert_fits(reweight(posterior, likelihood, target), tidal(likelihood, target))
    assert not any("tides" in line for line in messages)


def test_tides_that_are_added_to_a_point_mass_posterior_are_used(stars, messages):
    with_tides, posterior = stars
    ifos, priors = with_tides.interferometers, with_tides.priors.copy()
    del priors["lambda_1"], priors["lambda_2"]
    generator = make_generator(ifos, waveform_approximant="IMRPhenomD")
    likelihood = PrecessingROQLikelihood(ifos, generator, priors=priors)
    bare = posterior.drop(columns=["lambda_1", "lambda_2"])
    assert_fits(reweight(posterior, likelihood, TIDAL), tidal(with_tides, TIDAL))
    tilde = reweight(bare.assign(lambda_tilde=400.0), likelihood, TIDAL)
    assert not any("tides" in line for line in messages)
    plain = reweight(bare, likelihood, TIDAL)
    assert any("has tides, but the samples have none" in line for line in messages)
    assert np.abs(tilde.log_weights - plain.log_weights).min() > 0.1


def test_physics_that_the_target_lacks_is_refused(case, stars):
    with pytest.raises(ValueError, match="lambda_1 that is not 0, but IMRPhenomXAS has no tides"):
        reweight(stars[1], stars[0], "IMRPhenomXAS")
    with pytest.raises(ValueError, match=r"tilt_1 .* IMRPhenomXHM takes only aligned spins"):
        reweight(case[2], case[0], "IMRPhenomXHM")
