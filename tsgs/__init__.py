"""Robust location and scatter under cellwise and casewise contamination."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `tsgs --help` is quick and an estimator never loads Hydra.
_HOMES = {
    "EMVE": "estimators.emve",
    "GSE": "estimators.gse",
    "HSD": "estimators.hsd",
    "MCD": "estimators.mcd",
    "MLE": "estimators.mle",
    "MVE": "estimators.mve",
    "MVES": "estimators.mve_s",
    "TSGS": "estimators.two_step",
    "CellCase": "estimators.cellcase",
    "CellMCD": "estimators.cellmcd",
    "FastS": "estimators.fast_s",
    "Rocke": "estimators.rocke",
    "SnipEM": "estimators.snipem",
    "Tyler": "estimators.tyler",
    "case_outliers": "diagnostics",
    "cell_outliers": "diagnostics",
    "filter_cells": "filters.named",
    "load_results": "study.results",
    "lrt_distance": "metrics",
    "pair_outliers": "diagnostics",
    "random_correlation": "simulate.correlation",
    "replay": "study.api",
    "run_study": "study.api",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tsgs' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tsgs.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
