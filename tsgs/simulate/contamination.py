"""Contamination models.

Each takes the clean table X, which it may change, and by name any of `truth`, `fraction`, `k`,
`jitter` and `rng`. It returns the table; or the table, its true scatter and its true location.
"""

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats


def clean(X: Floats) -> Floats:
    """Leave the table as it is."""
    return X


def icm(
    X: Floats, fraction: float, k: float, rng: Generator, jitter: float = 0.0, exact: bool = True
) -> Floats:
    """Set a fraction of the cells to k; unless `exact`, each cell with that probability."""
    if exact not in (True, False):
        raise ValueError(f"exact must be true or false, not {exact!r}.")
    if exact:
        cells = _choose(X.size, fraction, rng)
    else:
        cells = np.flatnonzero(rng.random(X.size) < fraction)
    X.flat[cells] = k + jitter * rng.standard_normal(len(cells))
    return X


def thcm(
    X: Floats, truth: Floats, fraction: float, k: float, rng: Generator, jitter: float = 0.0
) -> Floats:
    """Move a fraction of the rows to distance k along the direction of least variance."""
    values, vectors = np.linalg.eigh(truth)
    v = vectors[:, 0] * np.sqrt(values[0])
    v *= np.sign(v[np.abs(v) > 1e-8 * np.abs(v).max()][0])  # LAPACK builds differ in the sign
    rows = _choose(len(X), fraction, rng)
    X[rows] = k * v + jitter * rng.standard_normal((len(rows), len(v)))
    return X


def mixed(
    X: Floats,
    truth: Floats,
    fraction: float,
    k: float,
    rng: Generator,
    jitter: float = 0.0,
    casewise_share: float = 0.5,
) -> Floats:
    """Split the fraction between casewise outliers and cellwise ones in the other rows."""
    if not 0 <= casewise_share <= 1:
        raise ValueError(f"casewise_share must lie between 0 and 1, not {casewise_share}.")
    casewise = thcm(X.copy(), truth, fraction * casewise_share, k, rng, jitter)
    others = (casewise == X).all(axis=1)
    cell_fraction = fraction * (1 - casewise_share) * len(X) / max(others.sum(), 1)
    casewise[others] = icm(X[others], cell_fraction, k, rng, jitter)
    return casewise


def icm_random_k(X: Floats, fraction: float, rng: Generator, k_max: float = 6) -> Floats:
    """Set a fraction of the cells to one k, drawn from U(0, k_max)."""
    return icm(X, fraction, rng.uniform(0, k_max), rng)


def thcm_random_k(
    X: Floats, truth: Floats, fraction: float, rng: Generator, k_max: float = 20
) -> Floats:
    """Move a fraction of the rows to one distance k, drawn from U(0, k_max)."""
    return thcm(X, truth, fraction, rng.uniform(0, k_max), rng)


def barrow_wheel(X: Floats, fraction: float, rng: Generator) -> tuple[Floats, Floats, Floats]:
    """Draw a flat wheel of good rows with outliers on its axle (Stahel and Maechler 2009).

    Only the shape of X is used.
    """
    n, p = X.shape
    good = round((1 - fraction) * n)
    deviations = np.r_[0.05, np.ones(p - 1)]
    X = rng.standard_normal((n, p))
    X[:good] *= deviations
    X[good:] *= 0.1
    X[good:, 0] = rng.choice([-1, 1], n - good) * np.sqrt(rng.chisquare(p - 1, n - good))
    # This reflection takes the first axis to (1, ..., 1) / sqrt(p). The other axes are
    # exchangeable, so it gives the same distribution as a rotation.
    mirror = np.eye(p)[0] - 1 / np.sqrt(p)
    turn = np.eye(p) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)
    X = X @ turn
    spread = X.std(axis=0, ddof=1)
    truth = (turn * deviations**2) @ turn / np.outer(spread, spread)
    centre = X.mean(axis=0)
    return (X - centre) / spread, truth, -centre / spread


def _choose(count: int, fraction: float, rng: Generator) -> np.ndarray:
    # The small addition guards the floor: 0.29 * 100 is 28.999...
    return rng.permutation(count)[: int(fraction * count + 1e-9)]
