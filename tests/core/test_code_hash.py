"""Which edits to our own source discard which stored rows and compiled kernels."""

import ast
import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

from tsgs.core import code_hash
from tsgs.kernels.compiler.cache import entry_path
from tsgs.study.config.plan import make_plan
from tsgs.study.config.resolve import load_config

PLUGINS = """
import numpy as np
import tsgs as ours
def plain(X):
    return np.cov(X.T)
"""
ESTIMATORS = {"mle", "mcd", "fs", "snipem", "tsgs", "hsd"}


def forget():
    for cached in vars(code_hash).values():
        if hasattr(cached, "cache_clear"):
            cached.cache_clear()


@pytest.fixture
def changed_by(here, monkeypatch):
    """Edit a copy of the package; return the names of what then counts as other code."""
    shutil.copytree(ROOT / "tsgs", here / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(code_hash, "PACKAGE", here / "copy")
    (here / "mine.py").write_text(PLUGINS)
    estimators = [*sorted(ESTIMATORS), "mine.plain"]
    settings = {"estimators": estimators, "k": 2, "metrics": ["lrt", "cell_recall"]}

    def ids():
        forget()
        stamps = {path: code_hash._stamp(path) for path in here.glob("copy/**/*.py*")}
        monkeypatch.setattr(code_hash, "_stamps", stamps)  # as in a new process
        plan = make_plan(load_config(None, settings=settings))
        found = {block.name: block.id for block in plan.estimators + plan.metrics}
        found |= {s.contamination.name: s.id for s in plan.scenarios}
        return found | {"kernel": entry_path("tsgs.kernels.searches.mcd_and_fast_s.mcd_search", "")}

    def edit(files, old, new):
        before, paths = ids(), list(here.glob(f"copy/{files}"))
        assert any(old in path.read_text() for path in paths)
        for path in paths:
            path.write_text(path.read_text().replace(old, new))
        return {name for name, now in ids().items() if now != before[name]}

    yield edit
    forget()


def test_a_comment_changes_nothing_and_a_number_changes_its_estimator(changed_by):
    commented = "    # A comment.\n    size = "
    assert changed_by("estimators/snipem.py", "    size = ", commented) == set()
    assert changed_by("estimators/mcd.py", "keep=10", "keep=9") == {"mcd"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("kernels/gaussian/moments.py", "for every row", "for each row", set()),
        ("__init__.py", '__version__ = "', '__version__ = "9', set()),
        ("estimators/base.py", "needs complete data, but", "has {n} gaps:", set()),
        ("estimators/base.py", "The sample is small for", "Few rows for", set()),
        ("metrics.py", "def cpu_time", "def new(): pass\ndef cpu_time", set()),
        ("kernels/cellwise/snipem.py", "= 1000", "= 999", {"snipem"}),
        ("kernels/searches/projections.py", "1e-12", "1e-11", {"hsd"}),
        ("kernels/searches/mcd_and_fast_s.py", "5.0 * p", "4.0 * p", {"fs"}),
        ("kernels/gaussian/moments.py", "= 256", "= 128", {*ESTIMATORS, "kernel"}),
        ("kernels/compiler/lanes.py", '"fadd"', '"fsub"', {*ESTIMATORS, "kernel"}),
        (
            "kernels/compiler/numba_internals.py",
            "Linkage.private",
            "Linkage.internal",
            {*ESTIMATORS, "kernel"},
        ),
        ("metrics.py", "flagged[contaminated]", "flagged", {"cell_recall"}),
        ("simulate/contamination.py", "k * v", "-k * v", {"thcm"}),
        ("study/plugins/sampling.py", '"clean"', '"pure"', {"icm", "thcm"}),
    ],
)
def test_an_edit_changes_just_what_uses_it(changed_by, file, old, new, expected):
    assert changed_by(file, old, new) == expected


@pytest.mark.slow
def test_a_kernel_file_in_a_new_folder_is_seen(here, changed_by):
    (here / "copy/kernels/deep").mkdir()
    (here / "copy/kernels/deep/sizes.py").write_text("SIZE = 256")
    changed_by(
        "kernels/gaussian/moments.py", "_CHUNK = 256", "from ..deep.sizes import SIZE as _CHUNK"
    )
    assert "kernel" in changed_by("kernels/deep/sizes.py", "256", "128")


@pytest.mark.slow
def test_an_overload_is_part_of_its_function(changed_by):
    overload = "@overload(cell_recall)\ndef _other(): return 123\ndef cpu_time"
    changed_by("metrics.py", "def cpu_time", overload)
    assert changed_by("metrics.py", "return 123", "return 321") == {"cell_recall"}


@pytest.mark.slow
def test_moving_a_module_changes_no_id(here, changed_by):
    shutil.copy(here / "copy/kernels/gaussian/moments.py", here / "copy/core/elsewhere.py")
    assert changed_by("**/*.py", "tsgs.kernels.gaussian.moments", "tsgs.core.elsewhere") == {
        "kernel"
    }
    assert changed_by("core/elsewhere.py", "= 256", "= 128") == {*ESTIMATORS, "kernel"}


@pytest.mark.slow
def test_calling_a_namesake_that_was_reached_before_is_a_change(here, changed_by):
    both = "from tsgs.core.{} import f\nfrom tsgs.core.{} import f as g\n"
    for name in "ab":
        (here / f"copy/core/{name}.py").write_text(f"def f(): return {name!r}")
    changed_by("metrics.py", "def cell_recall(", both.format("a", "b") + "@f\n@g\ndef cell_recall(")
    assert changed_by("metrics.py", both.format("a", "b"), both.format("b", "a")) == {"cell_recall"}


def test_a_hash_is_the_same_if_threads_have_each_parsed_a_module(monkeypatch):
    name = "tsgs.kernels.gaussian.em.em"
    usual = code_hash._reached(name)
    forget()
    with monkeypatch.context() as patch:  # as if each lookup had lost a race for the cache
        patch.setattr(code_hash, "_outline", code_hash._outline.__wrapped__)
        raced = code_hash._reached(name)
    forget()
    assert raced == usual


def test_a_later_process_reads_a_hash_from_the_cache_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("TSGS_CACHE_DIR", str(tmp_path))
    name = "tsgs.kernels.gaussian.em.em"

    def as_a_new_process():
        forget()
        found = code_hash.code_digest(name), code_hash.source_files(name)
        return found, code_hash._outline.cache_info().misses > 0

    computed, has_parsed = as_a_new_process()
    assert has_parsed
    assert as_a_new_process() == (computed, False)
    (stored,) = tmp_path.glob("hashes/*.json")
    stored.write_bytes(stored.read_bytes()[:40])
    assert as_a_new_process() == (computed, True)
    forget()


def test_a_syntax_tree_is_spelled_alike_under_every_python():
    """Each of these parses or prints in another way in one of Python 3.11 to 3.13."""
    source = "class A:\n def f(x, *, y=None): return f\"{x['é']:>{y}}\", {**x}, x[:1], x[1:]"
    assert code_hash.digest(code_hash.spelled_out(ast.parse(source))) == "ae10b7d37dcbf913"


EDITED = """
import pathlib, sys, numpy as np, tsgs
from tsgs.kernels.gaussian import em
file = pathlib.Path(em.__file__)
if sys.argv[1:]:
    file.write_text(file.read_text("utf-8").replace(*sys.argv[1:]), "utf-8")
print(em.log_determinant(np.zeros(1), np.eye(1)))
try:
    tsgs.run_study(estimators="mle", p=2, k=2, replicates=1, debug=True)
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
def test_code_that_is_edited_after_its_import_enters_neither_the_cache_nor_an_id(here):
    for name in ("tsgs", "conf"):
        shutil.copytree(ROOT / name, here / name, ignore=shutil.ignore_patterns("__pycache__"))

    def run(*edit):
        variables = os.environ | {"TSGS_CACHE_DIR": str(here / "cache")}
        command = [sys.executable, "-B", "-c", EDITED, *edit]
        return subprocess.check_output(command, env=variables, text=True).splitlines()

    value, refusal = run("scatter).log_det)", "scatter).log_det + 1)")
    assert (value, "Restart Python" in refusal) == ("0.0", True)
    assert run() == ["1.0"]
