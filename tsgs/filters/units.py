"""Fits that release 0.1.0 saved look for `Units` under this name."""

from tsgs.core.units import Units

__all__ = ["Units"]
