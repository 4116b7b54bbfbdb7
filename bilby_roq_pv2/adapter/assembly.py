"""Assemble an `Evaluator` from a likelihood's arguments."""

import math
import os
from typing import Any

from bilby.core.prior import Constraint, Cosine, PriorDict, Sine, Uniform

from bilby_roq_pv2.adapter.detectors import read_detector, read_frame
from bilby_roq_pv2.adapter.evaluator import Evaluator
from bilby_roq_pv2.adapter.generator import WaveformSettings
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.evaluation.engine import Detector, Problem
from bilby_roq_pv2.evaluation.response_curves import Curves
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors import marginalized as marginals
from bilby_roq_pv2.priors.domain import IncompletePriorError, prior_domain
from bilby_roq_pv2.selection.choice import choose_basis
from bilby_roq_pv2.weights.data import common_band
from bilby_roq_pv2.weights.file import load_weights
from bilby_roq_pv2.weights.roq import Weights, make_weights


def make_evaluator(
    likelihood: Any, settings: WaveformSettings, basis: Any, scale_factor: Any, weights: Any
) -> Evaluator:
    """Check the data, find or make the weights, and tabulate the marginalised priors."""
    detectors = tuple(read_detector(ifo, settings) for ifo in likelihood.interferometers)
    data, priors = [detector.data for detector in detectors], likelihood.priors
    _check_calibration_priors(detectors, parameter_names(priors))
    window = marginals.time_window(likelihood)
    marginals.check_inside_segment(likelihood)
    if weights is None:
        first, end = common_band(data)
        band = (first * data[0].spacing, (end - 1) * data[0].spacing)
        choice = choose_basis(basis, priors, settings.conversion, *band, scale_factor)
        weights = make_weights(choice.basis, data, window.origin, window.half_width)
        domain = choice.domain
    else:
        weights = _given_weights(weights)
        weights.check_match(data)
        domain = _domain(priors, settings, weights)
        logger.info(f"Using the given weights, of the basis {weights.basis_name}.")
    frame = read_frame(likelihood, weights.time_grid.origin)
    time_prior = distance_prior = curves = None
    if likelihood.time_marginalization:
        if not window.fits(weights.time_grid):
            raise ValueError(
                f"The {frame.time_name} prior reaches beyond the times that `weights` were made "
                "for. Leave `weights` out, and they are made afresh in seconds."
            )
        prior = priors[frame.time_name]
        time_prior = marginals.time_table(prior, frame.time_name, window, weights.time_grid)
    if likelihood.distance_marginalization:
        distance_prior = marginals.distance_table(priors["luminosity_distance"])
    if likelihood.calibration_marginalization:
        curves = [
            Curves(ifo.frequency_array[ifo.frequency_mask], likelihood.calibration_draws[ifo.name])
            for ifo in likelihood.interferometers
        ]
    problem = Problem(
        detectors,
        weights,
        domain,
        frame,
        settings.reference_frequency,
        settings.minimum_frequency,
        bool(likelihood.phase_marginalization),
        distance_prior,
        time_prior,
    )
    return Evaluator(problem, settings, curves)


def _check_calibration_priors(detectors: tuple[Detector, ...], names: list[str]) -> None:
    """A sample without a spline's parameters has no calibration error: a typo would be silent."""
    for detector in detectors:
        if detector.spline and names and (absent := set(detector.spline.names) - set(names)):
            raise ValueError(
                f"The calibration_model of {detector.data.name} has the prefix "
                f"{detector.spline.prefix!r} and {detector.spline.nodes} nodes, but the priors "
                f"lack {min(absent)}. Make the two agree, or remove the model."
            )


def _given_weights(weights: Any) -> Weights:
    if isinstance(weights, str | os.PathLike):
        return load_weights(weights)
    if not isinstance(weights, Weights):
        raise ValueError(
            f"`weights` is a {type(weights).__name__}. Give a file from save_weights, or another "
            "likelihood's `weights`. bilby's own ROQ weights say nothing of the data that they "
            "were made for, so they are not read: leave `weights` out."
        )
    return weights


def _domain(priors: Any, settings: WaveformSettings, weights: Weights) -> Domain:
    try:
        return prior_domain(priors or {}, settings.conversion)
    except IncompletePriorError:
        return min((patch.domain for patch in weights.patches), key=lambda one: one.chirp_mass)


def parameter_names(priors: Any) -> list[str]:
    """Those that a sampler will pass."""
    return [name for name, prior in (priors or {}).items() if not isinstance(prior, Constraint)]


def priors_for_check(likelihood: Any, problem: Problem, settings: WaveformSettings) -> Any:
    """The priors, with stand-ins for any parameters that they leave to the caller."""
    priors = PriorDict() if likelihood.priors is None else likelihood.priors.copy()
    given, grid = set(parameter_names(priors)), problem.weights.time_grid
    turn = Uniform(0, 2 * math.pi)
    stand_ins: dict[tuple[str, ...], Any] = {
        ("psi",): turn,
        ("ra", "azimuth"): turn,
        ("dec", "zenith"): Cosine(),
        (problem.frame.time_name, "geocent_time"): grid.origin,
    }
    if settings.has_default_conversion:
        domain = problem.weights.patches[0].domain
        low, high = domain.chirp_mass
        stand_ins |= {
            ("luminosity_distance", "redshift", "comoving_distance"): 1000.0,
            ("phase", "delta_phase"): turn,
            ("theta_jn", "cos_theta_jn"): Sine(),
            ("a_1", "chi_1"): Uniform(0, domain.maximum_spin[0] + 1e-12),
            ("a_2", "chi_2"): Uniform(0, domain.maximum_spin[1] + 1e-12),
            ("tilt_1", "cos_tilt_1", "chi_1"): Sine(),
            ("tilt_2", "cos_tilt_2", "chi_2"): Sine(),
        }
        if not any("mass" in name for name in given):
            priors["chirp_mass"] = Uniform(low, high * (1 + 1e-12))
            priors["mass_ratio"] = Uniform(domain.mass_ratio[0] * (1 - 1e-12), domain.mass_ratio[1])
    for names, stand_in in stand_ins.items():
        if not given.intersection(names):
            priors[names[0]] = stand_in
    return priors
