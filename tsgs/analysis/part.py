"""The findings about one group of rows, or about all rows if there are no groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsgs.analysis.misfit import Diagnosis
from tsgs.analysis.model import Model
from tsgs.analysis.repair import Limits, rows_left_alone
from tsgs.outliers.assessment import Assessment, classical_distances
from tsgs.outliers.standardised import row_distances


@dataclass
class Part:
    """Some rows of a sheet, judged by a fit to themselves or to a reference."""

    group: str | None
    positions: Any  # of the rows in the sheet; they index the tables that the methods return
    table: pd.DataFrame  # the fitted columns of these rows
    model: Model
    limits: Limits
    assessment: Assessment
    diagnosis: Diagnosis
    reference_diagnosis: Diagnosis | None = None

    @property
    def is_misfit(self) -> bool:
        """Whether the model is known not to fit these rows or their reference."""
        return any(d.causes for d in (self.diagnosis, self.reference_diagnosis) if d)

    def rows(self) -> pd.DataFrame:
        """Return the distances and the counts of cells for each row."""
        model, found, missing = self.model, self.assessment, self.table.isna().to_numpy()
        new = model.to_fitted_scale(self.table) if self.reference_diagnosis else None
        unused = model.fit.flagged_cells_ if new is None else found.cells.flagged
        columns = {
            "outlying": found.outlying,
            "squared_distance": model.fit.dist_
            if new is None
            else row_distances(new.mask(unused), model.fit),
            "cutoff": found.cutoffs,
            "cells_used": np.count_nonzero(~(missing | unused), axis=1),
            "cells_flagged": found.cells.flagged.sum(axis=1),
            "cells_missing": missing.sum(axis=1),
            "squared_distance_all_cells": found.distances,
            "squared_distance_classical": classical_distances(
                model.to_fitted_scale(model.table), new
            ),
            "whole_row": found.whole_rows,
            "left_alone": rows_left_alone(self.table, found, self.is_misfit),
        }
        return pd.DataFrame(columns, self.positions)

    def cells(self) -> pd.DataFrame:
        """Return each flagged cell with its expected value."""
        found = self.assessment
        j, i = np.nonzero(found.cells.flagged.T)
        expected = self.model.expected(found)[i, j]
        columns = {
            "column": self.table.columns.take(j),
            "value": self.table.to_numpy()[i, j],
            # A row that is beyond repair may well lie outside the range of all others.
            "expected": np.where(found.beyond_repair[i], expected, self.limits.clip(expected, j)),
            "deviations": found.cells.residuals[i, j],
        }
        return pd.DataFrame(columns, self.positions[i])

    def changes(self) -> pd.DataFrame:
        """Return each cell that is replaced or filled in, with its new value."""
        values, found = self.table.to_numpy(), self.assessment
        alone = rows_left_alone(self.table, found, self.is_misfit)
        i, j = np.nonzero((found.cells.flagged | np.isnan(values)) & ~alone[:, None])
        old, new = values[i, j], self.limits.round(self.model.expected(found)[i, j], j)
        columns = {
            "column": self.table.columns.take(j),
            "value": old,
            "imputed": new,
            "reason": pd.Categorical.from_codes(np.isnan(old).astype(int), ["flagged", "missing"]),
        }
        return pd.DataFrame(columns, self.positions[i])[old != new]
