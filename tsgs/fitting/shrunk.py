"""A scatter K = r I + U U', worked with in the smaller of U's two dimensions.

For p > h columns of U, with M = r I + U'U, Woodbury's identity gives

    K^-1 = (I - U M^-1 U') / r,    det K = r^(p - h) det M.
"""

import numpy as np
from scipy.linalg import lapack

from tsgs.core.arrays import Floats
from tsgs.kernels.gaussian.em import Completion


class Shrunk:
    """A location and the scatter K, with `factor` as U."""

    def __init__(self, mean: Floats, factor: Floats, r: float) -> None:
        self.mean, self.factor, self.r = mean, factor, r
        p, h = factor.shape
        self.is_wide = p > h
        self._small = gram(factor) + r * np.eye(min(p, h))
        self._root = lapack.dpotrf(self._small)[0]  # SciPy's wrappers would cost more than the work
        self.log_det = 2 * np.log(self._root.diagonal()).sum()
        if self.is_wide:
            self.log_det += (p - h) * np.log(r)

    def solve(self, b: Floats) -> Floats:
        """Return K^-1 b."""
        u = self.factor
        return (
            (b - u @ self._solve_small(u.T @ b)) / self.r if self.is_wide else self._solve_small(b)
        )

    def _solve_small(self, b: Floats) -> Floats:
        inverse = lapack.dtrtri(self._root)[0]  # two products are far quicker than two solves
        solved: Floats = inverse @ (inverse.T @ b)
        return solved

    def distances(self, z: Floats) -> Floats:
        """Return the squared distances of complete rows."""
        centred = z - self.mean[:, None]
        d: Floats = np.einsum("ji,ji->i", centred, self.solve(centred))
        return d

    def scatter(self) -> Floats:
        """Return K."""
        scatter = self.factor @ self.factor.T
        scatter[np.diag_indices_from(scatter)] += self.r
        return scatter

    def precision(self) -> Floats:
        """Return K^-1, for p > h."""
        precision: Floats = self.factor @ self._solve_small(-self.factor.T / self.r)
        precision[np.diag_indices_from(precision)] += 1 / self.r
        return precision

    def conditional_impute(self, z: Floats) -> Completion:
        """Impute the missing cells and compute distances, for p > h. The precision is empty."""
        table, log_dets = z.copy(), np.full(z.shape[1], self.log_det)
        for i in np.flatnonzero(np.isnan(z).any(axis=0)):
            missing = np.isnan(z[:, i])
            seen, unseen = self.factor[~missing], self.factor[missing]
            small = self._small - unseen.T @ unseen
            scores = np.linalg.solve(small, seen.T @ (z[:, i] - self.mean)[~missing])
            table[missing, i] = self.mean[missing] + unseen @ scores
            log_dets[i] = np.linalg.slogdet(small)[1] + (len(seen) - len(small)) * np.log(self.r)
        return Completion(table, self.distances(table), log_dets, np.empty((0, 0)))


def gram(u: Floats) -> Floats:
    """Return the smaller of U U' and U'U, which share their nonzero eigenvalues."""
    return u.T @ u if len(u) > u.shape[1] else u @ u.T
