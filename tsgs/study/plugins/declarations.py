"""What a block says about itself, in its YAML or as attributes of its function or class."""

import functools
import inspect
from typing import Any

from tsgs.core.errors import StudyError
from tsgs.study.config.settings import CONF, read_yaml

DECLARABLE = {
    "estimator": ["line"],
    "contamination": ["title"],
    "correlation": [],
    "distribution": [],
    "metric": ["title", "higher_is_better", "ranked"],
}
_KINDS = {"line": dict, "title": str, "higher_is_better": bool, "ranked": bool}


@functools.cache
def packaged(group: str) -> dict[str, dict[str, Any]]:
    """Return the settings of each packaged block of a group, by name."""
    return {path.stem: read_yaml(path) for path in sorted(CONF.glob(f"{group}/*.yaml"))}


def take_declarations(
    group: str, name: str, target: str, plugin: Any, params: dict[str, Any]
) -> dict[str, Any]:
    """Return a block's declarations, taking out of `params` those that stand there."""
    try:
        parameters = set(inspect.signature(plugin).parameters)
    except (TypeError, ValueError):
        parameters = set()
    twins = [block for block in packaged(group).values() if block.get("_target_") == target]
    declared = {}
    for key in DECLARABLE[group]:
        value = getattr(plugin, key, twins[0].get(key) if len(twins) == 1 else None)
        if key in params and key not in parameters:
            value = params.pop(key)
            if not isinstance(value, _KINDS[key]):
                kind = _KINDS[key].__name__
                raise StudyError(f"{group}.{name}.{key} must be a {kind}, not {value!r}.")
        if isinstance(value, _KINDS[key]):
            declared[key] = value
    return declared


def why_it_cannot_fit(plugin: Any, n: int, p: int) -> str | None:
    """Return the limit that an estimator declares and a table of this size passes, if any."""
    if callable(getattr(plugin, "min_rows", None)) and n < (least := plugin.min_rows(p)):
        return f"it needs at least {least} rows"
    if p > (most := getattr(plugin, "max_columns", p)):
        return f"it takes at most {most} columns"
    return None
