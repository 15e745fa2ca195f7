"""A real table as the population that clean samples are drawn from."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtri

from tsgs.core.arrays import Floats

# Estimators refuse a column that is over half tied, which many samples would be above this share.
_MOST_TIED = 0.4

log = logging.getLogger("tsgs")


class Population:
    """Draw rows of a real table, without replacement. The truth is the covariance of all its rows.

    The file is read as `tsgs fit` reads it, and the parameters are that command's options. Its
    complete rows are standardised by median and MAD, so that k keeps its meaning.
    """

    def __init__(
        self,
        file: str,
        columns: str | list[str] | None = None,
        drop: str | list[str] | None = None,
        na: str | list[str] | None = None,
        sheet: str | None = None,
        header: int | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        id_column: str | None = None,
    ) -> None:
        from tsgs.reading.options import Options  # workers get the rows, and need no reader
        from tsgs.reading.sheet import read_table

        options = Options(
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            header=header,
            sheet=None if sheet is None else str(sheet),
            id_column=id_column,
            columns=_texts(columns) or None,
            drop=_texts(drop),
            na=_texts(na),
        )
        read = read_table(Path(file), options)
        for name, reason in read.left_out.items():
            log.info("The column %r is left out: %s", name, reason)
        z = _standardised(read.values, 0.5 if columns else _MOST_TIED)
        self.rows: Floats = np.ascontiguousarray(z, np.float64)
        if _is_singular(self.rows):
            row, name = z.abs().stack().idxmax()
            if not _is_singular(self.rows[z.abs().max(axis=1) < 1e3]):
                value = float(read.values.loc[row, name])
                raise ValueError(
                    f"Row {row + 1}, column {name!r} holds {value!r}, which swamps the covariance. "
                    f"Mend it, or treat it as missing with distribution.table.na={value!r}."
                )
            raise ValueError(
                f"Its {len(self.rows)} complete rows have a singular covariance. Leave out a "
                "column that the others determine, with distribution.table.drop=NAME."
            )
        self.covariance, self.location = np.cov(self.rows, rowvar=False), self.rows.mean(axis=0)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns. The latter is the study's p."""
        return self.rows.shape

    def __call__(self, n: int, rng: Generator) -> tuple[Floats, Floats, Floats]:
        chosen = rng.choice(len(self.rows), n, replace=False)
        return self.rows[chosen], self.covariance, self.location


@np.errstate(all="ignore")
def _is_singular(rows: Floats) -> bool:
    covariance = np.nan_to_num(np.cov(rows, rowvar=False), nan=0, posinf=0, neginf=0)
    return bool(np.linalg.matrix_rank(covariance) < len(covariance))


def _texts(values: object) -> list[str]:
    return [str(v) for v in (values if isinstance(values, list) else [values]) if v is not None]


def _standardised(values: pd.DataFrame, most_tied: float) -> pd.DataFrame:
    complete = values[np.isfinite(values).all(axis=1)]
    if len(complete) < len(values):
        log.info("%d of the table's %d rows are complete.", len(complete), len(values))
    if len(complete) <= complete.shape[1]:
        raise ValueError(
            f"It has {len(complete)} complete rows, too few for {complete.shape[1]} columns. "
            "Leave out columns with distribution.table.drop=[[NAME,NAME]]."
        )
    centred = complete - complete.median()
    mad = centred.abs().median() / ndtri(0.75)
    tied = complete.apply(lambda column: column.value_counts(normalize=True).max())
    kept = tied <= most_tied
    for name, share in tied[~kept].items():
        log.warning("The column %r is left out: %.0f%% of its values are equal.", name, 100 * share)
    if kept.sum() < 2:
        raise ValueError(
            "It has fewer than two columns with few enough ties. A column that is up to half "
            "tied can be named in distribution.table.columns."
        )
    return (centred / mad).loc[:, kept]
