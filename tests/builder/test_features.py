import numpy as np
import pytest

from bilby_roq_pv2.builder import Settings, build_basis
from bilby_roq_pv2.builder.draws import Region
from bilby_roq_pv2.builder.features import coordinates, find_features, scan, spin_angle, suspects
from bilby_roq_pv2.builder.report import report_page
from bilby_roq_pv2.domain import Domain

CASE_A = Domain((12.3, 45), fence="none")


def draws(count, seed):
    region = Region(CASE_A, 20, 1024)
    return region.points(region.draw(np.random.default_rng(seed), count, boundary_share=0))


def in_wedge(points):
    values = coordinates(points)
    return values["chi_1"] < 0.4 - 7 * values["eta"]


@pytest.fixture(scope="module")
def unfenced():
    settings = Settings(
        unconverged="keep", maximum_size=400, maximum_patches=1, maximum_rounds=4, draws=5000
    )
    return build_basis(CASE_A, 20, 1024, settings=settings, name="<b>rough</b>", progress=False)


def test_random_points_form_no_cluster():
    assert list(scan(draws(500, 1), draws(5000, 2))) == []


def test_a_planted_cluster_is_recovered():
    pool = draws(20_000, 3)
    values = coordinates(pool)
    planted = pool[values["chi_p"] > 0.7 + 0.3 * values["chi_2"]][:300]
    (cut,) = next(scan(np.vstack([planted, draws(300, 1)]), draws(5000, 2))).cuts
    assert (cut.axis, cut.other, cut.is_below) == ("chi_p", "chi_2", False)
    assert (cut.intercept, cut.slope) == pytest.approx((0.7, 0.3), abs=0.05)


@pytest.mark.slow
def test_with_the_fence_off_it_finds_the_papers_wedge_and_its_core(unfenced):
    cluster, *others = find_features(unfenced)
    (cut,) = cluster.cuts
    assert (cut.axis, cut.other, cut.is_below) == ("chi_1", "eta", True)
    marked = np.vstack(suspects(unfenced))
    assert cut.slope < 0 and in_wedge(cluster.points).mean() > 0.9
    assert cluster.contains(marked[in_wedge(marked)]).mean() > 0.8
    assert cluster.suspect_share > 10 * cluster.draw_share
    (core,) = (x for x in others if x.cuts[0] == cut and x.cuts[1].axis == "chi_p")
    assert core.cuts[1].is_below and core.suspect_share > 30 * core.draw_share
    assert np.median(coordinates(core.points)["chi_p"]) < 0.05
    assert np.median(spin_angle(core.points)) > 175  # as in the paper's last figure


@pytest.mark.slow
def test_the_report_shows_them(unfenced):
    html = report_page(unfenced).html()
    assert str(find_features(unfenced)[1]).replace("<", "&lt;") in html
    assert "failed its validation" in html and "<b>" not in html
    assert html.count('<img src="data:') >= 5
