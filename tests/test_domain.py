import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bilby_roq_pv2.domain import FENCE_MARGIN, Domain


def binary(chirp_mass=10.0, mass_ratio=0.5, chi_1=0.0, chi_2=0.0, chi_p=0.0):
    return [chirp_mass, mass_ratio, chi_1, chi_2, chi_p, math.hypot(chi_1, chi_p), abs(chi_2)]


@pytest.mark.parametrize(
    ("fields", "wrong"),
    [
        ({"chirp_mass": (20, 10)}, "reversed: 20.0 is above 10.0"),
        ({"chirp_mass": (-1, 10)}, "-1.0"),
        ({"chirp_mass": (math.nan, 10)}, "nan"),
        ({"chirp_mass": (1, math.inf)}, "inf"),
        ({"mass_ratio": (1, 9)}, "9.0"),
        ({"mass_ratio": (0, 1)}, "0.0"),
        ({"maximum_spin": (1.2, 0.5)}, "1.2 is unphysical"),
        ({"maximum_spin": (0.5, -0.1)}, "-0.1 is unphysical"),
        ({"component_mass": (5, 2)}, "reversed"),
        ({"fence": "wall"}, "wall"),
    ],
)
def test_a_bad_range_is_refused_with_its_number(fields, wrong):
    with pytest.raises(ValueError, match=wrong):
        Domain(**{"chirp_mass": (10, 20), **fields})


def test_each_limit_holds_its_edge_and_nothing_beyond():
    domain = Domain((10, 20), (0.25, 0.8), (0.6, 0.3), (7, 40), maximum_spin_component=0.5)
    inside = [binary(), binary(20), binary(15, 0.25), binary(mass_ratio=0.8), binary(chi_2=-0.3)]
    outside = [
        binary(9.999),
        binary(20.001),
        binary(15, 0.249),
        binary(mass_ratio=0.801),
        binary(10, 0.3),  # lighter mass 6.5
        binary(20, 0.25),  # heavier mass 48
        binary(chi_1=0.45, chi_p=0.45),
        binary(chi_2=0.31),
        binary(chi_p=0.55),
        binary(math.nan),
    ]
    assert domain.contains(inside).all()
    assert not domain.contains(outside).any()


@settings(derandomize=True, deadline=None)
@given(st.floats(1 / 18, 0.4), st.floats(-0.99, 0), st.floats(-0.99, 0.99))
def test_the_fence_is_where_the_spin_nearly_cancels_the_least_orbital_momentum(q, chi_1, chi_2):
    eta, v = q / (1 + q) ** 2, np.linspace(0.2, 0.9, 5001)
    orbit = eta / v * (1 + (1.5 + eta / 6) * v**2 + (27 / 8 - 19 * eta / 8 - eta**2 / 24) * v**4)
    clearance = 1 + (chi_1 + chi_2 * q**2) / (1 + q) ** 2 / orbit.min()
    held = Domain((10, 10), (0.05, 1)).contains(binary(10, q, chi_1, chi_2))[0]
    assert held == (clearance > FENCE_MARGIN) or abs(clearance - FENCE_MARGIN) < 1e-6


def test_the_wedge_is_the_papers():
    rows = [binary(mass_ratio=0.25, chi_1=chi_1) for chi_1 in (-0.719, -0.721)]  # η = 0.16
    assert Domain((10, 10), fence="wedge").contains(rows).tolist() == [True, False]
    assert Domain((10, 10), fence="none").contains(rows).all()


def test_scaling_moves_only_the_masses():
    scaled = Domain((10, 20), (0.5, 1), component_mass=(1, 100)).scaled(2)
    assert scaled == Domain((20, 40), (0.5, 1), component_mass=(2, 200))
