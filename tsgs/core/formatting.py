"""Writing numbers and file names for people to read."""

import math
import re
from collections.abc import Callable, Mapping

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


def with_math(text: str, latex: Mapping[str, str | None], escape: Callable[[str], str]) -> str:
    """Escape a text, but for the labels in it that have LaTeX of their own."""
    if not any(latex.values()):
        return escape(text)
    patterns = [
        re.escape(label) if label[:1] == "$" else rf"(?<![\w=.-]){re.escape(label)}(?![\w=-])"
        for label in sorted(latex, key=len, reverse=True)
    ]
    parts = re.split(f"({'|'.join(patterns)})", text)
    return "".join((index % 2 and latex[part]) or escape(part) for index, part in enumerate(parts))


def printable(text: str) -> str:
    """Return text without control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", re.sub(r"\x1b\[[0-9;]*m", "", text))


def capitalised(text: str) -> str:
    """Return text as the start of a sentence."""
    return text[:1].upper() + text[1:]


def slug(text: str) -> str:
    """Return text as part of a file name, in which -2 and 2 stay apart."""
    signed = re.sub(r"(?<![a-z0-9])-(?=[0-9.])", "\0", text.lower())
    return re.sub(r"[^a-z0-9.\0]+", "_", signed).replace("\0", "-").strip("_.")[:80]


def with_error(mean: float, error: float) -> tuple[str, str]:
    """Return a mean to the digits that its standard error supports: "4.5 ± 0.1", and "4.5(1)".

    The error has one digit. One that is mere rounding noise is left out.
    """
    if not (math.isfinite(mean) and 1e-12 * abs(mean) < error < math.inf):
        return number(mean), number(mean)
    size = math.floor(math.log10(max(abs(mean), error)))
    place = math.floor(math.log10(float(f"{error:.0e}")))
    units = max(round(error / 10**place), 1)
    if not -5 < size < 6:
        value = f"{mean / 10**size:.{max(size - place, 0)}f}"
        return (
            f"{value}e{size} ± {units}e{place}",
            f"{value}({units * 10 ** max(place - size, 0)})e{size}",
        )
    value, spread = (
        f"{round(x, -place) + 0.0:.{max(-place, 0)}f}" for x in (mean, units * 10**place)
    )
    return f"{value} ± {spread}", f"{value}({units if place < 0 else spread})"
