"""The command line, ``bilby-roq-pv2``.

A command is a module here with ``add_arguments(parser)`` and ``run(arguments) -> int``, and a line
in `_COMMANDS`. Only the chosen one is imported, and it imports what is slow inside ``run``.
"""

import argparse
import contextlib
import importlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from typing import NoReturn

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.log import logger

__all__ = ["main"]

_PROGRAM = "bilby-roq-pv2"
_COMMANDS = {
    "analyse": "go from the strain at a trigger to a posterior, a sky map and a page",
    "check": "say whether and how a bilby_pipe ini file is served, and change its lines",
    "list": "list the shipped bases",
    "info": "show a basis's patches and certificate",
    "build": "build and certify a basis",
    "validate": "test a basis on fresh draws",
    "report": "write an HTML page of a basis's convergence, errors and features",
    "export": "write a basis as matrices for stock bilby",
    "compare": "compare our posterior with the full likelihood's, or two result files",
    "campaign": "inject and recover many signals, and make a P-P test",
}
_ALIASES = {"analyse": ["analyze"]}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{_PROGRAM}: error: {message}. See `{self.prog} --help`.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 if a check failed, or 2 after an error."""
    # Some file systems refuse HDF5's locks, and no file is written in place. HDF5 reads this once.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    words = sys.argv[1:] if argv is None else argv
    arguments = _parser(words).parse_args(words)
    try:
        with _logging_to_terminal():
            code = int(arguments.run(arguments))
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print(f"{_PROGRAM}: interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.traceback:
            raise
        print(f"{_PROGRAM}: error: {_one_line(error)}", file=sys.stderr)
        return 2
    return code


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    description = "Reduced order quadrature for compact binaries."
    parser = _Parser(prog=_PROGRAM, description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"{_PROGRAM} {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        aliases = _ALIASES.get(name, [])
        command = commands.add_parser(name, aliases=aliases, help=summary, allow_abbrev=False)
        if {name, *aliases} & {*words[:1]}:
            module = importlib.import_module(f"{__name__}.{name}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.add_argument("--traceback", action="store_true", help="show where an error is")
            command.set_defaults(run=module.run)
    return parser


def _one_line(error: Exception) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ValueError | OSError):
        return text
    return f"{type(error).__name__}: {text} (--traceback shows where)"


@contextlib.contextmanager
def _logging_to_terminal() -> Iterator[None]:
    """Our messages, once each, whether or not the command imports bilby and its handler."""
    handler, level, propagate = logging.StreamHandler(), logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
