"""Keeping sight of modes that resampling loses.

A narrow mode fills a tiny share of the early levels, however much of the posterior it holds. A few
chains enter it, and resampling drops them. But their states stand out, since the proposal does not
cover them, or their ln L is too high for their place. So such states become scouts: they have no
weight, and climb by local steps alone. At the posterior, `clouds` weighs the modes that they found.
"""

import math

import numpy as np

from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.smc import clouds, path
from bilby_roq_pv2.sampler.smc.mover import Mover, Plan, rows_of, tuned
from bilby_roq_pv2.sampler.smc.moves import ACCEPTED, AXIS, WALK, Trails
from bilby_roq_pv2.sampler.smc.path import POSTERIOR
from bilby_roq_pv2.sampler.smc.state import State

# For every thousand chains: the scouts from the prior, and the new ones of each kind in a round.
_FIRST, _NEW = 60, 12
#: Those that go on: highest in ln L, highest of those out of sight, and farthest out of sight.
_HIGHEST, _BRIGHTEST, _FARTHEST = 4, 8, 12
_SIGHT = 0.9  # a quantile of the chains' ln(target / q)
_MIXING, _MOST_EFFORT = 0.1, 4  # a rate of jumps below which there are more scouts; how many times
_EARLY = 0.25  # under a cap below this share of the highest ln L, no pocket has formed yet
_STATES, _FITTED = 9, 2000  # of each chain that are compared with the trend; of all that set it
_FIRST_STEP = 0.25  # of the chains': a longer one would leave a narrow mode
_SHORTEST_STEP = 1e-4
_CELLS = (32, 5)  # of the sky: round the baseline, and along it
#: Steps along an axis are long, and so reach the pockets that lie a cycle of the signal apart.
_ROUND = Plan(POSTERIOR, steps=36, cycle=(WALK, AXIS))
#: A scout gives up below this quantile of the chains' ln L.
_LEFT_BEHIND = 0.02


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
    # Those of earlier rounds keep the other threads busy while the new ones are chosen.
    old, proposal = state.scouts.reshape(-1, 1 + state.population.shape[-1]), state.proposals[0]
    pending = [mover.start(proposal, _ROUND, old[:, 1:], old[:, 0])] if len(old) else []
    rows = state.population.reshape(-1, *state.population.shape[2:])
    ratios, effort = np.concatenate([half.ratios for half in trails]), _effort(state, old)
    scale = effort * len(rows) / 1000
    some = rows[:, :: -math.ceil(rows.shape[1] / _STATES)]
    excess = _above_trend(mover, some.reshape(-1, rows.shape[2])).reshape(some.shape[:2])
    new = [_best_states(rows, ratios, scale * _NEW), _best_states(some, excess, scale * _NEW)]
    if effort > 1:
        states = rows.reshape(-1, rows.shape[2])
        best = _best_in_each_cell(mover, np.concatenate([old[:, 1:], states])) - len(old)
        new.append(states[best[best >= 0]])
    scouts = _as_scouts(state, np.concatenate(new))
    pending.append(mover.start(proposal, _ROUND, scouts[:, 1:], scouts[:, 0]))

    ends = Trails(*map(np.concatenate, zip(*mover.finish(*pending), strict=True)))
    rates = ends.tallies[:, ACCEPTED + WALK] / (_ROUND.steps / len(_ROUND.cycle))
    steps = tuned(np.r_[old[:, 0], scouts[:, 0]], rates, _SHORTEST_STEP)
    scouts, heights = np.column_stack([steps, rows_of(ends)[:, 0]]), ends.log_likelihoods[:, 0]
    at_this_level = ends.ratios[:, 0] - heights + path.tempered(heights, state.level)
    unseen = np.flatnonzero(at_this_level > np.quantile(ratios[:, -1], _SIGHT))
    climbing = np.flatnonzero(heights >= np.quantile(rows[:, -1, -1], _LEFT_BEHIND))
    kept = [
        _top(heights, scale * _HIGHEST),
        unseen[_top(heights[unseen], scale * _BRIGHTEST)],
        climbing[_top(at_this_level[climbing], scale * _FARTHEST)],
    ]
    if effort > 1:
        kept.append(climbing[_best_in_each_cell(mover, scouts[climbing, 1:])])
    return scouts[np.unique(np.concatenate(kept))]


def in_every_mode(state: State) -> Floats:
    """Scouts from chains at the posterior, so that another attempt cannot lose what they found."""
    return _as_scouts(state, np.concatenate(state.population[:, :, -1]))


def with_reserve(state: State) -> Floats:
    """All the scouts that a state has."""
    columns = 1 + state.population.shape[-1]
    return np.concatenate([rows.reshape(-1, columns) for rows in (state.scouts, state.reserve)])


def late(state: State, trails: list[Trails]) -> Floats:
    """After a round of samples: its brightest state as a scout, if that is out of sight.

    The proposal covers the peak of every mode that the chains know. So that chain has stumbled into
    a pocket which all the earlier scouts missed.
    """
    rows = state.population.reshape(-1, state.population.shape[-1])
    ratios, brightest = np.concatenate([half.ratios for half in trails]), rows[:, -1].argmax()
    if ratios.flat[brightest] < clouds.edge_of_sight(ratios):
        return np.empty(0)
    return _as_scouts(state, rows[[brightest]])


def _as_scouts(state: State, rows: Floats) -> Floats:
    """Rows of the chains, each led by the size of its first step."""
    return np.insert(rows, 0, _FIRST_STEP * state.walk_step, axis=1)


def _effort(state: State, scouts: Floats) -> float:
    """How many times the usual scouts. The fewer jumps succeed, the likelier a mode is lost."""
    if state.level.cap < _EARLY * scouts[:, -1].max(initial=0.0):
        return 1.0
    return min(max(_MIXING / max(state.jump_rate, 1e-6), 1), _MOST_EFFORT)


def _best_in_each_cell(mover: Mover, rows: Floats) -> np.ndarray:
    """The rows that are highest in ln L in their cell of the sky, where most lost modes differ."""
    chart = mover.coordinates.chart[0]
    if not chart["is_turned"]:
        return np.empty(0, int)
    across, along = (rows[:, [chart["longitude"], chart["latitude"]]] * _CELLS).astype(int).T
    cells, highest = across + _CELLS[0] * along, np.full((_CELLS[0] + 1) * (_CELLS[1] + 1), -np.inf)
    np.maximum.at(highest, cells, rows[:, -1])
    best = np.flatnonzero(rows[:, -1] == highest[cells])
    return best[np.unique(cells[best], return_index=True)[1]]


def _best_states(chains: Floats, scores: Floats, count: float) -> Floats:
    """No two from one chain."""
    chosen = _top(scores.max(axis=1), count)
    return chains[chosen, scores[chosen].argmax(axis=1)]


def _top(scores: Floats, count: float) -> np.ndarray:
    return np.argsort(-scores, kind="stable")[: round(count)]
