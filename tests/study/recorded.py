"""Simulated strain as an observatory would record it: time series, with a signal made by LAL."""

import bilby
import h5py
import numpy as np
from gwpy.timeseries import TimeSeries

TRIGGER = 1187000000.4
ORIENTATION = {
    **{"a_1": 0.0, "a_2": 0.0, "tilt_1": 0.0, "tilt_2": 0.0, "phi_12": 0.0, "phi_jl": 0.0},
    **{"theta_jn": 0.5, "psi": 1.1, "phase": 0.7, "ra": 1.3, "dec": -0.9},
    "geocent_time": TRIGGER + 0.03,
}
BLACK_HOLES = ORIENTATION | {"chirp_mass": 32.0, "mass_ratio": 0.8}
NEUTRON_STARS = ORIENTATION | {
    **{"chirp_mass": 1.22, "mass_ratio": 0.85, "lambda_1": 300.0, "lambda_2": 700.0},
    **{"a_1": 0.03, "tilt_1": 1.0},
}


def true_noise(name, frequencies):
    """bilby's curve, continued below 12 Hz at its height there."""
    curve = bilby.gw.detector.get_empty_interferometer(name).power_spectral_density
    return np.interp(np.maximum(frequencies, 12), curve.frequency_array, curve.psd_array)


def simulate(signal=None, snr=20, seed=1, before=30, after=10, rate=2048, names=("H1", "L1")):
    """Each detector's series, and the signal's parameters at the distance that gives this SNR.

    The signal is made in a longer stretch and cut, so that its start does not wrap around.
    """
    rng, start, duration = np.random.default_rng(seed), int(TRIGGER) - before, before + after
    frequencies = np.fft.rfftfreq(duration * rate, 1 / rate)
    signals, square = dict.fromkeys(names, 0.0), 0.0
    if signal is not None:
        signal, has_tides = signal | {"luminosity_distance": 1.0}, "lambda_1" in signal
        lowest = max(15.0, 32 * (1.2 / signal["chirp_mass"]) ** (5 / 8) * (42 / before) ** (3 / 8))
        whole, kind = 2 * duration, "neutron_star" if has_tides else "black_hole"
        generator = bilby.gw.WaveformGenerator(
            whole,
            rate,
            frequency_domain_source_model=getattr(bilby.gw.source, f"lal_binary_{kind}"),
            parameter_conversion=getattr(
                bilby.gw.conversion, f"convert_to_lal_binary_{kind}_parameters"
            ),
            waveform_arguments={
                "waveform_approximant": "IMRPhenomPv2" + "_NRTidalv2" * has_tides,
                "reference_frequency": 20.0,
                "minimum_frequency": 0.9 * lowest,
            },
        )
        for name in names:
            ifo = bilby.gw.detector.get_empty_interferometer(name)
            ifo.minimum_frequency = 5
            ifo.set_strain_data_from_zero_noise(rate, whole, start - duration)
            spectrum = ifo.get_detector_response(generator.frequency_domain_strain(signal), signal)
            signals[name] = (np.fft.irfft(spectrum) * rate)[duration * rate :]
            powers = np.abs(spectrum) ** 2 / true_noise(name, ifo.frequency_array)
            square += 4 / whole * powers[ifo.frequency_array > max(lowest, 20)].sum()
        signal["luminosity_distance"] = np.sqrt(square) / snr
    series = {}
    for name in names:
        white = np.fft.rfft(rng.normal(size=duration * rate))
        noise = np.fft.irfft(white * np.sqrt(true_noise(name, frequencies) * rate / 2))
        values = noise + signals[name] / (signal["luminosity_distance"] if signal else 1)
        series[name] = TimeSeries(values, t0=start, sample_rate=rate, name=f"{name}:SIMULATED")
    return series, signal


def add_burst(series, time, snr, frequency=90.0):
    """A sine-Gaussian of about this SNR."""
    times = series.times.value - time
    burst = np.exp(-((times * frequency) ** 2)) * np.cos(2 * np.pi * frequency * times)
    frequencies = np.fft.rfftfreq(len(burst), series.dt.value)
    powers = np.abs(np.fft.rfft(burst) * series.dt.value) ** 2
    square = 4 * frequencies[1] * np.sum(powers / true_noise(series.name[:2], frequencies))
    series.value[:] += snr * burst / np.sqrt(square)


def write_as_gwosc(series, folder):
    """In the layout and with the name of GWOSC's HDF5 files."""
    name, start = series.name[:2], int(series.t0.value)
    path = folder / f"{name[0]}-{name}_GWOSC_4KHZ_R1-{start}-{int(series.duration.value)}.hdf5"
    with h5py.File(path, "w") as file:
        file["meta/Detector"] = name
        file["strain/Strain"] = series.value
        file["strain/Strain"].attrs.update(
            Xstart=start, Xspacing=series.dt.value, Xunits="second", Yunits=""
        )
    return path
