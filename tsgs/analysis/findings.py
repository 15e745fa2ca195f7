"""Judging the rows of a sheet, in groups or as one, by a fit to them or to a reference."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsgs.analysis import misfit
from tsgs.analysis.codes import Code, find_codes
from tsgs.analysis.model import Model, Request, fit_model
from tsgs.analysis.part import Part
from tsgs.analysis.repair import limits_of
from tsgs.core.errors import DataError
from tsgs.core.validation import listed
from tsgs.reading.sheet import Sheet, as_strings

MIN_GROUP = 20  # rows; with fewer, the cut-offs flag too many clean rows to justify changing any


@dataclass
class Findings:
    """The findings about a sheet. Its tables join those of the parts."""

    sheet: Sheet
    reference: Sheet | None
    by: str | None
    codes: list[Code]
    parts: list[Part]
    skipped: dict[str, str]  # the reason for each group that was passed through unchanged
    rows: pd.DataFrame  # every row of the sheet, in its order
    cells: pd.DataFrame  # the worst first
    changes: pd.DataFrame  # in the order of the sheet


def analyse(
    sheet: Sheet,
    request: Request,
    by: str | None = None,
    reference: Sheet | None = None,
    status: Callable[[str], None] = lambda text: None,
) -> Findings:
    """Fit the reference, or else the sheet itself, and judge the sheet's cells and rows."""
    training, parts, skipped = reference or sheet, [], {}
    codes = find_codes(pd.concat([reference.values, sheet.values]) if reference else sheet.values)
    groups = _groups(sheet, by)
    training_groups = _groups(reference, by) if reference else groups
    for group, positions in groups.items():
        fitted = training_groups.get(group, positions[:0])
        status(f"Fitting {len(fitted):,} rows" + (f" of group {group!r}" if by else ""))
        try:
            model = _fit_group(_select(training, fitted), group, request, bool(reference))
        except DataError as error:
            if group is None:
                raise
            skipped[group] = str(error)
            continue
        status("Looking for what the outlying rows have in common")
        X, found, limits = model.table, model.assessment, limits_of(model, codes)
        categories, skew = _categories(training, fitted, by), misfit.skew(model, request)
        diagnoses = [misfit.diagnose(X, found, request.level, codes, categories, skew)]
        if reference:
            X = _matched(_select(sheet, positions), X.columns)
            found, categories = model.assess(X), _categories(sheet, positions, by)
            diagnoses.insert(0, misfit.diagnose(X, found, request.level, codes, categories))
        parts.append(Part(group, positions, X, model, limits, found, *diagnoses))
    if not parts:
        group, reason = next(iter(skipped.items()))
        raise DataError(f"No group of {by!r} can be fitted. For one, {group!r}: {reason}")
    return Findings(sheet, reference, by, codes, parts, skipped, *_joined(sheet, by, parts))


def _groups(sheet: Sheet, by: str | None) -> dict[Any, Any]:
    """Return the positions of each group's rows. Rows without a group are under ''."""
    if by is None:
        return {None: np.arange(len(sheet.labels))}
    names = pd.Series(as_strings(sheet.cells[by]))
    return dict(names.groupby(names, sort=False).indices)


def _select(sheet: Sheet, positions: Any) -> pd.DataFrame:
    whole = len(positions) == len(sheet.labels)  # This spares a long table a copy.
    return (sheet.values if whole else sheet.values.iloc[positions]).set_axis(
        sheet.labels[positions]
    )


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
        where = " in the reference" * is_reference
        raise DataError(f"It is too small: it has {n} rows{where}, and a fit needs {MIN_GROUP}.")
    return fit_model(values, request)


def _categories(sheet: Sheet, positions: Any, by: str | None) -> dict[str, Any]:
    """Return the columns that could give groups: text with repeated values, or two numbers."""
    most = {name: 2 if name in sheet.values else len(sheet.labels) / 4 for name in sheet.originals}
    return {
        name: as_strings(column.take(positions))
        for name, column in sheet.originals.items()
        if name not in (by, sheet.id_column)
        and len(column[:1000].unique())
        <= most[name]  # This spares most long columns the next test.
        and len(column.unique()) <= most[name]
    }


def _joined(
    sheet: Sheet, by: str | None, parts: list[Part]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Join the parts' rows, cells and changes, and say which row of the file each belongs to."""
    names = {"row": sheet.labels, "line": sheet.lines, "group": by and as_strings(sheet.cells[by])}
    rows = pd.concat([part.rows() for part in parts])
    if len(skipped := np.setdiff1d(np.arange(len(sheet.labels)), rows.index, assume_unique=True)):
        absent = sheet.values.iloc[skipped].isna().sum(axis=1)
        unjudged = {"outlying": False, "cells_used": 0, "cells_flagged": 0, "cells_missing": absent}
        rows = pd.concat([rows, pd.DataFrame(unjudged | {"whole_row": False, "left_alone": True})])
    cells = pd.concat([part.cells() for part in parts])
    changes = pd.concat([part.changes() for part in parts])

    def named(frame: pd.DataFrame) -> pd.DataFrame:
        first = {key: values[frame.index] for key, values in names.items() if values is not None}
        return frame.assign(**first)[[*first, *frame.columns]]

    return (
        named(rows.sort_index()),
        named(cells.sort_values("deviations", key=lambda gap: -gap.abs(), kind="stable")),
        named(changes.sort_index(kind="stable")),
    )
