"""Metropolis-Hastings chains at one level of the path, each run whole in compiled code."""

import copy
import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, kernel, routine, without_reference_counts
from bilby_roq_pv2.compiler.lanes import LANES
from bilby_roq_pv2.priors.transform import CompiledPrior, Floats, Integers, new_point
from bilby_roq_pv2.sampler.problem import RULED_OUT, Problem, Target
from bilby_roq_pv2.sampler.smc import proposal as q
from bilby_roq_pv2.sampler.smc.chart import locate
from bilby_roq_pv2.sampler.smc.phase import Overlaps, shifted_log_likelihood
from bilby_roq_pv2.sampler.smc.proposal import Proposal
from bilby_roq_pv2.sampler.streams import (
    Seeds,
    Stream,
    take_ticket,
    uniform,
)
from bilby_roq_pv2.sampler.workers import INVALID, STEPS

#: The kinds of move: an independent draw, a Crank-Nicolson step, a random walk, and a walk along
#: one axis.
JUMP, NEAR, WALK, AXIS = MOVES = range(4)
_KINDS = len(MOVES)
#: The further columns of `Trails.tallies`: calls, and accepted moves of each kind.
CALLS, ACCEPTED = 2, 3


class Level(NamedTuple):
    """The distribution prior × exp(power × min(ln L, cap))."""

    power: float
    cap: float


class Trails(NamedTuple):
    """What chains found, one a row. A ratio is ln(target / q)."""

    cubes: Floats  # (chains, kept states, dimensions)
    log_likelihoods: Floats  # (chains, kept states)
    ratios: Floats  # at the kept states
    drawn_ratios: Floats  # at every independent draw, if they were asked for
    tallies: Integers
    invalid_values: Floats  # if there was any: a point whose ln L was NaN or +inf


class Chains(NamedTuple):
    """Chains that share a level and a proposal."""

    chart: np.ndarray
    is_plain: np.ndarray
    proposal: Proposal
    level: Level
    steps: int
    kept: int  # states: the last, and others ``spacing`` steps apart
    spacing: int
    draws: int  # how many independent draws to record
    near_step: float
    cycle: Integers  # the kinds of move that a chain makes in turn
    walk_steps: Floats  # this and the rest are each chain's own
    cubes: Floats  # where each starts,
    ys: Floats  # the same in the proposal's space,
    log_likelihoods: Floats
    seeds: Seeds

    def part(self, rows: Integers) -> "Chains":
        own = {name: getattr(self, name)[rows] for name in self._fields[-5:]}
        return copy.deepcopy(self._replace(**own))

    def new_ends(self) -> Trails:
        count, size = self.cubes.shape
        return Trails(
            np.empty((count, self.kept, size)),
            np.empty((count, self.kept)),
            np.empty((count, self.kept)),
            np.empty((count, self.draws)),
            np.zeros((count, ACCEPTED + _KINDS), dtype=np.int64),
            np.zeros((count, size)),
        )

    def run(self, problem: Problem, ends: Trails, tickets: Integers, most: int) -> None:
        _run_chains(problem.prior, *_likelihood(problem), self, ends, tickets, most)


class Points(NamedTuple):
    """Values of the sampled parameters, as `locate` gives them, whose ln L is wanted."""

    chart: np.ndarray
    values: Floats
    seeds: Seeds  # unused, but for their number

    def part(self, rows: Integers) -> "Points":
        return Points(self.chart.copy(), self.values[rows], self.seeds[rows])

    def new_ends(self) -> "Evaluated":
        tallies = np.zeros((len(self.values), 2), dtype=np.int64)
        return Evaluated(np.empty(len(self.values)), tallies, self.values.copy())

    def run(self, problem: Problem, ends: "Evaluated", tickets: Integers, most: int) -> None:
        _evaluate(problem.prior, *_likelihood(problem), self.chart, ends, tickets, most)


class Evaluated(NamedTuple):
    """ln L at `Points`: minus infinity where they are ruled out or invalid."""

    log_likelihoods: Floats
    tallies: Integers
    values: Floats  # with the true phase

    @property
    def invalid_values(self) -> Floats:
        return self.values


def _likelihood(problem: Problem) -> tuple[Target, Overlaps]:
    """The calling thread's target, and where it leaves each detector's (d|h), if it has such."""
    target, compiled = problem.target()
    return target, Overlaps(*getattr(compiled, "overlaps", (np.empty(0), np.empty(0, np.int64))))


class Place(NamedTuple):
    """A chain's place, with what `proposal.log_density` found there."""

    y: Floats
    cube: Floats
    squares: Floats
    parts: Floats


@inline
def _propose(
    chains: Chains,
    row: int,
    move: int,
    stream: Stream,
    scratch: q.Scratch,
    here: Place,
    new: Floats,
) -> None:
    # Steps of many sizes, since the best one differs from place to place.
    jitter = math.exp(2 * uniform(stream) - 1)
    if move == JUMP:
        q.draw(chains.proposal, stream, scratch, here.y, new)
    elif move == NEAR:
        step = min(chains.near_step * jitter, 1.0)
        q.step_near(chains.proposal, stream, scratch, step, here.squares, here.parts, here.y, new)
    elif move == WALK:
        q.walk(chains.proposal, stream, scratch, chains.walk_steps[row] * jitter, here.y, new)
    else:
        q.walk(chains.proposal, stream, scratch, jitter * jitter, here.y, new)
        axis = int(uniform(stream) * chains.proposal.centres.shape[1])
        moved = new[axis]
        _copy(here.y, new)
        new[axis] = moved


@inline
def _new_place(proposal: Proposal) -> Place:
    size = len(proposal.order)
    return Place(np.empty(size), np.empty(size), np.empty(LANES), np.empty(LANES))


@without_reference_counts
@inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@inline
def _densities(
    prior: CompiledPrior, chains: Chains, state: Place, scratch: q.Scratch, point: Floats
) -> tuple[float, float]:
    """ln of the prior and of q at ``state.y``, both in y. It fills the rest, and ``point``."""
    log_prior = q.to_cube(chains.proposal, state.y, scratch, state.cube)
    if log_prior > -math.inf:
        _copy(state.cube, scratch.z)
        log_prior += math.log(locate(chains.chart[0], chains.is_plain, prior, scratch.z, point))
    log_q = q.log_density(chains.proposal, scratch, state.y, state.squares, state.parts)
    return log_prior, log_q + chains.proposal.log_constant


class Workspace(NamedTuple):
    """All that a step writes to is the thread's own: shared cache lines would stall the others."""

    here: Place
    there: Place
    scratch: q.Scratch
    point: Floats
    arguments: Floats
    overlaps: Overlaps
    tallies: Integers
    stream: Stream


@without_reference_counts
@routine
def _run_chain(
    prior: CompiledPrior, target: Target, chains: Chains, row: int, out: Trails, space: Workspace
) -> None:
    here, there, scratch, point, arguments, overlaps, tallies, stream = space
    stream[0] = chains.seeds[row]
    for index in range(len(tallies)):
        tallies[index] = 0
    (power, cap), phase = chains.level, chains.chart[0].phase
    _copy(chains.ys[row], here.y)
    log_likelihood = chains.log_likelihoods[row]
    log_target, log_q = _densities(prior, chains, here, scratch, point)
    log_target += power * min(log_likelihood, cap)
    _copy(chains.cubes[row], here.cube)
    draws = 0
    for step in range(chains.steps):
        move = chains.cycle[step % len(chains.cycle)]
        _propose(chains, row, move, stream, scratch, here, there.y)
        new_prior, new_q = _densities(prior, chains, there, scratch, point)
        needed = log_target + math.log(uniform(stream)) + (0.0 if move >= WALK else new_q - log_q)
        new_likelihood = -math.inf
        # Under a cap, many moves fail whatever the likelihood is.
        if new_prior > -math.inf and new_prior + power * cap > needed:
            tallies[CALLS] += 1 + phase.trials
            new_likelihood = shifted_log_likelihood(phase, target, overlaps, point, arguments)
            if not new_likelihood < math.inf:
                tallies[INVALID] += 1
                _copy(point[: len(here.y)], out.invalid_values[row])
            if not RULED_OUT < new_likelihood < math.inf:
                new_likelihood = -math.inf
        new_target = new_prior + power * min(new_likelihood, cap)
        if move == JUMP and draws < chains.draws:
            out.drawn_ratios[row, draws] = new_target - new_q
            draws += 1
        if new_target > needed:
            tallies[ACCEPTED + move] += 1
            here, there = there, here
            log_target, log_q, log_likelihood = new_target, new_q, new_likelihood
        later, remainder = divmod(chains.steps - 1 - step, chains.spacing)
        if remainder == 0 and later < chains.kept:
            place = chains.kept - 1 - later
            _copy(here.cube, out.cubes[row, place])
            out.log_likelihoods[row, place] = log_likelihood
            out.ratios[row, place] = log_target - log_q
    tallies[STEPS] = chains.steps
    _copy(tallies, out.tallies[row])


@kernel
def _run_chains(
    prior: CompiledPrior,
    target: Target,
    overlaps: Overlaps,
    chains: Chains,
    out: Trails,
    tickets: Integers,
    most: int,
) -> None:
    space = Workspace(
        _new_place(chains.proposal),
        _new_place(chains.proposal),
        q.new_scratch(chains.proposal),
        new_point(prior),
        np.empty(len(target.slots)),
        overlaps,
        np.empty(ACCEPTED + _KINDS, np.int64),
        np.empty(1, np.uint64),
    )
    for _ in range(most):
        row: int = take_ticket(tickets)  # type: ignore[call-arg]
        if row >= len(chains.seeds):
            return
        _run_chain(prior, target, chains, row, out, space)


@kernel
def _evaluate(
    prior: CompiledPrior,
    target: Target,
    overlaps: Overlaps,
    chart: np.ndarray,
    out: Evaluated,
    tickets: Integers,
    most: int,
) -> None:
    point, arguments = new_point(prior), np.empty(len(target.slots))
    for _ in range(most):
        row: int = take_ticket(tickets)  # type: ignore[call-arg]
        if row >= len(out.values):
            return
        _copy(out.values[row], point)
        found = shifted_log_likelihood(chart[0].phase, target, overlaps, point, arguments)
        _copy(point[: out.values.shape[1]], out.values[row])
        out.tallies[row, INVALID] = not found < math.inf
        out.log_likelihoods[row] = found if RULED_OUT < found < math.inf else -math.inf


@kernel
def locate_rows(
    chart: np.ndarray, is_plain: np.ndarray, prior: CompiledPrior, units: Floats, densities: Floats
) -> None:
    """`locate` for each row of ``units``, which it turns into quantiles."""
    point = new_point(prior)
    for row in range(len(units)):
        densities[row] = locate(chart[0], is_plain, prior, units[row], point)
