"""Compare our posterior with the full likelihood's, for one injection or one event.

Or compare two bilby result files. The exit code is 1 if reweighting leaves too few samples.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bilby_roq_pv2.cli import common, study_options
from bilby_roq_pv2.study.settings import Settings

if TYPE_CHECKING:
    from bilby_roq_pv2.likelihood import PrecessingROQLikelihood

_FOR_RESULTS = {"results", "outdir", "label", "force", "quiet", "traceback", "run"}
_FOR_INJECTIONS = ("injection", "injection_file", "zero_noise")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", nargs="*", type=Path, metavar="RESULT", help="two files to compare, if any")
    study_options.add_arguments(parser, "--sampled-waveform")
    add("--injection", type=int, metavar="N", help="its number, in the file or drawn; default: 0")
    study_options.add_recorded_data(parser)
    add("--reference", choices=["reweight", "run"], help="default: reweight; a run takes hours")
    add("--waveform", metavar="NAME", help="reweight to this other one, such as IMRPhenomXPHM")
    add("--runs", type=common.count, metavar="N", help="ours, with different seeds; default: 3")
    add("--workers", type=common.count, metavar="N", help="default: one a core")
    add("--force", action="store_true", help="replace an earlier comparison")
    add("--quiet", action="store_true", help="show no progress bar")


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    study_options.hush_bilby()
    from bilby_roq_pv2.study import comparison, comparison_report

    folder, shared = arguments.outdir, {"label": arguments.label, "overwrite": arguments.force}
    if arguments.results:
        first, second = arguments.results
        found = comparison.compare_results(first, second, folder, **shared)
    else:
        settings = study_options.settings(arguments, is_real=_is_real(arguments))
        comparison.check_outdir(folder, arguments.force)
        likelihood, truths = _likelihood(arguments, settings)
        options: dict[str, object] = {"nlive": settings.nlive, "naccept": settings.naccept}
        options |= {"print_progress": not arguments.quiet, "print_method": "tqdm"}
        found = comparison.compare(
            likelihood,
            folder,
            reference=arguments.reference or "reweight",
            waveform=arguments.waveform,
            runs=3 if arguments.runs is None else arguments.runs,
            seed=settings.seed,
            sampler=settings.sampler,
            sampler_options=options,
            injection_parameters=truths,
            workers=arguments.workers,
            **shared,
        )
    page = ("page", str(folder / comparison_report.PAGE))
    print(found.verdict if found.verdict.isprintable() else repr(found.verdict), end="\n\n")
    common.print_table([*comparison_report.summary(found), page])
    return 0 if len(found.table) else 1


def _is_real(arguments: argparse.Namespace) -> bool:
    return bool(arguments.strain or arguments.event)


def _check(arguments: argparse.Namespace) -> None:
    """An option that would have no effect is refused."""
    given = [k for k, value in vars(arguments).items() if value is not None and value is not False]
    if arguments.results:
        if len(arguments.results) != 2:
            raise ValueError("Give two result files, or none.")
        idle, why = [name for name in given if name not in _FOR_RESULTS], "with result files"
    elif _is_real(arguments):
        if arguments.strain and (arguments.trigger_time is None or arguments.prior_file is None):
            raise ValueError("--strain needs --trigger-time and --prior-file.")
        if arguments.prior_file is None:
            raise ValueError("--event needs --prior-file. The command analyse writes one.")
        idle, why = [name for name in given if name in _FOR_INJECTIONS], "with --strain or --event"
    else:
        idle, why = [k for k in given if k in study_options.RECORDED_DATA], "without --strain"
    if idle:
        raise ValueError(f"--{idle[0].replace('_', '-')} means nothing {why}. Leave it out.")
    if (arguments.injection or 0) < 0:
        raise ValueError("--injection counts from 0.")


def _likelihood(
    arguments: argparse.Namespace, settings: Settings
) -> tuple["PrecessingROQLikelihood", dict[str, float] | None]:
    """And the injection's parameters. Injection N has the data that it has in a campaign."""
    from bilby_roq_pv2.study import injections
    from bilby_roq_pv2.study.analysis import Analysis, in_sampled_frame
    from bilby_roq_pv2.study.event import Event

    if _is_real(arguments):
        band = {k: getattr(settings, k) for k in ("minimum_frequency", "maximum_frequency")}
        # `settings` has what is sampled, and allows shorter segments than analyse does.
        others = dict.fromkeys(("waveform", "duration"))
        event = Event(study_options.event_settings(vars(arguments) | band | others))
        return event.likelihood(event.analysis(arguments.prior_file, settings)), None
    analysis = Analysis.prepare(arguments.prior_file, settings)
    number = arguments.injection or 0
    if arguments.injection_file:
        rows = slice(number, number + 1)
        (injection,) = injections.read_injections(analysis, arguments.injection_file, rows)
    else:
        (injection,) = injections.draw_injections(analysis, [number])
    detectors = analysis.simulate(injection.signal, injection.trigger, number)
    likelihood = analysis.likelihood(detectors, injection.trigger)
    return likelihood, in_sampled_frame(injection.parameters, likelihood)
