"""What loads the saved fits of CellCase, an estimator that the package no longer has."""

from typing import NoReturn

from tsgs.estimators.base import Estimator


class CellCase(Estimator):
    """A saved fit, which still scores, measures and imputes rows."""

    _accepts_missing = True

    def fit(self, X: object, y: object = None) -> NoReturn:
        """Refuse, and leave the saved fit as it is."""
        raise NotImplementedError("CellCase can no longer be fitted. Use CellMix or CellMCD.")
