"""Inject a precessing binary black hole into Gaussian noise, and recover all 15 parameters.

This is an ordinary bilby script but for the likelihood's class and the sampler's name.
"""

import argparse

import bilby
import numpy as np

from bilby_roq_pv2 import PrecessingROQLikelihood

INJECTION = {
    "chirp_mass": 20.0,
    "mass_ratio": 0.4,
    "a_1": 0.7,
    "a_2": 0.3,
    "tilt_1": 1.3,
    "tilt_2": 1.0,
    "phi_12": 1.7,
    "phi_jl": 0.3,
    "luminosity_distance": 1000.0,
    "theta_jn": 0.9,
    "psi": 2.66,
    "phase": 1.3,
    "geocent_time": 1126259642.413,
    "ra": 1.375,
    "dec": -1.21,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outdir", default="outdir_injection")
    parser.add_argument(
        "--sampler", default="smc_roq", choices=["smc_roq", "dynesty_roq", "dynesty"]
    )
    parser.add_argument("--nlive", type=int, default=500, help="for nested sampling")
    parser.add_argument("--naccept", type=int, default=20, help="for nested sampling")
    parser.add_argument("--npool", type=int, default=2)
    options = parser.parse_args()

    bilby.core.utils.random.seed(1)
    time = INJECTION["geocent_time"]
    interferometers = bilby.gw.detector.InterferometerList(["H1", "L1", "V1"])
    interferometers.set_strain_data_from_power_spectral_densities(2048, 4, start_time=time - 2)
    generator = bilby.gw.WaveformGenerator(
        duration=4,
        sampling_frequency=2048,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomPv2", "reference_frequency": 20},
    )
    interferometers.inject_signal(waveform_generator=generator, parameters=INJECTION)

    priors = bilby.gw.prior.BBHPriorDict()
    priors["chirp_mass"] = bilby.gw.prior.UniformInComponentsChirpMass(15, 25, name="chirp_mass")
    priors["geocent_time"] = bilby.core.prior.Uniform(time - 0.1, time + 0.1, "geocent_time")

    likelihood = PrecessingROQLikelihood(  # in place of bilby.gw.GravitationalWaveTransient
        interferometers,
        generator,
        priors=priors,
        distance_marginalization=True,
        phase_marginalization=True,
    )
    nested = {
        "sample": "acceptance-walk",
        "nlive": options.nlive,
        "naccept": options.naccept,
        "print_method": "interval-5",
        "check_point_plot": False,
    }
    result = bilby.run_sampler(
        likelihood,
        priors,
        sampler=options.sampler,
        npool=options.npool,
        seed=1,
        injection_parameters=INJECTION,
        conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
        result_class=bilby.gw.result.CBCResult,
        outdir=options.outdir,
        label="injection",
        save="hdf5",
        **({} if options.sampler == "smc_roq" else nested),
    )
    shown = ["chirp_mass", "mass_ratio", "chi_eff", "chi_p", "luminosity_distance", "theta_jn"]
    result.plot_corner({name: result.injection_parameters[name] for name in shown}, dpi=100)

    check = likelihood.check_posterior(result)
    best = result.posterior.iloc[np.argmax(result.posterior["log_likelihood"])]
    print(f"The result and its corner plot are in {options.outdir}.")
    print(f"Best fit: chirp mass {best['chirp_mass']:.2f}, injected {INJECTION['chirp_mass']}.")
    print(
        f"ROQ against bilby's full likelihood, on {check['samples']} posterior samples: largest "
        f"|ΔlnL| {check['largest_error']:.4f}, reweighting efficiency "
        f"{check['reweighting_efficiency']:.5%}."
    )


if __name__ == "__main__":
    main()
