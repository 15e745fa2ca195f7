"""The JSON, files and page of a fit to a user's table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.covariance import as_correlation
from tsgs.core.csv_files import write_csv
from tsgs.plot.cells import block_map, cell_map, distance_plot
from tsgs.plot.style import house_style, render
from tsgs.report.findings import Findings
from tsgs.report.fit_account import account, column_table, worst_rows, worst_tables
from tsgs.report.page import write_page

_TABLES = ["location", "covariance", "correlation", "flagged_cells", "distances", "imputed"]
FILES = [*(f"{name}.csv" for name in _TABLES), "report.html"]
_MAP_ROWS = 60


def as_json(findings: Findings, method: str) -> dict[str, Any]:
    """Return the results as plain values, with None for what is not finite."""
    fit, rows = findings.fit, findings.rows

    def plain(values: Any) -> Any:
        return (
            values.replace([np.inf, -np.inf], np.nan)
            .astype(object)
            .where(lambda v: v.notna(), None)
        )

    return {
        "estimator": method,
        "columns": list(findings.imputed.columns),
        "n_rows": len(rows),
        "location": fit.location_.tolist(),
        "covariance": fit.covariance_.tolist(),
        "correlation": _correlation(fit).tolist(),
        "flagged_cells": plain(findings.cells.drop(columns="line", errors="ignore")).to_dict(
            "records"
        ),
        "outlying_rows": rows.loc[rows["outlying"], "row"].tolist(),
        "squared_distances": plain(rows["squared_distance"]).tolist(),
        "left_out": findings.left_out,
        "notes": findings.sheet.notes,
        "warnings": findings.warnings,
    }


def write_findings(findings: Findings, method: str, source: str, folder: Path) -> None:
    """Write `FILES` to the folder."""
    fit, sheet, names = findings.fit, findings.sheet, findings.imputed.columns

    def by_column(values: Any, columns: Any) -> pd.DataFrame:
        frame = pd.DataFrame(values, columns=columns)
        frame.insert(0, "column", names, allow_duplicates=True)
        return frame

    whole = pd.concat([findings.imputed, sheet.values.drop(columns=names), sheet.others], axis=1)
    frames = [
        by_column(fit.location_, ["location"]),
        by_column(fit.covariance_, names),
        by_column(_correlation(fit), names),
        findings.cells,
        findings.rows,
        whole[sheet.order],
    ]
    for file, frame in zip(FILES, frames, strict=False):
        write_csv(folder / file, frame)
    with house_style():
        pictures = [(figure.get_suptitle(), render(figure, "png")) for figure in _figures(findings)]
    tables = [*worst_tables(findings, 10), column_table(findings)]
    write_page(
        folder / FILES[-1],
        f"{method} fit of {source}",
        account(findings, method),
        tables,
        pictures,
        {},
    )


def _correlation(fit: Any) -> Any:
    correlation = as_correlation(fit.covariance_)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _figures(findings: Findings) -> list[Any]:
    rows, flagged, names = findings.rows, findings.bad, findings.imputed.columns
    outlying, labels = rows["outlying"].to_numpy(), findings.sheet.labels
    robust, classical = (
        rows[f"squared_distance_{k}"].to_numpy() for k in ("all_cells", "classical")
    )
    # Half of the map is kept for outlying rows, which gross single cells would otherwise crowd out.
    excess = worst_rows(findings, _MAP_ROWS // 2).index
    shown = np.sort(pd.unique(np.r_[excess, np.argsort(-np.nan_to_num(robust))])[:_MAP_ROWS])
    values = findings.sheet.values[names].iloc[shown].to_numpy()
    signs = np.sign(values - findings.imputed.iloc[shown].to_numpy()) * flagged[shown]
    title = (
        "Cell map" if len(shown) == len(rows) else f"Cell map of the {len(shown)} most suspect rows"
    )
    figures = [cell_map(signs, outlying[shown], labels[shown], names, title)]
    if len(shown) < len(rows) and flagged.any():
        figures.append(block_map(flagged, names))
    if not np.isnan(classical).all():
        figures.append(distance_plot(classical, robust, outlying, flagged.any(axis=1), labels))
    return figures
