"""The entry points of the precession angles.

``start(signal)`` works out their constants. ``fill(signal, table, blocks, m)`` writes the rows
`ALPHA` to `SIN_HALF` for the modes of order m, which take the angles at the frequency 2f/m.
Several short loops beat one long one: their values fit in registers, and blocks overlap.
"""

import math

from bilby_roq_pv2.compiler.calls import keep, recall
from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import (
    Real,
    absolute,
    double,
    like,
    polynomial,
    single,
    sqrt,
    where,
)
from bilby_roq_pv2.compiler.maths import fraction
from bilby_roq_pv2.compiler.memory import Address, Record, doubles
from bilby_roq_pv2.waveform.frequencies import load_block
from bilby_roq_pv2.waveform.phenom_pv2.precession import angle_at, short_angle_at
from bilby_roq_pv2.waveform.phenom_x.msa import (
    Msa,
    Nutation,
    corrections,
    make_msa,
    mean_alpha,
    mean_epsilon,
    momentum_at,
    nutation_at,
    opening,
    spin_excess,
)
from bilby_roq_pv2.waveform.phenom_x.nnlo import Nnlo, make_nnlo
from bilby_roq_pv2.waveform.phenom_x.orbit import MSA_FRAME, make_orbit, orbit_at
from bilby_roq_pv2.waveform.phenom_x.state import (
    ALPHA,
    COS_HALF,
    SIN_HALF,
    SPARE,
    TWIST,
    load_row,
    state_of,
    store_row,
)

_MOMENTUM, _PSI, _EXCESS, _NUTATION = range(SPARE, SPARE + 4)
_SCALES = tuple((2 / m) ** (1 / 3) for m in range(1, 5))
#: Where a run's frequencies are, and v at 1 Hz with its inverse and logarithm.
Run = tuple[Address, float, float, float]


@inline
def _msa(signal: Address) -> Msa:
    return make_msa(state_of(signal).binary)


@inline
def _nnlo(signal: Address) -> Nnlo:
    return make_nnlo(state_of(signal).binary)


def start(signal: Address) -> int:
    state, msa = state_of(signal), _msa(signal)
    state.has_nnlo_angles = not msa.is_trusted
    if msa.is_trusted:
        keep(state.angles, msa)
        # For exactly equal masses, LAL's two average spins along L cancel to 0.
        state.spin_along = msa.spin.along if state.binary.delta > 0 else 0.0
        state.spin_across = msa.spin.squared - state.spin_along**2
        orbit = make_orbit(state.binary, MSA_FRAME)
    else:
        nnlo = _nnlo(signal)
        keep(state.angles, nnlo)
        state.spin_along, state.spin_across, orbit = nnlo.along, nnlo.across, nnlo.orbit
    state.orbit = orbit_at(orbit, state.binary.v_reference, 1 / state.binary.v_reference)
    return 0


@inline
def _velocity(run: Run, block: int) -> tuple[Real, Real, Real]:
    """v, 1/v and ln v."""
    table, v, per_v, log_v = run
    roots = load_block(doubles(table, 0), block)
    return roots.cube_root * v, roots.per_cube_root * per_v, roots.log_cube_root + log_v


@inline
def _store_half_angle(rows: Address, block: int, along: Real, across: Real) -> None:
    """cos(β/2) and sin(β/2), from J cos β and J² sin² β."""
    across = where(across > 1e-30, across, 1e-30)
    larger = sqrt(along * along + across) + absolute(along)
    scale = 1 / (larger * larger + across)
    cosine, sine = larger * sqrt(scale), sqrt(across * scale)
    store_row(rows, COS_HALF, block, where(along < 0, sine, cosine))
    store_row(rows, SIN_HALF, block, where(along < 0, cosine, sine))


@inline
def _load_nutation(rows: Address, block: int, precision: Real) -> Nutation:
    return Nutation(
        load_row(rows, _NUTATION, block, precision),
        load_row(rows, _NUTATION + 1, block, precision),
        load_row(rows, _NUTATION + 2, block, precision),
        load_row(rows, _NUTATION + 3, block, precision),
        load_row(rows, _NUTATION + 4, block, precision),
    )


@inline
def _add_nutation(msa: Msa, rows: Address, run: Run, blocks: int, precision: Real) -> None:
    wide = double(0.0)
    for block in range(blocks):
        _, per_v, _ = _velocity(run, block)
        nutation = nutation_at(msa, per_v, load_row(rows, _MOMENTUM, block, wide), precision)
        for field in range(len(nutation)):
            store_row(rows, _NUTATION + field, block, nutation[field])
        store_row(rows, _PSI, block, polynomial(per_v, msa.psi))
    for block in range(blocks):
        nutation, psi = _load_nutation(rows, block, precision), load_row(rows, _PSI, block, wide)
        store_row(rows, _EXCESS, block, spin_excess(nutation, psi))
    for block in range(blocks):
        nutation, psi = _load_nutation(rows, block, precision), load_row(rows, _PSI, block, wide)
        c, d = corrections(msa, like(_velocity(run, block)[0], precision), nutation, psi)
        store_row(rows, ALPHA, block, fraction(load_row(rows, ALPHA, block, precision) + (c + d)))
        store_row(rows, TWIST, block, fraction(load_row(rows, TWIST, block, precision) + (d + d)))


@inline
def _fill_msa(state: Record, run: Run, blocks: int, precision: Real) -> None:
    msa, rows = recall(state.angles, _msa), state.rows
    alpha_offset, twist_offset = state.alpha_offset, state.twist_offset
    for block in range(blocks):
        store_row(rows, _MOMENTUM, block, momentum_at(msa, _velocity(run, block)[1]))
        store_row(rows, _EXCESS, block, like(msa.steady, precision))
    for block in range(blocks):
        v, per_v, log_v = _velocity(run, block)
        alpha = mean_alpha(msa, v, per_v, load_row(rows, _MOMENTUM, block, v), precision)
        twist = alpha - mean_epsilon(msa, v, per_v, log_v)
        store_row(rows, ALPHA, block, like(fraction(alpha + alpha_offset), precision))
        store_row(rows, TWIST, block, like(fraction(twist + twist_offset), precision))
    if msa.nutates:
        _add_nutation(msa, rows, run, blocks, precision)
    for block in range(blocks):
        v, per_v, _ = _velocity(run, block)
        excess = load_row(rows, _EXCESS, block, precision)
        along, across = opening(msa, like(v, precision), like(per_v, precision), excess)
        _store_half_angle(rows, block, along, across)


@inline
def _fill_nnlo(state: Record, run: Run, blocks: int, precision: Real) -> None:
    nnlo, rows = recall(state.angles, _nnlo), state.rows
    for block in range(blocks):
        v, per_v, log_v = _velocity(run, block)
        alpha = angle_at(nnlo.alpha, v, per_v, log_v) + state.alpha_offset
        twist = short_angle_at(nnlo.twist, v, per_v, log_v) + state.twist_offset
        store_row(rows, ALPHA, block, like(fraction(alpha), precision))
        store_row(rows, TWIST, block, like(fraction(twist), precision))
        along = like(orbit_at(nnlo.orbit, v, per_v) + nnlo.along, precision)
        _store_half_angle(rows, block, along, like(nnlo.across, precision))


@inline
def _fill(signal: Address, table: Address, blocks: int, m: int, precision: Real) -> None:
    state = state_of(signal)
    v = state.binary.v * _SCALES[m - 1]
    run = (table, v, 1 / v, math.log(v))
    if state.has_nnlo_angles:
        _fill_nnlo(state, run, blocks, precision)
    else:
        _fill_msa(state, run, blocks, precision)


def fill_single(signal: Address, table: Address, blocks: int, m: int) -> int:
    _fill(signal, table, blocks, m, single(0.0))
    return 0


def fill_double(signal: Address, table: Address, blocks: int, m: int) -> int:
    _fill(signal, table, blocks, m, double(0.0))
    return 0
