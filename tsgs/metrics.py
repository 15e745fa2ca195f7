"""Losses. As metrics of a study they are given their arguments by name."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack, subspace_angles

from tsgs.core.arrays import Floats, Mask
from tsgs.core.covariance import cholesky
from tsgs.core.inverse import inverse, is_singular


def lrt_distance(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Return trace(estimate truth^-1) - log det(estimate truth^-1) - p.

    This is twice the Kullback-Leibler divergence between normal distributions with these
    covariances and one mean. Both must be positive definite.

    Parameters
    ----------
    estimate, truth : array-like of shape (n_features, n_features)
        The estimated and the true scatter.

    Examples
    --------
    >>> import tsgs
    >>> round(tsgs.lrt_distance([[2]], [[1]]), 3)  # 2 - log 2 - 1
    0.307
    """
    root = _relative_root(estimate, truth)
    return max(float(np.vdot(root, root) - 2 * np.log(root.diagonal()).sum() - len(root)), 0.0)


def lrt_shift(estimate: Floats, clean_estimate: Floats) -> float:
    """Return the LRT distance from the estimator's own fit to the sample before contamination.

    A constant estimate would win this, so show it beside `lrt` on clean samples.
    """
    return (
        0.0 if np.array_equal(estimate, clean_estimate) else lrt_distance(estimate, clean_estimate)
    )


def lrt_shape(estimate: Floats, truth: Floats) -> float:
    """Return the LRT distance once both matrices have determinant 1, which ignores their size."""
    root = _relative_root(estimate, truth)
    return max(
        float(np.vdot(root, root) / np.exp(2 * np.log(root.diagonal()).mean()) - len(root)), 0.0
    )


def frobenius(estimate: Floats, truth: Floats) -> float:
    """Return the Frobenius norm of estimate - truth, over that of the truth."""
    if np.shape(estimate) != np.shape(truth):
        raise ValueError(f"The matrix has shape {np.shape(estimate)}, not {np.shape(truth)}.")
    return float(np.linalg.norm(np.subtract(estimate, truth)) / np.linalg.norm(truth))


def precision_error(precision: Floats, true_precision: Floats) -> float:
    """Return the Frobenius norm of the error of the inverse, over that of the true inverse."""
    return frobenius(precision, true_precision)


def subspace_angle(estimate: Floats, truth: Floats, components: int = 1) -> float:
    """Return the largest angle, in radians, between the spans of the first principal components.

    It is NaN where the truth has no such span, because its next eigenvalue ties with the last.
    """
    if components not in range(1, len(truth)):
        raise ValueError(f"components must be from 1 to {len(truth) - 1}, not {components}.")
    own, true = (_principal_axes(matrix, int(components)) for matrix in (estimate, truth))
    if true is None:
        return np.nan
    if own is None:
        raise ValueError("The estimate's eigenvalues tie, so it has no first components.")
    return float(subspace_angles(own, true).max())


def coefficient_error(estimate: Floats, truth: Floats) -> float:
    """Return the squared error of the slopes in the regression of the last column on the others."""
    own, true = (
        inverse(matrix[:-1, :-1], "scatter of the predictors") @ matrix[:-1, -1]
        for matrix in (np.asarray(estimate), np.asarray(truth))
    )
    return float(np.sum((own - true) ** 2))


def condition_number(estimate: Floats, truth: Floats) -> float:
    """Return the condition number of estimate truth^-1, which is 1 for the right shape."""
    return float(np.linalg.cond(_relative_root(estimate, truth)) ** 2)


def location_error(location: Floats | None, true_location: Floats, truth: Floats) -> float:
    """Return the squared Mahalanobis distance from the estimated to the true location."""
    if location is None:
        return np.nan
    error = location - true_location
    return float(error @ np.linalg.solve(truth, error))


def cell_precision(flagged: Mask | None, contaminated: Mask) -> float:
    """Return the share of flagged cells that are contaminated; NaN if none is flagged."""
    return float(contaminated[flagged].mean()) if flagged is not None and flagged.any() else np.nan


def cell_recall(flagged: Mask | None, contaminated: Mask) -> float:
    """Return the share of contaminated cells that are flagged; NaN if none is contaminated."""
    if flagged is None or not contaminated.any():
        return np.nan
    return float(flagged[contaminated].mean())


def flagged_share(flagged: Mask | None, contaminated: Mask) -> float:
    """Return the share of clean cells that are flagged."""
    return np.nan if flagged is None else float(flagged[~contaminated].mean())


def cpu_time(seconds: float) -> float:
    """Return the CPU seconds that the fit took."""
    return seconds


def _principal_axes(matrix: Floats, count: int) -> Floats | None:
    values, vectors = np.linalg.eigh(matrix)
    is_tie = values[-count] - values[-count - 1] <= 1e-10 * np.abs(values).max()
    return None if is_tie else vectors[:, -count:]


def _relative_root(estimate: ArrayLike, truth: ArrayLike) -> Floats:
    """Return the triangular R for which R R' is the estimate in units where the truth is I."""
    estimate_root, truth_root = cholesky(estimate, "estimate"), cholesky(truth, "truth")
    if estimate_root.shape != truth_root.shape:
        raise ValueError(
            f"The estimate has shape {estimate_root.shape} and the truth {truth_root.shape}."
        )
    # Rounding lets some singular matrices through, with a pivot that is next to nothing.
    is_doubtful = (estimate_root.diagonal() ** 2 < 1e-8 * np.diagonal(estimate)).any()
    if is_doubtful and is_singular(np.asarray(estimate)):
        raise ValueError("The estimate is not positive definite.")
    root: Floats = lapack.dtrtrs(truth_root, estimate_root, lower=1)[0]
    return root
