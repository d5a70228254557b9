"""The package's layers, read from its imports."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import dfield

ROOT = Path(dfield.__file__).parent
#: Each imports only from itself and from those before it.
LAYERS = [
    "_version",
    "_arrays",
    "_margins",
    "_arguments",
    "_description",
    "_display",
    "_picture",
    "_compile",
    "_random",
    "_quadrature",
    "_geometry",
    "_tables",
    "_observations",
    "kernels",
    "measures",
    "_model",
    "transforms",
    "_weights",
    "_operators",
    "_methods",
    "_conditioning",
    "_graph",
    "_storage",
    "_effort",
    "_plan",
    "_joint_plan",
    "_record",
    "_variables",
    "_planning",
    "_rereading",
    "_simulation",
    "_spec",
    "_check",
    "_fitting",
    "_cli",
    "__main__",
    "__init__",
]
FILES = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.rglob("*.py")}


def imports(module):
    """The modules that one imports anywhere, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            top, *parts = name.split(".")
            if top == "dfield":
                ends = (
                    parts[:n] + end for n in range(len(parts), -1, -1) for end in ([], ["__init__"])
                )
                yield next(found for found in map(".".join, ends) if found in FILES)


def layer(module):
    return LAYERS.index(module.partition(".")[0])


def test_imports_point_down_only():
    upwards = [(m, other) for m in FILES for other in imports(m) if layer(other) > layer(m)]
    assert not upwards


def test_there_is_no_circle_of_imports():
    order = list(graphlib.TopologicalSorter({m: set(imports(m)) for m in FILES}).static_order())
    assert len(order) == len(FILES)


@pytest.mark.parametrize("package", ["_graph", "_storage"])
def test_the_graph_and_the_store_know_no_kernel_method_or_operator(package):
    used = {other for m in FILES if m.startswith(package) for other in imports(m)}
    between = {m for m in used if layer("kernels") <= layer(m) <= layer("_methods")}
    assert between <= {"_operators.base", "_operators.noise"}


def test_a_file_name_means_one_thing():
    counts = Counter(path.name for path in FILES.values())
    assert {name for name, count in counts.items() if count > 1} == {
        "__init__.py",
        "base.py",
        "_base.py",
    }
