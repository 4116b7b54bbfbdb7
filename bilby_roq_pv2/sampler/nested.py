"""dynesty's nested sampler, fed by batches of compiled chains.

dynesty keeps the live points, the evidence and the stopping rule, and bilby's own rule sets the
chains' length. What changes is how the queue of new points is filled, and two costs that would
otherwise rival a chain's: updating a bound that is never used, and scipy's ``logsumexp`` on two
numbers.
"""

import math
import types
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from dynesty.bounding import Bound
from dynesty.internal_samplers import SamplerReturn
from dynesty.sampler import Sampler
from dynesty.utils import progress_integration

from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.chain import ACCEPTED, CALLS, Ends, Jobs
from bilby_roq_pv2.sampler.state_file import Facts
from bilby_roq_pv2.sampler.walker import Walker
from bilby_roq_pv2.sampler.workers import STEPS, Pending

try:
    from bilby.core.sampler.dynesty3_utils import EnsembleWalkSampler
except ImportError:  # its name in bilby 3
    from bilby.core.sampler.dynesty_utils import EnsembleWalkSampler

# bilby measures an autocorrelation time for every 25 points, at the cost of as many chains.
_FEWEST_BETWEEN_MEASUREMENTS = 25


def _scalar_logsumexp(a: Sequence[float], b: Sequence[float]) -> float:
    largest = max(a)
    return largest + math.log(sum(w * math.exp(x - largest) for x, w in zip(a, b, strict=True)))


def _with_globals(function: Callable, **names: Callable) -> Callable:
    """A copy of a function that sees other globals; dynesty itself is left as it is."""
    scope = {**function.__globals__, **names}
    return types.FunctionType(function.__code__, scope, None, function.__defaults__)


_integrate = _with_globals(progress_integration, logsumexp=_scalar_logsumexp)


class ChainLength(EnsembleWalkSampler):
    """bilby's rule for the number of steps that gives ``naccept`` accepted ones."""

    def tune(self, tuning_info: dict[str, int], update: bool = True) -> None:
        # bilby divides by the latest length, but a chain from a batch was run with an earlier one.
        self.sampler_kwargs["walks"] = tuning_info["accept"] + tuning_info["reject"]
        super().tune(tuning_info, update)


class Walk(NamedTuple):
    """How long chains are. bilby's three walks make the same moves, and differ only in this."""

    accepted: float  # steps, in the mean chain
    most_steps: int
    most_calls: int
    times: float = 0.0  # autocorrelation times that a chain lasts at least

    @classmethod
    def named(cls, name: str, naccept: float, nact: float, maxmcmc: int) -> "Walk":
        """``rwalk`` lasts nact times 2 / acceptance − 1 steps, and so accepts about 2 nact."""
        longest = math.ceil(nact * maxmcmc)
        return {
            "acceptance-walk": cls(naccept, maxmcmc, maxmcmc + 1),
            "rwalk": cls(2 * nact, longest, maxmcmc),
            "act-walk": cls(2 * nact, longest, longest + 1, nact),
        }[name]


class PythonSampler(Sampler):
    """dynesty's sampler, telling when it is only waiting for chains and so can be saved."""

    queue: list[SamplerReturn]
    is_waiting = False

    def _fill_queue(self, loglstar: float) -> None:
        self._random_state = self.rstate.bit_generator.state
        self.is_waiting = True
        try:
            self._run_chains(loglstar)
        except BaseException:
            self.stop_waiting()
            raise
        self.is_waiting = False

    def stop_waiting(self) -> None:
        """Go back to before the chains were started, so that a resumed run starts the same ones."""
        if self.is_waiting:
            self.is_waiting, self.queue, self.nqueue = False, [], 0
            self.rstate.bit_generator.state = self._random_state

    def _run_chains(self, loglstar: float) -> None:
        super()._fill_queue(loglstar)


class CompiledSampler(PythonSampler):
    """dynesty's sampler, with new points from a `Walker`."""

    walker: Walker
    walk: Walk
    #: The batch that the other threads work on while Python uses the last one.
    ahead: Pending[Ends] | None = None
    #: The last autocorrelation time that was measured, in steps, and the iteration for the next.
    measured: tuple[float, int] = (1.0, 0)
    sample = _with_globals(Sampler.sample, progress_integration=_integrate)
    add_live_points = _with_globals(Sampler.add_live_points, progress_integration=_integrate)

    def update_bound(self, subset: slice | None = None) -> Bound:
        return self.bound

    def _run_chains(self, loglstar: float) -> None:
        if self.unit_cube_sampling:
            ends = self.walker.draw(self.walker.batch_size(self.nlive), loglstar, self.rstate)
        else:
            pending = self.ahead or self.walker.start(self._jobs(loglstar))
            if self.walker.works_ahead:
                self.ahead = self.walker.start(self._jobs(loglstar))
            ends = self.walker.finish(pending, self.ahead)
        self.queue = _queue(ends)
        self.nqueue = len(self.queue)

    def _jobs(self, loglstar: float) -> Jobs:
        above, walk = np.flatnonzero(self.live_logl > loglstar), self.walk
        starts = above[self.rstate.integers(len(above), size=self.walker.batch_size(self.nlive))]
        steps = self.internal_sampler.sampler_kwargs["walks"]
        jobs = Jobs.of(self.live_u, starts, loglstar, steps, self.rstate)
        if walk.times and self.it >= self.measured[1]:
            pilot, longest = jobs.part(np.arange(1)), math.ceil(walk.most_steps / walk.times)
            found = self.walker.autocorrelation_time(pilot, self.measured[0], longest, self.rstate)
            self.measured = found, self.it + max(self.nlive // 2, _FEWEST_BETWEEN_MEASUREMENTS)
        steps = max(steps, math.ceil(walk.times * self.measured[0]))
        return jobs._replace(steps=steps, most_calls=walk.most_calls)


def _queue(ends: Ends) -> list[SamplerReturn]:
    queue = []
    rows = ends.units, ends.values, ends.log_likelihoods.tolist(), ends.tallies.tolist()
    for unit, value, log_likelihood, tally in zip(*rows, strict=True):
        if tally[STEPS] == 0:
            tuning, stats = None, {"n_proposals": tally[CALLS]}
        else:
            tuning = stats = {"accept": tally[ACCEPTED], "reject": tally[STEPS] - tally[ACCEPTED]}
        queue.append(queued_point(unit, value, log_likelihood, tally[CALLS], tuning, stats))
    return queue


def queued_point(
    u: Floats, v: Floats, logl: float, calls: int, tuning: Facts | None, stats: Facts
) -> SamplerReturn:
    """A candidate for the next live point, as dynesty queues it."""
    return SamplerReturn(
        u=u,
        v=v,
        logl=logl,
        ncalls=calls,
        evaluation_history=(),
        tuning_info=tuning,
        proposal_stats=stats,
    )


def adopt(sampler: Sampler, walker: Walker | None, walk: Walk | None) -> PythonSampler:
    """Turn a new dynesty sampler into one of the above; its factory cannot make a subclass."""
    sampler.__class__ = PythonSampler if walker is None else CompiledSampler
    sampler.walker, sampler.walk = walker, walk
    # dynesty 3.1 does not count the live points that it is given, and may then divide by zero.
    sampler.ncall = sampler.nlive
    if hasattr(sampler.internal_sampler_next, "old_act"):
        # bilby's rwalk keeps this in its class, so one run would steer the next.
        type(sampler.internal_sampler_next).old_act = None
    # bilby's walkers learn this only when they prepare a chain, but need it to tune.
    sampler.internal_sampler_next.nlive = sampler.nlive
    return sampler
