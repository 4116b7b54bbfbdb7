"""Batches of compiled chains, run on threads or on a user's pool."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bilby_roq_pv2.evaluation.compiled import ROUTES
from bilby_roq_pv2.priors.transform import Floats, Integers
from bilby_roq_pv2.sampler.chain import FROM_PRIOR, INVALID, Ends, Jobs, run_chains
from bilby_roq_pv2.sampler.pools import Pool, ResidentPool
from bilby_roq_pv2.sampler.problem import RULED_OUT, Problem
from bilby_roq_pv2.sampler.streams import new_seeds

#: What a walker counts.
TALLIES = ("compiled_chains", "compiled_steps", "invalid_calls", *ROUTES)
_DRAWS_A_JOB = 100
_MOST_FRUITLESS_CALLS = 100_000


class Walker:
    """Runs chains on ``workers`` threads, or on a pool with that many workers."""

    def __init__(self, problem: Problem, workers: int = 1, pool: Pool | None = None) -> None:
        self.problem = problem
        self.workers = workers
        self.pool = None if pool is None else ResidentPool(pool, problem)
        self.tallies = dict.fromkeys(TALLIES, 0)
        self._helpers = workers - 1 if pool is None else 0
        self._threads = ThreadPoolExecutor(max(self._helpers, 1), "chains")

    def close(self) -> None:
        """End the threads."""
        self._threads.shutdown()

    def batch_size(self, nlive: int) -> int:
        """How many chains to run between two visits to Python.

        The threshold rises while a batch is used up, which wastes a share size / (2 nlive) of it:
        under 1% on threads, and 3% on a pool, whose rounds cost far more to start.
        """
        share = 1 / 64 if self.pool is None else 1 / 16
        return self.workers * max(1, round(nlive * share / self.workers))

    def walk(
        self, live: Floats, starts: Integers, threshold: float, steps: int, rng: np.random.Generator
    ) -> Ends:
        """One chain from each of the live points ``starts``."""
        live = np.ascontiguousarray(live, dtype=float)
        jobs = Jobs(live, starts, new_seeds(rng, len(starts)), float(threshold), int(steps))
        ends = self._run_here(jobs) if self.pool is None else self._run_on_pool(self.pool, jobs)
        self.tallies["compiled_chains"] += len(starts)
        self.tallies["compiled_steps"] += len(starts) * jobs.steps
        return ends

    def draw(self, count: int, threshold: float, rng: np.random.Generator) -> Ends:
        """Up to ``count`` independent draws from the prior above a threshold."""
        live = np.empty((0, len(self.problem.prior.dimensions)))
        starts = np.full(count, FROM_PRIOR)
        return self._run_here(
            Jobs(live, starts, new_seeds(rng, count), float(threshold), _DRAWS_A_JOB)
        )

    def first_points(
        self, count: int, allowed_share: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Live points to start from: units, values, and log likelihoods that are all finite."""
        found, rounds = [], 0
        missing = count
        while missing > 0:
            ends = self.draw(count, RULED_OUT, rng)
            good = np.flatnonzero(ends.log_likelihoods > RULED_OUT)[:missing]
            found.append([column[good] for column in ends[:3]])
            missing -= len(good)
            rounds += 1
            calls = rounds * count * _DRAWS_A_JOB * allowed_share
            if missing == count and calls >= _MOST_FRUITLESS_CALLS:
                raise ValueError(
                    f"The likelihood was not finite at any of {calls:.0f} draws from the prior. "
                    "Check the priors' ranges and the fixed values."
                )
        units, values, log_likelihoods = map(np.concatenate, zip(*found, strict=True))
        return units, values, log_likelihoods

    def _run_here(self, jobs: Jobs) -> Ends:
        ends, tickets = _empty_ends(jobs), np.zeros(1, dtype=np.int64)
        work = functools.partial(_work, self.problem)
        helpers = [self._threads.submit(work, jobs, ends, tickets) for _ in range(self._helpers)]
        routes = work(jobs, ends, tickets)
        for helper in helpers:
            # On a busy machine a helper may not even have woken before the work is done.
            if not helper.cancel():
                routes += helper.result()
        return self._count(ends, routes)

    def _run_on_pool(self, pool: ResidentPool, jobs: Jobs) -> Ends:
        shares = np.array_split(np.arange(len(jobs.starts)), self.workers)
        tasks = [jobs._replace(starts=jobs.starts[s], seeds=jobs.seeds[s]) for s in shares]
        parts, routes = zip(*pool.map(_run_task, tasks), strict=True)
        ends = Ends(*map(np.concatenate, zip(*parts, strict=True)))
        return self._count(ends, np.sum(routes, axis=0))

    def _count(self, ends: Ends, routes: Integers) -> Ends:
        invalid = ends.tallies[:, INVALID]
        if invalid.any() and not self.tallies["invalid_calls"]:
            self.problem.call_in_python(ends.invalid_values[invalid.argmax()])
        self.tallies["invalid_calls"] += int(invalid.sum())
        for route, calls in zip(ROUTES, routes.tolist(), strict=True):
            self.tallies[route] += calls
        return ends


def _run_task(problem: Problem, jobs: Jobs) -> tuple[Ends, Integers]:
    # Arrays may arrive read-only, and numba would compile again for those.
    jobs = jobs._replace(live=jobs.live.copy(), starts=jobs.starts.copy(), seeds=jobs.seeds.copy())
    ends = _empty_ends(jobs)
    return ends, _work(problem, jobs, ends, np.zeros(1, dtype=np.int64))


def _work(problem: Problem, jobs: Jobs, ends: Ends, tickets: Integers) -> Integers:
    """Run chains on the calling thread, and return its likelihood calls by route."""
    target, compiled = problem.target()
    before = compiled.counts.copy()
    run_chains(problem.prior, target, jobs, ends, tickets)
    return compiled.counts - before


def _empty_ends(jobs: Jobs) -> Ends:
    count, dimensions = len(jobs.starts), jobs.live.shape[1]
    units, values, invalid = np.zeros((3, count, dimensions))
    return Ends(units, values, np.empty(count), np.empty((count, 3), dtype=np.int64), invalid)
