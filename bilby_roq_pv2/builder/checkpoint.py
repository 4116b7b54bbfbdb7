"""A build's checkpoint: the result of every finished task, keyed by a hash of its arguments.

A build is deterministic, so resuming is running it again with those results at hand. The file is an
SQLite database, whose commits survive a kill at any moment. Results are plain arrays in NumPy's
format; nothing is unpickled.
"""

import contextlib
import errno
import hashlib
import io
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.files import atomic_path
from bilby_roq_pv2.locks import take_turns
from bilby_roq_pv2.log import logger

FORMAT_VERSION = 1

Arrays = dict[str, NDArray[Any]]


class Checkpoint:
    """Opens the checkpoint of the build that ``configuration`` describes, or starts one.

    On a full disk the build goes on, and only what was stored before would outlive a kill.
    """

    def __init__(self, path: str | os.PathLike[str], configuration: Mapping[str, object]) -> None:
        self._path = Path(path)
        self._has_room = True
        with self._unless_full():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with _turn_at(self._path) as self._has_locks:
                if not os.path.lexists(self._path):
                    self._create(json.dumps(configuration))
        self._exists = os.path.lexists(self._path)
        if not self._exists:
            return
        with self._database() as database:
            header = database.execute("SELECT format_version, configuration FROM build").fetchone()
            version, stored = int(header[0]), dict(json.loads(header[1]))
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint {path} has format version {version}, and this bilby_roq_pv2 "
                f"reads up to {FORMAT_VERSION}. Upgrade bilby_roq_pv2."
            )
        for name, value in json.loads(json.dumps(configuration)).items():
            if stored.get(name) != value:
                raise ValueError(
                    f"The checkpoint {path} belongs to another build: its {name} is "
                    f"{stored.get(name)}, not {value}. Delete it, or name another."
                )

    def _create(self, configuration: str) -> None:
        with (
            atomic_path(self._path) as temporary,
            _connection(temporary, "rwc", has_locks=False) as database,
            database,
        ):
            database.execute("CREATE TABLE build (format_version INTEGER, configuration TEXT)")
            database.execute("CREATE TABLE results (key TEXT PRIMARY KEY, sha256 TEXT, npz BLOB)")
            database.execute("INSERT INTO build VALUES (?, ?)", (FORMAT_VERSION, configuration))

    @contextlib.contextmanager
    def _unless_full(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            if not _is_full(error):
                raise
            self._has_room = False
            logger.warning(
                f"The checkpoint {self._path} cannot be written, as its disk is full or failing. "
                "The build goes on, but a kill would now lose its work."
            )

    @contextlib.contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        try:
            with _connection(self._path, "rw", self._has_locks) as database, database:
                yield database
        except (sqlite3.Error, TypeError, ValueError) as error:
            if _is_full(error):
                raise OSError(errno.EIO, f"The checkpoint {self._path} failed: {error}.") from error
            raise ValueError(
                f"{self._path} cannot be used as a checkpoint ({error}). If it is a damaged one, "
                "delete it; otherwise name another file."
            ) from error

    def get(self, key: str) -> Arrays | None:
        """A stored result; None if there is none, or it is damaged and must be made again."""
        if not self._exists:
            return None
        with self._database() as database:
            row = database.execute("SELECT sha256, npz FROM results WHERE key=?", (key,)).fetchone()
            if row is None or hashlib.sha256(row[1]).hexdigest() != row[0]:
                return None
            return dict(np.load(io.BytesIO(row[1]), allow_pickle=False))

    def put(self, key: str, result: Arrays) -> None:
        """Store a result."""
        if not self._has_room:
            return
        buffer = io.BytesIO()
        arrays: dict[str, Any] = result
        np.savez(buffer, **arrays)
        row = key, hashlib.sha256(buffer.getvalue()).hexdigest(), buffer.getvalue()
        with self._unless_full(), self._database() as database:
            database.execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?)", row)


def discard_if_damaged(path: Path) -> None:
    """For a checkpoint in our own cache, which no user would want to be asked about."""
    if not path.exists():
        return
    try:
        with _turn_at(path) as has_locks, _connection(path, "rw", has_locks) as database:
            json.loads(*database.execute("SELECT configuration FROM build").fetchone())
            is_sound = database.execute("PRAGMA quick_check").fetchone() == ("ok",)
    except (sqlite3.Error, TypeError, ValueError):
        is_sound = False
    if not is_sound:
        logger.warning(f"The cached checkpoint {path} is damaged, so the build starts afresh.")
        for name in (path.name, f"{path.name}-journal"):
            path.with_name(name).unlink(missing_ok=True)


def _turn_at(path: Path) -> contextlib.AbstractContextManager[bool]:
    """Yields whether the file system has locks."""
    return take_turns(path.with_name(f".{path.name}.lock"))


def _connection(path: Path, mode: str, has_locks: bool) -> contextlib.closing[sqlite3.Connection]:
    address = f"{path.absolute().as_uri()}?mode={mode}&nolock={int(not has_locks)}"
    return contextlib.closing(sqlite3.connect(address, 60, uri=True))


def _is_full(error: Exception) -> bool:
    """SQLite reports an exceeded quota as a failure to write."""
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO)
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
