"""From the settings of a group to its blocks: one for each name and each point of its sweep."""

import contextlib
import functools
import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from tsgs.core.errors import StudyError, unknown
from tsgs.study.config.layers import merge_sweeps, merge_values
from tsgs.study.config.overrides import MAX_VALUES, values_of
from tsgs.study.config.read import CONF, EXPERIMENTS, block_files, hint, load_yaml
from tsgs.study.config.resolve import Config, Settings, interpolate
from tsgs.study.plugins.block import GROUPS, Block, make_block
from tsgs.study.plugins.code import UserCode
from tsgs.study.plugins.r_bridge import RFunction, is_r_file
from tsgs.study.plugins.source import find_source


def blocks_by_case(config: Config, group: str) -> list[list[Block]]:
    """Return the blocks of each case. Cases share them where they can, so a file is read once."""
    cases = config.cases or [config]
    anywhere = [name for case in [config, *cases] for name in case.settings[GROUPS[group]]]
    anywhere = anywhere if config.cases else []
    made: dict[Any, list[Block]] = {}
    keys = [
        tuple((k, *map(_identity, v)) for k, v in case.settings.items() if k.startswith(group))
        for case in cases
    ]
    for key, case in zip(keys, cases, strict=True):
        if key not in made:
            made[key] = chosen_blocks(case, group, anywhere)
    targets: dict[str, str] = {}
    for block in itertools.chain(*made.values()):
        if targets.setdefault(block.name, block.source.target) != block.source.target:
            raise _one_name_for_two(group, block.name)
    return [made[key] for key in keys]


def _one_name_for_two(group: str, name: str) -> StudyError:
    return StudyError(
        f"Two {group}s are called {name!r}. Name them apart, from Python as {{name: object}}."
    )


def _identity(value: Any) -> Any:
    return repr(value) if isinstance(value, str | int | float) else id(value)


def chosen_blocks(config: Config, group: str, elsewhere: Collection[Any] = ()) -> list[Block]:
    """Return the blocks that the config chooses from a group.

    `elsewhere` holds the names that other cases choose, which may have parameters too.
    """
    chosen = by_name(config.settings[GROUPS[group]], group)
    parameters = _parameters_by_name(config, group, chosen)
    files = block_files(group, config.code.folders)
    _check_names(config, group, chosen, parameters, files, elsewhere)
    blocks = []
    for name, plugin in chosen.items():
        given, file = parameters.get(name, {}), files.get(name) if plugin is None else None
        if file and CONF in file.parents and "_target_" in given:  # it may only share our name
            file = file if given["_target_"] == [read_yaml(file)["_target_"]] else None
        blocks += _sweep(group, name, plugin, file, given, config.code)
    labels = list({block.name: block.label for block in blocks}.values())
    for label in labels:
        if labels.count(label) > 1:
            raise StudyError(f"Two {group}s have the label {label!r}. Give one another label.")
    return blocks


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a YAML file whose interpolations refer only to its own keys."""
    return interpolate(load_yaml(path))


@functools.cache
def packaged_blocks(group: str) -> dict[str, dict[str, Any]]:
    """Return the settings of each packaged block of a group, by name."""
    return {name: read_yaml(path) for name, path in block_files(group, (CONF,)).items()}


def by_name(entries: list[Any], group: str) -> dict[str, Any]:
    """Map each name to its Python object, or to None where it has yet to be looked up."""
    named: dict[str, Any] = {}
    for entry in entries:
        if isinstance(entry, Mapping):
            named |= entry
        elif isinstance(entry, str | Path):
            named[str(entry)] = None
        elif callable(entry) or hasattr(entry, "fit"):
            name = getattr(entry, "__name__", type(entry).__name__)
            if name in named:
                raise _one_name_for_two(group, name)
            named[name] = entry
        else:
            raise StudyError(f"{GROUPS[group]} must hold names, not {entry!r}.")
    return named


def _parameters_by_name(config: Config, group: str, chosen: Collection[str]) -> dict[str, Settings]:
    parameters: dict[str, Settings] = {}
    for key, values in config.settings.items():
        if key.startswith(f"{group}."):
            name, parameter = _split_key(key.removeprefix(f"{group}."), chosen, config.code)
            parameters.setdefault(name, {})[parameter] = values
    return parameters


def _split_key(key: str, chosen: Collection[str], code: UserCode) -> tuple[str, str]:
    """Split NAME.PARAMETER, in which both may hold dots. An R file also goes by its stem."""
    owner, _, last = key.rpartition(".")
    spellings = {
        short: name
        for name in filter(is_r_file, chosen)
        for short in (Path(name).name, Path(name).stem)
    } | {name: name for name in chosen}
    prefix = max((s for s in spellings if key.startswith(f"{s}.")), key=len, default=None)
    if prefix is None:
        return owner, last
    if prefix != owner and not is_r_file(spellings[prefix]):
        with contextlib.suppress(Exception):  # `tsgs.HSD` is a block, not a parameter of `tsgs`
            code.resolve(owner)
            return owner, last
    return spellings[prefix], key.removeprefix(f"{prefix}.")


def _check_names(
    config: Config,
    group: str,
    chosen: dict[str, Any],
    parameters: dict[str, Settings],
    files: Collection[str],
    elsewhere: Collection[Any],
) -> None:
    """Refuse a name that does not exist, and parameters that would have no effect."""
    defined = {name for name in parameters if "_target_" in parameters[name]}
    for name in [*chosen, *parameters]:
        if name not in {*files, *defined} and "." not in name and chosen.get(name) is None:
            raise hint(group, name) or unknown(group, name, {*files, *defined})
        if name in chosen or name in elsewhere:
            continue
        # A file may define spare blocks, or tune one that an override has since left out. It may
        # also inherit from a packaged experiment the parameters of one that it does not choose.
        is_inherited = {f"{group}.{name}.{key}" for key in parameters[name]} <= _packaged_keys()
        is_left_out = GROUPS[group] in config.overridden or config.is_archive
        is_spare = name in defined or is_left_out or is_inherited
        if not is_spare or any(key.startswith(f"{group}.{name}.") for key in config.overridden):
            raise StudyError(f"{group}.{name} is set, but {name!r} is not in {GROUPS[group]}.")


@functools.cache
def _packaged_keys() -> set[str]:
    return {key for path in EXPERIMENTS.glob("*.yaml") for key in load_yaml(path)}


def _sweep(
    group: str,
    name: str,
    plugin: Any,
    file: Path | None,
    given: Settings,
    code: UserCode,
) -> list[Block]:
    """Return a block for each combination of the values that its file and the config give."""
    # A preset counts as part of the block's file, so its label stands for those values too.
    given = dict(given)
    preset, *others = given.pop("_preset_", [{}])
    if others or not isinstance(preset, dict):
        raise StudyError(f"{group}.{name}._preset_ must be one mapping of parameters to values.")
    settings = _with_file((read_yaml(file) if file else {}) | preset, given)
    file_is_packaged = file is not None and CONF in file.parents
    # Changed parameters get a column in the results, as do those of a file that hides one of ours.
    hides_ours = name in packaged_blocks(group) and not file_is_packaged
    changed = set(settings if hides_ours else given)
    if len(settings.get("_target_", [])) > 1:
        raise _one_name_for_two(group, name)
    label = settings.pop("label", [Path(name).name if is_r_file(name) else name])[0]
    settings.pop("_partial_", None)
    source = find_source(group, name, settings.pop("_target_", [plugin or name])[0], code)
    plugin, depends_on = source.plugin, settings.pop("depends_on", [])
    for key in set(getattr(plugin, "list_parameters", ())) & set(settings):
        if not all(type(v) is list and all(type(row) is list for row in v) for v in settings[key]):
            settings[key] = [
                [row.tolist() if hasattr(row, "tolist") else row for row in settings[key]]
            ]
    if math.prod(map(len, settings.values())) > MAX_VALUES:
        raise StudyError(f"The sweep over {group}.{name} has more than {MAX_VALUES:,} points.")
    twins = [
        block for block in packaged_blocks(group).values() if block["_target_"] == source.target
    ]
    inherited = twins[0] if len(twins) == 1 else {}
    blocks = []
    for values in itertools.product(*settings.values()):
        flat = dict(zip(settings, values, strict=True))
        params = _nested(flat, keep_dots=isinstance(plugin, RFunction))
        block = make_block(
            group, name, source, params | {"depends_on": depends_on}, code, inherited
        )
        shown = {
            f"{group}.{name}.{key}": value
            for key, value in flat.items()
            if (key in changed or len(settings[key]) > 1)
            and key.split(".")[0] not in block.declared
        }
        is_packaged = file_is_packaged and "_target_" not in given
        label_of_block = f"{label} (oracle)" if block.is_oracle else str(label)
        blocks.append(replace(block, label=label_of_block, shown=shown, is_packaged=is_packaged))
    return list({block.id: block for block in blocks}.values()) if blocks[1:] else blocks


def _with_file(stored: dict[str, Any], given: Settings) -> Settings:
    settings = {key: values_of(f".{key}", value) for key, value in stored.items()}
    for key, values in given.items():
        settings[key] = merge_sweeps(settings.get(key), values)
    return settings


def _nested(flat: dict[str, Any], *, keep_dots: bool) -> dict[str, Any]:
    """Read `control.tol` as an entry of the dict `control`. In R, it may be a name as it is."""
    params: dict[str, Any] = {}
    for key in sorted(flat, key=lambda key: key.count(".")):
        first, *rest = key.split(".")
        if keep_dots and not isinstance(params.get(first), dict):
            first, rest = key, []
        value = flat[key]
        for part in reversed(rest):
            value = {part: value}
        params[first] = merge_values(params.get(first), value)
    return params
