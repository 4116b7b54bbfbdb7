"""The two versions of IMRPhenomPv2_NRTidal behind the seam."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.waveform.model import COLUMNS, TIDES, total_mass
from bilby_roq_pv2.waveform.nrtidal import entries, kernels
from bilby_roq_pv2.waveform.phenom_pv2.model import Kernels, PhenomPv2


class NRTidal(PhenomPv2):
    """Even with no tides this is not IMRPhenomPv2: it is tapered, and has another zero of time."""

    approximant = "IMRPhenomPv2_NRTidal"
    shares_bases_with = ("IMRPhenomPv2_NRTidalv2",)
    has_tides = True
    columns = (*COLUMNS, *TIDES, "version")
    _version = 1.0
    _entries = entries

    @property
    def _kernels(self) -> Kernels:
        both = functools.partial(kernels.fill_both, self._version)
        return Kernels(kernels.fill_single, kernels.fill_double, kernels.fill_times, both)

    def _new_state(self) -> Doubles:
        return np.r_[np.zeros(entries.STATE_SIZE - 1), self._version]

    def end_frequency(self, points: ArrayLike) -> Doubles:
        rows = self.checked(points)
        return kernels.end_frequencies(rows, total_mass(rows))

    def points_of(self, binaries: ArrayLike) -> Doubles:
        points = super().points_of(binaries)
        points[:, -1] = self._version
        return points


class NRTidalv2(NRTidal):
    """It has another tidal phase, a tidal amplitude, and terms that are cubic in the spins."""

    approximant = "IMRPhenomPv2_NRTidalv2"
    shares_bases_with = (NRTidal.approximant,)
    _version = 2.0
