"""Inject signals with LAL, recover each, and write a table, a P-P plot and a page.

The same command resumes, and tries failed injections again. The exit code is 1 if any failed.
"""

import argparse

from bilby_roq_pv2.cli import common, study_options
from bilby_roq_pv2.study.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, count = parser.add_argument, common.count
    add("--injections", type=count, metavar="N", help="how many to draw, or to take from the file")
    study_options.add_arguments(parser, "--waveform")
    text = f"samples to check against the full likelihood; default: {Settings.check_samples}"
    add("--check-samples", type=count, metavar="N", help=text)
    add("--quiet", action="store_true", help="show no progress bar")
    common.add_parallel(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.injections is None and arguments.injection_file is None:
        raise ValueError("Give --injections N, or --injection-file.")
    settings = study_options.settings(arguments)
    study_options.hush_bilby()
    from bilby_roq_pv2.study.campaign import run_campaign
    from bilby_roq_pv2.study.folder import PAGE, TABLE

    table = run_campaign(
        arguments.outdir,
        arguments.injections,
        injection_file=arguments.injection_file,
        prior_file=arguments.prior_file,
        settings=settings,
        label=arguments.label,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=not arguments.quiet,
    )
    done = table[table["status"] == "done"]
    rows = [("recovered", f"{len(done)} of {len(table)}")]
    if len(done):
        rows.append(("combined p-value", f"{table.attrs['p_values']['combined']:.3g}"))
        rows.append(("lowest efficiency", f"{done['reweighting_efficiency'].min():.5%}"))
    rows += [("table", str(arguments.outdir / TABLE)), ("page", str(arguments.outdir / PAGE))]
    common.print_table(rows)
    return 0 if len(done) == len(table) else 1
