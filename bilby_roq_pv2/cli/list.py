"""List the shipped bases. Any of them serves another band when named as, say, 4s@10Hz."""

import argparse

from bilby_roq_pv2.cli import common

_COLUMNS = ("name", "chirp mass", "band, Hz", "patches", "nodes a call", "lnL error", "certificate")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--primed", action="store_true", help="also list the copies from 10 Hz")
    parser.add_argument("--cached", action="store_true", help="also list those built by basis=None")


def run(arguments: argparse.Namespace) -> int:
    from bilby_roq_pv2.basis import atlas
    from bilby_roq_pv2.files import cache_folder

    names = [*atlas.names(arguments.primed)]
    if arguments.cached:
        names += sorted(str(path) for path in cache_folder("bases").glob("[!.]*.h5"))
    common.print_table([_COLUMNS, *map(_row, names)])
    return 0


def _row(name: str) -> tuple[str, ...]:
    from bilby_roq_pv2.basis import atlas, describe

    basis = atlas.load(name)
    masses = [end for patch in basis.patches for end in patch.domain.chirp_mass]
    sizes = [patch.size for patch in basis.patches]
    return (
        name,
        describe.span((min(masses), max(masses)), 4),
        describe.span(describe.band(basis)),
        str(len(sizes)),
        describe.span((min(sizes), max(sizes))),
        f"{basis.certificate['errors']['log_likelihood']:.2g}",
        "passed" if basis.certificate["passed"] else "FAILED",
    )
