"""Hydra's syntax for values: overrides, the sweeps that they spell, and intervals to search."""

import functools
import itertools
import json
import math
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from tsgs.core.errors import StudyError

MAX_VALUES = 10_000  # of one setting

_TEXTS = (".label", ".title", ".latex", ".description")  # in which a comma is no sweep
_SWEEP = re.compile(r",|^(range|choice|sort|shuffle|int|float|interval|tag)\(")
_RANGE = re.compile(
    r"(?P<key>[^=]+=) *(?P<before>[\w(=, ]*\b)?(?P<range>range\([^()]*\))(?P<after>.*)"
)


class Override(NamedTuple):
    """One `key=value` of a command line."""

    key: str
    value: Any  # a list for a sweep
    deletes: bool  # it was written ~key
    choices: list[str]  # the override again, once for each value of a sweep


def parse_override(text: str) -> Override:
    """Parse an override with Hydra's parser."""
    # Hydra is slow to import, and most uses of `tsgs fit` have no override.
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.core.override_parser.types import Transformer
    from hydra.errors import HydraException

    key, equals, rest = text.partition("=")
    if re.search(r"\.\d", key) and equals:  # its grammar has no place for a name such as 2SGS
        stand_in = parse_override(re.sub(r"\.(?=\d)", "._", key) + equals + rest)
        return stand_in._replace(key=key.lstrip("+~"))
    try:
        parser = OverridesParser.create()
        spelled = text
        if found := _RANGE.match(text):  # Hydra's own ranges add up floats, and sort wrongly
            inner = parser.parse_override(found["key"] + found["range"])
            values = _range(inner.key_or_group, inner.value())
            if not (found["before"] or found["after"].strip()):
                choices = [f"{inner.get_key_element()}={value}" for value in values]
                return Override(inner.key_or_group, values, False, choices)
            listed = f"choice({','.join(map(repr, values))})"
            spelled = found["key"] + (found["before"] or "") + listed + found["after"]
        parsed = parser.parse_override(spelled)
        key = parsed.key_or_group
        if parsed.is_interval_sweep():
            return Override(key, [str(from_hydra(key, parsed.value()))], False, [text])
        if parsed.is_sweep_override():
            values = _at_most(key, parsed.sweep_iterator(Transformer.identity))
            choices = [f"{parsed.get_key_element()}={v}" for v in parsed.sweep_string_iterator()]
            return Override(key, _unquoted(values), False, choices)
        value = parsed.value()
    except (HydraException, AssertionError, RecursionError) as error:
        if text.rstrip().endswith(","):
            raise StudyError(
                f"{text[:200]!r} ends in a comma. Write a list without spaces, as in k=1,2,3."
            ) from None
        reason = str(error).partition("\n")[0]
        raise StudyError(
            f"Cannot read the override {text[:200]!r} ({reason[:200]}). Write key=value, key=[a,b] "
            "or key='range(1,21)'."
        ) from None
    if isinstance(value, str) and "${" not in value:
        value = [value]  # so that a quoted comma is not taken for a sweep later
    return Override(key, value, parsed.is_delete(), [text])


def _range(key: str, sweep: Any) -> list[Any]:
    """Return the values of a range, reckoned in decimals as they were written."""
    ends = sweep.start, sweep.stop, sweep.step
    if sweep.step == 0 or not all(map(math.isfinite, ends)):
        raise StudyError(f"{key}: a range needs finite ends, and a step that is not 0.")
    start, stop, step = (Decimal(repr(end)) for end in ends)
    kind = int if all(isinstance(end, int) for end in ends) else float
    values = _at_most(
        key, (kind(start + i * step) for i in range(math.ceil((stop - start) / step)))
    )
    if not values:
        raise StudyError(f"{key} has no values.")
    return values


def _unquoted(value: Any) -> Any:
    if isinstance(value, dict):
        return {_unquoted(key): _unquoted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    return getattr(value, "text", value)  # Hydra's QuotedString


def as_override(key: str, *values: Any) -> str:
    """Return the override that gives a setting these values, even if one is a list."""

    def text(item: Any) -> str:
        if isinstance(item, dict):
            return "{" + ",".join(f"{name}:{text(inner)}" for name, inner in item.items()) + "}"
        if isinstance(item, list | tuple):
            return f"[{','.join(map(text, item))}]"
        is_word = isinstance(item, str) and re.fullmatch(r"[A-Za-z_/][\w./-]*", item)
        return item if is_word else json.dumps(item, ensure_ascii=False, default=str)

    is_single = len(values) == 1 and not isinstance(values[0], list | tuple)
    return f"{key}={text(values[0] if is_single else values)}"


def values_of(key: str, value: Any) -> list[Any]:
    """Return the values that a setting stands for: a list's, a sweep's, or just itself."""
    if isinstance(value, str) and _SWEEP.search(value) and not key.endswith(_TEXTS):
        value = parse_override(f"{key.lstrip('.')}={value}").value
    if not isinstance(value, list | tuple | range | np.ndarray):
        value = [value]
    values = _at_most(key, value)
    if "." not in key and any(isinstance(v, list) for v in values):
        values = [one for several in values for one in values_of(key, several)]
    if not values:
        raise StudyError(f"{key} has no values.")
    return [v.item() if isinstance(v, np.generic) else v for v in values]


def _at_most(key: str, values: Iterable[Any]) -> list[Any]:
    first = list(itertools.islice(values, MAX_VALUES + 1))
    if len(first) > MAX_VALUES:
        raise StudyError(f"{key} has more values than the limit of {MAX_VALUES:,}.")
    return first


def hint_for(key: str, value: Any) -> str:
    """Return how to write what a text that is no number seems to mean, or nothing."""
    if span := re.fullmatch(r"(\d+) *(?:\.\.\.?|:|-| to ) *(\d+)", str(value)):
        return f" For {span[1]} to {span[2]}, write '{key}=range({span[1]},{int(span[2]) + 1})'."
    if share := re.fullmatch(r"(\d+\.?\d*) *%", str(value)):
        return f" For {value}, write {float(share[1]) / 100:g}."
    return f" For a range, write '{key}=range(START,STOP,STEP)'." if ":" in str(value) else ""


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
