"""Options and output that commands share."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bilby_roq_pv2.files import refuse_existing, refuse_unwritable

if TYPE_CHECKING:
    from bilby_roq_pv2.basis.recipe import Basis


def add_basis(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("basis", help="a shipped name such as 4s or 4s@10Hz, or a path")


def add_output(parser: argparse.ArgumentParser, what: str, required: bool = True) -> None:
    parser.add_argument("--output", "-o", type=Path, required=required, metavar="PATH", help=what)
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")


def add_parallel(parser: argparse.ArgumentParser) -> None:
    """Options for ``parallel.executor(arguments.workers, arguments.scheduler)``."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--workers", type=count, metavar="N", help="processes (default: one a core)")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers"
    )


def count(text: str) -> int:
    """A whole number, also written as 1e6."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def check_output(arguments: argparse.Namespace, may_be_folder: bool = False) -> None:
    """Refuse, before any work is done, an output that cannot or may not be written."""
    path = arguments.output
    if path is None:
        return
    if not arguments.force:
        refuse_existing(path, "pass --force")
    if path.is_dir() and not may_be_folder:
        raise ValueError(f"--output {path} is a folder. Give the name of a file.")
    refuse_unwritable(path, f"--output {path}")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Aligned columns. Control characters, as in a name from a file, are shown and not obeyed."""
    rows = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_basis(basis: "Basis") -> None:
    from bilby_roq_pv2.basis import describe

    print_table(describe.facts(basis))
    print()
    print_table([describe.PATCH_COLUMNS, *describe.patch_rows(basis)])
