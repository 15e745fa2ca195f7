"""What a fit to a user's table found, in sentences and short tables."""

import itertools
import re

import numpy as np
import pandas as pd

from tsgs.analysis.findings import Findings
from tsgs.core.formatting import in_full, number, percent
from tsgs.core.validation import listed
from tsgs.outliers.residuals import CELL_RATE
from tsgs.report.formats import Table


def summarise(findings: Findings) -> dict[str, list[str]]:
    """Return what was found, read and left out, as short sentences under headings."""
    rows, (n, p) = findings.rows, findings.imputed.shape
    missing, bad = rows["cells_missing"].sum(), len(findings.cells)
    cells = f"{bad:,} ({bad / (n * p - missing):.1%})" if bad else "None"
    outlying, whole = rows["outlying"].sum(), rows["whole_row"].sum()
    kinds = f": {outlying - whole:,} for a few cells, {whole:,} as a whole" if outlying else ""
    return {
        "Found": [
            f"{findings.method} was fitted to {n:,} rows and {p:,} usable columns, with "
            f"{missing:,} missing cells.",
            *findings.notes,
            f"{cells} of the cells contradict their row.",
            f"{outlying:,} of the {n:,} rows are outlying{kinds}.",
            *_runs(rows),
            _false_alarm_rates(findings),
            *skew_notes(findings),
        ],
        "Read": findings.sheet.notes,
        "Left out": _left_out(findings.left_out),
        "Warnings": findings.warnings,
    }


def skew_notes(findings: Findings) -> list[str]:
    """Return the advice to transform, if some column needs it."""
    if not findings.skewed:
        return []
    names = listed("column", map(repr, findings.skewed))
    return [f"Skewed, so that true values can look outlying: {names}. Try --transform."]


def worst_tables(findings: Findings, count: int) -> list[Table]:
    """Return the most suspect cells and rows."""
    cells = [
        [str(c.row), str(c.column), in_full(c.value), in_full(c.expected, 4), number(c.deviations)]
        for c in findings.cells.head(count).itertuples()
    ]
    rows = [
        [
            str(r.row),
            number(r.squared_distance_all_cells),
            number(r.cutoff),
            "the whole row"
            if r.whole_row
            else f"{r.cells_flagged} cell{'s' * (r.cells_flagged != 1)}",
        ]
        for r in worst_rows(findings, count).itertuples()
    ]
    note = "Expected is from the row's good cells; the gap is in standard deviations given those."
    tables = [
        Table("cells", "Worst cells", note, [["row", "column", "value", "expected", "gap"]], cells),
        Table(
            "rows", "Worst rows", "", [["row", "squared distance", "cut-off", "because of"]], rows
        ),
    ]
    return [table for table in tables if table.rows]


def column_table(findings: Findings) -> Table:
    """Return each column's estimate and its counts of bad and missing cells."""
    fit, names = findings.fit, findings.imputed.columns
    columns = {
        "": list(names),
        "location": [in_full(value) for value in fit.location_],
        "st. dev.": [in_full(value, 4) for value in np.sqrt(np.diag(fit.covariance_))],
        "flagged": [f"{count:,}" for count in findings.assessment.cells.flagged.sum(axis=0)],
        "missing": [f"{count:,}" for count in findings.sheet.values[names].isna().sum()],
    }
    if findings.lambdas is not None:
        columns["power"] = [f"{power:.2f}" for power in findings.lambdas]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table("columns", "Columns", "", [list(columns)], rows)


def worst_rows(findings: Findings, count: int) -> pd.DataFrame:
    """Return the outlying rows that are furthest past their cut-off."""
    rows = findings.rows[findings.rows["outlying"]]
    return rows.loc[(rows["squared_distance_all_cells"] / rows["cutoff"]).nlargest(count).index]


def _runs(rows: pd.DataFrame) -> list[str]:
    """Name the stretches of outlying rows that chance would give in under 1% of tables."""
    outlying = rows["outlying"].to_numpy()
    edges = np.flatnonzero(np.diff(outlying, prepend=False, append=False)).reshape(-1, 2)
    lengths = edges[:, 1] - edges[:, 0]
    others = np.maximum(outlying.sum() - lengths, 1) / np.maximum(len(rows) - lengths, 1)
    rare = (lengths >= 4) & (len(rows) * others**lengths < 0.01)
    longest = sorted(sorted(edges[rare].tolist(), key=lambda run: run[0] - run[1])[:5])
    spans = [f"{rows['row'][first]} to {rows['row'][end - 1]}" for first, end in longest]
    return [f"Consecutive rows are all outlying: {'; '.join(spans)}."] if spans else []


def _left_out(reasons: dict[str, str]) -> list[str]:
    """Write one sentence for all the columns whose reasons differ only in their details."""

    def kind(name: str) -> str:
        return re.split(r", such as| \(|: ", reasons[name])[0]

    lines = []
    for reason, group in itertools.groupby(sorted(reasons, key=kind), kind):
        names = list(group)
        if len(names) == 1:
            lines.append(f"{names[0]!r}: {reasons[names[0]]}.")
        else:
            each = "each " * reason.startswith(("is ", "has "))
            lines.append(f"{listed('Column', map(repr, names))}: {each}{reason}.")
    return lines


def _false_alarm_rates(findings: Findings) -> str:
    calibration = findings.calibration
    rates = (
        f"In clean normal data about {percent(CELL_RATE)} of the cells and "
        f"{percent(1 - calibration.level)} of the rows would be too"
    )
    if calibration.regularised is not None:
        return (
            f"{rates}, or for rows several times that. The fit is regularised, so the "
            "cut-off for rows comes from the spread of their own distances."
        )
    if calibration.chi2_rate is None:
        return f"{rates}, by chi-square cut-offs."
    return (
        f"{rates}: the cut-offs are calibrated on {calibration.simulated_rows:,} simulated rows, "
        f"of which the usual chi-square one flagged {calibration.chi2_rate:.1%}."
    )
