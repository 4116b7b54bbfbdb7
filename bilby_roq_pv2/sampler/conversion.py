"""bilby's ``generate_all_bbh_parameters`` and its twin for tides, on whole columns at once.

bilby visits each posterior sample three times to call the likelihood, once for its spins, and once
more to find its redshift by a root search. Here the likelihood's batch methods, `spins` and a
spline do the same. All other columns come from bilby's own functions, which are vectorised already.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.utils import random
from bilby.gw import conversion
from bilby.gw.cosmology import get_cosmology
from numpy.typing import ArrayLike
from pandas import DataFrame
from scipy.interpolate import CubicSpline

from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors.conversion import Conversion
from bilby_roq_pv2.sampler.spins import generate_spin_parameters

__all__ = ["generate_all_bbh_parameters", "generate_all_bns_parameters"]

#: Posterior samples, or a single one.
Samples: TypeAlias = DataFrame | dict[str, ArrayLike]

# What bilby assumes where the waveform arguments are silent.
_BBH_DEFAULTS = {
    "reference_frequency": 50.0,
    "waveform_approximant": "IMRPhenomPv2",
    "minimum_frequency": 20.0,
}
_BNS_DEFAULTS = _BBH_DEFAULTS | {"waveform_approximant": "TaylorF2"}
_BATCH_METHODS = (
    "per_detector_log_likelihood_batch",
    "draw_marginalized_batch",
    "inner_products_batch",
)
_MARGINALIZATIONS = {
    "luminosity_distance": "distance",
    "geocent_time": "time",
    "recalib_index": "calibration",
}
# Knots in ln z; 0.02 apart they give the redshift to 1e-9.
_KNOT_SPACING = 0.02


def generate_all_bbh_parameters(
    sample: Samples,
    likelihood: Likelihood | None = None,
    priors: PriorDict | None = None,
    npool: int = 1,
) -> Samples:
    """Add all derived parameters to posterior samples: bilby's columns, from bilby's arguments.

    As in bilby, marginalised parameters are drawn back with bilby's random generator, and their
    priors are put back into ``priors``. A single sample, or a likelihood without batch methods, is
    passed on to bilby's function, the only one that uses ``npool``.
    """
    if not _is_vectorised(sample, likelihood):
        return conversion.generate_all_bbh_parameters(sample, likelihood, priors, npool)
    convert = conversion.convert_to_lal_binary_black_hole_parameters
    return _generate_all(sample, likelihood, priors, _BBH_DEFAULTS, convert)


def generate_all_bns_parameters(
    sample: Samples,
    likelihood: Likelihood | None = None,
    priors: PriorDict | None = None,
    npool: int = 1,
) -> Samples:
    """As `generate_all_bbh_parameters`, with each star's Λ, and with Λ̃ and δΛ̃."""
    if not _is_vectorised(sample, likelihood):
        return conversion.generate_all_bns_parameters(sample, likelihood, priors, npool)
    convert = conversion.convert_to_lal_binary_neutron_star_parameters
    samples = _generate_all(sample, likelihood, priors, _BNS_DEFAULTS, convert)
    return _derived(samples, "tidal", conversion.generate_tidal_parameters)


def _generate_all(
    sample: Samples,
    likelihood: Likelihood | None,
    priors: PriorDict | None,
    defaults: dict[str, object],
    convert: Conversion,
) -> DataFrame:
    samples = sample.copy()
    generator = getattr(likelihood, "waveform_generator", None)
    for name, default in defaults.items():
        samples[name] = getattr(generator, "waveform_arguments", {}).get(name, default)
    samples = conversion.fill_from_fixed_priors(samples, priors)
    needs_redshift = any(name.endswith("_source") for name in samples) and "redshift" not in samples
    if needs_redshift and "luminosity_distance" in samples:
        samples["redshift"] = _redshift_and_comoving_distance(samples["luminosity_distance"])[0]
    samples, _ = convert(samples)
    if likelihood is not None:
        _add_likelihood_columns(samples, likelihood)
        _restore_marginalized_priors(priors, likelihood)
    for name, generate in (
        ("mass", conversion.generate_mass_parameters),
        ("spin", generate_spin_parameters),
        ("source frame", _generate_source_frame_parameters),
    ):
        samples = _derived(samples, name, generate)
    return samples


def _derived(samples: DataFrame, kind: str, generate: Callable[..., DataFrame]) -> DataFrame:
    try:
        return generate(samples)
    except KeyError as missing:
        logger.info(f"No {kind} parameters were derived: the samples lack {missing}.")
        return samples


def _is_vectorised(sample: Samples, likelihood: Likelihood | None) -> bool:
    if likelihood is None:
        return any(np.size(sample[name]) > 1 for name in sample)
    has_batches = all(hasattr(type(likelihood), name) for name in _BATCH_METHODS)
    return has_batches and isinstance(sample, DataFrame) and len(sample) > 0


def _add_likelihood_columns(samples: DataFrame, likelihood: Likelihood) -> None:
    detectors = [interferometer.name for interferometer in likelihood.interferometers]
    log_likelihoods = likelihood.per_detector_log_likelihood_batch(samples)
    for index, detector in enumerate(detectors):
        samples[f"{detector}_log_likelihood"] = log_likelihoods[:, index]
    if likelihood.marginalized_parameters:
        drawn = likelihood.draw_marginalized_batch(samples, random.rng)
        for name in likelihood.marginalized_parameters:
            samples[name] = drawn[name]
    if likelihood.reference_frame != "sky" or "geocent" not in likelihood.time_reference:
        _add_sky_frame(samples, likelihood)
    d_inner_h, h_inner_h = likelihood.inner_products_batch(samples)
    optimal = np.sqrt(np.real(h_inner_h))
    for index, detector in enumerate(detectors):
        samples[f"{detector}_matched_filter_snr"] = d_inner_h[:, index] / optimal[:, index]
        samples[f"{detector}_optimal_snr"] = optimal[:, index]


def _add_sky_frame(samples: DataFrame, likelihood: Likelihood) -> None:
    wanted = {"ra", "dec", "zenith", "azimuth", "geocent_time", f"{likelihood.time_reference}_time"}
    rows = samples[[name for name in samples if name in wanted]].to_dict("records")
    sky = DataFrame([likelihood.get_sky_frame_parameters(parameters=row) for row in rows])
    for name in sky:
        samples[name] = sky[name].to_numpy()


def _restore_marginalized_priors(priors: PriorDict | None, likelihood: Likelihood) -> None:
    if priors is None:
        return
    for name in likelihood.marginalized_parameters:
        option = f"{_MARGINALIZATIONS.get(name, name)}_marginalization"
        if getattr(likelihood, option, False) and name in likelihood.priors:
            priors[name] = likelihood.priors[name]


def _generate_source_frame_parameters(samples: DataFrame) -> DataFrame:
    samples = samples.copy()
    redshift, comoving_distance = _redshift_and_comoving_distance(samples["luminosity_distance"])
    samples["redshift"], samples["comoving_distance"] = redshift, comoving_distance
    for name in ("mass_1", "mass_2", "chirp_mass", "total_mass"):
        if name in samples:
            samples[f"{name}_source"] = samples[name] / (1 + redshift)
    return samples


def _redshift_and_comoving_distance(
    luminosity_distance: ArrayLike,
) -> tuple[np.ndarray, np.ndarray]:
    """For distances in Mpc, in bilby's current cosmology."""
    distance = np.asarray(luminosity_distance, dtype=float)
    if not np.all(np.isfinite(distance) & (distance > 0)):
        raise ValueError("A redshift needs a luminosity_distance that is finite and positive.")
    cosmology = get_cosmology()
    ends = conversion.luminosity_distance_to_redshift(np.array([distance.min(), distance.max()]))
    low, high = np.log(np.asarray(ends, dtype=float)) + 4 * _KNOT_SPACING * np.array([-1, 1])
    knots = np.exp(np.arange(low, high + _KNOT_SPACING, _KNOT_SPACING))
    table = np.log([knots, cosmology.comoving_distance(knots).value])
    spline = CubicSpline(np.log(cosmology.luminosity_distance(knots).value), table, axis=1)
    redshift, comoving_distance = np.exp(spline(np.log(distance)))
    return redshift, comoving_distance
