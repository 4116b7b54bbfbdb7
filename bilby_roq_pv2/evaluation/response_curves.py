"""Calibration as a table of response curves, of which one is sampled or all are averaged over."""

import dataclasses

import numpy as np

from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.evaluation.calibration import levelled

#: The parameter that names one curve for all detectors, when they are marginalised over.
CURVE_INDEX = "recalib_index"
_EXTENSION_STEP = 0.1  # in ln f: curves go on beyond the band with the slope over this


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """One detector's response curves."""

    index_name: str  # of the parameter that names one
    frequencies: Doubles  # Hz
    values: Complexes  # (curve, frequency)

    def _interpolated(self, log_frequencies: Doubles) -> Complexes:
        knots = np.log(self.frequencies)
        place = np.interp(log_frequencies, knots, np.arange(len(knots)))
        below = np.minimum(place.astype(int), len(knots) - 2)
        return self.values[:, below] + (place - below) * np.subtract(
            self.values[:, below + 1], self.values[:, below]
        )

    def at(self, frequencies: Doubles) -> Complexes:
        """At any frequencies; beyond their own they go on smoothly and level off."""
        step = _EXTENSION_STEP
        low, high = np.log(self.frequencies[[0, -1]])
        curves = self._interpolated(np.log(frequencies))
        spacing = 4 * step
        position = spacing * levelled(np.log(frequencies) / spacing, low / spacing, high / spacing)
        for edge, inward in ((low, step), (high, -step)):
            beyond = np.minimum((position - edge) / inward, 0)
            first, second, third = self._interpolated(edge + inward * np.arange(3)).T[:, :, None]
            curves += beyond * (second - first + (beyond - 1) / 2 * (third - 2 * second + first))
        return curves
