"""Distances and conditional means for a table of any length, in blocks of rows."""

from tsgs.core.arrays import Floats
from tsgs.core.threads import by_rows, row_blocks
from tsgs.kernels.gaussian.conditioning import Completion
from tsgs.kernels.gaussian.em import complete as complete_block
from tsgs.kernels.gaussian.em import inverse


def complete(z: Floats, mean: Floats, scatter: Floats) -> Completion:
    """Impute the missing cells by their conditional means, and compute the rows' distances."""
    if len(row_blocks(z.shape[1])) == 1:
        return complete_block(z, mean, scatter)
    table, d, log_dets = by_rows(lambda x: complete_block(x, mean, scatter)[:3], z)
    return Completion(table, d, log_dets, inverse(mean, scatter))


def measure(z: Floats, mean: Floats, scatter: Floats) -> tuple[Floats, Floats]:
    """Return each row's distance and log det scatter[o,o], both on its observed cells o."""
    d, log_dets = by_rows(lambda x: complete_block(x, mean, scatter)[1:3], z)
    return d, log_dets
