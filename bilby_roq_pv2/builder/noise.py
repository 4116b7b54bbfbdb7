"""The noise curves under which a basis is certified, and the norms that errors are relative to."""

import functools

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.waveform.model import COLUMNS, WaveformModel

Array = NDArray[np.float64]

#: The "from 10 Hz" curves are those that the basis meets once scaled to start at 10 Hz.
CURVES = (
    "aLIGO design",
    "Advanced Virgo",
    "Einstein Telescope",
    "aLIGO design, from 10 Hz",
    "Einstein Telescope, from 10 Hz",
    "aLIGO design, notched sub-band",
)
#: A signal's amplitude counts as at least this share of the same binary's when face-on. An edge-on
#: cross polarisation can vanish, and its relative error would then be rounding noise.
NORM_FLOOR = 0.1

_LOWEST_FREQUENCY = 20.0
_TABLE_TOP = 8192
_NO_FEATURES = [COLUMNS.index(name) for name in ("chi_p", "theta_j", "psi", "ripple_amplitude")]


def inverse_psds(frequencies: Array, minimum_frequency: float, top: float) -> Array:
    """1 / S, in arbitrary units: white noise first, then each of `CURVES`.

    A band that starts below 20 Hz is treated as the scaled copy of one that starts there.
    """
    scaled = frequencies * max(1.0, _LOWEST_FREQUENCY / minimum_frequency)
    ligo, virgo, telescope = _inverse_psds(scaled)
    low_ligo, _, low_telescope = _inverse_psds(scaled / 2)
    place = np.log(frequencies / minimum_frequency) / np.log(top / minimum_frequency)
    sub_band = (place > 0.04) & (place < 0.8) & (np.abs(place - 0.25) > 0.01)
    white = np.ones_like(frequencies)
    return np.array([white, ligo, virgo, telescope, low_ligo, low_telescope, ligo * sub_band])


def _inverse_psds(frequencies: Array) -> list[Array]:
    table_frequencies, psds = _tables()
    shot_noise = np.maximum(frequencies / _TABLE_TOP, 1) ** 2
    return [
        np.exp(-np.interp(frequencies, table_frequencies, np.log(psd / psd.min()))) / shot_noise
        for psd in psds
    ]


@functools.cache
def _tables() -> tuple[Array, list[Array]]:
    import lal
    import lalsimulation

    step, first = 0.25, 32
    series = lal.CreateREAL8FrequencySeries(
        "psd", 0, 0, step, lal.DimensionlessUnit, int(_TABLE_TOP / step) + 2
    )
    lalsimulation.SimNoisePSDEinsteinTelescopeP1600143(series, step * first / 2)
    bins = np.unique(np.geomspace(first, _TABLE_TOP / step, 300).astype(int))
    frequencies = bins * step
    return frequencies, [
        np.array([lalsimulation.SimNoisePSDaLIGOZeroDetHighPower(f) for f in frequencies]),
        np.array([lalsimulation.SimNoisePSDAdvVirgo(f) for f in frequencies]),
        np.array(series.data.data[bins]),
    ]


class NormFloor:
    """The least that a draw's norms may count as, from its face-on twin on a coarse grid."""

    def __init__(self, model: WaveformModel, minimum_frequency: float, top: float) -> None:
        edges = np.geomspace(minimum_frequency, top, 33)
        self._model = model
        self._frequencies = np.sqrt(edges[1:] * edges[:-1])
        self._frequencies[0] = minimum_frequency  # where no waveform has ended yet
        self._weights = np.diff(edges) * inverse_psds(self._frequencies, minimum_frequency, top)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Floors of ∫|h|²/S, a column for each row of `inverse_psds`, and of ∫|h|⁴."""
        twins = points.copy()
        twins[:, _NO_FEATURES] = 0
        strain = self._model.strain(twins, self._frequencies, np.complex64)
        power = np.square(NORM_FLOOR * np.abs(strain), dtype=float)
        # A waveform can end below the sub-band; its error there is then judged against white noise.
        norms = power @ self._weights.T
        return np.maximum(norms, 1e-12 * norms[:, :1]), np.square(power) @ self._weights[0]
