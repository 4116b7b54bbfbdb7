"""Each stops at construction, and names the cause."""

import bilby
import numpy as np
import pytest
from bilby.core.prior import Uniform
from support import make_data, make_generator, make_priors

from bilby_roq_pv2 import Basis, PrecessingROQLikelihood


def build(ifos, generator=None, **options):
    options.setdefault("priors", make_priors())
    return PrecessingROQLikelihood(ifos, generator or make_generator(ifos), **options)


@pytest.fixture
def ifos():
    return make_data(["H1", "L1"], sampling_frequency=1024)[0]


def test_nan_in_the_strain(ifos):
    ifos[1].strain_data.frequency_domain_strain[400] = np.nan
    strain = ifos[1].strain_data.frequency_domain_strain
    strain[400] = np.nan
    ifos[1].strain_data.frequency_domain_strain = strain
    with pytest.raises(ValueError, match=r"strain of L1 .* 100 Hz"):
        build(ifos)


@pytest.mark.parametrize("value", [0.0, -1e-46, np.nan])
def test_a_bad_psd(ifos, value):
    psd = np.full(len(ifos.frequency_array), 1e-46)
    psd[200:203] = value
    with np.errstate(invalid="ignore"):
        ifos[0].power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            frequency_array=ifos.frequency_array, psd_array=psd
        )
        with pytest.raises(ValueError, match=r"PSD of H1 .* (50|49.75) Hz"):
            build(ifos)


@pytest.mark.parametrize(
    "argument",
    [
        {"waveform_approximant": "IMRPhenomXPHN"},
        {"lambda_1": 400},
        {"PhenomPrecVersion": 102},
        {"lal_waveform_dictionary": 1},
        {"reference_frequency": 0},
    ],
    ids=str,
)
def test_a_waveform_argument_that_cannot_be_honoured(ifos, argument):
    with pytest.raises(ValueError, match=next(iter(argument))):
        build(ifos, make_generator(ifos, **argument))


def test_tides(ifos):
    with pytest.raises(ValueError, match="lambda_2"):
        build(ifos, priors=make_priors(lambda_1=0.0, lambda_2=Uniform(0, 5000)))
    tidal = make_generator(ifos, waveform_approximant="IMRPhenomPv2_NRTidalv2")
    with pytest.raises(ValueError, match=r"passes no tides on. Use lal_binary_neutron_star"):
        build(ifos, tidal, priors=make_priors(lambda_tilde=Uniform(0, 5000)))


def test_a_generator_that_would_be_bypassed(ifos):
    class Doubled(bilby.gw.WaveformGenerator):
        def frequency_domain_strain(self, parameters=None):
            return {k: 2 * h for k, h in super().frequency_domain_strain(parameters).items()}

    generator = make_generator(ifos)
    generator.__class__ = Doubled
    with pytest.raises(ValueError, match="Doubled"):
        build(ifos, generator)


def test_a_band_or_prior_that_the_basis_does_not_cover(ifos):
    with pytest.raises(ValueError, match=r"16s.*covers none.*basis=None"):
        build(ifos, basis="16s")
    ifos[0].minimum_frequency = 15
    with pytest.raises(ValueError, match="15"):
        build(ifos, basis="4s")


def test_a_missing_or_damaged_basis_file(ifos, tmp_path):
    path = tmp_path / "basis.h5"
    with pytest.raises(FileNotFoundError, match=r"basis\.h5"):
        build(ifos, basis=path)
    Basis.load("4s").save(path)
    assert build(ifos, basis=path).counts["roq"] == 0
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match=r"basis\.h5"):
        build(ifos, basis=path)


def test_a_change_after_construction_is_refused_not_ignored(ifos):
    ours = build(ifos)
    with pytest.raises(AttributeError, match="new likelihood"):
        ours.phase_marginalization = True
    with pytest.raises(AttributeError, match="waveform_generator"):
        ours.waveform_generator = make_generator(ifos, waveform_approximant="IMRPhenomXPHM")
    with pytest.raises(TypeError, match="new likelihood"):
        ours.waveform_generator.waveform_arguments["reference_frequency"] = 50


def test_calibration_priors_that_the_model_would_not_read(ifos):
    ifos[0].calibration_model = bilby.gw.calibration.CubicSpline("recalib_H1", 20, 512, 5)
    priors = make_priors()
    splines = bilby.gw.prior.CalibrationPriorDict.constant_uncertainty_spline
    priors.update(splines(0.05, 0.05, 20, 512, 5, "H1"))
    with pytest.raises(ValueError, match=r"H1 has the prefix 'recalib_H1'.*recalib_H1amplitude_0"):
        build(ifos, priors=priors)


def test_a_time_prior_outside_the_segment(ifos, messages):
    priors = make_priors(trigger=ifos.start_time + 6)
    with pytest.raises(ValueError, match="reaches outside the data"):
        build(ifos, priors=priors, time_marginalization=True)
    build(ifos, priors=priors)
    assert any("WARNING" in line and "reaches outside the data" in line for line in messages)


def test_no_priors(ifos):
    with pytest.raises(ValueError, match="priors"):
        build(ifos, priors=None)
    with pytest.raises(ValueError, match="priors"):
        build(ifos, priors=None, basis="4s", phase_marginalization=True)


def test_marginalisations_that_cannot_be_right(ifos):
    with pytest.raises(ValueError, match="phase: its prior is fixed"):
        build(ifos, priors=make_priors(phase=1.0), phase_marginalization=True)
    priors = make_priors(chirp_mass=None, chirp_mass_source=Uniform(15, 20))
    with pytest.raises(ValueError, match="chirp_mass_source"):
        build(ifos, priors=priors, distance_marginalization=True)


def test_a_refusal_leaves_the_priors_as_they_were(ifos):
    priors = make_priors()
    with pytest.raises(ValueError, match="16s"):
        build(ifos, priors=priors, basis="16s", phase_marginalization=True)
    assert not priors["phase"].is_fixed


@pytest.mark.parametrize(
    "change",
    [
        {"mass_ratio": 0.0},
        {"mass_ratio": -0.41},
        {"chirp_mass": -3.0},
        {"a_1": 1.2},
        {"a_2": -0.1},
        {"luminosity_distance": -1},
        {"tilt_1": np.nan},
        {"psi": np.inf},
    ],
    ids=str,
)
def test_a_call_with_no_such_binary(change):
    ifos, injection = make_data(["H1"], sampling_frequency=1024)
    ours, name = build(ifos), next(iter(change))
    with pytest.raises(ValueError, match=name):
        ours.log_likelihood_ratio(injection | change)
    with pytest.raises(ValueError, match=name):
        ours.log_likelihood_ratio_batch(injection | {name: [injection[name], change[name]]})
    with pytest.raises(ValueError, match=name):
        ours.compute_per_detector_log_likelihood(injection | change)
    with pytest.raises(ValueError, match=name):
        ours.inner_products_batch(injection | change)
    with pytest.raises(KeyError, match="mass_1" if "mass" in name else name):
        ours.log_likelihood_ratio({k: v for k, v in injection.items() if k != name})
    if name != "psi":
        catching = build(ifos, make_generator(ifos, catch_waveform_errors=True))
        assert catching.log_likelihood_ratio(injection | change) == np.nan_to_num(-np.inf)
