"""The chemical study: outlier shares in one real table under each estimator, over many seeds."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from tsgs.core.arrays import Floats, Mask
from tsgs.core.code_hash import digest
from tsgs.core.csv_files import write_csv
from tsgs.core.errors import StudyError
from tsgs.core.files import claim, remove
from tsgs.outliers.diagnostics import case_outliers, cell_outliers, pair_outliers
from tsgs.study.config.blocks import chosen_blocks
from tsgs.study.config.manifest import with_settings
from tsgs.study.config.resolve import Config
from tsgs.study.config.scenarios import single_number
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.fit import Fit, fit_once
from tsgs.study.plugins.sampling import running
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import exclusive

_DIAGNOSTICS = {"cell": cell_outliers, "pair": pair_outliers, "case": case_outliers}


def chemical_plan(config: Config) -> tuple[list[Block], list[int]]:
    """Return the estimators and the seeds, or refuse a setting that has no meaning here."""
    for key in config.overridden - {"seed", "replicates", "estimators"}:
        if not key.startswith("estimator."):
            raise StudyError(f"The chemical study has no setting {key!r}: its data are given.")
    seed, count = single_number(config, "seed"), single_number(config, "replicates")
    seeds = [int(digest(seed, "chemical", replicate), 16) for replicate in range(count)]
    return chosen_blocks(config, "estimator"), seeds


def run_chemical(config: Config, data: pd.DataFrame, folder: Path) -> None:
    """Write chemical.csv and, for the last estimator that flags cells, chemical_cells.csv."""
    estimators, seeds = chemical_plan(config)
    X, rows, cells = data.to_numpy(np.float64), [], None
    with exclusive(folder), threadpool_limits(1), running(config.code):
        for block in estimators:
            label = with_settings(block.label, block.shown)
            attempts = [fit_once(block, X, seed) for seed in seeds]
            fits = [fit for fit in attempts if fit.failure is None]
            failures = [fit.failure for fit in attempts if fit.failure]
            if not fits:
                raise StudyError(f"{label} cannot fit these data. {failures[0].message}")
            shares = pd.DataFrame([_shares(X, fit) for fit in fits])
            ranges = pd.concat([shares.min().add_suffix("_min"), shares.max().add_suffix("_max")])
            counts = {"seeds": len(seeds), "failures": len(failures)}
            rows.append({"estimator": label, **shares.median(), **ranges.sort_index(), **counts})
            typical = fits[np.argsort(shares["case"].to_numpy(), kind="stable")[len(fits) // 2]]
            if typical.flagged is not None and typical.flagged.any():
                cells = _cells(data, typical, typical.flagged).assign(estimator=label)
        write_csv(claim(folder, "chemical.csv"), pd.DataFrame(rows))
        if cells is None:
            remove(folder, ["chemical_cells.csv"])
        else:
            write_csv(claim(folder, "chemical_cells.csv"), cells)
        used = {
            key: v for key, v in config.settings.items() if key.startswith(("estimator", "seed"))
        }
        run = {"config": used | {"replicates": len(seeds)}, "runs": [provenance.environment()]}
        provenance.update(folder, {config.name: run})


def _as_estimator(X: Floats, fit: Fit) -> Any:
    location = np.nanmedian(X, axis=0) if fit.location is None else fit.location
    return SimpleNamespace(location_=location, covariance_=fit.covariance)


def _shares(X: Floats, fit: Fit) -> dict[str, float]:
    return {kind: flag(X, _as_estimator(X, fit)).mean() for kind, flag in _DIAGNOSTICS.items()}


def _cells(data: pd.DataFrame, fit: Fit, flagged: Mask) -> pd.DataFrame:
    """Return the side of each flagged cell, and the rows that are outlying.

    `outlying_case` is judged on all of a row's cells, as in Table 3, and `outlying_row` without the
    flagged ones.
    """
    X = data.to_numpy(np.float64)
    estimator = _as_estimator(X, fit)
    signs = pd.DataFrame(np.sign(X - estimator.location_) * flagged + 0.0, columns=data.columns)
    return signs.assign(
        outlying_row=case_outliers(np.where(flagged, np.nan, X), estimator),
        outlying_case=case_outliers(X, estimator),
    )
