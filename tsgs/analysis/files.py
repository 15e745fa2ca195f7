"""The JSON and the CSV files of `tsgs fit`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.analysis.findings import Findings
from tsgs.analysis.imputed import write_imputed
from tsgs.analysis.part import Part
from tsgs.analysis.summary import Summary, left_out_columns, method_name
from tsgs.core.arrays import Floats
from tsgs.core.covariance import as_correlation
from tsgs.core.csv_files import write_csv

REPORT = "report.html"
_TABLES = [
    "location",
    "covariance",
    "correlation",
    "flagged_cells",
    "distances",
    "imputed",
    "changes",
]
FILES = [*(f"{name}.csv" for name in _TABLES), REPORT]


def as_json(findings: Findings, summary: Summary) -> dict[str, Any]:
    """Return the results as plain values, with None for what is not finite."""
    rows, parts = findings.rows, findings.parts
    fitted = {name for part in parts for name in part.table}
    cells = findings.cells.drop(columns="line", errors="ignore")
    # With groups there is no one estimate, so each group has its own under "groups".
    estimate = _estimate(parts[0])
    groups = {part.group: _group(part) for part in parts if findings.by}
    return {
        "estimator": method_name(findings),
        "columns": [
            name for name in (findings.reference or findings.sheet).values if name in fitted
        ],
        "n_rows": len(rows),
        **(dict.fromkeys(estimate) | {"groups": groups} if findings.by else estimate),
        "flagged_cells": _plain(cells).to_dict("records"),
        "outlying_rows": rows.loc[rows["outlying"], "row"].tolist(),
        "squared_distances": _plain(rows["squared_distance"]).tolist(),
        "left_out": left_out_columns(findings),
        "notes": [
            *summary.alerts,
            *summary.skipped,
            *summary.read,
            *summary.patterns,
            *summary.method,
        ],
        "warnings": summary.warnings,
    }


def write_tables(findings: Findings, folder: Path) -> None:
    """Write all of `FILES` but the report."""

    def by_column(matrix: Callable[[Part], pd.DataFrame]) -> pd.DataFrame:
        frames = {part.group: matrix(part).set_axis(part.table.columns) for part in findings.parts}
        joined = (
            pd.concat(frames, names=["group", "column"])
            if findings.by
            else frames[None].rename_axis("column")
        )
        return joined.reset_index(allow_duplicates=True)

    def square(values: Callable[[Any], Floats]) -> pd.DataFrame:
        return by_column(
            lambda part: pd.DataFrame(values(part.model.fit), columns=part.table.columns)
        )

    frames = {
        "location": by_column(lambda part: pd.DataFrame({"location": part.model.fit.location_})),
        "covariance": square(lambda fit: fit.covariance_),
        "correlation": square(_correlation),
        "flagged_cells": findings.cells,
        "distances": findings.rows,
        "changes": findings.changes,
    }
    for name, frame in frames.items():
        write_csv(folder / f"{name}.csv", frame.reset_index(drop=True))
    write_imputed(folder / "imputed.csv", findings.sheet, findings.changes)


def _estimate(part: Part) -> dict[str, Any]:
    fit = part.model.fit
    return {
        "location": fit.location_.tolist(),
        "covariance": fit.covariance_.tolist(),
        "correlation": _correlation(fit).tolist(),
    }


def _group(part: Part) -> dict[str, Any]:
    facts = {
        "estimator": part.model.method.label,
        "columns": list(part.table),
        "n_rows": len(part.table),
    }
    return facts | _estimate(part)


def _correlation(fit: Any) -> Floats:
    correlation = as_correlation(fit.covariance_)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _plain(values: Any) -> Any:
    finite = values.replace([np.inf, -np.inf], np.nan).astype(object)
    return finite.where(finite.notna(), None)
