"""Noise curves: reading them, and refusing those that would silently give a wrong answer."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import bilby
import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.study.settings import PathLike, Settings
from bilby_roq_pv2.study.text_table import (
    LARGEST_FILE,
    is_number,
    split_rows,
    to_numbers,
    without_comment,
)
from bilby_roq_pv2.text import read_text

#: Every detector's best amplitude (1/√Hz) is far above this, and its best power (1/Hz) far below.
_DIVIDE = 1e-30
_NO_FREQUENCY = 1e-6  # Hz
#: A notch's power over the curve's highest. bilby cannot simulate noise of infinite power.
_NOTCH = 1e20
_INFINITE = ("inf", "+inf", "infinity")


class Curve(NamedTuple):
    """A one-sided power spectral density (1/Hz) at increasing frequencies (Hz)."""

    frequencies: NDArray[np.float64]
    power: NDArray[np.float64]


def curve_of(
    detector: str, settings: Settings, duration: float, known: Mapping[str, Curve] | None = None
) -> Curve:
    """The detector's curve over the band: one that is known, or from its file, or from bilby."""
    source = settings.psd_files.get(detector) or settings.asd_files.get(detector)
    if known:
        source, curve = source or f"The noise curve of {detector}", known[detector]
    elif source:
        curve = read_curve(source, is_amplitude=detector in settings.asd_files)
    else:
        source = f"bilby's noise curve for {detector}"
        density = bilby.gw.detector.InterferometerList([detector])[0].power_spectral_density
        curve = Curve(density.frequency_array, density.psd_array)
    band = settings.minimum_frequency, settings.maximum_frequency
    return in_band(curve, str(source), *band, 1 / duration)


def in_band(curve: Curve, source: str, lowest: float, highest: float, spacing: float) -> Curve:
    """The part that covers a band whose bins are ``spacing`` apart (Hz), with finite notches."""
    low, high = curve.frequencies[[0, -1]]
    # bilby would drop the rest of the band without a word. LAL's waveform is zero in the last bin.
    if low > lowest or high < highest - spacing:
        raise ValueError(
            f"{source} covers {low:.10g} to {high:.10g} Hz, but the band is {lowest:g} to "
            f"{highest:g} Hz. Give a wider curve, or change the minimum or maximum frequency."
        )
    first = np.searchsorted(curve.frequencies, lowest, side="right") - 1
    band = slice(first, np.searchsorted(curve.frequencies, highest) + 1)
    curve = Curve(curve.frequencies[band], curve.power[band])
    if not np.all(curve.power > 0):
        frequency = curve.frequencies[np.argmin(curve.power > 0)]
        raise ValueError(f"{source} is not positive at {frequency:g} Hz, inside the band.")
    is_notch = np.isinf(curve.power)
    if is_notch.all():
        raise ValueError(f"{source} is infinite all over the band.")
    notch = _NOTCH * curve.power[~is_notch].max()
    return Curve(curve.frequencies, np.where(is_notch, notch, curve.power))


def read_curve(source: PathLike, is_amplitude: bool) -> Curve:
    """A table of two columns, or the name of one that comes with bilby."""
    path = Path(source)
    shipped = Path(bilby.gw.detector.__file__).with_name("noise_curves") / path
    if not path.exists() and shipped.exists():
        path = shipped
    rows = split_rows(read_text(path, "noise curve", LARGEST_FILE), _starts_with_numbers)
    rows = [row._replace(cells=cells) for row in rows if (cells := without_comment(row.cells))]
    rows = [row._replace(cells=_without_notes(row.cells)) for row in rows]
    while rows and rows[-1].cells[-1].lower() in (*_INFINITE, "nan"):  # bilby's mark for no data
        rows.pop()
    if len(rows) < 2:
        raise ValueError(f"{source} holds no table of frequency and spectral density.")
    for row in rows:
        if len(row.cells) != 2:
            raise ValueError(
                f"{source}, line {row.line}: there are {len(row.cells)} columns. A noise curve has "
                "two: frequency and spectral density."
            )
    cells = [cell for row in rows for cell in row.cells]
    notches = [index for index, row in enumerate(rows) if row.cells[1].lower() in _INFINITE]
    for index in notches:
        cells[2 * index + 1] = "0"
    table = to_numbers(cells, lambda index: f"{source}, line {rows[index // 2].line}")
    table = table.reshape(-1, 2)
    table[notches, 1] = np.inf
    if table[:, 0].max() < _NO_FREQUENCY:
        table = table[:, ::-1]
        if not _NO_FREQUENCY < table[:, 0].max() < np.inf:
            raise ValueError(f"{source}: neither column is a frequency in Hz.")
    steps = np.diff(table[:, 0])
    is_backward = steps * np.median(steps) < 0
    if is_backward.any():
        raise ValueError(
            f"{source}, line {rows[np.argmax(is_backward) + 1].line}: the frequencies turn back. "
            "Give one curve, in order."
        )
    frequencies, values = table[np.argsort(table[:, 0], kind="stable")].T
    best = values[values > 0].min(initial=np.inf)
    if np.isfinite(best) and (best > _DIVIDE) != is_amplitude:
        given, found = ("an ASD", "PSD") if is_amplitude else ("a PSD", "ASD")
        raise ValueError(
            f"{source} was given as {given}, but its smallest value, {best:.2g}, shows that it is "
            f"the {found}. Give it with --{found.lower()} (in Python, {found.lower()}_files)."
        )
    return Curve(frequencies, values * np.abs(values) if is_amplitude else values)


def _without_notes(cells: list[str]) -> list[str]:
    """Words after the two columns do no harm. A third number may be the density that is meant."""
    return cells if any(map(is_number, cells[2:])) else cells[:2]


def _starts_with_numbers(cells: list[str]) -> bool:
    """Or with a spoilt frequency beside a density, which must not pass for a title."""
    cells = without_comment(cells)
    if len(cells) < 2 or not is_number(cells[1]):
        return False
    return is_number(cells[0]) or "e-" in cells[1].lower()
