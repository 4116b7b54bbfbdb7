"""The tolerance, against bilby's ordinary likelihood, in every ordinary situation."""

import copy
import inspect
import pickle

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Cosine, Gaussian, Sine, Uniform
from bilby.gw import conversion
from support import (
    BEHIND_THE_FENCE,
    TRIGGER,
    assert_within_tolerance,
    full_likelihood,
    make_data,
    make_generator,
    make_priors,
    near_peak,
    prior_draws,
    share_of_tolerance,
)

import bilby_roq_pv2
from bilby_roq_pv2 import PrecessingROQLikelihood, binary_black_hole_pv2


def check(ifos, injection, priors=None, generator=None, reference=None, basis=None, **options):
    priors, generator = priors or make_priors(), generator or make_generator(ifos)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors, basis=basis, **options)
    full = full_likelihood(ifos, reference or generator, **options)
    assert_within_tolerance(ours, full, priors, injection)
    return ours


@pytest.fixture(scope="module")
def standard():
    ifos, injection = make_data()
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=make_priors())
    return ours, full_likelihood(ifos), injection


def test_near_the_peak_and_over_the_prior(standard):
    ours, full, injection = standard
    assert_within_tolerance(ours, full, make_priors(), injection, peak=40, prior=400)
    assert ours.log_likelihood(injection) == pytest.approx(full.log_likelihood(injection), abs=0.01)


def test_it_has_bilbys_arguments_and_defaults():
    ours = inspect.signature(PrecessingROQLikelihood).parameters
    theirs = inspect.signature(bilby.gw.GravitationalWaveTransient).parameters
    assert [(p.name, p.default) for p in ours.values()][: len(theirs)] == [
        (p.name, p.default) for p in theirs.values()
    ]
    assert {p.kind for p in ours.values()} == {inspect.Parameter.POSITIONAL_OR_KEYWORD}
    assert all(hasattr(bilby_roq_pv2, name) for name in bilby_roq_pv2.__all__)


def test_the_users_generator_and_random_state_are_left_alone():
    ifos, _ = make_data(["H1"])
    generator = make_generator(ifos)
    generator.start_time = 0
    before = copy.deepcopy(generator.waveform_arguments)
    state = bilby.core.utils.random.rng.bit_generator.state
    ours = PrecessingROQLikelihood(ifos, generator, priors=make_priors())
    assert (generator.start_time, generator.waveform_arguments) == (0, before)
    assert ours.waveform_generator is not generator
    assert bilby.core.utils.random.rng.bit_generator.state == state


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("8s", {"duration": 8, "chirp_mass": 9.0, "sampling_frequency": 4096}),
        ("high_mass", {"chirp_mass": 60.0}),
        ("4s", {"duration": 4.3, "sampling_frequency": 2000}),
        ("4s", {"duration": 16 / 1.7, "sampling_frequency": 1024 * 1.7}),
        ("4s", {"chirp_mass": 12.5, "sampling_frequency": 512}),  # the band ends at Nyquist
        ("4s", {"chirp_mass": 30.0, "duration": 8, "minimum_frequency": 10}),
        ("4s", {"names": ["H1"]}),
        ("4s", {"names": ["H1", "L1", "V1", "K1", "A1"]}),
        ("4s", {"names": ["ET"]}),
        ("4s", {"geocent_time": 0.013}),
    ],
    ids=str,
)
def test_segments_bands_and_networks(name, data):
    ifos, injection = make_data(**data)
    changes = {"chirp_mass": Uniform(25, 45)} if "minimum_frequency" in data else {}
    priors = make_priors(name, injection["geocent_time"] - 0.013, **changes)
    assert check(ifos, injection, priors).counts["roq"] > 0


@pytest.mark.parametrize("tilt", [2.7, 3.12])
def test_an_injection_behind_the_fence(tilt):
    ifos, injection = make_data(**BEHIND_THE_FENCE | {"tilt_1": tilt})
    counts = check(ifos, injection).counts
    assert counts["multiband"] > counts["roq"] / 10


def test_each_detector_has_its_own_band_mask_and_psd():
    ifos, injection = make_data()
    ifos[0].minimum_frequency, ifos[1].maximum_frequency, ifos[2].maximum_frequency = 30, 896, 200
    ifos[0].strain_data.notch_list = [(59, 61.5), (119, 121)]
    mask = ifos[1].frequency_mask.copy()
    mask[400:420] = False
    ifos[1].strain_data.frequency_mask = mask
    psd = ifos[2].power_spectral_density_array.copy()
    psd[300:310] = np.inf
    ifos[2].power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
        frequency_array=ifos.frequency_array, psd_array=psd
    )
    ifos[2].power_spectral_density.get_power_spectral_density_array = lambda frequency_array: psd
    check(ifos, injection)


def test_the_waveforms_band_counts_as_in_bilby(messages):
    ifos, injection = make_data()
    generator = make_generator(ifos, minimum_frequency=28, maximum_frequency=150)
    check(ifos, injection, generator=generator)
    assert any("waveform at 28 Hz" in line for line in messages)


@pytest.mark.parametrize(
    ("model", "default"),
    [
        (bilby.gw.source.lal_binary_black_hole, 50.0),
        (binary_black_hole_pv2, 50.0),
        (bilby.gw.source.binary_black_hole_roq, 20.0),
    ],
)
def test_the_reference_frequency_defaults_as_in_the_users_model(model, default):
    ifos, injection = make_data(["H1", "L1"])
    generator = make_generator(
        ifos, model, reference_frequency=None, waveform_approximant="IMRPhenomPV2"
    )
    check(ifos, injection, None, generator, make_generator(ifos, reference_frequency=default))


@pytest.mark.parametrize("model", [bilby.gw.source.lal_binary_black_hole, binary_black_hole_pv2])
def test_the_waveform_starts_at_20_hz_by_default_as_in_the_users_model(model):
    ifos, injection = make_data(["H1"], minimum_frequency=15)
    check(ifos, injection, generator=make_generator(ifos, model, minimum_frequency=None))


def test_lal_as_the_back_end(messages):
    ifos, injection = make_data(["H1", "L1"])
    generator = make_generator(ifos, binary_black_hole_pv2, backend="lal")
    ours = PrecessingROQLikelihood(ifos, generator, priors=make_priors())
    points = [injection, injection | BEHIND_THE_FENCE, *prior_draws(make_priors(), 20, 500.0)]
    assert share_of_tolerance(ours, full_likelihood(ifos), points) <= 1
    assert ours.compiled(list(injection))
    assert any("IMRPhenomPv2, through LAL, on the basis" in line for line in messages)


def test_a_detectors_reference_time():
    ifos, injection = make_data()
    ifos[0].reference_time = TRIGGER - 600
    check(ifos, injection)


@pytest.mark.parametrize(
    ("changes", "route"),
    [
        ({"chirp_mass": 11.9}, "multiband"),
        ({"chirp_mass": 300.0}, None),
        ({"a_1": 1.0, "a_2": 0.995}, "multiband"),
        ({"mass_ratio": 0.05}, None),
        ({"chirp_mass": 3.0}, "full_grid"),
        ({"geocent_time": TRIGGER + 1.7}, "full_grid"),
        ({"geocent_time": TRIGGER - 4000}, "full_grid"),
        ({"mass_ratio": 2.0}, "roq"),
    ],
    ids=str,
)
def test_points_beyond_the_priors_get_the_right_value(standard, changes, route):
    ours, full, injection = standard
    before = ours.counts
    assert share_of_tolerance(ours, full, [injection | changes]) <= 1
    assert route is None or ours.counts[route] == before[route] + 1


def test_priors_wider_than_a_named_basis(messages):
    ifos, injection = make_data(duration=8, chirp_mass=7.7, a_1=0.995)
    priors = make_priors("8s", chirp_mass=Uniform(7, 9), a_1=Uniform(0, 1))
    check(ifos, injection, priors, basis="8s")
    assert any("WARNING" in line and "slower multiband" in line for line in messages)


@pytest.mark.parametrize("factor", [4 / 7, 0.7, 1.3])
def test_any_scale_factor(factor):
    ifos, injection = make_data(chirp_mass=17 / factor, minimum_frequency=20 * factor, duration=8)
    priors = make_priors(chirp_mass=Uniform(13 / factor, 40 / factor))
    ours = PrecessingROQLikelihood(
        ifos, make_generator(ifos), priors=priors, basis="4s", roq_scale_factor=factor
    )
    assert_within_tolerance(ours, full_likelihood(ifos), priors, injection)
    assert ours.counts["roq"] > 20 * ours.counts["multiband"]


def test_a_signal_longer_than_the_segment_warns_and_agrees(messages):
    ifos, injection = make_data(chirp_mass=9.0)
    check(ifos, injection, make_priors("8s"))
    assert any("WARNING" in line and "longer than the 4 s segment" in line for line in messages)


@pytest.mark.parametrize("prior", [Gaussian(TRIGGER + 0.01, 0.005), TRIGGER + 0.013], ids=str)
def test_gaussian_and_fixed_time_priors(prior):
    ifos, injection = make_data()
    assert check(ifos, injection, make_priors(geocent_time=prior)).counts["full_grid"] == 0


@pytest.mark.parametrize(("frame", "time"), [("H1L1", "H1"), ("L1V1", "geocent"), ("sky", "L1")])
def test_detector_frames(frame, time):
    ifos, injection = make_data()
    changes = {"geocent_time": None} | {f"{time}_time": Uniform(TRIGGER - 0.1, TRIGGER + 0.1)}
    if frame != "sky":
        changes |= {"ra": None, "dec": None, "zenith": Sine(), "azimuth": Uniform(0, 2 * np.pi)}
    priors, options = make_priors(**changes), {"reference_frame": frame, "time_reference": time}
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors, **options)
    draws = pd.DataFrame(prior_draws(priors, 40_000))
    for name in set(injection).intersection(draws) - {"ra", "dec", "geocent_time"}:
        draws[name] = injection[name]
    best = draws.iloc[np.argmax(ours.log_likelihood_ratio_batch(draws))].to_dict()
    assert ours.log_likelihood_ratio(best) > 100
    assert_within_tolerance(ours, full_likelihood(ifos, **options), priors, best)
    # An injection's own parameters are in the sky frame.
    assert ours.log_likelihood_ratio(injection) == pytest.approx(
        full_likelihood(ifos).log_likelihood_ratio(injection), abs=0.01
    )


NO_MASSES = {"chirp_mass": None, "mass_ratio": None, "mass_1": None, "mass_2": None}
NO_TILTS = {"tilt_1": None, "tilt_2": None}
NO_SPINS = NO_TILTS | {"a_1": None, "a_2": None}
CHI = {"chi_1": Uniform(-0.6, 0.6), "chi_2": bilby.gw.prior.AlignedSpin(Uniform(0, 0.8))}
COSINE = Uniform(-1, 1)


@pytest.mark.parametrize(
    ("changes", "is_fast"),
    [
        (NO_MASSES | {"mass_1": Uniform(15, 45), "mass_2": Uniform(15, 45)}, True),
        ({"mass_ratio": None, "symmetric_mass_ratio": Uniform(0.1, 0.25)}, True),
        ({"chirp_mass": None, "total_mass": Uniform(50, 90)}, True),
        (NO_MASSES | {"mass_1": Uniform(40, 50), "mass_ratio": Uniform(0.2, 1)}, True),
        (NO_SPINS | CHI | {"phi_12": None, "phi_jl": None}, True),
        (NO_SPINS | CHI | {"chi_1_in_plane": Uniform(0, 0.5), "chi_2_in_plane": 0.1}, True),
        (NO_TILTS | {"a_1": 0.7, "a_2": 0.9} | CHI, True),
        (NO_TILTS | {"cos_tilt_1": COSINE, "cos_tilt_2": -1.0}, True),
        ({"theta_jn": None, "cos_theta_jn": COSINE}, True),
        ({"phase": None, "delta_phase": Uniform(0, 2 * np.pi)}, True),
        ({"a_1": 0.0, "tilt_2": np.pi, "dec": Cosine()}, True),
        (NO_MASSES | {"mass_2": Uniform(15, 20), "mass_ratio": Uniform(0.3, 1)}, False),
        (NO_MASSES | {"mass_1_source": Uniform(20, 30), "mass_2_source": Uniform(15, 20)}, False),
        ({"luminosity_distance": None, "redshift": Uniform(0.05, 0.2)}, False),
    ],
    ids=lambda value: "-".join(k for k in value if value[k]) if isinstance(value, dict) else "",
)
def test_parametrisations(standard, changes, is_fast, messages):
    weighted, full, injection = standard
    ifos, priors = weighted.interferometers, make_priors(**changes)
    ours = PrecessingROQLikelihood(
        ifos, make_generator(ifos), priors=priors, weights=weighted.weights
    )
    distance = injection["luminosity_distance"] if "redshift" not in changes else None
    points = prior_draws(priors, 25, distance)
    assert share_of_tolerance(ours, full, points) <= 1
    assert (ours.compiled(list(points[0])) is not None) == is_fast
    assert any("Calls are slower" in line for line in messages) != is_fast
    one_by_one = [ours.log_likelihood_ratio(point) for point in points]
    assert ours.log_likelihood_ratio_batch(pd.DataFrame(points)) == pytest.approx(
        one_by_one, rel=1e-5, abs=1e-3
    )


def from_log_mass(parameters):
    """Not vectorised, and not harmless if applied twice."""
    parameters = parameters | {"chirp_mass": float(np.exp(parameters["log_chirp_mass"]))}
    parameters["phase"] = 2 * parameters["phase"]
    return conversion.convert_to_lal_binary_black_hole_parameters(parameters)


def test_a_users_own_conversion(messages):
    ifos, injection = make_data(["H1", "L1"])
    injection |= {"log_chirp_mass": np.log(17.0), "phase": 0.65}
    del injection["chirp_mass"]
    priors = make_priors(
        chirp_mass=None, mass_1=None, mass_2=None, log_chirp_mass=Uniform(2.6, 3.2)
    )
    ours = check(ifos, injection, priors, make_generator(ifos, conversion=from_log_mass))
    assert ours.log_likelihood_ratio(injection) > 350
    assert ours.check_posterior(pd.DataFrame([injection]))["largest_error"] < 0.01
    assert any("its own parameter_conversion" in line for line in messages)


def test_the_keys_decide_as_in_bilby_from_call_to_call(standard):
    ours, full, injection = standard
    points = [
        injection,
        injection | {"mass_1": 31.0, "mass_2": 12.0},
        injection | {"cos_theta_jn": 0.1, "chi_1": 0.2},
        injection | {"label": "text", "H1_matched_filter_snr": 1j},
        dict(reversed(injection.items())),
    ]
    assert share_of_tolerance(ours, full, points) <= 1
    assert ours.log_likelihood_ratio(pd.Series(injection)) == ours.log_likelihood_ratio(injection)


def test_batches_threads_and_pickles_give_the_same_bits(standard):
    ours, _, _ = standard
    points = prior_draws(make_priors(), 1500, 600.0)
    expected = [ours.log_likelihood_ratio(point) for point in points]
    table = pd.DataFrame(points).assign(approximant="IMRPhenomPv2")
    assert ours.log_likelihood_ratio_batch(table, threads=3).tolist() == expected
    again = pickle.loads(pickle.dumps(ours))
    arrays = {name: table[name].to_numpy() for name in table}
    assert again.log_likelihood_ratio_batch(arrays).tolist() == expected
    assert len(ours.log_likelihood_ratio_batch(table.iloc[:0])) == 0


def test_inner_products_are_bilbys(standard):
    ours, full, injection = standard
    strain = full.waveform_generator.frequency_domain_strain(injection)
    snrs = [full.calculate_snrs(strain, ifo, parameters=injection) for ifo in full.interferometers]
    d_inner_h, h_inner_h = ours.inner_products_batch(injection)
    assert d_inner_h[0] == pytest.approx([one.d_inner_h for one in snrs], abs=0.01)
    assert h_inner_h[0] == pytest.approx([one.optimal_snr_squared for one in snrs], abs=0.01)


def test_without_priors_a_named_basis_serves():
    ifos, injection = make_data(["H1"])
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), basis="4s")
    assert share_of_tolerance(ours, full_likelihood(ifos), [injection]) <= 1


def test_snr_100_needs_nothing_from_the_detectors_meta_data():
    ifos, injection = make_data(snr=100)
    assert not ifos[0].meta_data.get("optimal_SNR")
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=make_priors())
    points = [injection | {"geocent_time": TRIGGER + 0.013 + t} for t in np.arange(12) * 1e-5]
    assert share_of_tolerance(ours, full_likelihood(ifos), points) <= 1


def test_snr_1000_is_right_or_gets_a_warning_that_states_the_error(messages):
    ifos, injection = make_data(snr=1000)
    ifos[0].meta_data["parameters"] = injection
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=make_priors())
    is_warned = any("WARNING" in line and "differs from bilby's full" in line for line in messages)
    assert is_warned == (share_of_tolerance(ours, full_likelihood(ifos), [injection]) > 1)
    assert ours.meta_data["roq"]["precision"] == "double"


def test_the_result_will_say_what_was_used_and_found(standard):
    ours, _, injection = standard
    record = ours.meta_data["roq"]
    assert record["version"] == bilby_roq_pv2.__version__
    assert record["basis"] == "4s" and len(record["basis_hash"]) > 15
    assert record["start_up_check"]["best_snr"] > 25
    assert 0 < record["start_up_check"]["share_of_tolerance"] < 1
    found = ours.check_posterior(pd.DataFrame([injection, injection | BEHIND_THE_FENCE] * 2))
    assert found["samples"] == 4 and found["fallback_share"] == 0.5
    assert 0 < found["largest_error"] < 0.05


def test_a_check_of_few_samples_still_finds_the_worst_of_many(standard):
    ours, _, injection = standard
    posterior = pd.DataFrame(near_peak(ours, make_priors(), injection, 90, 20))
    few, every = (ours.check_posterior(posterior, samples=count) for count in (9, 90))
    assert (few["samples"], every["samples"]) == (9, 90)
    assert few["largest_error"] == every["largest_error"]


def test_per_detector_values_on_both_sides_of_every_boundary(standard):
    ours, full, injection = standard
    for patch in ours.weights.patches:
        for edge in patch.domain.chirp_mass:
            for side in (0.999999, 1.000001):
                point = injection | {"chirp_mass": edge * side}
                found = ours.compute_per_detector_log_likelihood(dict(point))
                wanted = full.compute_per_detector_log_likelihood(dict(point))
                for name in ("H1_log_likelihood", "L1_log_likelihood", "V1_log_likelihood"):
                    assert found[name] == pytest.approx(wanted[name], abs=0.01, rel=1e-4)
