"""The vectorised conversion against bilby's ``generate_all_bbh_parameters``."""

import copy

import bilby
import numpy as np
import pytest
import support
from bilby.core.prior import Sine, Uniform
from bilby.core.utils import random
from bilby.gw import conversion
from pandas import DataFrame
from scipy import stats

from bilby_roq_pv2 import PrecessingROQLikelihood, generate_all_bbh_parameters

NARROW = {"chirp_mass": Uniform(16, 18), "mass_ratio": Uniform(0.4, 1)}
DETECTOR_FRAME = {
    "ra": None,
    "dec": None,
    "geocent_time": None,
    "zenith": Sine(),
    "azimuth": Uniform(0, 2 * np.pi),
    "H1_time": Uniform(support.TRIGGER - 0.1, support.TRIGGER + 0.1),
}


@pytest.fixture(scope="module")
def data():
    return support.make_data(("H1", "L1"), sampling_frequency=1024.0, snr=15)


def draws(priors, count):
    random.seed(4)
    return DataFrame(priors.sample(count))


def assert_same_columns(ours, theirs, skip=()):
    assert list(ours) == list(theirs)
    for name in theirs:
        if name == "waveform_approximant":
            assert list(np.atleast_1d(ours[name])) == list(np.atleast_1d(theirs[name]))
        elif name not in skip:
            # bilby finds redshifts to about 1e-8; the rest is the likelihood's tolerance.
            is_from_likelihood = name.endswith(("_snr", "_log_likelihood"))
            rtol, atol = (1e-4, 0.01) if is_from_likelihood else (1e-6, 1e-12)
            rtol = 1e-15 if name.endswith("_time") else rtol
            np.testing.assert_allclose(ours[name], theirs[name], rtol, atol, err_msg=name)


@pytest.mark.parametrize("kind", [DataFrame, dict])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"luminosity_distance": bilby.core.prior.LogUniform(1, 1e5)},
        {"luminosity_distance": 440.0},
        {"a_2": 0.0},
        {"tilt_1": 0.0, "tilt_2": np.pi},
        {"mass_ratio": Uniform(0.02, 0.1), "tilt_1": Uniform(3, np.pi), "mass_1": None},
        dict.fromkeys(["a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl"])
        | {"chi_1": Uniform(-0.5, 0.5), "chi_2": Uniform(-0.5, 0.5)},
    ],
)
def test_without_a_likelihood(kind, changes):
    priors = support.make_priors(**changes)
    samples = kind({name: column.to_numpy() for name, column in draws(priors, 20).items()})
    names = list(samples)
    ours = generate_all_bbh_parameters(samples)
    assert type(ours) is kind
    assert list(samples) == names
    assert_same_columns(ours, conversion.generate_all_bbh_parameters(samples))


def test_source_frame_masses_in_another_cosmology():
    samples = draws(support.make_priors(), 10).rename(columns={"chirp_mass": "chirp_mass_source"})
    usual = generate_all_bbh_parameters(samples)
    before = bilby.gw.cosmology.get_cosmology()
    bilby.gw.cosmology.set_cosmology("WMAP5")
    try:
        ours = generate_all_bbh_parameters(samples)
        theirs = conversion.generate_all_bbh_parameters(samples)
    finally:
        bilby.gw.cosmology.set_cosmology(before)
    assert_same_columns(ours, theirs)
    assert np.all(ours["redshift"] > 1.01 * usual["redshift"])


def test_a_single_sample_and_a_distance_without_a_redshift():
    assert generate_all_bbh_parameters(support.INJECTION)["chi_p"] == pytest.approx(
        0.6 * np.sin(1.1)
    )
    with pytest.raises(ValueError, match="luminosity_distance"):
        generate_all_bbh_parameters(support.INJECTION | {"luminosity_distance": np.array([1, -1])})


@pytest.mark.parametrize("is_detector_frame", [False, True])
def test_against_bilbys_function_on_its_full_likelihood(data, is_detector_frame):
    ifos, _ = data
    frame = {"reference_frame": ["H1", "L1"], "time_reference": "H1"} if is_detector_frame else {}
    priors = support.make_priors(**NARROW, **(DETECTOR_FRAME if is_detector_frame else {}))
    likelihood = PrecessingROQLikelihood(ifos, support.make_generator(ifos), priors=priors, **frame)
    samples = draws(priors, 12)
    ours = generate_all_bbh_parameters(samples, likelihood, priors)
    full = support.full_likelihood(ifos, **frame)
    assert_same_columns(ours, conversion.generate_all_bbh_parameters(samples, full, priors))
    assert {"H1_matched_filter_snr", "L1_log_likelihood", "ra", "geocent_time"} <= set(ours)
    assert set(ours["reference_frequency"]) == {20.0}


def test_marginalised_parameters_come_back_with_their_priors(data):
    ifos, injection = data
    priors = support.make_priors(**NARROW)
    switches = {f"{name}_marginalization": True for name in ("time", "distance", "phase")}
    generator = support.make_generator(ifos)
    likelihood = PrecessingROQLikelihood(ifos, generator, priors=priors, **switches)
    priors.fill_priors()
    samples = DataFrame([injection | {"time_jitter": 0.0}] * 150)
    our_priors, their_priors = copy.deepcopy(priors), copy.deepcopy(priors)
    random.seed(1)
    ours = generate_all_bbh_parameters(samples, likelihood, our_priors)
    theirs = conversion.generate_all_bbh_parameters(samples, likelihood, their_priors)
    assert list(ours) == list(theirs)
    assert our_priors == their_priors != priors
    for name in [*likelihood.marginalized_parameters, "redshift", "H1_optimal_snr"]:
        assert ours[name].nunique() > 100
        assert stats.ks_2samp(ours[name], theirs[name]).pvalue > 0.002
    # The columns that follow from the drawn values are bilby's for those values.
    drawn = ours[list(samples)][:8]
    expected = conversion.generate_all_bbh_parameters(drawn, support.full_likelihood(ifos))
    skip = ("H1_log_likelihood", "L1_log_likelihood")  # ours are marginalised
    assert_same_columns(ours[list(expected)][:8], expected, skip)
