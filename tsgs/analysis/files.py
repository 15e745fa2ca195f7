"""The JSON and the CSV files of `tsgs fit`."""

import contextlib
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.analysis.findings import Findings, GroupResult
from tsgs.analysis.summary import Summary, left_out_columns, method_name
from tsgs.core.arrays import Floats
from tsgs.core.covariance import as_correlation
from tsgs.core.csv_files import write_csv, write_text_columns
from tsgs.reading import numbers
from tsgs.reading.sheet import Sheet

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
_FORMULA = r"^[=+\-@]"
_AFFIXES = re.compile(rf"[(+-]*({numbers.UNIT}\s*)?.*?(\s*{numbers.UNIT})?\)?")


def as_json(findings: Findings, summary: Summary) -> dict[str, Any]:
    """Return the results as plain values, with None for what is not finite."""
    rows, results = findings.rows, findings.results
    fitted = {name for result in results for name in result.table}
    cells = findings.cells.drop(columns="line", errors="ignore")
    # With groups there is no one estimate, so each group has its own under "groups".
    estimate = _estimate(results[0])
    groups = {result.group: _group(result) for result in results if findings.by}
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
            undo.pop_all()
    except OSError as error:
        cause = error.__cause__ or error  # `replacing` would name the scratch folder
        raise OSError(f"Cannot write to {folder}, which is left as it was: {cause}") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_tables(findings: Findings, folder: Path) -> None:
    """Write all of `FILES` but the report."""

    def by_column(matrix: Callable[[GroupResult], pd.DataFrame]) -> pd.DataFrame:
        frames = {
            result.group: matrix(result).set_axis(result.table.columns)
            for result in findings.results
        }
        joined = (
            pd.concat(frames, names=["group", "column"])
            if findings.by
            else frames[None].rename_axis("column")
        )
        return joined.reset_index(allow_duplicates=True)

    def square(values: Callable[[Any], Floats]) -> pd.DataFrame:
        return by_column(
            lambda result: pd.DataFrame(values(result.model.fit), columns=result.table.columns)
        )

    frames = {
        "location": by_column(
            lambda result: pd.DataFrame({"location": result.model.fit.location_})
        ),
        "covariance": square(lambda fit: fit.covariance_),
        "correlation": square(_correlation),
        "flagged_cells": findings.cells,
        "distances": findings.rows,
        "changes": findings.changes,
    }
    for name, frame in frames.items():
        write_csv(folder / f"{name}.csv", frame.reset_index(drop=True))
    write_imputed(folder / "imputed.csv", findings.sheet, findings.changes)


def _estimate(result: GroupResult) -> dict[str, Any]:
    fit = result.model.fit
    return {
        "location": fit.location_.tolist(),
        "covariance": fit.covariance_.tolist(),
        "correlation": _correlation(fit).tolist(),
    }


def _group(result: GroupResult) -> dict[str, Any]:
    facts = {
        "estimator": result.model.method.label,
        "columns": list(result.table),
        "n_rows": len(result.table),
    }
    return facts | _estimate(result)


def _correlation(fit: Any) -> Floats:
    correlation = as_correlation(fit.covariance_)
    np.fill_diagonal(correlation, 1.0)
    return correlation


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
            column = _replaced(
                column, changed[name], numbers.sample(observed), sheet.decimals.get(name, ".")
            )
        columns.append(column if name in sheet.values else _without_formulas(column))
    if len(sheet.empty_lines):
        before = np.searchsorted(sheet.lines, sheet.empty_lines)
        order = np.insert(np.arange(len(sheet.lines)), before, -1)
        columns = [column.take(pa.array(order, mask=order < 0)) for column in columns]
    header = _without_formulas(pa.array(sheet.header, pa.string())).to_pylist()
    write_text_columns(path, header, columns, ";" if sheet.delimiter == ";" else ",")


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


def _without_formulas(column: Any) -> Any:
    """Put a quote before text that a spreadsheet would run, but not before -1.5 or a lone dash."""
    suspects = column.filter(pc.match_substring_regex(column, _FORMULA)).unique().to_pylist()
    formulas = [
        t
        for t in suspects
        if not numbers.decimals_of(t) and t.strip("+-") and t.lower() not in numbers.MISSING
    ]
    if not formulas:
        return column
    quoted = pc.replace_substring_regex(column, _FORMULA, r"'\0")
    return pc.if_else(pc.is_in(column, pa.array(formulas)), quoted, column)
