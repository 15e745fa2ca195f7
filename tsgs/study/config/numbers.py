"""The numeric settings of a study, and the values that each may take."""

import math
from collections.abc import Callable
from typing import Any

from tsgs.core.errors import StudyError
from tsgs.study.config.interval import as_interval
from tsgs.study.config.overrides import hint_for
from tsgs.study.config.settings import Config

MAX_CELLS = 100_000_000  # of one simulated table
SEARCHABLE = ("p", "n", "n_per_p", "fraction", "k", "jitter", "missing")

_RULES: dict[str, tuple[type, Callable[[Any], bool], str]] = {
    "seed": (int, lambda v: v >= 0, "a whole number of at least 0"),
    "replicates": (int, lambda v: v >= 1, "a whole number of at least 1"),
    "budget": (int, lambda v: 100 <= v <= 100_000, "a whole number from 100 to 100,000"),
    "p": (int, lambda v: 2 <= v <= 5000, "a whole number from 2 to 5,000"),
    "n": (int, lambda v: v >= 1, "a positive whole number"),
    "n_per_p": (float, lambda v: 0 < v <= MAX_CELLS, "a number above 0 and up to 1e8"),
    "fraction": (float, lambda v: 0 <= v < 1, "at least 0 and below 1"),
    "k": (float, lambda v: True, "a finite number"),
    "jitter": (float, lambda v: v >= 0, "a number of at least 0"),
    "timeout": (float, lambda v: v > 0, "a positive number of seconds, or null"),
    "missing": (float, lambda v: 0 <= v < 1, "at least 0 and below 1"),
}


def single_number(config: Config, key: str) -> Any:
    """Return the checked value of a setting that cannot be swept."""
    first, *others = numbers(config, key)
    if others:
        raise StudyError(f"{key} takes one value, not {[first, *others]}.")
    return first


def numbers(config: Config, key: str) -> list[Any]:
    """Return the checked values of a setting, each once. An interval stays a text."""
    values: list[Any] = []
    for value in config.settings[key]:
        if key in SEARCHABLE and (interval := as_interval(value)):
            for end in (interval.low, interval.high):
                _checked(key, end)
            values.append(
                str(interval._replace(is_whole=interval.is_whole or _RULES[key][0] is int))
            )
        else:
            values.append(_checked(key, value))
    return list(dict.fromkeys(values))


def _checked(key: str, value: Any) -> float:
    kind, allowed, description = _RULES[key]
    is_number = type(value) in (int, float) and abs(value) < math.inf
    if not (is_number and kind(value) == value and allowed(value)):
        raise StudyError(f"{key} must be {description}, not {value!r}.{hint_for(key, value)}")
    # Twelve digits make 0.1 + 0.05 from a range the same setting as 0.15.
    return int(value) if kind is int else float(f"{value:.12g}") + 0.0
