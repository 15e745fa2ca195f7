"""Storing a row for each fit, and its estimate if that is kept, and reading them back.

A row is keyed by the ids of its scenario and estimator, which cover their settings and code, so
rows of different studies cannot be confused. The Parquet files are added whole and never changed.
"""

import logging
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tsgs.core.arrays import Floats, Mask
from tsgs.core.errors import Failure, FailureKind, MachineError
from tsgs.core.files import replacing
from tsgs.study.config.manifest import FORMAT, KEYS, OUTCOMES, Manifest
from tsgs.study.config.plan import Plan

_SCHEMA = pa.schema(
    zip(
        KEYS + OUTCOMES,
        ["int32", "string", "string", "float64", "bool", "bool", "string", "string", "string"],
        strict=True,
    )
)

_COLUMNS = {
    "covariance": pa.large_list(pa.float64()),  # row by row; the lower triangle if symmetric
    "location": pa.large_list(pa.float64()),
    "flagged": pa.large_list(pa.int32()),  # positions in the table, row by row
    "seconds": pa.float64(),
    "converged": pa.bool_(),
    "warning": pa.string(),
    "failure": pa.string(),
    "failure_kind": pa.string(),
    "extras": pa.map_(pa.string(), pa.float64()),
}

log = logging.getLogger("tsgs")


class Key(NamedTuple):
    """A fit, as positions in the plan."""

    replicate: int
    scenario: int
    estimator: int


class Fit(NamedTuple):
    """The outcome of one fit: an estimate or a failure."""

    covariance: Floats | None = None
    location: Floats | None = None
    flagged: Mask | None = None
    seconds: float = np.nan
    converged: bool = True
    warning: str | None = None
    failure: Failure | None = None
    extras: dict[str, float] | None = None  # other numbers that the estimator returned


class Row(NamedTuple):
    """One stored result."""

    key: Key
    values: list[float]  # one for each metric
    seconds: float
    reused: bool
    converged: bool
    warning: str | None
    failure: str | None
    failure_kind: FailureKind | None
    traceback: str | None = None  # of the failure, or of a metric's error
    kept: Fit | None = None  # the estimate, if that is to be stored


def append_rows(folder: Path, manifest: Manifest, rows: list[Row]) -> None:
    """Add rows as one new file."""
    table = keyed_table(manifest, [row.key for row in rows])
    for name in OUTCOMES:
        field = _SCHEMA.field(name)
        table = table.append_column(field, pa.array([getattr(r, name) for r in rows], field.type))
    for metric, column in zip(
        manifest["metrics"], np.array([r.values for r in rows]).T, strict=True
    ):
        table = table.append_column(metric["id"], pa.array(column))
    add_file(folder / "rows", table)


def read_rows(folder: Path, manifest: Manifest, *, tidy: bool = False) -> tuple[pd.DataFrame, int]:
    """Return the rows of a manifest in order, and the number of other rows in the folder.

    `scenario` and `estimator` are positions in the manifest, and metrics are named by id. `tidy` is
    as in `read_files`.
    """
    metrics = [metric["id"] for metric in manifest["metrics"]]
    schema = pa.schema([*_SCHEMA, *(pa.field(metric, "float64") for metric in metrics)])
    tables, total = [schema.empty_table()], 0
    for table in read_files(folder / "rows", _SCHEMA.names[:-1], tidy=tidy):
        total += len(table)
        if "failure_kind" not in table.column_names:  # before format 4
            table = table.append_column("failure_kind", pa.nulls(len(table), pa.string()))
        if set(metrics) <= set(table.column_names):
            tables.append(table.select(schema.names).replace_schema_metadata())
    table = with_positions(pa.concat_tables(tables), manifest)
    replicate, scenario, estimator = (table[key].to_numpy().astype(np.int64) for key in KEYS)
    wanted = np.flatnonzero(
        (scenario >= 0) & (estimator >= 0) & (replicate < manifest["replicates"])
    )
    place = (scenario * len(manifest["estimators"]) + estimator) * manifest[
        "replicates"
    ] + replicate
    # A fit that was tried again counts by its first success, or else by its last failure.
    failed = table["failure"].is_valid().to_numpy(zero_copy_only=False)[wanted]
    wanted = np.r_[wanted[~failed], wanted[failed][::-1]]
    first = np.unique(place[wanted], return_index=True)[1]
    return table.take(wanted[first]).to_pandas(), total - len(wanted)


def append_estimates(folder: Path, manifest: Manifest, rows: list[Row]) -> None:
    """Add the estimates that rows carry as one new file."""
    kept = {row.key: _flat(row.kept) for row in rows if row.kept}
    if kept:
        table = keyed_table(manifest, list(kept))
        for name, kind in _COLUMNS.items():
            table = table.append_column(name, pa.array([fit[name] for fit in kept.values()], kind))
        add_file(folder / "estimates", table)


def stored_fits(
    folder: Path, plan: Plan, wanted: Mask, *, failures: bool
) -> Iterator[dict[Key, Fit]]:
    """Yield the wanted fits that the folder holds, a file at a time, and none twice."""
    wanted, manifest = wanted.copy(), plan.describe()
    # A fit that was tried again is in a later file.
    for table in read_files(folder / "estimates", KEYS, newest_first=True):
        table, fits = with_positions(table, manifest), {}
        for index, key in enumerate(map(Key, *(table[name].to_pylist() for name in KEYS))):
            if min(key) >= 0 and key.replicate < len(wanted) and wanted[key]:
                flat = {name: table[name][index].as_py() for name in _COLUMNS}
                if failures or flat["failure"] is None:
                    scenario = plan.scenarios[key.scenario]
                    fits[key], wanted[key] = _shaped(flat, scenario.n, scenario.p), False
        yield fits


def disk_bytes(plan: Plan, fits: Mask) -> int:
    """Return about how much the estimates of the marked fits take."""
    sizes = [8 * s.p * (s.p + 3) / 2 + s.n * s.p * s.fraction / 2 + 16 for s in plan.scenarios]
    return int(fits.sum(axis=(0, 2)) @ sizes)


def _flat(fit: Fit) -> dict[str, Any]:
    matrix: Any = fit.covariance
    if matrix is not None:
        matrix = (
            matrix[np.tril_indices(len(matrix))] if (matrix == matrix.T).all() else matrix.ravel()
        )
    flagged = None if fit.flagged is None else np.flatnonzero(fit.flagged).astype(np.int32)
    return fit._asdict() | {
        "covariance": matrix,
        "flagged": flagged,
        "failure": fit.failure and fit.failure.message,
        "failure_kind": fit.failure and fit.failure.kind,
        "extras": list((fit.extras or {}).items()),
    }


def _shaped(flat: dict[str, Any], n: int, p: int) -> Fit:
    fit = Fit(seconds=flat["seconds"], converged=flat["converged"], warning=flat["warning"])
    if flat["failure"] is not None:
        return fit._replace(failure=Failure(FailureKind(flat["failure_kind"]), flat["failure"]))
    covariance, flagged = np.empty((p, p)), None
    if len(flat["covariance"]) == p * p:
        covariance.flat[:] = flat["covariance"]
    else:
        covariance[np.tril_indices(p)] = covariance.T[np.tril_indices(p)] = flat["covariance"]
    if flat["flagged"] is not None:
        flagged = np.zeros((n, p), bool)
        flagged.flat[flat["flagged"]] = True
    location = None if flat["location"] is None else np.array(flat["location"])
    return fit._replace(
        covariance=covariance, location=location, flagged=flagged, extras=dict(flat["extras"])
    )


def keyed_table(manifest: Manifest, keys: list[Any]) -> Any:
    """Return the first columns of a file, for positions in the manifest."""
    replicates, scenarios, estimators = zip(*keys, strict=True)
    columns = [
        pa.array(replicates, pa.int32()),
        [manifest["scenarios"][position]["id"] for position in scenarios],
        [manifest["estimators"][position]["id"] for position in estimators],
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
    """Write a table under a new name that sorts last."""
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
        table = _read(path, columns)
        if table is None:  # a network can garble one reading
            table = _read(path, columns)
        if table is not None:
            yield table
            continue
        log.warning("%s is damaged. Its rows count as not yet computed.", path)
        if tidy:
            path.replace(path.with_suffix(".damaged"))


def _read(path: Path, columns: list[str]) -> Any:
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
