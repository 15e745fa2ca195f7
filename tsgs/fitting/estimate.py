"""The result that every method and start returns."""

from typing import NamedTuple

from tsgs.core.arrays import Floats, Mask


class Estimate(NamedTuple):
    """A method's result on standardised data."""

    mean: Floats
    scatter: Floats
    n_iter: int = 1
    converged: bool = True
    flagged: Mask | None = None  # of shape (p, n)
