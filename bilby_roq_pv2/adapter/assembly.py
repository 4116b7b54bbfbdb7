"""Assemble a `Problem` from a likelihood's arguments."""

import dataclasses
import math
import os

import numpy as np
from bilby.core.prior import Constraint, Cosine, PriorDict, Sine, Uniform
from bilby.gw.likelihood import GravitationalWaveTransient

from bilby_roq_pv2.adapter.detectors import read_detector, read_frame
from bilby_roq_pv2.adapter.generator import WaveformSettings
from bilby_roq_pv2.basis.foreign.rules import MatrixBasis
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.evaluation.problem import Detector, Problem
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors import marginalized
from bilby_roq_pv2.priors.conversion import Priors
from bilby_roq_pv2.priors.domain import IncompletePriorError, prior_domain
from bilby_roq_pv2.selection.choice import choose_basis
from bilby_roq_pv2.tolerance import LOUDEST_SNR
from bilby_roq_pv2.weights.data import common_band
from bilby_roq_pv2.weights.file import load_weights
from bilby_roq_pv2.weights.roq import TooLargeError, Weights, lattice_weights, make_weights

PathLike = str | os.PathLike[str]


class Assembler:
    """Reads the data and the priors once, and makes problems of them on a basis or the lattice."""

    def __init__(self, likelihood: GravitationalWaveTransient, settings: WaveformSettings) -> None:
        self._likelihood, self.settings = likelihood, settings
        draws = likelihood.calibration_draws if likelihood.calibration_marginalization else {}
        self._detectors = tuple(
            read_detector(ifo, settings, draws.get(ifo.name)) for ifo in likelihood.interferometers
        )
        self._data = [detector.data for detector in self._detectors]
        _check_calibration_priors(self._detectors, likelihood)
        self._window = marginalized.time_window(likelihood)
        marginalized.check_inside_segment(likelihood)
        self._domain: Domain
        #: Whether the basis is another program's, and so has no checksum and names no waveform.
        self.is_foreign = False

    def problem(
        self,
        basis: Basis | PathLike | None,
        scale_factor: float | None,
        weights: Weights | PathLike | None,
        precision: str,
    ) -> Problem:
        """As the user's arguments ask."""
        if precision not in LOUDEST_SNR:
            raise ValueError(f"precision is {precision!r}: give 'single' or 'double'.")
        model, priors = self.settings.model, self._likelihood.priors
        if weights is not None:
            weights = _given_weights(weights)
            weights.check_match(model.name, self._data)
            self._domain = _domain(priors, self.settings, weights)
            if not weights.patches or precision == "double":
                return self.on_lattice(precision)
            logger.info(f"Using the given weights, of the basis {weights.basis_name}.")
            return self.on_weights(weights)
        if precision == "double":
            if basis is not None:
                raise ValueError(
                    "No basis is accurate to precision='double'. Leave one of the two out."
                )
            self._domain = _domain(priors, self.settings, None)
            return self.on_lattice(precision)
        first, end = common_band(self._data)
        band = (first * self._data[0].spacing, (end - 1) * self._data[0].spacing)
        choice = choose_basis(basis, priors, self.settings.conversion, *band, scale_factor, model)
        self._domain, self.is_foreign = choice.domain, isinstance(choice.basis, MatrixBasis)
        if choice.basis is None:
            return self.on_lattice(precision)
        try:
            made = make_weights(
                choice.basis, model, self._data, self._window.origin, self._window.half_width
            )
        except TooLargeError as error:
            if basis is not None:
                raise
            logger.warning(f"{error} Until then, the slower lattice serves, with no weights.")
            return self.on_lattice(precision)
        return self.on_weights(made)

    def on_lattice(self, precision: str) -> Problem:
        """With no basis."""
        window, model = self._window, self.settings.model
        snr = LOUDEST_SNR[precision] if self._likelihood.time_marginalization else None
        weights = lattice_weights(
            model, self._domain, self._data, window.origin, window.half_width, snr
        )
        return dataclasses.replace(self.on_weights(weights), precision=precision)

    def on_weights(self, weights: Weights) -> Problem:
        """With the marginalised priors tabulated."""
        likelihood, settings, grid = self._likelihood, self.settings, weights.time_grid
        frame = read_frame(likelihood, grid.origin)
        time_prior = distance_prior = None
        if likelihood.time_marginalization:
            if not self._window.fits(grid):
                raise ValueError(
                    f"The {frame.time_name} prior reaches beyond the times that `weights` were "
                    "made for. Leave `weights` out, and they are made afresh in seconds."
                )
            time_prior = marginalized.time_table(
                likelihood.priors[frame.time_name], frame.time_name, grid
            )
        if likelihood.distance_marginalization:
            distance_prior = marginalized.distance_table(likelihood.priors["luminosity_distance"])
        # LAL's even grid ends on a bin, and some tidal models take their zero of time from there.
        spacing = self._data[0].spacing
        last_bin = np.floor(settings.maximum_frequency / spacing + 1e-9)
        return Problem(
            self._detectors,
            settings.model,
            weights,
            self._domain,
            frame,
            settings.reference_frequency,
            (settings.minimum_frequency, last_bin * spacing),
            bool(likelihood.phase_marginalization),
            distance_prior,
            time_prior,
            bool(likelihood.calibration_marginalization),
        )


def _check_calibration_priors(
    detectors: tuple[Detector, ...], likelihood: GravitationalWaveTransient
) -> None:
    """A sample without a model's parameters has no calibration error: a typo would be silent."""
    names = parameter_names(likelihood.priors)
    for detector in detectors if names else ():
        if detector.spline and (absent := set(detector.spline.names) - set(names)):
            raise ValueError(
                f"The calibration_model of {detector.data.name} has the prefix "
                f"{detector.spline.prefix!r} and {detector.spline.nodes} nodes, but the priors "
                f"lack {min(absent)}. Make the two agree, or remove the model."
            )
        curves = None if likelihood.calibration_marginalization else detector.curves
        if curves and curves.index_name not in names:
            raise ValueError(
                f"The calibration_model of {detector.data.name} is Precomputed, but the priors "
                f"lack {curves.index_name}. Add it, or set calibration_marginalization=True."
            )


def _given_weights(weights: object) -> Weights:
    if isinstance(weights, str | os.PathLike):
        return load_weights(weights)
    if not isinstance(weights, Weights):
        raise ValueError(
            f"`weights` is a {type(weights).__name__}. Give a file from save_weights, or another "
            "likelihood's `weights`. bilby's own ROQ weights say nothing of the data that they "
            "were made for, so they are not read: leave `weights` out."
        )
    return weights


def _domain(priors: Priors | None, settings: WaveformSettings, weights: Weights | None) -> Domain:
    try:
        return prior_domain(priors or {}, settings.conversion)
    except IncompletePriorError as error:
        if weights is None or not weights.patches:
            raise IncompletePriorError(
                f"The lattice is planned from priors on the masses and spins. {error}"
            ) from None
        return min((patch.domain for patch in weights.patches), key=lambda one: one.chirp_mass)


def parameter_names(priors: Priors | None) -> list[str]:
    """Those that a sampler will pass."""
    return [name for name, prior in (priors or {}).items() if not isinstance(prior, Constraint)]


def priors_for_check(
    own: PriorDict | None, problem: Problem, settings: WaveformSettings
) -> PriorDict:
    """The priors, with stand-ins for any parameters that they leave to the caller."""
    priors = PriorDict() if own is None else own.copy()
    given, turn = set(parameter_names(priors)), Uniform(0, 2 * math.pi)
    stand_ins: dict[tuple[str, ...], object] = {
        ("psi",): turn,
        ("ra", "azimuth"): turn,
        ("dec", "zenith"): Cosine(),
        (problem.frame.time_name, "geocent_time"): problem.time_grid.origin,
    }
    if settings.has_stock_conversion:
        patches, tilt = problem.weights.patches, Sine() if problem.model.is_precessing else 0.0
        domain = patches[0].domain if patches else problem.domain
        low, high = domain.chirp_mass
        stand_ins |= {
            ("luminosity_distance", "redshift", "comoving_distance"): 1000.0,
            ("phase", "delta_phase"): turn,
            ("theta_jn", "cos_theta_jn"): Sine(),
            ("a_1", "chi_1"): Uniform(0, domain.maximum_spin[0] + 1e-12),
            ("a_2", "chi_2"): Uniform(0, domain.maximum_spin[1] + 1e-12),
            ("tilt_1", "cos_tilt_1", "chi_1"): tilt,
            ("tilt_2", "cos_tilt_2", "chi_2"): tilt,
        }
        if settings.takes_tides and not any(name.startswith(("lambda_", "eos_")) for name in given):
            stand_ins |= {("lambda_1",): 0.0, ("lambda_2",): 0.0}
        if not any("mass" in name for name in given):
            priors["chirp_mass"] = Uniform(low, high * (1 + 1e-12))
            priors["mass_ratio"] = Uniform(domain.mass_ratio[0] * (1 - 1e-12), domain.mass_ratio[1])
    for names, stand_in in stand_ins.items():
        if not given.intersection(names):
            priors[names[0]] = stand_in
    return priors
