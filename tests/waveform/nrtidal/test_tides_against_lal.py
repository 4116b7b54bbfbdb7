import math

import bilby
import numpy as np
import pytest

from bilby_roq_pv2.parameters import SOLAR_MASS_SECONDS, total_per_chirp_mass
from bilby_roq_pv2.waveform.approximants import get_model
from bilby_roq_pv2.waveform.model import SourceParameters

VERSIONS = ["IMRPhenomPv2_NRTidal", "IMRPhenomPv2_NRTidalv2"]
STARS = SourceParameters(1.5, 1.3, 40, 0.4, 1.0, 2.0, 0.3, 2.0, 0.4, 0.9, 1.1, 300, 700)
POINTS = np.array(
    [
        [1.2, 0.8, 0.3, -0.2, 0.4, 1.4, 0.3, 0.2, 0.1, 3.0, 1.0, 400, 900, 1],
        [1.2, 0.8, 0.3, -0.2, 0.4, 1.4, 0.3, 0.2, 0.1, 3.0, 1.0, 400, 900, 2],
        [3.0, 0.15, 0.7, 0.1, 0.0, 0.0, 2.0, 1.0, 0.0, 0.0, 0.0, 5000, 0, 2],
    ]
)


def draw(rng):
    """Chirp mass 0.6-4, q to 1/8, spins to 0.99, Λ to 5000; a third of each on an edge."""

    def edgy(value, *edges):
        return float(rng.choice(edges)) if rng.random() < 1 / 3 else value

    chirp_mass, q = 0.6 * (4 / 0.6) ** rng.random(), edgy(rng.uniform(1 / 8, 1), 1, 1 / 8)
    mass_1 = chirp_mass * (1 + q) ** 0.2 / q**0.6
    masses = (mass_1, q * mass_1)[:: rng.choice([1, -1])]
    a_1, a_2 = (edgy(rng.uniform(0, 0.99), 0, 0.99) for _ in range(2))
    tilt_1, tilt_2 = (edgy(math.acos(rng.uniform(-1, 1)), 0, math.pi) for _ in range(2))
    theta_jn = edgy(math.acos(rng.uniform(-1, 1)), 0, math.pi / 2, math.pi)
    phi_12, phi_jl, phase = rng.uniform(0, 2 * math.pi, 3)
    lambdas = (edgy(5000 * rng.random() ** 3, 0, 0, 0.499, 0.5, 5000, 5000) for _ in range(2))
    spins = (a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl)
    return SourceParameters(*masses, rng.uniform(10, 500), *spins, theta_jn, phase, *lambdas)


def error(ours, theirs, frequencies):
    """The largest difference at any frequency, with the leading amplitude taken out."""
    weights = np.asarray(frequencies) ** (7 / 6)
    return np.max(np.abs(ours - theirs) * weights) / np.max(np.abs(theirs) * weights)


def end_of(model, p):
    q = min(p[:2]) / max(p[:2])
    point = model.points_of([[sum(p[:2]) / total_per_chirp_mass(q), q, 0, 0, 0]])
    point[0, 11:13] = p[-2:] if p.mass_1 >= p.mass_2 else p[:-3:-1]
    return model.end_frequency(point)[0]


@pytest.mark.parametrize("name", VERSIONS)
def test_three_thousand_draws(name):
    rng, ours, lal = np.random.default_rng(1), get_model(name), get_model(name, backend="lal")
    assert ours.is_native and not lal.is_native
    errors = []
    for _ in range(3000):
        p = draw(rng)
        end = end_of(ours, p)
        f = np.union1d(np.geomspace(20, 2 * end, 120), np.linspace(0.8, 1.01, 30) * end)
        reference = rng.choice([10.0, 20.0, 50.0, 100.0])
        theirs = lal.plus_and_cross(p, f, reference)
        assert not theirs[:, f > end].any()
        errors.append((error(ours.plus_and_cross(p, f, reference), theirs, f), p))
    print(f"median {np.median([size for size, _ in errors]):.2g}, largest {max(errors)[0]:.2g}")
    assert max(errors)[0] < 1e-9, max(errors)


@pytest.mark.parametrize("name", VERSIONS)
def test_no_tides_is_not_the_black_hole_model(name):
    f, p = np.geomspace(20, 3000, 50), STARS._replace(lambda_1=0, lambda_2=0)
    ours = get_model(name).plus_and_cross(p, f, 20.0)
    assert error(ours, get_model(name, backend="lal").plus_and_cross(p, f, 20.0), f) < 1e-9
    assert error(ours, get_model().plus_and_cross(p, f, 20.0), f) > 0.1


def test_the_amplitude_changes_sign_in_the_taper():
    ours, p = get_model(VERSIONS[1]), STARS._replace(lambda_1=5000, lambda_2=5000, a_1=0, a_2=0)
    f = np.linspace(0.7, 0.97, 20_000) * end_of(ours, p)
    plus = ours.plus_and_cross(p, f, 20.0)[0]
    assert np.sum(np.abs(np.angle(plus[1:] / plus[:-1])) > 3) == 1
    assert error(plus, get_model(ours.name, backend="lal").plus_and_cross(p, f, 20.0)[0], f) < 1e-9


@pytest.mark.parametrize("name", VERSIONS)
def test_only_the_quadrupole_flags_send_it_through_lal(name):
    orders = dict(pn_tidal_order=10, pn_spin_order=4, pn_phase_order=4)
    assert get_model(name, orders).is_native
    assert not get_model(name, {"dQuadMon1": 2.0}).is_native
    f, source = np.arange(513.0), bilby.gw.source.lal_binary_neutron_star
    plain, cut = (source(f, *STARS, waveform_approximant=name, **more) for more in ({}, orders))
    assert np.array_equal(plain["plus"], cut["plus"])


@pytest.mark.parametrize(("dtype", "limit"), [(np.complex128, 1e-9), (np.complex64, 3e-6)])
def test_the_builders_interface(dtype, limit):
    f, first, second = np.geomspace(20, 3000, 333), *map(get_model, VERSIONS)
    ours = first.strain(POINTS, f, dtype)
    assert error(ours, first.judge.strain(POINTS, f), f) < limit
    assert np.array_equal(ours, second.strain(POINTS, f, dtype))  # so they can share bases
    assert error(ours[0], ours[1], f) > 0.1


def test_mass_frequency_scaling():
    f, heavier, strain = np.geomspace(20, 3000, 100), POINTS.copy(), get_model(VERSIONS[1]).strain
    heavier[:, 0] *= 1.7
    assert error(strain(heavier, f / 1.7), strain(POINTS, f), f) < 1e-9


def test_the_taper_arrives_after_the_merger_as_in_lal():
    model, point = get_model(VERSIONS[1]), POINTS[2:]
    f = 0.95 * model.end_frequency(point) * [1, 1 + 1e-6]
    assert f[0] * 3.0 * total_per_chirp_mass(0.15) * SOLAR_MASS_SECONDS < 0.01
    strain = model.judge.strain(point, f)[0]
    slope = -np.angle(strain[1] / strain[0]) / (2 * np.pi * (f[1] - f[0]))
    assert slope > 0.05
    assert model.arrival_times(point, f[:1])[1][0, 0] == pytest.approx(slope, rel=1e-3)
