"""The path of distributions from the prior to the posterior.

Under a plain power of the likelihood a signal takes over from the noise abruptly, and a population
that has not yet found it is lost. So the likelihood is capped instead, and the cap rises, as a
threshold does in nested sampling. Under a high cap the power is lowered, to keep the slopes that
lead to the peak. At the end the cap is dropped and the power rises to 1.
"""

import math
from collections.abc import Callable

import numpy as np

from bilby_roq_pv2.priors.transform import Floats, Integers
from bilby_roq_pv2.sampler.smc.moves import Level

PRIOR, POSTERIOR = Level(0.0, math.inf), Level(1.0, math.inf)
#: The effective share of a population that a step to the next level leaves.
_SURVIVORS = 0.25
#: The power is at most this over the cap.
_DEPTH = 60.0
_POINTS = 4000


def tempered(log_likelihoods: Floats, level: Level) -> Floats:
    """ln of a level's density over the prior's, where the likelihood is not zero."""
    return level.power * np.minimum(log_likelihoods, level.cap)


def reweight(log_likelihoods: Floats, old: Level, new: Level) -> tuple[Floats, float]:
    """Weights, which sum to 1, from one level to another; and ln of the ratio of the evidences."""
    logs = tempered(log_likelihoods, new) - tempered(log_likelihoods, old)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum(), float(logs.max() + np.log(weights.mean()))


def next_level(log_likelihoods: Floats, level: Level) -> Level:
    """As far along the path as leaves a population at ``level`` its effective share."""
    some = log_likelihoods[:: len(log_likelihoods) // _POINTS | 1]

    def is_reachable(new: Level) -> bool:
        return bool(np.sum(reweight(some, level, new)[0] ** 2) * _SURVIVORS * len(some) <= 1)

    def farthest(make: Callable[[float], Level], near: float, far: float) -> Level:
        for _ in range(12):
            middle = (near + far) / 2
            near, far = (middle, far) if is_reachable(make(middle)) else (near, middle)
        return make(far)

    if is_reachable(POSTERIOR):
        return POSTERIOR
    if level != PRIOR and is_reachable(Level(level.power, math.inf)):
        return farthest(lambda power: Level(power, math.inf), level.power, 1.0)
    # Not the least ln L, which may be so far below the rest that bisection would not resolve them.
    lowest = np.quantile(some, 0.5) if level == PRIOR else level.cap
    return farthest(_capped_at, float(lowest), float(some.max()))


def _capped_at(cap: float) -> Level:
    return Level(_DEPTH / max(cap, _DEPTH), cap)


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Systematic resampling (Kitagawa 1996): the rows that are drawn, in order."""
    places = (rng.random() + np.arange(count)) / count
    total = np.cumsum(weights)
    return np.minimum(np.searchsorted(total, places * total[-1]), len(weights) - 1)
