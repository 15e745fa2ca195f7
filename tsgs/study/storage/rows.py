"""Storing a row for each fit, and its estimate if that is kept, and reading them back.

A row is keyed by the ids of its scenario and estimator, which cover their settings and code, so
rows of different studies cannot be confused. The Parquet files are added whole and never changed.
"""

import io
import logging
import time
import uuid
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tsgs.core.arrays import Mask
from tsgs.core.errors import Failure, FailureKind, MachineError
from tsgs.core.files import replacing
from tsgs.study.config.manifest import (
    FORMAT,
    KEYS,
    Manifest,
    goals_of,
    has_failed,
    metric_of,
)
from tsgs.study.config.plan import Plan
from tsgs.study.plugins.fit import Fit
from tsgs.study.plugins.tasks import ALWAYS_KEPT, Key, Row

_OUTCOME_TYPES = {
    "seconds": pa.float64(),
    "converged": pa.bool_(),
    "warning": pa.string(),
    "failure": pa.string(),
    "failure_kind": pa.string(),
}
_ROW_TYPES = _OUTCOME_TYPES | {
    "reused": pa.bool_(),
    "failed_metrics": pa.string(),  # their ids
    "absent": pa.string(),  # ID=NAME for each metric that lacked the value of that name
}
_ESTIMATE_TYPES = _OUTCOME_TYPES | {
    "covariance": pa.large_list(pa.float64()),  # row by row; the lower triangle if symmetric
    "location": pa.large_list(pa.float64()),
    "flagged": pa.large_list(pa.int32()),  # positions in the table, row by row
    "extras": pa.map_(pa.string(), pa.float64()),
    "values": pa.map_(pa.string(), pa.large_binary()),  # all others as .npy; null if not kept
}

log = logging.getLogger("tsgs")


def append_rows(folder: Path, manifest: Manifest, rows: list[Row]) -> None:
    """Add rows as one new file."""
    ids = [metric["id"] for metric in manifest["metrics"]]
    columns = {name: list(map(attrgetter(name), rows)) for name in _ROW_TYPES}
    columns["failed_metrics"] = [
        " ".join(ids[i] for i in failed) if failed else None for failed in columns["failed_metrics"]
    ]
    columns["absent"] = [
        " ".join(f"{ids[i]}={name}" for i, name in absent) if absent else None
        for absent in columns["absent"]
    ]
    for index, metric in enumerate(ids):
        # The id alone is always a column, to show that the metric was computed.
        for key in dict.fromkeys(["", *(key for row in rows for key in row.values[index])]):
            name = f"{metric}.{key}" if key else metric
            columns[name] = [row.values[index].get(key) for row in rows]
    table = keyed_table(manifest, [row.key for row in rows])
    for name, column in columns.items():
        table = table.append_column(name, pa.array(column, _ROW_TYPES.get(name, pa.float64())))
    add_file(folder / "rows", table)


def read_rows(folder: Path, manifest: Manifest, *, tidy: bool = False) -> tuple[pd.DataFrame, int]:
    """Return the rows of a manifest in order, and the number of the folder's other fits.

    `scenario` and `estimator` are positions in the manifest, and metrics are named by id. `tidy` is
    as in `read_files`.
    """
    ids = [metric["id"] for metric in manifest["metrics"]]
    types = dict.fromkeys(KEYS, pa.int32()) | _ROW_TYPES | dict.fromkeys(ids, pa.float64())
    tables, others = [pa.schema(types).empty_table()], 0
    for table in read_files(folder / "rows", [*KEYS, "seconds", "failure"], tidy=tidy):
        table = with_positions(table.replace_schema_metadata(), manifest)
        replicate, scenario, estimator = (table[key].to_numpy() for key in KEYS)
        is_own = (scenario >= 0) & (estimator >= 0) & (replicate < manifest["replicates"])
        others += int((~is_own).sum())
        if set(ids) <= set(table.column_names):
            names = [name for name in table.column_names if metric_of(name) in types]
            tables.append(table.select(names).filter(is_own))
    table = pa.concat_tables(tables, promote_options="default")  # a file may lack some columns
    replicate, scenario, estimator = (table[key].to_numpy().astype(np.int64) for key in KEYS)
    place = (scenario * len(manifest["estimators"]) + estimator) * manifest[
        "replicates"
    ] + replicate
    # A fit that was tried again counts by its first success, or else by its last attempt.
    failed = pc.or_(*(table[name].is_valid() for name in ("failure", "failed_metrics")))
    failed = failed.to_numpy(zero_copy_only=False)
    order = np.r_[np.flatnonzero(~failed), np.flatnonzero(failed)[::-1]]
    table = table.take(order[np.unique(place[order], return_index=True)[1]])
    filled = [name for name in table.column_names if table[name].null_count < len(table)]
    metrics = [n for i in ids for n in [n for n in filled if metric_of(n) == i] or [i]]
    return _with_outcomes(
        manifest, table.select([*KEYS, *_ROW_TYPES, *metrics]).to_pandas()
    ), others


def _with_outcomes(manifest: Manifest, rows: pd.DataFrame) -> pd.DataFrame:
    """Give a breakdown the worst possible value, and call a fit failed if every metric is."""
    if (broken := rows["failure_kind"] == FailureKind.BREAKDOWN).any():
        scoring = [metric["id"] for metric in manifest["metrics"] if metric["scores_estimate"]]
        for column, goal in goals_of(manifest, rows).items():
            if metric_of(column) in scoring:
                rows.loc[broken, column] = goal.sign * np.inf
    if rows["absent"].notna().any():
        _fail_where_withheld(manifest, rows)
    if rows["failed_metrics"].notna().any():
        unscored = np.all([has_failed(rows, column) for column in goals_of(manifest, rows)], axis=0)
        unscored &= rows["failure"].isna().to_numpy()
        rows.loc[unscored, "failure"] = rows.loc[unscored, "warning"]
        rows.loc[unscored, ["failure_kind", "warning"]] = [FailureKind.METRIC.value, None]
    return rows


def _fail_where_withheld(manifest: Manifest, rows: pd.DataFrame) -> None:
    """Fail a metric for the fits that lack a value which the estimator returns at other times.

    If it never does on some kind of data, the metric does not apply there, and `absent` stays.
    """
    kinds = pd.Series([f"{s['contamination']} {s['distribution']}" for s in manifest["scenarios"]])
    groups = [rows["estimator"], kinds.take(rows["scenario"]).to_numpy()]
    for metric in manifest["metrics"]:
        names = rows["absent"].astype("string").str.extract(rf"{metric['id']}=(\S+)")[0]
        is_returned = (names.isna() & rows["failure"].isna()).groupby(groups).transform("any")
        note = f"Metric {metric['name']}: this fit lacks '" + names + "', which others have."
        withheld = names.notna() & is_returned
        for column, text, gap in [("warning", note, "; "), ("failed_metrics", metric["id"], " ")]:
            before = rows[column].astype("string")
            rows[column] = before.mask(withheld, (before + gap).fillna("") + text).astype(object)
            rows[column] = rows[column].where(rows[column].notna(), None)
        rows.loc[withheld, "absent"] = None


def agree(first: Any, second: Any) -> Any:
    """Return whether values are the same but for rounding, which differs between processors."""
    return np.isclose(first, second, rtol=1e-6, atol=1e-12, equal_nan=True)


def append_estimates(folder: Path, manifest: Manifest, rows: list[Row]) -> None:
    """Add the estimates that rows carry as one new file."""
    kept = {row.key: row._asdict() | _flat(row.kept) for row in rows if row.kept}
    if kept:
        table = keyed_table(manifest, list(kept))
        for name, kind in _ESTIMATE_TYPES.items():
            table = table.append_column(name, pa.array([fit[name] for fit in kept.values()], kind))
        add_file(folder / "estimates", table)


def stored_fits(
    folder: Path, plan: Plan, wanted: Mask, *, failures: bool
) -> Iterator[dict[Key, Fit]]:
    """Yield the wanted fits that the folder holds, a file at a time, and none twice."""
    wanted, manifest = wanted.copy(), plan.describe()
    asked = [name for metric in plan.metrics for name in metric.asked]
    # A fit that was tried again is in a later file.
    for table in read_files(folder / "estimates", KEYS, newest_first=True):
        table, fits = with_positions(table, manifest), {}
        for index, key in enumerate(map(Key, *(table[name].to_pylist() for name in KEYS))):
            if min(key) >= 0 and key.replicate < len(wanted) and wanted[key]:
                flat = {name: table[name][index].as_py() for name in _ESTIMATE_TYPES}
                fit = _shaped(flat, plan.scenarios[key.scenario].n, plan.scenarios[key.scenario].p)
                is_whole = all(fit.values.get(name, True) is not None for name in asked)
                if is_whole and (failures or not fit.failure):
                    fits[key], wanted[key] = fit, False
        yield fits


def disk_bytes(plan: Plan, fits: Mask) -> int:
    """Return about how much the estimates of the marked fits take."""
    sizes = [8 * s.p * (s.p + 3) / 2 + s.n * s.p * s.fraction / 2 + 16 for s in plan.scenarios]
    return int(fits.sum(axis=(0, 2)) @ sizes)


def _flat(fit: Fit) -> dict[str, Any]:
    def as_npy(value: Any) -> bytes:
        np.save(buffer := io.BytesIO(), value, allow_pickle=False)
        return buffer.getvalue()

    if (matrix := fit.values.get("covariance")) is not None:
        is_symmetric = (matrix == matrix.T).all()
        matrix = matrix[np.tril_indices(len(matrix))] if is_symmetric else matrix.ravel()
    others = {name: value for name, value in fit.values.items() if name not in ALWAYS_KEPT}
    return {
        "covariance": matrix,
        "location": fit.location,
        "flagged": None if fit.flagged is None else np.flatnonzero(fit.flagged).astype(np.int32),
        "extras": list(fit.extras.items()),
        "values": [(name, None if v is None else as_npy(v)) for name, v in others.items()],
        "warning": fit.warning,  # without those of the metrics
    }


def _shaped(flat: dict[str, Any], n: int, p: int) -> Fit:
    values = {
        name: npy and np.load(io.BytesIO(npy), allow_pickle=False)[()]
        for name, npy in flat["values"]
    }
    if (cells := flat["covariance"]) is not None:
        matrix = values["covariance"] = np.empty((p, p))
        if len(cells) == p * p:
            matrix.flat[:] = cells
        else:
            matrix[np.tril_indices(p)] = matrix.T[np.tril_indices(p)] = cells
    if flat["flagged"] is not None:
        values["flagged"] = np.zeros((n, p), bool)
        values["flagged"].flat[flat["flagged"]] = True
    if flat["location"] is not None:
        values["location"] = np.array(flat["location"])
    failure = flat["failure"] and Failure(FailureKind(flat["failure_kind"]), flat["failure"])
    return Fit(values, flat["seconds"], flat["converged"], flat["warning"], failure)


def keyed_table(manifest: Manifest, keys: list[Any]) -> Any:
    """Return the first columns of a file, for positions in the manifest."""
    replicates, scenarios, estimators = ([key[part] for key in keys] for part in range(3))
    columns = [
        pa.array(replicates, pa.int32()),
        pa.array([each["id"] for each in manifest["scenarios"]]).take(scenarios),
        pa.array([each["id"] for each in manifest["estimators"]]).take(estimators),
    ]
    return pa.table(dict(zip(KEYS, columns, strict=True)))


def with_positions(table: Any, manifest: Manifest) -> Any:
    """Turn the ids of a table into positions in the manifest, or -1."""
    listed: dict[str, Any] = {
        "scenario": manifest["scenarios"],
        "estimator": manifest["estimators"],
    }
    for key, entries in listed.items():
        ids = pa.array([entry["id"] for entry in entries])
        table = table.set_column(KEYS.index(key), key, pc.index_in(table[key], ids).fill_null(-1))
    return table


def add_file(folder: Path, table: Any) -> None:
    """Write a table, under a new name that sorts last."""
    name = f"{time.time_ns()}-{uuid.uuid4().hex[:8]}.parquet"
    with replacing(folder.resolve() / name) as scratch:  # Arrow takes a relative a:b for a URI
        table = table.replace_schema_metadata({"tsgs_format": str(FORMAT)})
        pq.write_table(table, scratch, compression="zstd", write_page_checksum=True)


def read_files(
    folder: Path, columns: list[str], *, tidy: bool = False, newest_first: bool = False
) -> Iterator[Any]:
    """Yield the tables of a folder in the order in which they were written.

    A damaged file is skipped. With `tidy`, which needs the lock, it is also set aside for good.
    """
    for scratch in folder.glob(".*.tmp") if tidy else []:
        scratch.unlink()
    for path in sorted(folder.glob("*.parquet"), reverse=newest_first):
        table = read_file(path, columns)
        if table is None:  # a network can garble one reading
            table = read_file(path, columns)
        if table is not None:
            yield table
            continue
        log.warning("%s is damaged. Its rows count as not yet computed.", path)
        if tidy:
            path.replace(path.with_suffix(".damaged"))


def read_file(path: Path, columns: list[str]) -> Any:
    """Return a file's table, or None if it is damaged."""
    try:
        content = pa.BufferReader(path.read_bytes())
        table = pq.ParquetFile(content, page_checksum_verification=True).read(use_threads=False)
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):  # the system's, not the file's
            raise MachineError(f"Cannot read {path} now: {error}. It is left as it is.") from None
        return None
    return table if set(columns) <= set(table.column_names) else None
