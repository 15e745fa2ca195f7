"""2SGS: filter the suspect cells, then fit a generalized S-estimator to what is left."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tsgs.core.arrays import Floats, without_cells
from tsgs.core.scikit import PROBABILITY, one_of
from tsgs.estimators.gse import GSE
from tsgs.filters.flags import FILTERS
from tsgs.fitting.estimate import Estimate


class TSGS(GSE):
    """The two-step generalized S-estimator (2SGS), robust to cellwise and casewise outliers.

    The defaults are the paper's, but for `refine`, and for `b` in a very small sample. Missing
    cells are allowed.

    Parameters
    ----------
    filter : {"UF", "UBF", "DDC", "UBF-DDC"}, default="UF"
        How to flag cells. "UF" is the paper's Gervini-Yohai filter, column by column. "UBF" also
        looks at pairs of columns. "DDC" predicts each cell from correlated columns. "UBF-DDC"
        flags the cells that both of those flag.
    alpha : float, default=0.95
        The univariate filter looks for excess cells beyond this normal quantile.
    rho : {"bisquare", "rocke"}, default="bisquare"
        The loss. Rocke's resists outliers better in many dimensions, at a cost in efficiency.
    init : {"emve", "emve_c"} or (location, scatter), default="emve"
        The start, which also weighs the patterns of missing cells against each other.
        "emve_c" draws 15 subsets from the rows that cluster together.
    refine : bool, default=True
        Let identical rows enter the start's half together, and give its 16 best subsets three
        concentration steps. That resists tight clusters better. False gives the paper's tables.
    b : float or None, default=None
        The mean loss that defines the M-scale, at most 0.5. The paper's is 0.5. None is 0.5 too,
        except under about 2p + 24 rows, where it is lowered to keep the fit from collapsing.
    scaling : {"m_scale", "median"}, default="m_scale"
        What sets the size of the scatter: the M-scale of the distances, as in the paper, or their
        median, as in the R package GSE.
    n_subsamples : int, default=500
        Random subsets for the "emve" start.
    tol : float, default=1e-4
        Stop when the M-scale changes by less than this, relatively.
    max_iter : int, default=150
        The most reweighting steps.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the random subsets.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The estimated location.
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        The estimated scatter, and its inverse.
    dist_ : ndarray of shape (n_samples,)
        The squared Mahalanobis distances of the training rows, on their observed, unflagged cells;
        NaN for a row with none.
    flagged_cells_ : ndarray of bool, shape (n_samples, n_features)
        The cells that the filter flagged. A missing cell is never flagged.
    n_iter_ : int
        The number of reweighting steps from the start.
    converged_ : bool
        Whether `tol` was met within `max_iter` steps.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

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

    _parameter_constraints = {
        "filter": one_of(FILTERS),
        "alpha": PROBABILITY,
        **GSE._parameter_constraints,
    }

    def __init__(
        self,
        *,
        filter: str = "UF",
        alpha: float = 0.95,
        rho: str = "bisquare",
        init: Any = "emve",
        refine: bool = True,
        b: float | None = None,
        scaling: str = "m_scale",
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
            refine=refine,
            b=b,
            scaling=scaling,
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
        twin = copy.copy(self)  # preparing a table discards the fit
        z = twin._prepare(X)
        flagged = FILTERS[self.filter](z, self.alpha)
        return b"".join(a.tobytes() for a in (np.where(flagged, np.inf, z), *twin._units))
