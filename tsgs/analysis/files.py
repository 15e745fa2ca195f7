"""The JSON and the CSV files of `tsgs fit`."""

import contextlib
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.analysis.findings import Findings, GroupResult
from tsgs.analysis.summary import Summary, left_out_columns, method_name
from tsgs.core.covariance import as_correlation
from tsgs.core.csv_files import without_formulas, write_columns, write_csv
from tsgs.core.files import note_written, refuse_taken
from tsgs.reading import numbers
from tsgs.reading.sheet import Sheet

REPORT = "report.html"
FILES = ["location.csv", "covariance.csv", "correlation.csv", "flagged_cells.csv", "distances.csv"]
FILES += ["imputed.csv", "changes.csv", REPORT]
_ESTIMATE = ("location", "covariance", "correlation")
_AFFIXES = re.compile(rf"[(+-]*({numbers.UNIT}\s*)?.*?(\s*{numbers.UNIT})?\)?")


def as_json(findings: Findings, summary: Summary) -> dict[str, Any]:
    """Return the results as plain values, with None for what is not finite."""
    rows, cells = findings.rows, findings.cells.drop(columns="line", errors="ignore")
    groups = {result.group: _as_group(result) for result in findings.results}
    estimate = {key: groups[None][key] if None in groups else None for key in _ESTIMATE}
    notes = summary.alerts + summary.skipped + summary.read + summary.patterns + summary.method
    return {
        "estimator": method_name(findings),
        "columns": findings.columns,
        "n_rows": len(rows),
        **estimate,
        **({"groups": groups} if findings.by else {}),
        "flagged_cells": _plain(cells).to_dict("records"),
        "outlying_rows": rows.loc[rows["outlying"], "row"].tolist(),
        "squared_distances": _plain(rows["squared_distance"]).tolist(),
        "left_out": left_out_columns(findings),
        "notes": notes,
        "warnings": summary.warnings,
    }


def refuse_others_files(folder: Path) -> None:
    """Refuse a folder in which one of `FILES` is the user's. Only a fit leaves nearly all."""
    if sum((folder / name).is_file() for name in FILES) < len(FILES) - 1:
        refuse_taken(folder, FILES)


@contextlib.contextmanager
def replacing_files(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder for `FILES`. Either all of them replace those in `folder`, or none."""
    scratch = folder / f".{uuid.uuid4().hex}.tmp"
    try:
        scratch.mkdir(parents=True)
        yield scratch
        # A move can fail too: on Windows, if a spreadsheet has the earlier file open.
        moves = [(folder / n, scratch / f"old-{n}") for n in FILES if (folder / n).is_file()]
        moves += [(scratch / n, folder / n) for n in FILES if (scratch / n).exists()]
        with contextlib.ExitStack() as undo:
            for source, target in moves:
                undo.callback(source.replace(target).replace, source)
            note_written(folder, FILES)
            undo.pop_all()
    except OSError as error:
        cause = error.__cause__ or error  # `replacing` would name the scratch folder
        raise OSError(f"Cannot write to {folder}, which is left as it was: {cause}") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_tables(findings: Findings, folder: Path) -> None:
    """Write all of `FILES` but the report."""
    estimates = {str(result.group): _estimate(result) for result in findings.results}
    frames = {"flagged_cells": findings.cells, "distances": findings.rows}
    for key in _ESTIMATE:
        joined = pd.concat({g: e[key] for g, e in estimates.items()}, names=["group", "column"])
        joined = joined if findings.by else joined.droplevel("group")
        frames[key] = joined.reset_index(allow_duplicates=True)
    for name, frame in (frames | {"changes": findings.changes}).items():
        write_csv(folder / f"{name}.csv", frame.reset_index(drop=True))
    write_imputed(folder / "imputed.csv", findings.sheet, findings.changes)


def _estimate(result: GroupResult) -> dict[str, Any]:
    fit, names = result.model.fit, result.table.columns
    np.fill_diagonal(correlation := as_correlation(fit.covariance_), 1.0)
    return {
        "location": pd.Series(fit.location_, names, name="location"),
        "covariance": pd.DataFrame(fit.covariance_, names, names),
        "correlation": pd.DataFrame(correlation, names, names),
    }


def _as_group(result: GroupResult) -> dict[str, Any]:
    X, label = result.table, result.model.method.label
    estimate = {key: value.to_numpy().tolist() for key, value in _estimate(result).items()}
    return {"estimator": label, "columns": list(X), "n_rows": len(X), **estimate}


def _plain(values: Any) -> Any:
    finite = values.replace([np.inf, -np.inf], np.nan).astype(object)
    return finite.where(finite.notna(), None)


def write_imputed(path: Path, sheet: Sheet, changes: pd.DataFrame) -> None:
    """Write the table. `changes` is indexed by the positions of its rows, in rising order."""
    changed = dict(list(changes.groupby("column")["imputed"]))
    columns = []
    for name, original in sheet.originals.items():
        column = original.cast(pa.string())
        if name in changed:
            observed = column.filter(sheet.values[name].notna().to_numpy())
            decimal = sheet.decimals.get(name, ".")
            column = _replaced(column, changed[name], numbers.sample(observed), decimal)
        columns.append(column if name in sheet.values else without_formulas(column))
    if len(sheet.empty_lines):
        before = np.searchsorted(sheet.lines, sheet.empty_lines)
        order = np.insert(np.arange(len(sheet.lines)), before, -1)
        columns = [column.take(pa.array(order, mask=order < 0)) for column in columns]
    write_columns(path, sheet.header, columns, ";" if sheet.delimiter == ";" else ",")


def _replaced(column: Any, new: pd.Series, examples: list[str], decimal: str) -> Any:
    """Put new values into a column of text, spelt like some examples of its numbers."""
    fractions = (re.search(rf"[{decimal}]([0-9]+)", text) for text in examples)
    lengths = {len(fraction[1]) if fraction else 0 for fraction in fractions}
    has_exponents = any("e" in text.lower() for text in examples)
    decimals = lengths.pop() if len(lengths) == 1 else 0
    affixes = (_AFFIXES.fullmatch(text) for text in examples)
    prefix, suffix = max((match.groups("") for match in affixes if match), default=("", ""))

    def spelt(value: float) -> str:
        if has_exponents or not (value == 0 or 1e-9 < abs(value) < 1e16):
            return f"{prefix}{float(value)!r}{suffix}".replace(".", decimal)
        whole, _, fraction = np.format_float_positional(value, trim="-").partition(".")
        fraction = fraction.ljust(decimals, "0")
        return f"{prefix}{whole}{decimal if fraction else ''}{fraction}{suffix}"

    distinct, which = np.unique(new.to_numpy(), return_inverse=True)
    texts = pa.array([spelt(value) for value in distinct], pa.string()).take(which)
    chosen = np.zeros(len(column), bool)
    chosen[new.index] = True
    return pc.replace_with_mask(column.combine_chunks(), pa.array(chosen), texts)
