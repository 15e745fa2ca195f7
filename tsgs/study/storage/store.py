"""The results folder, in formats 1 and 2. See docs/results.md.

Rows are only ever added, in whole files. Each is named by the ids of its scenario and estimator,
which cover their settings and code, so rows of different designs cannot be confused.
"""

import contextlib
import json
import logging
import sys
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

from tsgs.core.code_hash import digest
from tsgs.core.errors import MachineError, StudyError
from tsgs.core.files import replacing, write_json

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

FORMAT = 3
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
def exclusive(folder: Path) -> Iterator[bool]:
    """Hold the folder for one run, and yield whether its file system allows that.

    The lock dies with the process, however that ends.
    """
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            locked = _lock(stack.enter_context((folder / ".lock").open("ab")))
        except BlockingIOError:
            raise StudyError(
                f"Another run is writing to {folder}. Wait for it, or choose another --out."
            ) from None
        except OSError as error:
            raise StudyError(f"Cannot write to {folder}: {error.strerror}.") from None
        if not locked:
            log.warning(
                "%s cannot be locked on its file system. Start no second run there.", folder
            )
        yield locked


def _lock(file: Any) -> bool:
    try:
        if sys.platform == "win32":
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise BlockingIOError from None
    except OSError:  # ENOLCK, ENOSYS and the like, as on some cluster file systems
        return False
    return True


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
    table = keyed_table(design, [row[:3] for row in rows])
    for name in OUTCOMES:
        field = _SCHEMA.field(name)
        table = table.append_column(field, pa.array([getattr(r, name) for r in rows], field.type))
    for metric, column in zip(design["metrics"], np.array([r.values for r in rows]).T, strict=True):
        table = table.append_column(metric["id"], pa.array(column))
    add_file(folder / "rows", table)


def keyed_table(design: Design, keys: list[Any]) -> Any:
    """Return the first columns of a file, for positions in the design."""
    replicates, scenarios, estimators = zip(*keys, strict=True)
    columns = [
        pa.array(replicates, pa.int32()),
        [design["scenarios"][position]["id"] for position in scenarios],
        [design["estimators"][position]["id"] for position in estimators],
    ]
    return pa.table(dict(zip(KEYS, columns, strict=True)))


def with_positions(table: Any, design: Design) -> Any:
    """Turn the ids of a table into positions in the design, or -1."""
    for key in ("scenario", "estimator"):
        ids = pa.array([entry["id"] for entry in design[key + "s"]])
        table = table.set_column(KEYS.index(key), key, pc.index_in(table[key], ids).fill_null(-1))
    return table


def add_file(folder: Path, table: Any) -> None:
    """Write a table under a new name that sorts last."""
    name = f"{time.time_ns()}-{uuid.uuid4().hex[:8]}.parquet"
    with replacing(folder.resolve() / name) as scratch:  # Arrow takes a relative a:b for a URI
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
    for table in files_in(folder / "rows", _SCHEMA.names, tidy):
        total += len(table)
        if set(metrics) <= set(table.column_names):
            tables.append(table.select(schema.names).replace_schema_metadata())
    table = with_positions(pa.concat_tables(tables), design)
    replicate, scenario, estimator = (table[key].to_numpy().astype(np.int64) for key in KEYS)
    wanted = np.flatnonzero((scenario >= 0) & (estimator >= 0) & (replicate < design["replicates"]))
    place = (scenario * len(design["estimators"]) + estimator) * design["replicates"] + replicate
    # A fit that was tried again counts by its first success, or else by its last failure.
    failed = table["failure"].is_valid().to_numpy(zero_copy_only=False)[wanted]
    wanted = np.r_[wanted[~failed], wanted[failed][::-1]]
    first = np.unique(place[wanted], return_index=True)[1]
    return table.take(wanted[first]).to_pandas(), total - len(wanted)


def files_in(
    folder: Path, columns: list[str], tidy: bool, newest_first: bool = False
) -> Iterator[Any]:
    """Yield the sound tables of a folder, in the order in which they were written."""
    for scratch in folder.glob(".*.tmp") if tidy else []:
        scratch.unlink()
    for path in sorted(folder.glob("*.parquet"), reverse=newest_first):
        # Only a file that is wrong twice over is damaged; a network can garble one reading.
        if (table := _read(path, columns)) is not None or (
            table := _read(path, columns)
        ) is not None:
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
