"""A run that starts from weighted samples of a nearby posterior, in place of the prior.

The samples join the path at the power of the likelihood that suits how badly they fit. There the
chains first settle, which also spreads them beyond the samples, and the usual rounds follow.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.smc import diagnostics, path
from bilby_roq_pv2.sampler.smc.inverse import cubes_of
from bilby_roq_pv2.sampler.smc.mover import CYCLE, Plan
from bilby_roq_pv2.sampler.smc.moves import JUMP, Level
from bilby_roq_pv2.sampler.smc.run import Run
from bilby_roq_pv2.sampler.smc.state import State
from bilby_roq_pv2.sampler.workers import Workers

_CHAINS = 250  # in each half: fewer than from the prior, where they must find the signal
_STARTS = 4  # samples for each chain
_MOST_SETTLING = 12  # rounds
_SETTLED_JUMPS, _SETTLED_DRIFT = 2.0, 0.4  # see `State`
_SETTLED_GAIN = 0.05  # in ln Z, over a round
_WEIGHING_CYCLES = 2


class Samples(NamedTuple):
    """Rows of the sampled parameters, and ln of the weights that lead towards the posterior."""

    values: Floats
    log_weights: Floats


class WarmRun(Run):
    """A `Run` from samples."""

    most_climbs = 1  # another would set out from the same samples

    def __init__(
        self,
        workers: Workers,
        allowed_share: float,
        wanted: int,
        rng: np.random.Generator,
        samples: Samples,
    ) -> None:
        super().__init__(workers, allowed_share, wanted, rng)
        self.samples = samples

    def start(self) -> State:
        """Chains that have settled at their first level."""
        return self._start(max(_CHAINS, self.wanted // 20), [])

    def _start(self, chains: int, failures: list[float]) -> State:
        log_weights = self.samples.log_weights
        weights = softmax(_flattening(log_weights) * log_weights)
        # No sample is in both halves, so that their agreement means something.
        halves = np.array_split(self.rng.permutation(len(weights)), 2)
        population = np.array([self._half(rows, weights[rows], chains) for rows in halves])
        shortfall = (softmax(log_weights) - weights) @ log_weights
        # At the power β, ln L lies d / 2β below its peak.
        size = len(self.mover.prior.dimensions) - len(self.mover.coordinates.nuisance)
        level = Level(size / (size + 2 * float(shortfall)) / 2 ** len(failures), math.inf)
        shares = math.log(self.allowed_share), 0.0
        state = State(population, *shares, {}, {}, 0, failures, level, jumps=0.0)
        log_evidence = -math.inf
        for _ in range(_MOST_SETTLING):
            state = self._climb(state, level)
            # Chains that still spread along a ridge show in ln Z long after ln L has settled.
            before, log_evidence = log_evidence, self._weigh(state)
            is_mixed = state.jumps >= _SETTLED_JUMPS and abs(state.drift) <= _SETTLED_DRIFT
            if is_mixed and log_evidence - before <= _SETTLED_GAIN:
                break
        return self._stamped(dataclasses.replace(state, path_log_evidence=log_evidence))

    def _half(self, rows: np.ndarray, weights: Floats, chains: int) -> Floats:
        """(chain, state, column), drawn from these rows of the samples."""
        chosen, repeats = path.resample(weights, _STARTS * chains, self.rng)
        cubes = self._cubes(self.samples.values[rows[chosen]])
        found = np.column_stack([cubes, self.mover.evaluate(cubes).log_likelihoods])
        is_usable = (found[:, -1] > -np.inf) & (self.mover.locate(cubes)[1] > 0)
        if not is_usable.any():
            raise ValueError("The priors or the likelihood rule out every sample to start from.")
        found = self.rng.permutation(np.repeat(found, repeats * is_usable, axis=0))
        return np.resize(found, (chains, _STARTS, found.shape[1]))

    def _cubes(self, values: Floats) -> Floats:
        """The chart counts the phase from the best one, which a call at a phase of 0 reveals."""
        charts, prior = self.mover.coordinates.chart, self.mover.prior
        cubes, phase = cubes_of(charts, prior, values), charts[0]["phase"]
        if not phase["trials"]:
            return cubes
        slot, values = phase["slot"], values.copy()
        cubes[:, slot] = 0.0
        from_best = values[:, slot] - self.mover.values(cubes)[:, slot]
        values[:, slot] = phase["start"] + from_best % phase["width"]
        return cubes_of(charts, prior, values)

    def _weigh(self, state: State) -> float:
        """ln Z at the first level, from which the path's estimate goes on."""
        steps, draws = _WEIGHING_CYCLES * len(CYCLE), _WEIGHING_CYCLES * CYCLE.count(JUMP)
        plan = Plan(state.level, steps, steps // 2, 2, draws, state.near_step)
        trails = self.mover.run(
            state.proposals[1], plan, state.population[0, :, -1], state.walk_step
        )
        return diagnostics.bridge(trails.ratios, trails.drawn_ratios)[0] - state.log_allowed_share


def _flattening(log_weights: Floats) -> float:
    """The highest power of the weights, up to 1, that leaves half of the samples effective."""
    powers = np.geomspace(1, 1e-4, 60)
    shares = 1 / np.sum(softmax(np.outer(powers, log_weights), axis=1) ** 2, axis=1)
    return float(powers[shares >= len(log_weights) / 2].max(initial=0.0))
