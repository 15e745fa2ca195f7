"""The short tables of `tsgs fit`, for the terminal and the report."""

import numpy as np
import pandas as pd

from tsgs.analysis.findings import Findings
from tsgs.analysis.part import Part
from tsgs.analysis.summary import counted
from tsgs.core.formatting import in_full, number
from tsgs.report.formats import Table


def worst_cells(findings: Findings, count: int) -> pd.DataFrame:
    """Return the worst flagged cells. A code for missing has its notice, and is shown only once."""
    cells = findings.cells
    shown = np.ones(len(cells), bool)
    for code in findings.codes:
        holds_code = (cells["value"] == code.value) & cells["column"].isin(list(code.counts))
        shown[np.flatnonzero(holds_code)[1:]] = False
    return cells.iloc[np.flatnonzero(shown)[:count]]


def cell_table(findings: Findings, count: int) -> Table:
    """Return the worst cells, with what their rows predict."""
    cells = worst_cells(findings, count)
    rows = [
        [str(c.row), str(c.column), in_full(c.value), in_full(c.expected, 4), number(c.deviations)]
        for c in cells.itertuples()
    ]
    note = "Expected is from the row's good cells; the gap is in standard deviations given those."
    header = ["row", "column", "value", "expected", "gap"]
    return _with_groups(Table("cells", "Worst cells", note, [header], rows), cells)


def row_table(findings: Findings, count: int) -> Table:
    """Return the outlying rows that are furthest past their cut-off."""
    rows = findings.rows[findings.rows["outlying"]]
    rows = rows.loc[(rows["squared_distance_all_cells"] / rows["cutoff"]).nlargest(count).index]
    texts = [
        [
            str(r.row),
            number(r.squared_distance_all_cells),
            number(r.cutoff),
            "the whole row" if r.whole_row else counted(r.cells_flagged, "cell"),
            "changed" if r.Index in findings.changes.index else "left alone",
        ]
        for r in rows.itertuples()
    ]
    header = ["row", "squared distance", "cut-off", "because of", "in imputed.csv"]
    return _with_groups(Table("rows", "Worst rows", "", [header], texts), rows)


def flag_counts(findings: Findings) -> pd.Series:
    """Return the number of flagged cells in each fitted column, the largest first."""
    names = list({name: None for part in findings.parts for name in part.table})
    counts = findings.cells["column"].value_counts().reindex(names, fill_value=0)
    return counts.sort_values(ascending=False, kind="stable")


def group_table(findings: Findings) -> Table:
    """Return the size and the findings of each group; it has no rows if there are no groups."""
    rows = [
        [
            str(part.group),
            part.model.method.label,
            f"{len(part.table):,}",
            f"{part.assessment.outlying.sum():,}",
            f"{part.assessment.cells.flagged.sum():,}",
        ]
        for part in findings.parts
        if findings.by
    ]
    header = ["group", "estimator", "rows", "outlying", "flagged cells"]
    return Table("groups", "Groups", "", [header], rows)


def column_table(part: Part) -> Table:
    """Return each column's estimate and its counts of flagged and missing cells."""
    fit, transformer = part.model.fit, part.model.transformer
    columns = {
        "column": list(part.table.columns),
        "location": [in_full(value) for value in fit.location_],
        "st. dev.": [in_full(value, 4) for value in np.sqrt(np.diag(fit.covariance_))],
        "flagged": [f"{count:,}" for count in part.assessment.cells.flagged.sum(axis=0)],
        "missing": [f"{count:,}" for count in part.table.isna().sum()],
    }
    if transformer:
        columns["power"] = [f"{power:.2f}" for power in transformer.lambdas_]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    title = "Columns" if part.group is None else f"Columns in group {part.group!r}"
    return Table("columns", title, "", [list(columns)], rows)


def _with_groups(table: Table, source: pd.DataFrame) -> Table:
    if "group" in source:
        for row, group in zip(
            [*table.header, *table.rows], ["group", *source["group"]], strict=True
        ):
            row.insert(1, group)
    return table
