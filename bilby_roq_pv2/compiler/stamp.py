"""A hash of all that a module's machine code depends on.

numba notices an edit to a function's own file, but not to a function that it calls from another.
The stamp covers the module, every module of ours that it imports (directly or not), the compiler
and the CPU. A stale kernel is then never found, and different CPUs can share one cache.
"""

import ast
import functools
import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features

_PACKAGE = Path(__file__).parents[1]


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
