"""The certificate: what was drawn and what was found, as plain values. docs/builder.md lists it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.builder import noise
from bilby_roq_pv2.builder.draws import Array
from bilby_roq_pv2.builder.errors import ERROR_NAMES
from bilby_roq_pv2.builder.evidence import Evidence, Found
from bilby_roq_pv2.builder.search import HISTOGRAM_EDGES

_WORST_POINTS = 200


def certificate(patches: Sequence[Evidence]) -> dict[str, Any]:
    """The certificate of a basis with these patches."""
    draws = sum(evidence.draws for evidence in patches)
    uniform = sum((evidence.on_uniform_grid for evidence in patches), Found())
    lal = sum((evidence.with_lal for evidence in patches), Found())
    return {
        "passed": all(evidence.passes() for evidence in patches),
        "settings": dataclasses.asdict(patches[0].trial.settings),
        "package_version": __version__,
        "mass_factor": 1.0,
        "noise_curves": noise.CURVES,
        "norm_floor": noise.NORM_FLOOR,
        "draws": draws,
        "share_above_tolerance": sum(evidence.above for evidence in patches) / draws,
        "errors": _largest(np.concatenate([evidence.worst().errors for evidence in patches])),
        "confirmed": {
            name: {"draws": len(found.cube), "errors": _largest(found.errors)}
            for name, found in (("uniform_grid", uniform), ("lal", lal))
        },
        "histogram_edges": HISTOGRAM_EDGES.round(6),
        "patches": [_entry(evidence) for evidence in patches],
    }


def _entry(evidence: Evidence) -> dict[str, Any]:
    worst = evidence.worst()
    listed = worst[:_WORST_POINTS]
    return {
        "passed": evidence.passes(),
        "draws": evidence.draws,
        "seed": evidence.seed,
        "rounds": evidence.seed[-1],
        "share_above_tolerance": evidence.above / evidence.draws,
        "errors": _largest(worst.errors),
        "histograms": dict(zip(ERROR_NAMES, evidence.histograms, strict=True)),
        "worst_points": evidence.trial.region.points(listed.cube),
        "worst_errors": dict(zip(ERROR_NAMES, listed.errors.T, strict=False)),
    }


def _largest(errors: Array) -> dict[str, float]:
    return dict(zip(ERROR_NAMES, errors.max(axis=0, initial=0.0).tolist(), strict=False))
