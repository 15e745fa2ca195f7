"""Judging the rows of a sheet, in groups or as one, by a fit to them or to a reference."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsgs.analysis.misfit import Code, Diagnosis, diagnose, find_codes, skew
from tsgs.analysis.model import Model, Request, fit_model
from tsgs.analysis.repair import clear_errors, new_values
from tsgs.core.errors import DataError
from tsgs.core.validation import listed
from tsgs.outliers.assessment import Assessment, classical_distances
from tsgs.outliers.residuals import row_distances
from tsgs.reading.roles import may_identify
from tsgs.reading.sheet import Sheet, as_strings

MIN_GROUP = 20  # rows; with fewer, the cut-offs flag too many clean rows to justify changing any


@dataclass
class GroupResult:
    """Some rows of a sheet, judged by a fit to themselves or to a reference."""

    group: str | None
    positions: Any  # of the rows in the sheet; they index the tables that the methods return
    table: pd.DataFrame  # the fitted columns of these rows
    model: Model
    assessment: Assessment
    diagnosis: Diagnosis

    def rows(self) -> pd.DataFrame:
        """Return the distances and the counts of cells for each row."""
        model, found, missing = self.model, self.assessment, self.table.isna().to_numpy()
        unused, distances, new = model.fit.flagged_cells_, model.fit.dist_, None
        if self.table is not model.table:  # They are judged by a reference.
            unused, new = found.cells.flagged, model.to_fitted_scale(self.table)
            distances = row_distances(new.mask(unused), model.fit)
        classical = classical_distances(model.to_fitted_scale(model.table), new)
        columns = {
            "outlying": found.outlying,
            "squared_distance": distances,
            "cutoff": found.cutoffs,
            "cells_used": np.count_nonzero(~(missing | unused), axis=1),
            "cells_flagged": found.cells.flagged.sum(axis=1),
            "cells_missing": missing.sum(axis=1),
            "squared_distance_all_cells": found.distances,
            "squared_distance_classical": classical,
            "whole_row": found.whole_rows,
        }
        return pd.DataFrame(columns, self.positions)

    def cells(self, identifiers: list[str]) -> pd.DataFrame:
        """Return each flagged cell with its expected value, and what could take its place."""
        X, found = self.table, self.assessment
        j, i = np.nonzero(found.cells.flagged.T)
        old, is_measured = X.to_numpy()[i, j], ~X.columns.isin(identifiers)[j]
        expected = self.model.expected(found)[i, j]
        new = new_values(self.model, found, old, i, j) if len(i) else old
        is_clear = clear_errors(self.model, X, found)[i, j] if len(i) else is_measured
        can_change = is_measured & (new != old) & ~np.isnan(new)
        columns = {
            "column": pd.Categorical.from_codes(j, X.columns),
            "value": old,
            "expected": expected,
            "deviations": found.cells.residuals[i, j],
            "clear_error": is_clear & can_change,
            "suggested": np.where(can_change, new, np.nan),
        }
        return pd.DataFrame(columns, self.positions[i])

    def fills(self, identifiers: list[str]) -> pd.DataFrame:
        """Return each gap that can be filled in, with its value."""
        X, found = self.table, self.assessment
        gaps = X.isna().to_numpy()
        # To fill in a row that has under a third of its cells would be to invent it.
        fillable = (3 * (~gaps).sum(axis=1) >= X.shape[1]) & ~found.beyond_repair
        i, j = np.nonzero(gaps & fillable[:, None] & ~X.columns.isin(identifiers))
        old = np.full(len(i), np.nan)
        new = new_values(self.model, found, old, i, j) if len(i) else old
        columns = {"column": X.columns.take(j), "value": old, "imputed": new, "reason": "missing"}
        return pd.DataFrame(columns, self.positions[i]).dropna(subset="imputed")


@dataclass
class Findings:
    """The findings about a sheet. Its tables join those of the groups."""

    sheet: Sheet
    reference: Sheet | None
    by: str | None
    repair: str
    codes: list[Code]
    results: list[GroupResult]
    skipped: dict[str, str]  # the reason for each group that was passed through unchanged
    rows: pd.DataFrame  # every row of the sheet, in its order
    cells: pd.DataFrame  # the worst first
    changes: pd.DataFrame  # in the order of the sheet

    @property
    def columns(self) -> list[str]:
        """The columns that were fitted in some group."""
        fitted = {name for result in self.results for name in result.table}
        return [name for name in (self.reference or self.sheet).values if name in fitted]


def analyse(
    sheet: Sheet,
    request: Request,
    by: str | None = None,
    reference: Sheet | None = None,
    status: Callable[[str], None] = lambda text: None,
) -> Findings:
    """Fit the reference, or else the sheet itself, and judge the sheet's cells and rows."""
    training, results, skipped = reference or sheet, [], {}
    codes = find_codes(pd.concat([reference.values, sheet.values]) if reference else sheet.values)
    groups = _groups(sheet, by)
    training_groups = _groups(reference, by) if reference else groups
    request = request._replace(simulated={}) if by else request
    for key, positions in sorted(groups.items()):  # so the order of the rows decides no cut-off
        group = str(sheet.groups[positions[0]]) if by else None
        fitted = training_groups.get(key, positions[:0])
        status(f"Fitting {len(fitted):,} rows" + (f" of group {group!r}" if by else ""))
        try:
            model = _fit_group(_select(training, fitted), group, request, bool(reference))
        except DataError as error:
            if group is None:
                raise
            skipped[group] = str(error)
            continue
        status("Looking for what the outlying rows have in common")
        X, found = model.table, model.assessment
        subject = "the reference" if reference else "it" if by else "this table"
        categories = _categories(training, fitted, by)
        advice = diagnose(subject, X, found, request.level, codes, categories, skew(model, request))
        if reference:
            X = _matched(_select(sheet, positions), X.columns)
            found, categories = model.assess(X), _categories(sheet, positions, by)
            alerts, remarks = diagnose("the new rows", X, found, request.level, codes, categories)
            advice = Diagnosis(advice.alerts + alerts, remarks)
        results.append(GroupResult(group, positions, X, model, found, advice))
    results.sort(key=lambda result: result.positions[0])
    if not results:
        group, reason = next(iter(skipped.items()))
        raise DataError(f"No group of {by!r} can be fitted. For one, {group!r}: {reason}")
    rows = pd.concat([result.rows() for result in results])  # first, as it needs most memory
    identifiers = [
        name
        for name, cells in training.values.items()
        if may_identify(name, cells.dropna().to_numpy())
    ]
    cells = pd.concat([result.cells(identifiers) for result in results])
    chosen = cells["suggested"].notna() & (request.repair == "all")
    chosen |= cells["clear_error"] & (request.repair == "clear")
    replaced = cells.loc[chosen, ["column", "value", "suggested"]].assign(reason="flagged")
    # A model that does not fit predicts nothing that can be believed.
    trusted = [r for r in results if request.repair != "none" or not r.diagnosis.alerts]
    fills = [result.fills(identifiers) for result in trusted]
    changes = pd.concat([replaced.rename(columns={"suggested": "imputed"}), *fills])
    tables = _joined(sheet, rows, cells, changes.astype({"column": str}))
    return Findings(sheet, reference, by, request.repair, codes, results, skipped, *tables)


def _groups(sheet: Sheet, by: str | None) -> dict[Any, Any]:
    """Return the positions of each group's rows. Rows without a group are under ''."""
    if by is None:
        return {None: np.arange(len(sheet.labels))}
    names = pd.Series(sheet.groups).str.replace(r"^(-?\d+)[.,]0+$", r"\1", regex=True)  # 1.0 is 1
    return dict(names.groupby(names, sort=False).indices)


def _select(sheet: Sheet, positions: Any) -> pd.DataFrame:
    is_whole = len(positions) == len(sheet.labels)  # This spares a long table a copy.
    values = sheet.values if is_whole else sheet.values.iloc[positions]
    return values.set_axis(sheet.labels[positions])


def _matched(new: pd.DataFrame, names: Any) -> pd.DataFrame:
    if absent := [repr(name) for name in names if name not in new]:
        raise DataError(
            f"The new table lacks the reference's {listed('column', absent)}. Columns are matched "
            "by name; to do without one, use --drop."
        )
    return new[names]


def _fit_group(
    values: pd.DataFrame, group: str | None, request: Request, is_reference: bool
) -> Model:
    if group == "":
        raise DataError("They belong to no group.")
    if group is not None and (n := int(values.notna().any(axis=1).sum())) < MIN_GROUP:
        where = " in the reference" if is_reference else ""
        raise DataError(f"It is too small: it has {n} rows{where}, and a fit needs {MIN_GROUP}.")
    return fit_model(values, request)


def _categories(sheet: Sheet, positions: Any, by: str | None) -> dict[str, Any]:
    """Return the columns that could give groups: text with repeated values, or two numbers."""
    most = {name: 2 if name in sheet.values else len(sheet.labels) / 4 for name in sheet.originals}
    return {
        name: as_strings(column.take(positions))
        for name, column in sheet.originals.items()
        if name not in (by, sheet.id_column)
        and all(len(cells.unique()) <= most[name] for cells in (column[:1000], column))
    }


def _joined(
    sheet: Sheet, rows: pd.DataFrame, cells: pd.DataFrame, changes: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Add the rows of no group, and say which row of the file each entry belongs to."""
    names = {"row": sheet.labels, "line": sheet.lines, "group": sheet.groups}
    if len(skipped := np.setdiff1d(np.arange(len(sheet.labels)), rows.index, assume_unique=True)):
        absent = sheet.values.iloc[skipped].isna().sum(axis=1)
        unjudged = {"outlying": False, "cells_used": 0, "cells_flagged": 0, "cells_missing": absent}
        rows = pd.concat([rows, pd.DataFrame(unjudged | {"whole_row": False})])
    suspect = rows["outlying"] | (rows["cells_flagged"] + rows["cells_missing"] > 0)
    rows["left_alone"] = (suspect | rows.index.isin(skipped)) & ~rows.index.isin(changes.index)

    def named(frame: pd.DataFrame) -> pd.DataFrame:
        first = {key: values[frame.index] for key, values in names.items() if values is not None}
        return frame.assign(**first)[[*first, *frame.columns]]

    return (
        named(rows.sort_index()),
        named(cells.sort_values("deviations", key=lambda gap: -gap.abs(), kind="stable")),
        named(changes.sort_index(kind="stable")),
    )
