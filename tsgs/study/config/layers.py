"""Layers of flat settings, such as a file's, a case's and the command line's, and merging them.

A flat key is a setting such as `p`, or a block's parameter such as `estimator.tsgs.alpha`.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsgs.core.errors import StudyError
from tsgs.study.plugins.block import GROUPS

Layer = dict[str, Any]

MAX_INTERPOLATIONS = 2000  # that one key may need
DELETED = object()  # the value of `~key`
GROUP_OF = {setting: group for group, setting in GROUPS.items()} | {g: g for g in GROUPS}


class _InlineBlock(dict[str, Any]):
    """A block written in the list of choices. A later list replaces it whole, as in Hydra."""


def flatten(settings: Mapping[str, Any]) -> Layer:
    """Join nested keys with dots, down to the parameters of blocks and Hydra's own settings."""
    flat: Layer = {}
    for key, value in ((str(key), to_plain(value)) for key, value in settings.items()):
        if key.partition(".")[0] == "hydra" and isinstance(value, Mapping):
            flat |= flatten({f"{key}.{name}": item for name, item in value.items()})
        elif key.startswith("names."):
            name = value[0] if type(value) is list and len(value) == 1 else value
            lay_over(flat, "names", {key.removeprefix("names."): name})
        elif key not in GROUP_OF:
            flat[key] = value
        elif key in GROUPS and holds_parameters(value):
            for name, block in value.items():
                if isinstance(block, Mapping):
                    flat |= {f"{key}.{name}.{parameter}": v for parameter, v in block.items()}
                else:
                    flat[f"{key}.{name}"] = block
        else:
            flat |= _choice(GROUP_OF[key], value)
    return flat


def holds_parameters(value: Any) -> bool:
    """Return whether the value under a group's key sets parameters, and chooses no block."""
    return isinstance(value, Mapping) and "_target_" not in value and not _holds_objects(value)


def merge(*layers: Layer) -> Layer:
    """Lay each layer over those before it. The keys come out in the order of their setting."""
    merged: Layer = {}
    for layer in layers:
        if "n_per_p" in layer and layer["n_per_p"] is not DELETED:
            merged["n"] = None  # the later layer decides how n is given
        for key, value in layer.items():
            if value is DELETED:
                merged = without(merged, key)
            else:
                lay_over(merged, key, value)
    return merged


def merge_values(below: Any, above: Any) -> Any:
    """Merge two dicts key by key, as Hydra does. Any other value replaces the one below it."""
    if type(below) is dict and type(above) is dict:
        return below | {key: merge_values(below.get(key), value) for key, value in above.items()}
    return above


def without(settings: Mapping[str, Any], deleted: str) -> Layer:
    """Return the settings without a dotted key and all that lies under it."""
    kept: Layer = {}
    for key, value in settings.items():
        if deleted.startswith(f"{key}.") and isinstance(value, dict):
            kept[key] = type(value)(without(value, deleted.removeprefix(f"{key}.")))
        elif not f"{key}.".startswith(f"{deleted}."):
            kept[key] = value
    return kept


def expand_inline_blocks(settings: Layer) -> Layer:
    """Give each parameter of an inline block its flat key."""
    expanded: Layer = {}
    for key, value in settings.items():
        if isinstance(value, _InlineBlock):
            for name, item in value.items():
                lay_over(expanded, f"{key}.{name}", item)
        else:
            lay_over(expanded, key, value)
    return expanded


def merge_sweeps(below: Any, above: Any) -> Any:
    """Merge two values, either of which may be a sweep. Dicts are crossed, so no sweep is lost."""
    belows, aboves = (v if type(v) is list else [v] for v in (below, above))
    if not (belows and aboves and all(type(value) is dict for value in belows + aboves)):
        return above
    merged = {repr(v): v for v in (merge_values(b, a) for b in belows for a in aboves)}
    return list(merged.values()) if list in (type(below), type(above)) else merged.popitem()[1]


def lay_over(layer: Layer, key: str, value: Any) -> None:
    """Merge a setting into a layer, and move its key to the end."""
    layer[key] = merge_sweeps(layer.pop(key, None), value)


def _holds_objects(labelled: Mapping[str, Any]) -> bool:
    return all(callable(value) or hasattr(value, "fit") for value in labelled.values())


def _choice(group: str, value: Any) -> Layer:
    """Return a choice of blocks, with a name and a definition for each {_target_: ...} in it."""
    if not isinstance(value, Mapping | list | tuple):
        return {GROUPS[group]: value}
    chosen: list[Any] = []
    flat: Layer = {GROUPS[group]: chosen}
    for entry in [value] if isinstance(value, Mapping) else map(to_plain, value):
        if not isinstance(entry, Mapping) or _holds_objects(entry):
            chosen.append(entry)
            continue
        for label, block in [(None, entry)] if "_target_" in entry else entry.items():
            if not (isinstance(block, Mapping) and "_target_" in block):
                raise StudyError(f"In {GROUPS[group]}, {label!r} needs a _target_.")
            target = str(block["_target_"])
            short = Path(target).name if target.endswith(".R") else target.rpartition(".")[2]
            name = str(label or block.get("label", short))
            if name in chosen:
                raise StudyError(f"Two {group}s are called {name!r}. Give one a label.")
            chosen.append(name)
            flat[f"{group}.{name}"] = _InlineBlock(block)
    return flat


def unsupported_hydra_key(key: str) -> StudyError:
    """Return the error for a setting of Hydra's own that a study does not honour."""
    return StudyError(
        f"{key} is not supported. Of Hydra's own settings, a study takes only hydra.run.dir and "
        "hydra.sweeper.params; --jobs, --dask and --shard take the place of a launcher."
    )


def to_plain(value: Any) -> Any:
    """Return OmegaConf's containers as dicts and lists, with their interpolations resolved."""
    if not OmegaConf.is_config(value):
        return value
    try:
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise StudyError(f"Cannot read the config: {str(error).splitlines()[0]}") from None


def referenced_keys(value: Any) -> set[str]:
    """Return the top-level keys that the interpolations anywhere in a value refer to."""
    if isinstance(value, Mapping | list):
        items = value.values() if isinstance(value, Mapping) else value
        return set().union(*map(referenced_keys, items))
    pattern = r"\$\{ *(?:oc\.[\w.]+: *)?\.*([^.:\[}, ]+)"
    return set(re.findall(pattern, value)) if isinstance(value, str) else set()


def refuse_endless_copies(settings: Mapping[str, Any]) -> None:
    """Count what the interpolations would copy, without making a copy."""
    copied: dict[str, list[str]] = defaultdict(list)  # by the last word of a key, at any depth

    def note(keys: list[str], value: Any) -> None:
        if isinstance(value, Mapping | list):
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                note([*keys, *str(key).split(".")], item)
        elif isinstance(value, str):
            for key in keys:
                copied[key] += re.findall(r"\$\{[^${}]*?([\w-]+)\]? *[,}]", value)

    def count(key: str) -> int:
        if key not in counts:
            counts[key] = 0  # OmegaConf reports a circle
            counts[key] = sum(1 + count(other) for other in copied.get(key, []))
        return counts[key]

    note([], settings)
    counts: dict[str, int] = {}
    for key in list(copied):
        if count(key) > MAX_INTERPOLATIONS:
            raise StudyError(
                f"{key} makes more ${{}} copies than the limit of {MAX_INTERPOLATIONS:,}."
            )
