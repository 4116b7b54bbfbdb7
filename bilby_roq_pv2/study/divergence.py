"""Divergences between two sets of samples, one parameter at a time, in bits.

Both sets are counted in 20 bins that hold equal shares of the two together. Such bins need no
bandwidth, suit periodic and many-peaked posteriors, and do not depend on the parametrisation. With
n and m independent samples of one distribution, KL is about 19 (1/n + 1/m) / (2 ln 2), and JS a
quarter of that: a divergence means something only beside this noise.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import jensenshannon
from scipy.stats import entropy

#: One parameter's samples, or their weights.
Column = NDArray[np.float64]

_BINS = 20
_SHUFFLES = 20


def divergences(
    reference: Column, other: Column, reference_weights: Column | None = None
) -> tuple[float, float]:
    """KL(reference | other), as in Smith et al. (2016, section V A), and Jensen-Shannon's."""
    pooled = np.concatenate([reference, other])
    edges = np.unique(np.quantile(pooled, np.arange(1, _BINS) / _BINS))
    edges = edges[edges < pooled.max()]  # ties would leave the last bin empty
    p, q = _shares(reference, edges, reference_weights), _shares(other, edges, None)
    with np.errstate(invalid="ignore"):  # rounding can take the root of a number below zero
        distance = np.nan_to_num(jensenshannon(p, q, base=2))
    return max(float(entropy(p, q, base=2)), 0.0), float(distance**2)


def _shares(values: Column, edges: Column, weights: Column | None) -> Column:
    """Half a sample is added to each bin (Jeffreys' prior), so that an empty one is no infinity."""
    if weights is not None:
        weights = weights / np.mean(weights)
    counts = np.bincount(np.searchsorted(edges, values), weights, len(edges) + 1) + 0.5
    return counts / math.fsum(counts)


def shuffled_divergences(first: Column, second: Column) -> list[tuple[float, float]]:
    """With the samples dealt out again at random: the noise from their number alone."""
    rng, pooled = np.random.default_rng(0), np.concatenate([first, second])
    deals = (rng.permutation(pooled) for _ in range(_SHUFFLES))
    return [divergences(deal[: len(first)], deal[len(first) :]) for deal in deals]
