"""Stored estimates, from which a new metric is computed without a refit."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tsgs.core.arrays import Mask
from tsgs.study.config.design import KEYS, Design
from tsgs.study.config.plan import Plan
from tsgs.study.storage.parquet import add_file, keyed_table, read_files, with_positions
from tsgs.study.storage.records import Fit, Key, Row

_COLUMNS = {
    "covariance": pa.large_list(pa.float64()),  # row by row; the lower triangle if symmetric
    "location": pa.large_list(pa.float64()),
    "flagged": pa.large_list(pa.int32()),  # positions in the table, row by row
    "seconds": pa.float64(),
    "converged": pa.bool_(),
    "warning": pa.string(),
    "failure": pa.string(),
    "extras": pa.map_(pa.string(), pa.float64()),  # from format 3
}


def append_estimates(folder: Path, design: Design, rows: list[Row]) -> None:
    """Add the estimates that rows carry as one new file."""
    kept = {row[:3]: _flat(row.kept) for row in rows if row.kept}
    if kept:
        table = keyed_table(design, list(kept))
        for (name, kind), values in zip(
            _COLUMNS.items(), zip(*kept.values(), strict=True), strict=True
        ):
            table = table.append_column(name, pa.array(values, kind))
        add_file(folder / "estimates", table)


def stored_fits(
    folder: Path, plan: Plan, wanted: Mask, *, failures: bool
) -> Iterator[dict[Key, Fit]]:
    """Yield the wanted fits that the folder holds, a file at a time, and none twice."""
    wanted, design = wanted.copy(), plan.describe()
    columns = [*KEYS, *_COLUMNS][:-1]
    # A fit that was tried again is in a later file.
    for table in read_files(folder / "estimates", columns, newest_first=True):
        if "extras" not in table.column_names:  # an earlier format, whose ids no plan has
            continue
        table, fits = with_positions(table, design), {}
        for index, key in enumerate(zip(*(table[k].to_pylist() for k in KEYS), strict=True)):
            if min(key) >= 0 and key[0] < len(wanted) and wanted[key]:
                flat = Fit(*(table[name][index].as_py() for name in _COLUMNS))
                if failures or flat.failure is None:
                    scenario = plan.scenarios[key[1]]
                    fits[key], wanted[key] = _shaped(flat, scenario.n, scenario.p), False
        yield fits


def disk_bytes(plan: Plan, fits: Mask) -> int:
    """Return about how much the estimates of the marked fits take."""
    sizes = [8 * s.p * (s.p + 3) / 2 + s.n * s.p * s.fraction / 2 + 16 for s in plan.scenarios]
    return int(fits.sum(axis=(0, 2)) @ sizes)


def _flat(fit: Fit) -> tuple[Any, ...]:
    matrix: Any = fit.covariance
    if matrix is not None:
        matrix = (
            matrix[np.tril_indices(len(matrix))] if (matrix == matrix.T).all() else matrix.ravel()
        )
    flagged = None if fit.flagged is None else np.flatnonzero(fit.flagged).astype(np.int32)
    return matrix, fit.location, flagged, *fit[3:7], list((fit.extras or {}).items())


def _shaped(flat: Any, n: int, p: int) -> Fit:
    if flat.failure is not None:
        return Fit(*flat)._replace(extras=None)
    covariance, flagged = np.empty((p, p)), None
    if len(flat.covariance) == p * p:
        covariance.flat[:] = flat.covariance
    else:
        covariance[np.tril_indices(p)] = covariance.T[np.tril_indices(p)] = flat.covariance
    if flat.flagged is not None:
        flagged = np.zeros((n, p), bool)
        flagged.flat[flat.flagged] = True
    location = None if flat.location is None else np.array(flat.location)
    return Fit(*flat)._replace(
        covariance=covariance, location=location, flagged=flagged, extras=dict(flat.extras)
    )
