"""Machine code on disk, in place of numba's own cache, which a damaged file or a full disk stops.

Each signature of a function has one file, which starts with a checksum. There is no index to fall
out of step when jobs compile at once, and code that is damaged is never run.
"""

import hashlib
import pickle
import warnings
from collections.abc import Callable
from pathlib import Path

from numba.core import serialize
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.errors import NumbaWarning

from bilby_roq_pv2.files import load_cached, save_cached

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """The cache of one function, as numba's dispatchers and C functions use one."""

    def __init__(self, function: Callable[..., object], stamp: str) -> None:
        self._function, self._folder = function, f"kernels/{stamp}"

    def name(self, signature: object) -> str:
        """Of the file for this signature, within the cache folder."""
        function = self._function
        key = (function.__module__, function.__code__.co_firstlineno, signature)
        captured = serialize.dumps([cell.cell_contents for cell in function.__closure__ or ()])
        digest = hashlib.sha256(repr(key).encode() + captured).hexdigest()[:20]
        return f"{self._folder}/{function.__name__}-{digest}.kernel"

    def holds(self, signature: object) -> bool:
        """Whether there is sound code for this signature."""
        return load_cached(self.name(signature), _checked_content) is not None

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        context.refresh()
        content = load_cached(self.name(signature), _checked_content)
        if content is None:
            return None
        # Two types can print alike, and so share a file's name.
        stored, parts = pickle.loads(content)
        return CompileResult._rebuild(context, *parts) if stored == signature else None

    def save_overload(self, signature: object, result: CompileResult) -> None:
        if result.library.has_dynamic_globals:
            message = f"{self._function.__name__} holds addresses, so it cannot be cached."
            warnings.warn(message, NumbaWarning, stacklevel=1)
            return
        content = serialize.dumps((signature, result._reduce()))
        checksum = hashlib.sha256(content).digest()
        save_cached(self.name(signature), lambda path: path.write_bytes(checksum + content))


def _checked_content(path: Path) -> bytes:
    whole = path.read_bytes()
    checksum, content = whole[:_CHECKSUM_BYTES], whole[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        raise ValueError("Its checksum is wrong.")
    return content
