"""A normal model of the table behind an MRCD fit, from which clean tables can be simulated.

The fitted covariance will not do for that. Shrinkage and the choice of the most central rows both
weaken its strong factors, and it is those that give the distances a long tail.
"""

from typing import Any, NamedTuple

import numpy as np

from tsgs.core.arrays import Floats


class FactorModel(NamedTuple):
    """Columns of variance 1 that share a few factors and have independent noise."""

    loadings: Floats  # shape (p, factors)
    noise: Floats  # the standard deviation for each column

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """Return n rows."""
        p, factors = self.loadings.shape
        common = rng.standard_normal((n, factors)) @ self.loadings.T
        return common + self.noise * rng.standard_normal((n, p))


def factor_model(fit: Any) -> FactorModel:
    """Estimate the model from the rows in the support, on the robust scale of each column."""
    rows = fit._shrunk.factor / np.sqrt(max(1 - fit.shrinkage_, 1e-12))  # rows @ rows.T is S
    p, h = rows.shape
    vectors, singular_values, _ = np.linalg.svd(rows, full_matrices=False)
    # A component is a factor if it is larger than noise of the remaining variance would make it.
    # That bound is the upper edge of the Marchenko-Pastur distribution.
    variances, taken = singular_values**2, np.arange(len(singular_values))
    remaining = np.cumsum(variances[::-1])[::-1] / (p - taken)
    is_factor = (
        variances > remaining * (1 + np.sqrt((p - taken) / np.maximum(h - 1 - taken, 1))) ** 2
    )
    k = int(np.argmin(np.r_[is_factor[: h // 2], False]))
    loadings = vectors[:, :k] * singular_values[:k]
    common = (loadings**2).sum(axis=1)
    noise = np.clip(((rows**2).sum(axis=1) - common) * (h - 1) / (h - 1 - k), 1e-6, 1)
    if k == 0:
        return FactorModel(loadings, np.ones(p))
    # The support understates the factors but not the noise, so they get the rest of the variance.
    loadings *= np.sqrt((1 - noise).sum() / common.sum())
    return FactorModel(loadings, np.sqrt(noise))
