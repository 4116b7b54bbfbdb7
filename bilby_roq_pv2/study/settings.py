"""The settings of a study: waveform, detectors, band, noise and sampler."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping, Sequence

__all__ = ["Settings"]

SAMPLERS = ("dynesty_roq", "smc_roq")
PathLike = str | os.PathLike[str]
_SMALLEST = {"nlive": 3, "naccept": 1, "seed": 0, "check_samples": 2}
_POSITIVE = ("duration", "minimum_frequency", "maximum_frequency", "reference_frequency")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything but the prior that decides a campaign's results. Frequencies are in Hz.

    Parameters
    ----------
    waveform:
        Of the injections and of their recovery: an approximant and any flags as JSON, as in
        ``IMRPhenomXPHM {"PhenomXPrecVersion": 320}``.
    detectors:
        bilby's names.
    psd_files, asd_files:
        For any detector, a table of frequency and power or amplitude spectral density, or the name
        of one of bilby's curves. Other detectors keep bilby's default.
    duration:
        Of the segment, in seconds. By default the first of 4, 8, 16, ... that holds every signal in
        the prior, in the waveform's highest mode.
    basis:
        A name or a path. By default it is chosen from the prior.
    sampler:
        ``"dynesty_roq"`` or ``"smc_roq"``. The second uses ``nlive`` and ``naccept`` only for a run
        that it hands to the first.
    seed:
        With an injection's number, it decides the injection, the noise and the sampler's steps.
    check_samples:
        How many posterior samples of each injection are reweighted to the full likelihood.
    """

    waveform: str = "IMRPhenomPv2"
    detectors: Sequence[str] = ("H1", "L1", "V1")
    psd_files: Mapping[str, PathLike] = dataclasses.field(default_factory=dict)
    asd_files: Mapping[str, PathLike] = dataclasses.field(default_factory=dict)
    zero_noise: bool = False
    duration: float | None = None
    minimum_frequency: float = 20.0
    maximum_frequency: float = 1024.0
    reference_frequency: float = 20.0
    basis: PathLike | None = None
    sampler: str = "dynesty_roq"
    nlive: int = 1000
    naccept: int = 20
    seed: int = 1
    check_samples: int = 200

    def __post_init__(self) -> None:
        if not isinstance(self.waveform, str):
            raise ValueError(f"waveform is {self.waveform!r}: give the name of an approximant.")
        require_sampler(self.sampler)
        for name, smallest in _SMALLEST.items():
            require_count(name, getattr(self, name), smallest)
        for name in _POSITIVE:
            value = getattr(self, name)
            is_positive = isinstance(value, numbers.Real) and 0 < float(value) < math.inf
            if not is_positive and (name, value) != ("duration", None):
                raise ValueError(f"{name} is {value!r}: give a positive number.")
        if self.minimum_frequency >= self.maximum_frequency:
            raise ValueError("minimum_frequency must be below maximum_frequency.")
        names = self.detectors
        if isinstance(names, str) or not names or len(set(names)) < len(names):
            raise ValueError(f"detectors is {names!r}: list each once, as in ['H1', 'L1'].")
        for name in (*self.psd_files, *self.asd_files):
            if name not in names:
                raise ValueError(
                    f"There is a noise curve for {name}, but the detectors are {', '.join(names)}."
                )
            if name in self.psd_files and name in self.asd_files:
                raise ValueError(f"{name} has both a PSD file and an ASD file. Give one.")


def require_sampler(name: object) -> None:
    """Raise ``ValueError`` unless it names one of this package's samplers."""
    if name not in SAMPLERS:
        raise ValueError(f"sampler is {name!r}: give {' or '.join(map(repr, SAMPLERS))}.")


def require_count(name: str, value: object, smallest: int) -> None:
    """Raise ``ValueError`` unless ``value`` is a whole number, at least ``smallest``."""
    if not isinstance(value, numbers.Integral) or int(value) < smallest:
        raise ValueError(f"{name} is {value!r}: give a whole number, at least {smallest}.")
