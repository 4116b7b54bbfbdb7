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

from bilby_roq_pv2.adapter.comparison import points_for_bilby
from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.sampler.conversion import (
    generate_all_bbh_parameters,
    generate_all_bns_parameters,
)
from bilby_roq_pv2.sampler.state_file import Facts

_MOST_CHECKED = 100
_FEWEST_THROUGH_LAL = 30  # a native waveform needs fewer: our sum over every bin screens them first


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
        bins = len(likelihood.interferometers[0].frequency_array)
        is_native = (likelihood.meta_data or {}).get("roq", {}).get("is_native")
        fewest = 0 if is_native else _FEWEST_THROUGH_LAL
        samples = min(max(points_for_bilby(bins), fewest), _MOST_CHECKED)
    return dict(likelihood.check_posterior(posterior, samples=samples))


class Surveyed:
    """A likelihood, with its answers for one posterior ready."""

    def __init__(
        self, likelihood: Likelihood, posterior: DataFrame, seed: int, threads: int
    ) -> None:
        self.likelihood, self._posterior = likelihood, posterior
        survey = likelihood._survey(posterior, np.random.default_rng(seed), threads)
        self.log_likelihood_ratios, self._per_detector, self._drawn = survey

    def holds_for(self, likelihood: Likelihood | None, result: Result) -> bool:
        """Unless a script has changed the samples, or asks another likelihood."""
        names = result.search_parameter_keys
        return likelihood is self.likelihood and np.array_equal(
            result.samples, self._posterior[names]
        )

    def __getattr__(self, name: str) -> object:
        return getattr(self.likelihood, name)

    def per_detector_log_likelihood_batch(self, samples: DataFrame) -> Doubles:
        return self._per_detector

    def draw_marginalized_batch(self, samples: DataFrame, rng: object) -> dict[str, Doubles]:
        return self._drawn

    def inner_products_batch(self, samples: DataFrame) -> tuple[Complexes, Doubles]:
        return self.likelihood.inner_products_batch(samples)


def speed_up_post_processing(result: Result, seed: int, surveyed: Surveyed | None = None) -> None:
    """Have the next ``result.samples_to_posterior`` use the vectorised conversion, seeded.

    ``run_sampler`` never shows a sampler its conversion function; it hands it to the result. The
    hook removes itself when called, so the user gets an ordinary ``Result``.
    """
    result.samples_to_posterior = functools.partial(_samples_to_posterior, result, seed, surveyed)


def _samples_to_posterior(
    result: Result,
    seed: int,
    surveyed: Surveyed | None,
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
        if conversion_function is ours and surveyed and surveyed.holds_for(likelihood, result):
            likelihood = surveyed
    with bilby_seeded(seed):
        result.samples_to_posterior(likelihood, priors, conversion_function, npool=npool)
