"""Calibration envelopes: reading them, and the priors of their splines."""

import tempfile
from pathlib import Path

import numpy as np
from bilby.core.prior import Prior
from bilby.gw.prior import CalibrationPriorDict

from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.study.settings import PathLike
from bilby_roq_pv2.study.text_table import (
    LARGEST_FILE,
    is_number,
    split_rows,
    to_numbers,
    without_comment,
)
from bilby_roq_pv2.text import read_text

_COLUMNS = 7
_LAYOUT = "frequency, then amplitude and phase at the median, at −1σ and at +1σ"


def read_envelope(path: PathLike) -> Doubles:
    """A table in the layout of LIGO's and Virgo's releases."""
    text = read_text(Path(path), "calibration envelope", LARGEST_FILE)
    rows = split_rows(text, lambda cells: len(cells) > 1 and all(map(is_number, cells[:2])))
    rows = [row._replace(cells=cells) for row in rows if (cells := without_comment(row.cells))]
    for row in rows:
        if len(row.cells) != _COLUMNS:
            raise ValueError(
                f"{path}, line {row.line}: there are {len(row.cells)} columns. A calibration "
                f"envelope has {_COLUMNS}: {_LAYOUT}."
            )
    if len(rows) < 4:
        raise ValueError(f"{path} holds no calibration envelope: a table of {_LAYOUT}.")
    cells = [cell for row in rows for cell in row.cells]
    table = to_numbers(cells, lambda index: f"{path}, line {rows[index // _COLUMNS].line}")
    table = table.reshape(-1, _COLUMNS)
    table = table[table[:, 0] > 0]
    if not (np.all(np.diff(table[:, 0]) > 0) and 0.5 < np.median(table[:, 1]) < 2):
        raise ValueError(f"{path} must have rising frequencies, and amplitudes near 1: {_LAYOUT}.")
    return table


def default_correction(detector: str) -> str:
    """Virgo's envelopes correct the template, and the others' the data."""
    return "template" if detector == "V1" else "data"


def spline_priors(
    detector: str, envelope: Doubles, band: tuple[float, float], nodes: int, correction: str
) -> dict[str, Prior]:
    """bilby's priors for a cubic spline across the band (Hz)."""
    with tempfile.NamedTemporaryFile("w") as file:  # bilby takes only the name of a clean file
        np.savetxt(file.name, envelope)
        return dict(
            CalibrationPriorDict.from_envelope_file(
                file.name, *band, nodes, detector, correction_type=correction
            )
        )
