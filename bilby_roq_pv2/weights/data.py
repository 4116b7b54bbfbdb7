"""One detector's data, as the two inner products see it (Smith et al. 2016, equation 3)."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True, eq=False)
class DetectorData:
    """(d|h) = Σ weighted_data h and (h|h) = Σ inverse_noise |h|², over consecutive bins."""

    name: str
    start_time: float  # GPS
    spacing: float  # Hz
    first_bin: int
    weighted_data: NDArray[np.complex128]  # 4/T conj(d) / S; zero in a notch
    inverse_noise: NDArray[np.float64]  # 4/T / S

    @classmethod
    def from_spectra(
        cls,
        name: str,
        start_time: float,
        duration: float,
        spacing: float,
        strain: NDArray[np.complex128],
        psd: NDArray[np.float64],
        mask: NDArray[np.bool_],
        has_signal: NDArray[np.bool_],
    ) -> "DetectorData":
        """From arrays that start at 0 Hz. An infinite PSD is a notch."""
        bad_strain = np.flatnonzero(mask & ~np.isfinite(strain))
        if len(bad_strain):
            raise ValueError(
                f"The strain of {name} is {strain[bad_strain[0]]} at "
                f"{bad_strain[0] * spacing:g} Hz ({len(bad_strain)} bins in the band are not "
                "finite). Choose a segment without gaps, or gate them before the Fourier transform."
            )
        bad_psd = np.flatnonzero(mask & ~(psd > 0))
        if len(bad_psd):
            raise ValueError(
                f"The PSD of {name} is {psd[bad_psd[0]]} at {bad_psd[0] * spacing:g} Hz, inside "
                "the band. It must be positive: mend it, narrow the band, or notch those bins."
            )
        used = mask & has_signal & np.isfinite(psd)
        if not used.any():
            raise ValueError(
                f"{name} has no frequency bin with a finite PSD in the band. Check its and the "
                "waveform's minimum_frequency and maximum_frequency, and the range of its PSD."
            )
        first, last = np.flatnonzero(used)[[0, -1]]
        band = slice(first, last + 1)
        inverse_noise = 4 / duration / np.where(used[band], psd[band], np.inf)
        weighted = np.where(used[band], strain[band], 0).conj() * inverse_noise
        return cls(name, float(start_time), float(spacing), int(first), weighted, inverse_noise)

    @property
    def end_bin(self) -> int:
        """One past the last bin."""
        return self.first_bin + len(self.inverse_noise)

    @property
    def frequencies(self) -> NDArray[np.float64]:
        """Of the bins, in Hz."""
        return np.arange(self.first_bin, self.end_bin) * self.spacing

    @functools.cached_property
    def unit(self) -> float:
        """A strain in whose units the weights fit in float32."""
        return float(self.inverse_noise.max() ** -0.5)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of everything that this detector's weights depend on."""
        digest = hashlib.sha256(repr((self.start_time, self.spacing, self.first_bin)).encode())
        # In float32, so that the last bit of another machine's FFT or interpolation rarely counts.
        digest.update((self.weighted_data * self.unit + 0).astype("<c8").tobytes())
        digest.update((self.inverse_noise * self.unit**2).astype("<f4").tobytes())
        return digest.hexdigest()

    def centred(self, origin: float) -> NDArray[np.complex128]:
        """`weighted_data` in `unit`s, for arrival times counted from the GPS time ``origin``."""
        turns = self.frequencies * (origin - self.start_time)
        return self.weighted_data * self.unit * np.exp(-2j * np.pi * (turns - np.rint(turns)))


def common_band(detectors: Sequence[DetectorData]) -> tuple[int, int]:
    """The first bin of any detector, and one past the last."""
    return min(data.first_bin for data in detectors), max(data.end_bin for data in detectors)


def stacked(
    detectors: Sequence[DetectorData], origin: float, size: int
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """(detector, bin): centred data and inverse noise in units, from the common first bin."""
    first, _ = common_band(detectors)
    linear: NDArray[Any] = np.zeros((len(detectors), size), complex)
    quadratic = np.zeros((len(detectors), size))
    for index, data in enumerate(detectors):
        band = slice(data.first_bin - first, data.end_bin - first)
        linear[index, band] = data.centred(origin)
        quadratic[index, band] = data.inverse_noise * data.unit**2
    return linear, quadratic
