"""Sequential Monte Carlo (Del Moral, Doucet & Jasra 2006) with two crossed halves.

Each round reweights the population to the next level of the path, resamples it, and moves it by
Markov chains, whose states are all kept for the next round (Dau & Chopin 2022, arXiv:2011.02328).
Each half of the chains moves with the proposal that was fitted to the other half. A proposal that
is fitted to a chain's own past biases the posterior, in the same way for every seed.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.smc import clouds, diagnostics, mirror, path, scouts
from bilby_roq_pv2.sampler.smc.fitting import fit_proposal
from bilby_roq_pv2.sampler.smc.mover import CYCLE, LOCAL_CYCLE, Mover, Plan, rows_of, tuned
from bilby_roq_pv2.sampler.smc.moves import ACCEPTED, JUMP, MOVES, NEAR, WALK, Level, Trails
from bilby_roq_pv2.sampler.smc.path import POSTERIOR
from bilby_roq_pv2.sampler.smc.proposal import Proposal
from bilby_roq_pv2.sampler.smc.state import State
from bilby_roq_pv2.sampler.smc.verdict import MOST_MODES, Verdict, first_length
from bilby_roq_pv2.sampler.streams import new_seeds
from bilby_roq_pv2.sampler.workers import Workers

Found = TypeVar("Found")

_CHAINS = 500  # in each half, at the first attempt
_FIRST_DRAWS = 20  # from the prior, for each chain
_FEWEST_USABLE = 0.25  # of so many draws must have a likelihood, or more are made
_MOST_KEPT = 24  # states of a chain, on the path
#: Accepted by the mean chain before a level is left: at the first attempt, and at the second.
_JUMPS = (2.0, 6.0)
_WARM_UP_JUMPS = 4.5
_DRIFT = 0.4  # in the tempered ln L along the chains, above which a level is repeated
_MOST_STEPS, _MOST_REPEATS, _MOST_ROUNDS = 120, 3, 400
#: In a round of the first attempt. The posterior does not need the path to have mixed, only to have
#: kept the modes, and the checks and the scouts see to that.
_FIRST_STEPS = 60
_MOST_DEALS = 2
_RUGGED = 0.08  # a rate of jumps at the end of the path, below which it is climbed again
_PARTED = 0.04  # a rate of jumps below which the halves may have lost sight of each other
_FUTILE = 0.03  # and one below which local steps are worth more than jumps
_SHORTEST_STEP = 0.05  # no step is short enough if interleaved periods are unlike
_SHARES = np.bincount(CYCLE) / len(CYCLE)


class Effort(NamedTuple):
    """How a proposal is fitted."""

    components: int
    points_a_chain: int


_ON_THE_PATH, _AT_THE_END = Effort(8, 6), Effort(16, 20)


def _has_settled(state: State) -> bool:
    """Whether the chains may leave their level."""
    most_repeats = _MOST_REPEATS if state.failures else 0
    is_mixed = state.jumps >= _JUMPS[0] or state.repeats >= most_repeats
    return is_mixed and state.drift <= _DRIFT


def _has_arrived(state: State) -> bool:
    return state.level == POSTERIOR and (_has_settled(state) or state.is_cut_short)


class Run:
    """The rules that take one `State` to the next."""

    most_climbs = 3

    def __init__(
        self, workers: Workers, allowed_share: float, wanted: int, rng: np.random.Generator
    ) -> None:
        self.workers, self.wanted, self.rng = workers, wanted, rng
        self.mover, self.allowed_share = Mover(workers, rng), allowed_share

    def resume(self, state: State) -> None:
        """Take up the random numbers and the tallies where a state left them."""
        self.rng.bit_generator.state = state.random_state
        self.workers.tallies, self.mover.calls = dict(state.tallies), state.calls

    def _stamped(self, state: State) -> State:
        """With all that `resume` takes up."""
        return dataclasses.replace(
            state,
            random_state=self.rng.bit_generator.state,
            tallies=dict(self.workers.tallies),
            calls=self.mover.calls,
        )

    def start(self) -> State:
        """Draws from the prior."""
        return self._start(max(_CHAINS, self.wanted // 20), [])

    def start_again(self, failed: State, verdict: Verdict) -> State:
        """Another attempt, with twice the chains. They make more jumps at each level."""
        failures = [*failed.failures, verdict.log_evidence]
        again = self._start(2 * failed.population.shape[1], failures)
        return dataclasses.replace(again, reserve=scouts.in_every_mode(failed))

    def _start(self, chains: int, failures: list[float]) -> State:
        found: list[Floats] = []
        count, tried = 2 * chains * _FIRST_DRAWS, 0
        while sum(map(len, found)) < count * _FEWEST_USABLE:
            cubes = self._draw_from_prior(count)
            log_likelihoods = self.mover.evaluate(cubes).log_likelihoods
            found.append(np.column_stack([cubes, log_likelihoods])[log_likelihoods > -np.inf])
            tried += count
        rows = np.concatenate(found)
        population = np.resize(rows, (2, chains, len(rows) // (2 * chains), rows.shape[1]))
        shares = math.log(self.allowed_share), math.log(len(rows) / tried)
        first = scouts.first(self.mover, population)
        return self._stamped(State(population, *shares, {}, {}, 0, failures, scouts=first))

    def error_of_support(self, state: State) -> float:
        """Of `State.log_support`, which `_start` counted."""
        share, count = math.exp(state.log_support), 2 * state.population.shape[1] * _FIRST_DRAWS
        return math.sqrt((1 - share) / (count * max(share, _FEWEST_USABLE)))

    def _draw_from_prior(self, count: int) -> Floats:
        """By rejection from the chart's cube.

        Where the prior is densest it is drawn a little too seldom, which the first chains mend.
        """
        size = len(self.mover.prior.dimensions)

        def draw(_: int, rng: np.random.Generator) -> Floats:
            found: list[Floats] = []
            top = 0.0
            while sum(map(len, found)) < count // 2:
                cubes = rng.random((count, size))
                densities = self.mover.locate(cubes)[1]
                if densities.any():
                    top = top or float(np.quantile(densities[densities > 0], 0.99))
                found.append(cubes[rng.random(count) * top < densities])
            return np.concatenate(found)[: count // 2]

        return np.concatenate(self._for_halves(draw))

    def _for_halves(self, work: Callable[[int, np.random.Generator], Found]) -> list[Found]:
        rngs = [np.random.default_rng(seed) for seed in new_seeds(self.rng, 2)]
        if self.workers.count == 1:
            return [work(0, rngs[0]), work(1, rngs[1])]
        second = self.workers.threads.submit(work, 1, rngs[1])
        return [work(0, rngs[0]), second.result()]

    def advance(self, state: State, verdict: Verdict | None) -> State:
        """One round of chains."""
        return self._stamped(self._next(state, verdict))

    def _next(self, state: State, verdict: Verdict | None) -> State:
        if verdict is not None and verdict.is_rising:
            return self._sample(self._begun_again(state), None)
        if verdict is not None and verdict.has_clones and state.deals < _MOST_DEALS:
            return self._free_clones(state)
        if verdict is not None:
            return self._sample(state, verdict)
        if not _has_arrived(state):
            return self._along_the_path(state)
        if state.spacing:
            return self._sample(state, None)
        found = scouts.with_reserve(state)
        if self._needs_another_climb(state):
            again = self._start(state.population.shape[1], [])
            return dataclasses.replace(again, reserve=found, climbs=state.climbs + 1)
        return self._warm_up(dataclasses.replace(state, scouts=found, reserve=np.empty(0)))

    def _along_the_path(self, state: State) -> State:
        if state.rounds >= _MOST_ROUNDS:
            return dataclasses.replace(self._climb(state, POSTERIOR), is_cut_short=True)
        if not _has_settled(state):
            return self._climb(state, state.level)
        return self._climb(state, path.next_level(state.population[..., -1].ravel(), state.level))

    def _needs_another_climb(self, state: State) -> bool:
        """Where the chains mix slowly, whether one climb finds a pocket is a matter of luck.

        Longer scouting hardly helps, and such samples cost several climbs anyway.
        """
        if state.failures or state.is_cut_short or state.climbs >= self.most_climbs:
            return False
        return state.climbs > 1 or state.jump_rate < _RUGGED

    def _steps_for(self, state: State, jumps: float, most: int) -> int:
        cycles = jumps / (max(state.jump_rate, 1e-6) * CYCLE.count(JUMP))
        return len(CYCLE) * min(max(math.ceil(cycles), 2), most // len(CYCLE))

    def _climb(self, state: State, level: Level) -> State:
        """A round at a level of the path."""
        if state.jump_rate < _PARTED:
            state = dataclasses.replace(state, population=self._dealt(state.population))
        is_repeat = level == state.level
        gain = path.reweight(state.population[..., -1].ravel(), state.level, level)[1]
        most = _MOST_STEPS if state.failures else _FIRST_STEPS
        steps = self._steps_for(state, _JUMPS[bool(state.failures)], most)
        spacing = math.ceil(0.75 * steps / _MOST_KEPT)
        new, trails = self._move(
            state, level, _ON_THE_PATH, steps, 3 * steps // 4 // spacing, spacing
        )
        heights = path.tempered(new.population[..., [0, -1], -1], level)
        jumps = min(half.tallies[:, ACCEPTED + JUMP].mean() for half in trails)
        return dataclasses.replace(
            new,
            scouts=scouts.follow(self.mover, new, trails),
            repeats=(state.repeats + 1) * is_repeat,
            jumps=float(jumps + (state.jumps if is_repeat else 0)),
            drift=float(np.diff(heights).mean()),
            path_log_evidence=state.path_log_evidence + gain,
        )

    def _dealt(self, population: Floats) -> Floats:
        chains = population.reshape(-1, *population.shape[2:])
        # In runs of neighbours, which are often copies of one ancestor and so belong together.
        runs = self.rng.permutation(len(chains))[np.arange(len(chains)) // 5]
        return chains[runs.argsort(kind="stable")].reshape(population.shape)

    def _begun_again(self, state: State) -> State:
        """With only the latest states, for the next proposals."""
        return dataclasses.replace(
            state,
            population=state.population[:, :, -int(state.turns[-1][0]) :],
            turns=[],
            unkept_turn=state.turns[-1],
            rises=state.rises + 1,
        )

    def _free_clones(self, state: State) -> State:
        """Begin the posterior again, with the chains dealt between the halves.

        Resampling multiplies a chain that sticks where its proposal is thin. Once each half has
        some of the copies, both proposals cover them, and they leave.
        """
        population = self._dealt(state.population[:, :, -_MOST_KEPT:])
        fresh = dataclasses.replace(
            state, population=population, turns=[], spacing=0, deals=state.deals + 1
        )
        return self._warm_up(self._warm_up(fresh))

    def _warm_up(self, state: State) -> State:
        """A round that is not kept, in which copies of one state part from each other."""
        steps = self._steps_for(state, _WARM_UP_JUMPS, 4 * _MOST_STEPS)
        spacing = math.ceil(steps / _MOST_KEPT)
        new, trails = self._move(state, POSTERIOR, _AT_THE_END, steps, steps // spacing, spacing)
        if len(new.scouts):
            new = clouds.with_lost_modes(self.mover, new, trails)
            if new.recovered_modes:
                return self._warm_up(new)
        # About two states for each accepted jump.
        spacing = math.ceil(min(0.5 / (max(new.jump_rate, 1e-6) * _SHARES[JUMP]), 40))
        return dataclasses.replace(new, spacing=spacing, unkept_turn=self._turn(trails))

    def _sample(self, state: State, verdict: Verdict | None) -> State:
        """A round at the posterior. Its states join those of the earlier ones."""
        so_far, kept = state.population.shape[2], first_length(state, self.goal(state))
        if verdict is not None:
            lack = self.goal(state) / verdict.effective_samples - 1
            kept = math.ceil(so_far * min(max(1.5 * lack + 0.1, 0.25), 1.0))
        # A short round would not repay a fit.
        is_short = verdict is not None and kept < first_length(state, self.goal(state)) / 2
        effort = None if is_short else _AT_THE_END
        new, trails = self._move(
            state, POSTERIOR, effort, kept * state.spacing, kept, state.spacing
        )
        late = scouts.late(new, trails)
        if len(late) and state.recovered_modes < MOST_MODES:
            new = clouds.with_lost_modes(self.mover, dataclasses.replace(new, scouts=late), trails)
            if new.recovered_modes > state.recovered_modes:
                return self._warm_up(dataclasses.replace(new, turns=[], spacing=0))
        earlier = [] if verdict is None else [state.population]
        return dataclasses.replace(
            new,
            population=np.concatenate([*earlier, new.population], axis=2),
            turns=[*state.turns, self._turn(trails)],
        )

    def _turn(self, trails: list[Trails]) -> list[float]:
        """One of `State.turns`."""
        halves = self._for_halves(
            lambda half, _: diagnostics.bridge(trails[half].ratios, trails[half].drawn_ratios)
        )
        return [trails[0].ratios.shape[1], *halves[0], *halves[1]]

    def goal(self, state: State) -> int:
        """Chains that never move would pass for one effective sample each: ask for two at least."""
        return max(self.wanted, 4 * state.population.shape[1])

    def _move(
        self, state: State, level: Level, effort: Effort | None, steps: int, kept: int, spacing: int
    ) -> tuple[State, list[Trails]]:
        """Fit the proposals, given an effort, and run each half's chains with the other's."""
        proposals, starts = state.proposals, state.population[:, :, -1]
        if effort is not None:
            fitted = self._for_halves(lambda n, rng: self._prepare(state, n, level, effort, rng))
            proposals, starts = (fitted[0][0], fitted[1][0]), np.array([one[1] for one in fitted])
        if level == POSTERIOR != state.level:
            starts = mirror.balanced(self.mover, np.concatenate(starts)).reshape(starts.shape)
        cycle = LOCAL_CYCLE if level != POSTERIOR and state.jump_rate < _FUTILE else CYCLE
        tried = np.bincount(np.resize(cycle, steps), minlength=len(MOVES)).clip(1)
        draws = int(tried[JUMP]) if level == POSTERIOR else 0
        plan = Plan(level, steps, kept, spacing, draws, state.near_step, cycle)
        pending = [
            self.mover.start(proposal, plan, rows, state.walk_step)
            for rows, proposal in zip(starts, proposals[::-1], strict=True)
        ]
        trails = self.mover.finish(*pending)
        rates = np.array([half.tallies[:, ACCEPTED:].mean(axis=0) / tried for half in trails])
        new = dataclasses.replace(
            state,
            population=rows_of(*trails).reshape(2, len(trails[0].cubes), kept, -1),
            level=level,
            proposals=proposals,
            rounds=state.rounds + 1,
            jump_rate=float(rates[:, JUMP].min()),
            near_step=float(tuned(state.near_step, rates[:, NEAR].mean(), _SHORTEST_STEP, 1)),
            walk_step=float(tuned(state.walk_step, rates[:, WALK].mean(), _SHORTEST_STEP)),
        )
        return new, trails

    def _prepare(
        self, state: State, half: int, level: Level, effort: Effort, rng: np.random.Generator
    ) -> tuple[Proposal, Floats]:
        """The proposal that one half gives at a level, and where that half's chains start."""
        chains = state.population[half]
        # Chain by chain: in the order of steps, systematic resampling would pick few chains.
        rows = chains.reshape(-1, chains.shape[2])
        weights = path.reweight(rows[:, -1], state.level, level)[0]
        count = effort.points_a_chain * len(chains)
        chosen, repeats = path.resample(weights, count, rng)
        previous = state.proposals[half] if state.proposals else None
        points = rows[chosen, :-1], repeats / count
        proposal = fit_proposal(self.mover.coordinates, *points, effort.components, previous, rng)
        if level == state.level:
            return proposal, chains[:, -1]
        return proposal, rows[np.repeat(*path.resample(weights, len(chains), rng))]
