"""Why our likelihood differs from bilby's. A cause is named only if a test has shown it."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.adapter.comparison import Comparison, full_value, row_of
from bilby_roq_pv2.evaluation.records import BINS, LATTICE
from bilby_roq_pv2.waveform.model import SourceParameters

_COPLANAR = 1e-12
_CANCELLED = 1e-6  # of the total mass squared: an in-plane spin below this has no direction
_NUDGE = 1e-5  # radians
_ROUNDINGS = 6
_REWEIGHT = "Reweight the posterior to full_likelihood()."
_USE_BILBY = "Use bilby's GravitationalWaveTransient."


class Cause(NamedTuple):
    """A cause with its cure. If it is LAL's own, neither value is the right one."""

    text: str
    cure: str = ""
    is_lals: bool = False

    def __str__(self) -> str:
        return f"{self.text} {self.cure}".strip()

    @property
    def cure_if_large(self) -> str:
        """For an error that stops the run, and so leaves no posterior to reweight."""
        return _USE_BILBY if self.is_lals or self.cure == _REWEIGHT else self.cure


def diagnose(found: Comparison) -> Cause:
    """For the point with the largest error."""
    row = int(found.shares.argmax())
    point, error = row_of(found.points, row), found.errors[row]
    for test in (_summation, _cancelling_spins, _rounding, _even_grid):
        if cause := test(found, row, point, error):
            return cause
    return Cause(
        f"No test found the cause, at { ({name: float(value) for name, value in point.items()}) }.",
        f"Please report this. {_USE_BILBY}",
    )


def _summation(found: Comparison, row: int, point: dict[str, float], error: float) -> Cause | None:
    if not found.using(found.evaluator, BINS).errors[row] < error / 2:
        return None
    has_basis = found.ours.outcomes["patch"][row] >= 0
    if has_basis and found.using(found.evaluator, LATTICE).errors[row] < error / 2:
        return Cause(
            f"The basis {found.evaluator.problem.weights.basis_name!r} is not accurate enough "
            "there, as the lattice agrees with bilby.",
            "Use precision='double', which needs no basis, or reweight to full_likelihood().",
        )
    return Cause(
        "The lattice is not accurate enough there, as a sum over every bin agrees with bilby.",
        _REWEIGHT,
    )


def _cancelling_spins(
    found: Comparison, row: int, point: dict[str, float], error: float
) -> Cause | None:
    one, two = (
        point[f"mass_{n}"] ** 2 * point[f"a_{n}"] * math.sin(point[f"tilt_{n}"]) for n in "12"
    )
    total = abs(one + cmath.rect(two, point["phi_12"])) / (point["mass_1"] + point["mass_2"]) ** 2
    # The MSA angles jump where the spins and L are in one plane, and rounding picks LAL's side.
    is_coplanar = one * two > 0 and abs(math.sin(point["phi_12"])) < _COPLANAR
    if not (found.evaluator.problem.model.is_precessing and (total < _CANCELLED or is_coplanar)):
        return None
    nudged = {name: np.array([value]) for name, value in point.items()}
    for name, sign in (("tilt_1", -1), ("tilt_2", -1), ("phi_12", 1)):
        nudged[name] = np.abs(nudged[name] + sign * _NUDGE)
    if not Comparison.at(found.evaluator, found.reference, nudged).errors[0] < error / 10:
        return None
    return Cause(
        f"The spins in the orbital plane {'cancel or vanish' if total < _CANCELLED else 'line up'} "
        "there, so LAL's precession angles are lost to rounding and its value jumps: the two agree "
        f"if the spins turn by {_NUDGE:g} radians.",
        "Move the tilts or phi_12 by that much, or write an aligned spin as chi_1 or chi_2.",
    )


def _rounding(found: Comparison, row: int, point: dict[str, float], error: float) -> Cause | None:
    masses = point["mass_1"] * (1 + 1e-15 * np.arange(_ROUNDINGS))
    scatter = np.ptp([full_value(found.reference, point | {"mass_1": mass}) for mass in masses])
    if not scatter > error / 3:
        return None
    return Cause(
        f"LAL's own rounding is the cause: bilby's lnL moves by {scatter:.2g} when the last digit "
        "of a mass changes. No sampler can resolve that.",
        is_lals=True,
    )


def _even_grid(found: Comparison, row: int, point: dict[str, float], error: float) -> Cause | None:
    problem, reference = found.evaluator.problem, found.reference
    if problem.model.is_native or problem.marginalise_curves:
        return None
    frequencies, (low, high) = reference.interferometers.frequency_array, problem.waveform_band
    band = (frequencies >= low) & (frequencies <= high)
    source = SourceParameters(*(point[name] for name in found.evaluator.settings.source_parameters))
    both = np.zeros((2, len(frequencies)), complex)
    both[:, band] = problem.model.plus_and_cross(
        source, frequencies[band], problem.reference_frequency
    )
    point = point | reference.get_sky_frame_parameters(parameters=point)
    value = 0.0
    for ifo in reference.interferometers:
        signal = ifo.get_detector_response({"plus": both[0], "cross": both[1]}, point)
        value += (ifo.inner_product(signal) - ifo.optimal_snr_squared(signal) / 2).real
    if not abs(value - found.ours.log_likelihood[row]) < error / 2:
        return None
    return Cause(
        "The cause is that LAL's sequence call, which we use, and its even grid, which bilby "
        f"uses, disagree for {problem.model.name}: bilby's sum gives our value with the sequence "
        "call's waveform.",
        "To get the even grid's posterior, reweight to full_likelihood().",
        is_lals=True,
    )
