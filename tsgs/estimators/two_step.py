"""2SGS: filter the suspect cells, then fit a generalized S-estimator to what is left."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tsgs.core.arrays import Floats
from tsgs.core.missing import without_cells
from tsgs.core.scikit import PROBABILITY, one_of
from tsgs.estimators.gse import GSE
from tsgs.filters.named import FILTERS
from tsgs.fitting.estimate import Estimate


class TSGS(GSE):
    """The two-step generalized S-estimator (2SGS), robust to cellwise and casewise outliers.

    The defaults are the paper's. Missing cells are allowed.

    Parameters
    ----------
    filter : {"UF", "UBF", "DDC", "UBF-DDC"}, default="UF"
        How to flag cells; see `tsgs.filter_cells`.
    alpha : float, default=0.95
        The univariate filter looks for excess cells beyond this normal quantile.
    rho, init, n_subsamples, tol, max_iter, random_state
        As in `GSE`.

    References
    ----------
    Agostinelli, Leung, Yohai and Zamar (2015), arXiv:1406.6031.
    Leung, Yohai and Zamar (2017), arXiv:1609.00402.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> X[7, 2] = 40
    >>> bool(tsgs.TSGS().fit(X).flagged_cells_[7, 2])
    True
    """

    _allowed = {
        "filter": one_of(FILTERS),
        "alpha": PROBABILITY,
        **GSE._allowed,
    }

    def __init__(
        self,
        *,
        filter: str = "UF",
        alpha: float = 0.95,
        rho: str = "bisquare",
        init: Any = "emve",
        n_subsamples: int = 500,
        tol: float = 1e-4,
        max_iter: int = 150,
        random_state: Any = 0,
    ) -> None:
        self.filter = filter
        self.alpha = alpha
        super().__init__(
            rho=rho,
            init=init,
            n_subsamples=n_subsamples,
            tol=tol,
            max_iter=max_iter,
            random_state=random_state,
        )

    def _estimate(self, z: Floats) -> Estimate:
        flagged = FILTERS[self.filter](z, self.alpha)
        return super()._estimate(without_cells(z, flagged))._replace(flagged=flagged)

    def reuse_key(self, X: ArrayLike) -> bytes | None:
        """Return bytes that two tables share only if they get the very same estimate."""
        if self.filter != "UF":
            return None  # the other filters cost too much to run twice
        z = self._prepare(X)
        flagged = FILTERS[self.filter](z, self.alpha)
        return b"".join(a.tobytes() for a in (np.where(flagged, np.inf, z), *self._units))
