"""What a user may say about recorded data and their analysis, and the file that keeps it."""

import dataclasses
import json
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeAlias

from bilby_roq_pv2.files import atomic_path
from bilby_roq_pv2.study.settings import PathLike, require_count
from bilby_roq_pv2.text import as_typed, read_text

if TYPE_CHECKING:
    from gwpy.timeseries import TimeSeries

__all__ = ["EventSettings"]

FORMAT_VERSION = 1
CORRECTIONS = ("data", "template")
#: What a prior file settles.
PRIOR_OPTIONS = ("chirp_mass", "mass_ratio", "maximum_spin", "distance")
StrainSource: TypeAlias = "PathLike | TimeSeries"

_FILES = ("strain", "psd_files", "asd_files", "calibration_files")
_PER_DETECTOR = (*_FILES, "channels", "calibration_corrections")
_POSITIVE = ("duration", "minimum_frequency", "maximum_frequency", "reference_frequency")
_LARGEST_FILE = 2**20


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventSettings:
    """Recorded data, and any choices for `analyse`. What is left as None is chosen from the data.

    Parameters
    ----------
    event:
        A name in GWOSC's catalogues, in place of ``strain`` and ``trigger_time``.
    gwosc_url:
        Another server than gwosc's default.
    trigger_time:
        GPS seconds, to about 0.1 s.
    strain:
        For each detector, a file that gwpy reads, or a gwpy ``TimeSeries``.
    channels:
        For each detector whose file holds several.
    detectors:
        Those to use. By default all in ``strain``, or those of LIGO, Virgo and KAGRA that GWOSC
        lists for the event.
    psd_files, asd_files:
        Tables of frequency and power or amplitude spectral density. For other detectors the noise
        is estimated from the strain.
    calibration_files, calibration_nodes, calibration_corrections:
        Calibration envelopes, the nodes of each spline, and whether an envelope corrects the
        ``"data"`` or the ``"template"``. By default Virgo's corrects the template.
    duration, minimum_frequency, maximum_frequency, reference_frequency:
        Of the segment (s), of the band and of the spins (Hz).
    waveform:
        An approximant, and any flags as JSON.
    chirp_mass:
        In detector-frame solar masses: a rough value, or the prior's two ends.
    mass_ratio, maximum_spin, distance:
        The ends of those priors. The distance is in Mpc.
    prior_file:
        A bilby prior file, in place of those four and of the search.
    effective_samples, seed:
        For ``smc_roq``.
    """

    event: str | None = None
    gwosc_url: str | None = None
    trigger_time: float | None = None
    strain: Mapping[str, StrainSource] = dataclasses.field(default_factory=dict)
    channels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    detectors: Sequence[str] | None = None
    psd_files: Mapping[str, PathLike] = dataclasses.field(default_factory=dict)
    asd_files: Mapping[str, PathLike] = dataclasses.field(default_factory=dict)
    calibration_files: Mapping[str, PathLike] = dataclasses.field(default_factory=dict)
    calibration_nodes: int = 10
    calibration_corrections: Mapping[str, str] = dataclasses.field(default_factory=dict)
    duration: float | None = None
    minimum_frequency: float | None = None
    maximum_frequency: float | None = None
    reference_frequency: float | None = None
    waveform: str | None = None
    chirp_mass: float | Sequence[float] | None = None
    mass_ratio: Sequence[float] | None = None
    maximum_spin: float | None = None
    distance: Sequence[float] | None = None
    prior_file: PathLike | None = None
    effective_samples: int = 4000
    seed: int = 1

    def __post_init__(self) -> None:
        self._check_data()
        for name, smallest in (("calibration_nodes", 4), ("effective_samples", 1), ("seed", 0)):
            require_count(name, getattr(self, name), smallest)
        for name in _POSITIVE:
            if not (getattr(self, name) is None or _is_positive(getattr(self, name))):
                raise ValueError(f"{name} is {getattr(self, name)!r}: give a positive number.")
        if self.duration is not None and (self.duration < 4 or self.duration % 1):
            raise ValueError(f"duration is {self.duration:g}: give whole seconds, at least 4.")
        if (self.minimum_frequency or 0) >= (self.maximum_frequency or math.inf):
            raise ValueError("minimum_frequency must be below maximum_frequency.")
        self._check_prior()

    def _check_data(self) -> None:
        for name in _PER_DETECTOR:
            if not isinstance(getattr(self, name), Mapping):
                raise ValueError(f"{name} must be a dict with an entry for each detector.")
        if self.event is not None and self.strain:
            raise ValueError("Give an event's name or strain files, not both.")
        if not self.event and not (self.strain and self.trigger_time is not None):
            raise ValueError("Give --strain and --trigger-time, or the name of an event at GWOSC.")
        time = self.trigger_time
        if not (time is None or (isinstance(time, numbers.Real) and math.isfinite(time))):
            raise ValueError(f"trigger_time is {time!r}: give a GPS time in seconds.")
        names = self.detectors
        if names is not None and (
            isinstance(names, str) or not names or len({*names}) < len(names)
        ):
            raise ValueError(f"detectors is {names!r}: list each once, as in ['H1', 'L1'].")
        if both := self.psd_files.keys() & self.asd_files.keys():
            raise ValueError(f"{min(both)} has both a PSD file and an ASD file. Give one.")
        for name, kind in self.calibration_corrections.items():
            if kind not in CORRECTIONS or name not in self.calibration_files:
                raise ValueError(
                    f"The calibration correction of {name} is {kind!r}: give data or template, "
                    "for a detector that has an envelope."
                )

    def _check_prior(self) -> None:
        given = [name for name in PRIOR_OPTIONS if getattr(self, name) is not None]
        if given and self.prior_file is not None:
            raise ValueError(f"{given[0]} means nothing with a prior file. Change it in the file.")
        for name, largest in (("chirp_mass", math.inf), ("mass_ratio", 1), ("distance", math.inf)):
            ends = getattr(self, name)
            if ends is None or (name == "chirp_mass" and _is_positive(ends)):
                continue
            is_pair = hasattr(ends, "__len__") and len(ends) == 2 and all(map(_is_positive, ends))
            if not (is_pair and ends[0] < ends[1] <= largest):
                limit = f", up to {largest}" * (largest < math.inf)
                raise ValueError(f"{name} is {ends!r}: give two rising positive numbers{limit}.")
        spin = self.maximum_spin
        if not (spin is None or (_is_positive(spin) and spin <= 1)):
            raise ValueError(f"maximum_spin is {spin!r}: give a number above 0, up to 1.")

    def require_known(self, names: Sequence[str]) -> None:
        """Refuse what is given for a detector that is none of these."""
        for option in _PER_DETECTOR:
            for name in getattr(self, option):
                if name not in names:
                    raise ValueError(
                        f"{option} names {name}, but the detectors are {', '.join(names)}."
                    )

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a JSON file. Files beside it are named from there, so the folder can be moved."""
        folder = Path(path).absolute().parent

        def named(file: PathLike) -> str:
            whole = Path(file).absolute()
            return whole.name if whole.parent == folder else str(whole)

        content = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for option in _FILES:
            content[option] = {name: named(file) for name, file in content[option].items()}
        content["prior_file"] = self.prior_file and named(self.prior_file)
        stated = {name: value for name, value in content.items() if value not in (None, {})}
        text = json.dumps(
            {"format_version": FORMAT_VERSION} | stated, indent=1, default=lambda x: x.tolist()
        )
        with atomic_path(path, overwrite) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` or `analyse` wrote."""
        text, folder = read_text(Path(path), "settings file", _LARGEST_FILE), Path(path).parent
        try:
            content = json.loads(text if '"format_version"' in text else as_typed(text))
            version = content.pop("format_version")
            if version != FORMAT_VERSION:
                raise ValueError(f"it has format version {version}; upgrade bilby_roq_pv2")
            for option in content.keys() & _FILES:
                content[option] = {k: folder / file for k, file in content[option].items()}
            if content.get("prior_file"):
                content["prior_file"] = folder / content["prior_file"]
            return cls(**content)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{os.fspath(path)} holds no settings of analyse: {error}") from None


def _is_positive(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf
