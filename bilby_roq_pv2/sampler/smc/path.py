"""The path of distributions from the prior to the posterior.

Under a plain power of the likelihood a signal takes over from the noise abruptly, and a population
that has not yet found it is lost. So the likelihood is capped instead, and the cap rises, as a
threshold does in nested sampling. Under a high cap the power is lowered, to keep the slopes that
lead to the peak. At the end the cap is dropped and the power rises to 1.
"""

import math
from collections.abc import Callable

import numpy as np

from bilby_roq_pv2.compiler.jit import kernel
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
    return _reweight(np.ascontiguousarray(log_likelihoods), *map(float, (*old, *new)))


@kernel
def _reweight(
    log_likelihoods: Floats, old_power: float, old_cap: float, power: float, cap: float
) -> tuple[Floats, float]:
    weights, top, whole = np.empty(len(log_likelihoods)), -math.inf, 0.0
    for row, height in enumerate(log_likelihoods):
        weights[row] = power * min(height, cap) - old_power * min(height, old_cap)
        top = max(top, weights[row])
    for row in range(len(weights)):
        weights[row] = math.exp(weights[row] - top)
        whole += weights[row]
    for row in range(len(weights)):
        weights[row] /= whole
    return weights, top + math.log(whole / len(weights))


def next_level(log_likelihoods: Floats, level: Level) -> Level:
    """As far along the path as leaves a population at ``level`` its effective share."""
    some = log_likelihoods[:: len(log_likelihoods) // _POINTS | 1].copy()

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


def resample(weights: Floats, count: int, rng: np.random.Generator) -> tuple[Integers, Integers]:
    """Systematic resampling (Kitagawa 1996): the rows that are drawn, in order, and how often."""
    return _resample(weights, count, rng.random())


@kernel
def _resample(weights: Floats, count: int, offset: float) -> tuple[Integers, Integers]:
    rows, repeats = np.empty(count, np.int64), np.empty(count, np.int64)
    whole, so_far, drawn, found = 0.0, 0.0, 0, 0
    for weight in weights:
        whole += weight
    for row, weight in enumerate(weights):
        so_far += weight
        reached = min(int(so_far / whole * count + offset), count)
        if reached > drawn:
            rows[found], repeats[found] = row, reached - drawn
            drawn, found = reached, found + 1
    return rows[:found], repeats[:found]
