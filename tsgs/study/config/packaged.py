"""What the package's own conf/ folder holds: default settings, aliases and named blocks."""

import functools
from pathlib import Path
from typing import Any

from tsgs.study.config.interpolation import interpolate
from tsgs.study.config.locations import CONF, block_files
from tsgs.study.config.overrides import values_of
from tsgs.study.config.yaml_reader import load_yaml


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a YAML file whose interpolations refer only to its own keys."""
    return interpolate(load_yaml(path))


@functools.cache
def default_settings() -> dict[str, list[Any]]:
    """Return the settings that an experiment need not state."""
    return {key: values_of(key, value) for key, value in load_yaml(CONF / "study.yaml").items()}


@functools.cache
def aliases(group: str) -> dict[str, str]:
    """Return the names that the literature has for packaged blocks, such as `kl` for `lrt`."""
    return dict(load_yaml(CONF / "aliases.yaml").get(group, {}))


@functools.cache
def packaged_blocks(group: str) -> dict[str, dict[str, Any]]:
    """Return the settings of each packaged block of a group, by name."""
    return {name: read_yaml(path) for name, path in block_files(group, (CONF,)).items()}
