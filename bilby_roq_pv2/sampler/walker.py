"""Batches of chains above a likelihood threshold, for nested sampling."""

import numpy as np

from bilby_roq_pv2.priors.transform import Floats, Integers
from bilby_roq_pv2.sampler.chain import ACCEPTED, FROM_PRIOR, LONGEST_STAY, Ends, Jobs
from bilby_roq_pv2.sampler.problem import RULED_OUT
from bilby_roq_pv2.sampler.streams import new_seeds
from bilby_roq_pv2.sampler.workers import Workers

_DRAWS_A_JOB = 100
_MOST_FRUITLESS_CALLS = 100_000
# As in bilby's act-walk, an autocorrelation time is measured on a chain of so many.
_TIMES_MEASURED = 50
_TRACE_ROWS = 1000


class Walker(Workers):
    """Workers that run the chains of `chain`."""

    @property
    def works_ahead(self) -> bool:
        """Whether there are threads to run the next batch while Python uses the last."""
        return self.count > 1 and self.pool is None

    def batch_size(self, nlive: int) -> int:
        """How many chains to run between two visits to Python.

        The threshold rises while a batch is used up, which wastes a share size / (2 nlive) of it:
        under 1% on one thread, and 3% on a pool, whose rounds cost far more to start. Several
        threads work a batch ahead, which wastes 2%.
        """
        share = 1 / 64 if self.pool is None else 1 / 16
        return self.count * max(1, round(nlive * share / self.count))

    def walk(
        self, live: Floats, starts: Integers, threshold: float, steps: int, rng: np.random.Generator
    ) -> Ends:
        """One chain from each of the live points ``starts``."""
        return self.finish(self.start(Jobs.of(live, starts, threshold, steps, rng)))

    def draw(self, count: int, threshold: float, rng: np.random.Generator) -> Ends:
        """Up to ``count`` independent draws from the prior above a threshold."""
        live = np.empty((0, len(self.problem.prior.dimensions)))
        return self.run_here(
            Jobs.of(live, np.full(count, FROM_PRIOR), threshold, _DRAWS_A_JOB, rng)
        )

    def autocorrelation_time(
        self, pilot: Jobs, guess: float, longest: int, rng: np.random.Generator
    ) -> float:
        """In steps, as bilby's ``act-walk`` has it, and at most ``longest``.

        It is the longest of the chain's integrated autocorrelation time, the time that its
        acceptance implies, and its longest stay in one place.
        """
        from bilby.bilby_mcmc.chain import calculate_tau  # slow to import, and seldom needed

        while True:
            rows = min(_TRACE_ROWS, round(_TIMES_MEASURED * guess))
            spacing = int(np.ceil(_TIMES_MEASURED * guess / rows))
            steps = rows * spacing
            chain = pilot._replace(steps=steps, most_calls=steps + 1, traced=rows)
            ends = self.run_here(chain._replace(seeds=new_seeds(rng, 1)))
            accepted, stay = ends.tallies[0, [ACCEPTED, LONGEST_STAY]]
            with np.errstate(invalid="ignore", divide="ignore"):
                traced = calculate_tau(ends.traces[0]) if accepted else np.inf
            found = max(spacing * traced, 2 * steps / max(accepted, 1) - 1, stay)
            if found <= 1.5 * guess or guess >= longest:
                return float(min(found, longest))
            guess = min(found, 10 * guess, longest)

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
