"""CellMix: one mixture likelihood for bad cells, clusters of rows and heavy tails."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats, Positions
from tsgs.core.covariance import as_correlation
from tsgs.core.scikit import SEED
from tsgs.estimators.base import Estimator
from tsgs.fitting.cellmix.chain import Chain, prepared
from tsgs.fitting.cellmix.search import best_chain
from tsgs.fitting.estimate import Estimate, SingularScatter
from tsgs.fitting.subsets import generator, search_sample
from tsgs.kernels.cellmix.bad_values import REACH

_FINAL_STEPS = 36
_STEPS_ON_ALL_ROWS = 14  # of a table that was searched on a sample
_MANY_BAD_ROWS = 0.25


class CellMix(Estimator):
    """A mixture model in which the share and the distribution of the outliers are estimated too.

    Most rows are multivariate t, with some cells replaced by bad values. The others form clusters,
    lines or planes, or lie far out. The method is new in this package, and not peer reviewed.
    Missing cells are allowed. It warns if it sets aside over a quarter of the rows.

    Parameters
    ----------
    random_state : int, Generator, RandomState or None, default=0
        Seeds the Gibbs sampler of the final run. The search among the starts does not depend on it.
    shrink : bool, default=True
        Correct the eigenvalues of the correlation for their sampling spread, and keep the
        variances. That lowers the loss in small samples, and fades as p / n does.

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
        The probability, under the fitted model, that a row belongs to a cluster or lies far out.
        It is not the probability of an error: the rows of a second group get values near 1, and
        the uncertainty of the model itself is left out.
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

    _parameter_constraints = {"random_state": SEED, "shrink": ["boolean"]}
    _accepts_missing = True

    def __init__(self, *, random_state: Any = 0, shrink: bool = True) -> None:
        self.random_state = random_state
        self.shrink = shrink

    def _estimate(self, z: Floats) -> Estimate:
        z, (rows, columns, signs) = arranged(np.clip(z, -REACH, REACH))
        z, added = dithered(z, generator(0))
        row_places, places = np.argsort(rows), np.argsort(columns)

        def restored(scatter: Floats) -> Floats:
            return np.ascontiguousarray((signs[:, None] * scatter * signs)[np.ix_(places, places)])

        try:
            chain, steps = self._sample(np.clip(z, -REACH, REACH))
        except SingularScatter as failure:
            if failure.scatter is not None:
                failure.scatter = restored(failure.scatter)
            raise
        _, mean, scatter, _, w = chain.result
        scatter = undithered(scatter * w.sum() / (w.sum() - 1), added)
        if self.shrink:
            scatter = shrunk_spectrum(scatter, w.sum())
        if (share := np.mean(w < 0.5)) > _MANY_BAD_ROWS:
            warnings.warn(
                f"CellMix set aside {share:.0%} of the rows. So many are more often a second "
                "group, or a sign of curved relations, than errors: look at row_probabilities_.",
                stacklevel=4,
            )

        cells = np.clip(chain.cell_probabilities()[row_places][:, places], 0, 1)
        self.cell_probabilities_ = np.zeros((len(self._nonempty), len(z)))
        self.row_probabilities_ = np.zeros(len(self._nonempty))
        self.cell_probabilities_[self._nonempty] = cells
        self.row_probabilities_[self._nonempty] = np.clip(1 - w[row_places], 0, 1)
        return Estimate((signs * mean)[places], restored(scatter), steps, flagged=cells.T > 0.5)

    def _sample(self, z: Floats) -> tuple[Chain, int]:
        """Run the best chain on all the rows; return it and its number of steps."""
        rng, sample = generator(self.random_state), search_sample(z, generator(0))
        chain = best_chain(sample)
        if chain.score == -np.inf:
            warnings.warn(
                "From every start, CellMix set aside over half of the cells of some column, so it "
                "may have fitted the bad ones.",
                stacklevel=5,
            )
        if sample is z:
            return chain.run(_FINAL_STEPS, rng, averaged=_FINAL_STEPS, refit=False), _FINAL_STEPS
        chain, steps = chain.moved_to(prepared(z, chain.table.ridge), rng), _STEPS_ON_ALL_ROWS
        return chain.run(steps, rng, averaged=steps // 2, refit=False), steps


class Arrangement(NamedTuple):
    """Where each row and column of the arranged table comes from, and its columns' signs."""

    rows: Positions
    columns: Positions
    signs: Floats


def arranged(z: Floats) -> tuple[Floats, Arrangement]:
    """Turn the longer tail of each column of a (p, n) array to the right, and sort the array.

    The sampler visits cells in turn, and pools the bad values of all columns. Fitting every table
    in this arrangement makes the result the same however the user has ordered or signed it.
    """
    bounded = np.nan_to_num(z / (8 + abs(z)))
    skews = (bounded * bounded * bounded).sum(axis=1)
    columns = np.argsort(abs(skews), kind="stable")
    signs = np.where(skews[columns] < 0, -1.0, 1.0)
    # With irrational weights, only equal rows have equal sums.
    weights = signs * np.exp(np.linspace(0, 1, len(z)))
    rows = np.argsort(weights @ bounded[columns], kind="stable")
    return signs[:, None] * z[columns].take(rows, axis=1), Arrangement(rows, columns, signs)


def dithered(z: Floats, rng: Generator) -> tuple[Floats, Floats]:
    """Spread tied cells over their column's usual gap; return the table and the variances added.

    Ties of rounded values would inflate the likelihood.
    """
    z, added = z.copy(), np.zeros(len(z))
    for j, column in enumerate(z):
        values, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        tied = (counts[inverse] > 1) & ~np.isnan(column)
        if not tied.any():
            continue
        # In a rounded column, a few unrounded errors must not pass for its usual gap.
        repeated = values[(counts > 1) & ~np.isnan(values)]
        is_rounded = len(repeated) > 1 and tied.sum() > 0.6 * np.count_nonzero(~np.isnan(column))
        step = np.nanmedian(np.diff(repeated if is_rounded else values))
        column[tied] += step * rng.uniform(-0.5, 0.5, tied.sum())
        added[j] = step**2 / 12 * tied.sum() / np.count_nonzero(~np.isnan(column))
    return z, added


def undithered(scatter: Floats, added: Floats) -> Floats:
    """Take the added variances out again, but no more than three quarters of any direction."""
    roots = np.sqrt(added)
    largest = np.linalg.eigvalsh(roots[:, None] * np.linalg.inv(scatter) * roots)[-1]
    return scatter - np.diag(added) * 0.75 / max(float(largest), 0.75)


def shrunk_spectrum(scatter: Floats, n: float) -> Floats:
    """Return a scatter from n rows with the eigenvalues of its correlation drawn together.

    This is the linear-inverse shrinkage of Ledoit and Wolf. With l the inverse eigenvalues,
    c = p / n and the bandwidth h = (c^2 / p)^0.35, l_i becomes

        l_i (1 - c + 2 c mean_j [l_j (l_j - l_i) / ((l_j - l_i)^2 + h^2 l_j^2)]).

    So neighbours approach each other, and an isolated small eigenvalue stays nearly as it is.
    The variances are kept.
    """
    values, vectors = np.linalg.eigh(as_correlation(scatter))
    c = min(len(values) / n, 0.9)  # the formula needs more rows than columns
    h, gaps = (c * c / len(values)) ** 0.35, 1 - values / values[:, None]
    factors = 1 - c + 2 * c * np.mean(gaps / (gaps**2 + h**2), axis=1)
    root = vectors / np.sqrt(np.maximum(factors / values, 1 / values[-1]))
    root = np.sqrt(np.diag(scatter))[:, None] * _with_unit_variances(root)
    shrunk: Floats = root @ root.T
    return shrunk


def _with_unit_variances(root: Floats) -> Floats:
    """Return a root of the correlation matrix of least LRT distance from S = root root'.

    That is inv(inv(S) + diag(a)) for some a, which damped Newton steps find. Where S is thin its
    inverse is large, and a hardly matters. Rescaling the columns instead would tilt such a
    direction, and so make it many times too wide.
    """
    identity = np.eye(len(root))
    for _ in range(100):
        S = root @ root.T
        excess = S.diagonal() - 1
        if np.abs(excess).max() < 1e-9:
            break
        a = np.linalg.solve(S * S + 1e-14 * identity, excess)
        a /= 1 + np.sqrt(abs(a @ excess))  # so short a step keeps S positive definite
        root = np.linalg.solve(np.linalg.cholesky(identity + (root.T * a) @ root), root.T).T
    return root
