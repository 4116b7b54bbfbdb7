"""LAL's sequence call from Python, with its traps avoided."""

import math
from collections.abc import Callable, Sequence

import lal
import lalsimulation
import numpy as np
from numpy.typing import ArrayLike

from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.waveform.model import SourceParameters

Series = Callable[[lal.REAL8Vector], Sequence[lal.COMPLEX16FrequencySeries]]


def on_sequence(series: Series, frequencies: ArrayLike, ends: ArrayLike, end: float) -> Complexes:
    """(2, frequencies) from a LAL function, and zero above ``end``.

    LAL silently zeroes whatever is above its last frequency, so they are sorted. Some models depend
    on their first or last frequency, so ``ends`` are always among them. Some corrupt the heap if a
    frequency is above their end.
    """
    wanted = np.asarray(frequencies, dtype=float)
    both, is_live = np.zeros((2, len(wanted)), complex), wanted <= end
    if is_live.any():
        distinct = np.union1d(wanted[is_live], np.minimum(ends, end * (1 - 1e-12)))
        vector = lal.CreateREAL8Vector(len(distinct))
        vector.data = distinct
        places = np.searchsorted(distinct, wanted[is_live])
        both[:, is_live] = [one.data.data[places] for one in series(vector)]
    return both


def lal_spins(p: SourceParameters, reference_frequency: float) -> list[float]:
    """The inclination and the six components of the spins, as bilby makes them."""
    if all(a == 0 or tilt in (0, math.pi) for a, tilt in ((p.a_1, p.tilt_1), (p.a_2, p.tilt_2))):
        along = p.a_1 * math.cos(p.tilt_1), p.a_2 * math.cos(p.tilt_2)
        return [p.theta_jn, 0.0, 0.0, along[0], 0.0, 0.0, along[1]]
    angles = (p.theta_jn, p.phi_jl, p.tilt_1, p.tilt_2, p.phi_12)
    masses = (p.mass_1 * lal.MSUN_SI, p.mass_2 * lal.MSUN_SI)
    return lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
        *angles, p.a_1, p.a_2, *masses, reference_frequency, p.phase
    )


def detector_strain(point: Doubles, mass_frequencies: Doubles, both: Complexes) -> Complexes:
    """A point's strain from its h+ and h×: mixed by its ψ, and times its ripple."""
    psi, ripple, rate, offset = point[7:11]
    strain = math.cos(2 * psi) * both[0] + math.sin(2 * psi) * both[1]
    if ripple:
        strain *= 1 + ripple * np.exp(1j * (rate * np.log(mass_frequencies) + offset))
    return strain
