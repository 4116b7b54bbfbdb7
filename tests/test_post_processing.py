"""What scripts do around sampling: conversion, files, plots, reweighting, pools and resumes."""

import copy
import multiprocessing
from types import SimpleNamespace

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Uniform
from bilby.core.sampler.base_sampler import ResumeError
from bilby.gw.conversion import generate_all_bbh_parameters
from bilby.gw.result import CBCResult
from lalsimulation import SimInspiralTransformPrecessingNewInitialConditions
from scipy.special import i0e, logsumexp
from support import TRIGGER, full_likelihood, make_data, make_generator, make_priors, near_peak

import bilby_roq_pv2
from bilby_roq_pv2 import PrecessingROQLikelihood

DETECTORS = ("H1", "L1")
ALL_THREE = {f"{name}_marginalization": True for name in ("time", "phase", "distance")}
START_METHODS = ["fork", pytest.param("spawn", marks=pytest.mark.slow)]
SPINS = [f"spin_{body}{axis}" for body in (1, 2) for axis in "xyz"]


@pytest.fixture(scope="module")
def data():
    return make_data(DETECTORS, sampling_frequency=1024.0, snr=15, chirp_mass=25.0)


def narrow_priors(**changes):
    narrow = {
        "chirp_mass": Uniform(22, 28),
        "mass_ratio": Uniform(0.4, 1),
        "geocent_time": Uniform(TRIGGER + 0.008, TRIGGER + 0.018),
    }
    return make_priors(**narrow | changes)


@pytest.fixture(scope="module")
def plain(data):
    return PrecessingROQLikelihood(data[0], make_generator(data[0]), priors=narrow_priors())


def variant(plain, priors=None, **options):
    ifos, priors = plain.interferometers, priors or narrow_priors()
    generator = make_generator(ifos)
    return PrecessingROQLikelihood(ifos, generator, priors=priors, weights=plain.weights, **options)


@pytest.fixture(scope="module")
def run(data, plain, tmp_path_factory):
    """Time, phase and distance marginalised, with an injection that has no time_jitter."""
    priors = narrow_priors()
    likelihood = variant(plain, priors, **ALL_THREE)
    result = bilby.run_sampler(
        likelihood,
        priors,
        sampler="dynesty_roq",
        nlive=50,
        naccept=3,
        seed=1,
        self_check=20,
        outdir=str(tmp_path_factory.mktemp("run")),
        injection_parameters=dict(data[1]),
        conversion_function=generate_all_bbh_parameters,
        result_class=CBCResult,
        save="hdf5",
    )
    return SimpleNamespace(likelihood=likelihood, result=result)


@pytest.fixture
def start_method(request):
    before = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method(request.param, force=True)
    yield
    multiprocessing.set_start_method(before, force=True)


def assert_same_columns(ours, wanted):
    assert set(ours) == set(wanted)
    for name in wanted.select_dtypes("number"):
        slack = 0.01 if name.endswith(("_log_likelihood", "_snr")) else 1e-7
        if name == "comoving_distance":  # bilby finds the redshift by a root search, to 1e-8
            slack *= wanted[name].max()
        np.testing.assert_allclose(ours[name], wanted[name], rtol=0, atol=slack, err_msg=name)


def test_rows_on_both_sides_of_a_boundary_between_patches():
    ifos, injection = make_data(DETECTORS, 8.0, 1024.0, snr=20, chirp_mass=13.0)
    priors = make_priors("8s", chirp_mass=Uniform(10, 20))
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors)
    limits = {limit for patch in ours.weights.patches for limit in patch.domain.chirp_mass}
    edges = [limit for limit in limits if 10 < limit < 20]
    assert edges
    masses = [edge * (1 + side) for edge in edges for side in (-1e-9, 1e-9)]
    points = [injection] + [injection | {"chirp_mass": mass} for mass in masses]
    wanted = generate_all_bbh_parameters(pd.DataFrame(points), full_likelihood(ifos))
    for convert in (generate_all_bbh_parameters, bilby_roq_pv2.generate_all_bbh_parameters):
        assert_same_columns(convert(pd.DataFrame(points), ours), wanted)


@pytest.mark.parametrize("time_reference", ["geocent", "geocenter"])
def test_either_name_of_the_geocentre(data, plain, time_reference):
    ours = variant(plain, time_reference=time_reference)
    samples = pd.DataFrame(near_peak(ours, narrow_priors(), data[1], 4))
    wanted = generate_all_bbh_parameters(samples, full_likelihood(data[0]))
    assert np.isfinite(wanted.select_dtypes("number").to_numpy()).all()
    for convert in (generate_all_bbh_parameters, bilby_roq_pv2.generate_all_bbh_parameters):
        assert_same_columns(convert(samples, ours), wanted)


def test_stored_spins_are_at_the_generators_reference_frequency(run):
    sample = run.result.posterior.iloc[0]
    angles = sample[["theta_jn", "phi_jl", "tilt_1", "tilt_2", "phi_12", "a_1", "a_2"]]
    masses = sample[["mass_1", "mass_2"]] * bilby.core.utils.solar_mass
    at = {
        hertz: SimInspiralTransformPrecessingNewInitialConditions(
            *angles, *masses, hertz, sample["phase"]
        )
        for hertz in (20.0, 50.0)
    }
    stored = sample[["iota", *SPINS]].to_numpy(float)
    np.testing.assert_allclose(stored, at[20.0], atol=1e-9)
    assert not np.allclose(stored, at[50.0], atol=1e-4)
    assert sample["reference_frequency"] == 20


def test_an_injection_without_time_jitter(data, run):
    found = run.result.injection_parameters
    wanted = generate_all_bbh_parameters(dict(data[1]), full_likelihood(data[0]))
    for name in (*data[1], *SPINS, "iota", "H1_optimal_snr", "L1_matched_filter_snr"):
        assert found[name] == pytest.approx(wanted[name], rel=0, abs=1e-6), name
    assert np.isfinite(found["H1_log_likelihood"])


def test_marginalised_parameters_are_drawn_back(data, run):
    posterior, full = run.result.posterior, full_likelihood(data[0])
    levels = [full.log_likelihood_ratio(row) for row in posterior[::10].to_dict("records")]
    assert np.median(levels) > full.log_likelihood_ratio(dict(data[1])) - 8
    for name in ("geocent_time", "phase", "luminosity_distance"):
        assert not run.result.priors[name].is_fixed
        assert posterior[name].nunique() > len(posterior) / 2


@pytest.mark.parametrize("start_method", START_METHODS, indirect=True)
def test_bilbys_conversion_in_a_pool(data, run, start_method):
    likelihood = copy.copy(run.likelihood)
    del likelihood.outdir  # or bilby would read the second answer from a file
    samples = pd.DataFrame(run.result.samples[-6:], columns=run.result.search_parameter_keys)
    fixed = {"geocent_time": data[0].start_time, "phase": 0.0, "luminosity_distance": 3000.0}
    answers = []
    for npool in (1, 2):
        bilby.core.utils.random.seed(1)
        answers.append(
            generate_all_bbh_parameters(samples.assign(**fixed), likelihood, npool=npool)
        )
    pd.testing.assert_frame_equal(*answers)
    full = full_likelihood(data[0])
    levels = [full.log_likelihood_ratio(row) for row in answers[1].to_dict("records")]
    assert min(levels) > full.log_likelihood_ratio(dict(data[1])) - 8


def test_per_detector_values_are_marginalised_as_bilbys_are(data, plain):
    ours = variant(plain, phase_marginalization=True)
    full = full_likelihood(data[0], priors=narrow_priors(), phase_marginalization=True)
    found, wanted = (one.compute_per_detector_log_likelihood(dict(data[1])) for one in (ours, full))
    assert found == pytest.approx(wanted, rel=0, abs=0.01)


@pytest.mark.parametrize("extension", ["json", "hdf5"])
def test_a_saved_result_keeps_our_record_and_plots(data, run, tmp_path, extension):
    import matplotlib.pyplot as plt

    path = tmp_path / f"saved.{extension}"
    run.result.save_to_file(filename=str(path), extension=extension)
    result = bilby.read_in_result(str(path), result_class=CBCResult)
    np.testing.assert_equal(result.meta_data["likelihood"]["roq"], run.likelihood.meta_data["roq"])
    assert result.meta_data["dynesty_roq"]["self_check"]["share_of_tolerance"] <= 1
    assert run.likelihood.check_posterior(result, samples=10)["share_of_tolerance"] <= 1

    result.posterior, ifo = result.posterior[-1:], data[0][0]
    figure = result.plot_interferometer_waveform_posterior(ifo, save=False)
    (line,) = (one for one in figure.axes[0].lines if one.get_label() == "Mean reconstructed")
    plt.close(figure)
    sample = result.posterior.to_dict("records")[0]
    signal = ifo.get_detector_response(
        make_generator(data[0]).frequency_domain_strain(sample), sample
    )
    wanted = bilby.gw.utils.asd_from_freq_series(signal[ifo.frequency_mask], 1 / ifo.duration)
    np.testing.assert_allclose(line.get_ydata(), wanted, rtol=1e-6)


def test_reweighting_to_the_full_likelihood(run, plain):
    """The recipe of the docs: neither side marginalised."""
    bilby.core.utils.random.seed(1)
    reweighted, weights, *_ = bilby.core.result.reweight(
        copy.deepcopy(run.result),
        old_likelihood=plain,
        new_likelihood=plain.full_likelihood(),
        verbose_output=True,
    )
    assert 0 < np.abs(np.log(weights)).max() < 0.01
    assert reweighted.log_evidence == pytest.approx(run.result.log_evidence, rel=0, abs=0.01)


def test_the_full_likelihood_ignores_a_time_that_was_drawn_back(data, plain):
    ours = variant(plain, time_marginalization=True, phase_marginalization=True)
    full, injection = ours.full_likelihood(), data[1]
    # bilby's grid of times is coarse; its jitter fills the gaps.
    jitters = (np.arange(8) - 3.5) / 4 / data[0].sampling_frequency
    levels = [full.log_likelihood_ratio(injection | {"time_jitter": one}) for one in jitters]
    assert logsumexp(levels, b=1 / 8) == pytest.approx(
        ours.log_likelihood_ratio(injection), abs=0.02
    )
    bilby.core.utils.random.seed(1)
    (row,) = generate_all_bbh_parameters(pd.DataFrame([injection]), full).to_dict("records")
    assert row["geocent_time"] == pytest.approx(injection["geocent_time"], rel=0, abs=0.003)
    stock = full_likelihood(
        data[0], priors=narrow_priors(), time_marginalization=True, phase_marginalization=True
    )
    as_sampled = injection | {"geocent_time": data[0].start_time, "time_jitter": 0.0}
    wanted = stock.compute_per_detector_log_likelihood(as_sampled)
    assert row["H1_log_likelihood"] == wanted["H1_log_likelihood"]


def test_no_full_likelihood_marginalises_a_detectors_time(plain):
    window = narrow_priors()["geocent_time"]
    priors = narrow_priors(geocent_time=None, H1_time=window)
    ifos = plain.interferometers
    ours = PrecessingROQLikelihood(
        ifos, make_generator(ifos), priors=priors, time_marginalization=True, time_reference="H1"
    )
    with pytest.raises(ValueError, match=r"H1_time.*marginalized=False"):
        ours.full_likelihood()


@pytest.mark.skipif(
    not hasattr(bilby.Likelihood(), "parameters"), reason="this bilby has no likelihood.parameters"
)
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_parameters_as_state(data, plain):
    ours, full = copy.copy(plain), full_likelihood(data[0])
    for change in ({}, {"chirp_mass": 25.1}):
        for likelihood in (ours, full):
            likelihood.parameters = data[1] | change
        assert ours.log_likelihood() == pytest.approx(full.log_likelihood(), rel=0, abs=0.01)
    for likelihood in (ours, full):
        likelihood.parameters["psi"] = 2.5
    found, wanted = (one.compute_per_detector_log_likelihood() for one in (ours, full))
    for name in DETECTORS:
        key = f"{name}_log_likelihood"
        assert found[key] == pytest.approx(wanted[key], abs=0.01)


def two_free(injection, swapped=False):
    free = {"psi": Uniform(0, np.pi / 2), "luminosity_distance": Uniform(500, 4000)}
    free = dict(reversed(free.items())) if swapped else free
    fixed = {name: value for name, value in injection.items() if name not in free}
    return bilby.gw.prior.BBHPriorDict(fixed | free | {"phase": Uniform(0, 2 * np.pi)})


def stock_dynesty(plain, priors, folder, **options):
    likelihood = variant(plain, priors, phase_marginalization=True)
    options = {"nlive": 40, "naccept": 3, "sample": "acceptance-walk", "seed": 1} | options
    return bilby.run_sampler(
        likelihood, priors, outdir=str(folder), save=False, check_point_plot=False, **options
    )


def assert_right_evidence(data, result):
    """Against a sum over psi and distance of bilby's own inner products."""
    ifos, injection = data
    full, distances = full_likelihood(ifos), np.linspace(500, 4000, 500)
    strain, levels = full.waveform_generator.frequency_domain_strain(injection), []
    scale = injection["luminosity_distance"] / distances
    for psi in np.linspace(0, np.pi / 2, 60, endpoint=False):
        snrs = [
            full.calculate_snrs(strain, ifo, parameters=injection | {"psi": psi}) for ifo in ifos
        ]
        overlap = abs(sum(snr.d_inner_h for snr in snrs)) * scale
        power = sum(snr.optimal_snr_squared for snr in snrs) * scale**2
        levels.append(np.log(i0e(overlap)) + overlap - power / 2)
    evidence = logsumexp(levels) - np.log(np.size(levels))
    assert result.log_bayes_factor == pytest.approx(evidence, abs=3 * result.log_evidence_err)


@pytest.mark.parametrize("start_method", START_METHODS, indirect=True)
def test_stock_dynesty_in_a_pool(data, plain, tmp_path, start_method):
    result = stock_dynesty(plain, two_free(data[1]), tmp_path, npool=2)
    assert_right_evidence(data, result)


def test_stock_dynesty_resumes_but_not_with_two_prior_lines_swapped(data, plain, tmp_path):
    begun = stock_dynesty(plain, two_free(data[1]), tmp_path, dlogz=1.5)
    with pytest.raises(ResumeError, match="luminosity_distance, psi, or with those in another"):
        stock_dynesty(plain, two_free(data[1], swapped=True), tmp_path)
    resumed = stock_dynesty(plain, two_free(data[1]), tmp_path, seed=2)
    assert len(resumed.nested_samples) > len(begun.nested_samples)
    assert list(resumed.nested_samples["psi"][:30]) == list(begun.nested_samples["psi"][:30])
    assert_right_evidence(data, resumed)
    afresh = stock_dynesty(
        plain, two_free(data[1], swapped=True), tmp_path, resume=False, dlogz=1.5
    )
    assert afresh.search_parameter_keys == ["luminosity_distance", "psi"]
