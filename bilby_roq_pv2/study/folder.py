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
from typing import Any

import filelock
import numpy as np

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.basis.foreign.read import read_basis
from bilby_roq_pv2.files import atomic_path, refuse_existing
from bilby_roq_pv2.priors.domain import draw_priors
from bilby_roq_pv2.study.analysis import Analysis
from bilby_roq_pv2.study.injections import Injection
from bilby_roq_pv2.study.recovery import Recovery, result_label

FORMAT_VERSION = 1
TABLE, PAGE, PLOT = "campaign.csv", "campaign.html", "pp.png"
_CONFIGURATION, _RESULTS = "campaign.json", "results"
_CURE = "Use another folder, or go back to what it was run with."


def configuration(analysis: Analysis) -> dict[str, Any]:
    """All that decides the results. Files count by their content, so they may be moved."""
    settings = analysis.settings
    plain = {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}
    del plain["psd_files"], plain["asd_files"]
    plain["duration"] = analysis.duration
    plain["basis"] = settings.basis and read_basis(settings.basis).hash
    plain |= {f"prior on {name}": repr(prior) for name, prior in analysis.priors.items()}
    # A prior that is tabulated in a file of its own shows a change only in its draws.
    plain["digest of prior draws"] = _digest(list(draw_priors(analysis.priors, 8, 0).values()))
    plain |= {f"noise curve of {name}": _digest(curve) for name, curve in analysis.curves.items()}
    return json.loads(json.dumps(plain | {"package version": __version__}, default=_as_plain))


def _as_plain(value: Any) -> Any:
    return np.asarray(value).tolist()


def _digest(arrays: Any) -> str:
    """Of 7 digits, as the last ones differ between CPUs."""
    text = " ".join(f"{value:.6e}" for value in np.ravel(arrays))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Folder:
    """Where a campaign is kept."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextlib.contextmanager
    def claim(self, wanted: dict[str, Any]) -> Iterator[None]:
        """Hold the folder for a campaign with this configuration, or refuse."""
        self.path.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(filelock.FileLock(self.path / ".campaign.lock", timeout=0))
            except filelock.Timeout:
                raise ValueError(f"Another campaign is running in {self.path}.") from None
            except NotImplementedError:  # some shared file systems have no locks
                pass
            self._check_or_write(wanted)
            yield

    def _check_or_write(self, wanted: dict[str, Any]) -> None:
        path = self.path / _CONFIGURATION
        if not path.exists():
            for name in (TABLE, PAGE, PLOT, _RESULTS):
                refuse_existing(self.path / name, "move it away: it is no part of a campaign")
        else:
            stored = _read(path, "configuration")["configuration"]
            changed = [name for name in wanted | stored if wanted.get(name) != stored.get(name)]
            if not changed:
                return
            if any((self.path / _RESULTS).glob("injection_*")):
                name = changed[0]
                raise ValueError(
                    f"{self.path} holds a campaign with another configuration: its {name} is "
                    f"{stored.get(name)}, not {wanted.get(name)}. {_CURE}"
                )
        _write(path, {"configuration": wanted})

    def _paths(self, number: int) -> tuple[Path, Path]:
        stem = self.path / _RESULTS / result_label(number)
        return stem.with_suffix(".json"), stem.with_name(f"{stem.name}_result.hdf5")

    def record(self, injection: Injection) -> dict[str, Any] | None:
        """What `save` kept, if the injection is finished."""
        path, result = self._paths(injection.number)
        if not (path.exists() and result.exists()):
            return None
        record = _read(path, "injection", "row", "warnings", "cpu_seconds")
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


def _write(path: Path, content: dict[str, Any]) -> None:
    with atomic_path(path, overwrite=True) as temporary:
        text = json.dumps({"format_version": FORMAT_VERSION} | content, indent=1)
        temporary.write_text(text + "\n", encoding="utf-8")


def _read(path: Path, *keys: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
        if version == FORMAT_VERSION:
            return {key: content[key] for key in keys}
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or no file of a campaign. Move it away.") from None
    raise ValueError(f"{path} has format version {version}. Upgrade bilby_roq_pv2.")
