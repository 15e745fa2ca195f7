"""SnipEM: snip a fixed share of the cells, chosen for the likelihood of the rest."""

from typing import Any

import numpy as np

from tsgs.core.arrays import Floats, Mask
from tsgs.core.scikit import COUNT, SEED, between
from tsgs.estimators.base import Estimator
from tsgs.filters.flags import univariate_flags
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.subsets import generator
from tsgs.kernels.cellwise.snipem import snip_search
from tsgs.kernels.univariate.tables import largest


def first_snips(z: Floats, share: float) -> Mask:
    """Snip each column's most extreme cells, then move snips to gross outliers left over.

    A column can hold more than its share of bad cells. The random search would often stop before
    it reached them, and one of them ruins the estimate.
    """
    size = np.abs(z)
    counts = (share * np.count_nonzero(~np.isnan(z), axis=1) + 1e-9).astype(np.uint32)
    snipped = largest(size, np.sort(size, axis=1), counts)
    gross = univariate_flags(z, 0.95)
    left_over, spare = np.flatnonzero(gross & ~snipped), np.flatnonzero(snipped & ~gross)
    moves = min(len(left_over), len(spare))
    if moves:
        snipped.flat[left_over[np.argsort(-size.flat[left_over], kind="stable")[:moves]]] = True
        snipped.flat[spare[np.argsort(size.flat[spare], kind="stable")[:moves]]] = False
    return snipped


class SnipEM(Estimator):
    """Gaussian estimation after snipping a fixed share of the cells.

    A reconstruction of the version that the paper ran, which was never published. It makes no
    correction for the snipped tails, so it underestimates variances.

    Parameters
    ----------
    share : float, default=0.15
        The share of observed cells to snip, below one half.
    max_iter : int, default=500
        The most swaps to make. The search also ends when the likelihood stops rising.
    swaps_per_fit : int, default=25
        Swaps between two updates of the estimate. The pairwise update does not maximise the
        likelihood, so with one swap at a time its noise ends the search within a few swaps.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the random swaps.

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
        The cells that were snipped. A missing cell is never flagged.
    n_iter_ : int
        The number of swaps, plus 1.
    converged_ : bool
        Whether the search ended before `max_iter` swaps.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    References
    ----------
    Farcomeni (2014), Statistics and Computing 24, 907-919.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> X[7, 2] = 40
    >>> bool(tsgs.SnipEM().fit(X).flagged_cells_[7, 2])
    True
    """

    _parameter_constraints = {
        "share": between(0, 0.5, closed="left"),
        "max_iter": COUNT,
        "swaps_per_fit": COUNT,
        "random_state": SEED,
    }
    _accepts_missing = True

    def __init__(
        self,
        *,
        share: float = 0.15,
        max_iter: int = 500,
        swaps_per_fit: int = 25,
        random_state: Any = 0,
    ) -> None:
        self.share = share
        self.max_iter = max_iter
        self.swaps_per_fit = swaps_per_fit
        self.random_state = random_state

    def _estimate(self, z: Floats) -> Estimate:
        missing, snipped = np.isnan(z), first_snips(z, self.share)
        excluded = snipped | missing
        out, kept = (np.flatnonzero(mask).astype(np.uint32) for mask in (snipped, ~excluded))
        rng = generator(self.random_state)
        mean, scatter, excluded, swaps = snip_search(
            z, excluded, out, kept, self.max_iter, self.swaps_per_fit, rng
        )
        return Estimate(mean, scatter, swaps + 1, swaps < self.max_iter, excluded & ~missing)
