"""One injection from start to end: simulate, sample, and check against the full likelihood."""

import contextlib
import functools
import io
import logging
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

import bilby
import h5py
import numpy as np
from bilby.core.result import Result
from bilby.core.utils import recursively_save_dict_contents_to_group
from numpy.typing import ArrayLike

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.likelihood import PrecessingROQLikelihood
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.parallel import one_blas_thread
from bilby_roq_pv2.study.analysis import (
    Analysis,
    in_sampled_frame,
    run_sampler,
    sampled_priors,
    seed_for,
)
from bilby_roq_pv2.study.injections import Injection
from bilby_roq_pv2.study.reweighting import reweight

# bilby keeps its random generator and the running analysis in globals, which the threads of a Dask
# worker would share.
_ONE_AT_A_TIME = threading.Lock()
#: bilby starts pip or conda before each run to list the packages, which can take seconds.
packages_listed_once = mock.patch.object(
    bilby.core.sampler, "env_package_list", functools.cache(bilby.core.utils.env_package_list)
)


class Recovery(NamedTuple):
    """``row`` depends only on the configuration. ``result`` is the content of bilby's file."""

    row: dict[str, float]
    result: bytes
    warnings: list[str]
    cpu_seconds: float


def recover(analysis: Analysis, injection: Injection) -> Recovery:
    """It touches only a temporary folder, so workers need no shared file system."""
    if analysis.version != __version__:
        raise ValueError(
            f"A worker has bilby_roq_pv2 {__version__}. Install {analysis.version} there too."
        )
    settings = analysis.settings
    with (
        _ONE_AT_A_TIME,
        one_blas_thread,
        packages_listed_once,
        _quiet() as warnings,
        tempfile.TemporaryDirectory() as at,
    ):
        start = time.process_time()
        detectors = analysis.simulate(injection.signal, injection.trigger, injection.number)
        likelihood = analysis.likelihood(detectors, injection.trigger)
        result = run_sampler(
            likelihood,
            sampled_priors(likelihood),
            at,
            result_label(injection.number),
            settings.sampler,
            nlive=settings.nlive,
            naccept=settings.naccept,
            seed=seed_for(settings.seed, injection.number, "sampler"),
            check_point=False,
            print_progress=False,
        )
        result.injection_parameters = in_sampled_frame(injection.parameters, likelihood)
        row = _summary(result, likelihood, settings.check_samples)
        for name in analysis.reported_names():
            row |= _parameter_columns(name, result.posterior[name], injection.parameters[name])
        content = result_bytes(result)
        return Recovery(row, content, list(dict.fromkeys(warnings)), time.process_time() - start)


def result_label(number: int) -> str:
    return f"injection_{number:04d}"


def result_bytes(result: Result) -> bytes:
    """The HDF5 file that ``save_to_file`` writes, made in memory: on disk it would need a lock."""
    result.outdir = "."
    content, kind = result._get_save_data_dictionary(), type(result)
    if options := content.get("sampler_kwargs"):
        content["sampler_kwargs"] = {k: str(v) if callable(v) else v for k, v in options.items()}
    content |= {"__module__": kind.__module__, "__name__": kind.__name__}
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        recursively_save_dict_contents_to_group(file, "/", content)
    return buffer.getvalue()


def _summary(
    result: Result, likelihood: PrecessingROQLikelihood, check_samples: int
) -> dict[str, float]:
    check = reweight(result, likelihood, samples=check_samples)
    routes = result.meta_data[result.sampler]["routes"]
    snrs = [ifo.meta_data["optimal_SNR"] for ifo in likelihood.interferometers]
    return {
        "network_snr": float(np.linalg.norm(snrs)),
        "log_bayes_factor": float(result.log_bayes_factor),
        "log_evidence_error": float(result.log_evidence_err),
        "samples": len(result.posterior),
        "likelihood_calls": int(result.num_likelihood_evaluations),
        "fallback_calls": int(routes["multiband"] + routes["full_grid"]),
        "reweighting_efficiency": check.efficiency,
        "largest_log_likelihood_error": float(np.abs(check.log_weights).max()),
    }


def _parameter_columns(name: str, samples: ArrayLike, truth: float) -> dict[str, float]:
    lower, median, upper = np.quantile(np.asarray(samples), [0.05, 0.5, 0.95]).tolist()
    return {
        f"{name}_median": median,
        f"{name}_lower": lower,
        f"{name}_upper": upper,
        f"{name}_level": credible_level(samples, truth),
    }


def credible_level(samples: ArrayLike, truth: float) -> float:
    """The share of the posterior below the true value."""
    return float(np.mean(np.asarray(samples) < truth))


@contextlib.contextmanager
def _quiet() -> Iterator[list[str]]:
    """Collect bilby's warnings and ours for the report, and drop the rest of what they log."""
    lines: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            lines.append(record.getMessage())

    logs = (logging.getLogger("bilby"), logger)
    before = [(log.handlers, log.propagate) for log in logs]
    for log in logs:
        log.handlers, log.propagate = [Collector(logging.WARNING)], False
    try:
        yield lines
    finally:
        for log, state in zip(logs, before, strict=True):
            log.handlers, log.propagate = state
