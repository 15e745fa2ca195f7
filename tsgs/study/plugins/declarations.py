"""What a block says about itself, in its YAML or as attributes of its function or class."""

import inspect
from collections.abc import Mapping
from numbers import Real
from typing import Any

from tsgs.core.errors import StudyError

DECLARABLE = {
    "estimator": ["line"],
    "contamination": ["title"],
    "correlation": [],
    "distribution": [],
    "metric": ["title", "higher_is_better", "target", "ranked"],
}
_TYPES: dict[str, Any] = {
    "line": dict,
    "title": str,
    "higher_is_better": bool,
    "target": Real,
    "ranked": bool,
}


def take_declarations(
    group: str, name: str, plugin: Any, params: Mapping[str, Any], inherited: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a block's declarations, and its parameters without those that are declarations."""
    try:
        signature = set(inspect.signature(plugin).parameters)
    except (TypeError, ValueError):
        signature = set()
    declared, params = {}, dict(params)
    for key in DECLARABLE[group]:
        value = getattr(plugin, key, inherited.get(key))
        if key in params and key not in signature:
            value = params.pop(key)
            if not isinstance(value, _TYPES[key]):
                kind = "number" if key == "target" else _TYPES[key].__name__
                raise StudyError(f"{group}.{name}.{key} must be a {kind}, not {value!r}.")
        if isinstance(value, _TYPES[key]):
            declared[key] = float(value) if key == "target" else value
    if "target" in declared and declared.get("higher_is_better"):
        raise StudyError(f"The metric {name!r} declares both a target and higher_is_better.")
    return declared, params


def why_it_cannot_fit(plugin: Any, n: int, p: int) -> str | None:
    """Return the limit that an estimator declares and a table of this size passes, if any."""
    if callable(getattr(plugin, "min_rows", None)) and n < (least := plugin.min_rows(p)):
        return f"it needs at least {least} rows"
    if p > (most := getattr(plugin, "max_columns", p)):
        return f"it takes at most {most} columns"
    return None
