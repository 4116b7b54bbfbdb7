"""Read bilby_pipe's injection files: JSON, or a text table with a header."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from bilby_roq_pv2.log import logger
from bilby_roq_pv2.study.settings import PathLike
from bilby_roq_pv2.study.text_table import (
    LARGEST_FILE,
    Row,
    is_comment,
    is_number,
    split_rows,
    to_numbers,
    without_comment,
)
from bilby_roq_pv2.text import read_text

_PARAMETER = re.compile(
    r"(chirp_mass|total_mass|mass_[12])(_source)?|(symmetric_)?mass_ratio|redshift"
    r"|(luminosity|comoving)_distance|(a|tilt|cos_tilt|chi|lambda)_[12]|chi_[12]_in_plane"
    r"|phi_(12|jl)|(cos_)?theta_jn|psi|phase|ra|dec|geocent_time|eccentricity|(delta_)?lambda_tilde"
    r"|reference_frequency|chi_(eff|p)|spin_[12][xyz]"
)
_REFERENCE_FREQUENCY = re.compile(r"(f_?ref|reference_frequency)(_\(hz\))?")
_ROUNDED_TIME = re.compile(r"\d[.,]\d{1,5}E\+09")
_COMMENT_LINE = re.compile(r"^[ \t]*(#|//).*", re.MULTILINE)
_LABELS = ("label", "name")
_MANY = 5  # parameters: more than a sentence would name


class Entry(NamedTuple):
    """A row of an injection file. Columns that are no parameter of a signal are left out."""

    place: str
    label: str
    values: dict[str, float]


def read_injection_file(source: PathLike) -> list[Entry]:
    """The rows in the file's order."""
    text = read_text(Path(source), "injection table", LARGEST_FILE)
    bare = _COMMENT_LINE.sub("", text)
    is_json = bare.lstrip().startswith(("{", "["))
    header, rows = _json_rows(bare, source) if is_json else _text_rows(text, source)
    names = [_name(cell) for cell in header]
    used = [name for name in names if _PARAMETER.fullmatch(name)]
    if repeated := [name for name in used if used.count(name) > 1]:
        raise ValueError(f"{source} has two columns named {repeated[0]}. Remove one.")
    if not rows:
        raise ValueError(f"{source} holds no injections.")
    places = [
        f"{source}, {'' if is_json else f'line {row.line}, '}injection {number}"
        for number, row in enumerate(rows)
    ]
    for place, row in zip(places, rows, strict=True):
        if len(row.cells) > len(names) or (row.is_spaced and len(row.cells) < len(names)):
            raise ValueError(
                f"{place}: there are {len(row.cells)} cells for {len(names)} columns. Fill each "
                "column, and put quotes around text that holds the delimiter."
            )
    records = [dict(zip(names, row.cells, strict=False)) for row in rows]
    cells = [record.get(name, "") for record in records for name in used]
    table = to_numbers(cells, lambda i: f"{places[i // len(used)]}, {used[i % len(used)]}")
    if ignored := [name for name in names if name and name not in (*used, *_LABELS)]:
        logger.warning(f"{source}: these columns are ignored: {', '.join(ignored)}.")
    if any(_ROUNDED_TIME.fullmatch(record.get("geocent_time", "")) for record in records):
        logger.warning(f"{source}: a spreadsheet has rounded geocent_time. Save all its digits.")
    labels = [next((one[name] for name in _LABELS if name in one), "") for one in records]
    values = [dict(zip(used, row, strict=True)) for row in table.reshape(len(rows), -1).tolist()]
    return list(map(Entry, places, labels, values))


def _name(cell: str) -> str:
    """``Mass 1`` is ``mass_1``. Units are kept, so that degrees are never taken for radians."""
    name = re.sub(r"[\s-]+", "_", cell.lstrip("# ").strip()).lower()
    return "reference_frequency" if _REFERENCE_FREQUENCY.fullmatch(name) else name


def _parameters(cells: list[str]) -> list[str]:
    """Those that a line names, before any comment at its end."""
    names = map(_name, cells[:1] + without_comment(cells[1:], _free_text(cells[1:])))
    return list(filter(_PARAMETER.fullmatch, names))


def _free_text(cells: list[str]) -> list[int]:
    """The cells of a header in which a # is part of a column's name, as in ``run #``."""
    names = [_name(cell.partition("#")[0]) for cell in cells]
    return [i for i, name in enumerate(names) if name and not _PARAMETER.fullmatch(name)]


def _is_header(cells: list[str]) -> bool:
    return len(_parameters(cells)) >= 2


def _merit(cells: list[str]) -> tuple[int, ...]:
    """Titles and comments may name parameters too, and an old header may be commented out."""
    count, columns = len(_parameters(cells)), len(_header(cells))
    return count >= min(_MANY, columns / 2), not is_comment(cells), count


def _header(cells: list[str]) -> list[str]:
    """numpy.savetxt starts its header with "# "."""
    cells = [cells[0].lstrip("# "), *cells[1:]][cells[0] == "#" :]
    return without_comment(cells, _free_text(cells))


def _text_rows(text: str, source: PathLike) -> tuple[list[str], list[Row]]:
    found = split_rows(text, _is_header, _merit)
    if not found:
        raise ValueError(
            f"{source} has no header line with bilby's names, such as mass_1 mass_2 theta_jn."
        )
    header = _header(found[0].cells)
    rows: list[Row] = []
    names = _parameters(header)
    texts = [index for index, cell in enumerate(header) if _name(cell) not in names]
    for row in found[1:]:
        other = _header(row.cells)
        if list(map(_name, other)) == list(map(_name, header)):  # joined files repeat theirs
            continue
        is_header = len(_parameters(other)) >= max(2, min(_MANY, 0.75 * len(other)))
        if rows and is_header and len(other) == len(header):
            raise ValueError(
                f"{source}, line {row.line}: this header differs from that on line "
                f"{found[0].line}. Give all rows the same columns, and remove it."
            )
        if not is_comment(row.cells):
            cells = without_comment(row.cells, texts)
            if len(cells) > len(header):  # a comment in the last column may hold the delimiter
                cells = without_comment(cells, range(len(header) - 1))
            rows.append(row._replace(cells=cells))
        elif sum(is_number(cell.lstrip("# ")) for cell in row.cells) > len(names) / 2:
            logger.warning(f"{source}, line {row.line} starts with #, and is left out.")
    return header, rows


def _json_rows(text: str, source: PathLike) -> tuple[list[str], list[Row]]:
    """Read as plain JSON: bilby's decoder would import whatever a file names."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is not valid JSON: {error}.") from None
    for wrapper in ("injections", "content"):
        if isinstance(content, dict):
            content = content.get(wrapper, content)
    records = _records(content, source) if isinstance(content, dict) else content
    if not isinstance(records, list) or not all(isinstance(one, dict) for one in records):
        raise ValueError(f'{source}: expected {{"injections": {{"mass_1": [...], ...}}}}.')
    header = list(dict.fromkeys(name for record in records for name in record))
    return header, [Row(0, [_cell(one.get(name)) for name in header]) for one in records]


def _records(columns: Mapping[str, object], source: PathLike) -> list[dict[str, object]]:
    lists = {name: _column(values) for name, values in columns.items()}
    count = max(map(len, lists.values()), default=0)
    for name, values in lists.items():
        if not isinstance(columns[name], list | dict):
            lists[name] = values * count
        elif len(values) < count and _PARAMETER.fullmatch(_name(name)):
            raise ValueError(f"{source}: {name} has {len(values)} values, and others {count}.")
    return [{k: v[row] for k, v in lists.items() if row < len(v)} for row in range(count)]


def _column(values: object) -> list[object]:
    if isinstance(values, dict):  # an array as bilby writes one, or a column as pandas does
        values = values.get("content", list(values.values()))
    return values if isinstance(values, list) else [values]


def _cell(value: object) -> str:
    return "" if value is None else str(value).strip()
