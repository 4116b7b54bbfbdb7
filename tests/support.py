"""Injections, priors and the comparison with bilby's ordinary likelihood, for all tests."""

import os
from pathlib import Path

import bilby
import h5py
import numpy as np
import pytest
from bilby.core.prior import Constraint, Cosine, PowerLaw, Sine, Uniform

from bilby_roq_pv2.evaluation.records import BASIS, BINS
from bilby_roq_pv2.priors.domain import draw_priors

TRIGGER = 1126259642.413
#: bilby_pipe's priors: chirp mass, and the largest spin.
PIPE_PRIORS = {
    "high_mass": (25, 175, 0.99),
    "4s": (12.299703, 45, 0.88),
    "8s": (7.932707, 14.759644, 0.8),
    "16s": (5.141979, 9.519249, 0.8),
    "32s": (3.346569, 6.170374, 0.8),
    "64s": (2.184345, 4.015883, 0.8),
    "128s": (1.420599, 2.602169, 0.8),
}
INJECTION = {
    "chirp_mass": 17.0,
    "mass_ratio": 0.45,
    "a_1": 0.6,
    "a_2": 0.4,
    "tilt_1": 1.1,
    "tilt_2": 2.0,
    "phi_12": 1.7,
    "phi_jl": 0.3,
    "luminosity_distance": 1000.0,
    "theta_jn": 0.9,
    "psi": 2.659,
    "phase": 1.3,
    "geocent_time": TRIGGER + 0.013,
    "ra": 1.375,
    "dec": -1.2108,
}
#: L + S_L crosses zero in band.
BEHIND_THE_FENCE = {"mass_ratio": 0.14, "a_1": 0.75, "tilt_1": 2.7}


def data_folder():
    """Real data, or skip."""
    folder = os.environ.get("BILBY_ROQ_PV2_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("BILBY_ROQ_PV2_TEST_DATA is not set")
    return Path(folder)


def make_priors(name="4s", trigger=TRIGGER, **changes):
    """bilby_pipe's prior of that name, with a cheaper distance prior. None removes a key."""
    low, high, spin = PIPE_PRIORS[name]
    heaviest = 200 if name == "high_mass" else 1000
    turn = {"minimum": 0, "maximum": 2 * np.pi, "boundary": "periodic"}
    priors = {
        "chirp_mass": Uniform(low, high),
        "mass_ratio": Uniform(0.125, 1),
        "mass_1": Constraint(1.001398, heaviest),
        "mass_2": Constraint(1.001398, heaviest),
        "a_1": Uniform(0, spin),
        "a_2": Uniform(0, spin),
        "tilt_1": Sine(),
        "tilt_2": Sine(),
        "phi_12": Uniform(**turn),
        "phi_jl": Uniform(**turn),
        "luminosity_distance": PowerLaw(2, 10, 5000),
        "theta_jn": Sine(),
        "psi": Uniform(0, np.pi, boundary="periodic"),
        "phase": Uniform(**turn),
        "geocent_time": Uniform(trigger - 0.1, trigger + 0.1),
        "ra": Uniform(**turn),
        "dec": Cosine(),
    } | changes
    return bilby.gw.prior.BBHPriorDict({k: v for k, v in priors.items() if v is not None})


def make_generator(ifos, model=bilby.gw.source.lal_binary_black_hole, conversion=None, **arguments):
    """bilby's generator with LAL's waveform. None removes an argument."""
    arguments = {
        "waveform_approximant": "IMRPhenomPv2",
        "reference_frequency": 20.0,
        "minimum_frequency": min(ifo.minimum_frequency for ifo in ifos),
    } | arguments
    return bilby.gw.WaveformGenerator(
        duration=ifos.duration,
        sampling_frequency=ifos.sampling_frequency,
        start_time=ifos.start_time,
        frequency_domain_source_model=model,
        parameter_conversion=conversion,
        waveform_arguments={k: v for k, v in arguments.items() if v is not None},
    )


def make_data(
    names=("H1", "L1", "V1"),
    duration=4.0,
    sampling_frequency=2048.0,
    minimum_frequency=20.0,
    snr=30.0,
    seed=1,
    generator=None,
    psd=None,
    **changes,
):
    """Detectors with Gaussian noise and an injection made by LAL, and that injection.

    ``generator`` makes a generator for the detectors, and ``psd`` changes each noise curve. None
    removes a parameter.
    """
    bilby.core.utils.random.seed(seed)
    injection = {k: v for k, v in (INJECTION | changes).items() if v is not None}
    ifos = bilby.gw.detector.InterferometerList(list(names))
    for ifo in ifos:
        ifo.minimum_frequency = minimum_frequency
        ifo.maximum_frequency = sampling_frequency / 2
        if psd:
            ifo.power_spectral_density = psd(ifo.power_spectral_density)
    start = injection["geocent_time"] - 0.013 + 2 - duration
    ifos.set_strain_data_from_power_spectral_densities(sampling_frequency, duration, start)
    strain = (generator or make_generator)(ifos).frequency_domain_strain(injection)
    signals = [ifo.get_detector_response(strain, injection) for ifo in ifos]
    loudness = sum(ifo.optimal_snr_squared(s).real for ifo, s in zip(ifos, signals, strict=True))
    injection["luminosity_distance"] *= loudness**0.5 / snr
    for ifo, signal in zip(ifos, signals, strict=True):
        ifo.strain_data.frequency_domain_strain += signal * snr / loudness**0.5
    return ifos, injection


#: LAL's (3, 2) mode has the rounding of a second difference.
WITHOUT_32 = {"mode_array": [[2, 2], [2, -2], [2, 1], [2, -1], [3, 3], [3, -3], [4, 4], [4, -4]]}
#: What turns `INJECTION` and `make_priors` into those of aligned spins.
NO_TILTS = dict.fromkeys(("a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl"))


def lal_case(approximant, prior="4s", arguments=None, signal=None, **data):
    """Data with a signal of this approximant, its generator, the priors and the injection.

    LAL's own multibanding is off, since that is beyond our tolerance.
    """
    arguments = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0, **(arguments or {})}
    model, conversion, changes, ranges = bilby.gw.source.lal_binary_black_hole, None, {}, {}
    if not approximant.removeprefix("IMRPhenom").removeprefix("X").startswith("P"):
        spin = Uniform(-PIPE_PRIORS[prior][2], PIPE_PRIORS[prior][2])
        changes = NO_TILTS | {"chi_1": 0.3, "chi_2": -0.2}
        ranges = NO_TILTS | {"chi_1": spin, "chi_2": spin}
    if "Tidal" in approximant:
        model = bilby.gw.source.lal_binary_neutron_star
        conversion = bilby.gw.conversion.convert_to_lal_binary_neutron_star_parameters
        changes |= {"lambda_1": 200.0, "lambda_2": 700.0, "mass_ratio": 0.85}
        ranges |= {"lambda_1": Uniform(0, 5000), "lambda_2": Uniform(0, 5000)}

    def generator(ifos):
        return make_generator(
            ifos, model, conversion, waveform_approximant=approximant, **arguments
        )

    ifos, injection = make_data(generator=generator, **changes | (signal or {}), **data)
    return ifos, generator(ifos), make_priors(prior, **ranges), injection


def add_calibration(ifos, priors):
    """Ten nodes in each detector, at 5% in amplitude and 0.05 in phase."""
    for ifo in ifos:
        span = (ifo.minimum_frequency, ifo.maximum_frequency, 10)
        ifo.calibration_model = bilby.gw.calibration.CubicSpline(f"recalib_{ifo.name}_", *span)
        make = bilby.gw.prior.CalibrationPriorDict.constant_uncertainty_spline
        priors.update(make(0.05, 0.05, *span, ifo.name))


def full_likelihood(ifos, generator=None, **options):
    """bilby's ordinary likelihood."""
    return bilby.gw.GravitationalWaveTransient(ifos, generator or make_generator(ifos), **options)


def rows(samples):
    """A dict of arrays as a list of dicts."""
    columns = [np.asarray(values, float).tolist() for values in samples.values()]
    return [dict(zip(samples, row, strict=True)) for row in zip(*columns, strict=True)]


def prior_draws(priors, count, distance=None, seed=2):
    """At the signal's distance, or most would be too faint to show an error."""
    draws = rows(draw_priors(priors, count, seed))
    return [draw | {"luminosity_distance": distance} for draw in draws] if distance else draws


def near_peak(likelihood, priors, start, count, steps=200, seed=3):
    """Points along a Metropolis chain from ``start``, with steps of every size."""
    rng = np.random.default_rng(seed)
    names = [k for k in start if k in priors and not priors[k].is_fixed]
    spread = {k: abs(priors[k].rescale(0.84) - priors[k].rescale(0.16)) for k in names}
    point, level, points = dict(start), likelihood.log_likelihood_ratio(start), [dict(start)]
    for step in range(1, steps * count):
        trial = dict(point)
        for name in rng.choice(names, 2, replace=False):
            trial[name] += spread[name] * rng.normal() * 10 ** rng.uniform(-4, -0.5)
        if all(priors[k].minimum <= trial[k] <= priors[k].maximum for k in names):
            trial_level = likelihood.log_likelihood_ratio(trial)
            if np.log(rng.random()) < trial_level - level:
                point, level = trial, trial_level
        if step % steps == 0:
            points.append(point)
    return points


def share_of_tolerance(ours, full, points):
    """The largest |ΔlnL| over 0.01 + 1e-4 (best lnL − lnL)."""
    found = np.array([ours.log_likelihood_ratio(dict(point)) for point in points])
    wanted = np.array([full.log_likelihood_ratio(dict(point)) for point in points])
    return np.max(np.abs(found - wanted) / (0.01 + 1e-4 * (wanted.max() - wanted)))


def errors_against_every_bin(likelihood, draws):
    """Of each draw's lnL, scaled to an SNR of 30; and whether the basis served it."""
    evaluator = likelihood._evaluator
    fast, exact = (
        evaluator.engine.examine(*evaluator.table(draws), marginalised=False, route=route)
        for route in (BASIS, BINS)
    )
    overlap, norm = (
        (fast.responses[name] - exact.responses[name]).sum(axis=1)
        for name in ("d_inner_h", "h_inner_h")
    )
    scale = 30 / np.sqrt(exact.responses["h_inner_h"].sum(axis=1))
    return np.abs(scale * overlap.real - scale**2 * norm / 2), fast.outcomes["patch"] >= 0


def with_wall(wall):
    """Makes a noise curve rise steeply below this frequency."""
    return lambda psd: type(psd)(
        psd.frequency_array, psd.psd_array * (1 + (wall / psd.frequency_array) ** 12)
    )


def assert_within_tolerance(ours, full, priors, injection, peak=15, prior=40):
    """Near the peak and over the prior. Returns the share of the tolerance that is used."""
    points = near_peak(ours, priors, injection, peak)
    points += prior_draws(priors, prior, injection.get("luminosity_distance"))
    share = share_of_tolerance(ours, full, points)
    assert share <= 1
    return share


def write_gw170817(folder):
    """The test data's GW170817, as the files that its examples read. Returns the folder.

    In L1, 0.2 s around the glitch hold a fitted signal in place of data.
    """
    folder, start = Path(folder, "GW170817_files"), 1187008852.4375
    folder.mkdir()
    with h5py.File(data_folder() / "events" / "GW170817.hdf5") as file:
        rate, delay = file.attrs["sampling_frequency"], start - file.attrs["start_time"]
        for name, group in file.items():
            f = np.linspace(0, rate / 2, len(group["psd"]))
            strain = np.fft.irfft(group["strain"][:] * np.exp(2j * np.pi * f * delay)) * rate
            np.savetxt(folder / f"{name}_psd.txt", np.column_stack([f, group["psd"]]))
            with h5py.File(folder / f"{name}_strain.hdf5", "w") as written:
                series = written.create_dataset("strain/Strain", data=np.pad(strain, int(rate)))
                series.attrs.update(Xstart=start - 1, Xspacing=1 / rate, Xunits="second", Yunits="")
                written["meta/Detector"] = name
    return folder
