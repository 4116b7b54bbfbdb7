"""Interpolation matrices that stay on disk until a block of them is wanted.

Every size is checked against a limit, and against the file's length, before anything is read.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike, NDArray

MOST_NODES = 20_000
MOST_FREQUENCIES = 2**25


def check_shape(shape: tuple[int, ...], dtype: np.dtype[Any], origin: str) -> None:
    """Refuse what cannot be a matrix of (nodes, frequencies)."""
    if len(shape) != 2 or dtype.kind not in "fc" or 0 in shape:
        raise ValueError(
            f"{origin} holds {dtype} values of shape {shape}: "
            "a basis is a matrix of real or complex numbers."
        )
    if shape[0] > MOST_NODES or shape[1] > MOST_FREQUENCIES:
        raise ValueError(
            f"{origin} claims {shape[0]} nodes and {shape[1]} frequencies. The limits are "
            f"{MOST_NODES} and {MOST_FREQUENCIES}: the matrix is transposed or damaged."
        )


def map_npy(path: Path) -> NDArray[Any]:
    """A ``.npy`` file of plain numbers, memory-mapped."""
    readers = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}
    with open(path, "rb") as file:
        try:
            shape, is_fortran, dtype = readers[np.lib.format.read_magic(file)[0]](file)
        except Exception as error:  # numpy's header parser raises many kinds
            raise ValueError(
                f"{path} is not a NumPy array file ({error}). If it is a Git LFS pointer or a "
                "broken download, fetch it again."
            ) from None
        start = file.tell()
    if dtype.kind not in "fciu" or min(shape, default=0) < 1:
        raise ValueError(f"{path} holds {dtype} values of shape {shape}, not an array of numbers.")
    needed, length = start + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if length < needed:
        raise ValueError(
            f"{path} is truncated: its header claims {needed} bytes, and it has {length}. "
            "Copy it again."
        )
    return np.memmap(path, dtype, "r", start, shape, "F" if is_fortran else "C")


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open for reading, with no lock: bases often sit on read-only or network file systems."""
    path.stat()
    try:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # HDF5 wants the same locking as any other handle of this process
            file = h5py.File(path, "r")
    except OSError as error:
        raise ValueError(
            f"{path} is not an HDF5 file, or it is truncated ({error}). Copy it again."
        ) from None
    with file:
        yield file


@dataclasses.dataclass(frozen=True, eq=False)
class StoredMatrix:
    """A (nodes, frequencies) matrix, read as ``matrix[rows, a:b]``. Pickles without its file."""

    source: Path | NDArray[Any]
    dataset: str | None  # inside an HDF5 file
    order: NDArray[np.intp]  # the stored row of each of our rows
    columns: range
    is_real: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.order), len(self.columns)

    @property
    def origin(self) -> str:
        if isinstance(self.source, Path):
            return f"{self.source}:{self.dataset}" if self.dataset else str(self.source)
        return "quadratic_matrix" if self.is_real else "linear_matrix"

    def window(self, columns: slice) -> "StoredMatrix":
        """Some of the columns, still unread."""
        return dataclasses.replace(self, columns=self.columns[columns])

    def __getitem__(self, key: tuple[int | slice, slice]) -> NDArray[Any]:
        rows, wanted = key[0], self.columns[key[1]]
        columns = slice(wanted.start, wanted.stop, wanted.step)
        with self._opened() as stored:
            if isinstance(rows, slice):
                block = np.asarray(stored[:, columns])[self.order[rows]]
            else:
                block = np.array(stored[int(self.order[rows]), columns])
        if not np.isfinite(block).all():
            raise ValueError(f"{self.origin} holds NaN or infinite values. Copy or build it again.")
        return np.asarray(block.real, float) if self.is_real else np.asarray(block, complex)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:, :], dtype)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        if not isinstance(self.source, Path):
            yield self.source
        elif self.dataset is None:
            yield map_npy(self.source)
        else:
            with open_hdf5(self.source) as file:
                yield file[self.dataset]
