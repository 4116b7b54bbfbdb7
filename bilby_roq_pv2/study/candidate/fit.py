"""Each detector's whitened data beside the posterior's waveforms, and what is left without them."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from bilby.gw.detector import InterferometerList
from scipy import fft

from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.study.analysis import ROLL_OFF, Analysis

_DRAWN_SECONDS, _FEWEST_DRAWS, _MOST_DRAWS = 800, 10, 100
_SHARPNESSES = (2, 6, 18)  # of the glitch scan's tiles: a frequency over its standard deviation
_MEDIAN_SNR = math.sqrt(2 * math.log(2))  # of a tile in Gaussian noise
_EXTRINSIC = ("ra", "dec", "psi", "geocent_time")


class Burst(NamedTuple):
    """A sine-Gaussian's SNR, GPS time and frequency (Hz)."""

    snr: float
    time: float
    frequency: float


@dataclasses.dataclass(frozen=True)
class Fit:
    """Spectra from 0 Hz, whitened so that the noise's mean square is 2, and zero outside the band.

    ``draws`` has a row for each of some posterior samples, the best first.
    """

    start: float
    duration: float
    band: tuple[float, float]
    arrival: float
    data: Complexes
    draws: Complexes

    @property
    def frequencies(self) -> Doubles:
        return np.arange(len(self.data)) / self.duration

    @property
    def residual(self) -> Complexes:
        return self.data - self.draws[0]

    def loudest_burst(self) -> Burst:
        """In the residual, and against its own noise where that is above the curve."""
        bursts, residual, (low, high) = [], self.residual, self.band
        for sharpness in _SHARPNESSES:
            for centre in np.geomspace(low, high, math.ceil(sharpness * math.log(high / low)) + 1):
                snrs = self.tile(residual, centre, sharpness)
                snrs /= max(np.median(snrs) / _MEDIAN_SNR, 1)
                time = self.start + snrs.argmax() / len(snrs) * self.duration
                bursts.append(Burst(float(snrs.max()), float(time), float(centre)))
        return max(bursts)

    def tile(self, spectrum: Complexes, centre: float, sharpness: float, times: int = 0) -> Doubles:
        """The SNR of a sine-Gaussian at ``times`` or more even steps through the segment."""
        width = centre / sharpness
        low, high = np.clip([centre - 3 * width, centre + 3 * width], *self.band) * self.duration
        bins = np.arange(math.ceil(low), math.floor(high) + 1)
        window = np.exp(-(((bins / self.duration - centre) / width) ** 2) / 2)
        size = fft.next_fast_len(max(2 * len(bins), times))
        series = fft.ifft(spectrum[bins] * window, size, norm="forward")
        return np.abs(series) / math.sqrt(window @ window)

    def noise_levels(self) -> list[tuple[float, float, float, float]]:
        """For each octave, and last for the whole band: its ends (Hz), the residual's power over
        the curve's, and the relative error of that.
        """
        low, high = self.band
        edges = np.geomspace(low, high, max(round(math.log2(high / low)), 1) + 1)
        kept = 1 - 1.25 * ROLL_OFF / self.duration  # of the power, by the taper
        powers, levels = np.abs(self.residual) ** 2 / 2 / kept, []
        for first, last in [*itertools.pairwise(edges), self.band]:
            part = powers[math.ceil(first * self.duration) : math.floor(last * self.duration)]
            level = float(np.median(part)) / math.log(2)
            levels.append((first, last, level, 1 / math.log(2) / math.sqrt(kept * len(part))))
        return levels


def network_snrs(posterior: pd.DataFrame, detectors: list[str]) -> Doubles:
    """Each sample's matched-filter SNR in the network."""
    snrs = posterior[[f"{name}_matched_filter_snr" for name in detectors]].to_numpy()
    return np.linalg.norm(snrs, axis=1)


def fits_of(
    analysis: Analysis, detectors: InterferometerList, posterior: pd.DataFrame
) -> dict[str, Fit]:
    """With LAL's waveforms, and each sample's own calibration."""
    log_likelihoods = sum(
        (np.real(posterior[f"{ifo.name}_matched_filter_snr"]) - optimal / 2) * optimal
        for ifo in detectors
        for optimal in [posterior[f"{ifo.name}_optimal_snr"].to_numpy()]
    )
    count = int(np.clip(_DRAWN_SECONDS / detectors.duration, _FEWEST_DRAWS, _MOST_DRAWS))
    rows = [int(np.argmax(log_likelihoods)), *np.linspace(0, len(posterior) - 1, count, dtype=int)]
    names = [*analysis.model.parameters, *_EXTRINSIC, *posterior.filter(like="recalib_")]
    samples, generator = (
        posterior[names].iloc[rows].to_dict("records"),
        analysis.generator(detectors),
    )
    fits, best = {}, samples[0]
    scales = {}
    for ifo in detectors:
        scale = np.sqrt(4 / ifo.duration / ifo.power_spectral_density_array)
        scales[ifo.name] = np.where(ifo.frequency_mask, scale, 0)
        delay = ifo.time_delay_from_geocenter(best["ra"], best["dec"], best["geocent_time"])
        fits[ifo.name] = Fit(
            float(ifo.start_time),
            float(ifo.duration),
            (float(ifo.minimum_frequency), float(ifo.maximum_frequency)),
            best["geocent_time"] + delay,
            ifo.frequency_domain_strain * scales[ifo.name],
            np.empty((len(samples), len(scale)), np.complex64),
        )
    for row, sample in enumerate(samples):
        polarisations = generator.frequency_domain_strain(sample)
        for ifo in detectors:
            response = ifo.get_detector_response(polarisations, sample)
            fits[ifo.name].draws[row] = response * scales[ifo.name]
    return fits
