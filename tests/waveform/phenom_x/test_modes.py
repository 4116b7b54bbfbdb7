"""The aligned-spin modes, one by one, against LAL's."""

import math

import lal
import lalsimulation
import numpy as np
import pytest
from hypothesis import given, settings, strategies

from bilby_roq_pv2.compiler.jit import kernel
from bilby_roq_pv2.compiler.lanes import LANES, double, store
from bilby_roq_pv2.waveform.frequencies import frequency_table, load_block
from bilby_roq_pv2.waveform.phenom_x import carrier, modes
from bilby_roq_pv2.waveform.phenom_x.carrier import set_carrier
from bilby_roq_pv2.waveform.phenom_x.modes import MODES, mode_at, set_modes
from bilby_roq_pv2.waveform.phenom_x.remnant import final_spin

MASS, DISTANCE = 50.0, 1e9 * lal.PC_SI
SECONDS = MASS * lal.MTSUN_SI
#: From the early inspiral to beyond the end of the waveform.
FREQUENCIES = np.geomspace(0.002, 0.35, 20 * LANES) / SECONDS
TABLE = frequency_table(FREQUENCIES)


@kernel
def evaluate(address, m1, m2, chi_1, chi_2, chi_p, reference, table, out):
    spin = final_spin(m1, m2, chi_1, chi_2)
    spin = math.copysign(min(math.hypot(spin, m1 * m1 * chi_p), 1.0), spin)
    set_carrier(address, m1, m2, chi_1, chi_2, spin, SECONDS, reference)
    set_modes(address, 31)
    for index in range(5):
        for block in range(len(table)):
            size, turns = mode_at(address, index, load_block(table, block), double(0.0))
            store(out[0, index], block * LANES, size)
            store(out[1, index], block * LANES, turns)


def ours(q, chi_1, chi_2, chi_p=0.0, reference=20.0):
    """The amplitudes, and the phases in turns."""
    state, out = np.full(modes.STATE_SIZE, np.nan), np.empty((2, 5, len(FREQUENCIES)))
    binary = (1 / (1 + q), q / (1 + q), chi_1, chi_2, chi_p)
    evaluate(state.ctypes.data, *map(float, binary), reference, TABLE, out)
    return out


def strains(*binary):
    size, turns = ours(*binary)
    signs = np.array([[(-1) ** degree] for degree, _ in MODES])
    return signs * size * np.exp(2j * np.pi * turns) * SECONDS**2 * lal.C_SI / DISTANCE


def lals(q, chi_1, chi_2, chi_p, reference):
    """The modes that IMRPhenomXPHM twists, with the final spin that `evaluate` takes."""
    m1, sequence = MASS * lal.MSUN_SI / (1 + q), lal.CreateREAL8Vector(len(FREQUENCIES))
    sequence.data = FREQUENCIES
    rows = []
    for degree, m in MODES:
        flags = lal.CreateDict()
        if chi_p:
            lalsimulation.SimInspiralWaveformParamsInsertPhenomXPrecVersion(flags, 102)
            lalsimulation.SimInspiralWaveformParamsInsertPhenomXPHMPrecModes(flags, 1)
            spins = (chi_p, 0, chi_1, 0, 0, chi_2)
            mode, _ = lalsimulation.SimIMRPhenomXPHMFrequencySequenceOneMode(
                sequence, degree, -m, m1, q * m1, *spins, DISTANCE, 0, 0, reference, flags
            )
        else:
            mode = lalsimulation.SimIMRPhenomXHMFrequencySequenceOneMode(
                sequence, m1, q * m1, chi_1, chi_2, degree, -m, DISTANCE, 0, reference, flags
            )
        rows.append(mode.data.data.copy())
    return np.array(rows)


def draw(rng, lowest=0.05, highest=1.0, precessing=False):
    """A fifth of each parameter is on an edge."""

    def edgy(value, *edges):
        return float(rng.choice(edges)) if rng.random() < 0.2 else value

    q = edgy(math.exp(rng.uniform(math.log(lowest), math.log(highest))), lowest * 1.0001, highest)
    chi_1, chi_2 = (edgy(rng.uniform(-0.99, 0.99), -0.99, 0, 0.99) for _ in range(2))
    chi_p = rng.uniform(0.01, math.sqrt(1 - chi_1**2)) if precessing and q < 1 else 0.0
    return q, chi_1, chi_2, chi_p, rng.choice([10.0, 20.0, 100.0, 400.0])


def norm(strain):
    """Weighted by f^(7/6), so that the ringdown counts. Whether LAL goes on beyond 0.3 for two
    spins of 0.99 is a matter of rounding."""
    return np.linalg.norm(strain * FREQUENCIES ** (7 / 6) * (FREQUENCIES * SECONDS < 0.3), axis=-1)


def errors(binary):
    """Each mode's error over its own size."""
    expected = lals(*binary)
    return norm(strains(*binary) - expected) / np.maximum(norm(expected), 1e-100)


@pytest.mark.parametrize(
    "region", [{}, {"precessing": True}, {"lowest": 0.001, "highest": 0.0499}], ids=str
)
def test_modes_are_lals(region):
    rng = np.random.default_rng(1)
    found = np.array([errors(draw(rng, **region)) for _ in range(700)])
    assert found[:, [0, 1, 2, 4]].max() < 1e-6
    assert np.median(found[:, 3]) < 1e-3


@pytest.mark.parametrize(
    "region", [{}, {"precessing": True}, {"lowest": 0.001, "highest": 0.0499}], ids=str
)
def test_the_mixed_mode_is_within_lals_rounding_noise(region):
    """LAL takes a second difference of the phase with a step of 1e-7. Over nearly equal binaries,
    the mean of its difference from ours must be smaller than the scatter."""
    rng = np.random.default_rng(2)
    for _ in range(30):
        q, *rest = draw(rng, **{"highest": 0.99} | region)
        near = [(q * (1 - 1e-7 * k), *rest) for k in range(24)]
        pairs = np.array([(strains(*binary)[3], lals(*binary)[3]) for binary in near])
        differences = (pairs[:, 1] - pairs[:, 0]) * np.exp(-1j * np.angle(pairs[:, 0]))
        mean = differences.mean(axis=0)
        assert norm(mean) < np.sqrt(np.mean(norm(differences - mean) ** 2))


@pytest.mark.parametrize("spins", [(0.98, 0.98), (0.995, 0.995)])
def test_modes_end_where_lals_do(spins):
    ended = strains(0.5, *spins) == 0
    assert ended.any() and np.array_equal(ended, lals(0.5, *spins, 0.0, 20.0) == 0)


def test_identical_bodies_have_no_odd_modes():
    size, turns = ours(1.0, 0.4, 0.4)
    assert [bool(row.any()) for row in size] == [m % 2 == 0 for _, m in MODES]
    assert np.isfinite(turns).all()


SPINS = strategies.floats(-1, 1)


@settings(deadline=None, derandomize=True, max_examples=300)
@given(strategies.floats(0.001, 1), SPINS, SPINS, strategies.floats(0, 1))
def test_every_binary_has_finite_modes(q, chi_1, chi_2, chi_p):
    assert np.isfinite(ours(q, chi_1, chi_2, chi_p)).all()


@pytest.mark.parametrize("table", [carrier._TABLE, modes._TABLE], ids=["XAS", "XHM"])
def test_the_fits_stay_inside_their_scratch(table):
    """Compiled code checks no bounds."""
    scratch = np.zeros((), carrier.FIT_SCRATCH)
    assert table.monomials[:, 1].max() < len(scratch["roots"])
    assert table.factors.max() < scratch["powers"].shape[1]
    assert len(table.factors) <= len(scratch["factors"])
    assert len(table.group_ends) * LANES <= len(scratch["parts"])
