"""The values of a setting: Hydra's override syntax, sweeps and interpolation."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsgs.core.errors import StudyError

MAX_VALUES = 10_000  # of one setting

_SWEEP = re.compile(r",|^(range|choice|sort|shuffle|int|float)\(")


def values_of(key: str, value: Any) -> list[Any]:
    """Return the values that a setting stands for: a list's, a sweep's, or just itself."""
    if isinstance(value, str) and _SWEEP.search(value) and not key.endswith(".label"):
        value = parse_override(f"{key}={value}")[1]
    if not isinstance(value, list | tuple | range | np.ndarray):
        value = [value]
    values = _at_most(key, value)
    if "." not in key and any(isinstance(v, list) for v in values):
        values = [one for several in values for one in values_of(key, several)]
    if not values:
        raise StudyError(f"{key} has no values.")
    return [v.item() if isinstance(v, np.generic) else v for v in values]


def parse_override(text: str) -> tuple[str, Any]:
    """Return the key and the value, or the values, of an override."""
    # Hydra is slow to import, and most fits have no override.
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.core.override_parser.types import QuotedString, Transformer
    from hydra.errors import HydraException

    try:
        override = OverridesParser.create().parse_override(text)
        if override.is_delete():
            raise StudyError(f"Cannot delete a setting with {text!r}; give it a value.")
        key = override.key_or_group
        if override.is_sweep_override():
            swept = _at_most(key, override.sweep_iterator(Transformer.identity))
            return key, [v.text if isinstance(v, QuotedString) else v for v in swept]
        value = override.value()
        is_text = isinstance(value, str) and "${" not in value
        return key, [value] if is_text else value  # a list is not parsed again
    except (HydraException, AssertionError) as error:
        reason = str(error).partition("\n")[0]
        raise StudyError(
            f"Cannot read the override {text!r} ({reason}). Write key=value, key=[a,b] or "
            "key='range(1,21)'."
        ) from None


def _at_most(key: str, values: Iterable[Any]) -> list[Any]:
    first = list(itertools.islice(values, MAX_VALUES + 1))
    if len(first) > MAX_VALUES:
        raise StudyError(f"{key} has more values than the limit of {MAX_VALUES:,}.")
    return first


def plain(value: Any) -> Any:
    """Return OmegaConf's containers as dicts and lists, with their interpolations resolved."""
    if not OmegaConf.is_config(value):
        return value
    try:
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise StudyError(f"Cannot read the config: {str(error).splitlines()[0]}") from None


def unresolved(config: Any) -> Any:
    """Return a config as a dict. What refers to its own keys is left for after the overrides."""
    if not OmegaConf.is_config(config):
        return config
    raw: Any = OmegaConf.to_container(config)

    def merged(given: Any, resolved: Any) -> Any:
        if isinstance(given, dict):
            return {key: merged(value, resolved[key]) for key, value in given.items()}
        if isinstance(given, list):
            return [merged(*pair) for pair in zip(given, resolved, strict=True)]
        return given if set(re.findall(r"\$\{(\w+)\}", str(given))) & set(raw) else resolved

    return merged(raw, plain(config))


def interpolated(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Resolve each ${key} among flat settings, whose keys may hold dots."""

    def refers(value: Any) -> bool:
        if isinstance(value, list | dict):
            return any(map(refers, value.values() if isinstance(value, dict) else value))
        return isinstance(value, str) and "${" in value

    if not any(map(refers, settings.values())):
        return dict(settings)
    # `correlation` and `correlation.ar1.rho` cannot both stand in one tree, so dots are masked.
    masked = {key: key.replace(".", "__") for key in settings}

    def prepared(value: Any) -> Any:
        if isinstance(value, list):
            return [prepared(item) for item in value]
        if isinstance(value, str):
            return re.sub(r"(?<=\$\{)[\w.]+(?=\})", lambda key: masked.get(key[0], key[0]), value)
        return value

    tree = OmegaConf.create(flags={"allow_objects": True})
    for key, value in settings.items():
        tree[masked[key]] = prepared(value[0] if type(value) is list and len(value) == 1 else value)
    resolved = {}
    for key in (key for key, value in settings.items() if refers(value)):
        try:
            resolved[key] = plain(tree[masked[key]])
        except OmegaConfBaseException as error:
            raise StudyError(f"Cannot resolve {key}: {str(error).splitlines()[0]}") from None
    return dict(settings) | resolved


def hint_for(key: str, value: Any) -> str:
    """Return how to write what a text that is no number seems to mean, or nothing."""
    if span := re.fullmatch(r"(\d+) *(?:\.\.\.?|:|-| to ) *(\d+)", str(value)):
        return f" For {span[1]} to {span[2]}, write '{key}=range({span[1]},{int(span[2]) + 1})'."
    if share := re.fullmatch(r"(\d+\.?\d*) *%", str(value)):
        return f" For {value}, write {float(share[1]) / 100:g}."
    return f" For a range, write '{key}=range(START,STOP,STEP)'." if ":" in str(value) else ""
