"""Finding each column's median and MAD. Fits that release 0.1.0 saved look for `Units` here."""

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.errors import DataError
from tsgs.core.threads import by_columns
from tsgs.core.units import MAD_TO_SD, Units
from tsgs.core.validation import Names, name_columns, refuse_identical_rows, why_unusable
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


def checked_units(columns: Floats, names: Names) -> Units:
    """Return the columns' medians and MADs, or say which column has no usable scale."""
    units = robust_units(columns)
    unusable = [j for j, scale in enumerate(units.scale.tolist()) if not 1e-150 < scale < 1e150]
    if not unusable:
        return units
    refuse_identical_rows(columns)
    first, others = unusable[0], unusable[1:]
    reason = why_unusable(columns[first]) or (
        f"has a scale of {units.scale[first]:.3g}, whose square double precision cannot hold"
    )
    also = f" Nor can {name_columns(others, names)} be used." if len(others) else ""
    raise DataError(f"The {name_columns([first], names)} {reason}. Leave it out.{also}")
