"""A correlation matrix of the user's own, from their settings or a file."""

import csv
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.files import read_text

_ROUNDING = 1e-6  # of a matrix that was computed and then saved


class FixedCorrelation:
    """Use one matrix of your own in every replicate. It decides p.

    The file may be text with any common delimiter and decimal mark, a workbook or a .npy file. It
    may name its rows and columns, and may hold just one triangle.
    """

    list_parameters = ("matrix",)  # whose list of rows is no sweep

    def __init__(self, file: str | None = None, matrix: Any = None) -> None:
        if (file is None) == (matrix is None):
            raise ValueError("Give either its file or its matrix.")
        readings = [matrix] if file is None else list(_readings(Path(file)))
        self.matrix = _as_correlation(_as_square([_numbers(rows) for rows in readings]))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the matrix."""
        return self.matrix.shape

    def __call__(self) -> Floats:
        return self.matrix.copy()


def _readings(path: Path) -> Iterator[Any]:
    """Yield the rows of cells that the file may hold."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    if path.suffix.lower() == ".npy":
        yield np.atleast_2d(np.load(path, allow_pickle=False))
    elif path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
        from python_calamine import CalamineWorkbook

        book = CalamineWorkbook.from_path(str(path))
        yield book.get_sheet_by_index(0, load_merged_cells=False).to_python()
    else:
        lines = [line for line in read_text(path).splitlines() if line[:1] != "#"]
        yield from (list(csv.reader(lines, delimiter=mark)) for mark in ",;\t|")
        yield [line.split() for line in lines]


def _numbers(rows: Any) -> list[list[float]]:
    """Return the numbers of each row that has any, without names or the numbering of rows."""

    def number(cell: Any) -> float:
        try:
            return float(str(cell).replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            return math.nan

    def is_numbering(values: list[float]) -> bool:
        is_rising = len(values) > 1 and values == sorted(set(values))
        return is_rising and all(value >= 0 and value.is_integer() for value in values)

    if not all(isinstance(row, list | tuple | np.ndarray) for row in rows):
        raise ValueError("Its matrix must be a list of rows, such as [[1, 0.5], [0.5, 1]].")
    found = [[value for value in map(number, row) if math.isfinite(value)] for row in rows]
    found = [row for row in found if row]
    if found and is_numbering(found[0]) and len(found[0]) == len(found) - 1:
        found = found[1:]
    has_index = max(map(len, found), default=0) > len(found)
    return (
        [row[1:] for row in found] if has_index and is_numbering([r[0] for r in found]) else found
    )


def _as_square(readings: list[list[list[float]]]) -> Floats:
    """Return the first reading that is a square matrix, or one triangle of one."""
    readings = sorted(readings, key=lambda rows: -sum(map(len, rows)))
    for rows in readings:
        p, lengths = len(rows), [len(row) for row in rows]
        if p > 1 and lengths == [p] * p:
            return np.array(rows)
        triangles = {range(1, p + 1): np.tril_indices, range(p, 0, -1): np.triu_indices}
        for counts, indices in triangles.items():
            if p > 1 and lengths == list(counts):
                matrix = np.empty((p, p))
                matrix[indices(p)] = matrix.T[indices(p)] = np.concatenate(rows)
                return matrix
    lengths = sorted({len(row) for row in readings[0]}) or [0]
    raise ValueError(
        f"The matrix must be square, at least 2 x 2 and without gaps, but it has "
        f"{len(readings[0])} rows of {' or '.join(map(str, lengths))} numbers."
    )


def _as_correlation(matrix: Floats) -> Floats:
    def entry(i: Any, j: Any) -> str:
        return f"row {i + 1}, column {j + 1} is {matrix[i, j]:.7g}"

    for i in np.flatnonzero(np.abs(matrix.diagonal() - 1) > _ROUNDING):
        raise ValueError(
            f"The diagonal must be 1, but {entry(i, i)}. Divide a covariance by its deviations."
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING):
        raise ValueError(f"The matrix is not symmetric: {entry(i, j)}, and {entry(j, i)}.")
    for i, j in np.argwhere(np.abs(matrix) > 1 + _ROUNDING):
        raise ValueError(f"A correlation lies between -1 and 1, but {entry(i, j)}.")
    matrix = np.where(np.eye(len(matrix), dtype=bool), 1.0, (matrix + matrix.T) / 2)
    if (least := np.linalg.eigvalsh(matrix)[0]) < 1e-12:
        raise ValueError(f"The matrix is not positive definite: it has the eigenvalue {least:.3g}.")
    return matrix
