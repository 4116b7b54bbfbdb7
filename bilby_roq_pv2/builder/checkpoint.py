"""A build's checkpoint: the result of every finished task, keyed by a hash of its arguments.

A build is deterministic, so resuming is running it again with those results at hand. The file is an
SQLite database, whose commits survive a kill at any moment. Results are plain arrays in NumPy's
format; nothing is unpickled.
"""

import contextlib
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

FORMAT_VERSION = 1

Arrays = dict[str, NDArray[Any]]


class Checkpoint:
    """Opens the checkpoint of the build that ``configuration`` describes, or starts one."""

    def __init__(self, path: str | os.PathLike[str], configuration: Mapping[str, Any]) -> None:
        self._path = Path(path)
        if not os.path.lexists(self._path):
            self._create(json.dumps(configuration))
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
            contextlib.closing(sqlite3.connect(temporary)) as database,
            database,
        ):
            database.execute("CREATE TABLE build (format_version INTEGER, configuration TEXT)")
            database.execute("CREATE TABLE results (key TEXT PRIMARY KEY, sha256 TEXT, npz BLOB)")
            database.execute("INSERT INTO build VALUES (?, ?)", (FORMAT_VERSION, configuration))

    @contextlib.contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        address = f"{self._path.absolute().as_uri()}?mode=rw"
        try:
            with contextlib.closing(sqlite3.connect(address, 60, uri=True)) as database, database:
                yield database
        except (sqlite3.Error, TypeError, ValueError) as error:
            raise ValueError(
                f"{self._path} cannot be used as a checkpoint ({error}). If it is a damaged one, "
                "delete it; otherwise name another file."
            ) from error

    def get(self, key: str) -> Arrays | None:
        """A stored result; None if there is none, or it is damaged and must be made again."""
        with self._database() as database:
            row = database.execute("SELECT sha256, npz FROM results WHERE key=?", (key,)).fetchone()
            if row is None or hashlib.sha256(row[1]).hexdigest() != row[0]:
                return None
            return dict(np.load(io.BytesIO(row[1]), allow_pickle=False))

    def put(self, key: str, result: Arrays) -> None:
        """Store a result."""
        buffer = io.BytesIO()
        arrays: dict[str, Any] = result
        np.savez(buffer, **arrays)
        row = key, hashlib.sha256(buffer.getvalue()).hexdigest(), buffer.getvalue()
        with self._database() as database:
            database.execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?)", row)
