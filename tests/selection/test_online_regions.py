"""With basis=None, the tolerance holds in parts of the online analysis that the atlas lacks."""

import bilby
import numpy as np
import pytest
from bilby.core.prior import Cosine, Sine, Uniform
from bilby.gw.prior import UniformInComponentsChirpMass, UniformInComponentsMassRatio

import bilby_roq_pv2
from bilby_roq_pv2.priors.domain import draw_priors
from bilby_roq_pv2.selection.choice import choose_basis

MERGER = 1126259462.4
SNR = 30.0
#: Chirp masses, the lowest mass ratio, the largest spin, the duration, and the injection's binary.
REGIONS = {
    "light": ((0.869, 0.871), 0.125, 0.4, 512, dict(chirp_mass=0.8702, mass_ratio=0.6, a_1=0.3)),
    "unequal": ((5.9, 6.1), 0.06, 0.99, 32, dict(chirp_mass=6.02, mass_ratio=0.08, a_1=0.6)),
}


def priors_of(masses, lowest_ratio, spin):
    turn = {name: Uniform(0, 2 * np.pi) for name in ("phi_12", "phi_jl", "phase", "ra")}
    return turn | dict(
        chirp_mass=UniformInComponentsChirpMass(*masses),
        mass_ratio=UniformInComponentsMassRatio(lowest_ratio, 1),
        **{name: Uniform(0, spin) for name in ("a_1", "a_2")},
        **{name: Sine() for name in ("tilt_1", "tilt_2", "theta_jn")},
        psi=Uniform(0, np.pi),
        dec=Cosine(),
        geocent_time=Uniform(MERGER - 0.1, MERGER + 0.1),
    )


def inject(signal, duration):
    """Two detectors with the signal in their noise. Sets the signal's distance to give `SNR`."""
    segment = dict(duration=duration, sampling_frequency=2048)
    generator = bilby.gw.WaveformGenerator(
        **segment,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments=dict(waveform_approximant="IMRPhenomPv2", reference_frequency=20.0),
    )
    bilby.core.utils.random.seed(5)
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1"])
    detectors.set_strain_data_from_power_spectral_densities(
        **segment, start_time=MERGER + 2 - duration
    )
    signal["luminosity_distance"] = 1.0
    strain = generator.frequency_domain_strain(signal)
    power = sum(d.optimal_snr_squared(d.get_detector_response(strain, signal)) for d in detectors)
    signal["luminosity_distance"] = float(np.sqrt(power.real) / SNR)
    detectors.inject_signal(signal, waveform_generator=generator, raise_error=False)
    return detectors, generator


@pytest.mark.slow
@pytest.mark.parametrize("region", REGIONS)
def test_the_tolerance_holds(region):
    masses, lowest_ratio, spin, duration, binary = REGIONS[region]
    priors = priors_of(masses, lowest_ratio, spin)
    signal = {key: float(values[0]) for key, values in draw_priors(priors, 1, seed=1).items()}
    signal |= binary | dict(tilt_1=1.0, theta_jn=0.8)
    detectors, generator = inject(signal, duration)
    priors = bilby.gw.prior.BBHPriorDict(
        priors | dict(luminosity_distance=signal["luminosity_distance"])
    )
    choice = choose_basis(None, priors, None, 20, 1024)
    likelihood = bilby_roq_pv2.PrecessingROQLikelihood(detectors, generator, priors=priors)
    reference = bilby.gw.GravitationalWaveTransient(detectors, generator)

    draws = draw_priors(priors, 150, seed=2)
    pull = np.r_[0, np.geomspace(1e-5, 1e-2, 49), np.ones(100)]  # towards the peak, then not at all
    draws = {key: x + pull * (draws[key] - x) for key, x in signal.items()}
    rows = [{key: float(draws[key][i]) for key in draws} for i in range(len(pull))]
    before = likelihood.counts["roq"]
    values, expected = (
        np.array([x.log_likelihood_ratio(parameters=row) for row in rows])
        for x in (likelihood, reference)
    )
    errors, allowed = abs(values - expected), 0.01 + 1e-4 * (expected.max() - expected)
    print(f"\n{choice.reason}\n{choice.basis}\ncalls: {likelihood.counts}")
    print(f"largest error {errors.max():.4f}; {(errors / allowed).max():.0%} of the tolerance")
    assert "built-" in choice.basis.name and expected.max() > 0.35 * SNR**2
    assert likelihood.counts["roq"] - before >= 100 * (0.85 - choice.fallback_share)
    np.testing.assert_array_less(errors, allowed)
