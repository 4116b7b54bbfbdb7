"""The two polarisations for bilby's source parameters, at any frequencies."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from bilby_roq_pv2.compiler.jit import inline, kernel
from bilby_roq_pv2.compiler.lanes import LANES, double, store_complex
from bilby_roq_pv2.compiler.maths import cos_sin, product, project
from bilby_roq_pv2.compiler.memory import Complexes, Doubles, Record, Records
from bilby_roq_pv2.waveform.frequencies import frequency_table, load_block
from bilby_roq_pv2.waveform.model import SourceParameters
from bilby_roq_pv2.waveform.phenom_d.tides import Tides
from bilby_roq_pv2.waveform.phenom_pv2.frames import make_signal
from bilby_roq_pv2.waveform.phenom_pv2.twisting import polarisations
from bilby_roq_pv2.waveform.signal import SOURCE, set_tilted

#: A kernel with the arguments of `fill_both`.
Filler = Callable[[Records, float, Doubles, Complexes], None]


def plus_and_cross(
    fill: Filler, parameters: SourceParameters, frequencies: ArrayLike, reference_frequency: float
) -> Complexes:
    """(2, frequencies): h+ and h× in strain per Hz, at increasing frequencies in Hz."""
    table, sources = frequency_table(frequencies), np.zeros(1, SOURCE)
    strain = np.empty((2, len(table) * LANES), complex)
    _read(np.array(parameters, dtype=float), sources)
    fill(sources, math.cbrt(reference_frequency), table, strain)
    return strain[:, : np.size(frequencies)]


@kernel
def _read(values: Doubles, sources: Records) -> None:
    source = sources[0]
    source.mass_1, source.mass_2, source.distance, a_1, tilt_1, source.phi_12 = values[:6]
    a_2, tilt_2, source.phi_jl, theta_jn, source.phase = values[6:11]
    source.lambda_1, source.lambda_2 = values[11:13]
    source.cos_theta_jn, source.sin_theta_jn = cos_sin(theta_jn)
    set_tilted(source.spin_1, a_1, tilt_1)
    set_tilted(source.spin_2, a_2, tilt_2)


@inline
def fill_spectrum(
    source: Record, reference_root: float, table: Doubles, strain: Complexes, tides: Tides | None
) -> None:
    """Write h+ and h× for a `SOURCE` record."""
    signal = make_signal(source, reference_root, math.log(reference_root), tides)
    patterns = (signal.rotation, (-signal.rotation[1], signal.rotation[0]))
    for index in range(len(table)):
        plus, cross = polarisations(signal.waveform, load_block(table, index), double(0.0), tides)
        for mode in range(2):
            real, imag = product(signal.factor, project(patterns[mode], plus, cross))
            store_complex(strain, (mode * len(table) + index) * LANES, real, imag)


@kernel
def fill_both(sources: Records, reference_root: float, table: Doubles, strain: Complexes) -> None:
    fill_spectrum(sources[0], reference_root, table, strain, None)
