"""Finding and reading the files of experiments and blocks, in any common encoding."""

import contextlib
import filecmp
import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from tsgs.core.code_hash import PACKAGE
from tsgs.core.errors import StudyError, one_line
from tsgs.core.files import read_text
from tsgs.study.config.overrides import values_of

_ROOT = PACKAGE if (PACKAGE / "conf").is_dir() else PACKAGE.parent  # a wheel, or a checkout
CONF, EXPERIMENTS = _ROOT / "conf", _ROOT / "experiments"

MAX_DEPTH = 40
MAX_COPIES = 20_000  # values that a file's aliases may add to it

_NUMBERS = {
    "int": r"[-+]?(0x[0-9a-fA-F]+|[0-9][0-9_]*)$",
    "float": r"[-+]?(([0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)([eE][-+]?[0-9]+)?|\.(?i:inf|nan))$",
}


def search_folders(*first: Path) -> tuple[Path, ...]:
    """Return the folders that may hold blocks such as estimator/NAME.yaml, the user's first."""
    own = [folder for folder in (*first, Path.cwd()) if folder != EXPERIMENTS]
    return tuple(dict.fromkeys([*(f for folder in own for f in (folder, folder / "conf")), CONF]))


def block_files(group: str, folders: tuple[Path, ...]) -> dict[str, Path]:
    """Return the file of each named block of a group. The first folder that has one wins."""
    return {
        path.stem: _original(path, CONF / group)
        for folder in reversed(folders)
        for path in sorted(folder.glob(f"{group}/*.yaml"))
    }


def experiments() -> dict[str, Path]:
    """Return the experiments by name; one in the working directory hides a packaged one."""
    found = {path.stem: path for path in sorted(EXPERIMENTS.glob("*.yaml"))}
    found |= {path.stem: path for path in sorted(Path.cwd().glob("experiments/*.yaml"))}
    here = {name: Path.cwd() / f"{name}.yaml" for name in found}
    found |= {name: path for name, path in here.items() if path.is_file()}
    return {name: _original(path, EXPERIMENTS) for name, path in found.items()}


def _original(path: Path, packaged_folder: Path) -> Path:
    """Return the packaged file in place of an exact copy, such as one in the repository."""
    packaged = packaged_folder / path.name
    return packaged if packaged.is_file() and filecmp.cmp(path, packaged, shallow=False) else path


def find_experiment(name: str, config_dirs: Sequence[Path]) -> Path | None:
    """Return the file of an experiment that is given by its path or its name, if there is one."""
    is_file_name = name.lower().endswith((".yaml", ".yml"))
    for folder in (*config_dirs, Path.cwd()):
        path = folder / (name if is_file_name else f"{name}.yaml")
        if path.is_file():
            return path.resolve()
    return experiments().get(name)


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


class _Dumper(yaml.SafeDumper):  # type: ignore[misc]
    """Quotes each text that `_Loader` would take for a number."""

    yaml_implicit_resolvers = _Loader.yaml_implicit_resolvers


def dump_yaml(content: Mapping[str, Any]) -> str:
    """Return settings as a file from which `load_yaml` reads the same."""
    options = {"sort_keys": False, "default_flow_style": None, "allow_unicode": True}
    return str(yaml.dump(content, Dumper=_Dumper, **options))


def load_yaml(path: Path) -> dict[str, Any]:
    """Read a file of keys and values, leaving interpolations as they are."""
    try:
        text = read_text(path)
        _check_size(text)
        content = yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, OSError) as error:
        raise StudyError(f"Cannot read {path}: {one_line(error)}") from None
    if not isinstance(content, dict | None):
        raise StudyError(f"{path} must hold keys and values.")
    return {str(key): value for key, value in (content or {}).items()}


def _check_size(text: str) -> None:
    """Measure the document with its aliases expanded, without building it."""
    anchored: dict[str, tuple[int, int]] = {}  # the size and the depth of each finished anchor
    open_nodes: list[list[Any]] = [[None, 0, 0]]  # the anchor, and the size and depth so far
    copies = 0
    for event in yaml.parse(text, _Loader):
        anchor, size, depth = getattr(event, "anchor", None), 0, 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append([anchor, 1, 0])
            anchor = None
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size, depth = open_nodes.pop()
            depth += 1
        elif isinstance(event, yaml.ScalarEvent):
            size = 1
        elif isinstance(event, yaml.AliasEvent):
            if anchor not in anchored:
                raise yaml.YAMLError(f"the alias *{anchor} is undefined, or contains itself")
            size, depth = anchored[anchor]
            copies += size
        if anchor:
            anchored[anchor] = size, depth
        parent = open_nodes[-1]
        parent[1:] = parent[1] + size, max(parent[2], depth)
        if len(open_nodes) - 1 + depth > MAX_DEPTH:
            raise yaml.YAMLError(f"it is nested deeper than the limit of {MAX_DEPTH} levels")
        if copies > MAX_COPIES:
            raise yaml.YAMLError(f"its aliases copy more than the limit of {MAX_COPIES:,} values")


@functools.cache
def default_settings() -> dict[str, list[Any]]:
    """Return the settings that an experiment need not state."""
    return {key: values_of(key, value) for key, value in load_yaml(CONF / "study.yaml").items()}


def usual_settings() -> dict[str, Any]:
    """Return the defaults of the data's settings that have a column only if they are changed."""
    keys = ("correlation", "distribution", "jitter", "missing", "seed")
    return {key: default_settings()[key][0] for key in keys}


def plain(name: str) -> str:
    """Return a name as it is compared with others: MVE-S is mve_s."""
    return re.sub(r"[- ]", "_", name.lower())


def spellings(group: str, files: Mapping[str, Path]) -> dict[str, str]:
    """Return the name of a block for each other `plain` word for it: its label, or the field's."""
    found = dict(_field_words()["aliases"].get(group, {}))
    for name, path in files.items():
        with contextlib.suppress(StudyError):  # a faulty file is reported when it is chosen
            found[plain(str(load_yaml(path).get("label", name)))] = name
    return found | {plain(name): name for name in files}


def hint(kind: str, name: str) -> StudyError | None:
    """Return the error for a word that people try in place of one of ours, if this is one."""
    for words, advice in _field_words()["hints"].get(kind, {}).items():
        if name in words.split():
            return StudyError(f"Unknown {kind} {name!r}. {advice}")
    return None


@functools.cache
def _field_words() -> dict[str, Any]:
    return load_yaml(CONF / "aliases.yaml")


def opening_comment(path: Path) -> str:
    """Return the comment on the first line of a file, which says what it is for."""
    first = read_text(path).partition("\n")[0]
    return (
        first.removeprefix("#").strip() if first.startswith("#") and "@package" not in first else ""
    )
