"""The strain of a point from LAL's own IMRPhenomPv2, by which the builder judges ours."""

import lal
import lalsimulation
import numpy as np

from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.waveform.lal.sequence import detector_strain, on_sequence, unit_distance
from bilby_roq_pv2.waveform.model import REFERENCE
from bilby_roq_pv2.waveform.phenom_d.amplitude import CUTOFF


def point_strain(point: Doubles, mass: float, frequencies: Doubles) -> Complexes:
    """For a total mass in solar masses."""
    _, q, chi_1, chi_2, chi_p, theta_j, alpha_0 = point[:7]
    seconds, heavier = mass * lal.MTSUN_SI, mass * lal.MSUN_SI / (1 + q)
    distance = unit_distance(mass, q) * 1e6 * lal.PC_SI
    binary = (chi_1, chi_2, chi_p, theta_j, heavier, q * heavier, distance, alpha_0, 0.0)
    version = (lalsimulation.IMRPhenomPv2_V, lalsimulation.NoNRT_V)

    def series(vector: lal.REAL8Vector) -> tuple[lal.COMPLEX16FrequencySeries, ...]:
        return lalsimulation.SimIMRPhenomPFrequencySequence(
            vector, *binary, REFERENCE / seconds, *version, None
        )

    # LAL refuses a single frequency, so a lower one always goes first.
    ends = np.min(frequencies, keepdims=True) / 2
    both = on_sequence(series, frequencies, ends, CUTOFF / seconds)
    return detector_strain(point, seconds * frequencies, both)
