"""Both samplers on the real likelihood, against plain Monte Carlo and against each other."""

import copy

import bilby
import numpy as np
import pytest
import support
from bilby.core.prior import Beta, PowerLaw, Uniform
from sampler import toys
from scipy import stats
from scipy.special import logsumexp

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.sampler import checkpoint
from bilby_roq_pv2.sampler.smc import state
from bilby_roq_pv2.study.divergence import divergences

TIME = Uniform(support.TRIGGER - 0.01, support.TRIGGER + 0.03)
FAINT = {"chirp_mass": Uniform(16.5, 17.5), "mass_ratio": Uniform(0.4, 1), "geocent_time": TIME}
FORMATS = {toys.run_smc: state.FORMAT, toys.run: checkpoint.FORMAT}
MARGINALISED = {"distance_marginalization": True, "phase_marginalization": True}
NO_SPINS = dict.fromkeys(["a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl"])


def analysis(detectors, snr, changes, options):
    ifos, _ = support.make_data(detectors, sampling_frequency=1024.0, snr=snr, seed=2)
    priors, options = support.make_priors(**FAINT | changes), dict(options)
    if options.pop("calibrated", False):
        support.add_calibration(ifos, priors)
    likelihood = PrecessingROQLikelihood(
        ifos, support.make_generator(ifos), priors=priors, **options
    )
    priors.fill_priors()
    return likelihood, priors


def plain_monte_carlo(likelihood, priors, count):
    """Draws from the prior, their weights, ln Z and its error."""
    bilby.core.utils.random.seed(7)
    draws = priors.sample_subset(priors.non_fixed_keys + priors.fixed_keys, count)
    allowed = priors.evaluate_constraints(draws) > 0
    draws = {name: values[allowed] for name, values in draws.items()}
    logs = likelihood.log_likelihood_ratio_batch(draws, threads=1)
    weights = np.exp(logs - logsumexp(logs))
    return draws, weights, logsumexp(logs) - np.log(len(logs)), np.sqrt(np.sum(weights**2))


@pytest.mark.parametrize(
    ("detectors", "changes", "options"),
    [
        (("H1", "L1"), {"a_1": Beta(2, 3, 0, 0.8)}, MARGINALISED),
        (
            ("L1",),
            NO_SPINS
            | {"chi_1": Uniform(-0.3, 0.5), "chi_2": 0.0, "chirp_mass": None, "mass_ratio": None}
            | {"mass_1": Uniform(24, 27), "mass_2": Uniform(14, 16)}
            | {"luminosity_distance": PowerLaw(2, 500, 5000)},
            {},
        ),
        (("H1", "L1"), NO_SPINS | {"chi_1": 0.2, "chi_2": 0.0}, {"distance_marginalization": True}),
        (
            ("H1", "L1"),
            NO_SPINS | {"chi_1": 0.2, "chi_2": 0.0, "ra": Uniform(1.3, 1.4), "dec": -1.2},
            MARGINALISED | {"calibrated": True},
        ),
        pytest.param(
            ("H1", "L1", "V1", "K1", "GEO600"),
            NO_SPINS | {"chi_1": 0.2, "chi_2": 0.0, "chirp_mass": 17.0, "mass_ratio": 0.6},
            MARGINALISED,
            marks=pytest.mark.slow,
        ),
    ],
    ids=[
        "precessing",
        "aligned, with phase and distance sampled",
        "with phase sampled",
        "calibration, and a narrow sky",
        "five detectors",
    ],
)
def test_a_faint_signal_against_plain_monte_carlo(tmp_path, detectors, changes, options):
    far = {"luminosity_distance": PowerLaw(2, 3000, 6000)}
    likelihood, priors = analysis(detectors, 3, far | changes, options)
    result = toys.run_smc(tmp_path, likelihood, priors, effective_samples=4000, self_check=10)
    draws, weights, log_evidence, error = plain_monte_carlo(likelihood, priors, 700_000)
    assert error < 0.02 and result.information_gain > 1
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.05)
    for name, column in zip(result.search_parameter_keys, result.samples.T, strict=True):
        edges = np.quantile(column, np.linspace(0.1, 0.9, 9))
        below = [weights[draws[name] < edge].sum() for edge in edges]
        np.testing.assert_allclose(below, np.linspace(0.1, 0.9, 9), atol=0.04, err_msg=name)
    report = result.meta_data["smc_roq"]
    assert report["converged"] and report["self_check"]["largest_error"] < 0.01
    assert sum(report["routes"].values()) == result.num_likelihood_evaluations


@pytest.mark.parametrize("run", [toys.run_smc, toys.run], ids=["smc_roq", "dynesty_roq"])
def test_a_marginalised_time_is_sampled_inside(tmp_path, run):
    fixed = {k: v for k, v in support.INJECTION.items() if k not in ("geocent_time", "theta_jn")}
    del fixed["phase"], fixed["luminosity_distance"]
    options = MARGINALISED | {"time_marginalization": True}
    likelihood, priors = analysis(("H1", "L1"), 10, fixed, options)
    result = run(tmp_path, likelihood, priors, self_check=10)
    angles = priors["theta_jn"].rescale((np.arange(200) + 0.5) / 200)
    point = {name: priors[name].peak for name in priors.fixed_keys}
    logs = likelihood.log_likelihood_ratio_batch(point | {"theta_jn": angles})
    assert abs(result.log_evidence - logsumexp(logs) + np.log(200)) < 4 * result.log_evidence_err

    assert result.search_parameter_keys == ["theta_jn", "time_jitter"]
    logs = likelihood.log_likelihood_ratio_batch(point | {"theta_jn": result.samples[:, 0]})
    np.testing.assert_allclose(result.log_likelihood_evaluations, logs, rtol=1e-12)
    assert "geocent_time" in FORMATS[run].read(tmp_path / "label_resume.pickle")[0]["names"]
    assert run(tmp_path, likelihood, priors, self_check=0).log_evidence == result.log_evidence

    # One pass served the result and its post-processing. It must give what separate passes do.
    convert = bilby.gw.conversion.generate_all_bbh_parameters
    result.samples_to_posterior(likelihood, priors.copy(), convert)
    found, samples = result.posterior, point | {"theta_jn": result.samples[:, 0]}
    np.testing.assert_allclose(
        found[["H1_log_likelihood", "L1_log_likelihood"]],
        likelihood.per_detector_log_likelihood_batch(samples),
    )
    for name, values in likelihood.draw_marginalized_batch(
        samples, np.random.default_rng(1)
    ).items():
        assert stats.ks_2samp(found[name], values).pvalue > 1e-3, name


@pytest.mark.slow
def test_all_fifteen_parameters_against_dynesty_roq(tmp_path):
    likelihood, priors = analysis(("H1", "L1", "V1"), 14, {}, MARGINALISED)
    ours = toys.run_smc(tmp_path / "smc", likelihood, copy.deepcopy(priors), effective_samples=4000)
    nested = toys.run(tmp_path / "nested", likelihood, priors, nlive=1000, naccept=30)
    assert abs(ours.log_evidence - nested.log_evidence) < 3 * nested.log_evidence_err
    assert (
        max(divergences(*pair)[1] for pair in zip(nested.samples.T, ours.samples.T, strict=True))
        < 0.005
    )


@pytest.mark.slow
def test_higher_modes_with_the_phase_sampled_against_a_grid(tmp_path, monkeypatch):
    monkeypatch.setattr("bilby_roq_pv2.sampler.smc.run._CHAINS", 100)  # LAL's calls are slow
    approximant = {"waveform_approximant": "IMRPhenomXHM"}
    ifos, truth = support.make_data(("H1",), 2.0, 512.0, 30.0, snr=0.1, seed=2)
    truth |= {"chirp_mass": 30.0, "mass_ratio": 0.2, "tilt_1": 0.0, "tilt_2": 0.0}
    truth["luminosity_distance"] = 700.0
    generator = support.make_generator(ifos, **approximant)
    ifos.inject_signal(parameters=dict(truth), waveform_generator=generator)
    priors = bilby.gw.prior.BBHPriorDict(
        truth | {"phase": Uniform(0, 2 * np.pi), "psi": Uniform(0, np.pi)}
    )
    likelihood = PrecessingROQLikelihood(ifos, generator, priors=priors)
    result = toys.run_smc(tmp_path, likelihood, priors, effective_samples=400, self_check=0)

    phase, psi = np.meshgrid(np.arange(160) * np.pi / 80, np.arange(80) * np.pi / 80)
    logs = likelihood.log_likelihood_ratio_batch(
        truth | {"phase": phase.ravel(), "psi": psi.ravel()}
    )
    assert result.log_evidence == pytest.approx(
        logsumexp(logs) - np.log(len(logs)), abs=3 * result.log_evidence_err
    )
    weights, found = (
        np.exp(logs - logsumexp(logs)),
        dict(zip(result.search_parameter_keys, result.samples.T, strict=True)),
    )
    # The first harmonic of the phase would vanish if its two half turns were taken to be alike.
    expected = weights @ np.exp(1j * phase.ravel())
    assert abs(expected) > 0.2
    assert np.mean(np.exp(1j * found["phase"])) == pytest.approx(expected, abs=3 / np.sqrt(400))
