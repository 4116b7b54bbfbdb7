"""A quick search for the data's best fit, so that the start-up check looks where it matters."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.priors.conversion import Samples

_LARGEST_POPULATION = 96
_LEADING_SHARE = 1 / 8
_CROSSOVER = 0.8


def take(samples: Mapping[str, Doubles], rows: ArrayLike | slice) -> Samples:
    """Some rows of a dict of arrays."""
    return {name: values[rows] for name, values in samples.items()}  # type: ignore[index]


def climb(draws: Samples, score: Callable[[Samples], Doubles], calls: int, seed: int) -> Samples:
    """Differential evolution from the best draws, within the draws' ranges. Best first."""
    rng = np.random.default_rng(seed)
    names, table = list(draws), np.array(list(draws.values()))
    low, high = table.min(axis=1, keepdims=True), table.max(axis=1, keepdims=True)
    scores = score(draws)
    best = np.argsort(-scores)[: min(round(1.1 * calls**0.5), _LARGEST_POPULATION)]
    table, scores = table[:, best], scores[best]
    size = len(best)
    for _ in range(calls // size):
        leaders = np.argsort(-scores)[: max(round(size * _LEADING_SHARE), 1)]
        leader = table[:, rng.choice(leaders, size)]
        difference = table[:, rng.permutation(size)] - table[:, rng.permutation(size)]
        step = rng.uniform(0.2, 0.9, size) * (leader - table + difference)
        trial = np.clip(table + step * (rng.random(table.shape) < _CROSSOVER), low, high)
        trial_scores = score(dict(zip(names, trial, strict=True)))
        better = trial_scores > scores
        table[:, better], scores[better] = trial[:, better], trial_scores[better]
    return dict(zip(names, table[:, np.argsort(-scores)], strict=True))
