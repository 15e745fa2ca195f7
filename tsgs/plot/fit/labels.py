"""Shortening the user's row and column names for a figure."""

from typing import Any

from tsgs.plot.style import as_text


def short_label(label: Any, length: int = 24) -> str:
    """Return a label on one line, cut to a length, that matplotlib will show as it is."""
    text = " ".join(str(label).split())
    return as_text(text if len(text) <= length else text[: length - 1] + "…")
