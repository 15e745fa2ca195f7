"""The account, files and page of a fit to a user's table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.analysis.findings import Findings
from tsgs.files import write_csv
from tsgs.filters.units import as_correlation
from tsgs.report.cell_map import block_map, cell_map, distance_plot
from tsgs.report.formats import Table
from tsgs.report.labels import number, percent
from tsgs.report.page import write_page
from tsgs.report.style import house_style, render

_TABLES = ["location", "covariance", "correlation", "flagged_cells", "distances", "imputed"]
FILES = [*(f"{name}.csv" for name in _TABLES), "report.html"]
_MAP_ROWS = 60


def account(findings: Findings, method: str) -> dict[str, list[str]]:
    """Return what was read, left out and found, as short sentences under headings."""
    sheet, rows, (n, p) = findings.sheet, findings.rows, findings.imputed.shape
    missing, flagged = rows["cells_missing"].sum(), len(findings.cells)
    read = [f"{n:,} rows and {p} usable columns, with {missing:,} missing cells.", *sheet.notes]
    cells = f"{flagged:,} cells ({flagged / (n * p - missing):.1%})" if flagged else "no cell"
    no_classical = ["Huge values leave no classical fit to compare with."] * bool(
        rows["squared_distance_classical"].isna().all()
    )
    return {
        "Read": read,
        "Left out": [f"{name!r}: {reason}." for name, reason in findings.left_out.items()],
        "Found": [
            f"{method} flags {cells}.",
            f"{rows['outlying'].sum():,} of the {n:,} rows are outlying: far out on their "
            "other cells, or with most of their cells flagged.",
            _trust(findings),
        ],
        "Warnings": findings.warnings + no_classical,
    }


def worst_tables(findings: Findings, count: int) -> list[Table]:
    """Return the most suspect cells and rows."""
    cells = [
        [str(c.row), str(c.column), f"{c.value:.6g}", f"{c.expected:.6g}", number(c.deviations)]
        for c in findings.cells.head(count).itertuples()
    ]
    worst = _worst_rows(findings, count)
    rows = [
        [str(r.row), number(r.squared_distance), number(r.cutoff), str(r.cells_flagged)]
        for r in worst.itertuples()
    ]
    tables = [
        Table(
            "cells",
            "Worst cells",
            "Expected is from the rest of the row; the gap is in robust standard deviations.",
            [["row", "column", "value", "expected", "gap"]],
            cells,
        ),
        Table(
            "rows",
            "Worst rows",
            "",
            [["row", "squared distance", "cut-off", "flagged cells"]],
            rows,
        ),
    ]
    return [table for table in tables if table.rows]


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
    tables = [*worst_tables(findings, 10), _by_column(findings)]
    write_page(
        folder / FILES[-1],
        f"{method} fit of {source}",
        account(findings, method),
        tables,
        pictures,
        {},
    )


def _worst_rows(findings: Findings, count: int) -> pd.DataFrame:
    """Return the outlying rows that are mostly flagged, then those furthest past their cut-off."""
    rows = findings.rows[findings.rows["outlying"]]
    excess = rows["squared_distance"] / rows["cutoff"]
    return rows.loc[
        excess.mask(rows["cells_flagged"] > rows["cells_used"], np.inf).nlargest(count).index
    ]


def _trust(findings: Findings) -> str:
    _, chi2_rate, simulated = findings.cutoff
    share, expected = percent(1 - findings.level), (1 - findings.level) * len(findings.rows)
    promise = f"About {share} of clean normal rows ({expected:,.0f} here) would be too"
    if chi2_rate is None:
        return f"{promise}, by the chi-square cut-off. Skewed or heavy-tailed columns give more."
    return (
        f"{promise}: the cut-off is calibrated on {simulated:,} simulated rows, of which the usual "
        f"chi-square one flagged {chi2_rate:.1%}. Skewed or heavy-tailed columns give more."
    )


def _correlation(fit: Any) -> Any:
    correlation = as_correlation(fit.covariance_)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _by_column(findings: Findings) -> Table:
    fit, names = findings.fit, findings.imputed.columns
    deviations, missing = (
        np.sqrt(np.diag(fit.covariance_)),
        findings.sheet.values[names].isna().sum(),
    )
    columns = zip(
        names, fit.location_, deviations, fit.flagged_cells_.sum(axis=0), missing, strict=True
    )
    rows = [
        [name, f"{m:.6g}", f"{s:.4g}", f"{f:,}", f"{gone:,}"] for name, m, s, f, gone in columns
    ]
    return Table(
        "columns", "Columns", "", [["", "location", "st. dev.", "flagged", "missing"]], rows
    )


def _figures(findings: Findings) -> list[Any]:
    rows, flagged, names = findings.rows, findings.fit.flagged_cells_, findings.imputed.columns
    outlying, labels = rows["outlying"].to_numpy(), findings.sheet.labels
    robust, classical = (
        rows[f"squared_distance_{k}"].to_numpy() for k in ("all_cells", "classical")
    )
    # Half of the map is kept for outlying rows, which gross single cells would otherwise crowd out.
    excess = _worst_rows(findings, _MAP_ROWS // 2).index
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
