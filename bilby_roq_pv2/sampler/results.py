"""What the plugin adds to a bilby ``Result``: the self-check, and fast post-processing."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
from bilby.core.likelihood import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result
from bilby.core.utils import random
from bilby.gw import conversion
from pandas import DataFrame

from bilby_roq_pv2.log import logger
from bilby_roq_pv2.sampler.conversion import (
    generate_all_bbh_parameters,
    generate_all_bns_parameters,
)
from bilby_roq_pv2.sampler.state_file import Facts

# The full likelihood's cost grows with the duration, so a long signal is checked at fewer points.
_CHECKED_SECONDS = 1200
_FEWEST_CHECKED, _MOST_CHECKED = 30, 300


@contextlib.contextmanager
def bilby_seeded(seed: int) -> Iterator[None]:
    """Seed bilby's global generator inside the block, and leave the user's stream as it was."""
    users = random.Generator.rng
    random.Generator.rng = np.random.default_rng(seed)
    try:
        yield
    finally:
        random.Generator.rng = users


def self_check(likelihood: Likelihood, posterior: DataFrame, samples: int | None) -> Facts | None:
    """The likelihood's check of posterior samples against the full one, if it has such a check."""
    if samples == 0 or not hasattr(type(likelihood), "check_posterior"):
        return None
    if samples is None:
        duration = likelihood.interferometers[0].duration
        samples = int(np.clip(_CHECKED_SECONDS / duration, _FEWEST_CHECKED, _MOST_CHECKED))
    return dict(likelihood.check_posterior(posterior, samples=samples))


def speed_up_post_processing(result: Result, seed: int) -> None:
    """Have the next ``result.samples_to_posterior`` use the vectorised conversion, seeded.

    ``run_sampler`` never shows a sampler its conversion function; it hands it to the result. The
    hook removes itself when called, so the user gets an ordinary ``Result``.
    """
    result.samples_to_posterior = functools.partial(_samples_to_posterior, result, seed)


def _samples_to_posterior(
    result: Result,
    seed: int,
    likelihood: Likelihood | None = None,
    priors: PriorDict | None = None,
    conversion_function: Callable[..., DataFrame] | None = None,
    npool: int = 1,
) -> None:
    del result.samples_to_posterior
    for ours in (generate_all_bbh_parameters, generate_all_bns_parameters):
        if conversion_function is getattr(conversion, ours.__name__):
            logger.info(f"Deriving bilby's columns with bilby_roq_pv2.{ours.__name__}.")
            conversion_function = ours
    with bilby_seeded(seed):
        result.samples_to_posterior(likelihood, priors, conversion_function, npool=npool)
