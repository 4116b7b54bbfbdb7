"""A detector's recorded strain: reading it with gwpy, and cutting segments out of it."""

import dataclasses
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Self

import h5py
import numpy as np
from scipy import fft, signal

from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.study.analysis import POST_MERGER, ROLL_OFF, SHORTEST
from bilby_roq_pv2.study.event_settings import StrainSource

if TYPE_CHECKING:
    from gwpy.timeseries import TimeSeries

_SHORTEST_GAP = 1.0  # s of zeros; fewer are taken for a gate
_LOUDEST = 1e-12  # no detector's strain varies by so much, and whitened data vary by far more
# Both ways through this filter, strain at 1/0.6 times its corner loses 4e-5 of its amplitude.
_ORDER, _CORNER = 10, 0.6


@dataclasses.dataclass(frozen=True)
class Strain:
    """The unbroken stretch around a trigger. Times are GPS seconds.

    ``gap_before`` and ``gap_after`` say whether it ends at a gap, and not at the end of the data.
    """

    source: str
    start: float
    rate: float
    values: Doubles
    gap_before: bool = False
    gap_after: bool = False

    @classmethod
    def around(
        cls, series: "TimeSeries", source: str, trigger: float, reach: float, lowest: float
    ) -> Self:
        """Up to ``reach`` seconds on each side, without what lies far below ``lowest`` Hz.

        The noise down there can be a million times stronger, and would leak through any window.
        """
        rate, (start, end) = float(series.sample_rate.value), map(float, series.span)
        if abs(rate - round(rate)) < 1e-4 * rate:  # a text file's times are rounded
            rate = float(round(rate))
        else:
            raise ValueError(f"{source} has {rate:.8g} samples a second. Give a whole number.")
        if not start + SHORTEST - POST_MERGER <= trigger <= end - POST_MERGER:
            raise ValueError(
                f"{source} holds GPS times {start:.0f} to {end:.0f}, but the trigger is at "
                f"{trigger:.2f}, and needs {POST_MERGER:g} s on each side. Check the trigger time."
            )
        middle = round((trigger - start) * rate)
        first = max(middle - round(reach * rate), 0)
        values = np.asarray(series.value[first : middle + round(reach * rate)], dtype=float)
        missing = first + np.flatnonzero(_is_missing(values, rate))
        before, after = missing[missing < middle], missing[missing >= middle]
        low = before[-1] + 1 if len(before) else first
        high = after[0] if len(after) else first + len(values)
        values = values[low - first : high - first]
        strain = cls(source, start + low / rate, rate, values, bool(len(before)), bool(len(after)))
        strain.segment(trigger + POST_MERGER - SHORTEST, SHORTEST)
        if values.std() > _LOUDEST:
            raise ValueError(
                f"{source} varies by {values.std():.2g}, so it is no strain. Check the channel, "
                "and give data that are neither whitened nor scaled."
            )
        high_pass = signal.butter(_ORDER, _CORNER * lowest, "highpass", fs=rate, output="sos")
        return dataclasses.replace(strain, values=signal.sosfiltfilt(high_pass, values))

    @property
    def end(self) -> float:
        return self.start + len(self.values) / self.rate

    def nearest_sample(self, time: float) -> float:
        return self.start + round((time - self.start) * self.rate) / self.rate

    def segment(self, start: float, duration: float) -> Doubles:
        """From the sample nearest to ``start``."""
        first = round((start - self.start) * self.rate)
        last = first + round(duration * self.rate)
        segment = f"the segment from {start:.2f} to {start + duration:.2f}"
        if (first < 0 and self.gap_before) or (last > len(self.values) and self.gap_after):
            fits = int(start + duration - self.start)
            cure = f"Use --duration {fits}, or leave" if SHORTEST <= fits < duration else "Leave"
            raise ValueError(
                f"{self.source} has a gap (NaN or zeros) at GPS time "
                f"{self.start if first < 0 else self.end:.2f}, inside {segment}. {cure} this "
                "detector out."
            )
        if first < 0 or last > len(self.values):
            raise ValueError(
                f"{self.source} holds GPS times {self.start:.0f} to {self.end:.0f}, too few for "
                f"{segment}. Give more strain, or a shorter --duration."
            )
        return self.values[first:last]

    def spectrum(self, start: float, duration: float, highest: float) -> Complexes:
        """A tapered segment's transform as bilby has it, in strain per Hz, up to ``highest`` Hz."""
        values = self.segment(start, duration)
        spectrum = fft.rfft(values * taper(len(values), duration)) / self.rate
        bins = np.arange(round(highest * duration) + 1)
        spectrum = np.pad(spectrum[: len(bins)], (0, max(len(bins) - len(spectrum), 0)))
        # Another detector's samples may lie between ours.
        late = self.nearest_sample(start) - start
        return spectrum * np.exp(-2j * np.pi * late / duration * bins)


def taper(size: int, duration: float) -> Doubles:
    """bilby's Tukey window."""
    return signal.windows.tukey(size, min(2 * ROLL_OFF / duration, 0.5))


def _is_missing(values: Doubles, rate: float) -> np.ndarray:
    """GWOSC marks a gap with NaN, and frame libraries pad it with zeros."""
    missing = ~np.isfinite(values)
    runs = np.flatnonzero(np.diff(values == 0, prepend=False, append=False)).reshape(-1, 2)
    for first, last in runs[runs[:, 1] - runs[:, 0] >= _SHORTEST_GAP * rate]:
        missing[first:last] = True
    return missing


def read_series(
    detector: str, source: StrainSource, channel: str | None
) -> tuple["TimeSeries", str]:
    """The series, and what to call it in a message."""
    from gwpy.timeseries import TimeSeries

    if isinstance(source, TimeSeries):
        series, name = source, f"The strain of {detector}"
    elif isinstance(source, str | os.PathLike):
        series, name = _read(Path(source), channel), str(source)
    else:
        raise ValueError(f"The strain of {detector} must be a file or a gwpy TimeSeries.")
    if (site := re.match(r"([A-Z]\d):", series.name or "")) and site[1] != detector:
        raise ValueError(f"{name} holds {series.name}, but was given for {detector}.")
    return series, name


def _read(path: Path, channel: str | None) -> "TimeSeries":
    from gwpy.timeseries import TimeSeries

    path.stat()
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, locking=False) as file:
                if "strain/Strain" in file:  # gwpy does not recognise GWOSC's layout by itself
                    return TimeSeries.read(file, format="hdf5.gwosc")
                return TimeSeries.read(file, *filter(None, [channel]), format="hdf5")
        return TimeSeries.read(str(path), *filter(None, [channel]))
    except Exception as error:  # each of gwpy's formats has its own
        cure = "Check" if channel else "If it is a frame file, or holds several series, give"
        raise ValueError(
            f"gwpy cannot read {path} ({str(error)[:200]}). {cure} its --channel."
        ) from None
