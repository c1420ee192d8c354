"""Imports go one way, and the public names are the documented ones."""

import ast

import pytest

import gpuvem as gv
from tests.helpers import ROOT

pytestmark = pytest.mark.host
LAYERS = [
    "backend",
    "mesh",
    "element",
    "linalg",
    "discretization",
    "estimators",
    "refinement",
    "meshes",
    "io",
    "plot",
    "gallery",
    "reproduce",
    "cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_layer_imports_only_from_those_before_it():
    for path in (ROOT / "gpuvem").rglob("*.py"):
        layer = path.relative_to(ROOT / "gpuvem").parts[0].removesuffix(".py")
        if layer in ("__init__", "__main__"):
            continue
        allowed = LAYERS[: LAYERS.index(layer) + 1] if layer in LAYERS else []
        for name in imports(path):
            package, _, rest = name.partition(".")
            assert "cupy" not in name.replace("cupy_", "") or layer == "backend", (path, name)
            assert package != "gpuvem" or rest.startswith("_") or rest.partition(".")[0] in allowed, (path, name)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*gv.__all__, *gv.meshes.__all__, *gv.gallery.__all__, *gv.plot.__all__]
    for kind in (gv.Mesh, gv.Solution, gv.MixedSolution, gv.History, gv.Estimate):
        names += [name for name in dir(kind) if not name.startswith("_")]
    assert [name for name in names if name not in reference] == []
