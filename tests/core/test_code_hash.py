"""Which edits to our own source discard which stored rows and compiled kernels."""

import shutil

import pytest
from helpers import ROOT

from tsgs.core import code_hash as source
from tsgs.kernels.compiler.cache import entry_path
from tsgs.study.config.plan import make_plan
from tsgs.study.config.settings import load_config

PLUGINS = """
import numpy as np
import tsgs as ours
def plain(X):
    return np.cov(X.T)
"""
WRAPPER = """
def through_mcd(X):
    from tsgs import MCD
    return MCD().fit(X).covariance_
"""
NOTEBOOK = "import tsgs\ndef through_hsd(X):\n    return tsgs.HSD().fit(X).covariance_"
ESTIMATORS = {"mle", "mcd", "fs", "snipem", "tsgs", "wrapper.through_mcd", "through_hsd"}


def forget():
    source.code_digest.cache_clear()
    source._outline.cache_clear()


@pytest.fixture
def changed_by(here, monkeypatch):
    """Edit a copy of the package; return the names of what then counts as other code."""
    shutil.copytree(ROOT / "tsgs", here / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(source, "PACKAGE", here / "copy")
    (here / "mine.py").write_text(PLUGINS)
    (here / "wrapper.py").write_text(WRAPPER)
    exec(NOTEBOOK, notebook := {"__name__": "__main__"})
    estimators = [*sorted(ESTIMATORS - {"through_hsd"}), "mine.plain", notebook["through_hsd"]]
    settings = {"estimators": estimators, "k": 2, "metrics": ["lrt", "cell_recall"]}

    def ids():
        forget()
        plan = make_plan(load_config(None, settings=settings))
        found = {block.name: block.id for block in plan.estimators + plan.metrics}
        found |= {s.contamination.name: s.id for s in plan.scenarios}
        return found | {"kernel": entry_path("tsgs.kernels.searches.mcd_and_fast_s.mcd_search")}

    def edit(file, old, new):
        before, path = ids(), here / "copy" / file
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
        return {name for name, now in ids().items() if now != before[name]}

    yield edit
    forget()


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("estimators/snipem.py", "    size = ", "    # A comment.\n    size = ", set()),
        ("kernels/gaussian/moments.py", "for every row", "for each row", set()),
        ("__init__.py", '__version__ = "', '__version__ = "9', set()),
        ("metrics.py", "def cpu_time", "def new(): pass\ndef cpu_time", set()),
        ("kernels/cellwise/snipem.py", "= 1000", "= 999", {"snipem"}),
        ("estimators/mcd.py", "keep=10", "keep=9", {"mcd", "wrapper.through_mcd"}),
        ("kernels/searches/projections.py", "1e-12", "1e-11", {"through_hsd"}),
        ("kernels/searches/mcd_and_fast_s.py", "5.0 * p", "4.0 * p", {"fs"}),
        ("kernels/gaussian/moments.py", "= 256", "= 128", {*ESTIMATORS, "kernel"}),
        ("kernels/compiler/lanes.py", '"fadd"', '"fsub"', {*ESTIMATORS, "kernel"}),
        (
            "kernels/compiler/lanes.py",
            "shape: np.empty(shape)",
            "shape: 0",
            {*ESTIMATORS, "kernel"},
        ),
        ("metrics.py", "flagged[contaminated]", "flagged", {"cell_recall"}),
        ("simulate/contamination.py", "k * v", "-k * v", {"thcm"}),
        ("study/plugins/sampling.py", '"clean"', '"pure"', {"icm", "thcm"}),
    ],
)
def test_an_edit_changes_just_what_uses_it(changed_by, file, old, new, expected):
    assert changed_by(file, old, new) == expected


def test_a_kernel_file_in_a_new_folder_is_seen(here, changed_by):
    (here / "copy/kernels/deep").mkdir()
    (here / "copy/kernels/deep/sizes.py").write_text("SIZE = 256")
    changed_by(
        "kernels/gaussian/moments.py", "_CHUNK = 256", "from ..deep.sizes import SIZE as _CHUNK"
    )
    assert "kernel" in changed_by("kernels/deep/sizes.py", "256", "128")
