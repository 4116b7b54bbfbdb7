"""The file that holds a checkpoint: plain data, with a format version and a checksum.

It keeps bilby's name, ``<label>_resume.pickle``, since bilby_pipe moves it between machines by that
name. It holds no object of any class, only a dict of::

    format    which sampler's state this is
    version   of that format
    facts     JSON text: parameter names, counters, the random state
    arrays    {name: (dtype, shape, bytes)}
    checksum  SHA-256 of the facts and the arrays

So it outlives changes in bilby, dynesty and numpy, and reading it runs no code.
"""

import glob
import hashlib
import json
import os
import pickle
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from bilby.core.sampler.base_sampler import ResumeError

from bilby_roq_pv2.files import atomic_path

CURE = "Pass resume=False (or delete it) to start afresh, or choose another label."

#: Anything that JSON can hold, by name.
Facts = dict[str, Any]
Arrays = dict[str, np.ndarray]
_Packed = dict[str, tuple[str, tuple[int, ...], bytes]]


class Format(NamedTuple):
    """One sampler's kind of checkpoint."""

    name: str
    version: int
    checksum_since: int  # the first version that has one

    def write(self, path: str | os.PathLike[str], facts: Facts, arrays: Arrays) -> None:
        """Replace the file in one step, so that a kill leaves the old one or the new."""
        text = json.dumps(facts, default=lambda number: number.tolist())
        packed = {name: (a.dtype.str, a.shape, a.tobytes()) for name, a in arrays.items()}
        content = {"format": self.name, "version": self.version, "facts": text, "arrays": packed}
        content["checksum"] = _checksum(text, packed)
        with atomic_path(path, overwrite=True) as temporary, temporary.open("wb") as file:
            pickle.dump(content, file, protocol=4)
            file.flush()
            os.fsync(file.fileno())

    def read(self, path: str | os.PathLike[str]) -> tuple[Facts, Arrays] | None:
        """The file's state, or ``None`` if it is missing or a placeholder for file transfer."""
        if not os.path.isfile(path) or os.path.getsize(path) == 0:
            return None
        with open(path, "rb") as file:
            try:
                content = _PlainData(file).load()
                return None if content == {} and not file.read(1) else self._unpack(content, path)
            except (ResumeError, OSError):
                raise
            except Exception as error:  # a damaged pickle can raise nearly anything
                raise ResumeError(
                    f"{path} is damaged, or is another sampler's checkpoint ({error}). {CURE}"
                ) from error

    def _unpack(self, content: Facts, path: str | os.PathLike[str]) -> tuple[Facts, Arrays]:
        if content["format"] != self.name:
            raise ValueError(f"its format is {content['format']!r}")
        if content["version"] > self.version:
            raise ResumeError(
                f"{path} has format version {content['version']}, but this bilby_roq_pv2 reads "
                f"only up to {self.version}. Upgrade bilby_roq_pv2. {CURE}"
            )
        has_checksum = "checksum" in content or content["version"] >= self.checksum_since
        if has_checksum and content["checksum"] != _checksum(content["facts"], content["arrays"]):
            raise ValueError("its checksum does not match")
        arrays = {
            name: np.frombuffer(data, dtype).reshape(shape).copy()
            for name, (dtype, shape, data) in content["arrays"].items()
        }
        return json.loads(content["facts"]), arrays


def remove_partial_files(path: str | os.PathLike[str]) -> None:
    """Delete what killed runs left of their last writes to ``path``."""
    path = Path(path)
    for partial in path.parent.glob(f".{glob.escape(path.stem)}.*.partial{path.suffix}"):
        partial.unlink(missing_ok=True)


def _checksum(facts: str, arrays: _Packed) -> str:
    digest = hashlib.sha256(facts.encode())
    for name, (dtype, shape, data) in arrays.items():
        digest.update(json.dumps([name, dtype, shape]).encode())
        digest.update(data)
    return digest.hexdigest()


class _PlainData(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"it holds a {module}.{name}")
