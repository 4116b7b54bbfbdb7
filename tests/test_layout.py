"""The rules of docs/layout.md."""

import ast
import graphlib
from pathlib import Path

import bilby_roq_pv2

PACKAGE = Path(bilby_roq_pv2.__file__).parent
SOURCES = {
    ".".join((PACKAGE.name, *path.relative_to(PACKAGE).with_suffix("").parts)): path
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from SOURCES.keys() & {
                node.module,
                *(f"{node.module}.{one.name}" for one in node.names),
            }


def test_imports_go_one_way():
    graph = {name: set(imports(path)) for name, path in SOURCES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_only_the_seam_is_imported_from_outside_waveform():
    seam = {"approximants", "frequencies", "model", "signal"}
    for name, path in SOURCES.items():
        if ".waveform." not in name:
            used = {one.partition(".waveform.")[2] for one in imports(path) if ".waveform." in one}
            assert used <= seam, name
