"""What `tsgs fit` found, in sentences and short tables, for the terminal and the report."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from tsgs.analysis.findings import Findings, GroupResult
from tsgs.core.covariance import CELL_RATE
from tsgs.core.csv_files import formulas
from tsgs.core.formatting import in_full, number, percent
from tsgs.core.validation import listed
from tsgs.report.formats import Table


class Summary(NamedTuple):
    """Lists of sentences, in the order in which they are shown."""

    alerts: list[str]  # what the user must know before trusting any list
    found: list[str]
    skipped: list[str]  # the groups that were not fitted
    patterns: list[str]  # what some of the outlying rows have in common
    method: list[str]  # how the table was fitted
    rates: list[str]  # how often clean data would be flagged
    read: list[str]
    left_out: list[str]
    warnings: list[str]


def summarise(findings: Findings) -> Summary:
    """Return what was found, read and left out."""
    alerts, patterns, warnings, method = [], [], [], []
    for result in findings.results:
        prefix = "" if result.group is None else f"Group {result.group!r}: "
        alerts += [prefix + text for text in result.diagnosis.alerts]
        warnings += [prefix + text for text in result.model.warnings]
        patterns += [prefix + text for text in result.diagnosis.remarks]
        method += result.model.notes
    alerts += [code.notice() for code in findings.codes]
    read = list(findings.sheet.notes)
    if reference := findings.reference:
        read += [f"In the reference: {note}" for note in reference.notes if note not in read]
    return Summary(
        alerts=alerts,
        found=[_fitted(findings), _flagged(findings), _changed(findings)],
        skipped=_skipped(findings),
        patterns=patterns,
        method=list(dict.fromkeys(method)),
        rates=[_false_alarm_rates(findings)],
        read=read,
        left_out=_left_out(left_out_columns(findings)),
        warnings=warnings,
    )


def left_out_columns(findings: Findings) -> dict[str, str]:
    """Return the reason for each column that was not fitted, in some group or in all."""
    reasons = dict(findings.sheet.left_out)
    for name in {name: None for result in findings.results for name in result.model.left_out}:
        results = [result for result in findings.results if name in result.model.left_out]
        groups = f" (in {listed('group', (repr(result.group) for result in results))})"
        reasons[name] = results[0].model.left_out[name] + (groups if findings.by else "")
    return reasons


def method_name(findings: Findings) -> str:
    """Return the label of the estimator, or of both if small groups got another."""
    return " and ".join(dict.fromkeys(result.model.method.label for result in findings.results))


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _fitted(findings: Findings) -> str:
    results, by = findings.results, findings.by
    rows = counted(sum(len(result.model.table) for result in results), "row")
    columns = counted(len(findings.columns), "usable column")
    groups = f", in {counted(len(results), 'group')} of {by!r}" if by else ""
    missing = counted(sum(r.table.isna().to_numpy().sum() for r in results), "missing cell")
    start = f"{method_name(findings)} was fitted to {rows} and {columns}"
    if findings.reference is None:
        return f"{start}{groups}, with {missing}."
    judged = counted(sum(len(result.table) for result in results), "new row")
    return f"{start} of the reference{groups}. It judged {judged}, with {missing}."


def _flagged(findings: Findings) -> str:
    rows, flagged = findings.rows, len(findings.cells)
    observed = sum(result.table.count().sum() for result in findings.results)
    cells = f"{flagged:,} ({flagged / observed:.1%})" if flagged else "None"
    outlying, whole = rows["outlying"].sum(), rows["whole_row"].sum()
    kinds = f": {outlying - whole:,} for a few cells, {whole:,} as a whole" if outlying else ""
    judged = sum(len(result.table) for result in findings.results)
    verb = "is" if outlying == 1 else "are"
    sentence = f"{outlying:,} of the {judged:,} rows {verb} outlying{kinds}."
    if judged == 1:
        sentence = "The row is outlying." if outlying else "The row is not outlying."
    return f"{cells} of the cells contradict their row. {sentence}"


def _changed(findings: Findings) -> str:
    reasons = findings.changes["reason"].value_counts()
    replaced, filled = reasons.get("flagged", 0), reasons.get("missing", 0)
    actions = [f"replaces {counted(replaced, 'flagged cell')}"] if replaced else []
    actions += [f"fills in {counted(filled, 'missing cell')}"] if filled else []
    text = f"imputed.csv {' and '.join(actions)}, which changes.csv lists."
    if not actions:
        text = "imputed.csv changes no number."
    if kept := len(findings.cells) - replaced:
        text += f" It keeps {counted(kept, 'flagged cell')}."
    if findings.repair == "none" and (clear := findings.cells["clear_error"].sum()):
        text += (
            f" flagged_cells.csv marks {counted(clear, 'clear error')} and suggests values, which "
            "--repair clear applies."
        )
    if empty := findings.rows["cells_missing"].sum() - filled:
        misfits = findings.repair == "none" and any(r.diagnosis.alerts for r in findings.results)
        why = "the model does not fit" if misfits else "a prediction would be unsafe"
        text += f" It leaves {counted(empty, 'missing cell')} as written, where {why}."
    sheet = findings.sheet
    texts = [cells for name, cells in sheet.originals.items() if name not in sheet.values]
    texts = [pa.array(sheet.header, pa.string()), *(cells.cast(pa.string()) for cells in texts)]
    if quoted := sum(int(np.count_nonzero(formulas(cells))) for cells in texts):
        text += f" It puts ' before {counted(quoted, 'text')} that a spreadsheet would run."
    return text


def _skipped(findings: Findings) -> list[str]:
    sizes = findings.rows["group"].value_counts() if findings.skipped else {}
    texts = [
        f"Group {group!r} is passed through unchanged. {reason}"
        if group
        else f"Passed through unchanged: {counted(sizes[''], 'row')} without a {findings.by!r}."
        for group, reason in findings.skipped.items()
    ]
    if len(texts) <= 5:
        return texts
    groups = listed("Group", map(repr, findings.skipped))
    return [f"{groups} cannot be fitted, and are passed through unchanged. For one: {texts[0]}"]


def _left_out(reasons: dict[str, str]) -> list[str]:
    """Write one sentence for all the columns that share a reason."""
    columns: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        columns.setdefault(reason, []).append(repr(name))
    return [f"{listed('Column', names)}: {reason}." for reason, names in columns.items()]


def _false_alarm_rates(findings: Findings) -> str:
    calibration = findings.results[0].model.calibration
    rates = (
        f"In clean normal data about {percent(CELL_RATE)} of the cells and "
        f"{percent(1 - calibration.level)} of the rows would be flagged"
    )
    if findings.by or findings.reference:
        kind = "new rows" if findings.reference else "each group"
        return f"{rates}: the cut-offs are those for {kind}."
    if calibration.regularised is not None:
        return f"{rates}: the cut-offs are calibrated on simulated tables with the same factors."
    if calibration.chi2_rate is None:
        return f"{rates}, by chi-square cut-offs."
    return (
        f"{rates}: the cut-offs are calibrated on {calibration.simulated_rows:,} simulated rows, "
        f"of which the usual chi-square one flagged {calibration.chi2_rate:.1%}."
    )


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
    columns = {
        **cells.filter(["row", "group", "column"]),
        "value": map(in_full, cells["value"]),
        "expected": [in_full(value, 4) for value in cells["expected"]],
        "gap": map(number, cells["deviations"]),
        "clear error": np.where(cells["clear_error"], "yes", "no"),
    }
    note = "Expected is from the row's good cells; the gap is in standard deviations given those."
    return _table("cells", "Worst cells", columns, note)


def row_table(findings: Findings, count: int) -> Table:
    """Return the outlying rows that are furthest past their cut-off."""
    rows = findings.rows[findings.rows["outlying"]]
    rows = rows.loc[(rows["squared_distance_all_cells"] / rows["cutoff"]).nlargest(count).index]
    flagged = [counted(cells, "cell") for cells in rows["cells_flagged"]]
    columns = {
        **rows.filter(["row", "group"]),
        "squared distance": map(number, rows["squared_distance_all_cells"]),
        "cut-off": map(number, rows["cutoff"]),
        "because of": np.where(rows["whole_row"], "the whole row", flagged),
        "in imputed.csv": np.where(rows["left_alone"], "left alone", "changed"),
    }
    return _table("rows", "Worst rows", columns)


def group_table(findings: Findings) -> Table:
    """Return the size and the findings of each group; it has no rows if there are no groups."""
    groups = findings.results if findings.by else []
    columns = {
        "group": [result.group for result in groups],
        "estimator": [result.model.method.label for result in groups],
        "rows": [f"{len(result.table):,}" for result in groups],
        "outlying": [f"{result.assessment.outlying.sum():,}" for result in groups],
        "flagged cells": [f"{result.assessment.cells.flagged.sum():,}" for result in groups],
    }
    return _table("groups", "Groups", columns)


def column_table(result: GroupResult) -> Table:
    """Return each column's estimate and its counts of flagged and missing cells."""
    fit, transformer = result.model.fit, result.model.transformer
    columns = {
        "column": list(result.table.columns),
        "location": [in_full(value) for value in fit.location_],
        "st. dev.": [in_full(value, 4) for value in np.sqrt(np.diag(fit.covariance_))],
        "flagged": [f"{count:,}" for count in result.assessment.cells.flagged.sum(axis=0)],
        "missing": [f"{count:,}" for count in result.table.isna().sum()],
    }
    if transformer:
        columns["power"] = [f"{power:.2f}" for power in transformer.lambdas_]
    title = "Columns" if result.group is None else f"Columns in group {result.group!r}"
    return _table("columns", title, columns)


def _table(name: str, title: str, columns: dict[str, Any], note: str = "") -> Table:
    rows = [list(map(str, row)) for row in zip(*columns.values(), strict=True)]
    return Table(name, title, note, [list(columns)], rows)
