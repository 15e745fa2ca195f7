"""Building blocks: an estimator, contamination, correlation, distribution or metric, configured."""

import functools
import inspect
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tsgs.core.code_hash import digest, is_ours
from tsgs.core.errors import StudyError, unknown
from tsgs.study.config.overrides import MAX_VALUES, values_of
from tsgs.study.config.settings import CONF, GROUPS, Config, read_yaml
from tsgs.study.plugins import loader as code
from tsgs.study.plugins.declarations import DECLARABLE, take_declarations
from tsgs.study.plugins.fingerprint import Fingerprint, fingerprint
from tsgs.study.plugins.r.method import RMethod, is_r_file, load_r_method
from tsgs.study.plugins.signatures import wants_of


@dataclass(frozen=True)
class Block:
    """A function or class with one value for each of its parameters."""

    name: str
    label: str
    target: str
    plugin: Any
    params: dict[str, Any]
    shown: dict[str, Any]  # the settings that get a column in the results
    wants: dict[str, str]  # parameter -> offer
    subject: Any  # all that `code` names
    declared: dict[str, Any]
    depends_on: Sequence[str] = ()  # the files that its settings name
    is_packaged: bool = False  # the packaged block of this name, whatever its parameters

    @functools.cached_property
    def code(self) -> Fingerprint:
        """The code behind it. Reading that takes a while, and a single fit has no use for it."""
        return fingerprint(self.subject)

    @functools.cached_property
    def id(self) -> str:
        """A name for all that determines this block's results."""
        return digest(self.name, self.target, self.code.digest)

    @property
    def ours(self) -> bool:
        """Whether this is part of the package, and so known to leave its arguments alone."""
        return is_ours(self.target)

    def __call__(self, **offers: Any) -> Any:
        return self.plugin(**{name: offers[key] for name, key in self.wants.items()}, **self.params)

    def describe(self) -> dict[str, Any]:
        """Return the plain facts that the store keeps."""
        keys = ["id", "name", "label", "target", "params", "shown"]
        keys += ["depends_on"] if self.depends_on else []
        return {key: getattr(self, key) for key in keys} | {"code": self.code.digest}


def catalogue(group: str, folders: tuple[Path, ...]) -> dict[str, Path]:
    """Return the file of each named block of a group."""
    files = (
        path for folder in reversed(folders) for path in sorted(folder.glob(f"{group}/*.yaml"))
    )
    return {path.stem: path for path in files}


def chosen_blocks(config: Config, group: str, elsewhere: Collection[Any] = ()) -> list[Block]:
    """Return the blocks that the config chooses from a group, one for each point of a sweep.

    `elsewhere` holds those that other cases choose, which may have settings too.
    """
    entries = _named_entries(config.settings[GROUPS[group]], group)
    given: dict[str, dict[str, list[Any]]] = {}
    for key, values in config.settings.items():
        if key.startswith(group + "."):
            name, parameter = _owner(key.removeprefix(group + "."), entries)
            given.setdefault(name, {})[parameter] = values
    files = catalogue(group, config.folders)
    known = {*files, *(name for name in given if "_target_" in given[name])}

    for name in [*entries, *given]:
        if name not in known and "." not in name and entries.get(name) is None:
            raise unknown(group, name, known)
        # A file may define spare blocks, or tune one that an override has since left out.
        spare = GROUPS[group] in config.overridden or "_target_" in given.get(name, {})
        typed = any(key.startswith(f"{group}.{name}.") for key in config.overridden)
        if name not in entries and name not in elsewhere and (typed or not spare):
            raise StudyError(f"{group}.{name} is set, but {name!r} is not in {GROUPS[group]}.")

    blocks = []
    for name, plugin in entries.items():
        stored = read_yaml(files[name]) if name in files and plugin is None else {}
        own = given.get(name, {})
        settings = {key: values_of(f".{key}", value) for key, value in stored.items()} | own
        replaces_ours = name in catalogue(group, (CONF,)) and CONF not in files[name].parents
        explicit = set(settings if replaces_ours else own)
        is_packaged = bool(stored) and CONF in files[name].parents and "_target_" not in own
        swept = _sweep(group, name, plugin, settings, explicit, config.folders)
        blocks += [replace(block, is_packaged=is_packaged) for block in swept]
    labels = {block.name: block.label for block in blocks}
    for label in labels.values():
        if list(labels.values()).count(label) > 1:
            raise StudyError(f"Two {group}s have the label {label!r}. Give one another label.")
    return blocks


def make_block(
    group: str,
    name: str,
    target: str,
    plugin: Any,
    params: dict[str, Any],
    shown: Collection[str] = (),
    dependencies: Sequence[str] = (),
    **facts: Any,
) -> Block:
    """Check the parameters against the plug-in's signature and work out what else it needs.

    `dependencies` are the digests of the other files that it reads.
    """
    params = dict(params)
    declared = take_declarations(group, name, target, plugin, params)
    wants = wants_of(group, name, plugin, params)
    # A parameter that is set to its default changes nothing, and so costs no refit.
    usual = inspect.signature(plugin).parameters if callable(plugin) else {}
    changed = {
        key: value
        for key, value in sorted(params.items())
        if key not in usual or key == "random_state" or repr(usual[key].default) != repr(value)
    }
    subject = plugin.identity if isinstance(plugin, RMethod) else plugin
    facts = {"label": name, "declared": declared} | facts
    facts["subject"] = (subject, changed, *dependencies)
    facts["shown"] = {f"{group}.{name}.{key}": params[key] for key in params if key in shown}
    return Block(name=name, target=target, plugin=plugin, params=params, wants=wants, **facts)


def _owner(key: str, names: Collection[str]) -> tuple[str, str]:
    """Split NAME.PARAMETER. An R file also goes by its stem, and R's parameters may hold dots."""
    for name in filter(is_r_file, names):
        for prefix in (name, Path(name).name, Path(name).stem):
            if key.startswith(f"{prefix}.") and prefix not in set(names) - {name}:
                return name, key.removeprefix(f"{prefix}.")
    owner, _, parameter = key.rpartition(".")
    return owner, parameter


def _named_entries(entries: list[Any], group: str) -> dict[str, Any]:
    """Map each name to its Python object, or to None where it has yet to be looked up."""
    named: dict[str, Any] = {}
    for entry in entries:
        if isinstance(entry, Mapping):
            named |= entry
        elif isinstance(entry, str):
            named[entry] = None
        elif isinstance(entry, Path):
            named[str(entry)] = None
        elif callable(entry) or hasattr(entry, "fit"):
            name = getattr(entry, "__name__", type(entry).__name__)
            if name in named:
                raise StudyError(f"Two {group}s are called {name!r}. Pass {{label: object, ...}}.")
            named[name] = entry
        else:
            raise StudyError(f"{GROUPS[group]} must hold names, not {entry!r}.")
    return named


def _sweep(
    group: str,
    name: str,
    plugin: Any,
    settings: dict[str, list[Any]],
    explicit: set[str],
    folders: tuple[Path, ...],
) -> list[Block]:
    label = settings.pop("label", [Path(name).name if is_r_file(name) else name])[0]
    target, files = settings.pop("_target_", [plugin or name])[0], settings.pop("depends_on", [])
    if group == "estimator" and isinstance(target, str) and is_r_file(target):
        plugin = load_r_method(target, folders)
        plugin.check_parameters(name, settings.keys() - set(DECLARABLE[group]))
    elif isinstance(target, str):
        plugin = code.resolve(target, folders)
    else:
        plugin, kind = target, target if hasattr(target, "__qualname__") else type(target)
        target = f"{kind.__module__}.{kind.__qualname__}"
    if math.prod(map(len, settings.values())) > MAX_VALUES:
        raise StudyError(f"The sweep over {group}.{name} has more than {MAX_VALUES:,} points.")
    blocks, watched = [], code.dependencies(plugin, files, folders)
    for values in itertools.product(*settings.values()):
        params = dict(zip(settings, values, strict=True))
        shown = [key for key in params if key in explicit or len(settings[key]) > 1]
        facts = {"label": str(label), "depends_on": list(map(str, files))}
        blocks.append(make_block(group, name, target, plugin, params, shown, watched, **facts))
    return list({block.id: block for block in blocks}.values()) if blocks[1:] else blocks
