"""The native IMRPhenomX models in the likelihood. The slow tests give the manual's figures."""

import itertools
import json
import pickle
import runpy
import time
from pathlib import Path

import bilby
import h5py
import numpy as np
import pytest
from bilby.core.prior import Constraint, PowerLaw, Uniform
from bilby.gw.prior import UniformInComponentsChirpMass, UniformInComponentsMassRatio
from support import (
    TRIGGER,
    WITHOUT_32,
    add_calibration,
    data_folder,
    errors_against_every_bin,
    full_likelihood,
    lal_case,
    make_generator,
    make_priors,
    near_peak,
    prior_draws,
    share_of_tolerance,
    with_wall,
)

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.priors.domain import draw_priors
from bilby_roq_pv2.selection.choice import choose_basis
from bilby_roq_pv2.waveform.approximants import get_model

SMALL = {"names": ["H1", "L1"], "sampling_frequency": 1024}
EXACT = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}
XP, XPHM = "IMRPhenomXP", "IMRPhenomXPHM"


@pytest.mark.parametrize("name", ["IMRPhenomXAS", XP, "IMRPhenomXHM", XPHM])
def test_each_is_native_and_within_the_tolerance(name, messages):
    ifos, generator, priors, injection = lal_case(name, **SMALL)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    points = [injection, *prior_draws(priors, 25, injection["luminosity_distance"])]
    assert share_of_tolerance(ours, full_likelihood(ifos, generator), points) <= 1
    assert ours.counts["roq"] >= 18 and ours.counts["full_grid"] == 0
    assert any(f"{name}, native, on the basis" in line for line in messages)
    assert not any("slower" in line for line in messages)


def test_a_long_signal_with_higher_modes_takes_a_basis_only_if_asked():
    priors, band = make_priors("8s"), (20, 1024)
    free, named = (
        choose_basis(basis, priors, None, *band, model=get_model(XPHM))
        for basis in (None, "8s_xphm")
    )
    assert min(patch.domain.chirp_mass[0] for patch in free.basis.patches) == 10.5
    assert free.fallback_share == pytest.approx((10.5 - 7.93) / (14.76 - 7.93), abs=0.03)
    assert named.fallback_share == 0
    assert choose_basis(None, make_priors("16s"), None, *band, model=get_model(XPHM)).basis is None


def test_a_mode_array_stays_native_on_the_lattice(messages):
    ifos, generator, priors, injection = lal_case(XPHM, arguments=WITHOUT_32, **SMALL)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    points = [injection, *prior_draws(priors, 25, injection["luminosity_distance"])]
    assert share_of_tolerance(ours, full_likelihood(ifos, generator), points) <= 1
    assert ours.counts == {"roq": 0, "multiband": 26, "full_grid": 0}
    assert any("native, on the lattice" in line for line in messages)


@pytest.fixture(scope="module")
def heavy():
    ifos, generator, _, injection = lal_case(XPHM, signal={"chirp_mass": 30.0}, **SMALL)
    priors = make_priors(chirp_mass=Uniform(25, 44))
    return PrecessingROQLikelihood(ifos, generator, priors=priors), priors, injection


def test_each_call_turns_away_the_waveforms_that_the_basis_would_get_wrong(heavy):
    ours, priors, _ = heavy
    draws = draw_priors(priors, 3000, 5)
    errors, is_served = errors_against_every_bin(ours, draws)
    assert errors[is_served].max() < 0.01 and 0.8 < is_served.mean() < 0.99

    def without(*probes):
        blind = pickle.loads(pickle.dumps(ours))
        for patch, which in itertools.product(blind.weights.patches, probes):
            patch.probes[which] = 0
        return errors_against_every_bin(pickle.loads(pickle.dumps(blind)), draws)

    linear, quadratic = np.s_[:, 0], np.s_[:, 1, 1:]
    errors, is_passed = without(linear, quadratic)
    assert errors.max() > 0.1 and is_passed.all()
    for other in (linear, quadratic):  # either set of probes finds the worst by itself
        assert not without(other)[1][errors.argmax()]


@pytest.mark.parametrize(("wall", "lowest", "reference"), [(60, 20, 20), (0, 10, 100), (0, 35, 5)])
def test_other_noise_bands_and_reference_frequencies(wall, lowest, reference):
    """Under the wall, most of a heavy signal is hidden, and the rest must be fitted better."""
    options = {"arguments": {"reference_frequency": reference}, "minimum_frequency": lowest}
    ifos, generator, priors, _ = lal_case(
        XP, "high_mass", signal={"chirp_mass": 60.0}, snr=8, psd=with_wall(wall), **options, **SMALL
    )
    priors["chirp_mass"], priors["mass_1"] = Uniform(30, 170), Constraint(1, 300)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    errors, is_served = errors_against_every_bin(ours, draw_priors(priors, 5000, 5))
    assert errors[is_served].max() < 0.01 and is_served.mean() > 0.3


def test_weights_keep_their_check_in_a_file(heavy, tmp_path):
    ours, priors, _ = heavy
    ours.save_weights(tmp_path / "weights.h5")
    again = PrecessingROQLikelihood(
        ours.interferometers,
        ours.waveform_generator,
        priors=priors,
        weights=tmp_path / "weights.h5",
    )
    draws = draw_priors(priors, 300, 6)
    found = again.log_likelihood_ratio_batch(draws)
    assert found.tolist() == ours.log_likelihood_ratio_batch(draws).tolist()
    assert again.counts["multiband"] > 0 and again.counts["roq"] > 200


@pytest.mark.parametrize("options", [{}, {"time_marginalization": True, "jitter_time": False}])
def test_calibration_and_marginalisation_on_a_fitted_patch(options):
    ifos, generator, _, injection = lal_case(XPHM, signal={"chirp_mass": 30.0}, snr=15, **SMALL)
    priors = make_priors(chirp_mass=Uniform(25, 44), geocent_time=Uniform(TRIGGER, TRIGGER + 0.03))
    add_calibration(ifos, priors)
    points = [draw | injection for draw in prior_draws(priors, 4)]
    ours, lattice = (
        PrecessingROQLikelihood(
            ifos, generator, priors=priors.copy(), distance_marginalization=True, **options | more
        )
        for more in ({}, {"precision": "double"})
    )
    for point in points:
        expected = lattice.log_likelihood_ratio(dict(point))
        assert ours.log_likelihood_ratio(dict(point)) == pytest.approx(expected, abs=0.005)
    assert ours.counts["roq"] == 4


@pytest.mark.parametrize("name", [XP, "IMRPhenomXHM", XPHM])
def test_a_value_does_not_depend_on_the_call_before(name):
    ifos, generator, priors, injection = lal_case(name, **SMALL)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    starts = [injection, *prior_draws(priors, 3, injection["luminosity_distance"])]
    if "tilt_1" in injection:
        starts += [injection | {"tilt_1": 0.0, "tilt_2": np.pi}]
    points = []
    for point in starts:  # each differs from the last in one parameter
        for key in ("phase", *point, "phase"):
            step = 1.5 if key == "geocent_time" else 0.01 * point[key]
            points.append(point := point | {key: point[key] - step * (point[key] != np.pi)})
    in_turn, afresh = [ours.log_likelihood_ratio(point) for point in points], []
    for point in points:
        ours.log_likelihood_ratio(injection | {"chirp_mass": 20.0})
        afresh.append(ours.log_likelihood_ratio(point))
    assert in_turn == afresh and ours.counts["full_grid"] > 0
    columns = {key: np.array([point[key] for point in points]) for key in injection}
    found = pickle.loads(pickle.dumps(ours)).log_likelihood_ratio_batch(columns, 2)
    assert found.tolist() == afresh


def test_spins_in_one_plane_with_the_orbit_are_named_as_lals_jump(messages):
    """Rounding decides which points jump, and so whether this CPU refuses or only warns."""
    ifos, generator, priors, _ = lal_case(XP, signal={"phi_12": np.pi}, **SMALL)
    priors["phi_12"] = np.pi
    try:
        PrecessingROQLikelihood(ifos, generator, priors=priors)
        (said,) = (line for line in messages if line.startswith("WARNING The likelihood differs"))
    except ValueError as refusal:
        said = str(refusal)
    assert "line up there" in said and "Move the tilts or phi_12" in said


def measure(title, ours, generator, points, near):
    """The tolerance holds for 99% of the points, and LAL's own rounding explains the others.

    bilby's default is only reported.
    """
    ifos, name = ours.interferometers, generator.waveform_arguments["waveform_approximant"]
    band = {"minimum_frequency": generator.waveform_arguments["minimum_frequency"]}
    default = full_likelihood(ifos, make_generator(ifos, waveform_approximant=name, **band))
    full = full_likelihood(ifos, generator)
    found, wanted = (
        np.array([one.log_likelihood_ratio(dict(point)) for point in points])
        for one in (ours, full)
    )
    banded = [default.log_likelihood_ratio(dict(point)) for point in points[:near]]
    errors, apart = np.abs(found - wanted), np.abs(found[:near] - banded)
    shares = errors / (0.01 + 1e-4 * (wanted.max() - wanted))
    print(
        f"RESULT {title}: {near} near the peak, ΔlnL median {np.median(errors[:near]):.1e}, "
        f"largest share {shares[:near].max():.2f}; {len(points) - near} prior draws, largest share "
        f"{shares[near:].max():.2f}, {np.mean(shares[near:] <= 1):.1%} within; from bilby's "
        f"default: median {np.median(apart):.2g}, largest {apart.max():.2g}; {ours.counts}"
    )
    assert np.mean(shares[:near] <= 1) >= 0.99 and np.mean(shares[near:] <= 1) >= 0.99
    for row in np.flatnonzero(shares > 1):
        ratios = points[row]["mass_ratio"] * (1 - 1e-12 * np.arange(30))
        scatter = np.ptp(
            [full.log_likelihood_ratio(points[row] | {"mass_ratio": q}) for q in ratios]
        )
        print(f"RESULT {title}: ΔlnL {errors[row]:.3f}, where LAL's own scatter is {scatter:.3f}")
        assert errors[row] < scatter


#: For bilby_pipe's priors: the duration, the signal's chirp mass, and the two numbers of points.
LENGTHS = {
    "high_mass": (4, 70.0, 100, 400),
    "4s": (4, 17.0, 100, 400),
    "8s": (8, 10.8, 100, 200),
    "16s": (16, 7.0, 100, 200),
    "64s": (64, 3.0, 20, 100),
}


@pytest.mark.slow
@pytest.mark.parametrize("prior", LENGTHS)
def test_an_injection_at_snr_30(prior):
    duration, chirp_mass, near, far = LENGTHS[prior]
    signal = {"chirp_mass": chirp_mass}
    ifos, generator, priors, injection = lal_case(XPHM, prior, signal=signal, duration=duration)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    points = near_peak(ours, priors, injection, near, steps=10)
    points += prior_draws(priors, far, injection["luminosity_distance"])
    measure(prior, ours, generator, points, near)
    if prior in ("8s", "16s"):
        named = PrecessingROQLikelihood(ifos, generator, priors=priors, basis=f"{prior}_xphm")
        measure(f"{prior}_xphm", named, generator, points, near)
        assert named.counts["roq"] > 0.6 * len(points)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["high_mass", "4s", "8s", "16s"])
@pytest.mark.parametrize("name", ["IMRPhenomXAS", XP, "IMRPhenomXHM"])
def test_the_other_three_on_the_shipped_bases(name, prior):
    duration, chirp_mass = LENGTHS[prior][:2]
    signal = {"chirp_mass": chirp_mass}
    ifos, generator, priors, injection = lal_case(name, prior, signal=signal, duration=duration)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    points = near_peak(ours, priors, injection, 30, steps=10)
    points += prior_draws(priors, 200, injection["luminosity_distance"])
    measure(f"{name}, {prior}", ours, generator, points, 30)
    if (name, prior) != ("IMRPhenomXHM", "16s"):
        assert ours.counts["roq"] > 0.4 * sum(ours.counts.values())


def analyse(ifos, priors, name, folder, **options):
    """A run of smc_roq, which is held to the tolerance at its samples and on the prior."""
    start, band = time.process_time(), {"minimum_frequency": ifos[0].minimum_frequency}
    generator = make_generator(ifos, waveform_approximant=name, **band, **EXACT)
    run_priors = priors.copy()
    ours = PrecessingROQLikelihood(
        ifos,
        generator,
        priors=run_priors,
        distance_marginalization=True,
        phase_marginalization=name == XP,
    )
    result = bilby.run_sampler(
        ours, run_priors, sampler="smc_roq", seed=1, outdir=str(folder), label=name, save="hdf5",
        conversion_function=bilby.gw.conversion.generate_all_bbh_parameters, **options,
    )  # fmt: skip
    quantiles = result.posterior[["chirp_mass", "mass_ratio", "chi_eff", "luminosity_distance"]]
    print(
        f"RESULT {name}: ln B {result.log_bayes_factor:.2f} ± {result.log_evidence_err:.2f}; "
        f"{result.num_likelihood_evaluations:,} calls, {time.process_time() - start:.0f} CPU s\n"
        f"{quantiles.quantile([0.05, 0.5, 0.95])}"
    )
    check = ours.check_posterior(result, samples=500)
    print(f"RESULT {name}: {check}")
    assert check["reweighting_efficiency"] > 0.99
    points = result.posterior[list(priors.sample())].sample(100, random_state=1).to_dict("records")
    points += prior_draws(priors, 300, result.posterior["luminosity_distance"].median())
    measure(name, PrecessingROQLikelihood(ifos, generator, priors=priors), generator, points, 100)
    return result


@pytest.mark.slow
def test_gw150914(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "real_events.py"))
    ifos, priors = (
        example["load_data"]("GW150914", data_folder()),
        example["make_priors"]("GW150914"),
    )
    posterior = analyse(ifos, priors, XPHM, tmp_path).posterior
    for name, (low, high) in example["EVENTS"]["GW150914"].published.items():
        assert low < posterior[name].median() < high


@pytest.mark.slow
def test_gw190814_has_higher_modes(tmp_path):
    """One detector, so the sky is fixed."""
    if not (path := data_folder() / "events" / "GW190814.hdf5").exists():
        pytest.skip(f"There is no {path}.")
    ifos = bilby.gw.detector.InterferometerList(["L1"])
    with h5py.File(path) as file:
        facts, strain, psd = dict(file.attrs), file["L1/strain"][:], file["L1/psd"][:]
    segment = (facts[key] for key in ("sampling_frequency", "duration", "start_time"))
    ifos[0].set_strain_data_from_frequency_domain_strain(strain, *segment)
    ifos[0].minimum_frequency, ifos[0].maximum_frequency = 40.0, 400.0
    ifos[0].power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
        ifos[0].frequency_array, psd
    )
    best = json.loads(facts["best_fit"])
    priors = make_priors(
        "16s",
        facts["trigger_time"],
        chirp_mass=UniformInComponentsChirpMass(6.2, 6.6),
        mass_ratio=UniformInComponentsMassRatio(0.05, 1),
        luminosity_distance=PowerLaw(2, 20, 1000, "luminosity_distance"),
        geocent_time=Uniform(best["geocent_time"] - 0.05, best["geocent_time"] + 0.05),
        ra=best["ra"],
        dec=best["dec"],
    )
    without, result = (
        analyse(ifos, priors, name, tmp_path, effective_samples=2000) for name in (XP, XPHM)
    )
    assert result.log_bayes_factor > without.log_bayes_factor + 5
    assert result.posterior["mass_ratio"].median() == pytest.approx(0.112, abs=0.015)
