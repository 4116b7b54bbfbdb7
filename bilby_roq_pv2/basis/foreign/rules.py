"""Interpolants given as matrices: h(f_m) = Σ_j h(F_j) B[j, m] (Smith et al. 2016, equation 7).

A rule's `project` moves one detector's data onto the matrix's frequencies. It returns these
frequencies f_m, the data c_m there, and the matrix, so that for an arrival time t from the start of
the segment (0 for a quadratic rule) the weights are

    ω_j(t) = Σ_m B[j, m] c_m exp(−2πi f_m t).
"""

import dataclasses
import functools
import hashlib
import math
import os
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.basis.foreign.matrix import StoredMatrix
from bilby_roq_pv2.basis.recipe import Basis

Projection = tuple[NDArray[np.float64], NDArray[Any], StoredMatrix]

#: The `Basis.waveform` of a file that does not say which it is for.
UNSTATED_WAVEFORM = "an unstated waveform"
BIN_TOLERANCE = 1e-4  # of a bin: far above rounding, and too little to change lnL


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixInterpolant:
    """A matrix whose columns are the frequencies (``first_bin`` + m) / ``duration``."""

    nodes: NDArray[np.float64]  # Hz, strictly increasing
    matrix: StoredMatrix
    duration: float | None  # seconds; None if the columns are said to be the data's own bins
    first_bin: int = 0

    def scaled(self, mass_factor: float) -> Self:
        """The rule for masses multiplied, and frequencies divided, by ``mass_factor``."""
        duration = None if self.duration is None else self.duration * mass_factor
        return dataclasses.replace(self, nodes=self.nodes / mass_factor, duration=duration)

    def project(self, frequencies: NDArray[np.float64], vector: NDArray[Any]) -> Projection:
        """``vector`` is 4/T conj(d)/S or 4/T/S on the uniformly spaced ``frequencies``."""
        if self.duration is None:
            return self._project_unlabelled(frequencies, vector)
        columns = self._bins(frequencies) - self.first_bin
        used = np.flatnonzero(vector)
        used = used if len(used) else np.arange(len(vector))
        first, last, count = columns[used[0]], columns[used[-1]], self.matrix.shape[1]
        grid = (self.first_bin + np.arange(count)) / self.duration
        if first < 0 or last >= count:
            raise ValueError(
                f"The data reach from {frequencies[used[0]]:.9g} to {frequencies[used[-1]]:.9g} "
                f"Hz, and {self.matrix.origin} only from {grid[0]:.9g} to {grid[-1]:.9g} Hz. "
                "Narrow each detector's minimum_frequency and maximum_frequency, or use basis=None."
            )
        self._check_nodes(grid)
        compressed = np.zeros(last + 1 - first, dtype=vector.dtype)
        compressed[columns[used] - first] = vector[used]
        window = slice(first, last + 1)
        return grid[window], compressed, self.matrix.window(window)

    def _bins(self, frequencies: NDArray[np.float64]) -> NDArray[np.int64]:
        assert self.duration is not None
        exact = frequencies * self.duration
        bins = np.rint(exact).astype(np.int64)
        if np.abs(exact - bins).max() > BIN_TOLERANCE:
            raise self._wrong_duration(frequencies)
        return bins

    def _wrong_duration(self, frequencies: NDArray[np.float64]) -> ValueError:
        assert self.duration is not None
        duration = (len(frequencies) - 1) / (frequencies[-1] - frequencies[0])
        return ValueError(
            f"The data last {duration:.9g} s, but {self.matrix.origin} is on the frequency grid of "
            f"{self.duration:.9g} s. Use data of that duration, multiply roq_scale_factor by "
            f"{self.duration / duration:.12g}, or use basis=None, which serves any duration."
        )

    def _project_unlabelled(
        self, frequencies: NDArray[np.float64], vector: NDArray[Any]
    ) -> Projection:
        """As in bilby, the columns of a matrix without roq_params are the bins in use."""
        if len(frequencies) != self.matrix.shape[1]:
            frequencies, vector = frequencies[vector != 0], vector[vector != 0]
        if len(frequencies) != self.matrix.shape[1]:
            raise ValueError(
                f"{self.matrix.origin} has {self.matrix.shape[1]} frequencies, and the data have "
                f"{len(frequencies)}. Pass roq_params (params.dat), which says which they are."
            )
        self._check_nodes(frequencies)
        return frequencies, vector, self.matrix

    def nodes_confirmed(self, grid: NDArray[np.float64]) -> int:
        """How many nodes on ``grid`` show B_j(F_k) = δ_jk in a few rows; -1 if one does not."""
        columns = np.searchsorted(grid, self.nodes * (1 - 1e-12)).clip(max=len(grid) - 1)
        on_grid = np.flatnonzero(np.abs(grid[columns] - self.nodes) < 1e-12 * self.nodes)
        for row in {0, len(self.nodes) - 1, int(np.argmax(self.matrix.order))}:
            values = self.matrix[row, :][columns[on_grid]]
            if np.any(np.abs(values - (on_grid == row)) > 0.05):
                return -1
        return len(on_grid)

    def _check_nodes(self, grid: NDArray[np.float64]) -> None:
        if self.nodes_confirmed(grid) < 0:
            raise ValueError(
                f"{self.matrix.origin} does not interpolate at its nodes if its frequencies start "
                f"at {grid[0]:.9g} Hz. The file is damaged (zeroed, say), the nodes belong to "
                "another matrix, or flow or seglen is wrong. Copy it again, or use basis=None."
            )

    @functools.cached_property
    def digest(self) -> bytes:
        """A checksum of the nodes, the grid and two rows: the whole matrix may be gigabytes."""
        grid = (self.duration and f"{self.duration:.12g}", self.first_bin, self.matrix.shape)
        parts = (self.nodes.astype("<f4"), self.matrix[0, :], self.matrix[-1, :])
        return hashlib.sha256(repr(grid).encode() + b"".join(x.tobytes() for x in parts)).digest()


@dataclasses.dataclass(frozen=True, eq=False)
class MultibandInterpolant(MatrixInterpolant):
    """A matrix of windowed bands, each on the coarser grid of a shorter duration.

    A linear band sees only the last part of the data, and a quadratic one only the short lags of
    1/S (Morisaki et al. 2023, arXiv:2307.13380).
    """

    #: For each band: its share of the duration, and its first and last bin on its own grid.
    bands: tuple[tuple[Fraction, int, int], ...] = ()

    def project(self, frequencies: NDArray[np.float64], vector: NDArray[Any]) -> Projection:
        assert self.duration is not None
        bins = self._bins(frequencies)
        if np.any(np.diff(bins) != 1):
            raise self._wrong_duration(frequencies)
        bins, vector = bins[vector != 0], vector[vector != 0]
        lowest = min(first / share for share, first, _ in self.bands)
        highest = max(last / share for share, _, last in self.bands)
        if np.any(bins < lowest) or np.any(bins > highest):
            raise ValueError(
                f"The data leave the band of {self.matrix.origin}, {lowest / self.duration:.9g} to "
                f"{highest / self.duration:.9g} Hz. Narrow each detector's minimum_frequency and "
                "maximum_frequency, or use basis=None."
            )
        # Every band must be a whole, even number of samples long.
        step = 2 * math.lcm(*(share.denominator for share, _, _ in self.bands))
        length = step * 2 ** math.ceil(math.log2(2 * (highest + 1) / step))
        spectrum = np.zeros(length // 2 + 1, dtype=complex)
        spectrum[bins] = np.conj(vector)
        series = np.fft.irfft(spectrum)
        grids = [np.arange(first, last + 1) / float(share) for share, first, last in self.bands]
        compressed = np.concatenate([self._compress(series, *band) for band in self.bands])
        return np.concatenate(grids) / self.duration, compressed, self.matrix

    def _compress(
        self, series: NDArray[np.float64], share: Fraction, first: int, last: int
    ) -> NDArray[Any]:
        count = int(len(series) * share)
        if self.matrix.is_real:
            short_lags = np.concatenate([series[: count // 2], series[-count // 2 :]])
            return np.fft.rfft(short_lags)[first : last + 1].real / float(share)
        # The piece starts (1 − share) T after the segment, from whose start times are counted.
        delay = np.exp(2j * np.pi * np.arange(first, last + 1) * float((1 / share) % 1))
        return np.conj(np.fft.rfft(series[-count:])[first : last + 1]) * delay / float(share)


class MatrixBasis(Basis):
    """A basis of `MatrixInterpolant`s. It has no recipe, so it cannot be saved as one."""

    def scaled(self, mass_factor: float) -> "MatrixBasis":
        scaled = super().scaled(mass_factor)
        return MatrixBasis(scaled.name, scaled.patches, waveform=self.waveform)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        require_recipe(self, "saved")

    @functools.cached_property
    def hash(self) -> str:
        """SHA-256 of the domains, the nodes and samples of the matrices."""
        digest = hashlib.sha256(repr([patch.header() for patch in self.patches]).encode())
        rules: list[Any] = [rule for p in self.patches for rule in (p.linear, p.quadratic)]
        digest.update(b"".join(rule.digest for rule in rules))
        return digest.hexdigest()


def require_recipe(basis: Basis, action: str) -> None:
    """Refuse another program's basis for what needs greedy points."""
    if isinstance(basis, MatrixBasis):
        raise ValueError(
            f"{basis.name} is another program's basis: it has matrices but no recipe, so it cannot "
            f"be {action}. Use a shipped basis, or one from `bilby-roq-pv2 build`."
        )
