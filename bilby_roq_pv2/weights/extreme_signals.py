"""The extreme signals of a domain: they set the time step and the multiband lattices."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.domain import MAXIMUM_LAMBDA, Domain, slow_chi_p
from bilby_roq_pv2.parameters import primary_per_chirp_mass
from bilby_roq_pv2.waveform.model import COLUMNS, TIDES, WaveformModel
from bilby_roq_pv2.weights.data import DetectorData, common_band

_COARSE_BINS = 400
_COSTLY_STEP = 17  # a costly model is tried at fewer corners, which still have all the masses


def _lowest_mass_ratio(domain: Domain, chirp_mass: float) -> float:
    """The lighter mass may have a limit of its own."""
    ratios = np.geomspace(*domain.mass_ratio, 200)
    allowed = chirp_mass * ratios * primary_per_chirp_mass(ratios) >= domain.component_mass[0]
    return float(ratios[max(int(np.argmax(allowed)) - 1, 0)] if allowed.any() else ratios[-1])


def corner_points(model: WaveformModel, domain: Domain) -> NDArray[np.float64]:
    """Waveform points on a coarse grid over the domain's edges, whatever its fence."""
    rows = []
    a_1, a_2 = domain.maximum_spin
    for chirp_mass in np.geomspace(*domain.chirp_mass, 3):
        ratios = np.geomspace(_lowest_mass_ratio(domain, chirp_mass), domain.mass_ratio[1], 3)
        for q, tilt, side in itertools.product(ratios, np.linspace(0, np.pi, 9), (-1, 1)):
            rows.append((chirp_mass, q, a_1 * math.cos(tilt), side * a_2, a_1 * math.sin(tilt)))
    points = model.points_of(rows)
    if model.highest_order > 2:  # higher modes vanish face-on
        points[:, COLUMNS.index("theta_j")] = math.pi / 3
    if model.has_tides and model.is_native:  # the estimate for LAL's models does not depend on Λ
        stiff = np.repeat(points, 2, axis=0)
        stiff[:, [model.columns.index(name) for name in TIDES]] = MAXIMUM_LAMBDA
        stiff[::2, model.columns.index(TIDES[0])] = 0
        return np.concatenate([points, stiff])
    return points


def corner_sets(model: WaveformModel, domain: Domain) -> list[NDArray[np.float64]]:
    """`corner_points`, and before them, if any of them winds fast, the same made to wind slowly.

    The few binaries that wind fast need a lattice several times as fine as the rest do.
    """
    points = corner_points(model, domain)
    slow, (q, chi_1, chi_2, chi_p) = points.copy(), points.T[1:5]
    slow[:, COLUMNS.index("chi_p")] = slow_chi_p(q, chi_1, chi_2, chi_p, chi_p)
    return [slow, points] if model.is_native and (slow != points).any() else [points]


def signal_power(
    model: WaveformModel, domains: Sequence[Domain], detectors: Sequence[DetectorData]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Coarse frequencies, and (signal, frequency): where the corner signals have their SNR²."""
    first, end = common_band(detectors)
    edges = np.unique(np.geomspace(first, end, _COARSE_BINS).round().astype(int))
    noise = np.zeros(len(edges) - 1)
    for data in detectors:
        running = np.concatenate([[0], np.cumsum(data.inverse_noise)])
        noise += np.diff(running[np.clip(edges - data.first_bin, 0, len(running) - 1)])
    frequencies = (edges[1:] + edges[:-1] - 1) / 2 * detectors[0].spacing
    points = np.concatenate([corner_points(model, domain) for domain in domains])
    points = points if model.is_native else points[::_COSTLY_STEP]
    return frequencies, np.abs(model.strain(points, frequencies)) ** 2 * noise
