"""Having Hydra compose an experiment's file with those that its defaults list names.

Hydra reads our files through a source of ours, which gives each setting one spelling that it can
merge. Our files may write `estimator.tsgs.alpha` for a nested key. They also use `correlation` both
to choose blocks and to hold their parameters, so the choice moves to a key of its own inside it.

This is the one module that uses Hydra's private names. Its loader is used without `GlobalHydra`,
which belongs to the caller's own application if there is one.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.types import RunMode
from hydra.version import VersionBase, setbase
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsgs.core.errors import StudyError
from tsgs.core.files import read_text
from tsgs.study.config.layers import (
    GROUP_OF,
    Layer,
    flatten,
    holds_parameters,
    merge,
    merge_values,
    unsupported_hydra_key,
)
from tsgs.study.config.read import load_yaml
from tsgs.study.plugins.block import GROUPS

# OmegaConf cannot merge a dict with a list, so each kind of choice has its own key.
_LISTED, _INLINE = "_listed_", "_inline_"
_CHOICE = "choose "  # begins the name of an option that stands for a choice of blocks


class Composition(NamedTuple):
    """The flat settings of an experiment, and Hydra's facts that interpolations may refer to."""

    settings: Layer
    hydra: dict[str, Any]


def compose(path: Path, folders: Sequence[Path], group_overrides: Sequence[str]) -> Composition:
    """Compose a file, looking for the files that it names beside it and then in the folders."""
    Plugins.instance().register(StudySource)
    setup_globals()  # the resolver ${now:...}
    search_path = create_config_search_path(None)
    for folder in reversed(dict.fromkeys([path.parent, *folders])):
        search_path.prepend("study", f"{StudySource.scheme()}://{folder}")
    loader = ConfigLoaderImpl(search_path)
    try:
        with _version_base("1.3"):
            config = loader.load_configuration(
                path.name, ["hydra.job.name=study", *group_overrides], RunMode.RUN
            )
    except RecursionError:
        raise StudyError(
            f"{path}, or a file that it names, names itself in its defaults. Give it another name."
        ) from None
    except StudyError:
        raise
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        reason = str(error) or str(error.__cause__)
        reason = " ".join(reason.partition("Config search path:")[0].split())
        raise StudyError(f"Cannot compose {path}: {reason}") from None
    tree: Any = OmegaConf.to_container(config)
    facts = tree.pop("hydra")
    facts["job"] |= {"name": path.stem, "config_name": path.stem}
    return Composition(as_layer(tree), {key: facts[key] for key in ("job", "runtime")})


@contextlib.contextmanager
def _version_base(version: str) -> Iterator[None]:
    """Set the one global that Hydra's loader reads, and restore the caller's afterwards."""
    theirs = VersionBase.instance().version_base
    setbase(version)
    try:
        yield
    finally:
        VersionBase.instance().version_base = theirs


class StudySource(ConfigSource):
    """A folder of study files."""

    @staticmethod
    def scheme() -> str:
        return "tsgs"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return f"/{_CHOICE}" in config_path or self._file(config_path) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        return sorted(path.stem for path in Path(self.path, config_path).glob("*.yaml"))

    def load_config(self, config_path: str) -> ConfigResult:
        group, is_choice, names = config_path.partition(f"/{_CHOICE}")
        if is_choice:
            header: dict[str, str | None] = {"package": "_global_"}
            content = _mergeable({GROUPS[GROUP_OF[group]]: names.split(",")})
        else:
            header, content = self._read(config_path)
        return ConfigResult(self.provider, self.full_path(), OmegaConf.create(content), header)

    def _file(self, config_path: str) -> Path | None:
        files = (Path(self.path, config_path + suffix) for suffix in (".yaml", ".yml", ""))
        return next(filter(Path.is_file, files), None)

    def _read(self, config_path: str) -> tuple[dict[str, str | None], dict[str, Any]]:
        path = self._file(config_path)
        assert path is not None
        # Hydra itself would overlook this line below a comment.
        lines = re.findall(r"(?m)^#\s*@package\b.*", read_text(path))
        content, header = load_yaml(path), self._get_header_dict("\n".join(lines))
        group = config_path.rpartition("/")[0]
        if header["package"] is None and group.partition("/")[0] == "..":
            header["package"] = "_global_"
        package = header["package"] or group or "_global_"
        if package.removeprefix("_global_.").partition(".")[0] == "hydra":
            raise unsupported_hydra_key(f"@package {package}")
        defaults = content.pop("defaults", None) or []
        if not isinstance(defaults, list):
            raise StudyError(f"In {path}, defaults must be a list.")
        if package == "_global_":
            content = _mergeable(content)
        if defaults:
            last = [] if "_self_" in defaults else ["_self_"]  # Hydra's order, without its warning
            content["defaults"] = [*(self._default(entry, group) for entry in defaults), *last]
        return header, content

    def _default(self, entry: Any, parent_group: str) -> Any:
        """Turn an entry such as `correlation: ar1` into a choice of blocks by their names."""
        if not (isinstance(entry, dict) and len(entry) == 1):
            return entry
        ((key, option),) = entry.items()
        group = str(key).split()[-1]
        if group.lstrip("/").startswith("hydra/"):
            raise unsupported_hydra_key(group)
        is_top_level = group.startswith("/") or not parent_group
        if not (is_top_level and group.lstrip("/") in GROUP_OF and option not in (None, "???")):
            return entry
        return {key: _CHOICE + ",".join(map(str, option if isinstance(option, list) else [option]))}


def _mergeable(content: dict[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {"n": None} if "n_per_p" in content else {}
    for key, value in content.items():
        group, _, rest = key.partition(".")
        if group == "hydra":  # flat keys stay out of Hydra's own node
            entry = flatten({key: value})
        elif group in GROUPS and rest:
            name, _, parameter = rest.rpartition(".")
            entry = {group: {name: {parameter: value}} if name else {parameter: value}}
        elif key in GROUP_OF and not (key in GROUPS and holds_parameters(value)):
            listed, inline = (None, value) if isinstance(value, Mapping) else (value, None)
            entry = {GROUP_OF[key]: {_LISTED: listed, _INLINE: inline}}
        else:
            entry = {key: value}
        tree = merge_values(tree, entry)
    return tree


def as_layer(composed: dict[str, Any]) -> Layer:
    """Return the flat settings of a tree that Hydra has composed from such files."""
    choices = {}
    for group, setting in GROUPS.items():
        if isinstance(node := composed.get(group), dict) and _LISTED in node:
            listed, inline = node.pop(_LISTED), node.pop(_INLINE)
            choices[setting] = listed if inline is None else inline
            if not node:
                del composed[group]
    return merge(flatten(choices), flatten(composed))
