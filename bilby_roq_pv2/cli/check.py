"""Say whether a bilby_pipe ini file is served, by which route, and which lines to change.

It needs no strain. Like bilby_pipe, it runs any Python that the file's priors name. The exit code
is 1 if the file is not served.
"""

import argparse
import contextlib
import logging
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bilby_roq_pv2.cli import common
from bilby_roq_pv2.files import atomic_path

if TYPE_CHECKING:
    from bilby_roq_pv2.check.advice import Advice

_WIDTH = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ini", type=Path, help="a bilby_pipe ini file")
    parser.add_argument(
        "--sampler",
        choices=["smc_roq", "dynesty_roq", "keep"],
        help="default: smc_roq, unless the file has dynesty_roq",
    )
    common.add_output(parser, "write a copy with the lines changed", required=False)


def run(arguments: argparse.Namespace) -> int:
    common.check_output(arguments)
    try:
        import bilby_pipe  # noqa: F401
    except ImportError:
        raise ValueError("check reads the file with bilby_pipe: pip install bilby_pipe") from None
    from bilby_roq_pv2.check.advice import advise
    from bilby_roq_pv2.check.ini_file import IniFile

    with _hushed("bilby"), _hushed("bilby_pipe"):
        advice = advise(IniFile.read(arguments.ini), arguments.sampler)
    text = advice.changed.text
    for line in _report(advice):
        print(line if line.isprintable() else repr(line))
    if advice.refusal:
        return 1
    if arguments.output:
        with atomic_path(arguments.output, arguments.force) as temporary:
            temporary.write_text(text, encoding="utf-8")
        print(f"\nThe changed copy is {arguments.output}.")
    return 0


@contextlib.contextmanager
def _hushed(package: str) -> Iterator[None]:
    """Its log would be about a job that is not being run."""
    log = logging.getLogger(package)
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def _report(advice: "Advice") -> Iterator[str]:
    count = len(advice.changes)
    if advice.refusal:
        yield from _wrapped(f"{advice.ini.path} is not served. {advice.refusal}")
    else:
        how = f"with {count} line{'s' * (count > 1)} changed" if count else "as it is"
        yield from (f"{advice.ini.path} is served {how}.", "")
    for label, fact in advice.facts:
        yield from _wrapped(fact, f"{label:10}")
    yield from ("", "Lines to change") * bool(count)
    for change in advice.changes:
        if old := " ".join(" ".join(advice.ini.lines_of(change.key)).split()):
            yield f"  - {old if len(old) <= _WIDTH - 4 else old[: _WIDTH - 8] + ' ...'}"
        yield from [f"  + {change.line.strip()}"] * (change.value is not None)
        yield from _wrapped(change.why, " " * 6)
    for heading, items in (("What would slow it", advice.slowdowns), ("Notes", advice.notes)):
        yield from ("", heading) * bool(items)
        for item in dict.fromkeys(items):
            yield from _wrapped(item, "  * ")


def _wrapped(text: str, start: str = "") -> list[str]:
    indent = " " * len(start)
    wrapper = textwrap.TextWrapper(_WIDTH, start, indent, break_on_hyphens=False)
    wrapper.break_long_words = False  # a path must stay whole
    return wrapper.wrap(text)
