"""Analyse GW170817 with tides: 17 parameters, from 40 Hz.

    python examples/GW170817.py FOLDER

For each of H1, L1 and V1, FOLDER holds two files (H1's names are shown):

  H1_strain.hdf5   strain in GWOSC's format that includes GPS 1187008852 to 1187008885. Take the
                   cleaned data (LIGO-P1700349): the raw data of L1 have a loud glitch.
  H1_psd.txt       frequency and power spectral density, such as GWTC-1's (LIGO-P1900011)

GW170817.ini is the same analysis for bilby_pipe. This uses data from the Gravitational Wave Open
Science Center (gwosc.org).
"""

import argparse
import time
from pathlib import Path

import bilby
import numpy as np
from gwpy.timeseries import TimeSeries

from bilby_roq_pv2 import PrecessingROQLikelihood, binary_neutron_star_pv2

TRIGGER = 1187008882.4375  # GPS
DURATION, BAND = 32, (40, 1020)  # s, and Hz
PRIOR = Path(__file__).with_suffix(".prior")
#: The 90% intervals of GWTC-1's samples (arXiv:1811.12907), with spins to 0.89.
PUBLISHED = {
    "chirp_mass_source": (1.185, 1.1899),
    "mass_ratio": (0.511, 0.964),
    "lambda_tilde": (103, 864),
}


def load_data(folder: Path) -> bilby.gw.detector.InterferometerList:
    """The three detectors, with the event's segment and a noise curve."""
    detectors, start = bilby.gw.detector.InterferometerList(["H1", "L1", "V1"]), TRIGGER - 30
    for ifo in detectors:
        strain = TimeSeries.read(folder / f"{ifo.name}_strain.hdf5", format="hdf5.gwosc")
        ifo.strain_data.roll_off = 1.0
        ifo.strain_data.set_from_gwpy_timeseries(strain.crop(start, start + DURATION))
        ifo.minimum_frequency, ifo.maximum_frequency = BAND
        ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            psd_file=str(folder / f"{ifo.name}_psd.txt")
        )
    return detectors


def make_priors() -> bilby.gw.prior.BNSPriorDict:
    priors = bilby.gw.prior.BNSPriorDict(str(PRIOR))
    priors["geocent_time"] = bilby.core.prior.Uniform(TRIGGER - 0.1, TRIGGER + 0.1, "geocent_time")
    return priors


def make_generator() -> bilby.gw.WaveformGenerator:
    return bilby.gw.WaveformGenerator(
        frequency_domain_source_model=binary_neutron_star_pv2,
        parameter_conversion=bilby.gw.conversion.convert_to_lal_binary_neutron_star_parameters,
        waveform_arguments={
            "waveform_approximant": "IMRPhenomPv2_NRTidal",
            "reference_frequency": 20,
            "minimum_frequency": BAND[0],
        },
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--outdir", default="outdir_GW170817")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--npool", type=int, default=1)
    options = parser.parse_args()

    interferometers, priors = load_data(options.folder), make_priors()
    started = time.process_time()
    likelihood = PrecessingROQLikelihood(
        interferometers,
        make_generator(),
        priors=priors,
        distance_marginalization=True,
        phase_marginalization=True,
    )
    result = bilby.run_sampler(
        likelihood,
        priors,
        sampler="smc_roq",
        npool=options.npool,
        seed=options.seed,
        conversion_function=bilby.gw.conversion.generate_all_bns_parameters,
        result_class=bilby.gw.result.CBCResult,
        outdir=options.outdir,
        label="GW170817",
        save="hdf5",
    )
    print(
        f"ln Bayes factor {result.log_bayes_factor:.2f} ± {result.log_evidence_err:.2f}; "
        f"{result.num_likelihood_evaluations:,} calls; {time.process_time() - started:.0f} CPU s"
    )
    for name, (low, high) in PUBLISHED.items():
        quantiles = np.quantile(result.posterior[name], [0.5, 0.05, 0.95])
        print(f"{name}: %.5g (%.5g to %.5g); published {low} to {high}" % tuple(quantiles))
    labels = [r"$\mathcal{M}$", "$q$", r"$\tilde\Lambda$", r"$\chi_\mathrm{eff}$", "$d_L$"]
    result.plot_corner([*PUBLISHED, "chi_eff", "luminosity_distance"], labels=labels, dpi=80)


if __name__ == "__main__":
    main()
