"""Find the signal at a trigger, sample its posterior, and write a page, a result and a sky map.

Whatever is not given is chosen from the data, and printed. The self-checks end in warnings, not in
an error code.
"""

import argparse
from pathlib import Path

from bilby_roq_pv2.cli import common, study_options
from bilby_roq_pv2.study.event_settings import EventSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", nargs="?", metavar="EVENT", help="an event at GWOSC, in place of time and strain")
    add("--outdir", type=Path, required=True, metavar="FOLDER", help="where everything is written")
    add("--label", metavar="NAME", help="starts the files' names; default: the event's, or event")
    add("--settings", type=Path, metavar="PATH", help="repeat a run; other flags override it")
    add("--workers", type=common.count, metavar="N", help="threads; default: one a core")
    add("--force", action="store_true", help="replace an earlier analysis")
    add("--quiet", action="store_true", help="show no progress bar")
    data = parser.add_argument_group("data")
    study_options.add_recorded_data(data)
    data.add_argument("--detectors", nargs="+", metavar="NAME", help="use only these")
    study_options.add_noise(data, "estimated from the strain")
    add = parser.add_argument_group(
        "choices", "Each is made from the data unless given."
    ).add_argument
    text = "in detector-frame solar masses: a rough value, or the prior's two ends"
    add("--chirp-mass", type=float, nargs="+", metavar="MASS", help=text)
    add("--mass-ratio", type=float, nargs=2, metavar=("MIN", "MAX"), help="lighter over heavier")
    add("--maximum-spin", type=float, metavar="A", help="of both bodies")
    add("--distance", type=float, nargs=2, metavar=("MIN", "MAX"), help="in Mpc")
    add("--prior-file", type=Path, metavar="PATH", help="in place of those four, and of the search")
    add("--waveform", metavar="NAME", help="an approximant, and any flags as JSON")
    add("--duration", type=float, metavar="SECONDS", help="of the segment")
    add("--minimum-frequency", type=float, metavar="HZ")
    add("--maximum-frequency", type=float, metavar="HZ")
    add("--reference-frequency", type=float, metavar="HZ", help="of the spins")
    add = parser.add_argument_group("sampler").add_argument
    text = f"default: {EventSettings.effective_samples}"
    add("--effective-samples", type=common.count, metavar="N", help=text)
    add("--seed", type=int, metavar="N", help=f"default: {EventSettings.seed}")


def run(arguments: argparse.Namespace) -> int:
    if arguments.name and arguments.event:
        raise ValueError("Name the event once.")
    arguments.event = arguments.event or arguments.name
    if arguments.chirp_mass and len(arguments.chirp_mass) == 1:
        (arguments.chirp_mass,) = arguments.chirp_mass
    earlier = EventSettings.load(arguments.settings) if arguments.settings else None
    settings = study_options.event_settings(vars(arguments), earlier)
    study_options.hush_bilby()
    from bilby_roq_pv2.study.candidate import report
    from bilby_roq_pv2.study.candidate.run import analyse

    found = analyse(
        arguments.outdir,
        settings,
        label=arguments.label,
        workers=arguments.workers,
        progress=not arguments.quiet,
        overwrite=arguments.force,
    )
    print(f"\n{report.verdict(found)}\n")
    figures = [(name, str(value)) for name, value in report.headlines(found)]
    common.print_table([*figures, *((name, str(path)) for name, path in found.files.items())])
    return 0
