"""The evidence, and how far chains at the posterior can be trusted.

Chains are independent given their proposal, so every error here comes from their scatter.
"""

import math

import numpy as np
from scipy.special import chdtri, entr, expit

from bilby_roq_pv2.priors.transform import Floats

_BINS = 10
#: How often halves that sample the same distribution are taken to differ.
_FALSE_ALARMS = 0.02


def bridge(ratios: Floats, drawn_ratios: Floats) -> tuple[float, float]:
    """ln Z and its variance, by bridge sampling (Meng & Wong 1996, Statistica Sinica 6, 831).

    Both arrays hold ln(target / q), a row for each chain: at its states, and at its draws from q.
    """
    log_z = float(np.median(ratios))
    for _ in range(100):
        above, below = expit(drawn_ratios - log_z).mean(axis=1), expit(log_z - ratios).mean(axis=1)
        change = math.log(max(above.mean(), 1e-300) / below.mean())
        log_z += change
        if abs(change) < 1e-3:
            break
    scatter = above / max(above.mean(), 1e-300) - below / below.mean()
    return log_z, float(scatter.var() / len(scatter))


def ranks_of(states: Floats) -> Floats:
    """(coordinate, chain, state): each value's place among its like, from 0 to 1.

    ``states`` is (chain, state, coordinate). Equal values share a rank.
    """
    ranks = np.empty((states.shape[2], states.shape[0] * states.shape[1]))
    for row, values in zip(ranks, states.reshape(-1, len(ranks)).T, strict=True):
        order = values.argsort()
        is_new = np.diff(values[order], prepend=-np.inf) > 0
        row[order] = np.maximum.accumulate(is_new * np.arange(len(values))) / len(values)
    return ranks.reshape(-1, *states.shape[:2])


def effective_samples(ranks: Floats) -> float:
    """In the worst coordinate: the variance of all states over that of the mean of all chains."""
    within, between = ranks.var(axis=(1, 2)), ranks.mean(axis=2).var(axis=1, ddof=1)
    sizes = ranks.shape[1] * within[between > 0] / between[between > 0]
    return float(sizes.min(initial=ranks[0].size))


def divergence_of_halves(ranks: Floats) -> float:
    """The largest Jensen-Shannon divergence, in bits, between the first and the last chains."""
    bins = (ranks * _BINS).astype(int).reshape(2 * len(ranks), -1)
    shares = np.array([np.bincount(row, minlength=_BINS) / len(row) for row in bins])
    shares = shares.reshape(-1, 2, _BINS)
    nats = entr(shares.mean(axis=1)).sum(axis=1) - entr(shares).sum(axis=2).mean(axis=1)
    return float(nats.max() / math.log(2))


def allowed_divergence(coordinates: int, samples: float) -> float:
    """What chance allows: with n samples in all, 2 n JS in nats is χ² with bins − 1 degrees."""
    return float(chdtri(_BINS - 1, _FALSE_ALARMS / coordinates) / (2 * samples * math.log(2)))
