"""Imports run one way, and light uses stay light."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest
from helpers import ROOT

import tsgs

LAYERS = ["core", "kernels", "filters", "fitting", "estimators", "reading", "simulate"]
LAYERS += ["metrics", "preprocessing", "outliers", "study", "plot", "report", "analysis", "paper"]
LAYERS += ["api", "cli", "__init__", "__main__"]
SOURCES = {path: ast.parse(path.read_bytes()) for path in (ROOT / "tsgs").rglob("*.py")}


def layer(path):
    return path.relative_to(ROOT / "tsgs").parts[0].removesuffix(".py")


def imports():
    """Yield each source file with the dotted name of each thing that it imports."""
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, (prefix + alias.name).split(".")) for alias in node.names)


def test_imports_run_one_way():
    assert {layer(path) for path in SOURCES} <= set(LAYERS)
    for path, (package, *inner) in imports():
        if package == "tsgs" and inner not in ([], ["__version__"]):
            assert LAYERS.index(inner[0]) <= LAYERS.index(layer(path)), (path.name, inner)


def test_imports_run_one_way_inside_the_study():
    parts = ["plugins", "config", "statistics", "storage", "labels", "cells", "execution"]
    for path, name in imports():
        if layer(path) == "study" and name[:2] == ["tsgs", "study"]:
            own = path.relative_to(ROOT / "tsgs/study").parts[0].removesuffix(".py")
            assert parts.index(name[2]) <= parts.index(own), (path.name, name)


def test_private_names_stay_at_home():
    homes = {"sklearn": "scikit.py", "numba": "numba_internals.py", "hydra": "hydra_source.py"}
    for path, parts in imports():
        private = any(re.fullmatch("_[a-zA-Z].*", part) for part in parts)
        if private or parts[:2] == ["numba", "core"]:
            assert path.name == homes.get(parts[0]), (path.name, parts)


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["dask"]
    declared = {word.lower() for text in wanted for word in re.findall(r"[\w-]+", text)}
    sources = metadata.packages_distributions()
    for package in {parts[0] for _, parts in imports()} - sys.stdlib_module_names - {"tsgs"}:
        assert {name.lower().replace("_", "-") for name in sources[package]} & declared, package


def test_the_engine_knows_no_block_or_experiment_by_name():
    files = [*ROOT.glob("conf/*/*.yaml"), *ROOT.glob("experiments/*.yaml")]
    # The package shares a name with its main estimator, and the public functions default to lrt.
    # The others are also plain words.
    names = {path.stem for path in files} - {"tsgs", "clean", "efficiency", "table"}
    for path, tree in SOURCES.items():
        if layer(path) in ("study", "plot", "report") and path.name != "migration.py":
            defaults = {
                d for n in ast.walk(tree) if isinstance(n, ast.arguments) for d in n.defaults
            }
            texts = {
                n.value for n in ast.walk(tree) if type(n) is ast.Constant and n not in defaults
            }
            assert not texts & names, path.name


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


def test_every_public_name_has_an_example():
    public = [getattr(module, name) for module in (tsgs, tsgs.plot) for name in module.__all__]
    assert [item for item in public if callable(item) and ">>>" not in item.__doc__] == []
