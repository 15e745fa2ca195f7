"""Reading YAML files, and composing an experiment from its `defaults` list as Hydra does.

Hydra's own composer is one global object, which a caller's application may be using.
"""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import yaml

from tsgs.core.errors import StudyError, one_line
from tsgs.core.text_encoding import decode

_NUMBERS = {
    "int": r"[-+]?(0x[0-9a-fA-F]+|[0-9][0-9_]*)$",
    "float": r"[-+]?(([0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)([eE][-+]?[0-9]+)?|\.(?i:inf|nan))$",
}


class _Loader(yaml.SafeLoader):  # type: ignore[misc]
    """Reads numbers as YAML 1.2 does: 1e-3 is one, 010 is ten, and 1:10 is not seventy."""

    yaml_implicit_resolvers = {
        first: [rule for rule in rules if not rule[0].endswith((*_NUMBERS, "timestamp"))]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1 and key != "<<"]:
            raise yaml.YAMLError(f"the key {repeated[0]!r} stands twice")
        return super().construct_mapping(node, deep)


for _kind, _pattern in _NUMBERS.items():
    _Loader.add_implicit_resolver(
        f"tag:yaml.org,2002:{_kind}", re.compile(_pattern), "+-.0123456789"
    )
_Loader.add_constructor(
    "tag:yaml.org,2002:int", lambda _, node: int(node.value, 16 if "x" in node.value else 10)
)


def load_yaml(path: Path) -> dict[str, Any]:
    """Read a file of keys and values, leaving interpolations as they are."""
    try:
        content = yaml.load(decode(path.read_bytes()), _Loader)
    except (yaml.YAMLError, ValueError, OSError) as error:
        raise StudyError(f"Cannot read {path}: {one_line(error)}") from None
    if not isinstance(content, dict | None):
        raise StudyError(f"{path} must hold keys and values.")
    return {str(key): value for key, value in (content or {}).items()}


def layers(
    path: Path, folders: list[Path], groups: Collection[str], above: tuple[Path, ...] = ()
) -> Iterator[dict[str, Any]]:
    """Yield the settings of a file and of those that it names, in order; the last one wins.

    An entry such as `correlation: ar1`, for one of `groups`, chooses a block by its name.
    """
    if path in above:
        raise StudyError(f"{path} names itself in its defaults. Give it another name.")
    own = load_yaml(path)
    entries = own.pop("defaults", None) or []
    if not isinstance(entries, list):
        raise StudyError(f"In {path}, defaults must be a list.")
    for entry in entries if "_self_" in entries else [*entries, "_self_"]:
        if entry == "_self_":
            yield own
            continue
        for optional, group, names in _choices(entry):
            if group in groups:
                yield {group: names}
                continue
            for name in names:
                file = _find(f"{group}/{name}".lstrip("/"), [path.parent, *folders])
                if file:
                    yield from layers(file, folders, groups, (*above, path))
                elif not optional:
                    raise StudyError(f"Cannot find {name!r}, which the defaults of {path} name.")


def _choices(entry: Any) -> Iterator[tuple[bool, str, list[str]]]:
    """Yield whether an entry is optional, its group and its options. Hydra's own are skipped."""
    group, _, name = str(entry).partition("@")[0].rpartition("/")
    for key, value in entry.items() if isinstance(entry, dict) else [(group, name)]:
        *words, group = str(key).partition("@")[0].split() or [""]
        if value is not None and not group.lstrip("/").startswith("hydra/"):
            yield "optional" in words, group.strip("/"), value if type(value) is list else [value]


def _find(name: str, folders: list[Path]) -> Path | None:
    files = (folder / f"{name}{suffix}" for folder in folders for suffix in (".yaml", ".yml", ""))
    return next((file.resolve() for file in files if file.is_file()), None)
