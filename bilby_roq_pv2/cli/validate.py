"""Test a basis on fresh draws and a hill-climb from the worst. The exit code is 1 if it fails."""

import argparse
from pathlib import Path

from bilby_roq_pv2.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_basis(parser)
    add = parser.add_argument
    add("--draws", type=common.count, default=1_000_000, metavar="N", help="default: 1e6")
    add("--seed", type=int, default=1, metavar="N", help="default: 1")
    add("--checkpoint", type=Path, metavar="PATH", help="keep progress here, and resume from it")
    add("--quiet", action="store_true", help="show no progress bar")
    common.add_output(parser, "save the basis with its new certificate", required=False)
    common.add_parallel(parser)


def run(arguments: argparse.Namespace) -> int:
    common.check_output(arguments)
    checkpoint, output = arguments.checkpoint, arguments.output
    if checkpoint and output and checkpoint.resolve() == output.resolve():
        raise ValueError("--checkpoint is deleted at the end: give --output another name.")
    from bilby_roq_pv2.basis.foreign.read import read_basis
    from bilby_roq_pv2.basis.foreign.rules import require_recipe
    from bilby_roq_pv2.builder import validate_basis
    from bilby_roq_pv2.parallel import executor

    basis = read_basis(arguments.basis)
    require_recipe(basis, "validated")
    with executor(arguments.workers, arguments.scheduler) as pool:
        basis = validate_basis(
            basis,
            arguments.draws,
            arguments.seed,
            executor=pool,
            checkpoint=arguments.checkpoint,
            progress=not arguments.quiet,
        )
    if arguments.output:
        basis.save(arguments.output, arguments.force)
    if arguments.checkpoint:
        arguments.checkpoint.unlink(missing_ok=True)
    common.print_basis(basis)
    return 0 if basis.certificate["passed"] else 1
