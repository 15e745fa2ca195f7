"""Imports run one way, and light uses stay light."""

import ast
import subprocess
import sys

import pytest
from helpers import ROOT

import tsgs

LAYERS = [
    {"kernels", "files"},
    {"filters"},
    {"estimators", "simulate", "metrics"},
    {"diagnostics"},
    {"study", "analysis"},
    {"report"},
    {"cli"},
    {"__init__", "__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def test_imports_run_one_way():
    wrong = []
    for path in (ROOT / "tsgs").rglob("*.py"):
        own = path.relative_to(ROOT / "tsgs").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, other, *_ in (f"{prefix}{a.name}.".split(".") for a in node.names):
                    if package == "tsgs" and other != own and LEVEL.get(other, -1) >= LEVEL[own]:
                        wrong.append((path.name, other))
    assert wrong == []


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        ("from tsgs import TSGS", {"hydra", "matplotlib"}),
        ("import tsgs.cli.main", {"numpy", "rich"}),
    ],
)
def test_what_an_import_loads(statement, unwanted):
    script = f"{statement}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not unwanted & set(loaded)


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(tsgs, name).__doc__ for name in tsgs.__all__)
