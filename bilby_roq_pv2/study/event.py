"""Detectors with real strain, read from files by gwpy."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from bilby.gw.detector import InterferometerList

from bilby_roq_pv2.study.analysis import HALF_WINDOW, ROLL_OFF, Analysis
from bilby_roq_pv2.study.settings import PathLike

if TYPE_CHECKING:
    from gwpy.timeseries import TimeSeries


def read_event(
    analysis: Analysis, files: Mapping[str, PathLike], channels: Mapping[str, str], trigger: float
) -> InterferometerList:
    """The segment around ``trigger`` (GPS seconds). A file with no channel is one of GWOSC's."""
    times = analysis.priors_at(trigger)[analysis.time_name]
    if not times.minimum - HALF_WINDOW <= trigger <= times.maximum + HALF_WINDOW:
        raise ValueError(
            f"{analysis.prior_file}: {analysis.time_name} runs from {times.minimum:.2f} to "
            f"{times.maximum:.2f}, but the trigger is at {trigger:.2f}. Correct or remove it."
        )
    detectors = analysis.detectors()
    for ifo in detectors:
        if ifo.name not in {**analysis.settings.psd_files, **analysis.settings.asd_files}:
            raise ValueError(f"Real data need their own noise curve: give one for {ifo.name}.")
    for ifo in detectors:
        path = files[ifo.name]
        series = _read(path, channels.get(ifo.name))
        if (site := re.match(r"([A-Z]\d):", series.name or "")) and site[1] != ifo.name:
            raise ValueError(f"{path} holds {series.name}, but was given for {ifo.name}.")
        rate, (start, end) = series.sample_rate.value, series.span
        first = round((analysis.start_time(trigger) - start) * rate)
        last = first + round(analysis.duration * rate)
        if first < 0 or last > len(series):
            raise ValueError(
                f"{path} holds GPS times {start:.0f} to {end:.0f}, but the segment is "
                f"{start + first / rate:.1f} to {start + last / rate:.1f}. Check the trigger time."
            )
        if rate < 2 * ifo.maximum_frequency:
            raise ValueError(f"{path} ends at {rate / 2:g} Hz. Lower the maximum frequency.")
        ifo.strain_data.roll_off = min(ROLL_OFF, analysis.duration / 4)
        part = series[first:last]
        ifo.strain_data.set_from_time_domain_strain(
            part.value, rate, len(part) / rate, part.t0.value
        )
    return InterferometerList(list(detectors))  # checks that they share their times


def _read(path: PathLike, channel: str | None) -> "TimeSeries":
    Path(path).stat()
    try:
        from gwpy.timeseries import TimeSeries
    except ImportError:
        raise ValueError("Strain files need gwpy: `pip install gwpy`.") from None
    try:
        if channel is None:
            return TimeSeries.read(str(path), format="hdf5.gwosc")
        return TimeSeries.read(str(path), channel)
    except Exception as error:  # each of gwpy's formats has its own
        raise ValueError(
            f"gwpy cannot read {path} ({error}). Give a GWOSC HDF5 file, or name the channel."
        ) from None
