"""Small symmetric matrices: factorising, inverting and testing for singularity.

With scatter = L L' (Cholesky), the whitener is W = inv(L) and the precision K = W'W. L[j,j]^2 is
the variance of column j given the earlier ones, and the product of those is det scatter.
"""

from typing import NamedTuple

import numpy as np

from tsgs.kernels.compiler.jit import routine
from tsgs.kernels.compiler.lanes import (
    Index,
    Number,
    Numbers,
    anywhere,
    constant,
    empty,
    in_single,
    log,
    sqrt,
    where,
)

# A column whose variance given the others is below this share of its mean square is singular.
_SINGULAR, SINGULAR_IN_SINGLE = 1e-13, 1e-5
# A standardised column with a mean square above this is dominated by huge outliers.
SWAMPED = 1e4


class Whitening(NamedTuple):
    """The inverse Cholesky factor of a scatter, and the scatter's log determinant."""

    whitener: Numbers
    log_det: Number


@routine
def whiten(mean: Numbers, scatter: Numbers) -> Whitening:
    """Return the lower triangular W with W scatter W' = I, and log det scatter.

    For a singular scatter W is meaningless and the log determinant is -inf. It is +inf instead
    where huge outliers swamp the other rows, which is no sign of an exact fit. Single precision
    cannot tell the two apart, and always says -inf.
    """
    p, single = len(mean), in_single(mean)
    root = empty(mean, (p, p))
    whitener = empty(mean, (p, p))
    variances = empty(mean, (p,))
    status = constant(mean, 0.0)  # becomes -inf or +inf at the first singular column
    for j in range(p):
        for k in range(j):
            entry = scatter[j, k]
            for m in range(k):
                entry -= root[j, m] * root[k, m]
            root[j, k] = entry * whitener[k, k]
        variance = scatter[j, j]
        for k in range(j):
            variance -= root[j, k] * root[j, k]
        status = _check_column(status, variance, scatter[j, j] + mean[j] * mean[j], single)
        variances[j] = where(status == 0.0, variance, 1.0)
        whitener[j, j] = 1.0 / sqrt(variances[j])
        for k in range(j):
            entry = constant(mean, 0.0)
            for m in range(k, j):
                entry -= root[j, m] * whitener[m, k]
            whitener[j, k] = entry * whitener[j, j]
    # The pivots test a column against the earlier ones alone; 1 / K[j,j] is against all others.
    for j in range(p):
        precision = constant(mean, 0.0)
        for m in range(j, p):
            precision += whitener[m, j] * whitener[m, j]
        status = _check_column(status, 1.0 / precision, scatter[j, j] + mean[j] * mean[j], single)
    return Whitening(whitener, status + sum_of_logs(variances, 0, p))


@routine
def _check_column(status: Number, unexplained: Number, mean_square: Number, single: bool) -> Number:
    """Test one more column for singularity. The status stays 0 while every column passes."""
    failure = where(mean_square < SWAMPED, -np.inf, -np.inf if single else np.inf)
    rounding = (SINGULAR_IN_SINGLE if single else _SINGULAR) * mean_square
    return where(status == 0.0, where(unexplained > rounding, 0.0, failure), status)


@routine
def precision_from(whitener: Numbers) -> Numbers:
    """Return W'W, the inverse of the scatter that W whitens."""
    p = len(whitener)
    precision = empty(whitener, (p, p))
    for j in range(p):
        for k in range(j + 1):
            entry = constant(whitener, 0.0)
            for m in range(j, p):
                entry += whitener[m, j] * whitener[m, k]
            precision[j, k] = precision[k, j] = entry
    return precision


@routine
def sum_of_logs(values: Numbers, first: Index, stop: Index) -> Number:
    """Return the sum of log values[first:stop], taking a log only before a product overflows."""
    total = constant(values, 0.0)
    product = constant(values, 1.0)
    for i in range(first, stop):
        product *= values[i]
        if anywhere(product > 1e15) or anywhere(product < 1e-15):
            total += log(product)
            product = constant(values, 1.0)
    return total + log(product)
