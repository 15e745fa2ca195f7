"""What a fit to a user's table found, in sentences and short tables."""

import numpy as np
import pandas as pd

from tsgs.plot.labels import number, percent
from tsgs.report.findings import Findings
from tsgs.report.formats import Table


def account(findings: Findings, method: str) -> dict[str, list[str]]:
    """Return what was read, left out and found, as short sentences under headings."""
    sheet, rows, (n, p) = findings.sheet, findings.rows, findings.imputed.shape
    missing, flagged = rows["cells_missing"].sum(), len(findings.cells)
    read = [f"{n:,} rows and {p} usable columns, with {missing:,} missing cells.", *sheet.notes]
    cells = f"{flagged:,} cells ({flagged / (n * p - missing):.1%})" if flagged else "no cell"
    warnings = list(findings.warnings)
    if rows["squared_distance_classical"].isna().all():
        warnings.append("Huge values leave no classical fit to compare with.")
    return {
        "Read": read,
        "Left out": [f"{name!r}: {reason}." for name, reason in findings.left_out.items()],
        "Found": [
            f"{method} flags {cells}.",
            f"{rows['outlying'].sum():,} of the {n:,} rows are outlying.",
            _trust(findings),
        ],
        "Warnings": warnings,
    }


def worst_tables(findings: Findings, count: int) -> list[Table]:
    """Return the most suspect cells and rows."""
    cells = [
        [str(c.row), str(c.column), f"{c.value:.6g}", f"{c.expected:.6g}", number(c.deviations)]
        for c in findings.cells.head(count).itertuples()
    ]
    worst = worst_rows(findings, count)
    rows = [
        [str(r.row), number(r.squared_distance_all_cells), number(r.cutoff), str(r.cells_flagged)]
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


def column_table(findings: Findings) -> Table:
    """Return each column's estimate and its counts of flagged and missing cells."""
    fit, names = findings.fit, findings.imputed.columns
    deviations, missing = (
        np.sqrt(np.diag(fit.covariance_)),
        findings.sheet.values[names].isna().sum(),
    )
    columns = zip(names, fit.location_, deviations, findings.bad.sum(axis=0), missing, strict=True)
    rows = [
        [name, f"{m:.6g}", f"{s:.4g}", f"{f:,}", f"{gone:,}"] for name, m, s, f, gone in columns
    ]
    return Table(
        "columns", "Columns", "", [["", "location", "st. dev.", "flagged", "missing"]], rows
    )


def worst_rows(findings: Findings, count: int) -> pd.DataFrame:
    """Return the outlying rows that are furthest past their cut-off."""
    rows = findings.rows[findings.rows["outlying"]]
    return rows.loc[(rows["squared_distance_all_cells"] / rows["cutoff"]).nlargest(count).index]


def _trust(findings: Findings) -> str:
    chi2_rate, simulated = findings.calibration.chi2_rate, findings.calibration.simulated_rows
    share, expected = (
        percent(1 - findings.calibration.level),
        (1 - findings.calibration.level) * len(findings.rows),
    )
    promise = f"About {share} of clean normal rows ({expected:,.0f} here) would be too"
    if chi2_rate is None:
        return f"{promise}, by the chi-square cut-off. Skewed or heavy-tailed columns give more."
    return (
        f"{promise}: the cut-off is calibrated on {simulated:,} simulated rows, of which the usual "
        f"chi-square one flagged {chi2_rate:.1%}. Skewed or heavy-tailed columns give more."
    )
