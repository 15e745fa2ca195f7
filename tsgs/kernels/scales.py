"""The rho functions and the M-scale. Their argument u is a squared distance."""

import numpy as np

from tsgs.kernels.jit import Floats, Number, Numbers, routine
from tsgs.kernels.lanes import absolute, anywhere, constant, greater, lesser, sqrt, where

_LEAP = 16.0  # the most that one step of the M-scale's search may multiply or divide by


@routine
def rho(u: Number, gamma: float) -> tuple[Number, Number]:
    """Return rho(u) and its derivative: Rocke's of half-width gamma, or the bisquare for 0."""
    if gamma == 0.0:
        rest = greater(1.0 - u, 0.0)
        return 1.0 - rest * rest * rest, 3.0 * rest * rest
    t = lesser(greater((u - 1.0) / gamma, -1.0), 1.0)
    return 0.5 + 0.25 * t * (3.0 - t * t), 0.75 * (1.0 - t * t) / gamma


@routine
def m_scale(u: Numbers, weights: Floats, gammas: Floats, scale: Number, tol: float) -> Number:
    """Solve sum_i w_i (rho(u_i / s) - 1/2) = 0 by Newton's method in a bracket, from `scale`."""
    low, high = constant(u, 0.0), constant(u, np.inf)
    for _ in range(200):
        excess = slope = constant(u, 0.0)
        inverse = 1.0 / scale
        for i in range(len(u)):
            value, derivative = rho(u[i] * inverse, gammas[i])
            excess += weights[i] * (value - 0.5)
            slope += weights[i] * derivative * u[i]
        low, high = where(excess > 0.0, scale, low), where(excess < 0.0, scale, high)
        step = where(excess == 0.0, 0.0, excess * scale / slope)
        proposal = scale * lesser(greater(1.0 + step, 1.0 / _LEAP), _LEAP)
        middle = sqrt(low * high)
        # Where Rocke's rho is flat, full leaps would go from one bound to the other for ever.
        stuck = where(excess > 0.0, high, low)
        proposal = where(absolute(step) > 0.5, where(proposal == stuck, middle, proposal), proposal)
        scale = where(proposal < low, middle, where(proposal > high, middle, proposal))
        if not anywhere(absolute(scale * inverse - 1.0) > tol):
            break
    return scale
