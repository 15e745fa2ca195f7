"""The Parquet files of a results folder, which are added whole and never changed."""

import logging
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tsgs.core.errors import MachineError
from tsgs.core.files import replacing
from tsgs.study.config.design import KEYS, Design
from tsgs.study.storage.folder import FORMAT

log = logging.getLogger("tsgs")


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
