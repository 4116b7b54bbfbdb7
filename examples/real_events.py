"""Analyse GW150914 or GW151226 from GWOSC strain, with all 15 parameters.

    python examples/real_events.py GW150914 --data FOLDER

FOLDER is searched, at any depth, for GWOSC's 32 s files (``H-H1_*-<GPS>-32.hdf5``) and for noise
curves (``<event>_<detector>_ASD.txt``). Without it the strain is downloaded with gwpy. Without a
noise curve one is estimated from the strain, which includes the signal and is rough.

This uses data from the Gravitational Wave Open Science Center (gwosc.org).
"""

import argparse
import dataclasses
import time
from pathlib import Path

import bilby
import numpy as np
from gwpy.timeseries import TimeSeries

from bilby_roq_pv2 import PrecessingROQLikelihood


@dataclasses.dataclass(frozen=True)
class Event:
    trigger: float  # GPS
    file_start: int
    start: int
    duration: int
    chirp_mass: tuple[float, float]  # the prior's range, in the detector frame
    published: dict[str, tuple[float, float]]  # 90% intervals of Biwer et al., arXiv:1807.10312


SHOWN = ("chirp_mass", "mass_ratio", "chi_eff", "luminosity_distance")
EVENTS = {
    "GW150914": Event(
        1126259462.4,
        1126259446,
        1126259460,
        4,
        (23, 42),
        dict(zip(SHOWN, [(29.50, 32.58), (0.64, 0.98), (-0.15, 0.08), (297, 618)], strict=True)),
    ),
    "GW151226": Event(
        1135136350.6,
        1135136334,
        1135136344,
        8,
        (9, 10.5),
        dict(zip(SHOWN, [(9.65, 9.77), (0.26, 0.93), (0.13, 0.37), (280, 619)], strict=True)),
    ),
}


def load_data(name: str, folder: Path | None) -> bilby.gw.detector.InterferometerList:
    """The two LIGO detectors, with the event's segment and a noise curve."""
    event, detectors = EVENTS[name], bilby.gw.detector.InterferometerList(["H1", "L1"])
    for ifo in detectors:
        if folder is None:
            strain = TimeSeries.fetch_open_data(ifo.name, event.file_start, event.file_start + 32)
        else:
            pattern = f"?-{ifo.name}_*-{event.file_start}-32.hdf5"
            if (path := next(folder.rglob(pattern), None)) is None:
                raise SystemExit(f"{folder} has no {pattern}. Get it from gwosc.org.")
            strain = TimeSeries.read(path, format="hdf5.gwosc")
        ifo.strain_data.roll_off, ifo.maximum_frequency = 1.0, 1023.75
        segment = strain.crop(event.start, event.start + event.duration)
        rate = segment.sample_rate.value
        ifo.strain_data.set_from_time_domain_strain(
            segment.value, rate, event.duration, event.start
        )
        curve = folder and next(folder.rglob(f"{name}_{ifo.name}_ASD.txt"), None)
        if curve:
            noise = bilby.gw.detector.PowerSpectralDensity(asd_file=str(curve))
        else:
            psd = strain.psd(fftlength=4, overlap=2, window="hann", method="median")
            noise = bilby.gw.detector.PowerSpectralDensity(psd.frequencies.value, psd.value)
        ifo.power_spectral_density = noise
    return detectors


def make_priors(name: str) -> bilby.gw.prior.BBHPriorDict:
    """Uniform in component masses and in volume; isotropic spins to 0.99."""
    event, priors = EVENTS[name], bilby.gw.prior.BBHPriorDict()
    priors["chirp_mass"] = bilby.gw.prior.UniformInComponentsChirpMass(
        *event.chirp_mass, name="chirp_mass"
    )
    priors["mass_1"] = bilby.core.prior.Constraint(1, 100)
    priors["mass_2"] = bilby.core.prior.Constraint(1, 100)
    priors["luminosity_distance"] = bilby.core.prior.PowerLaw(2, 10, 1500, "luminosity_distance")
    priors["geocent_time"] = bilby.core.prior.Uniform(
        event.trigger - 0.1, event.trigger + 0.1, "geocent_time"
    )
    return priors


def make_generator() -> bilby.gw.WaveformGenerator:
    return bilby.gw.WaveformGenerator(
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomPv2", "reference_frequency": 20},
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("event", choices=EVENTS)
    parser.add_argument("--data", type=Path, help="a folder of GWOSC files")
    parser.add_argument("--outdir", default="outdir_events")
    parser.add_argument(
        "--sampler", default="dynesty", choices=["dynesty", "dynesty_roq", "smc_roq"]
    )
    parser.add_argument("--nlive", type=int, default=1000)
    parser.add_argument("--naccept", type=int, default=60)
    parser.add_argument("--npool", type=int, default=1)
    options = parser.parse_args()

    bilby.core.utils.random.seed(1)
    interferometers, priors = load_data(options.event, options.data), make_priors(options.event)
    started = time.perf_counter(), time.process_time()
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
        sampler=options.sampler,
        sample="acceptance-walk",
        nlive=options.nlive,
        naccept=options.naccept,
        npool=options.npool,
        seed=1,
        print_method="interval-30",
        check_point_plot=False,
        conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
        result_class=bilby.gw.result.CBCResult,
        outdir=options.outdir,
        label=f"{options.event}_{options.sampler}",
        save="hdf5",
    )
    seconds, cpu_seconds = time.perf_counter() - started[0], time.process_time() - started[1]
    labels = [r"$\mathcal{M}$", "$q$", r"$\chi_\mathrm{eff}$", "$d_L$", r"$\chi_p$"]
    result.plot_corner([*SHOWN, "chi_p"], labels=labels, dpi=80)

    for name, (low, high) in EVENTS[options.event].published.items():
        quantiles = np.quantile(result.posterior[name], [0.5, 0.05, 0.95])
        print(f"{name}: %.4g (%.4g to %.4g); published {low} to {high}" % tuple(quantiles))
    effective = result.meta_data["run_statistics"]["neffsamples"]
    print(
        f"ln Bayes factor {result.log_bayes_factor:.2f} ± {result.log_evidence_err:.2f}; "
        f"{result.num_likelihood_evaluations:,} calls; {seconds:.0f} s, of which this process "
        f"used {cpu_seconds:.0f} CPU s; {effective:.0f} effective samples"
    )
    check = likelihood.check_posterior(result, samples=2000)
    print(
        f"Reweighted to bilby's full likelihood, on {check['samples']} samples: largest |ΔlnL| "
        f"{check['largest_error']:.4f}, efficiency {check['reweighting_efficiency']:.6%}"
    )


if __name__ == "__main__":
    main()
