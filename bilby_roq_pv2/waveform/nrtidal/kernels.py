"""IMRPhenomPv2's loops over points and frequencies, with tides.

A point ends with Λ1, Λ2 and its own version of NRTidal, so that one basis holds both versions.
"""

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, kernel
from bilby_roq_pv2.compiler.lanes import double, single
from bilby_roq_pv2.compiler.memory import Complexes, Doubles, Records
from bilby_roq_pv2.waveform.nrtidal.entries import tides_of
from bilby_roq_pv2.waveform.phenom_d.tides import Tides, make_tides
from bilby_roq_pv2.waveform.phenom_pv2.at_points import Strain, fill_point, time_point
from bilby_roq_pv2.waveform.phenom_pv2.spectrum import fill_spectrum
from bilby_roq_pv2.waveform.phenom_pv2.twisting import end_frequency, mass_scale


@inline
def _tides(point: Doubles) -> Tides:
    m1 = 1 / (1 + point[1])
    return make_tides((m1, point[1] * m1), (point[2], point[3]), (point[11], point[12]), point[13])


@kernel
def fill_double(points: Doubles, masses: Doubles, table: Doubles, size: int, flat: Strain) -> None:
    for row, point in enumerate(points):
        fill_point(point, masses[row], table, row * size, flat, double(0.0), _tides(point))


@kernel
def fill_single(points: Doubles, masses: Doubles, table: Doubles, size: int, flat: Strain) -> None:
    for row, point in enumerate(points):
        fill_point(point, masses[row], table, row * size, flat, single(0.0), _tides(point))


@kernel
def fill_times(
    points: Doubles, masses: Doubles, table: Doubles, earliest: Doubles, latest: Doubles
) -> None:
    for row, point in enumerate(points):
        time_point(point, masses[row], table, earliest[row], latest[row], _tides(point))


@kernel
def end_frequencies(points: Doubles, masses: Doubles) -> Doubles:
    """In Hz."""
    ends = np.empty(len(points))
    for row, point in enumerate(points):
        ends[row] = end_frequency(mass_scale(masses[row]), _tides(point))
    return ends


@kernel
def fill_both(
    version: float, sources: Records, reference_root: float, table: Doubles, strain: Complexes
) -> None:
    fill_spectrum(sources[0], reference_root, table, strain, tides_of(sources[0], version))
