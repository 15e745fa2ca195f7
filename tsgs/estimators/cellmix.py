"""CellMix: one mixture likelihood for bad cells, clusters of rows and heavy tails."""

import contextlib
import warnings
from typing import Any

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats
from tsgs.core.scikit import SEED
from tsgs.estimators.base import Estimator
from tsgs.fitting.cellmix.chain import Chain, prepared
from tsgs.fitting.cellmix.shrinkage import shrunk_spectrum
from tsgs.fitting.cellmix.starts import STARTS, pooled
from tsgs.fitting.cellmix.ties import dithered, undithered
from tsgs.fitting.estimate import Estimate
from tsgs.fitting.singular import SingularScatter
from tsgs.fitting.subsets import generator, search_sample
from tsgs.kernels.cellmix.bad_values import REACH

_TRIAL_STEPS, _FINAL_STEPS = 15, 60


class CellMix(Estimator):
    """A mixture model in which the share and the distribution of the outliers are estimated too.

    Most rows are multivariate t, with some cells replaced by bad values. The others form clusters,
    or lie far out. The method is new in this package, and not peer reviewed. Missing cells are
    allowed.

    Parameters
    ----------
    random_state : int, Generator, RandomState or None, default=0
        Seeds the Gibbs sampler, and the sample of rows on which a large table is started.
    shrink : bool, default=True
        Correct the eigenvalues of the correlation for their sampling spread. That lowers the loss
        in small samples, and fades as p / n does.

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
        The cells whose `cell_probabilities_` are above one half. A missing cell is never flagged.
    cell_probabilities_ : ndarray of shape (n_samples, n_features)
        The probability that a cell is a bad one in an otherwise good row; 0 if it is missing.
    row_probabilities_ : ndarray of shape (n_samples,)
        The probability that a row is bad as a whole.
    n_iter_ : int
        The number of steps in the final run, which is fixed.
    converged_ : bool
        Always True: the stochastic EM has no stopping rule.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if they are all strings.

    Examples
    --------
    >>> import numpy as np, tsgs
    >>> X = np.random.default_rng(0).normal(size=(200, 5))
    >>> X[7, 2], X[:5] = 9, 4
    >>> fit = tsgs.CellMix().fit(X)
    >>> bool(fit.cell_probabilities_[7, 2] > 0.9), int((fit.row_probabilities_ > 0.9).sum())
    (True, 5)
    """

    _allowed = {"random_state": SEED, "shrink": ["boolean"]}
    _accepts_missing = True
    _starts = STARTS

    def __init__(self, *, random_state: Any = 0, shrink: bool = True) -> None:
        self.random_state = random_state
        self.shrink = shrink

    def _estimate(self, z: Floats) -> Estimate:
        # Cells are visited in turn, so the columns are put in an order that their values decide.
        order = np.argsort(np.nansum(np.tanh(z), axis=1), kind="stable")
        z, added = dithered(np.clip(z[order], -REACH, REACH), generator(0))
        z, inverse_order = np.clip(z, -REACH, REACH), np.argsort(order)
        rng = generator(self.random_state)
        chain, steps = self._best_chain(sample := search_sample(z, rng), rng), _FINAL_STEPS
        if sample is not z:  # so many rows need less averaging
            chain, steps = chain.moved_to(prepared(z), rng), _FINAL_STEPS // 3
        log_likelihood, mean, scatter, cells, w = chain.run(steps, rng).result
        if not np.isfinite(log_likelihood):
            raise SingularScatter(chain.main.scatter[np.ix_(inverse_order, inverse_order)])
        scatter = undithered(scatter, added)
        if self.shrink:
            scatter = shrunk_spectrum(scatter, w.sum())

        self.cell_probabilities_ = np.zeros((len(self._nonempty), len(z)))
        self.row_probabilities_ = np.zeros(len(self._nonempty))
        self.cell_probabilities_[self._nonempty] = cells = np.clip(cells[:, inverse_order], 0, 1)
        self.row_probabilities_[self._nonempty] = np.clip(1 - w, 0, 1)
        scatter = np.ascontiguousarray(scatter[np.ix_(inverse_order, inverse_order)])
        return Estimate(mean[inverse_order], scatter, steps, flagged=cells.T > 0.5)

    def _best_chain(self, z: Floats, rng: Generator) -> Chain:
        """Return the chain that scores best after a short run."""
        table, chains = prepared(z), []
        for start in self._starts:
            with contextlib.suppress(SingularScatter):
                chains += [chain.run(_TRIAL_STEPS, rng) for chain in start(z, table, rng)]
        chains.sort(key=lambda chain: -chain.score)
        chains += [chain.run(_TRIAL_STEPS, rng) for chain in pooled(chains, rng)]
        best = max(chains, key=lambda chain: chain.score)
        if best.score == -np.inf and np.isfinite(best.result.log_likelihood):
            warnings.warn(
                "From every start, CellMix set aside over half of the cells of some column, so it "
                "may have fitted the bad ones.",
                stacklevel=5,
            )
        return best
