"""The sketch, the exact gauge and the uniform grid against one another and against brute force."""

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor

import lalsimulation
import numpy as np
import pytest

from bilby_roq_pv2.basis.patch import Patch
from bilby_roq_pv2.builder import Settings, noise
from bilby_roq_pv2.builder.confirm import band_sums, confirm, uniform_grid
from bilby_roq_pv2.builder.draws import PSI, SPIN_1, SPIN_2, THETA, Region
from bilby_roq_pv2.builder.eim import choose_nodes
from bilby_roq_pv2.builder.errors import LINEAR, LOG_LIKELIHOOD, QUADRATIC, errors_from
from bilby_roq_pv2.builder.greedy import Span, TrainingSpace, greedy_rows
from bilby_roq_pv2.builder.grids import training_grid
from bilby_roq_pv2.builder.runner import Runner
from bilby_roq_pv2.builder.search import Trial, climb, screen
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.waveform.approximants import get_model

REGION = Region(Domain((14, 16), (0.3, 1), (0.7, 0.7)), 20.0, 512.0)


def span_of(quadratic, threshold):
    rng = np.random.default_rng(0)
    span = Span(TrainingSpace(REGION, training_grid(REGION, np.empty(0), rng), quadratic))
    span.fill(threshold, 500, rng)
    return span


@pytest.fixture(scope="module")
def trial():
    """A deliberately rough patch, whose errors are well above rounding."""
    hard = REGION.points(REGION.draw(np.random.default_rng(1), 300))
    rules = [span_of(quadratic, 1e-7).rule(hard) for quadratic in (False, True)]
    return Trial(REGION, Patch(REGION.domain, 20.0, 512.0, *rules), Settings())


@pytest.fixture(scope="module")
def cube():
    return REGION.draw(np.random.default_rng(2), 300)


def brute_force(patch, point):
    """White errors, and the predicted ΔlnL under aLIGO's noise, from LAL on a 32 s grid."""
    frequencies = np.arange(20 + 1 / 64, 512, 1 / 32)
    weights = np.array([1 / lalsimulation.SimNoisePSDaLIGOZeroDetHighPower(f) for f in frequencies])
    strain = get_model().judge.strain(point, frequencies)

    def interpolant(rule, part):
        at_nodes, on_grid = (
            part(get_model().strain(rule.points, f)) for f in (rule.nodes, frequencies)
        )
        values = part(get_model().judge.strain(point, rule.nodes))
        return np.linalg.solve(at_nodes.T, values.T).T @ on_grid

    power = np.abs(strain) ** 2
    miss = interpolant(patch.linear, np.asarray) - strain
    power_miss = interpolant(patch.quadratic, lambda h: np.abs(h) ** 2) - power
    norm = power @ weights
    bias = ((strain.conj() * miss).real - power_miss / 2) @ weights / norm
    return np.column_stack(
        [
            (np.abs(miss) ** 2).sum(axis=1) / power.sum(axis=1),
            (power_miss**2).sum(axis=1) / (power**2).sum(axis=1),
            30 * np.sqrt(np.abs(miss) ** 2 @ weights / norm) + 900 * np.abs(bias),
        ]
    )


def test_the_sketch_tracks_brute_force(trial):
    rng = np.random.default_rng(3)
    cube = REGION.draw(rng, 60, boundary_share=0)
    cube[:, THETA] = rng.uniform(0.7, 1, 60)  # well above the floor on the norm
    points = REGION.points(cube)
    sketched = trial.gauge(2.2, rng).sketch(points, noise.CURVES.index("aLIGO design"), rng)
    ratios = sketched[:, :3] / brute_force(trial.patch, points)
    assert np.median(ratios, axis=0) == pytest.approx(1, abs=0.3)
    assert 0.25 < ratios.min() < ratios.max() < 4


def test_the_adaptive_grid_tracks_the_uniform_one_and_lal(trial, cube):
    with ThreadPoolExecutor(1) as pool, Runner(pool, None, "", False) as runner:
        ((uniform, with_lal),) = runner.run([confirm(trial, cube, 10)])
    np.testing.assert_allclose(with_lal, uniform[:10], rtol=1e-3)
    ratios = (trial.gauge(2.7, np.random.default_rng(4)).exact(REGION.points(cube)) / uniform)[
        :, :3
    ]
    assert np.median(ratios, axis=0) == pytest.approx(1, abs=0.2)
    assert ratios.min() > 0.4


def test_a_waveform_that_ends_one_bin_into_a_block_is_judged(trial, cube):
    point = REGION.points(cube[:1])
    end = uniform_grid(REGION).frequencies[1024:1026].mean()
    point[:, 0] *= get_model().end_frequency(point) / end
    ours, lal = band_sums(trial, point, 1, 0)["sums"][0]
    np.testing.assert_allclose(lal, ours, rtol=1e-8)


def test_a_vanishing_polarisation_has_no_error(trial, cube):
    null = cube.copy()
    null[:, [SPIN_1, SPIN_2, THETA, PSI]] = 0, 0, 0.5, 0.25  # edge-on, pure cross
    assert trial.gauge(2.7, np.random.default_rng(0)).exact(REGION.points(null)).max() < 1e-9


def test_nan_counts_as_a_huge_error():
    assert errors_from(np.full((6, 1, 2), math.nan), (np.ones((1, 2)), np.ones(1)), 30).min() > 1


def test_climbing_finds_worse_than_the_draws(trial):
    drawn = screen(trial, 3000, (0,))
    assert drawn["histograms"].sum(axis=1).tolist() == [3000] * 3
    columns = np.array([LINEAR, QUADRATIC, LOG_LIKELIHOOD])
    climbed = climb(trial, drawn["cube"][drawn["errors"].argmax(axis=0)[columns]], columns, (0,))
    assert (climbed["errors"].max(axis=0) > 1.5 * drawn["errors"].max(axis=0))[columns].all()


def test_a_damaged_rule_shows(trial, cube):
    rule = trial.patch.linear
    short = dataclasses.replace(rule, points=rule.points[:-20], nodes=rule.nodes[20:])
    damaged = dataclasses.replace(trial, patch=dataclasses.replace(trial.patch, linear=short))
    assert np.median(screen(damaged, 600, (0,))["errors"][:, LINEAR]) > 1e-2


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_blocked_greedy_picks_what_the_plain_one_does(dtype):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((40, 60)).view(dtype)
    rows *= 0.6 ** np.arange(rows.shape[1])
    residuals, picked = rows.copy(), []
    while (errors := np.linalg.norm(residuals, axis=1) ** 2).max() > 1e-6:
        picked.append(errors.argmax())
        unit = residuals[picked[-1]] / np.sqrt(errors.max())
        residuals -= np.outer(residuals @ unit.conj(), unit)
    assert greedy_rows(rows, 1e-6).tolist() == picked


def test_pruning_leaves_only_points_that_the_others_cannot_replace():
    span = span_of(True, 1e-6)
    before = len(span)
    span.prune(1e-6, 500)
    assert len(span) < before
    vectors = span.space.vectors(span.points)
    for index, vector in enumerate(vectors):
        assert np.linalg.lstsq(np.delete(vectors, index, 0).T, vector, rcond=None)[1][0] > 1e-6


def test_a_point_already_in_the_span_is_not_added():
    span = span_of(False, 1e-6)
    size = len(span)
    span.extend(np.repeat(span.points, 2, axis=0), 1e-12, 500)
    assert len(span) == size


def test_moving_the_nodes_lowers_the_error_of_unseen_waveforms():
    span, rng = span_of(False, 1e-7), np.random.default_rng(5)
    basis = np.linalg.qr(span.space.vectors(span.points).T)[0].T
    seen, unseen = (span.space.vectors(REGION.points(REGION.draw(rng, 600))) for _ in range(2))
    residuals = seen - seen @ basis.conj().T @ basis

    def error(nodes):
        return np.linalg.norm(unseen - unseen[:, nodes] @ np.linalg.solve(basis[:, nodes], basis))

    assert error(choose_nodes(basis, residuals)) < 0.9 * error(choose_nodes(basis, 0 * residuals))
