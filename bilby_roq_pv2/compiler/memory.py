"""How compiled code reaches arrays: through addresses kept in records.

A likelihood call then passes one integer, with no unboxing or reference counting, and several
threads can read the same weights.
"""

from typing import Any

import numpy as np
from numba import carray
from numpy.typing import DTypeLike, NDArray

from bilby_roq_pv2.compiler.jit import as_pointer, inline

_CACHE_LINE = 64


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned(array: NDArray[Any]) -> NDArray[Any]:
    """The array itself if it is contiguous and aligned, else such a copy."""
    if array.flags.c_contiguous and array.ctypes.data % _CACHE_LINE == 0:
        return array
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


class Arena:
    """Keeps arrays alive while records hold their addresses."""

    def __init__(self) -> None:
        self._arrays: list[NDArray[Any]] = []

    def address(self, values: Any, dtype: DTypeLike | None = None) -> int:
        """Where the values, or an aligned copy of them, now are."""
        self._arrays.append(aligned(np.asarray(values, dtype)))
        return self._arrays[-1].ctypes.data

    def __reduce__(self) -> Any:
        raise TypeError("Addresses mean nothing in another process; rebuild them there.")


@inline
def singles(address: int, size: int) -> NDArray[np.float32]:
    """The float32 array at an address."""
    return carray(as_pointer(address), size, np.float32)


@inline
def doubles(address: int, size: int) -> NDArray[np.float64]:
    """The float64 array at an address."""
    return carray(as_pointer(address), size, np.float64)


@inline
def records(address: int, size: int, dtype: Any) -> Any:
    """The record array at an address."""
    return carray(as_pointer(address), size, dtype)
