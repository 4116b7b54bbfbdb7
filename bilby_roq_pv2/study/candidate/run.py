"""`analyse` from start to end, and the files that it leaves."""

import contextlib
import dataclasses
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from bilby.core.result import Result
from bilby.core.sampler.base_sampler import ResumeError

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.files import atomic_path, refuse_existing, refuse_unwritable
from bilby_roq_pv2.likelihood import PrecessingROQLikelihood
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.parallel import available_cores
from bilby_roq_pv2.study.analysis import run_sampler, sampled_priors
from bilby_roq_pv2.study.candidate import report
from bilby_roq_pv2.study.candidate.checks import run_checks
from bilby_roq_pv2.study.candidate.findings import Findings
from bilby_roq_pv2.study.candidate.fit import fits_of, network_snrs
from bilby_roq_pv2.study.candidate.plan import Plan, make_plan
from bilby_roq_pv2.study.candidate.sky_map import SkyMap
from bilby_roq_pv2.study.event import Event
from bilby_roq_pv2.study.event_settings import PRIOR_OPTIONS, EventSettings
from bilby_roq_pv2.study.recovery import result_bytes
from bilby_roq_pv2.study.settings import PathLike, require_count

__all__ = ["analyse"]

_ENDINGS = {
    "page": ".html",
    "result": "_result.hdf5",
    "sky map": "_skymap.fits",
    "prior": ".prior",
    "settings": "_settings.json",
}
_CURE = "pass --force (in Python, overwrite=True)"


def analyse(
    outdir: PathLike,
    settings: EventSettings,
    *,
    label: str | None = None,
    workers: int | None = None,
    progress: bool = True,
    overwrite: bool = False,
) -> Findings:
    """Find the signal at a trigger, sample its posterior with ``smc_roq``, and check the outcome.

    ``outdir`` gets a page, a bilby result, a sky map, and the prior, noise curves and settings that
    repeat the run. Their names start with ``label``: by default the event's name, or ``event``.
    ``workers`` is the number of threads, by default one a core. An interrupted run resumes.
    """
    label = label or settings.event or report.DEFAULT_LABEL
    if not re.fullmatch(r"\w[^/\\\0]{0,99}", label):
        raise ValueError(f"The label {label!r} starts the files' names. Give one such as GW150914.")
    require_count("workers", 1 if workers is None else workers, 1)
    folder = Path(outdir)
    files = {name: folder / f"{label}{ending}" for name, ending in _ENDINGS.items()}
    refuse_unwritable(files["result"], f"The folder {folder}")
    _refuse_existing(list(files.values()), overwrite)
    with _logged_warnings() as notes, tempfile.TemporaryDirectory() as scratch:
        event = Event(settings)
        inputs = _inputs_to_keep(event, folder / label)
        _refuse_existing(list(inputs.values()), overwrite)
        plan = make_plan(event, Path(scratch))
        width = max(len(choice.name) for choice in plan.choices)
        for choice in plan.choices:
            logger.info(f"{choice.name:{width}}  {choice.value} ({choice.reason}; {choice.flag})")
        likelihood = event.likelihood(plan.analysis)
        checkpoints = folder / f"{label}_checkpoint"
        result = _sample(likelihood, settings, checkpoints, label, workers, progress)
    posterior = result.posterior
    posterior["network_matched_filter_snr"] = network_snrs(posterior, list(event.strains))
    fits = fits_of(plan.analysis, likelihood.interferometers, posterior)
    sky = SkyMap.from_samples(*(posterior[k] for k in ("ra", "dec", "luminosity_distance")))
    areas = {percent: sky.area(percent / 100) for percent in (50, 90)}
    found = Findings(result, run_checks(result, plan, fits), plan.choices, areas, files)
    result.meta_data["analyse"] = {
        "checks": {one.name: one._asdict() for one in found.checks},
        "choices": {one.name: one.value for one in found.choices},
        "sky_areas": {f"{percent}": area for percent, area in areas.items()},
    }
    with atomic_path(files["result"], overwrite) as temporary:
        temporary.write_bytes(result_bytes(result))
    result.outdir = str(folder)
    with atomic_path(files["sky map"], overwrite) as temporary:
        sky.write(temporary, _cards(result, event))
    _write_repeat(event, plan, files, inputs, overwrite)
    waveform, curves = plan.analysis.model.name, plan.analysis.curves
    scene = report.Scene(event.trigger, waveform, sky, fits, curves, notes, bool(settings.event))
    report.event_page(found, scene).save(files["page"], overwrite)
    shutil.rmtree(checkpoints, ignore_errors=True)
    for warning in found.warnings:
        logger.warning(f"Warning: {warning}")
    return found


def _refuse_existing(paths: list[Path], overwrite: bool) -> None:
    for path in () if overwrite else paths:
        refuse_existing(path, _CURE)


def _sample(
    likelihood: PrecessingROQLikelihood,
    settings: EventSettings,
    checkpoints: Path,
    label: str,
    workers: int | None,
    progress: bool,
) -> Result:
    try:
        return run_sampler(
            likelihood,
            sampled_priors(likelihood),
            checkpoints,
            label,
            "smc_roq",
            effective_samples=settings.effective_samples,
            seed=settings.seed,
            npool=workers or available_cores(),
            self_check=None,
            print_progress=progress,
        )
    except ResumeError as error:
        raise ValueError(
            f"{checkpoints} holds an interrupted run with other data or choices. Delete that "
            "folder, or use another label."
        ) from error


def _cards(result: Result, event: Event) -> dict[str, object]:
    """For the sky map's header, under the keys of LIGO's alerts."""
    when = report.utc(float(result.posterior["geocent_time"].median()))
    return {
        "OBJECT": ascii(result.label)[1:-1],
        "INSTRUME": ",".join(event.strains),
        "DATE-OBS": when.isoformat(timespec="milliseconds"),
        "CREATOR": "bilby_roq_pv2",
        "VCSVERS": f"bilby_roq_pv2 {__version__}",
        "LOGBSN": float(result.log_bayes_factor),
    }


def _inputs_to_keep(event: Event, stem: Path) -> dict[tuple[str, str], Path]:
    """By option and detector: the estimated noise curves, and strain that came in no file."""
    kept = {("psd_files", k): Path(f"{stem}_{k}_psd.txt") for k in event.pieces}
    for name, source in event.settings.strain.items():
        if not isinstance(source, str | os.PathLike):
            kept["strain", name] = Path(f"{stem}_{name}_strain.hdf5")
    return kept


def _write_repeat(
    event: Event,
    plan: Plan,
    files: dict[str, Path],
    inputs: dict[tuple[str, str], Path],
    overwrite: bool,
) -> None:
    """Settings that leave nothing to choose, and the files that they name."""
    given, chosen = event.settings, plan.analysis.settings
    named: dict[str, Any] = {"psd_files": dict(given.psd_files), "strain": dict(given.strain)}
    for (option, name), path in inputs.items():
        with atomic_path(path, overwrite) as temporary:
            if option == "strain":
                named[option][name].write(temporary, format="hdf5", path=f"{name}:strain")
            else:
                header = "frequency (Hz), power spectral density (1/Hz)"
                np.savetxt(temporary, np.transpose(event.curves[name]), "%.17g", header=header)
        named[option][name] = path
    with atomic_path(files["prior"], overwrite) as temporary:
        temporary.write_bytes(plan.prior)
    named |= dict.fromkeys(PRIOR_OPTIONS)
    dataclasses.replace(
        given,
        **named,
        prior_file=files["prior"],
        trigger_time=event.trigger,
        detectors=list(event.strains),
        waveform=chosen.waveform,
        duration=plan.analysis.duration,
        minimum_frequency=chosen.minimum_frequency,
        maximum_frequency=chosen.maximum_frequency,
        reference_frequency=chosen.reference_frequency,
    ).save(files["settings"], overwrite)


@contextlib.contextmanager
def _logged_warnings() -> Iterator[list[str]]:
    """Ours, for the page. They still reach the log."""
    lines: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.getMessage() not in lines:
                lines.append(record.getMessage())

    handler = Collector(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield lines
    finally:
        logger.removeHandler(handler)
