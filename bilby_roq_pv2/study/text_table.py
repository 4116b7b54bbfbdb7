"""Tables of numbers, as programs, people and spreadsheets save them.

The line at which the table starts settles the delimiter. The decimal mark is the one
under which every number in the file can be read; a file that both would fit is refused.
"""

import csv
import re
from collections.abc import Callable, Container, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bilby_roq_pv2.files import atomic_path
from bilby_roq_pv2.text import as_typed

LARGEST_FILE = 2**28
_LONGEST_LINE = 100_000
_TALLEST_CELL = 20  # lines
_DELIMITERS = (";", "\t", ",", "|", " ")
_SPREADSHEET_ERROR = re.compile(r"#(N/?[AVD]|[A-Z/0]+[!?])")
# A spreadsheet takes a line with spaces for one cell, and saves a new column behind a comma.
_ADDED_COLUMN = re.compile(r"#?[^#]*[a-z]\w*,[A-Za-z]")
_NUMBER = r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:[G ']\d{3})+)(?:[D]\d*)?|[D]\d+)(?:[eE][+-]?\d+)?"
_SPELLINGS = {
    mark: re.compile(_NUMBER.replace("D", mark).replace("G", other), re.ASCII)
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    """A line of a file, counted from 1, and its cells. Between spaces, none can be empty."""

    line: int
    cells: list[str]
    is_spaced: bool = False


def split_rows(
    text: str,
    is_start: Callable[[list[str]], bool],
    merit: Callable[[list[str]], tuple[int, ...]] | None = None,
) -> list[Row]:
    """The rows from the first that ``is_start``, without the empty ones.

    With ``merit``, they are from the best such line above the first numbers.
    """
    lines, starts = as_typed(text).split("\n"), []
    for index, line in enumerate(lines):
        splits = {delimiter: _cells(line, delimiter) for delimiter in _DELIMITERS}
        for delimiter, cells in splits.items():
            if is_start(cells) and not cells[0].endswith(","):
                starts.append((merit(cells) if merit else (), index, delimiter))
                break
        if starts and (merit is None or _holds_numbers(splits[max(starts)[2]])):
            break
    if not starts:
        return []
    _, first, delimiter = max(starts)
    if _is_spaced(lines[first], delimiter) and _ADDED_COLUMN.match(lines[first]):
        lines = [re.sub(r",(?!\d)", " ", line) for line in lines]  # but not a decimal comma
    return [row for row in _rows(lines, first, delimiter) if row.cells]


def _holds_numbers(cells: Sequence[str]) -> bool:
    numbers = sum(map(is_number, cells))
    return numbers >= max(2, len(cells) / 2) and not is_comment(cells)


def _rows(lines: Sequence[str], index: int, delimiter: str) -> Iterator[Row]:
    while index < len(lines):
        count = _lines_in_row(lines[index : index + _TALLEST_CELL], delimiter)
        line = " ".join(lines[index : index + count])
        yield Row(index + 1, _cells(line, delimiter), _is_spaced(line, delimiter))
        index += count


def _lines_in_row(lines: Sequence[str], delimiter: str) -> int:
    """A quoted cell may hold line breaks. A stray quote must not swallow the rows after it."""
    if '"' not in lines[0].partition("#")[0]:
        return 1
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        next(reader)
    except csv.Error:
        return 1
    return reader.line_num


def _is_spaced(line: str, delimiter: str) -> bool:
    return delimiter == " " or (delimiter == "\t" and "\t" not in line)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line[:_LONGEST_LINE]
    if _is_spaced(line, delimiter):
        # A spreadsheet takes such a line for one cell, and may quote it or add a delimiter.
        line, delimiter = line.replace("\t", " ").strip().rstrip(",;"), " "
        if line.startswith('"') and line.find('"', 1) == len(line) - 1:
            line = line[1:-1]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(cells: Sequence[str]) -> bool:
    """A spreadsheet's errors, such as ``#N/A``, start like a comment but stand for a number."""
    return cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def without_comment(cells: Sequence[str], texts: Container[int] = ()) -> list[str]:
    """A row's cells up to a ``#``, but for one in those columns, which hold text."""
    for index, cell in enumerate(cells):
        if "#" in cell and index not in texts and not _SPREADSHEET_ERROR.fullmatch(cell):
            return [*cells[:index], *filter(None, [cell.partition("#")[0].strip()])]
    return list(cells)


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def to_numbers(cells: Sequence[str], place: Callable[[int], str]) -> NDArray[np.float64]:
    """All the numbers of a file. ``place`` says where a cell is, for a message."""
    readings = {mark: np.array([_value(cell, mark) for cell in cells]) for mark in _SPELLINGS}
    point, comma = readings["."], readings[","]
    best = max(point, comma, key=lambda values: np.isfinite(values).sum())
    if not np.isfinite(best).all():
        index = int(np.argmin(np.isfinite(best)))
        found = f"{cells[index][:40]!r} is not" if cells[index] else "the cell is empty, not"
        raise ValueError(f"{place(index)}: {found} a finite number, written like the others.")
    if np.isfinite(point).all() and np.isfinite(comma).all():
        for index, cell in enumerate(cells):
            if "," in cell:
                raise ValueError(
                    f"{place(index)}: {cell!r} may be {point[index]:g} or {comma[index]:g}. "
                    "Save the file with decimal points and no thousands separators."
                )
    return best


def _value(cell: str, mark: str) -> float:
    if not _SPELLINGS[mark].fullmatch(cell):
        return np.nan
    return float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(mark, "."))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a DataFrame, every number to its last digit."""
    safe = table.astype(object).map(_as_text)
    with atomic_path(path, overwrite=True) as temporary:
        safe.to_csv(temporary, index=False, errors="replace")


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
