"""Heavy, loud and oddly recorded signals get the right value, with no action from the user."""

import bilby
import numpy as np
import pytest
from bilby.core.prior import Categorical, LogUniform, PowerLaw, Uniform
from bilby.gw.detector import PowerSpectralDensity
from support import (
    add_calibration,
    assert_within_tolerance,
    errors_against_every_bin,
    full_likelihood,
    make_data,
    make_generator,
    make_priors,
    near_peak,
    prior_draws,
    share_of_tolerance,
    with_wall,
)

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.adapter import comparison
from bilby_roq_pv2.priors.domain import draw_priors

SMALL = {"names": ["H1", "L1"], "sampling_frequency": 1024}
NO_LIMITS = {"mass_1": None, "mass_2": None}


def check(ifos, injection, priors, **options):
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors.copy(), **options)
    assert_within_tolerance(ours, full_likelihood(ifos), priors, injection)
    return ours


@pytest.mark.parametrize(("chirp_mass", "lowest"), [(160, 40), (300, 20), (600, 20), (800, 10)])
def test_heavy_binaries(chirp_mass, lowest):
    data = make_data(
        duration=8, minimum_frequency=lowest, chirp_mass=chirp_mass, mass_ratio=0.8, **SMALL
    )
    masses = {"chirp_mass": Uniform(80, 1.05 * chirp_mass), "mass_ratio": Uniform(0.5, 1)}
    check(*data, make_priors("high_mass", **masses, **NO_LIMITS))


def test_draws_far_louder_than_the_data_with_the_models_end_in_band():
    ifos, injection = make_data(duration=8, chirp_mass=800, mass_ratio=0.8)
    masses = {"chirp_mass": Uniform(540, 640), "mass_ratio": Uniform(0.7, 1)}
    priors = make_priors("high_mass", **masses, **NO_LIMITS)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors)
    points = [injection, *prior_draws(priors, 150, injection["luminosity_distance"])]
    assert share_of_tolerance(ours, full_likelihood(ifos), points) <= 1


def test_any_mass_prior_however_wide():
    ifos, injection = make_data(["H1"], sampling_frequency=512)
    masses = {"chirp_mass": LogUniform(0.05, 1e5), "mass_ratio": LogUniform(0.002, 1)}
    priors = make_priors(**masses, **NO_LIMITS, geocent_time=injection["geocent_time"])
    generator = make_generator(ifos, catch_waveform_errors=True)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    points = prior_draws(priors, 150, injection["luminosity_distance"])
    points = [point for point in points if ours.log_likelihood_ratio(point) > -1e300]
    assert len(points) > 40
    assert share_of_tolerance(ours, full_likelihood(ifos), [injection, *points]) <= 1


def test_a_noise_curve_that_rolls_off_below_nyquist():
    def rolled_off(psd):
        frequencies = np.arange(0, 2048.25, 0.25)
        power = np.nan_to_num(psd.power_spectral_density_interpolated(frequencies), posinf=1e-40)
        power *= 10 ** np.interp(frequencies, [1700, 2000], [0, -5])
        return PowerSpectralDensity(frequency_array=frequencies, psd_array=power)

    data = make_data(["H1", "L1"], 16, 4096, snr=20, psd=rolled_off, chirp_mass=6.4)
    check(*data, make_priors("16s", chirp_mass=Uniform(6.3, 6.5)))


@pytest.mark.parametrize(("wall", "is_whole"), [(35, True), (55, False), (60, False), (80, False)])
def test_noise_that_hides_most_of_a_heavy_signal(messages, wall, is_whole):
    """It spoils a few draws in a hundred, and only the heaviest."""
    data = {"psd": with_wall(wall), **SMALL}
    ifos, _ = make_data(chirp_mass=100, snr=8, **data)
    priors = make_priors("high_mass", chirp_mass=Uniform(45, 170), **NO_LIMITS)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors)
    draws = draw_priors(priors, 4000, 5)
    errors, is_served = errors_against_every_bin(ours, draws)
    assert errors[is_served].max() < 0.01
    assert any("are left out" in line for line in messages) != is_whole
    # The lattice takes more care the louder a call is, so its worst draw is made the signal.
    worst = {name: float(values[errors.argmax()]) for name, values in draws.items()}
    check(*make_data(**worst, **data), priors)


@pytest.mark.parametrize(("wall", "slope"), [(55, -2), (60, -3)])
def test_and_those_heavy_signals_in_the_tail_of_a_prior(wall, slope):
    ifos, _ = make_data(chirp_mass=100, snr=8, psd=with_wall(wall), **SMALL)
    priors = make_priors("high_mass", chirp_mass=PowerLaw(slope, 15, 170), **NO_LIMITS)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors.copy())
    priors["chirp_mass"] = Uniform(100, 170)
    errors, is_served = errors_against_every_bin(ours, draw_priors(priors, 2000, 5))
    assert errors[is_served].max(initial=0) < 0.01


def test_snr_100_goes_over_to_the_lattice_and_says_so(messages):
    ours = check(*make_data(snr=100, **SMALL), make_priors())
    assert not ours.weights.patches and ours.meta_data["roq"]["basis"] == "lattice"
    assert any("SNR of" in line and "Going over to the multiband" in line for line in messages)


def test_a_loud_peak_that_the_search_missed_is_still_right():
    ifos, injection = make_data(snr=50, **SMALL)
    elsewhere = make_priors(chirp_mass=Uniform(17.9, 18), ra=4.0, dec=0.5, a_1=0.0, a_2=0.0)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=elsewhere, basis="4s")
    faint = injection | {"luminosity_distance": 10 * injection["luminosity_distance"]}
    assert share_of_tolerance(ours, full_likelihood(ifos), [faint, injection]) <= 1
    assert ours.counts == {"roq": 1, "multiband": 1, "full_grid": 0}


@pytest.mark.parametrize("options", [{"precision": "double"}, {}])
def test_snr_300_in_double_precision(options):
    ours = check(*make_data(snr=300, **SMALL), make_priors(), **options)
    assert ours.meta_data["roq"]["precision"] == "double"


@pytest.mark.parametrize("marginalised", [False, True])
def test_double_precision_is_smooth_enough_for_finite_differences(marginalised):
    ifos, injection = make_data(snr=20, **SMALL)
    options = {"distance_marginalization": marginalised, "phase_marginalization": marginalised}
    priors = make_priors(luminosity_distance=Uniform(10, 5000))  # its table has no corners
    ours = PrecessingROQLikelihood(
        ifos, make_generator(ifos), priors=priors, precision="double", **options
    )

    def curvature(likelihood, name, step):
        low, middle, high = (
            likelihood.log_likelihood_ratio(injection | {name: injection[name] + k * step})
            for k in (-1, 0, 1)
        )
        return (low - 2 * middle + high) / step**2

    for name in ("chirp_mass", "mass_ratio", "a_1", "theta_jn", "ra"):
        wanted = curvature(ours if marginalised else full_likelihood(ifos), name, 1e-4)
        assert curvature(ours, name, 1e-5) == pytest.approx(wanted, rel=0.01)


def test_double_precision_refuses_a_basis_and_a_typo():
    ifos, _ = make_data(**SMALL)
    for options in ({"precision": "double", "basis": "4s"}, {"precision": "float64"}):
        with pytest.raises(ValueError, match="precision"):
            PrecessingROQLikelihood(ifos, make_generator(ifos), priors=make_priors(), **options)


@pytest.mark.parametrize("time_reference", ["geocent", "H1"])
def test_a_leap_second_inside_the_time_prior(time_reference):
    sidereal_time = bilby.gw.utils.greenwich_mean_sidereal_time
    seconds = range(1167264016, 1167264021)
    step = min(seconds, key=lambda time: sidereal_time(time + 0.1) - sidereal_time(time - 0.1))
    ifos, injection = make_data(geocent_time=step - 0.03, **SMALL)
    name = f"{time_reference}_time"
    delay = ifos[0].time_delay_from_geocenter(injection["ra"], injection["dec"], step - 0.03)
    injection[name] = injection.pop("geocent_time") + delay * (time_reference == "H1")
    priors = make_priors(**{"geocent_time": None, name: Uniform(step - 0.06, step + 0.14)})
    options = {"time_reference": time_reference}
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors, **options)
    full = full_likelihood(ifos, **options)
    points = near_peak(ours, priors, injection, 10)
    points += [point | {name: point[name] + 3e-4} for point in points]
    assert share_of_tolerance(ours, full, points) <= 0.4


def test_precomputed_curves_with_a_sampled_index():
    ifos, injection = make_data(**SMALL)
    priors = make_priors()
    for ifo in ifos:
        band = ifo.frequency_array[ifo.frequency_mask]
        curves = bilby.gw.calibration.Precomputed.constant_uncertainty_spline
        ifo.calibration_model = curves(0.05, 0.05, band, n_nodes=6, label=ifo.name, n_curves=8)
        priors[f"recalib_index_{ifo.name}"], injection[f"recalib_index_{ifo.name}"] = (
            Categorical(8),
            3,
        )
    ours = check(ifos, injection, priors)
    assert ours.compiled(list(injection))
    with pytest.raises(ValueError, match=r"recalib_index_L1 is 8.0: it must be from 0 to 7"):
        ours.log_likelihood_ratio(injection | {"recalib_index_L1": 8})
    del priors["recalib_index_H1"]
    with pytest.raises(ValueError, match="lack recalib_index_H1"):
        PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors)


@pytest.fixture
def judged(monkeypatch):
    """The chirp masses at which the start-up check asks bilby, as if the signal were long."""
    asked, ask = [], comparison.full_value
    monkeypatch.setattr(comparison, "_BINS_FOR_BILBY", 1)

    def noting(reference, point):
        masses = point["mass_1"], point["mass_2"]
        asked.append(bilby.gw.conversion.component_masses_to_chirp_mass(*masses))
        return ask(reference, point)

    monkeypatch.setattr(comparison, "full_value", noting)
    return asked


def test_for_a_long_signal_bilby_judges_the_best_fit_and_a_prior_draw(judged):
    (ifos, injection), priors = make_data(**SMALL), make_priors()
    add_calibration(ifos, priors)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors)
    assert len(judged) == ours.meta_data["roq"]["start_up_check"]["points"] == 3
    offsets = np.abs(np.array(judged) - injection["chirp_mass"])
    assert offsets[-1] < 1 < offsets[0]  # the best fit is judged last


def test_and_all_the_points_if_one_of_those_is_off(judged, monkeypatch):
    ask = comparison.full_value
    monkeypatch.setattr(comparison, "full_value", lambda *given: ask(*given) + 0.008)
    ifos, _ = make_data(**SMALL)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=make_priors())
    assert ours.meta_data["roq"]["start_up_check"]["points"] == 12
