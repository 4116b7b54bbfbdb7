"""LAL's waveforms through the compiled call, against bilby's ordinary likelihood."""

import json
import pickle

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Uniform
from scipy.special import logsumexp
from support import (
    WITHOUT_32,
    assert_within_tolerance,
    full_likelihood,
    lal_case,
    make_data,
    make_generator,
    make_priors,
    prior_draws,
    share_of_tolerance,
)

from bilby_roq_pv2 import Basis, Domain, PrecessingROQLikelihood, binary_black_hole_pv2, builder
from bilby_roq_pv2.basis.foreign.export import export
from bilby_roq_pv2.priors.domain import draw_priors
from bilby_roq_pv2.waveform.approximants import get_model

SMALL = {"names": ["H1", "L1"], "sampling_frequency": 1024}
SPIN_TAYLOR = {"PhenomXPrecVersion": 320, "PhenomXPFinalSpinMod": 2}
# With any flag, an approximant that is otherwise native goes through LAL.
NNLO = {"PhenomXPrecVersion": 102}
TIDAL = {"signal": {"chirp_mass": 2.4}, "duration": 16, "minimum_frequency": 40, **SMALL}


def share(ours, generator, priors, injection, draws=25):
    points = [injection, *prior_draws(priors, draws, injection["luminosity_distance"])]
    return share_of_tolerance(ours, full_likelihood(ours.interferometers, generator), points)


@pytest.mark.parametrize("name", ["XAS", "XP", "XHM", "XPHM", "D"])
def test_an_approximant_is_within_the_tolerance(name, messages):
    ifos, generator, priors, injection = lal_case(f"IMRPhenom{name}", "4s", NNLO, **SMALL)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    assert share(ours, generator, priors, injection) <= 1
    assert ours.counts == {"roq": 0, "multiband": 26, "full_grid": 0}
    assert any("through LAL, on the lattice" in line and " µs" in line for line in messages)
    assert ours.meta_data["roq"]["waveform"] == f"IMRPhenom{name} {json.dumps(NNLO)}"


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("D", {}), ("XAS", NNLO), ("XHM", NNLO), ("XAS", {}), ("XPHM", WITHOUT_32)],
)
def test_a_heavy_signal_ends_where_it_does_in_bilby(name, arguments):
    ifos, generator, priors, injection = lal_case(
        f"IMRPhenom{name}", "4s", arguments, signal={"chirp_mass": 500}, **SMALL
    )
    priors["chirp_mass"], priors["mass_ratio"] = Uniform(300, 550), Uniform(0.4, 1)
    priors["mass_1"].maximum = priors["mass_2"].maximum = 1e4
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    assert_within_tolerance(ours, full_likelihood(ifos, generator), priors, injection, 5, 20)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("IMRPhenomXP", {"PhenomXPrecVersion": 102}),
        ("IMRPhenomXHM", {"mode_array": [["2", "2"], ["2", "-2"], ["3", "3"], ["3", "-3"]]}),
        ("IMRPhenomXHM", {"mode_array": [[2, 2], [2, -2], [3, 3], [3, -3]], **NNLO}),
    ],
)
def test_flags_reach_lal_and_bases_without_them_are_refused(name, arguments):
    ifos, generator, priors, injection = lal_case(name, arguments=arguments, **SMALL)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    assert share(ours, generator, priors, injection, 5) <= 1
    plain = lal_case(name, **SMALL)[1]
    assert share(ours, plain, priors, injection, 5) > 10
    flag = next(iter(arguments))
    with pytest.raises(ValueError, match=f"is for IMRPhenomPv2, but .*{flag}"):
        PrecessingROQLikelihood(ifos, generator, priors=priors, basis="4s")
    with pytest.raises(ValueError, match=f"`weights` were made for {name} .*{flag}"):
        PrecessingROQLikelihood(ifos, plain, priors=priors, weights=ours.weights)


@pytest.mark.parametrize(
    "argument",
    [
        {"pn_phase_order": 4},
        {"pn_spin_order": 2},
        {"pn_amplitude_order": 1},
        {"pn_tidal_order": 10},
        {"mode_array": [[2, 2]]},
        {"PhenomXPrecVersion": 102},
        {"numerical_relativity_file": "a.h5"},
    ],
    ids=str,
)
def test_what_changes_nothing_in_lal_keeps_the_native_waveform(argument):
    ifos, injection = make_data(**SMALL)
    plain, changed = (make_generator(ifos, **one) for one in ({}, argument))
    for point in [injection, *prior_draws(make_priors(), 5)]:
        wanted, found = (one.frequency_domain_strain(point)["plus"] for one in (plain, changed))
        assert np.abs(found - wanted).max() <= 1e-12 * np.abs(wanted).max()
    assert get_model("IMRPhenomPv2", argument).is_native


@pytest.mark.parametrize("name", ["D_NRTidalv2", "XAS_NRTidalv2", "Pv2_NRTidalv2"])
def test_tides_in_each_of_bilbys_forms(name):
    ifos, generator, priors, injection = lal_case(f"IMRPhenom{name}", "64s", **TIDAL)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    assert share(ours, generator, priors, injection, 8) <= 1
    bare = {key: value for key, value in injection.items() if "lambda" not in key}
    forms = [{}, {"lambda_1": 150.0}, {"lambda_tilde": 400.0}]
    forms += [{"lambda_tilde": 400.0, "delta_lambda_tilde": 30.0, "lambda_1": 0.0, "lambda_2": 0.0}]
    assert all(ours.compiled([*bare, *form]) for form in forms)
    forms += [{"lambda_symmetric": 400.0, "lambda_antisymmetric": 100.0}]
    points = [injection, *(bare | form for form in forms)]
    assert share_of_tolerance(ours, full_likelihood(ifos, generator), points) <= 1
    with pytest.raises(ValueError, match=r"lambda_2 is -1.0: it must not be negative"):
        ours.log_likelihood_ratio(injection | {"lambda_2": -1.0})


@pytest.mark.parametrize("band", [(40, 300.1), (40.03, 460.8)])
def test_tides_with_a_band_that_ends_between_bins(band):
    arguments = {"minimum_frequency": band[0], "maximum_frequency": band[1]}
    ifos, generator, priors, injection = lal_case(
        "IMRPhenomXAS_NRTidalv2", "64s", arguments, **TIDAL
    )
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    assert_within_tolerance(ours, full_likelihood(ifos, generator), priors, injection, 5, 5)


def test_no_argument_is_dropped_in_silence(messages):
    ifos, generator, priors, injection = lal_case("IMRPhenomD_NRTidalv2", "64s", **TIDAL)
    generator.waveform_arguments["lambda_1"] = 0
    with pytest.raises(ValueError, match="lambda_1 would override"):
        PrecessingROQLikelihood(ifos, generator, priors=priors)
    for name in ("NonGRDChi2", "pn_typo"):
        generator = make_generator(ifos, binary_black_hole_pv2, **{name: 0.05})
        with pytest.raises(ValueError, match=name):
            generator.frequency_domain_strain(injection)
    ifos, generator, priors, _ = lal_case("IMRPhenomXHM", **SMALL)
    generator.waveform_arguments["PhenomXHMThresholdMband"] = 1e-3
    PrecessingROQLikelihood(ifos, generator, priors=priors)
    assert any("WARNING LAL's own multibanding" in line for line in messages)


def test_a_black_hole_without_spin_keeps_its_value_among_derived_columns():
    ifos, generator, priors, injection = lal_case("IMRPhenomD_NRTidalv2", "64s", **TIDAL)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    samples = pd.DataFrame(
        [injection | {"chi_1": 0.0, "lambda_1": 0.0, "lambda_2": 10.0 * k} for k in range(1, 9)]
    )
    wanted = ours.log_likelihood_ratio_batch(samples)
    derived = bilby.gw.conversion.generate_all_bns_parameters(samples.copy())
    assert {"chi_1_in_plane", "lambda_tilde", "mass_1_source"} <= set(derived)
    assert ours.log_likelihood_ratio_batch(derived) == pytest.approx(wanted, abs=2e-3)
    assert ours.log_likelihood_ratio(dict(derived.iloc[0])) == pytest.approx(wanted[0], abs=2e-3)
    assert ours.check_posterior(derived, 4)["share_of_tolerance"] <= 1


def test_bilbys_roq_source_model_for_neutron_stars_has_its_own_defaults():
    ifos, generator, priors, injection = lal_case("IMRPhenomD_NRTidal", "64s", **TIDAL)
    bare = dict.fromkeys(("waveform_approximant", "reference_frequency", "minimum_frequency"))
    at_nodes = make_generator(ifos, bilby.gw.source.binary_neutron_star_roq, **bare)
    ours = PrecessingROQLikelihood(ifos, at_nodes, priors=priors)
    assert share(ours, generator, priors, injection, 3) <= 1


def test_threads_batches_and_pickles_give_the_same_bits():
    ifos, generator, priors, _ = lal_case("IMRPhenomD_NRTidalv2", "64s", **TIDAL)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    one_by_one = [ours.log_likelihood_ratio(point) for point in prior_draws(priors, 40)]
    for likelihood, threads in ((ours, 4), (pickle.loads(pickle.dumps(ours)), 1)):
        found = likelihood.log_likelihood_ratio_batch(draw_priors(priors, 40, 2), threads)
        assert found.tolist() == one_by_one


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("IMRPhenomXP", {}),
        ("IMRPhenomXP", NNLO),
        ("IMRPhenomXHM", {"mode_array": [[2, 2], [2, -2]]}),
        ("IMRPhenomXHM", {"mode_array": [[2, 2], [2, -2]], **NNLO}),
    ],
)
def test_the_phase_is_marginalised_where_the_closed_form_holds(name, arguments):
    ifos, generator, priors, injection = lal_case(name, arguments=arguments, snr=12, **SMALL)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors, phase_marginalization=True)
    full, phases = full_likelihood(ifos, generator), np.arange(150) * 2 * np.pi / 150
    wanted = logsumexp(
        [full.log_likelihood_ratio(injection | {"phase": phase}) for phase in phases]
    )
    assert ours.log_likelihood_ratio(injection) == pytest.approx(wanted - np.log(150), abs=0.01)


@pytest.mark.parametrize(("name", "arguments"), [("IMRPhenomXHM", NNLO), ("IMRPhenomXPHM", {})])
def test_time_distance_and_calibration_with_higher_modes(name, arguments):
    ifos, generator, priors, injection = lal_case(name, "4s", arguments, snr=15, **SMALL)
    ifos[0].calibration_model = bilby.gw.calibration.CubicSpline("recalib_H1_", 20, 512, 6)
    splines = bilby.gw.prior.CalibrationPriorDict.constant_uncertainty_spline(
        0.05, 0.05, 20, 512, 6, "H1"
    )
    priors.update(splines)
    injection |= prior_draws(splines, 1)[0]
    options = {"time_marginalization": True, "distance_marginalization": True}
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors.copy(), **options)
    full, step = full_likelihood(ifos, generator), 2.0**-14
    distances = np.linspace(0.5, 2, 600) * injection["luminosity_distance"]
    scale, levels = injection["luminosity_distance"] / distances, []
    strain = generator.frequency_domain_strain(injection)
    for time in injection["geocent_time"] + np.arange(-60, 60) * step:
        sums = [
            full.calculate_snrs(strain, ifo, parameters=injection | {"geocent_time": time})
            for ifo in ifos
        ]
        overlap, norm = (
            sum(getattr(one, k).real for one in sums) for k in ("d_inner_h", "optimal_snr_squared")
        )
        levels.append(
            overlap * scale - norm * scale**2 / 2 + priors["luminosity_distance"].ln_prob(distances)
        )
    wanted = logsumexp(levels) + np.log(step / 0.2 * (distances[1] - distances[0]))
    assert ours.log_likelihood_ratio(injection) == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize(("name", "arguments"), [("IMRPhenomXAS", NNLO), ("IMRPhenomXPHM", {})])
def test_the_compiled_walker_runs_and_checks_itself(name, arguments, tmp_path):
    ifos, generator, priors, injection = lal_case(name, "4s", arguments, snr=10, **SMALL)
    priors = bilby.gw.prior.BBHPriorDict(injection | {"chirp_mass": Uniform(16.5, 17.5)})
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    options = {"nlive": 50, "naccept": 3, "seed": 1, "npool": 2, "self_check": 20, "save": False}
    result = bilby.run_sampler(ours, priors, sampler="dynesty_roq", outdir=str(tmp_path), **options)
    report = result.meta_data["dynesty_roq"]
    assert report["walker"] == "compiled" and report["self_check"]["share_of_tolerance"] <= 1
    levels = ours.log_likelihood_ratio_batch(
        injection | {"chirp_mass": np.linspace(16.5, 17.5, 500)}
    )
    assert abs(result.log_bayes_factor - logsumexp(levels, b=1 / 500)) < 4 * result.log_evidence_err


def test_what_cannot_be_right_is_refused_by_name():
    ifos, generator, priors, _ = lal_case("IMRPhenomXPHM", **SMALL)
    with pytest.raises(ValueError, match="phase_marginalization would be wrong for IMRPhenomXPHM"):
        PrecessingROQLikelihood(ifos, generator, priors=priors, phase_marginalization=True)
    for name, reason in (
        ("IMRPhenomTPHM", "cannot evaluate IMRPhenomTPHM at chosen frequencies"),
        ("IMRPhenomPv3", "cannot evaluate IMRPhenomPv3 at chosen frequencies"),
        ("IMRPhenomXAS", "only aligned spins"),
    ):
        with pytest.raises(ValueError, match=reason):
            PrecessingROQLikelihood(
                ifos, make_generator(ifos, waveform_approximant=name), priors=priors
            )


def test_a_disagreement_between_lals_two_calls_is_named(messages):
    ifos, generator, priors, injection = lal_case("IMRPhenomXPHM", arguments=SPIN_TAYLOR, **SMALL)
    ifos[0].meta_data["parameters"] = injection
    PrecessingROQLikelihood(ifos, generator, priors=priors)
    warnings = [line for line in messages if "times the tolerance" in line]
    assert warnings and all("sequence call" in line and "even grid" in line for line in warnings)


def test_a_flag_that_lals_two_calls_treat_differently_is_refused():
    ifos, generator, priors, _ = lal_case("IMRPhenomPv2", arguments={"NonGRDChi2": 0.05}, **SMALL)
    with pytest.raises(ValueError, match=r"sequence call.* Use bilby's GravitationalWaveTransient"):
        PrecessingROQLikelihood(ifos, generator, priors=priors)


@pytest.mark.parametrize("name", ["IMRPhenomD", "IMRPhenomXAS"])
def test_a_basis_of_our_own_and_in_bilbys_format(name, tmp_path):
    domain = Domain((16.0, 18.0), (0.4, 1.0), (0.5, 0.5), fence="none")
    settings = builder.Settings(waveform=name.lower(), draws=1500, maximum_patches=1)
    builder.build_basis(domain, 20, 512, settings=settings, progress=False).save(tmp_path / "a.h5")
    basis = Basis.load(tmp_path / "a.h5")
    assert basis.waveform == name and basis.certificate["passed"]
    export(basis, tmp_path / "b.hdf5", "bilby", 4, 20, 512)
    ifos, generator, priors, injection = lal_case(name, **SMALL)
    priors["chirp_mass"], priors["mass_ratio"] = Uniform(16, 18), Uniform(0.4, 1)
    priors["chi_1"] = priors["chi_2"] = Uniform(-0.5, 0.5)
    for file in ("a.h5", "b.hdf5"):
        ours = PrecessingROQLikelihood(ifos, generator, priors=priors, basis=tmp_path / file)
        assert share(ours, generator, priors, injection) <= 1 and ours.counts["roq"] == 26
        with pytest.raises(ValueError, match=f"is for {name}, but .* IMRPhenomPv2"):
            PrecessingROQLikelihood(
                ifos, make_generator(ifos), priors=priors, basis=tmp_path / file
            )
