"""The accuracy study of Smith et al. (2016, section V A): a precessing case A injection.

    python examples/paper_case_a.py

The paper does not list its injection, so the values below are ours. It used real noise, recoloured
to the early Advanced LIGO curve; we use Gaussian noise with that curve.
"""

import argparse

import bilby
import numpy as np
from bilby.core.prior import PowerLaw, Sine, Uniform

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.study import compare

TRIGGER = 1126259642.413
INJECTION = {
    "chirp_mass": 17.0,
    "mass_ratio": 0.45,
    "a_1": 0.7,
    "a_2": 0.4,
    "tilt_1": 1.2,
    "tilt_2": 2.0,
    "phi_12": 1.7,
    "phi_jl": 0.3,
    "luminosity_distance": 180.0,
    "theta_jn": 0.9,
    "psi": 2.659,
    "phase": 1.3,
    "ra": 1.375,
    "dec": -1.2108,
    "geocent_time": TRIGGER,
}


def make_priors() -> bilby.gw.prior.BBHPriorDict:
    """Case A of Table I. The sky is isotropic, and sampled about the detectors' baseline."""
    turn = {"minimum": 0, "maximum": 2 * np.pi, "boundary": "periodic"}
    return bilby.gw.prior.BBHPriorDict(
        {
            "chirp_mass": Uniform(12.3, 23),
            "mass_ratio": Uniform(1 / 9, 1),
            "a_1": Uniform(0, 0.9),
            "a_2": Uniform(0, 0.9),
            "tilt_1": Sine(),
            "tilt_2": Sine(),
            "phi_12": Uniform(**turn),
            "phi_jl": Uniform(**turn),
            "luminosity_distance": PowerLaw(2, 10, 1000),
            "theta_jn": Sine(),
            "psi": Uniform(0, np.pi, boundary="periodic"),
            "phase": Uniform(**turn),
            "azimuth": Uniform(**turn),
            "zenith": Sine(),
            "H1_time": Uniform(TRIGGER - 0.1, TRIGGER + 0.1),
        }
    )


def make_likelihood() -> PrecessingROQLikelihood:
    """Two LIGO detectors, 4 s from 20 to 1024 Hz, and a signal made by LAL."""
    bilby.core.utils.random.seed(1)
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1"])
    for ifo in detectors:
        curve = bilby.gw.detector.PowerSpectralDensity(asd_file="aLIGO_early_asd.txt")
        ifo.power_spectral_density = curve
    detectors.set_strain_data_from_power_spectral_densities(2048, 4, TRIGGER - 2)
    generator = bilby.gw.WaveformGenerator(
        duration=4,
        sampling_frequency=2048,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomPv2", "reference_frequency": 20.0},
    )
    detectors.inject_signal(waveform_generator=generator, parameters=INJECTION)
    return PrecessingROQLikelihood(
        detectors,
        generator,
        priors=make_priors(),
        distance_marginalization=True,
        phase_marginalization=True,
        reference_frame="H1L1",
        time_reference="H1",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--outdir", default="outdir_case_a")
    parser.add_argument("--reference", choices=["reweight", "run"], default="reweight")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--nlive", type=int, default=1000)
    parser.add_argument("--naccept", type=int, default=20)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()

    likelihood = make_likelihood()
    found = compare(
        likelihood,
        options.outdir,
        reference=options.reference,
        runs=options.runs,
        sampler_options={"nlive": options.nlive, "naccept": options.naccept},
        injection_parameters=bilby.gw.conversion.generate_all_bbh_parameters(INJECTION),
        label="A precessing case A injection",
        workers=options.workers,
    )
    snr = np.linalg.norm([ifo.meta_data["optimal_SNR"] for ifo in likelihood.interferometers])
    table = found.table
    print(f"Network SNR {snr:.1f}. KL divergences of {len(table)} parameters, in bits:")
    rows = {
        "full against ROQ": (table["kl"].median(), table["kl"].max()),
        "between ROQ seeds": (table["kl_noise"].median(), table["kl_noise_largest"].max()),
        "Smith et al. (2016)": (0.0057, 0.0141),
    }
    for name, (median, largest) in rows.items():
        print(f"  {name:20} median {median:.4f}, largest {largest:.4f}")
    print(f"Reweighting efficiency {found.reweighted.efficiency:.6%}.")
    print(f"See {options.outdir}/compare.html.")


if __name__ == "__main__":
    main()
