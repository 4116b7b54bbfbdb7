"""Whole runs of ``smc_roq`` on problems whose evidence and posterior are known."""

import bilby
import numpy as np
import pytest
from bilby.core import prior as core
from sampler import toys
from scipy import stats

from bilby_roq_pv2.sampler.smc import diagnostics


def assert_right(result, log_evidence):
    assert result.meta_data["smc_roq"]["converged"]
    assert abs(result.log_evidence - log_evidence) < min(0.05, 4 * result.log_evidence_err)


def assert_follows(result, name, distribution, more=()):
    """By Kolmogorov's test, for the number of effective samples that the runs claim."""
    runs = [result, *more]
    column = np.hstack([run.samples[:, run.search_parameter_keys.index(name)] for run in runs])
    size = int(sum(run.meta_data["smc_roq"]["effective_samples"] for run in runs))
    assert stats.kstest(column, distribution.cdf).statistic < stats.kstwo.isf(1e-3, size), name


def test_the_stated_errors_are_the_scatter_between_seeds(tmp_path):
    runs = [toys.run_smc(tmp_path, seed=seed, resume=False) for seed in range(12)]
    pulls = [(run.log_evidence - toys.LOG_EVIDENCE) / run.log_evidence_err for run in runs]
    assert abs(np.mean(pulls)) < 3 / np.sqrt(len(runs))
    assert 0.4 < np.std(pulls) < 1.6
    means, widths = np.array(list(toys.PEAKS.values())).T
    sizes = [run.meta_data["smc_roq"]["effective_samples"] for run in runs]
    offsets = [(run.samples.mean(axis=0) - means) / widths for run in runs]
    assert 0.6 < np.sqrt(np.mean(np.square(offsets).T * sizes)) < 1.4
    assert min(sizes) >= 2000
    for name, peak in toys.PEAKS.items():
        assert_follows(runs[0], name, stats.norm(*peak))


def test_three_modes_of_different_widths_and_weights(tmp_path):
    shares, widths = [0.6, 0.3, 0.1], [0.02, 0.016, 0.024]
    centres = np.random.default_rng(5).uniform(0.2, 0.8, (3, 8))
    likelihood = toys.Modes(*zip(np.log(shares) + 100, widths, centres, strict=True))
    result = toys.run_smc(tmp_path, likelihood, likelihood.priors(), effective_samples=4000)
    assert_right(result, 100)
    nearest = np.linalg.norm(result.samples[:, None] - centres, axis=2).argmin(axis=1)
    np.testing.assert_allclose(np.bincount(nearest) / len(nearest), shares, atol=0.025)


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_mode_that_resampling_loses(tmp_path, seed):
    # Until the last levels it fills 0.4⁸ of the volume that the other does.
    centres = np.random.default_rng(5 + seed).uniform(0.2, 0.8, (2, 8))
    likelihood = toys.Modes(*zip(np.log([0.7, 0.3]) + 100, [0.02, 0.008], centres, strict=True))
    result = toys.run_smc(
        tmp_path, likelihood, likelihood.priors(), seed=seed, effective_samples=4000
    )
    assert_right(result, 100)
    nearest = np.linalg.norm(result.samples[:, None] - centres, axis=2).argmin(axis=1)
    assert nearest.mean() == pytest.approx(0.3, abs=0.025)


def test_a_narrow_mode_is_given_its_weight_however_small_or_large(tmp_path):
    centres, reports = np.random.default_rng(5).uniform(0.2, 0.8, (2, 8)), {}
    for share in (1e-3, 0.04, 0.99):
        masses = np.log([1 - share, share]) + 100
        likelihood = toys.Modes(*zip(masses, [0.02, 0.008], centres, strict=True))
        result = toys.run_smc(tmp_path, likelihood, likelihood.priors(), resume=False)
        assert result.log_evidence == pytest.approx(100, abs=0.05)
        nearest = np.linalg.norm(result.samples[:, None] - centres, axis=2).argmin(axis=1)
        assert nearest.mean() == pytest.approx(share, abs=0.012)
        reports[share] = result.meta_data["smc_roq"]
    assert (reports[1e-3]["recovered_modes"], reports[0.04]["recovered_modes"]) == (0, 1)
    # A path that missed nearly all of the posterior may have missed more.
    assert reports[0.99]["attempts"] == 2


def test_a_narrow_peak_on_a_broad_one(tmp_path):
    # Under a plain power of the likelihood, the narrow peak takes over abruptly and is missed.
    likelihood = toys.Modes((20, 0.08, [0.5] * 6), (20 + np.log(3), 0.02, [0.45] * 6))
    assert_right(toys.run_smc(tmp_path, likelihood, likelihood.priors()), 20 + np.log(4))


def test_no_symmetry_in_the_phase_or_in_psi_is_assumed(tmp_path):
    peaks = {"phase": (4.0, 0.3), "psi": (0.7, 0.1), "x": (0.3, 0.05)}
    priors = core.PriorDict(
        {
            "phase": core.Uniform(0, 2 * np.pi),
            "psi": core.Uniform(0, np.pi),
            "x": core.Uniform(0, 1),
        }
    )
    likelihood = toys.Gaussian(**peaks)
    runs = [toys.run_smc(tmp_path, likelihood, priors, seed=n, resume=False) for n in range(6)]
    for result in runs:
        assert_right(result, likelihood.log_integral() - np.log(2 * np.pi**2))
    for name, peak in peaks.items():
        assert_follows(runs[0], name, stats.norm(*peak), runs[1:])


def test_sixty_calibration_parameters(tmp_path):
    names = [f"recalib_H1_phase_{index}" for index in range(60)]
    peaks = {names[0]: (1.0, 0.3), names[1]: (-2.0, 1.0), names[2]: (0.0, 2.0)}
    priors = core.PriorDict({name: core.Gaussian(0, 1) for name in names} | toys.box())
    likelihood = toys.Gaussian(**toys.PEAKS, **peaks)
    result = toys.run_smc(tmp_path, likelihood, priors)
    logs = [stats.norm(0, np.hypot(1, w)).logpdf(m) + np.log(w) for m, w in peaks.values()]
    assert_right(result, toys.LOG_EVIDENCE + sum(logs) + 1.5 * np.log(2 * np.pi))
    for name, (mean, width) in peaks.items():
        assert_follows(result, name, stats.norm(mean / (1 + width**2), width / np.hypot(1, width)))
    assert_follows(result, names[-1], stats.norm())
    assert result.num_likelihood_evaluations < 400_000


def test_with_constraints_the_evidence_is_over_the_allowed_prior(tmp_path):
    priors = bilby.gw.prior.BBHPriorDict({f"mass_{n}": core.Uniform(10, 50) for n in (1, 2)})
    priors.update(mass_ratio=core.Constraint(0, 1), x=core.Uniform(0, 1))
    likelihood = toys.Gaussian(x=(0.5, 1e-4))  # constant in the masses
    result = toys.run_smc(tmp_path, likelihood, priors)
    assert_right(result, likelihood.log_integral())
    assert_follows(result, "mass_1", stats.triang(1, 10, 40))
    assert_follows(result, "mass_2", stats.triang(0, 10, 40))
    np.testing.assert_allclose(result.log_prior_evaluations, np.log(2 / 40**2), atol=0.01)


def test_one_parameter_against_an_edge_far_in_its_priors_tail(tmp_path):
    priors = core.PriorDict({"x": core.PowerLaw(3, 0, 1)})
    result = toys.run_smc(tmp_path, toys.Gaussian(x=(0, 0.01)), priors)
    assert_right(result, np.log(8 * 0.01**4))
    assert_follows(result, "x", stats.chi(4, scale=0.01))


def test_a_constant_likelihood_returns_the_prior(tmp_path):
    result = toys.run_smc(tmp_path, toys.Gaussian())
    assert_right(result, 0)
    assert_follows(result, "y", stats.uniform(-3, 6))


def test_nan_is_cut_out_of_the_prior_as_under_dynesty(tmp_path, messages):
    result = toys.run_smc(tmp_path, toys.Gaussian(nan_above=0.3, **toys.PEAKS))
    assert result.samples[:, 0].max() <= 0.3
    assert_right(result, toys.LOG_EVIDENCE + np.log(0.5 / 0.3))
    assert any(line.startswith("WARNING The log likelihood was NaN") for line in messages)


@pytest.mark.parametrize("memory", [0.0, 0.9, 1.0])
def test_the_effective_samples_of_chains_with_a_known_memory(memory):
    rng, length = np.random.default_rng(3), 30
    states = rng.normal(size=(2000, length, 1))
    for step in range(1, length):
        stays = rng.random(2000) < memory
        states[stays, step] = states[stays, step - 1]
    lags = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    found = diagnostics.effective_samples(diagnostics.ranks_of(states))
    assert found == pytest.approx(2000 / np.mean(memory**lags), rel=0.1)
