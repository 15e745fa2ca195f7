"""The rho functions and the M-scale.

With u a squared distance over its tuning constant, rho rises from 0 to 1:

- the bisquare is 1 - (1 - u)^3 for u <= 1;
- Rocke's, of half-width gamma, is 1/2 + t (3 - t^2) / 4 for t = (u - 1) / gamma in [-1, 1].

The M-scale s of u_1, ..., u_n with weights w_i solves sum_i w_i (rho(u_i / s) - b) = 0.
"""

from typing import NamedTuple

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.kernels.compiler.jit import routine
from tsgs.kernels.compiler.lanes import (
    Number,
    Numbers,
    absolute,
    anywhere,
    constant,
    greater,
    lesser,
    sqrt,
    where,
)

_MAX_FACTOR = 16.0  # the most that one step of the M-scale's search may multiply or divide by


class Rho(NamedTuple):
    """A rho function at one point."""

    value: Number
    slope: Number


@routine
def bisquare(v: Number) -> Rho:
    """Return the bisquare at u = 1 - v, where it is not flat."""
    return Rho(1.0 - v * v * v, 3.0 * v * v)


@routine
def rocke(t: Number) -> Rho:
    """Return Rocke's rho where it is not flat, with its slope in t."""
    return Rho(0.5 + 0.25 * t * (3.0 - t * t), 0.75 * (1.0 - t * t))


@routine
def rho(u: Number, gamma: float) -> Rho:
    """Return Rocke's rho of half-width gamma at u, or the bisquare if gamma is 0."""
    if gamma == 0.0:
        return bisquare(greater(1.0 - u, 0.0))
    value, slope = rocke(lesser(greater((u - 1.0) / gamma, -1.0), 1.0))
    return Rho(value, slope / gamma)


@routine
def m_scale(
    u: Numbers, weights: Floats, gammas: Floats, b: float, scale: Number, tol: float
) -> Number:
    """Solve for s by Newton's method in a bracket, from `scale`."""
    low, high = constant(u, 0.0), constant(u, np.inf)
    for _ in range(200):
        excess = slope = constant(u, 0.0)
        inverse = 1.0 / scale
        for i in range(len(u)):
            value, derivative = rho(u[i] * inverse, gammas[i])
            excess += weights[i] * (value - b)
            slope += weights[i] * derivative * u[i]
        low, high = where(excess > 0.0, scale, low), where(excess < 0.0, scale, high)
        step = where(excess == 0.0, 0.0, excess * scale / slope)
        proposal = scale * lesser(greater(1.0 + step, 1.0 / _MAX_FACTOR), _MAX_FACTOR)
        middle = sqrt(low * high)
        # Where Rocke's rho is flat, the largest steps would alternate between the bounds for ever.
        stuck = where(excess > 0.0, high, low)
        proposal = where(absolute(step) > 0.5, where(proposal == stuck, middle, proposal), proposal)
        scale = where(proposal < low, middle, where(proposal > high, middle, proposal))
        if not anywhere(absolute(scale * inverse - 1.0) > tol):
            break
    return scale
