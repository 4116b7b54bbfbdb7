"""Write a basis as matrices that stock bilby reads, and say where they must not be used."""

import argparse
import math

from bilby_roq_pv2.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_basis(parser)
    add = parser.add_argument
    add("--format", choices=("bilby", "legacy"), required=True, help="an HDF5 file, or a folder")
    add("--duration", type=float, required=True, metavar="SECONDS", help="of the data")
    add("--minimum-frequency", type=float, metavar="HZ", help="default: the basis's")
    add("--maximum-frequency", type=float, metavar="HZ", help="default: the basis's, if it has one")
    only = "export only the patches that reach these chirp masses"
    add("--chirp-mass", type=float, nargs=2, metavar=("MIN", "MAX"), help=only)
    common.add_output(parser, "the .hdf5 file, or the folder, to write")


def run(arguments: argparse.Namespace) -> int:
    common.check_output(arguments, may_be_folder=arguments.format == "legacy")
    from bilby_roq_pv2.basis import describe
    from bilby_roq_pv2.basis.foreign.export import export
    from bilby_roq_pv2.basis.foreign.read import read_basis
    from bilby_roq_pv2.basis.foreign.rules import require_recipe
    from bilby_roq_pv2.basis.recipe import Basis
    from bilby_roq_pv2.domain import Domain

    basis = read_basis(arguments.basis)
    require_recipe(basis, "exported")
    if arguments.chirp_mass:
        low, high = Domain(arguments.chirp_mass).chirp_mass
        ranges = [(patch, *patch.domain.chirp_mass) for patch in basis.patches]
        patches = tuple(patch for patch, start, end in ranges if start <= high and low <= end)
        if not patches:
            raise ValueError(f"No patch of {basis.name} reaches --chirp-mass {low:g} {high:g}.")
        basis = Basis(basis.name, patches, waveform=basis.waveform)
    given = (arguments.minimum_frequency, arguments.maximum_frequency)
    band = [own if f is None else f for f, own in zip(given, describe.band(basis), strict=True)]
    if band[1] == math.inf:
        raise ValueError(f"{basis.name} has no top frequency. Give --maximum-frequency.")
    notice = export(
        basis,
        arguments.output,
        arguments.format,
        arguments.duration,
        band[0],
        band[1],
        arguments.force,
    )
    print(f"Wrote {arguments.output}.\n{notice}", end="")
    return 0
