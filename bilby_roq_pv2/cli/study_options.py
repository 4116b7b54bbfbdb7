"""Options that ``campaign`` and ``compare`` share."""

import argparse
import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bilby_roq_pv2.cli import common
from bilby_roq_pv2.study.settings import SAMPLERS, Settings

_NUMBERS: dict[str, tuple[Callable[[str], float], str, str]] = {
    "minimum_frequency": (float, "HZ", ""),
    "maximum_frequency": (float, "HZ", ""),
    "reference_frequency": (float, "HZ", "of the spins; "),
    "nlive": (common.count, "N", "live points of dynesty_roq; "),
    "naccept": (common.count, "N", "its accepted steps a chain; "),
    "seed": (int, "N", ""),
}


def add_arguments(parser: argparse.ArgumentParser, waveform_flag: str) -> None:
    """``waveform_flag`` names the waveform that is injected and sampled."""
    add = parser.add_argument
    add("--outdir", type=Path, required=True, metavar="FOLDER", help="where everything is written")
    add("--label", default="", metavar="TEXT", help="the page's title")
    text = (
        f"to inject and sample: an approximant, and any flags as JSON; default: {Settings.waveform}"
    )
    add(waveform_flag, dest="sampled_waveform", metavar="NAME", help=text)
    add("--prior-file", type=Path, metavar="PATH", help="default: chirp masses from 25 to 50")
    add("--injection-file", type=Path, metavar="PATH", help="bilby_pipe's JSON, or a text table")
    add("--detectors", nargs="+", metavar="NAME", help=f"default: {' '.join(Settings.detectors)}")
    add_per_detector(parser, "--psd", "FILE", "a power spectral density; default: bilby's")
    add_per_detector(parser, "--asd", "FILE", "an amplitude spectral density")
    add("--zero-noise", action="store_true", help="inject into no noise at all")
    add("--duration", type=float, metavar="SECONDS", help="default: enough for the whole prior")
    add("--basis", help="a shipped name or a path; default: chosen from the prior")
    add("--sampler", choices=SAMPLERS, help=f"default: {Settings.sampler}")
    for name, (kind, unit, words) in _NUMBERS.items():
        text = f"{words}default: {getattr(Settings, name):g}"
        add(f"--{name.replace('_', '-')}", type=kind, metavar=unit, help=text)


def add_per_detector(parser: argparse.ArgumentParser, flag: str, what: str, text: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", metavar=f"NAME={what}", help=text)


def per_detector(arguments: argparse.Namespace, option: str) -> dict[str, str]:
    found = {}
    for word in getattr(arguments, option) or ():
        name, _, value = word.partition("=")
        if not (name and value) or name in found:
            raise ValueError(f"--{option} {word}: name each detector once, as in H1=VALUE.")
        found[name] = value
    return found


def settings(arguments: argparse.Namespace) -> Settings:
    names = [field.name for field in dataclasses.fields(Settings)]
    given = {name: getattr(arguments, name, None) for name in names}
    given["waveform"] = arguments.sampled_waveform
    given["psd_files"] = per_detector(arguments, "psd")
    given["asd_files"] = per_detector(arguments, "asd")
    if arguments.detectors:
        given["detectors"] = " ".join(arguments.detectors).replace(",", " ").split()
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    return Settings(**chosen)


def hush_bilby() -> None:
    """Leave only bilby's warnings. Importing it sets its log's level, so that comes first."""
    import bilby

    bilby.core.utils.logger.setLevel(logging.WARNING)
