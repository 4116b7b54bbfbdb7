"""Show a basis: a shipped one, a file of ours, an HDF5 file of bilby's or a legacy folder."""

import argparse
import json
import math

from bilby_roq_pv2.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_basis(parser)
    parser.add_argument("--json", action="store_true", help="print all of it as JSON")


def run(arguments: argparse.Namespace) -> int:
    from bilby_roq_pv2.basis.describe import fence_sentences
    from bilby_roq_pv2.basis.foreign.read import read_basis

    basis = read_basis(arguments.basis)
    if arguments.json:
        patches = [
            patch.header()
            | {
                "linear_nodes": len(patch.linear.nodes),
                "quadratic_nodes": len(patch.quadratic.nodes),
            }
            for patch in basis.patches
        ]
        summary = {"name": basis.name, "waveform": basis.waveform, "hash": basis.hash}
        print(json.dumps(_strict(summary | {"patches": patches, "certificate": basis.certificate})))
        return 0
    common.print_basis(basis)
    for sentence in fence_sentences(basis):
        print(f"\n{sentence}")
    return 0


def _strict(value: object) -> object:
    """JSON has no infinity: a limit that is absent becomes null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
