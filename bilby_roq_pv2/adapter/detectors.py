"""bilby's interferometers and reference frames, as arrays."""

import math

import bilby
import numpy as np
from bilby.gw.detector import Interferometer, InterferometerList, calibration
from bilby.gw.likelihood import GravitationalWaveTransient

from bilby_roq_pv2.adapter.generator import WaveformSettings
from bilby_roq_pv2.compiler.memory import Complexes
from bilby_roq_pv2.evaluation.calibration import Spline
from bilby_roq_pv2.evaluation.geometry import SIDEREAL_RATE, Frame, Site
from bilby_roq_pv2.evaluation.problem import Detector
from bilby_roq_pv2.evaluation.response_curves import CURVE_INDEX, Curves
from bilby_roq_pv2.source import waveform_bins
from bilby_roq_pv2.weights.data import DetectorData


def read_detector(
    ifo: Interferometer, settings: WaveformSettings, draws: Complexes | None
) -> Detector:
    """With the data exactly as bilby's ordinary likelihood sees them. ``draws`` are its curves."""
    if type(ifo).get_detector_response is not Interferometer.get_detector_response:
        raise ValueError(
            f"{ifo.name}, a {type(ifo).__name__}, has its own get_detector_response, which the "
            "compiled likelihood would bypass. Use bilby's GravitationalWaveTransient."
        )
    frequencies = np.asarray(ifo.frequency_array)
    has_signal = np.zeros(len(frequencies), bool)
    band = settings.minimum_frequency, settings.maximum_frequency
    has_signal[waveform_bins(frequencies, *band, settings.model.zeroes_last_bin)] = True
    data = DetectorData.from_spectra(
        ifo.name,
        ifo.strain_data.start_time,
        ifo.strain_data.duration,
        frequencies[1],
        np.asarray(ifo.frequency_domain_strain),
        np.asarray(ifo.power_spectral_density_array),
        np.asarray(ifo.frequency_mask, bool),
        has_signal,
    )
    site = Site(np.asarray(ifo.detector_tensor), np.asarray(ifo.vertex), ifo.reference_time)
    model, in_band = ifo.calibration_model, frequencies[ifo.frequency_mask]
    if draws is not None:
        return Detector(data, site, _spline(ifo), Curves(CURVE_INDEX, in_band, np.asarray(draws)))
    if type(model) is not calibration.Precomputed:
        return Detector(data, site, _spline(ifo))
    if not np.array_equal(model.frequency_array, in_band):
        raise ValueError(
            f"The Precomputed curves of {ifo.name} are not on the frequencies of its band. Make "
            "them on frequency_array[frequency_mask], as bilby needs too."
        )
    return Detector(
        data, site, curves=Curves(model.prefix, in_band, np.asarray(model.curves, complex))
    )


def _spline(ifo: Interferometer) -> Spline | None:
    model = ifo.calibration_model
    if type(model) is calibration.Recalibrate:
        return None
    if type(model) is not calibration.CubicSpline:
        raise ValueError(
            f"The calibration_model of {ifo.name} is a {type(model).__name__}. Use a CubicSpline "
            "or Precomputed curves."
        )
    # bilby_pipe and users' scripts pass numpy scalars and whole numbers.
    limits = float(model.minimum_frequency), float(model.maximum_frequency)
    return Spline(model.prefix, *limits, int(model.n_points))


def read_frame(likelihood: GravitationalWaveTransient, origin: float) -> Frame:
    """The likelihood's ``reference_frame`` and ``time_reference``."""
    sidereal_time = float(bilby.gw.utils.greenwich_mean_sidereal_time(origin)) % (2 * np.pi)
    rotation = None
    if not isinstance(likelihood.reference_frame, str):
        # The images of the x and y axes; bilby's own function defines the frame.
        axes = []
        for azimuth in (0.0, np.pi / 2):
            theta, phi = bilby.gw.utils.zenith_azimuth_to_theta_phi(
                np.pi / 2, azimuth, likelihood.reference_frame
            )
            axes.append([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
        x, y = np.array(axes)
        first, second = (np.asarray(ifo.vertex) for ifo in likelihood.reference_frame[:2])
        baseline = (first - second) / np.linalg.norm(first - second)
        rotation = np.column_stack([x, y, baseline])
    reference = likelihood.reference_ifo
    vertex = None if reference is None else np.asarray(reference.vertex)
    leap_time, leap = _leap(likelihood.interferometers)
    name = f"{likelihood.time_reference}_time"
    return Frame(sidereal_time, name, vertex, rotation, (leap_time - origin, leap))


def _leap(ifos: InterferometerList) -> tuple[float, float]:
    """The GPS second near the segment at which bilby's sidereal time steps, and by what angle."""
    middles = np.arange(math.floor(ifos.start_time) - 2, ifos.start_time + ifos.duration + 2) + 0.5
    angles = [bilby.gw.utils.greenwich_mean_sidereal_time(time) for time in middles]
    steps = (np.diff(angles) - SIDEREAL_RATE + np.pi) % (2 * np.pi) - np.pi
    index = np.abs(steps).argmax()
    return middles[index] + 0.5, steps[index] if abs(steps[index]) > SIDEREAL_RATE / 2 else 0.0
