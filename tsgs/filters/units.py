"""Each column's median, MAD and Qn scale. Fits that release 0.1.0 saved look for `Units` here."""

import functools

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.errors import BreakdownError, DataError
from tsgs.core.threads import by_columns
from tsgs.core.units import MAD_TO_SD, Units
from tsgs.core.validation import Names, name_columns, refuse_identical_rows, why_unusable
from tsgs.kernels.univariate.qn import first_quartile_gaps
from tsgs.kernels.univariate.tables import medians_and_mads


def robust_units(columns: Floats) -> Units:
    """Return the medians and scaled MADs of a (p, n) array."""
    result = by_columns(_medians_and_mads, columns)
    with np.errstate(over="ignore"):
        return Units(result[:, 0].copy(), MAD_TO_SD * result[:, 1])


def _medians_and_mads(columns: Floats) -> Floats:
    ordered = np.array(columns, np.float64, order="C")
    ordered.sort()
    return medians_and_mads(ordered)


def mads(columns: Floats) -> Floats:
    """Return the p scaled MADs of a (p, n) array."""
    return robust_units(columns).scale


def qn(columns: Floats) -> Floats:
    """Return the p Qn scales of a (p, n) array, with the small-sample factors of robustbase."""
    return by_columns(_qn, columns)


def _qn(columns: Floats) -> Floats:
    ordered, scales = np.sort(columns, axis=1), np.full(len(columns), np.nan)
    counts = np.count_nonzero(~np.isnan(ordered), axis=1)
    for n in set(counts.tolist()) - {0, 1}:
        observed = np.ascontiguousarray(ordered[counts == n, :n])
        scales[counts == n] = _qn_factor(n) * first_quartile_gaps(observed, n // 2 + 1)
    return scales


@functools.cache
def _qn_factor(n: int) -> float:
    odd, even = [-5.172, -2.1284, 1.60188], [-77, 6.987, 1.9654, 3.67561]
    return float(2.21914 / (1 + np.polyval(odd if n % 2 else even, 1 / max(n, 13)) / n))


def checked_units(columns: Floats, names: Names, *, robust: bool = True) -> Units:
    """Return the columns' medians and MADs, or say which column has no usable scale.

    A method that is not `robust` does not collapse onto ties, so there a MAD of zero gives way to
    the largest deviation.
    """
    units = robust_units(columns)
    if not robust:
        for j in np.flatnonzero(units.scale == 0):
            units.scale[j] = np.nanmax(np.abs(columns[j] - units.centre[j]))
    unusable = [j for j, scale in enumerate(units.scale.tolist()) if not 1e-150 < scale < 1e150]
    if not unusable:
        return units
    refuse_identical_rows(columns)
    first, others = unusable[0], unusable[1:]
    reason = why_unusable(columns[first]) or (
        f"has a scale of {units.scale[first]:.3g}, whose square double precision cannot hold"
    )
    also = f" Nor can {name_columns(others, names)} be used." if len(others) else ""
    kind = BreakdownError if units.scale[first] == 0 else DataError
    raise kind(f"The {name_columns([first], names)} {reason}. Leave it out.{also}")
