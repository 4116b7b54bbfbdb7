"""Where results are kept, and on what they were measured."""

import argparse
import importlib.metadata
import json
import os
import platform
import re
from pathlib import Path
from typing import Any

from bilby_roq_pv2.files import atomic_path
from bilby_roq_pv2.parallel import available_cores

_PACKAGES = ("bilby_roq_pv2", "bilby", "dynesty", "lalsuite", "numba", "numpy", "pyfftw", "jimgw")


def make_parser(docstring: str | None) -> argparse.ArgumentParser:
    """The options that all the benchmarks have."""
    parser = argparse.ArgumentParser(
        description=docstring, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--outdir", type=Path, default=Path("outdir_benchmark"))
    parser.add_argument(
        "--docs", type=Path, metavar="PAGE", help="also rewrite this page's marked tables"
    )
    return parser


def load(path: Path) -> dict[str, Any]:
    """Saved results, if there are any."""
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write(path: Path, text: str) -> None:
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_text(text, encoding="utf-8")


def save(path: Path, results: dict[str, Any]) -> None:
    write(path, json.dumps(results, indent=1) + "\n")


def machine() -> dict[str, Any]:
    """The CPU, how busy it is, and the versions in use."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {d.name.lower().replace("-", "_"): d for d in importlib.metadata.distributions()}
    return {
        "cpu": model[1] if model else platform.processor(),
        "cores": available_cores(),
        "load_average": os.getloadavg()[0],
        "versions": {name: installed[name].version for name in _PACKAGES if name in installed},
    }


def table(header: list[str], lines: list[list[str]]) -> str:
    """A Markdown table."""
    rows = (header, ["---"] * len(header), *lines)
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def publish(blocks: dict[str, str], path: Path, page: Path | None) -> None:
    """Print and save blocks of Markdown, and put each between its two markers in ``page``."""
    text = "\n\n".join(f"## {name}\n\n{block}" for name, block in blocks.items()) + "\n"
    print(text)
    write(path, text)
    if page is None:
        return
    text = page.read_text(encoding="utf-8")
    for name, block in blocks.items():
        before, opening, rest = text.partition(f"<!-- begin {name} -->")
        _, closing, after = rest.partition(f"<!-- end {name} -->")
        if not closing:
            raise SystemExit(f"{page} lacks <!-- begin {name} --> and <!-- end {name} -->.")
        text = f"{before}{opening}\n\n{block}\n\n{closing}{after}"
    write(page, text)
