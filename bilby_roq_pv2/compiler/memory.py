"""How compiled code reaches arrays: through addresses kept in records.

A likelihood call then passes one integer, with no unboxing or reference counting, and several
threads can read the same weights.
"""

from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np
from numba import carray
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bilby_roq_pv2.compiler.jit import as_pointer, inline

Address: TypeAlias = int
#: One element of a structured array. In a kernel its fields are attributes.
Record: TypeAlias = Any
#: A structured array, whose dtype the docstring names.
Records: TypeAlias = NDArray[Any]
Singles: TypeAlias = NDArray[np.float32]
Doubles: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Held = TypeVar("Held")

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
        self._held: list[object] = []

    def hold(self, owner: Held) -> Held:
        """Keep any object alive."""
        self._held.append(owner)
        return owner

    def address(self, values: ArrayLike, dtype: DTypeLike | None = None) -> Address:
        """Where the values, or an aligned copy of them, now are."""
        return self.hold(aligned(np.asarray(values, dtype))).ctypes.data

    def __reduce__(self) -> NoReturn:
        raise TypeError("Addresses mean nothing in another process; rebuild them there.")


@inline
def singles(address: Address, size: int) -> NDArray[np.float32]:
    """The float32 array at an address."""
    return carray(as_pointer(address), size, np.float32)


@inline
def doubles(address: Address, size: int) -> NDArray[np.float64]:
    """The float64 array at an address."""
    return carray(as_pointer(address), size, np.float64)


@inline
def records(address: Address, size: int, dtype: DTypeLike) -> Records:
    """The record array at an address."""
    return carray(as_pointer(address), size, dtype)
