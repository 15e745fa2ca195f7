"""The generalized S-estimator, for tables with missing cells and casewise outliers."""

import copy
from typing import Any

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.errors import BreakdownError
from tsgs.core.scikit import between, one_of
from tsgs.estimators.base import ITERATION, SEARCH, Estimator
from tsgs.fitting.ellipsoids import emve, emve_c
from tsgs.fitting.estimate import Estimate, is_singular
from tsgs.fitting.exact_fit import Labels
from tsgs.fitting.s_estimate import s_estimate, searched_s_estimate
from tsgs.fitting.scaling import median_scaled
from tsgs.fitting.subsets import generator

ROCKE_QUANTILES = {"bisquare": None, "rocke": 0.95}


class GSE(Estimator):
    """The generalized S-estimator. With no missing cell it is the ordinary S-estimator.

    Parameters
    ----------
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
        The squared Mahalanobis distances of the training rows, on their observed cells; NaN for a
        row with none.
    flagged_cells_ : ndarray of bool, shape (n_samples, n_features)
        All False: this method flags no cells.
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
    Danilov, Yohai and Zamar (2012), JASA 107, 1178-1186.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(300, 3))
    >>> X[:15] += 20
    >>> bool(np.abs(tsgs.GSE().fit(X).location_).max() < 0.5)
    True
    """

    # What the fits ran with that were saved before these parameters existed.
    refine = False
    b: float | None = None
    scaling = "m_scale"

    _parameter_constraints = {
        "rho": one_of(ROCKE_QUANTILES),
        "init": [*one_of(["emve", "emve_c"]), tuple, list],
        "refine": ["boolean"],
        "b": [*between(0, 0.5, "right"), None],
        "scaling": one_of(["m_scale", "median"]),
        **SEARCH,
        **ITERATION,
    }
    _accepts_missing = True
    _advised_rows_per_column = 5

    def __init__(
        self,
        *,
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
        self.rho = rho
        self.init = init
        self.refine = refine
        self.b = b
        self.scaling = scaling
        self.n_subsamples = n_subsamples
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def _estimate(self, z: Floats) -> Estimate:
        iteration = self.tol, self.max_iter, ROCKE_QUANTILES[self.rho], self.b
        if isinstance(self.init, str):
            rng = generator(self.random_state)
            fit = searched_s_estimate(z, lambda rows: self._start(rows, rng), *iteration)
        else:
            fit = s_estimate(z, self._given_start(len(z)), *iteration)
        if self.scaling == "median":
            return fit._replace(scatter=median_scaled(z, fit.mean, fit.scatter))
        return fit

    def _checked_estimate(self, z: Floats, labels: Labels) -> Estimate:
        try:
            return super()._checked_estimate(z, labels)
        except BreakdownError:
            if not self.refine:
                raise
        # In discrete columns the refined start can settle on tied cells that the plain one misses.
        return copy.copy(self).set_params(refine=False)._checked_estimate(z, labels)  # type: ignore[no-any-return]

    def _start(self, z: Floats, rng: np.random.Generator) -> Estimate:
        if self.init == "emve_c":
            return emve_c(z, rng, refine=self.refine)
        return emve(z, self.n_subsamples, rng, refine=self.refine)

    def _given_start(self, p: int) -> Estimate:
        parts = [np.asarray(part, dtype=np.float64) for part in self.init]
        if [part.shape for part in parts] != [(p,), (p, p)]:
            raise ValueError(
                f"init must be (location, scatter) with shapes ({p},) and ({p}, {p}), not "
                f"{[part.shape for part in parts]}."
            )
        centre, scale = self._units
        mean = (parts[0] - centre) / scale
        scatter = np.ascontiguousarray(parts[1] / np.outer(scale, scale))
        if not np.allclose(scatter, scatter.T) or is_singular(mean, scatter):
            raise ValueError(
                "init must hold a finite location and a symmetric positive definite scatter."
            )
        return Estimate(mean, scatter)
