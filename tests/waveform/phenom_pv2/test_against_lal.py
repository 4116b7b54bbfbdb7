import math

import bilby
import lal
import numpy as np
import pytest

from bilby_roq_pv2 import binary_black_hole_pv2, parameters
from bilby_roq_pv2.waveform.approximants import get_model
from bilby_roq_pv2.waveform.model import SourceParameters
from bilby_roq_pv2.waveform.phenom_d import remnant


def draw(rng):
    """q to 1/18, spins to 0.99, chirp mass 1-200; a third of each parameter on an edge."""

    def edgy(value, *edges):
        return float(rng.choice(edges)) if rng.random() < 1 / 3 else value

    chirp_mass, q = math.exp(rng.uniform(0, math.log(200))), edgy(rng.uniform(1 / 18, 1), 1, 1 / 18)
    mass_1 = chirp_mass * (1 + q) ** 0.2 / q**0.6
    masses = (mass_1, q * mass_1)[:: rng.choice([1, -1])]
    a_1, a_2 = (edgy(rng.uniform(0, 0.99), 0, 0.99) for _ in range(2))
    tilt_1, tilt_2 = (edgy(math.acos(rng.uniform(-1, 1)), 0, math.pi) for _ in range(2))
    theta_jn = edgy(math.acos(rng.uniform(-1, 1)), 0, math.pi / 2, math.pi)
    phi_12, phi_jl, phase = rng.uniform(0, 2 * math.pi, 3)
    spins = (a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl)
    return SourceParameters(*masses, rng.uniform(10, 5000), *spins, theta_jn, phase)


def on_discontinuity(p):
    """Within rounding of where the aligned final spin changes sign."""
    m1, m2 = np.array([p.mass_1, p.mass_2]) / (p.mass_1 + p.mass_2)
    spin = m1**2 * p.a_1 * math.cos(p.tilt_1) + m2**2 * p.a_2 * math.cos(p.tilt_2)
    eta = m1 * m2
    orbit = 3.4641016151377544 - 4.399247300629289 * eta + 9.397292189321194 * eta**2
    coupling = [
        orbit - 13.180949901606242 * eta**3,
        -0.0850917821418767 - 5.837029316602263 * eta,
        0.1014665242971878 - 2.0967746996832157 * eta,
        -1.3546806617824356 + 4.108962025369336 * eta,
        -0.8676969352555539 + 2.064046835273906 * eta,
    ]
    return abs(spin + eta * np.polyval(coupling[::-1], spin)) < 1e-12


def difference(ours, theirs):
    return np.linalg.norm(np.subtract(ours, theirs)) / np.linalg.norm(theirs)


def test_ten_thousand_draws():
    rng = np.random.default_rng(1)
    errors, skipped = [], 0
    for _ in range(10_000):
        p = draw(rng)
        if on_discontinuity(p):
            skipped += 1
            continue
        end = 0.2 / ((p.mass_1 + p.mass_2) * lal.MTSUN_SI)
        frequencies = np.geomspace(min(20, end / 3), 1.1 * end, 150)
        reference = rng.choice([10.0, 20.0, 50.0, 100.0])
        theirs = get_model(backend="lal").plus_and_cross(p, frequencies, reference)
        errors.append(
            (difference(get_model().plus_and_cross(p, frequencies, reference), theirs), p)
        )
    sizes = [error for error, _ in errors]
    print(f"median {np.median(sizes):.2g}, largest {max(sizes):.2g}; {skipped} on the jump")
    assert max(errors)[0] < 1e-8, max(errors)


@pytest.mark.parametrize("arguments", [{}, {"minimum_frequency": 23.1, "maximum_frequency": 300.3}])
@pytest.mark.parametrize("backend", ["numba", "lal"])
def test_whole_spectrum_is_bilbys_with_the_same_zeros(arguments, backend):
    rng = np.random.default_rng(2)
    frequencies = np.linspace(0, 1024, 4097)
    for _ in range(100):
        p = draw(rng)
        if p.mass_1 + p.mass_2 > 1000:
            continue
        p = p[:-2]  # without tides
        ours = binary_black_hole_pv2(frequencies, *p, backend=backend, **arguments)
        theirs = bilby.gw.source.lal_binary_black_hole(frequencies, *p, **arguments)
        assert difference(list(ours.values()), list(theirs.values())) < 1e-8
        assert np.array_equal(ours["plus"] == 0, theirs["plus"] == 0)


@pytest.mark.parametrize(
    "changes",
    [
        {"a_1": 1.0, "a_2": 1.0, "tilt_1": 0.0, "tilt_2": 0.0},
        {"mass_2": 2.0, "a_1": 1.0, "tilt_1": 0.3},  # the final spin is clipped to 1
        {"a_1": 1e-20, "a_2": 1e-20},  # LAL's branch for nearly aligned spins
        {"mass_2": 3.3, "a_1": 0.9, "tilt_1": math.pi, "tilt_2": 0.0},  # J opposed to L
    ],
)
def test_special_branches(changes):
    p = SourceParameters(30, 20, 400, 0.5, 1.0, 2.0, 0.3, 2.0, 0.4, 0.9, 1.1)._replace(**changes)
    frequencies = np.geomspace(20, 1500, 400)
    theirs = get_model(backend="lal").plus_and_cross(p, frequencies, 20.0)
    assert difference(get_model().plus_and_cross(p, frequencies, 20.0), theirs) < 1e-8


def test_constants_are_lals():
    assert parameters.SOLAR_MASS_SECONDS == lal.MTSUN_SI
    assert parameters.SOLAR_MASS_METRES == lal.MRSUN_SI
    assert pytest.approx(1e6 * lal.PC_SI, rel=1e-15) == parameters.MEGAPARSEC_METRES
    assert remnant._MODES.shape == (1003, 3)


POINTS = np.array(
    [
        [15, 0.3, 0.4, -0.5, 0.6, 1.4, 0.3, 0.2, 0.1, 3.0, 1.0],
        [2, 0.9, -0.2, 0.1, 0.0, 0.0, 2.0, 1.0, 0.0, 0.0, 0.0],
    ]
)


@pytest.mark.parametrize(("dtype", "limit"), [(np.complex128, 1e-9), (np.complex64, 1e-6)])
def test_the_builders_interface(dtype, limit):
    frequencies = np.geomspace(20, 3000, 333)
    theirs = get_model().judge.strain(POINTS, frequencies)
    assert difference(get_model().strain(POINTS, frequencies, dtype), theirs) < limit


def test_mass_frequency_scaling():
    frequencies, heavier = np.geomspace(20, 3000, 100), POINTS.copy()
    heavier[:, 0] *= 1.7
    strain = get_model().strain
    assert difference(strain(heavier, frequencies / 1.7), strain(POINTS, frequencies)) < 1e-10


def test_arrival_time_is_the_slope_of_lals_phase():
    frequencies = np.array([25.0, 25.00001])
    strain = get_model().judge.strain(POINTS[1:], frequencies)[0]
    slope = -np.angle(strain[1] / strain[0]) / (2 * np.pi * np.diff(frequencies)[0])
    earliest, latest = get_model().arrival_times(POINTS[1:], frequencies[:1])
    assert earliest[0, 0] == latest[0, 0] == pytest.approx(slope, rel=1e-4)


def test_a_single_frequency_below_the_cutoff():
    frequencies = [100.0, 5000.0]
    theirs = get_model().judge.strain(POINTS[:1], frequencies)
    assert theirs[0, 1] == 0
    assert difference(get_model().strain(POINTS[:1], frequencies), theirs) < 1e-9
