"""Batches of compiled chains, run on threads or on a user's pool."""

import dataclasses
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from bilby_roq_pv2.evaluation.compiled import ROUTES
from bilby_roq_pv2.priors.transform import Floats, Integers
from bilby_roq_pv2.sampler.pools import Pool, ResidentPool
from bilby_roq_pv2.sampler.problem import Problem
from bilby_roq_pv2.sampler.streams import Seeds

#: What workers count.
TALLIES = ("compiled_chains", "compiled_steps", "invalid_calls", *ROUTES)
#: The first columns of a batch's tallies. Invalid calls gave NaN or +inf.
STEPS, INVALID = range(2)
# Python hears a signal only between compiled calls, so each is kept about this short, in seconds.
_SHORTEST, _LONGEST = 0.05, 1.0


class Outcome(Protocol):
    """A named tuple of arrays, with a row for each chain."""

    @property
    def tallies(self) -> Integers: ...
    @property
    def invalid_values(self) -> Floats: ...


Ends = TypeVar("Ends", bound=Outcome)


class Batch(Protocol[Ends]):
    """Chains that are independent of each other."""

    @property
    def seeds(self) -> Seeds: ...

    def part(self, rows: Integers) -> Self:
        """A copy with only these chains."""

    def new_ends(self) -> Ends:
        """Room for what the chains find."""

    def run(self, problem: Problem, ends: Ends, tickets: Integers, most: int) -> None:
        """Run up to ``most`` chains. Threads that share ``tickets`` share the work."""


@dataclasses.dataclass
class Pending(Generic[Ends]):
    """A batch that has been started."""

    batch: Batch[Ends]
    ends: Ends
    tickets: Integers
    helpers: list[Future[Integers]]


class Workers:
    """``count`` threads, the caller's among them, or a pool with that many workers."""

    def __init__(self, problem: Problem, count: int = 1, pool: Pool | None = None) -> None:
        self.problem, self.count = problem, count
        self.pool = None if pool is None else ResidentPool(pool, problem)
        self.tallies = dict.fromkeys(TALLIES, 0)
        self._helpers = count - 1 if pool is None else 0
        self.threads = ThreadPoolExecutor(max(self._helpers, 1), "chains")
        self._chains_a_call = 4
        self._is_closed = False

    def close(self) -> None:
        """End the threads, without finishing their batches."""
        self._is_closed = True
        self.threads.shutdown(cancel_futures=True)

    def start(self, batch: Batch[Ends]) -> Pending[Ends]:
        """Set the other threads to work on a batch, after those that they have already."""
        pending = Pending(batch, batch.new_ends(), np.zeros(1, dtype=np.int64), [])
        pending.helpers += [self.threads.submit(self._work, pending) for _ in range(self._helpers)]
        return pending

    def finish(self, pending: Pending[Ends], following: Pending | None = None) -> Ends:
        """Join in, and then work on ``following`` rather than wait for the slowest chain."""
        if self.pool is not None:
            return self._run_on_pool(self.pool, pending.batch)
        routes = self._work(pending)
        for helper in pending.helpers:
            # On a busy machine a helper may not even have woken before the work is done.
            if helper.cancel():
                continue
            while following and not helper.done() and _has_work(following):
                following.helpers.append(_done(_run(self.problem, following, most=1)))
            routes += helper.result()
        return self._count(pending.ends, routes)

    def run_here(self, batch: Batch[Ends]) -> Ends:
        """Run a batch that is too short to be worth a pool's round trip."""
        if self.pool is None:
            return self.finish(self.start(batch))
        return self._count(*_run_task(self.problem, batch))

    def _work(self, pending: Pending) -> Integers:
        routes = np.zeros(len(ROUTES), dtype=np.int64)
        while _has_work(pending) and not self._is_closed:
            most, began = self._chains_a_call, time.monotonic()
            routes += _run(self.problem, pending, most)
            seconds = time.monotonic() - began
            if seconds > _LONGEST:
                self._chains_a_call = max(1, most // 4)
            elif seconds < _SHORTEST and _has_work(pending):
                self._chains_a_call = 2 * most
        return routes

    def _run_on_pool(self, pool: ResidentPool[Problem], batch: Batch[Ends]) -> Ends:
        shares = np.array_split(np.arange(len(batch.seeds)), self.count)
        parts, routes = zip(*pool.map(_run_task, map(batch.part, shares)), strict=True)
        ends = type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
        return self._count(ends, np.sum(routes, axis=0))

    def _count(self, ends: Ends, routes: Integers) -> Ends:
        invalid = ends.tallies[:, INVALID]
        if invalid.any() and not self.tallies["invalid_calls"]:
            self.problem.call_in_python(ends.invalid_values[invalid.argmax()])
        steps = ends.tallies[:, STEPS]
        counts = np.count_nonzero(steps), steps.sum(), invalid.sum(), *routes
        self.tallies = {n: self.tallies[n] + int(c) for n, c in zip(TALLIES, counts, strict=True)}
        return ends


def _has_work(pending: Pending) -> bool:
    return pending.tickets[0] < len(pending.batch.seeds)


def _done(routes: Integers) -> Future[Integers]:
    future: Future[Integers] = Future()
    future.set_result(routes)
    return future


def _run(problem: Problem, pending: Pending, most: int) -> Integers:
    """Run chains on the calling thread, and return its likelihood calls by route."""
    counts = problem.target()[1].counts
    before = counts.copy()
    pending.batch.run(problem, pending.ends, pending.tickets, most)
    return counts - before


def _run_task(problem: Problem, batch: Batch[Ends]) -> tuple[Ends, Integers]:
    # Arrays may arrive read-only, and numba would compile again for those.
    batch = batch.part(np.arange(len(batch.seeds)))
    pending = Pending(batch, batch.new_ends(), np.zeros(1, dtype=np.int64), [])
    return pending.ends, _run(problem, pending, len(batch.seeds))
