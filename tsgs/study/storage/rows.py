"""Storing a row for each fit, and reading the rows back.

A row is keyed by the ids of its scenario and estimator, which cover their settings and code, so
rows of different designs cannot be confused.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from tsgs.study.config.design import KEYS, OUTCOMES, Design
from tsgs.study.storage.parquet import add_file, keyed_table, read_files, with_positions
from tsgs.study.storage.records import Row

_SCHEMA = pa.schema(
    zip(
        KEYS + OUTCOMES,
        ["int32", "string", "string", "float64", "bool", "bool", "string", "string"],
        strict=True,
    )
)


def append_rows(folder: Path, design: Design, rows: list[Row]) -> None:
    """Add rows as one new file."""
    table = keyed_table(design, [row[:3] for row in rows])
    for name in OUTCOMES:
        field = _SCHEMA.field(name)
        table = table.append_column(field, pa.array([getattr(r, name) for r in rows], field.type))
    for metric, column in zip(design["metrics"], np.array([r.values for r in rows]).T, strict=True):
        table = table.append_column(metric["id"], pa.array(column))
    add_file(folder / "rows", table)


def read_rows(folder: Path, design: Design, *, tidy: bool = False) -> tuple[pd.DataFrame, int]:
    """Return the rows of a design in order, and the number of other rows in the folder.

    `scenario` and `estimator` are positions in the design, and metrics are named by id. `tidy` is
    as in `read_files`.
    """
    metrics = [metric["id"] for metric in design["metrics"]]
    schema = pa.schema([*_SCHEMA, *(pa.field(metric, "float64") for metric in metrics)])
    tables, total = [schema.empty_table()], 0
    for table in read_files(folder / "rows", _SCHEMA.names, tidy=tidy):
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
