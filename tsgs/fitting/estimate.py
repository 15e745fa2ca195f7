"""An estimate: whether it is singular, and the distances and conditional means under it.

There is one rule, in `kernels.gaussian.matrices`: a scatter is singular if some column's variance
given all the others is lost in rounding. `is_singular` applies it.
"""

import math
from operator import attrgetter
from typing import NamedTuple

from tsgs.core.arrays import Floats, Mask
from tsgs.core.threads import by_rows, row_blocks
from tsgs.kernels.gaussian.em import Completion, impute_block, inverse, log_determinant


class Estimate(NamedTuple):
    """A method's result on standardised data."""

    mean: Floats
    scatter: Floats
    n_iter: int = 1
    converged: bool = True
    flagged: Mask | None = None  # of shape (p, n)


class SingularScatter(Exception):  # noqa: N818
    """A fit ran into a singular scatter. `exact_fit` turns this into an error for the user."""

    def __init__(self, scatter: Floats | None = None) -> None:
        super().__init__()
        self.scatter = scatter


def is_singular(mean: Floats, scatter: Floats) -> bool:
    """Return whether, to rounding, some column is a combination of the others."""
    return not math.isfinite(log_determinant(mean, scatter))


def require_regular(mean: Floats, scatter: Floats) -> None:
    """Raise `SingularScatter` if the scatter is singular."""
    if is_singular(mean, scatter):
        raise SingularScatter(scatter)


def conditional_impute(z: Floats, mean: Floats, scatter: Floats) -> Completion:
    """Impute the missing cells by their conditional means, and compute the rows' distances."""
    if len(row_blocks(z.shape[1])) == 1:
        return impute_block(z, mean, scatter)
    fields = attrgetter("table", "d", "log_dets")
    table, d, log_dets = by_rows(lambda x: fields(impute_block(x, mean, scatter)), z)
    return Completion(table, d, log_dets, inverse(mean, scatter))


def measure(z: Floats, mean: Floats, scatter: Floats) -> tuple[Floats, Floats]:
    """Return each row's distance and log det scatter[o,o], both on its observed cells o."""
    fields = attrgetter("d", "log_dets")
    d, log_dets = by_rows(lambda x: fields(impute_block(x, mean, scatter)), z)
    return d, log_dets
