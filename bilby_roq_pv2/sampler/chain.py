"""Markov chains above a likelihood threshold, each run whole in compiled code.

The chain is that of bilby's ``acceptance-walk``: differential evolution (ter Braak 2006,
doi:10.1007/s11222-006-8769-1) in the unit cube. A step adds the difference of two live points,
half of the time whole, to hop between modes, and otherwise times 2.38 / √(2 n) and a Gamma(4, 1/4)
draw. It is accepted if it is inside the cube, the constraints and the threshold.

Every chain has its own stream of random numbers (SplitMix64; Steele, Lea & Flood 2014), so its
result does not depend on which thread or machine runs it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.jit import inline, kernel
from bilby_roq_pv2.evaluation.compiled import call_compiled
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

#: In `Jobs.starts`: no chain, but independent draws from the whole prior until one is accepted.
FROM_PRIOR = -1
#: The columns of `Ends.tallies`. Calls are proposals inside the cube, as bilby counts them.
CALLS, ACCEPTED, INVALID = range(3)


class Target(NamedTuple):
    """A compiled likelihood, as one thread calls it."""

    function: int
    context: int
    slots: Integers  # where each of its arguments is in a point
    offset: float  # added to the log likelihood ratio


class Jobs(NamedTuple):
    """Chains that share their live points, threshold and length."""

    live: Floats  # (live points, dimensions), in the unit cube
    starts: Integers  # for each chain: the live point that it leaves from, or `FROM_PRIOR`
    seeds: NDArray[np.uint64]
    threshold: float
    steps: int


class Ends(NamedTuple):
    """Where the chains ended, one a row."""

    units: Floats
    values: Floats
    log_likelihoods: Floats
    tallies: Integers
    invalid_values: Floats  # if there was any: a point whose lnL was NaN or +inf


@intrinsic
def _take_ticket(typing_context: Any, counter: Any) -> Any:
    """Atomically add one to ``counter[0]``, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), generate


@inline
def _uniform(stream: NDArray[np.uint64]) -> float:
    """The stream's next number, in the open interval (0, 1)."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = stream[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52  # type: ignore[return-value]


@inline
def _two_live_points(stream: NDArray[np.uint64], count: int) -> tuple[int, int]:
    """Two different ones. As in bilby, the chain's start is among them.

    That matters with few live points: a chain that is stuck at its start can hop onto another.
    """
    first = int(_uniform(stream) * count)
    second = int(_uniform(stream) * (count - 1))
    return first, second + (second >= first)


@inline
def _step_scale(stream: NDArray[np.uint64], dimensions: int) -> float:
    if _uniform(stream) < 0.5:
        return 1.0
    # A Gamma(4) draw is the sum of four exponential ones.
    product = _uniform(stream) * _uniform(stream) * _uniform(stream) * _uniform(stream)
    return -0.25 * math.log(product) * 2.38 / math.sqrt(2 * dimensions)


@inline
def _propose(
    prior: CompiledPrior,
    live: Floats,
    stream: NDArray[np.uint64],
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
def _log_likelihood(target: Target, point: Floats, arguments: Floats) -> float:
    for index in range(len(arguments)):
        arguments[index] = point[target.slots[index]]
    return call_compiled(target.function, target.context, arguments) + target.offset  # type: ignore[call-arg]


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

    # Like bilby's, a chain that never moved ends with one draw from the whole prior.
    for step in range(jobs.steps + 1):
        is_step = start != FROM_PRIOR and step < jobs.steps
        if is_step:
            if not _propose(prior, jobs.live, stream, current, proposal):
                continue
        elif log_likelihood > jobs.threshold:
            break
        else:
            for index in range(dimensions):
                proposal[index] = _uniform(stream)
        calls += 1
        rescale(prior, proposal, point)
        if not is_allowed(prior, point):
            continue
        proposed = _log_likelihood(target, point, arguments)
        if not proposed < np.inf:
            invalid += 1
            for index in range(dimensions):
                ends.invalid_values[job, index] = point[index]
        elif proposed > jobs.threshold:
            accepted += is_step
            log_likelihood = proposed
            for index in range(dimensions):
                current[index], kept[index] = proposal[index], point[index]

    for index in range(dimensions):
        ends.units[job, index], ends.values[job, index] = current[index], kept[index]
    ends.log_likelihoods[job] = log_likelihood
    ends.tallies[job, CALLS], ends.tallies[job, ACCEPTED] = calls, accepted
    ends.tallies[job, INVALID] = invalid


@kernel
def run_chains(
    prior: CompiledPrior, target: Target, jobs: Jobs, ends: Ends, tickets: Integers
) -> None:
    """Run chains until none is left. Threads that share ``tickets`` share the work.

    A chain that found no point above the threshold ends with a log likelihood of minus infinity.
    """
    while True:
        job: int = _take_ticket(tickets)  # type: ignore[call-arg]
        if job >= len(jobs.starts):
            return
        _run_chain(prior, target, jobs, job, ends)
