"""The settings of an ini file that bilby_pipe keeps from a plugin likelihood.

With them, changing ``likelihood-type`` changes nothing else about an analysis.
"""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING

from bilby_roq_pv2.adapter.pipe.callers import UnseenError, calling_job, is_reweighting_a_result
from bilby_roq_pv2.log import logger

if TYPE_CHECKING:
    from bilby_pipe.input import Input

_BAND = ("minimum_frequency", "maximum_frequency")


@dataclasses.dataclass(frozen=True)
class Ini:
    """The defaults stand for a script."""

    #: The waveform's band, which bilby_pipe drops for any ROQ. The detectors' would not do: a job
    #: of a coherence test has only one of them, and must still match the weights.
    band: Mapping[str, float] = dataclasses.field(default_factory=dict)
    jitter_time: bool = True
    reweights: bool = False

    def can_marginalise(self, time_reference: str) -> bool:
        """Whether the time at that place may be integrated out."""
        if not self.reweights:
            return True
        if "geocent" in time_reference:
            if is_reweighting_a_result():
                raise ValueError(
                    "bilby's time-marginalised likelihood is wrong on a finished posterior, whose "
                    "times have been drawn back. Give bilby_pipe_reweight_result a copy of the "
                    "ini file with time-marginalization = False."
                )
            return True
        # It would evaluate the samples at the placeholder that stands for their time.
        logger.warning(
            f"time-marginalization is off, and {time_reference}_time is sampled: bilby's "
            "likelihoods, to which reweighting-configuration may lead, cannot marginalise over a "
            "detector's time. To keep it on, set time-reference = geocent."
        )
        return False


def read_ini(likelihood_class: type) -> Ini:
    """Of the bilby_pipe job that is building the likelihood, if one is. Warns of lost settings."""
    try:
        if (job := calling_job()) is None:
            return Ini()
        _warn_of_lost_post_processing(job)
        _warn_of_lost_arguments(job.extra_likelihood_kwargs, likelihood_class)
        reweights = job.reweighting_configuration is not None
        return Ini(waveform_band(job), bool(job.jitter_time), reweights)
    except (UnseenError, AttributeError) as error:
        logger.warning(
            f"This bilby_pipe's settings cannot be read ({error}): using the detectors' "
            "band for the waveform, and jitter-time = True."
        )
        return Ini()


def waveform_band(job: "Input") -> dict[str, float]:
    """The job's lowest and highest frequency for the waveform, as waveform arguments."""
    arguments = job.get_default_waveform_arguments()
    return {name: arguments[name] for name in _BAND if arguments.get(name) is not None}


def _warn_of_lost_post_processing(job: "Input") -> None:
    model = job.frequency_domain_source_model
    is_known = "binary_black_hole" in model or "binary_neutron_star" in model
    if job.generation_function is None and not is_known:
        logger.warning(
            f"With frequency-domain-source-model = {model}, bilby_pipe skips the post-processing: "
            "marginalised parameters will keep a fixed value, and nothing will be derived. Remove "
            "that line, or write: frequency-domain-source-model = "
            "bilby_roq_pv2.binary_black_hole_pv2"
        )


def _warn_of_lost_arguments(given: Mapping[str, object], likelihood_class: type) -> None:
    known = inspect.signature(likelihood_class).parameters
    if unknown := [name for name in given if name not in known]:
        logger.warning(
            f"extra-likelihood-kwargs has {', '.join(unknown)}, which {likelihood_class.__name__} "
            "does not take and bilby_pipe has dropped. To name a basis, write: "
            "extra-likelihood-kwargs = {basis: 4s}"
        )
