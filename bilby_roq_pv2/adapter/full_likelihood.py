"""bilby's own likelihood, made safe for finished posteriors and spared its wait for a table."""

import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from bilby.gw.likelihood import GravitationalWaveTransient

from bilby_roq_pv2.adapter.evaluator import Parameters
from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.files import load_cached, save_cached


class TimeMarginalizedTransient(GravitationalWaveTransient):
    """bilby's likelihood, but blind to the time that post-processing has drawn for a sample.

    bilby's integral is right only while ``geocent_time`` is the start of the segment.
    """

    def _at_start(self, parameters: Mapping[str, Any] | None) -> dict[str, Any]:
        given = self.parameters if parameters is None else parameters
        return {"time_jitter": 0.0, **given, "geocent_time": float(self.interferometers.start_time)}

    def log_likelihood_ratio(self, parameters: Parameters | None = None) -> float:
        return super().log_likelihood_ratio(parameters=self._at_start(parameters))

    def compute_per_detector_log_likelihood(
        self, parameters: Parameters | None = None
    ) -> dict[str, float]:
        sample = self._at_start(parameters)
        found = super().compute_per_detector_log_likelihood(parameters=sample)
        new = {name: found[name] for name in found if name.endswith("_log_likelihood")}
        if isinstance(parameters, dict):
            parameters.update(new)  # bilby's post-processing relies on it
        return {**(sample if parameters is None else parameters), **new}

    def generate_posterior_sample_from_marginalized_likelihood(
        self, parameters: Parameters | None = None
    ) -> dict[str, float]:
        sample = self._at_start(parameters)
        return super().generate_posterior_sample_from_marginalized_likelihood(parameters=sample)


def full_likelihood_class(time_marginalization: bool, time_reference: str) -> type:
    """The class that computes such a likelihood on the full grid."""
    if not time_marginalization:
        return GravitationalWaveTransient
    if "geocent" not in time_reference:
        raise ValueError(
            f"bilby's likelihood cannot marginalise over {time_reference}_time. Use "
            "full_likelihood(marginalized=False); to reweight to it, give an old_likelihood that "
            "has no marginalisation either."
        )
    return TimeMarginalizedTransient


@contextlib.contextmanager
def cached_distance_table(key: str | None) -> Iterator[dict[str, Doubles] | str | None]:
    """bilby's lookup table from the cache, or else a path where it may make one to be cached."""
    name = f"distance/bilby-{hashlib.sha256(str(key).encode()).hexdigest()[:20]}.npz"
    table = load_cached(name, lambda path: dict(np.load(path))) if key else None
    if key is None or table is not None:
        yield table
        return
    with tempfile.TemporaryDirectory() as folder:
        made = os.path.join(folder, "table.npz")
        yield made
        save_cached(name, functools.partial(shutil.copyfile, made))
