"""Markov chains above a likelihood threshold, each run whole in compiled code.

The chain is that of bilby's ``acceptance-walk``: differential evolution (ter Braak 2006,
doi:10.1007/s11222-006-8769-1) in the unit cube. A step adds the difference of two live points,
half of the time whole, to hop between modes, and otherwise times 2.38 / √(2 n) and a Gamma(4, 1/4)
draw. It is accepted if it is inside the cube, the constraints and the threshold.
"""

import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, kernel, without_reference_counts
from bilby_roq_pv2.priors.transform import (
    PERIODIC,
    REFLECTIVE,
    CompiledPrior,
    Floats,
    Integers,
    is_allowed,
    new_point,
    rescale,
)
from bilby_roq_pv2.sampler.problem import Problem, Target, log_likelihood_at
from bilby_roq_pv2.sampler.streams import Seeds, Stream, new_seeds, take_ticket, uniform
from bilby_roq_pv2.sampler.workers import INVALID, STEPS

#: In `Jobs.starts`: no chain, but independent draws from the whole prior until one is accepted.
FROM_PRIOR = -1
#: The further columns of `Ends.tallies`. Calls are proposals inside the cube, as bilby counts them.
CALLS, ACCEPTED, LONGEST_STAY = range(2, 5)


class Ends(NamedTuple):
    """Where the chains ended, one a row."""

    units: Floats
    values: Floats
    log_likelihoods: Floats
    tallies: Integers
    invalid_values: Floats  # if there was any: a point whose lnL was NaN or +inf
    traces: Floats  # (chains, `Jobs.traced`, dimensions): where each was, at even steps


class Jobs(NamedTuple):
    """Chains that share their live points, threshold and length."""

    live: Floats  # (live points, dimensions), in the unit cube
    starts: Integers  # for each chain: the live point that it leaves from, or `FROM_PRIOR`
    seeds: Seeds
    threshold: float
    steps: int
    most_calls: int  # a chain that has made so many ends early
    traced: int = 0

    @classmethod
    def of(
        cls, live: Floats, starts: Integers, threshold: float, steps: int, rng: np.random.Generator
    ) -> "Jobs":
        """With a copy of the live points, which may change before the chains have run."""
        live, seeds = np.array(live, dtype=float, order="C"), new_seeds(rng, len(starts))
        return cls(live, starts, seeds, float(threshold), int(steps), int(steps) + 1)

    def part(self, rows: Integers) -> "Jobs":
        return self._replace(
            live=self.live.copy(), starts=self.starts[rows], seeds=self.seeds[rows]
        )

    def new_ends(self) -> Ends:
        count, dimensions = len(self.starts), self.live.shape[1]
        units, values, invalid = np.zeros((3, count, dimensions))
        tallies = np.empty((count, LONGEST_STAY + 1), dtype=np.int64)
        traces = np.empty((count, self.traced, dimensions))
        return Ends(units, values, np.empty(count), tallies, invalid, traces)

    def run(self, problem: Problem, ends: Ends, tickets: Integers, most: int) -> None:
        _run_chains(problem.prior, problem.target()[0], self, ends, tickets, most)


@inline
def _two_live_points(stream: Stream, count: int) -> tuple[int, int]:
    """Two different ones. As in bilby, the chain's start is among them.

    That matters with few live points: a chain that is stuck at its start can hop onto another.
    """
    first = int(uniform(stream) * count)
    second = int(uniform(stream) * (count - 1))
    return first, second + (second >= first)


@inline
def _step_scale(stream: Stream, dimensions: int) -> float:
    if uniform(stream) < 0.5:
        return 1.0
    # A Gamma(4) draw is the sum of four exponential ones.
    product = uniform(stream) * uniform(stream) * uniform(stream) * uniform(stream)
    return -0.25 * math.log(product) * 2.38 / math.sqrt(2 * dimensions)


@without_reference_counts
@inline
def _propose(
    prior: CompiledPrior,
    live: Floats,
    stream: Stream,
    current: Floats,
    proposal: Floats,
) -> bool:
    """Fill ``proposal``, and say whether it is inside the cube."""
    first, second = _two_live_points(stream, len(live))
    scale = _step_scale(stream, len(current))
    inside = True
    for index in range(len(current)):
        u = current[index] + scale * (live[first, index] - live[second, index])
        boundary = prior.dimensions[index]["boundary"]
        if boundary == PERIODIC:
            u -= np.floor(u)
        elif boundary == REFLECTIVE:
            u = abs(u - 2 * np.floor(0.5 * u + 0.5))
        inside &= (u >= 0) & (u <= 1)
        proposal[index] = u
    return inside


@inline
def _run_chain(prior: CompiledPrior, target: Target, jobs: Jobs, job: int, ends: Ends) -> None:
    dimensions, start = len(prior.dimensions), jobs.starts[job]
    # All that a step writes to is the thread's own: shared cache lines would stall the others.
    current, proposal = np.empty(dimensions), np.empty(dimensions)
    point, kept = new_point(prior), np.empty(dimensions)
    arguments, stream = np.empty(len(target.slots)), np.empty(1, np.uint64)
    stream[0] = jobs.seeds[job]
    for index in range(dimensions):
        current[index] = 0.5 if start == FROM_PRIOR else jobs.live[start, index]
        kept[index] = np.nan
    calls, accepted, invalid, log_likelihood = 0, 0, 0, -np.inf
    steps, moved_at, longest_stay = jobs.steps, 0, 0
    spacing = jobs.steps // max(jobs.traced, 1)

    # Like bilby's, a chain that never moved ends with one draw from the whole prior.
    for step in range(jobs.steps + 1):
        if calls >= jobs.most_calls:
            steps = min(steps, step)
        is_step = start != FROM_PRIOR and step < steps
        if jobs.traced and is_step and step % spacing == 0:
            for index in range(dimensions):
                ends.traces[job, step // spacing, index] = current[index]
        if is_step:
            if not _propose(prior, jobs.live, stream, current, proposal):
                continue
        elif log_likelihood > jobs.threshold or step > steps:
            break
        else:
            for index in range(dimensions):
                proposal[index] = uniform(stream)
        calls += 1
        rescale(prior, proposal, point)
        if not is_allowed(prior, point):
            continue
        proposed = log_likelihood_at(target, point, arguments)
        if not proposed < np.inf:
            invalid += 1
            for index in range(dimensions):
                ends.invalid_values[job, index] = point[index]
        elif proposed > jobs.threshold:
            accepted += is_step
            longest_stay, moved_at = max(longest_stay, step - moved_at), step
            log_likelihood = proposed
            for index in range(dimensions):
                current[index], kept[index] = proposal[index], point[index]

    for index in range(dimensions):
        ends.units[job, index], ends.values[job, index] = current[index], kept[index]
    ends.log_likelihoods[job] = log_likelihood
    ends.tallies[job, CALLS], ends.tallies[job, ACCEPTED] = calls, accepted
    ends.tallies[job, STEPS], ends.tallies[job, INVALID] = steps * (start != FROM_PRIOR), invalid
    ends.tallies[job, LONGEST_STAY] = max(longest_stay, steps - moved_at)


@kernel
def _run_chains(
    prior: CompiledPrior, target: Target, jobs: Jobs, ends: Ends, tickets: Integers, most: int
) -> None:
    """A chain that found no point above the threshold ends with a lnL of minus infinity."""
    for _ in range(most):
        job: int = take_ticket(tickets)  # type: ignore[call-arg]
        if job >= len(jobs.starts):
            return
        _run_chain(prior, target, jobs, job, ends)
