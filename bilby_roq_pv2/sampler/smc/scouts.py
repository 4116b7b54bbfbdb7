"""Keeping sight of modes that resampling loses.

A narrow mode fills a tiny share of the early levels, however much of the posterior it holds. A few
chains enter it, and resampling drops them. But their states stand out, since the proposal does not
cover them, or their ln L is too high for their place. So such states become scouts: they have no
weight, and climb by short steps alone. At the posterior, a scout that is still out of the
proposal's sight has its mode weighed. If that mode matters, chains are moved into it, and the
ordinary moves settle its share.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.smc import diagnostics, path
from bilby_roq_pv2.sampler.smc.fitting import fit_proposal
from bilby_roq_pv2.sampler.smc.mover import WALKS, Mover, Plan, rows_of, tuned
from bilby_roq_pv2.sampler.smc.moves import ACCEPTED, AXIS, JUMP, NEAR, WALK, Trails
from bilby_roq_pv2.sampler.smc.path import POSTERIOR
from bilby_roq_pv2.sampler.smc.proposal import Proposal
from bilby_roq_pv2.sampler.smc.state import State

# For every thousand chains: the scouts from the prior, and the new ones of each kind in a round.
_FIRST, _NEW = 60, 12
_FARTHEST, _HIGHEST = 16, 4  # those that go on: least covered by the proposal, and highest in ln L
_STATES, _FITTED = 9, 2000  # of each chain that are compared with the trend; of all that set it
_FIRST_STEP = 0.25  # of the chains': a longer one would leave a narrow mode
_STEPS = 36  # of a scout in a round
_SHORTEST_STEP = 1e-4
#: A scout gives up below this quantile of the chains' ln L.
_LEFT_BEHIND = 0.02
#: Out of sight is where ln(target / q) exceeds this quantile of the chains' by the margin.
_SIGHT, _MARGIN = 0.99, 1.0
_MOST_WEIGHED = 4
_CLOUD, _CLOUD_STEP, _MOST_CLOUD_ROUNDS = 100, 0.5, 30
_SCATTER = Plan(POSTERIOR, steps=40, kept=4, spacing=5, cycle=(AXIS, AXIS, WALK))
_SPREAD = Plan(POSTERIOR, steps=24, kept=6, spacing=4, draws=6, cycle=(AXIS, JUMP, WALK, NEAR))
_PATIENCE, _GROWTH = 3, 0.3  # a cloud has filled its mode if so many rounds add less to ln Z
_ROUNDS_AHEAD = 6  # growth slows, so it adds less in all than so many more of the latest rounds
_FEWEST_UNSEEN = 0.3  # of a cloud: with fewer out of sight, it has joined the chains
#: In mean ln L, below the chains'. A fainter mode matters only if it is too broad to be lost.
_TOO_FAINT = 4.0
#: Of the posterior. To lose a mode of this share costs a divergence of 0.005 bits.
_MATTERS = 0.01
_FEWEST_MOVED = 0.1  # of the chains, so that the proposal's fit sees the mode


class Mode(NamedTuple):
    """Part of the posterior that the chains do not reach."""

    log_mass: float
    rows: Floats  # of the chart's cube, then ln L


def first(mover: Mover, population: Floats) -> Floats:
    """Scouts from the draws from the prior."""
    rows = population.reshape(-1, population.shape[-1])
    chosen = _top(_above_trend(mover, rows), population.shape[1] / 500 * _FIRST)
    return np.insert(rows[chosen], 0, _FIRST_STEP / 2, axis=1)


def _above_trend(mover: Mover, rows: Floats) -> Floats:
    """ln L, less a quadratic fit. It shows a mode that lies where the proposal does reach."""
    core, heights = np.delete(rows[:, :-1], mover.coordinates.nuisance, axis=1), rows[:, -1]
    # A few hopeless draws must not set the trend.
    used = np.flatnonzero(heights >= np.quantile(heights, 0.1))[:: len(rows) // _FITTED | 1]
    core = (core - core[used].mean(axis=0)) / (core[used].std(axis=0) + 1e-12)
    terms, size = _monomials(np.ascontiguousarray(core[used].T)), core.shape[1]
    trend = np.linalg.solve(terms @ terms.T + 1e-6 * np.eye(len(terms)), terms @ heights[used])
    form = np.zeros((size, size))
    form[np.triu_indices(size)] = trend[1 + size :]
    return heights - trend[0] - np.einsum("ij,ij->i", core @ form + trend[1 : 1 + size], core)


def _monomials(points: Floats) -> Floats:
    """1, each x_i, and each x_i x_j with i ≤ j. Points are columns."""
    products = (points[i] * points[i:] for i in range(len(points)))
    return np.vstack([np.ones(points.shape[1]), points, *products])


def follow(mover: Mover, state: State, trails: list[Trails]) -> Floats:
    """The scouts after a round of chains: rows of a step size, the chart's cube and ln L."""
    plan, proposal = Plan(POSTERIOR, _STEPS, cycle=WALKS), state.proposals[0]
    # Those of earlier rounds keep the other threads busy while the new ones are chosen.
    old = state.scouts.reshape(-1, 1 + state.population.shape[-1])
    pending = [mover.start(proposal, plan, old[:, 1:], old[:, 0])] if len(old) else []
    scale = len(trails[0].ratios) / 500
    rows, ratios = state.population.reshape(-1, *state.population.shape[2:]), _ratios(trails)
    some = rows[:, :: -math.ceil(rows.shape[1] / _STATES)]
    excess = _above_trend(mover, some.reshape(-1, rows.shape[2])).reshape(some.shape[:2])
    new = [_best_states(rows, ratios, scale * _NEW), _best_states(some, excess, scale * _NEW)]
    scouts = np.insert(np.concatenate(new), 0, _FIRST_STEP * state.walk_step, axis=1)
    pending.append(mover.start(proposal, plan, scouts[:, 1:], scouts[:, 0]))

    scouts = np.concatenate([old, scouts])
    ends = Trails(*map(np.concatenate, zip(*mover.finish(*pending), strict=True)))
    steps = tuned(scouts[:, 0], ends.tallies[:, ACCEPTED + WALK] / _STEPS, _SHORTEST_STEP)
    scouts, heights = np.column_stack([steps, rows_of(ends)[:, 0]]), ends.log_likelihoods[:, 0]
    at_this_level = ends.ratios[:, 0] - heights + path.tempered(heights, state.level)
    kept = _top(heights, scale * _HIGHEST)
    climbing = np.flatnonzero(heights >= np.quantile(rows[:, -1, -1], _LEFT_BEHIND))
    return scouts[np.union1d(kept, climbing[_top(at_this_level[climbing], scale * _FARTHEST)])]


def _best_states(chains: Floats, scores: Floats, count: float) -> Floats:
    """No two from one chain."""
    chosen = _top(scores.max(axis=1), count)
    return chains[chosen, scores[chosen].argmax(axis=1)]


def _ratios(trails: list[Trails]) -> Floats:
    return np.concatenate([half.ratios for half in trails])


def _top(scores: Floats, count: float) -> np.ndarray:
    return np.argsort(-scores, kind="stable")[: round(count)]


def lost_modes(mover: Mover, state: State) -> list[Mode]:
    """Those that matter among the scouts' modes, once the chains are at the posterior."""
    chains, proposal = state.population[1, :, -1], state.proposals[0]
    limit = np.quantile(mover.ratios(proposal, chains), _SIGHT) + _MARGIN
    scouts = state.scouts[np.argsort(-state.scouts[:, -1], kind="stable")]
    scouts = scouts[mover.ratios(proposal, scouts[:, 1:]) > limit]
    modes = []
    for _ in range(_MOST_WEIGHED):
        if not len(scouts):
            break
        own, ends, mode = _weigh(mover, state, scouts[0], limit)
        modes.append(mode)
        others = scouts[1:]
        scouts = others[mover.ratios(own, others[:, 1:]) > ends.ratios.max() + _MARGIN]
    return [mode for mode in modes if _share(mode.log_mass, state) > _MATTERS]


def _weigh(
    mover: Mover, state: State, scout: Floats, limit: float
) -> tuple[Proposal, Trails, Mode]:
    """Let copies of a scout spread until they fill its mode, with a proposal of their own.

    The mass that they find grows by a factor of two or three in a round, from as little as a
    millionth of the mode's. So they go on until it ceases to grow, or plainly will not matter.
    """
    lowest, masses = state.population[..., -1].mean() - _TOO_FAINT, [-math.inf] * _PATIENCE
    ends = mover.run(state.proposals[0], _SCATTER, _copies(mover, state, scout), scout[0])
    for _ in range(_MOST_CLOUD_ROUNDS):
        cubes = ends.cubes.reshape(-1, ends.cubes.shape[2])
        weights = np.full(len(cubes), 1 / len(cubes))
        own = fit_proposal(mover.coordinates, cubes, weights, 1, None, mover.rng)
        ends = mover.run(own, _SPREAD, rows_of(ends)[:, -1], _CLOUD_STEP)
        rows = rows_of(ends)[:, -1]
        unseen = rows[mover.ratios(state.proposals[0], rows) > limit]
        masses.append(diagnostics.bridge(ends.ratios, ends.drawn_ratios)[0])
        is_filled = masses[-1] < masses[-1 - _PATIENCE] + _GROWTH
        foreseen = masses[-1] + _ROUNDS_AHEAD * (masses[-1] - masses[-3]) / 2
        is_slight = _share(foreseen, state) < _MATTERS or rows[:, -1].mean() < lowest
        if is_filled or is_slight or len(unseen) < len(rows) * _FEWEST_UNSEEN:
            break
    log_share = math.log(len(unseen) / len(rows)) if len(unseen) else -math.inf
    return own, ends, Mode(masses[-1] + log_share, unseen)


def _copies(mover: Mover, state: State, scout: Floats) -> Floats:
    """Short steps leave the calibration alone, so its spread is taken from the chains."""
    cubes, nuisance = np.tile(scout[1:-1], (_CLOUD, 1)), mover.coordinates.nuisance
    cubes[:, nuisance] = np.resize(state.population[0, :, -1][:, nuisance], (_CLOUD, len(nuisance)))
    return np.column_stack([cubes, mover.evaluate(cubes).log_likelihoods])


def _share(log_mass: float, state: State) -> float:
    known = state.path_log_evidence + state.log_allowed_share + state.log_support
    return float(expit(log_mass - known))


def with_modes(state: State, modes: list[Mode], rng: np.random.Generator) -> Floats:
    """The population, with chains of both halves moved into each mode."""
    population = state.population.copy()
    for mode in sorted(modes, key=lambda mode: -mode.log_mass):
        share = np.clip(_share(mode.log_mass, state), _FEWEST_MOVED, 1 - _FEWEST_MOVED)
        moved = rng.random(population.shape[:2]) < share
        drawn = rng.integers(len(mode.rows), size=(moved.sum(), population.shape[2]))
        population[moved] = mode.rows[drawn]
    return population
