"""How kernels are compiled."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import sigutils
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from bilby_roq_pv2.compiler.cache import KernelCache
from bilby_roq_pv2.compiler.stamp import source_stamp
from bilby_roq_pv2.files import cache_folder
from bilby_roq_pv2.locks import take_turns
from bilby_roq_pv2.log import logger

Function = TypeVar("Function", bound=Callable[..., Any])

_WAITING = "Waiting for another process, which is compiling the same code."
_PATIENCE = 300.0  # seconds
# Fused multiply-add only: the other fast-math flags would assume away NaN and reorder sums.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_stamp = functools.cache(source_stamp)


class _Helper(CPUDispatcher):
    """Machine code with no entry for Python, which saves compile time. Python runs the source."""

    def __call__(self, *arguments: object, **keywords: object) -> object:
        return self.py_func(*arguments, **keywords)

    def get_call_template(
        self, arguments: Sequence[numba.types.Type], keywords: dict[str, numba.types.Type]
    ) -> tuple[object, ...]:
        # numba would compile it again for each constant argument, which LLVM folds anyway.
        return super().get_call_template(list(map(numba.types.unliteral, arguments)), keywords)


def _helper(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(**options, **_OPTIONS, **_NO_WRAPPERS)(function)
    if isinstance(dispatcher, CPUDispatcher):  # not under NUMBA_DISABLE_JIT
        dispatcher.__class__ = _Helper  # numba's own call would jump to the missing entry
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Compile a helper that kernels call, and that is merged into them."""
    return _helper(function, forceinline=True)


def routine(function: Function) -> Function:
    """Compile a helper that kernels call, and that is too long to merge into each."""
    return _helper(function, forceinline=False)  # unless stated, numba takes it from the caller


def without_reference_counts(helper: Function) -> Function:
    """Mark a helper that neither makes nor returns an array.

    numba would count references to every array of every tuple that is passed on, atomically, which
    costs as much as the rest of a chain's step. An unmarked helper follows whichever caller is
    compiled first, so one that several kernels share needs a mark of its own.
    """
    getattr(helper, "targetoptions", {})["_nrt"] = False
    return helper


def kernel(function: Function) -> Function:
    """Compile on first call and cache on disk. The call releases the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    if isinstance(dispatcher, CPUDispatcher):
        dispatcher._cache = _cache_of(function)
    return cast(Function, dispatcher)


def c_function(function: Callable[..., object], signature: Signature) -> CFunc:
    """Compile now and cache on disk; other kernels can call the result by its ``address``."""
    compiled = CFunc(function, sigutils.normalize_signature(signature), {}, dict(_OPTIONS))
    compiled._cache = cache = _cache_of(function)
    with contextlib.ExitStack() as stack:
        if not cache.holds(compiled._sig):
            # Jobs that start together wait for one compiler.
            name = Path(cache.name(compiled._sig))
            with contextlib.suppress(OSError):  # no folder can be written
                lock = cache_folder(str(name.parent)) / f"{name.stem}.lock"
                stack.enter_context(take_turns(lock, _WAITING, _PATIENCE))
            if not cache.holds(compiled._sig):
                _announce()
        compiled.compile()
    return compiled


def _cache_of(function: Callable[..., object]) -> KernelCache:
    """Stamped at once, while the source on disk is still the one that was imported."""
    return KernelCache(function, _stamp(Path(function.__code__.co_filename)))


@functools.cache
def _announce() -> None:
    logger.info("Compiling the likelihood for this CPU. It takes under a minute, once.")


@intrinsic
def as_pointer(
    typing_context: Context, address: numba.types.Integer
) -> tuple[Signature, Callable[..., ir.Value]]:
    """In a kernel: an integer address as a pointer, for ``numba.carray``."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(address), generate
