"""The strain of a point from LAL's own IMRPhenomPv2, by which the builder judges ours."""

import lal
import lalsimulation
import numpy as np

from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.waveform.lal.sequence import detector_strain, on_sequence
from bilby_roq_pv2.waveform.model import COLUMNS, REFERENCE, total_mass
from bilby_roq_pv2.waveform.phenom_d.amplitude import CUTOFF
from bilby_roq_pv2.waveform.two_spins import unit_distance


def lal_strain(points: Doubles, frequencies: Doubles) -> Complexes:
    """As `WaveformModel.strain`, for points with or without tides."""
    strain = np.zeros((len(points), len(frequencies)), complex)
    for index, (point, mass) in enumerate(zip(points, total_mass(points), strict=True)):
        strain[index] = _point_strain(point, mass, frequencies)
    return strain


def _model(point: Doubles) -> tuple[int, int, lal.Dict | None]:
    """LAL's last three arguments. It writes to the dictionary, so each call needs its own."""
    if len(point) == len(COLUMNS):
        return lalsimulation.IMRPhenomPv2_V, lalsimulation.NoNRT_V, None
    (lambda_1, lambda_2, version), tides = point[len(COLUMNS) :], lal.CreateDict()
    lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(tides, lambda_1)
    lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(tides, lambda_2)
    lalsimulation.SimInspiralSetQuadMonParamsFromLambdas(tides)
    number = lalsimulation.NRTidalv2_V if version == 2 else lalsimulation.NRTidal_V
    return lalsimulation.IMRPhenomPv2NRTidal_V, number, tides


def _point_strain(point: Doubles, mass: float, frequencies: Doubles) -> Complexes:
    """For a total mass in solar masses."""
    _, q, chi_1, chi_2, chi_p, theta_j, alpha_0 = point[:7]
    seconds, heavier = mass * lal.MTSUN_SI, mass * lal.MSUN_SI / (1 + q)
    distance = unit_distance(mass, q) * 1e6 * lal.PC_SI
    binary = (chi_1, chi_2, chi_p, theta_j, heavier, q * heavier, distance, alpha_0, 0.0)

    def series(vector: lal.REAL8Vector) -> tuple[lal.COMPLEX16FrequencySeries, ...]:
        return lalsimulation.SimIMRPhenomPFrequencySequence(
            vector, *binary, REFERENCE / seconds, *_model(point)
        )

    # LAL refuses a single frequency, so a lower one always goes first.
    ends = np.min(frequencies, keepdims=True) / 2
    both = on_sequence(series, frequencies, ends, CUTOFF / seconds)
    return detector_strain(point, seconds * frequencies, both)
