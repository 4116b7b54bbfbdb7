"""The two polarisations for bilby's source parameters, at any frequencies."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilby_roq_pv2.compiler.jit import kernel
from bilby_roq_pv2.compiler.lanes import LANES, double, store_complex
from bilby_roq_pv2.compiler.maths import cos_sin, product
from bilby_roq_pv2.waveform.frequencies import frequency_table, load_block
from bilby_roq_pv2.waveform.phenom_d.amplitude import CUTOFF
from bilby_roq_pv2.waveform.phenom_pv2.frames import Source, make_signal, tilted_spin
from bilby_roq_pv2.waveform.phenom_pv2.twisting import SOLAR_MASS_SECONDS, polarisations, project

#: LAL refuses more unequal masses than this.
LARGEST_MASS_RATIO = 100.0


class SourceParameters(NamedTuple):
    """As bilby names them: solar masses, Mpc and radians."""

    mass_1: float
    mass_2: float
    luminosity_distance: float
    a_1: float
    tilt_1: float
    phi_12: float
    a_2: float
    tilt_2: float
    phi_jl: float
    theta_jn: float
    phase: float

    def fault(self, lowest_frequency: float) -> str | None:
        """Why LAL would give no waveform from this frequency on, in Hz, if it would not."""
        for name, value in zip(self._fields, self, strict=True):
            if not math.isfinite(value):
                return f"{name} is {value}: it must be finite"
            if name in ("mass_1", "mass_2", "luminosity_distance") and value <= 0:
                return f"{name} is {value}: it must be positive"
            if name in ("a_1", "a_2") and not 0 <= value <= 1:
                return f"{name} is {value}: it must be from 0 to 1"
        masses = sorted((self.mass_1, self.mass_2))
        if masses[1] > LARGEST_MASS_RATIO * masses[0]:
            return f"the masses {masses} differ by more than a factor {LARGEST_MASS_RATIO:g}"
        if sum(masses) * SOLAR_MASS_SECONDS * lowest_frequency >= CUTOFF:
            return f"a total mass of {sum(masses):g} merges below {lowest_frequency:g} Hz"
        return None


def plus_and_cross(
    parameters: SourceParameters, frequencies: ArrayLike, reference_frequency: float
) -> NDArray[np.complex128]:
    """(2, frequencies): h+ and h× in strain per Hz, at increasing frequencies in Hz."""
    table = frequency_table(frequencies)
    strain = np.empty((2, len(table) * LANES), complex)
    _fill(np.array(parameters, dtype=float), math.cbrt(reference_frequency), table, strain)
    return strain[:, : np.size(frequencies)]


@kernel
def _fill(values: Any, reference_root: float, table: Any, strain: Any) -> None:
    mass_1, mass_2, distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl, theta_jn, phase = values
    one, two = tilted_spin(a_1, tilt_1), tilted_spin(a_2, tilt_2)
    source = Source(mass_1, mass_2, distance, one, two, phi_12, phi_jl, cos_sin(theta_jn), phase)
    signal = make_signal(source, reference_root, math.log(reference_root))
    patterns = (signal.rotation, (-signal.rotation[1], signal.rotation[0]))
    for index in range(len(table)):
        plus, cross = polarisations(signal.waveform, load_block(table, index), double(0.0))
        for mode in range(2):
            real, imag = product(signal.factor, project(patterns[mode], plus, cross))
            store_complex(strain, (mode * len(table) + index) * LANES, real, imag)
