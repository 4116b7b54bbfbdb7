"""Write one self-contained HTML page: convergence, nodes, errors, and the feature detector."""

import argparse

from bilby_roq_pv2.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_basis(parser)
    common.add_output(parser, "the page to write")


def run(arguments: argparse.Namespace) -> int:
    common.check_output(arguments)
    from bilby_roq_pv2.basis.foreign.read import read_basis
    from bilby_roq_pv2.builder.report import report_page

    report_page(read_basis(arguments.basis)).save(arguments.output, arguments.force)
    print(f"Wrote {arguments.output}.")
    return 0
