import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from bilby_roq_pv2.builder import draws, grids
from bilby_roq_pv2.builder.draws import Region, binaries
from bilby_roq_pv2.domain import FENCES, Domain


def ranges(low, high):
    return st.tuples(st.floats(low, high), st.floats(low, high)).map(sorted)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.builds(
        Domain,
        ranges(0.8, 60),
        ranges(0.02, 1),
        st.tuples(st.floats(0, 1), st.floats(0, 1)),
        st.tuples(st.floats(0, 10), st.floats(30, 300) | st.just(math.inf)),
        st.floats(0, 1) | st.just(1.0),
        st.sampled_from(FENCES),
    )
)
def test_every_kind_of_draw_lies_in_its_domain(domain):
    try:
        draws.chirp_mass_range(domain)
    except ValueError:
        assume(False)
    region, rng = Region(domain, 20, math.inf), np.random.default_rng(0)
    cube = np.r_[region.draw(rng, 200), region.draw_hard(rng, 200)]
    cube = np.r_[cube, draws.relatives(cube, rng, 200)]
    assert domain.contains(binaries(domain, cube)).all()
    assert np.isfinite(region.points(cube)).all()


def test_draws_reach_every_edge():
    domain = Domain((1.4, 2.6), component_mass=(1, 9))
    region = Region(domain, 20, math.inf)
    cube = region.draw(np.random.default_rng(0), 50_000)
    rows, points = binaries(domain, cube), region.points(cube)
    chirp_mass, q, chi_1, chi_2, chi_p, a_1, _ = rows.T
    heavier = chirp_mass * (1 + q) ** 0.2 / q**0.6
    just_behind = rows - [0, 0, 1e-6, 0, 0, 0, 0]
    edges = [
        *(np.isclose(chirp_mass, value) for value in (1.4, 2.6)),
        np.isclose(q, 1),
        np.isclose(heavier * q, 1),
        np.isclose(heavier, 9),
        np.isclose(chi_1, 0.99),
        np.isclose(chi_2, -0.99),
        (a_1 == 0) & (chi_p > 0.5),  # precession from the lighter body alone
        (chi_p == 0) & (chi_1 != 0),
        ~domain.contains(just_behind),
        points[:, 7] == np.pi / 4,  # pure cross
        points[:, 8] > 0.14,
    ]
    assert min(edge.sum() for edge in edges) > 20


def test_hard_draws_reach_the_tip_of_the_winding_fence():
    domain = Domain((2.14, 5.1), (0.06, 1), fence="winding")
    region, rng = Region(domain, 20, math.inf), np.random.default_rng(0)
    rows = binaries(domain, region.draw(rng, 400_000))
    tip = rows[rows[:, 1] < 0.0601, 4].max()
    hard = binaries(domain, region.draw_hard(rng, 900))
    assert np.sum((hard[:, 1] < 0.0601) & (hard[:, 4] > 0.97 * tip)) > 20


def test_an_empty_domain_is_refused():
    for domain in (
        Domain((1, 2), component_mass=(5, 10)),
        Domain((10, 20), component_mass=(1, 5)),
        Domain((10, 20), (0.02, 0.03), (0.1, 0.1), fence="wedge"),
    ):
        with pytest.raises(ValueError, match="empty"):
            draws.chirp_mass_range(domain)


def test_grids_resolve_the_spread_of_arrival_times_and_share_no_frequency():
    region, rng = Region(Domain((1.4, 1.41)), 20, 2048), np.random.default_rng(0)
    training = grids.training_grid(region, np.empty(0), rng)
    validation = grids.validation_grid(region, [training.frequencies[::3]], 2.2, rng)
    for grid in (training, validation):
        assert (np.diff(grid.frequencies) > 0).all()
        assert grid.widths.sum() == pytest.approx(2028)
        assert len(grid.widths) < 2000 < grids.survey(region).duration * 2028 / 100
    assert training.frequencies[[0, -1]].tolist() == [20, 2048]
    assert not np.isin(validation.frequencies, training.frequencies).any()
