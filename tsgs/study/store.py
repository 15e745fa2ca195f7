"""The results folder, in formats 1 and 2. See docs/results.md.

Rows are only ever added, in whole files. Each is named by the ids of its scenario and estimator,
which cover their settings and code, so rows of different designs cannot be confused.
"""

import contextlib
import json
import logging
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from tsgs.core.errors import StudyError
from tsgs.core.files import replacing, write_json
from tsgs.core.source import digest

FORMAT = 2
Design = dict[str, Any]

KEYS = ["replicate", "scenario", "estimator"]
OUTCOMES = ["seconds", "reused", "converged", "warning", "failure"]
_SCHEMA = pa.schema(
    zip(
        KEYS + OUTCOMES,
        ["int32", "string", "string", "float64", "bool", "bool", "string", "string"],
        strict=True,
    )
)

log = logging.getLogger("tsgs")


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder for one run. The lock dies with the process, however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise StudyError(
            f"Another run is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise StudyError(f"Cannot write to {folder}: {error.strerror}.") from None
    with lock:
        yield


def has_store(folder: Path) -> bool:
    """Return whether the folder holds the replicates of a study."""
    return (folder / "study.json").is_file()


def read_design(path: Path) -> Design:
    """Read a design, refusing one that a later release wrote."""
    try:
        design: Design = json.loads(path.read_text(encoding="utf-8"))
        newer = design["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise StudyError(
            f"{path} is damaged. Delete it and run the study again; the stored rows are reused."
        ) from None
    if newer:
        raise StudyError(
            f"{path} has format {design['format']}, and this tsgs reads up to {FORMAT}. Upgrade it."
        )
    return design


def write_design(folder: Path, design: Design) -> None:
    """Make this the folder's design, and keep a copy that outlives the next one."""
    if has_store(folder):
        read_design(folder / "study.json")
    design = {"format": FORMAT, **design}
    write_json(folder / "designs" / f"{digest(design)}.json", design)
    write_json(folder / "study.json", design)


def append(folder: Path, design: Design, rows: list[Any]) -> None:
    """Add rows from `tasks` as one new file."""
    replicates, scenarios, estimators, values, *outcomes = zip(*rows, strict=True)
    keys = [
        replicates,
        [design["scenarios"][position]["id"] for position in scenarios],
        [design["estimators"][position]["id"] for position in estimators],
    ]
    table = pa.table(dict(zip(_SCHEMA.names, keys + outcomes, strict=True)), schema=_SCHEMA)
    for metric, column in zip(design["metrics"], np.array(values).T, strict=True):
        table = table.append_column(metric["id"], pa.array(column))
    with replacing(folder / "rows" / f"{time.time_ns()}-{uuid.uuid4().hex[:8]}.parquet") as scratch:
        table = table.replace_schema_metadata({"tsgs_format": str(FORMAT)})
        pq.write_table(table, scratch, compression="zstd", write_page_checksum=True)


def read_rows(folder: Path, design: Design, *, tidy: bool = False) -> tuple[pd.DataFrame, int]:
    """Return the rows of a design in order, and the number of other rows in the folder.

    `scenario` and `estimator` are positions in the design, and metrics are named by id. A damaged
    file is skipped; with `tidy`, which needs the lock, it is set aside for good.
    """
    metrics = [metric["id"] for metric in design["metrics"]]
    schema = pa.schema([*_SCHEMA, *(pa.field(metric, "float64") for metric in metrics)])
    tables, total = [schema.empty_table()], 0
    for table in _parts(folder, tidy):
        total += len(table)
        if set(metrics) <= set(table.column_names):
            tables.append(table.select(schema.names).replace_schema_metadata())
    table = pa.concat_tables(tables)
    for key in ("scenario", "estimator"):
        ids = pa.array([entry["id"] for entry in design[key + "s"]])
        table = table.set_column(KEYS.index(key), key, pc.index_in(table[key], ids).fill_null(-1))
    replicate, scenario, estimator = (table[key].to_numpy().astype(np.int64) for key in KEYS)
    wanted = np.flatnonzero((scenario >= 0) & (estimator >= 0) & (replicate < design["replicates"]))
    place = (scenario * len(design["estimators"]) + estimator) * design["replicates"] + replicate
    first = np.unique(place[wanted], return_index=True)[1]
    return table.take(wanted[first]).to_pandas(), total - len(wanted)


def _parts(folder: Path, tidy: bool) -> Iterator[Any]:
    for scratch in folder.glob("rows/.*.tmp") if tidy else []:
        scratch.unlink()
    for path in sorted(folder.glob("rows/*.parquet")):
        try:
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                table = file.read(use_threads=False)
            if not set(_SCHEMA.names) <= set(table.column_names):
                raise pa.ArrowInvalid
        except PermissionError:
            raise
        except (pa.ArrowException, OSError):
            log.warning("%s is damaged. Its rows count as not yet computed.", path)
            if tidy:
                path.replace(path.with_suffix(".damaged"))
        else:
            yield table
