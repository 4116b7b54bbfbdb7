"""Options that ``analyse``, ``campaign`` and ``compare`` share."""

import argparse
import dataclasses
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bilby_roq_pv2.cli import common
from bilby_roq_pv2.study.event_settings import EventSettings
from bilby_roq_pv2.study.settings import SAMPLERS, Settings

_NUMBERS: dict[str, tuple[Callable[[str], float], str, str]] = {
    "minimum_frequency": (float, "HZ", ""),
    "maximum_frequency": (float, "HZ", ""),
    "reference_frequency": (float, "HZ", "of the spins; "),
    "nlive": (common.count, "N", "live points of dynesty_roq; "),
    "naccept": (common.count, "N", "its accepted steps a chain; "),
    "seed": (int, "N", ""),
}
#: The flags that name detectors, and the fields of the settings that they fill.
_PER_DETECTOR = {
    "strain": "strain",
    "channel": "channels",
    "psd": "psd_files",
    "asd": "asd_files",
    "calibration": "calibration_files",
    "calibration_correction": "calibration_corrections",
}
#: What `add_recorded_data` adds.
RECORDED_DATA = (
    *("strain", "channel", "trigger_time", "event", "gwosc_url"),
    *("calibration", "calibration_nodes", "calibration_correction"),
)
Options = argparse.ArgumentParser | argparse._ArgumentGroup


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
    add_noise(parser, "bilby's, or for real strain an estimate")
    add("--zero-noise", action="store_true", help="inject into no noise at all")
    add("--duration", type=float, metavar="SECONDS", help="default: enough for the whole prior")
    add("--basis", help="a shipped name or a path; default: chosen from the prior")
    add("--sampler", choices=SAMPLERS, help=f"default: {Settings.sampler}")
    for name, (kind, unit, words) in _NUMBERS.items():
        text = f"{words}default: {getattr(Settings, name):g}"
        add(f"--{name.replace('_', '-')}", type=kind, metavar=unit, help=text)


def add_noise(parser: Options, default: str) -> None:
    add_per_detector(parser, "--psd", "FILE", f"a power spectral density; default: {default}")
    add_per_detector(parser, "--asd", "FILE", "an amplitude spectral density")


def add_recorded_data(parser: Options) -> None:
    add = parser.add_argument
    add_per_detector(parser, "--strain", "FILE", "real data, in any format that gwpy reads")
    add_per_detector(parser, "--channel", "CHANNEL", "for a file that holds several")
    add("--trigger-time", type=float, metavar="GPS", help="of the event, to about 0.1 s")
    add("--event", metavar="NAME", help="get the time and the strain from GWOSC")
    add("--gwosc-url", metavar="URL", help="a mirror of GWOSC")
    add_per_detector(parser, "--calibration", "FILE", "an envelope; default: no calibration error")
    text = f"of each spline; default: {EventSettings.calibration_nodes}"
    add("--calibration-nodes", type=common.count, metavar="N", help=text)
    text = "data or template: what an envelope corrects; default: data, but template for V1"
    add_per_detector(parser, "--calibration-correction", "KIND", text)


def add_per_detector(parser: Options, flag: str, what: str, text: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", metavar=f"NAME={what}", help=text)


def per_detector(words: Sequence[str] | None, option: str) -> dict[str, str]:
    found = {}
    for word in words or ():
        name, _, value = word.partition("=")
        if not (name and value) or name in found:
            raise ValueError(
                f"--{option.replace('_', '-')} {word}: name each detector once, as in H1=VALUE."
            )
        found[name] = os.path.expanduser(value)  # not every shell expands H1=~/file
    return found


def settings(arguments: argparse.Namespace, is_real: bool = False) -> Settings:
    """Real data bring their own detectors and noise curves: see `event_settings`."""
    names = [field.name for field in dataclasses.fields(Settings)]
    given = {name: getattr(arguments, name, None) for name in names}
    given["waveform"] = arguments.sampled_waveform
    given["psd_files"] = None if is_real else per_detector(arguments.psd, "psd")
    given["asd_files"] = None if is_real else per_detector(arguments.asd, "asd")
    given["detectors"] = None if is_real else _detectors(arguments.detectors)
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    return Settings(**chosen)


def _detectors(words: Sequence[str] | None) -> list[str] | None:
    return " ".join(words).replace(",", " ").split() if words else None


def event_settings(flags: Mapping[str, Any], earlier: EventSettings | None = None) -> EventSettings:
    """From parsed flags. They override ``earlier`` settings, detector by detector."""
    given = {field.name: flags.get(field.name) for field in dataclasses.fields(EventSettings)}
    given["detectors"] = _detectors(flags["detectors"])
    new = {field: per_detector(flags[flag], flag) for flag, field in _PER_DETECTOR.items()}
    for field, entries in new.items():
        replaced = {*new["psd_files"], *new["asd_files"]} if field.endswith("sd_files") else ()
        kept = getattr(earlier, field, {})
        given[field] = {k: value for k, value in kept.items() if k not in replaced} | entries
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    return dataclasses.replace(earlier, **chosen) if earlier else EventSettings(**chosen)


def hush_bilby() -> None:
    """Leave only bilby's warnings. Importing it sets its log's level, so that comes first."""
    import bilby

    bilby.core.utils.logger.setLevel(logging.WARNING)
