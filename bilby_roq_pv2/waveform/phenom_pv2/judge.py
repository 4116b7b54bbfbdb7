"""The same interfaces on LAL's own IMRPhenomPv2: the judge, and a selectable back end."""

import math
from typing import Any

import lal
import lalsimulation
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bilby_roq_pv2.waveform.model import REFERENCE, Pv2, as_points, total_mass
from bilby_roq_pv2.waveform.phenom_d.amplitude import CUTOFF
from bilby_roq_pv2.waveform.phenom_pv2.spectrum import SourceParameters


def _sequence(frequencies: ArrayLike, mass: float) -> tuple[Any, NDArray[np.intp]]:
    """LAL's vector of the distinct frequencies below the cutoff, and each input's place in it."""
    distinct, places = np.unique(np.asarray(frequencies, dtype=float), return_inverse=True)
    distinct = distinct[distinct <= CUTOFF / (mass * lal.MTSUN_SI)]
    if not len(distinct):
        return None, np.zeros_like(places)
    # LAL refuses a single frequency, so a lower one always goes first.
    vector = lal.CreateREAL8Vector(len(distinct) + 1)
    vector.data = np.concatenate([distinct[:1] / 2, distinct])
    return vector, np.minimum(places, len(distinct)) + 1


def _spread(series: Any, places: NDArray[np.intp]) -> NDArray[np.complex128]:
    return np.array([np.append(mode.data.data, 0)[places] for mode in series])


def plus_and_cross(
    parameters: SourceParameters, frequencies: ArrayLike, reference_frequency: float
) -> NDArray[np.complex128]:
    """As `spectrum.plus_and_cross`."""
    p = SourceParameters(*map(float, parameters))
    vector, places = _sequence(frequencies, p.mass_1 + p.mass_2)
    if vector is None:
        return np.zeros((2, len(places)), complex)
    masses = (p.mass_1 * lal.MSUN_SI, p.mass_2 * lal.MSUN_SI)
    if all(a == 0 or tilt in (0, math.pi) for a, tilt in ((p.a_1, p.tilt_1), (p.a_2, p.tilt_2))):
        iota = p.theta_jn
        spins = [0.0, 0.0, p.a_1 * math.cos(p.tilt_1), 0.0, 0.0, p.a_2 * math.cos(p.tilt_2)]
    else:
        angles = (p.theta_jn, p.phi_jl, p.tilt_1, p.tilt_2, p.phi_12)
        iota, *spins = lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
            *angles, p.a_1, p.a_2, *masses, reference_frequency, p.phase
        )
    place = (reference_frequency, p.luminosity_distance * 1e6 * lal.PC_SI, iota)
    series = lalsimulation.SimInspiralChooseFDWaveformSequence(
        p.phase, *masses, *spins, *place, None, lalsimulation.IMRPhenomPv2, vector
    )
    return _spread(series, places)


class LalPv2(Pv2):
    """A `WaveformModel` whose strain comes from LAL."""

    def strain(
        self, points: ArrayLike, frequencies: ArrayLike, dtype: DTypeLike = np.complex128
    ) -> NDArray[Any]:
        rows = as_points(points)
        strain = np.zeros((len(rows), np.size(frequencies)), dtype)
        for index, (row, mass) in enumerate(zip(rows, total_mass(rows), strict=True)):
            strain[index] = _point_strain(row, mass, np.asarray(frequencies, dtype=float))
        return strain


def _point_strain(point: NDArray[np.float64], mass: float, frequencies: NDArray[Any]) -> Any:
    _, q, chi_1, chi_2, chi_p, theta_j, alpha_0, psi, ripple, rate, offset = point
    vector, places = _sequence(frequencies, mass)
    if vector is None:
        return 0
    seconds, heavier = mass * lal.MTSUN_SI, mass * lal.MSUN_SI / (1 + q)
    # The distance, in metres, at which the leading amplitude is (M f / 0.01)^(−7/6).
    distance = math.sqrt(5 / 24 * q) / (1 + q) * math.pi ** (-2 / 3) * REFERENCE ** (-7 / 6)
    distance *= seconds * mass * lal.MRSUN_SI
    binary = (chi_1, chi_2, chi_p, theta_j, heavier, q * heavier, distance, alpha_0, 0.0)
    version = (lalsimulation.IMRPhenomPv2_V, lalsimulation.NoNRT_V)
    series = lalsimulation.SimIMRPhenomPFrequencySequence(
        vector, *binary, REFERENCE / seconds, *version, None
    )
    plus, cross = _spread(series, places)
    calibration = 1 + ripple * np.exp(1j * (rate * np.log(seconds * frequencies) + offset))
    return (math.cos(2 * psi) * plus + math.sin(2 * psi) * cross) * calibration
