"""Resolving `${key}` among flat settings, with OmegaConf."""

import re
from collections.abc import Mapping
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsgs.core.errors import StudyError
from tsgs.study.plugins.block import GROUPS

# `correlation` and `correlation.ar1.rho` cannot both stand in one tree, so the parameters of blocks
# stand under `_correlation` while they are resolved.
_BLOCK_PARAMETER = re.compile(rf"(?<=\$\{{)(?=({'|'.join(GROUPS)})\.)")


def to_plain(value: Any) -> Any:
    """Return OmegaConf's containers as dicts and lists, with their interpolations resolved."""
    if not OmegaConf.is_config(value):
        return value
    try:
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise StudyError(f"Cannot read the config: {str(error).splitlines()[0]}") from None


def to_plain_keeping_own_references(config: Any) -> Any:
    """Return a config as a dict. References to its own keys are left for after the overrides."""
    if not OmegaConf.is_config(config):
        return config
    raw: Any = OmegaConf.to_container(config)

    def choose(given: Any, resolved: Any) -> Any:
        if isinstance(given, dict):
            return {key: choose(value, resolved[key]) for key, value in given.items()}
        if isinstance(given, list):
            return [choose(*pair) for pair in zip(given, resolved, strict=True)]
        return given if referenced_keys(given) & set(raw) else resolved

    return choose(raw, to_plain(config))


def referenced_keys(value: Any) -> set[str]:
    """Return the top-level keys that the interpolations anywhere in a value refer to."""
    if isinstance(value, Mapping | list):
        items = value.values() if isinstance(value, Mapping) else value
        return set().union(*map(referenced_keys, items))
    pattern = r"\$\{ *(?:oc\.[\w.]+: *)?\.*([^.:\[}, ]+)"
    return set(re.findall(pattern, value)) if isinstance(value, str) else set()


def interpolate(
    settings: Mapping[str, Any], context: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return the settings with their interpolations resolved. Those may refer to `context` too."""
    pending = [key for key, value in settings.items() if referenced_keys(value)]
    if not pending:
        return dict(settings)
    nested: dict[str, Any] = {}
    paths = {
        key: _insert(nested, key, value) for key, value in {**(context or {}), **settings}.items()
    }
    resolved = dict(settings)
    for key in pending:
        try:
            node = OmegaConf.create(nested, flags={"allow_objects": True})
            for part in paths[key]:
                node = node[part]
            resolved[key] = to_plain(node)
        except OmegaConfBaseException as error:
            raise StudyError(f"Cannot resolve {key}: {str(error).splitlines()[0]}") from None
    return resolved


def _insert(tree: dict[str, Any], key: str, value: Any) -> list[str]:
    """Put the value of a dotted key into a tree, and return its path there."""
    *parents, last = key.split(".")
    if parents and parents[0] in GROUPS:
        parents[0] = f"_{parents[0]}"
    for depth, part in enumerate(parents):
        if not isinstance(tree.setdefault(part, {}), dict):  # as for R's `scale` and `scale.by`
            parents, last = parents[:depth], ".".join([*parents[depth:], last])
            break
        tree = tree[part]
    tree[last] = _rewritten(value[0] if type(value) is list and len(value) == 1 else value)
    return [*parents, last]


def _rewritten(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rewritten(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rewritten(item) for item in value]
    if isinstance(value, str):  # the resolver `hydra:` works only inside an application
        return _BLOCK_PARAMETER.sub("_", value).replace("${hydra:", "${hydra.")
    return value
