"""A model's strain for rows of bilby's source parameters, from its entry points."""

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bilby_roq_pv2.compiler.calls import call
from bilby_roq_pv2.compiler.jit import inline, kernel
from bilby_roq_pv2.compiler.lanes import LANES, like, load, store_complex
from bilby_roq_pv2.compiler.maths import (
    TURNS_PER_RADIAN,
    cos_sin,
    fraction,
    phasor,
    product,
    project,
)
from bilby_roq_pv2.compiler.memory import Address, Arena, Doubles, Record, aligned_zeros
from bilby_roq_pv2.parameters import SOLAR_MASS_SECONDS
from bilby_roq_pv2.waveform.frequencies import frequency_table, load_block
from bilby_roq_pv2.waveform.model import WaveformModel
from bilby_roq_pv2.waveform.signal import (
    BLOCKS_AT_ONCE,
    PLANE,
    SIGNAL,
    load_polarisation,
    set_tilted,
    signal_at,
)

Strain = NDArray[np.complexfloating]


def strain(
    model: WaveformModel,
    sources: Doubles,
    references: Doubles,
    responses: Doubles,
    frequencies: ArrayLike,
    dtype: DTypeLike,
) -> Strain:
    """(source, frequency), and zero where the model has no such binary.

    Each source has a reference frequency in Hz, and a response: a point's ψ and its ripple.
    """
    arena, table, size = Arena(), frequency_table(frequencies), np.size(frequencies)
    planes = aligned_zeros(4 * PLANE, np.zeros(0, dtype).real.dtype)
    entries = model.entry_points("single" if planes.itemsize == 4 else "double", 0, arena)
    signal = np.zeros(1, SIGNAL)
    for name, address in entries._asdict().items():
        signal[name] = address
    # A row's last block spills into the next row, which is written afterwards.
    flat = np.empty(len(sources) * size + LANES, dtype)
    rows = np.column_stack([sources, references, responses])
    _fill(arena.address(signal), np.ascontiguousarray(rows), table, size, planes, flat)
    return flat[: len(sources) * size].reshape(len(sources), size)


@inline
def _set_source(signal: Record, row: Doubles) -> None:
    source = signal.source
    source.mass_1, source.mass_2, source.distance, source.phi_12 = row[0], row[1], row[2], row[5]
    set_tilted(source.spin_1, row[3], row[4])
    set_tilted(source.spin_2, row[6], row[7])
    source.cos_theta_jn, source.sin_theta_jn = cos_sin(row[9])
    source.phi_jl, source.phase, source.lambda_1, source.lambda_2 = (
        row[8],
        row[10],
        row[11],
        row[12],
    )
    signal.reference_frequency, signal.reference_root = row[13], np.cbrt(row[13])
    signal.log_reference_root = math.log(signal.reference_root)


@kernel
def _fill(
    address: Address,
    rows: Doubles,
    table: Doubles,
    size: int,
    planes: NDArray[np.floating],
    flat: Strain,
) -> None:
    signal, at, zero = signal_at(address), planes.ctypes.data, like(0.0, load(planes, 0))
    for index in range(len(rows)):
        row = rows[index]
        _set_source(signal, row)
        is_made = call(signal.prepare, address)
        live = len(table) if is_made else 0
        while live and table[live - 1, 0, 0] > signal.end:
            live -= 1
        psi, ripple, rate, offset = row[14], row[15], row[16], row[17]
        offset += rate * math.log((row[0] + row[1]) * SOLAR_MASS_SECONDS)
        pattern = product((signal.rotation.real, signal.rotation.imag), cos_sin(2 * psi))
        factor = signal.factor.real, signal.factor.imag
        for block in range(len(table)):
            value, place = (zero, zero), block % BLOCKS_AT_ONCE * LANES
            if block < live:
                if place == 0:
                    run = table[block].ctypes.data
                    call(signal.fill, address, run, min(live - block, BLOCKS_AT_ONCE), at, 1)
                plus, cross = (
                    load_polarisation(at, 0, place, zero),
                    load_polarisation(at, 1, place, zero),
                )
                value = product(factor, project(pattern, plus, cross))
                if ripple != 0:
                    radians = 3 * rate * load_block(table, block).log_cube_root + offset
                    wave = phasor(like(fraction(radians * TURNS_PER_RADIAN), zero))
                    value = product(value, (1 + ripple * wave[0], ripple * wave[1]))
            store_complex(flat, index * size + block * LANES, value[0], value[1])
