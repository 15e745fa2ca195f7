"""Writing numbers and file names for people to read."""

import re

import pandas as pd


def percent(fraction: float) -> str:
    """Return 0.05 as 5%."""
    return f"{100 * fraction:.10g}%"


def number(value: float, digits: int = 3) -> str:
    """Return a number to a few significant digits, without an exponent at everyday sizes."""
    if pd.isna(value):
        return "-"
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def in_full(value: float, digits: int = 7) -> str:
    """Return a value of the user's as they would write it: 1,139,980, not 1.13998e+06."""
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def slug(text: str) -> str:
    """Return text as part of a file name, in which -2 and 2 stay apart."""
    signed = re.sub(r"(?<![a-z0-9])-(?=[0-9.])", "\0", text.lower())
    return re.sub(r"[^a-z0-9.\0]+", "_", signed).replace("\0", "-").strip("_.")[:80]
