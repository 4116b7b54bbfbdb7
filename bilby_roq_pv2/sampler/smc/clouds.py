"""Weighing the modes that the scouts have found, and giving them the chains that they lack.

Copies of a scout, a cloud, spread through its mode with a proposal of their own. Their independent
draws give the mass of the part that they have reached, which is compared with the chains' share of
that part. If they fall far short, the cloud fills its mode, and some chains are moved there.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.smc import diagnostics
from bilby_roq_pv2.sampler.smc.fitting import fit_proposal
from bilby_roq_pv2.sampler.smc.mover import CYCLE, Mover, Plan, rows_of
from bilby_roq_pv2.sampler.smc.moves import AXIS, JUMP, NEAR, WALK, Trails
from bilby_roq_pv2.sampler.smc.path import POSTERIOR
from bilby_roq_pv2.sampler.smc.proposal import Proposal
from bilby_roq_pv2.sampler.smc.state import State


class _Search(NamedTuple):
    """Out of sight is where ln(target / q) exceeds this quantile of the chains' by the margin."""

    sight: float
    most_clouds: int


#: Jumps that are accepted this often soon fill any mode that the proposal covers at all.
_MIXING = 0.12
_IF_MIXING, _IF_SLOW, _MARGIN = _Search(0.99, 4), _Search(0.5, 8), 1.0
_FAR = 7.0  # scouts are tried in the order of ln L plus how far out of sight they are, up to this
_COPIES, _STEP, _MOST_ROUNDS = 100, 0.5, 30
_SCATTER = Plan(POSTERIOR, steps=40, kept=4, spacing=5, cycle=(AXIS, AXIS, WALK))
_SPREAD = Plan(POSTERIOR, steps=24, kept=6, spacing=4, draws=6, cycle=(AXIS, JUMP, WALK, NEAR))
_PATIENCE, _GROWTH = 3, 0.3  # a cloud has its rough mass if so many rounds add less to ln Z
_FILL, _FILL_COPIES, _FILL_COMPONENTS = _SPREAD._replace(cycle=CYCLE), 400, 8
_FILL_PATIENCE, _FILL_GROWTH, _MOST_FILL_ROUNDS = 5, 0.03, 40
_ROUNDS_AHEAD = 6  # growth slows, so it adds less in all than so many more of the latest rounds
_FEWEST_UNSEEN = 0.3  # of a cloud: with fewer out of sight, it has joined the chains
#: In mean ln L, below the chains'. A fainter mode matters only if it is too broad to be lost.
_TOO_FAINT = 4.0
_CORE = 0.8  # the share of a cloud whose place is compared with the chains'
#: Of the posterior. To lose a mode of this share costs a divergence of 0.005 bits.
_MATTERS = 0.01
_ENOUGH = 0.5  # of the chains that a mode should have: jumps bring the others
_FEWEST_MOVED = 0.06  # of the chains, so that the proposal's fit sees the mode


def edge_of_sight(ratios: Floats, search: _Search = _IF_MIXING) -> float:
    """The ln(target / q) beyond which the proposal of chains with these ratios does not reach."""
    return float(np.quantile(ratios[:, -1], search.sight)) + _MARGIN


def with_lost_modes(mover: Mover, state: State, trails: list[Trails]) -> State:
    """After a round at the posterior: the state without scouts, and with chains in their modes."""
    search = _IF_MIXING if state.jump_rate > _MIXING else _IF_SLOW
    ratios = np.concatenate([half.ratios for half in trails])
    drawn = np.concatenate([half.drawn_ratios for half in trails])
    limit = edge_of_sight(ratios, search)
    lowest = float(state.population[..., -1].mean()) - _TOO_FAINT
    known = _Known(state, diagnostics.bridge(ratios, drawn)[0], limit, lowest)
    heights, own_ratios = state.scouts[:, -1], mover.ratios(state.proposals[0], state.scouts[:, 1:])
    promise = heights + np.minimum(own_ratios - np.median(ratios[:, -1]), _FAR)
    order = np.argsort(-promise, kind="stable")
    scouts = state.scouts[order[((own_ratios > limit) & (heights > lowest))[order]]]
    for _ in range(search.most_clouds):
        if not len(scouts):
            break
        own, cloud, log_mass = _spread(mover, known, scouts[0])
        if known.share(log_mass) > _MATTERS and _lacks_chains(mover, known, own, cloud):
            own, cloud, log_mass = _filled(mover, known, cloud)
            known = known.with_mode(rows_of(cloud)[:, -1], log_mass, mover.rng)
        others = scouts[1:]
        scouts = others[mover.ratios(own, others[:, 1:]) > cloud.ratios.max() + _MARGIN]
    return dataclasses.replace(known.state, scouts=np.empty(0))


class _Known(NamedTuple):
    """What the chains know."""

    state: State
    log_mass: float
    limit: float  # of ln(target / q), beyond which is out of their sight
    lowest: float  # the mean ln L of the faintest mode that could matter

    def share(self, log_mass: float) -> float:
        """Of the posterior, for a mode that they lack."""
        return float(expit(log_mass - self.log_mass))

    def has_met(self, mover: Mover, rows: Floats) -> bool:
        """Whether a cloud has joined the chains, so that further mass would be counted twice."""
        ratios = mover.ratios(self.state.proposals[0], rows)
        return bool(np.mean(ratios > self.limit) < _FEWEST_UNSEEN)

    def with_mode(self, rows: Floats, log_mass: float, rng: np.random.Generator) -> "_Known":
        """With chains of both halves moved to these rows."""
        population, count = self.state.population.copy(), self.state.recovered_modes + 1
        share = np.clip(self.share(log_mass), _FEWEST_MOVED, 1 - _FEWEST_MOVED)
        moved = rng.random(population.shape[:2]) < share
        population[moved] = rows[rng.integers(len(rows), size=(moved.sum(), population.shape[2]))]
        state = dataclasses.replace(self.state, population=population, recovered_modes=count)
        return self._replace(state=state, log_mass=float(np.logaddexp(self.log_mass, log_mass)))


def _spread(mover: Mover, known: _Known, scout: Floats) -> tuple[Proposal, Trails, float]:
    """A scout's cloud, with its proposal and ln of its mass.

    That mass grows by a factor of two or three in a round, from as little as a millionth of the
    mode's. So the cloud goes on until it ceases to grow, or plainly will not matter.
    """
    chains_proposal, masses = known.state.proposals[0], [-math.inf] * _PATIENCE
    cloud = mover.run(chains_proposal, _SCATTER, _copies(mover, known.state, scout), scout[0])
    for _ in range(_MOST_ROUNDS):
        own = _fitted_to(mover, cloud, 1, None)
        cloud = mover.run(own, _SPREAD, rows_of(cloud)[:, -1], _STEP)
        rows = rows_of(cloud)[:, -1]
        masses.append(diagnostics.bridge(cloud.ratios, cloud.drawn_ratios)[0])
        foreseen = masses[-1] + _ROUNDS_AHEAD * (masses[-1] - masses[-3]) / 2
        if (
            masses[-1] < masses[-1 - _PATIENCE] + _GROWTH
            or known.share(foreseen) < _MATTERS
            or rows[:, -1].mean() < known.lowest
            or known.has_met(mover, rows)
            or (known.share(masses[-1]) > _MATTERS and not _lacks_chains(mover, known, own, cloud))
        ):
            break
    return own, cloud, masses[-1]


def _filled(mover: Mover, known: _Known, cloud: Trails) -> tuple[Proposal, Trails, float]:
    """As `_spread`, with more copies and a proposal that can bend.

    A mode can be a curved ridge, of which one component reaches a third. Among the other chains,
    whose proposal has little to spare for it, the rest would fill too slowly for any check to see.
    """
    own, masses = None, []
    for _ in range(_MOST_FILL_ROUNDS):
        own = _fitted_to(mover, cloud, _FILL_COMPONENTS, own)
        rows = rows_of(cloud)[:, -1]
        cloud = mover.run(own, _FILL, np.resize(rows, (_FILL_COPIES, rows.shape[1])), _STEP)
        masses.append(diagnostics.bridge(cloud.ratios, cloud.drawn_ratios)[0])
        if known.has_met(mover, rows_of(cloud)[:, -1]):
            break
        if len(masses) >= 2 * _FILL_PATIENCE:
            earlier, later = np.reshape(masses[-2 * _FILL_PATIENCE :], (2, -1)).mean(axis=1)
            if later < earlier + _FILL_GROWTH:
                break
    assert own is not None
    return own, cloud, masses[-1]


def _fitted_to(mover: Mover, cloud: Trails, components: int, previous: Proposal | None) -> Proposal:
    cubes = cloud.cubes.reshape(-1, cloud.cubes.shape[2])
    weights = np.full(len(cubes), 1 / len(cubes))
    return fit_proposal(mover.coordinates, cubes, weights, components, previous, mover.rng)


def _copies(mover: Mover, state: State, scout: Floats) -> Floats:
    """Local steps leave the calibration alone, so its spread is taken from the chains."""
    cubes, nuisance = np.tile(scout[1:-1], (_COPIES, 1)), mover.coordinates.nuisance
    chains = state.population[0, :, -1]
    cubes[:, nuisance] = np.resize(chains[:, nuisance], (_COPIES, len(nuisance)))
    return np.column_stack([cubes, mover.evaluate(cubes).log_likelihoods])


def _lacks_chains(mover: Mover, known: _Known, own: Proposal, cloud: Trails) -> bool:
    """Whether too few are where the weights of the cloud's draws are under a bound.

    The mean of such weights is the mass of that place, whether or not the cloud has settled.
    """
    bound, drawn = np.quantile(cloud.ratios, _CORE), cloud.drawn_ratios
    log_mass = logsumexp(np.where(drawn < bound, drawn, -np.inf)) - math.log(drawn.size)
    inside = np.mean(mover.ratios(own, np.concatenate(known.state.population[:, :, -1])) < bound)
    return bool(inside < _ENOUGH * known.share(log_mass))
