"""Order statistics by bisection, which needs no branch that depends on one lane's data.

With weights w_i, the quantile at a target t is the least value q with sum(w_i: value_i <= q) >= t.
With all w_i = 1 it is the order statistic of rank t.
"""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.kernels.compiler.jit import routine
from tsgs.kernels.compiler.lanes import (
    Number,
    Numbers,
    anywhere,
    constant,
    empty,
    greater,
    lesser,
    sqrt,
    where,
)


@routine
def weighted_quantile(values: Numbers, weights: Floats, target: float) -> Number:
    """Return the smallest value up to which the weights sum to at least `target`."""
    low, high = constant(values, np.inf), constant(values, -np.inf)
    lightest = constant(values, np.inf)
    for i in range(len(values)):
        low, high = lesser(values[i], low), greater(values[i], high)
        lightest = lesser(weights[i], lightest)
    for _ in range(int(np.log2(len(values))) + 1):  # until about one value is left between them
        middle = _between(low, high)
        too_low = weight_up_to(values, weights, middle) < target
        low, high = where(too_low, middle, low), where(too_low, high, middle)
    # These slower passes move a bound onto one of the values, so they end even among ties.
    while anywhere(low < high):
        middle = _between(low, high)
        total, below, above = constant(values, 0.0), low, high
        for i in range(len(values)):
            inside = values[i] <= middle
            total += where(inside, weights[i], 0.0)
            below = greater(where(inside, values[i], low), below)
            above = lesser(where(inside, high, values[i]), above)
        too_low = total < target
        low, high = where(too_low, above, low), where(too_low, high, below)
        # If one value more, or one fewer, would cross the target, that value is the quantile.
        high = where(too_low, where(total + lightest < target, high, low), high)
        low = where(too_low, low, where(total - lightest < target, high, low))
    return high


@routine
def weight_up_to(values: Numbers, weights: Floats, limit: Number) -> Number:
    """Return the total weight of the values that are at most `limit`."""
    even = odd = constant(values, 0.0)
    for pair in range(len(values) // 2):
        even += where(values[2 * pair] <= limit, weights[2 * pair], 0.0)
        odd += where(values[2 * pair + 1] <= limit, weights[2 * pair + 1], 0.0)
    if len(values) % 2:
        even += where(values[-1] <= limit, weights[-1], 0.0)
    return even + odd


@routine
def smallest(values: Numbers, ones: Floats, count: float) -> Numbers:
    """Return weight 1 for the `count` smallest values and 0 for the rest; ties share theirs."""
    limit = weighted_quantile(values, ones, count)
    below = tied = constant(values, 0.0)
    for i in range(len(values)):
        below += where(values[i] < limit, 1.0, 0.0)
        tied += where(values[i] == limit, 1.0, 0.0)
    share = (count - below) / tied
    weights = empty(values, (len(values),))
    for i in range(len(values)):
        weights[i] = where(values[i] < limit, 1.0, where(values[i] == limit, share, 0.0))
    return weights


@routine
def middle_of(values: Numbers, ones: Floats, position: float) -> Number:
    """Return the order statistic at a whole position, or the mean of the two around a half."""
    lower = weighted_quantile(values, ones, np.floor(position))
    if position == np.floor(position):
        return lower
    count, upper = constant(values, 0.0), constant(values, np.inf)
    for i in range(len(values)):
        count += where(values[i] <= lower, 1.0, 0.0)
        upper = lesser(where(values[i] <= lower, np.inf, values[i]), upper)
    return where(count > position, lower, 0.5 * (lower + upper))


@routine
def _between(low: Number, high: Number) -> Number:
    """Return a point in [low, high): the geometric mean if the bounds are far apart in size."""
    middle = where(low * 8.0 < high, sqrt(low * high), 0.5 * (low + high))
    middle = where(low > 0.0, greater(middle, low), 0.5 * (low + high))  # low * high may underflow
    return where(middle < high, middle, low)
