"""Setting compiled chains to work from rows of the chart's cube, and counting their calls."""

from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.priors.transform import Floats, rescale_rows
from bilby_roq_pv2.sampler.smc.coordinates import choose_coordinates
from bilby_roq_pv2.sampler.smc.fitting import from_cube
from bilby_roq_pv2.sampler.smc.moves import (
    AXIS,
    CALLS,
    JUMP,
    NEAR,
    WALK,
    Chains,
    Evaluated,
    Level,
    Points,
    Trails,
    locate_rows,
)
from bilby_roq_pv2.sampler.smc.path import POSTERIOR
from bilby_roq_pv2.sampler.smc.proposal import Proposal
from bilby_roq_pv2.sampler.streams import new_seeds
from bilby_roq_pv2.sampler.workers import Pending, Workers

#: The moves that a chain makes in turn.
CYCLE = (JUMP, NEAR, JUMP, WALK, JUMP, NEAR)
#: Those for a level at which hardly any jump is accepted.
LOCAL_CYCLE = (JUMP, NEAR, AXIS, WALK, NEAR, AXIS)
_ACCEPTANCE = 0.3  # of the two kinds of step


class Plan(NamedTuple):
    """What some chains are to do. See `Chains`."""

    level: Level
    steps: int
    kept: int = 1
    spacing: int = 1
    draws: int = 0
    near_step: float = 0.7
    cycle: tuple[int, ...] = CYCLE


class Mover:
    """The workers and the coordinates of a run. A row is the chart's cube, then ln L."""

    def __init__(self, workers: Workers, rng: np.random.Generator) -> None:
        self.workers, self.rng, self.prior = workers, rng, workers.problem.prior
        trials = getattr(workers.problem.target()[1], "phase_trials", 0)
        self.coordinates = choose_coordinates(workers.problem, trials)
        self.calls_a_point = 1 + int(self.coordinates.chart["phase"]["trials"][0])
        self.calls = 0

    def locate(self, cubes: Floats) -> tuple[Floats, Floats]:
        """The quantiles of the priors at rows of the chart's cube, and the prior's density."""
        units, densities = np.array(cubes, order="C"), np.empty(len(cubes))
        locate_rows(*self.coordinates[:2], self.prior, units, densities)
        return units, densities

    def values(self, cubes: Floats) -> Floats:
        """The parameters at rows of the chart's cube."""
        if self.calls_a_point > 1:
            return self.evaluate(cubes).values
        return rescale_rows(self.prior, self.locate(cubes)[0].clip(0, 1))[0]

    def evaluate(self, cubes: Floats) -> Evaluated:
        """ln L at rows of the chart's cube."""
        values = rescale_rows(self.prior, self.locate(cubes)[0].clip(0, 1))[0]
        points = Points(self.coordinates.chart, values, np.zeros(len(values), dtype=np.uint64))
        self.calls += len(values) * self.calls_a_point
        return self.workers.finish(self.workers.start(points))

    def start(
        self, proposal: Proposal, plan: Plan, rows: Floats, walk_steps: Floats | float
    ) -> Pending[Trails]:
        """Set the other threads to work on a chain from each row."""
        cubes = rows[:, :-1].copy()
        chains = Chains(
            *self.coordinates[:2],
            proposal,
            plan.level,
            plan.steps,
            plan.kept,
            plan.spacing,
            plan.draws,
            plan.near_step,
            np.array(plan.cycle),
            np.full(len(rows), walk_steps, dtype=float),
            cubes,
            from_cube(proposal, cubes),
            rows[:, -1].copy(),
            new_seeds(self.rng, len(rows)),
        )
        return self.workers.start(chains)

    def finish(self, *pending: Pending[Trails]) -> list[Trails]:
        """Batches, in the order in which they were started."""
        trails = [self.workers.finish(*pending[n : n + 2]) for n in range(len(pending))]
        self.calls += sum(int(one.tallies[:, CALLS].sum()) for one in trails)
        return trails

    def run(
        self, proposal: Proposal, plan: Plan, rows: Floats, walk_steps: Floats | float
    ) -> Trails:
        """`start` and `finish`."""
        return self.finish(self.start(proposal, plan, rows, walk_steps))[0]

    def ratios(self, proposal: Proposal, rows: Floats) -> Floats:
        """ln(posterior / q) at each row, which a step of no length finds."""
        return self.run(proposal, Plan(POSTERIOR, 1, cycle=(WALK,)), rows, 0.0).ratios[:, 0]


def rows_of(*batches: Trails) -> Floats:
    """(chain, state, column), for one batch after the other."""
    states, size = batches[0].cubes.shape[1:]
    rows = np.empty((sum(len(batch.cubes) for batch in batches), states, size + 1))
    np.concatenate([batch.cubes for batch in batches], out=rows[..., :-1])
    np.concatenate([batch.log_likelihoods for batch in batches], out=rows[..., -1])
    return rows


def tuned(steps: Floats | float, rates: Floats | float, shortest: float, most: float = 2) -> Floats:
    """The next step sizes, given the shares of the last that were accepted."""
    return np.clip(steps * np.exp(3 * (rates - _ACCEPTANCE)), shortest, most)
