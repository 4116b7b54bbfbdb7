"""A quick search for the data's best fit, so that the start-up check looks where it matters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Samples = dict[str, NDArray[np.float64]]

_POPULATION = 96
_GENERATIONS = 80
_LEADERS = 12
_CROSSOVER = 0.8


def take(samples: Mapping[str, NDArray[Any]], rows: Any) -> Samples:
    """Some rows of a dict of arrays."""
    return {name: values[rows] for name, values in samples.items()}


def climb(draws: Samples, score: Callable[[Samples], NDArray[np.float64]], seed: int) -> Samples:
    """Differential evolution from the best draws, within the draws' ranges. Best first."""
    rng = np.random.default_rng(seed)
    names, table = list(draws), np.array(list(draws.values()))
    low, high = table.min(axis=1, keepdims=True), table.max(axis=1, keepdims=True)
    scores = score(draws)
    best = np.argsort(-scores)[:_POPULATION]
    table, scores = table[:, best], scores[best]
    size = len(best)
    for _ in range(_GENERATIONS):
        leader = table[:, rng.choice(np.argsort(-scores)[:_LEADERS], size)]
        difference = table[:, rng.permutation(size)] - table[:, rng.permutation(size)]
        step = rng.uniform(0.2, 0.9, size) * (leader - table + difference)
        trial = np.clip(table + step * (rng.random(table.shape) < _CROSSOVER), low, high)
        trial_scores = score(dict(zip(names, trial, strict=True)))
        better = trial_scores > scores
        table[:, better], scores[better] = trial[:, better], trial_scores[better]
    return dict(zip(names, table[:, np.argsort(-scores)], strict=True))
