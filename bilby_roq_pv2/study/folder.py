"""A campaign's folder: its configuration, and a record of each finished injection.

An injection's record is written after its result, and each in one step. So a kill at any moment
leaves the injection either finished or not begun.
"""

import contextlib
import dataclasses
import hashlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.basis.foreign.read import read_basis
from bilby_roq_pv2.files import atomic_path, refuse_existing
from bilby_roq_pv2.locks import sole_use
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors.domain import draw_priors
from bilby_roq_pv2.study.analysis import Analysis
from bilby_roq_pv2.study.injections import Injection
from bilby_roq_pv2.study.recovery import Recovery, result_label
from bilby_roq_pv2.study.settings import Settings

FORMAT_VERSION = 1
TABLE, PAGE, PLOT = "campaign.csv", "campaign.html", "pp.png"
_CONFIGURATION, _RESULTS = "campaign.json", "results"
_VERSION = "package version"
_CURE = "Use another folder, or go back to what it was run with."

#: By name, all that decides a campaign's results, as JSON holds it.
Configuration = dict[str, object]
#: Whatever a JSON file holds under a key.
Stored: TypeAlias = Any


class Record(TypedDict):
    """What is kept of a finished injection, beside its result."""

    injection: dict[str, float]
    row: dict[str, float]
    warnings: list[str]
    cpu_seconds: float


def configuration(analysis: Analysis) -> Configuration:
    """All that decides the results. Files count by their content, so they may be moved."""
    settings = analysis.settings
    plain = _fields(settings)
    plain["waveform"] = analysis.model.name
    plain["duration"] = analysis.duration
    plain["basis"] = settings.basis and read_basis(settings.basis).hash
    plain |= {f"prior on {name}": repr(prior) for name, prior in analysis.priors.items()}
    # A prior that is tabulated in a file of its own shows a change only in its draws.
    plain["digest of prior draws"] = _digest(list(draw_priors(analysis.priors, 8, 0).values()))
    plain |= {f"noise curve of {name}": _digest(curve) for name, curve in analysis.curves.items()}
    return plain | {_VERSION: __version__}


def _fields(settings: Settings) -> Configuration:
    plain = {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}
    del plain["psd_files"], plain["asd_files"], plain["basis"]
    return json.loads(json.dumps(plain, default=lambda value: np.asarray(value).tolist()))


def _digest(arrays: ArrayLike) -> str:
    """Of 7 digits, as the last ones differ between CPUs."""
    text = " ".join(f"{value:.6e}" for value in np.ravel(arrays))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Folder:
    """Where a campaign is kept."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextlib.contextmanager
    def claim(self, wanted: Configuration) -> Iterator[None]:
        """Hold the folder for a campaign with this configuration, or refuse."""
        self.path.mkdir(parents=True, exist_ok=True)
        with sole_use(self.path / ".campaign.lock", f"Another campaign is running in {self.path}."):
            self._check_or_write(wanted)
            yield

    def _check_or_write(self, wanted: Configuration) -> None:
        path = self.path / _CONFIGURATION
        if not path.exists():
            for name in (TABLE, PAGE, PLOT, _RESULTS):
                refuse_existing(self.path / name, "move it away: it is no part of a campaign")
        else:
            # A setting that is younger than the campaign had its default then.
            stored = _fields(Settings()) | _read(path, "configuration")["configuration"]
            if any((self.path / _RESULTS).glob("injection_*")):
                self._check_same(stored, wanted)
                return
        _write(path, {"configuration": wanted})

    def _check_same(self, stored: Configuration, wanted: Configuration) -> None:
        for name in wanted | stored:
            if name != _VERSION and wanted.get(name) != stored.get(name):
                raise ValueError(
                    f"{self.path} holds a campaign with another configuration: its {name} is "
                    f"{stored.get(name)}, not {wanted.get(name)}. {_CURE}"
                )
        if stored.get(_VERSION) != wanted[_VERSION]:
            logger.warning(
                f"The campaign in {self.path} was begun with bilby_roq_pv2 {stored.get(_VERSION)}. "
                f"Its finished injections are kept, and any others are run with {__version__}."
            )

    def _paths(self, number: int) -> tuple[Path, Path]:
        stem = self.path / _RESULTS / result_label(number)
        return stem.with_suffix(".json"), stem.with_name(f"{stem.name}_result.hdf5")

    def record(self, injection: Injection) -> Record | None:
        """What `save` kept, if the injection is finished."""
        path, result = self._paths(injection.number)
        if not (path.exists() and result.exists()):
            return None
        record = cast(Record, _read(path, *Record.__annotations__))
        for name, value in _identity(injection).items():
            stored = record["injection"].get(name, math.nan)
            allowed = 1e-6 if name in ("geocent_time", "trigger") else 1e-9 * max(abs(value), 1)
            if not abs(stored - value) <= allowed:
                raise ValueError(
                    f"{self.path} holds another injection {injection.number}: its {name} is "
                    f"{stored!r}, not {value!r}. {_CURE}"
                )
        return record

    def save(self, injection: Injection, recovery: Recovery) -> None:
        path, result = self._paths(injection.number)
        with atomic_path(result, overwrite=True) as temporary:
            temporary.write_bytes(recovery.result)
        record = recovery._asdict() | {"injection": _identity(injection)}
        del record["result"]
        _write(path, record)


def _identity(injection: Injection) -> dict[str, float]:
    return injection.signal | {"trigger": injection.trigger}


def _write(path: Path, content: dict[str, object]) -> None:
    with atomic_path(path, overwrite=True) as temporary:
        text = json.dumps({"format_version": FORMAT_VERSION} | content, indent=1)
        temporary.write_text(text + "\n", encoding="utf-8")


def _read(path: Path, *keys: str) -> dict[str, Stored]:
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
        if version == FORMAT_VERSION:
            return {key: content[key] for key in keys}
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or no file of a campaign. Move it away.") from None
    raise ValueError(f"{path} has format version {version}. Upgrade bilby_roq_pv2.")
