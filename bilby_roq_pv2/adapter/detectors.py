"""bilby's interferometers and reference frames, as arrays."""

from typing import Any

import bilby
import numpy as np
from bilby.gw.detector import calibration

from bilby_roq_pv2.adapter.generator import WaveformSettings
from bilby_roq_pv2.evaluation.calibration import Spline
from bilby_roq_pv2.evaluation.engine import Detector
from bilby_roq_pv2.evaluation.geometry import Frame, Site
from bilby_roq_pv2.source import waveform_bins
from bilby_roq_pv2.weights.data import DetectorData


def read_detector(ifo: Any, settings: WaveformSettings) -> Detector:
    """With the data exactly as bilby's ordinary likelihood sees them."""
    if (
        type(ifo).get_detector_response
        is not bilby.gw.detector.Interferometer.get_detector_response
    ):
        raise ValueError(
            f"{ifo.name}, a {type(ifo).__name__}, has its own get_detector_response, which the "
            "compiled likelihood would bypass. Use bilby's GravitationalWaveTransient."
        )
    frequencies = np.asarray(ifo.frequency_array)
    has_signal = np.zeros(len(frequencies), bool)
    has_signal[
        waveform_bins(frequencies, settings.minimum_frequency, settings.maximum_frequency)
    ] = 1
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
    return Detector(data, site, _spline(ifo))


def _spline(ifo: Any) -> Spline | None:
    model = ifo.calibration_model
    if type(model) is calibration.Recalibrate:
        return None
    if type(model) is not calibration.CubicSpline:
        raise ValueError(
            f"The calibration_model of {ifo.name} is a {type(model).__name__}. Use a CubicSpline, "
            "or give Precomputed curves together with calibration_marginalization=True."
        )
    # bilby_pipe and users' scripts pass numpy scalars and whole numbers.
    limits = float(model.minimum_frequency), float(model.maximum_frequency)
    return Spline(model.prefix, *limits, int(model.n_points))


def read_frame(likelihood: Any, origin: float) -> Frame:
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
    return Frame(sidereal_time, f"{likelihood.time_reference}_time", vertex, rotation)
