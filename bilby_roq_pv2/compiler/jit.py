"""How kernels are compiled and cached.

numba's cache notices an edit to a function's own file, but not to a function that it calls from
another. So each module's kernels are cached in a folder named by a hash of that module, of every
module of ours that it imports (directly or not), and of the compiler and CPU. A stale kernel is
then never found, and different CPUs can share one cache.
"""

import ast
import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import llvmlite.binding
import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from bilby_roq_pv2.files import cache_folder
from bilby_roq_pv2.log import logger

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_PATIENCE = 300.0  # seconds
# Fused multiply-add only: the other fast-math flags would assume away NaN and reorder sums.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _Helper(CPUDispatcher):
    """Machine code with no entry for Python, which saves compile time. Python runs the source."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.py_func(*arguments, **keywords)


def _helper(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**options, **_OPTIONS, **_NO_WRAPPERS)(function)
    if isinstance(dispatcher, CPUDispatcher):  # not under NUMBA_DISABLE_JIT
        dispatcher.__class__ = _Helper  # numba's own call would jump to the missing entry
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Compile a helper that kernels call, and that is merged into them."""
    return _helper(function, forceinline=True)


def routine(function: Function) -> Function:
    """Compile a helper that kernels call, and that is too long to merge into each."""
    return _helper(function)


def kernel(function: Function) -> Function:
    """Compile on first call and cache on disk. The call releases the GIL."""
    return cast(Function, _cached(function, numba.njit(cache=True, nogil=True, **_OPTIONS)))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now and cache on disk; other kernels can call the result by its ``address``."""
    folder = Path(_kernel_folder(Path(function.__code__.co_filename)))
    with contextlib.ExitStack() as stack:
        # Jobs that start together wait for one compiler. The lock only saves time: numba writes
        # its cache atomically, and some shared file systems have no locks.
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(filelock.FileLock(folder / "compiling.lock", timeout=_PATIENCE))
        if not any(folder.glob(f"*/*{function.__name__}*.nbi")):
            logger.info("Compiling the likelihood for this CPU. It takes under a minute, once.")
        return _cached(function, numba.cfunc(signature, cache=True, **_OPTIONS))


@intrinsic
def as_pointer(typing_context: Any, address: Any) -> Any:
    """In a kernel: an integer address as a pointer, for ``numba.carray``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(address), generate


def _cached(function: Callable[..., Any], decorator: Callable[..., Any]) -> Any:
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _kernel_folder(Path(function.__code__.co_filename))
    try:
        return decorator(function)
    finally:
        numba.config.CACHE_DIR = users_folder


@functools.cache
def _kernel_folder(source: Path) -> str:
    return str(cache_folder("kernels", source_stamp(source)))


def source_stamp(source: Path, package: Path = _PACKAGE) -> str:
    """A hash of everything that the machine code of a module's kernels depends on."""
    cpu = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES or get_host_cpu_features()
    tools = (sys.version, numba.__version__, np.__version__, cpu, features)
    digest = hashlib.sha256(repr(tools).encode())
    for path in sorted(_dependencies(source, package)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:20]


def _dependencies(source: Path, package: Path) -> set[Path]:
    found: set[Path] = set()
    waiting = [source]
    while waiting:
        path = waiting.pop()
        if path in found or not path.is_file():
            continue
        found.add(path)
        text = path.read_text(encoding="utf-8")
        for module in _imported_modules(text, path.parent, package):
            waiting += [module.with_suffix(".py"), module / "__init__.py"]
        # Tables that a module reads at import are compiled in as constants.
        found.update(table for table in path.parent.glob("*.txt") if table.name in text)
    return found


@functools.cache
def _imported_modules(text: str, folder: Path, package: Path) -> list[Path]:
    """Where each module of the package that a source in ``folder`` imports would be."""
    modules = []
    for statement in _run_at_import(ast.parse(text)):
        if isinstance(statement, ast.Import):
            root, names = None, [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            root = [None, folder, *folder.parents][statement.level]
            base = statement.module or ""
            names = [base, *(f"{base}.{alias.name}" for alias in statement.names)]
        else:
            continue
        for parts in (name.split(".") for name in names):
            if root is not None:
                modules.append(root.joinpath(*parts))
            elif parts[0] == _PACKAGE.name:
                modules.append(package.joinpath(*parts[1:]))
    return modules


def _run_at_import(node: ast.AST) -> Iterator[ast.AST]:
    """A kernel sees only its module's globals, so what a function imports cannot reach it."""
    for child in ast.iter_child_nodes(node):
        is_for_mypy = isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"
        if not (is_for_mypy or isinstance(child, ast.FunctionDef | ast.expr)):
            yield child
            yield from _run_at_import(child)
