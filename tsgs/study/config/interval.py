"""An interval: the values of a setting among which a study searches for the worst."""

import functools
import math
from typing import Any, NamedTuple

from tsgs.core.errors import StudyError


class Interval(NamedTuple):
    """A linear or logarithmic range of numbers, or of whole numbers. A config holds its text."""

    low: float
    high: float
    is_log: bool = False
    is_whole: bool = False

    def __str__(self) -> str:
        text = f"interval({self.low:.12g}, {self.high:.12g})"
        text = f"int({text})" if self.is_whole else text
        return f"tag(log, {text})" if self.is_log else text

    def value(self, position: float) -> float:
        """Return the value at a position from 0 to 1, rounded to a thousandth of the way."""
        if not 0 < position < 1:
            value = self.low if position <= 0 else self.high
            return int(value) if self.is_whole else float(value)
        if self.is_log:
            value = self.low * (self.high / self.low) ** position
            step = value * math.log(self.high / self.low) / 1000
        else:
            value, step = (
                self.low + position * (self.high - self.low),
                (self.high - self.low) / 1000,
            )
        if self.is_whole:
            return round(value)
        return min(max(round(float(value), -math.floor(math.log10(step))), self.low), self.high)

    def position(self, value: float) -> float:
        """Return where a value lies, from 0 to 1."""
        if self.is_log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def from_hydra(key: str, sweep: Any) -> Interval:
    """Check an interval that Hydra has parsed."""
    interval = Interval(sweep.start, sweep.end, "log" in sweep.tags, isinstance(sweep.start, int))
    if others := sweep.tags - {"log"}:
        raise StudyError(f"{key}: the only tag of an interval is log, not {min(others)!r}.")
    if not math.isfinite(interval.high - interval.low):
        raise StudyError(f"{key}: the ends of {interval} must be finite.")
    if interval.low >= interval.high:
        fault = "empty" if interval.low == interval.high else "reversed"
        raise StudyError(f"{key}: {interval} is {fault}. Its first end must be below its second.")
    if interval.is_log and interval.low <= 0:
        raise StudyError(f"{key}: the logarithmic {interval} must begin above 0.")
    return interval


def as_interval(value: Any) -> Interval | None:
    """Return the interval that a setting's value spells, if it does."""
    is_spelled = isinstance(value, str) and value.startswith(("interval(", "int(interval(", "tag("))
    return _parse(value) if is_spelled else None


@functools.cache
def _parse(text: str) -> Interval | None:
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        parsed = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return None
    return from_hydra("A setting", parsed.value()) if parsed.is_interval_sweep() else None
