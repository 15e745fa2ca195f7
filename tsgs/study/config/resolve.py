"""Resolving the layers of an experiment into the values of every setting."""

import os
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsgs.core.errors import StudyError, unknown
from tsgs.study.config.compose import RUN_DIR, Layers, is_setting, read_experiment, report_names
from tsgs.study.config.layers import (
    DELETED,
    Layer,
    expand_inline_blocks,
    flatten,
    merge,
    referenced_keys,
    refuse_endless_copies,
    to_plain,
)
from tsgs.study.config.overrides import Override, parse_override, values_of
from tsgs.study.config.read import (
    CONF,
    EXPERIMENTS,
    block_files,
    default_settings,
    experiments,
    find_experiment,
    hint,
    opening_comment,
    plain,
    search_folders,
    spellings,
)
from tsgs.study.plugins.block import GROUPS
from tsgs.study.plugins.code import UserCode

# These can change and leave the study the same experiment.
_EFFORT = {
    "seed",
    "replicates",
    "metrics",
    "timeout",
    "keep_estimates",
    "focus",
    "budget",
    "statistic",
    "names",
}
_STUDY_WIDE = _EFFORT - {"seed", "replicates"} | {"metric", "baseline", "cases"}

Experiment = str | Path | Mapping[str, Any] | None
Settings = dict[str, list[Any]]

# `correlation` and `correlation.ar1.rho` cannot both stand in one tree, so the parameters of blocks
# stand under `_correlation` while they are resolved.
_BLOCK_PARAMETER = re.compile(rf"(?<=\$\{{)(?=({'|'.join(GROUPS)})\.)")


@dataclass(frozen=True)
class Config:
    """An experiment. Every setting is a list of the values to run."""

    name: str
    settings: Settings  # keys such as "p" and "estimator.tsgs.alpha"
    overridden: frozenset[str]  # the keys that an override set
    explicit: frozenset[str]  # the keys that anything but the defaults set
    code: UserCode  # which also knows the folders of the user's files
    report: dict[str, Any]  # the experiment's names for its tables and figures, if they still apply
    is_packaged: bool
    is_archive: bool = False  # so the overrides of its first run are a part of it
    run_dir: Path | None = None  # from hydra.run.dir
    arguments: tuple[str, ...] | None = None  # of `tsgs run`, unless it came as Python objects
    description: str = ""
    case_name: str | None = None
    references: dict[str, str] = field(default_factory=dict)  # settings that are just ${KEY}
    helpers: dict[str, Any] = field(default_factory=dict)  # other keys that those refer to
    cases: tuple["Config", ...] = ()  # each with all the settings around it

    def describe(self, state: Callable[["Config"], Layer] | None = None) -> Layer:
        """Return the settings as a file would state them. `state` spells those of one config."""
        state = state or _plain_settings
        cases = [state(case) for case in self.cases]
        # A case cannot take a setting back, so one that some case lacks is not shared.
        shared = {key: v for key, v in state(self).items() if all(key in own for own in cases)}
        differences = []
        for case, own in zip(self.cases, cases, strict=True):
            keys = [key for key in own if key not in shared or repr(own[key]) != repr(shared[key])]
            keys += ["n"] if "n_per_p" in keys else []  # which would otherwise unset it
            name = {"name": case.case_name} if case.case_name else {}
            differences.append(name | {key: own[key] for key in keys})
        return shared | ({"cases": differences} if cases else {})


def _plain_settings(config: Config) -> Layer:
    return {key: _named(v[0] if len(v) == 1 else v) for key, v in config.settings.items()}


def _named(value: Any) -> Any:
    """Put its name in place of each Python object, whose `repr` may show data or an address."""
    if isinstance(value, Mapping):
        return {key: _named(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_named, value))
    if value is None or isinstance(value, str | Real | Path):
        return value
    return getattr(value, "__qualname__", type(value).__qualname__)


def load_config(
    experiment: Experiment,
    overrides: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    reductions: Mapping[str, Any] | None = None,
    config_dirs: Sequence[Path] = (),
    *,
    packaged_only: bool = False,
    is_archive: bool = False,
) -> Config:
    """Combine the defaults, an experiment (a name, file or mapping), overrides and settings.

    `reductions` are settings that make the study smaller and leave it the same experiment. With
    `packaged_only`, no file of the user's can stand in for a block.
    """
    extra = tuple(folder.resolve() for folder in config_dirs)
    source: Path | Mapping[str, Any]
    if isinstance(experiment, str | Path):
        if (path := find_experiment(str(experiment), extra)) is None:
            is_file_name = str(experiment).lower().endswith((".yaml", ".yml"))
            absent = StudyError(f"There is no file {experiment}.")
            raise absent if is_file_name else unknown("experiment", str(experiment), experiments())
        source, name, folders = path, path.stem, search_folders(path.parent, *extra)
    else:
        source, name, folders = experiment or {}, "study", search_folders(*extra)
    folders = (CONF,) if packaged_only else folders
    changes = [*map(parse_override, overrides), *map(_as_override, (settings or {}).items())]
    is_packaged = isinstance(source, Path) and source.parent == EXPERIMENTS
    empty = Config(
        name, {}, frozenset(), frozenset(), UserCode(folders), report_names(source), is_packaged
    )
    if isinstance(source, Path):
        empty = replace(empty, description=opening_comment(source), is_archive=is_archive)
    if (experiment is None or isinstance(experiment, str | Path)) and not settings:
        words = [] if experiment is None else [name if packaged_only else str(experiment)]
        words += overrides
        words += [f"{key}={value}".replace(" ", "") for key, value in (reductions or {}).items()]
        words += [f"--config-dir={folder}" for folder in config_dirs]
        empty = replace(empty, arguments=tuple(words))
    try:
        configs = [
            _configure(empty, layers, flatten(reductions or {}))
            for layers in read_experiment(source, changes, folders)
        ]
    except RecursionError:
        raise StudyError("The settings are nested too deeply.") from None
    return configs[0] if len(configs) == 1 else _as_cases(configs)


def with_optional_experiment(
    first: Experiment, overrides: Sequence[str]
) -> tuple[Experiment, Sequence[str]]:
    """Return the experiment and the overrides, where the first argument may be an override too."""
    is_override = isinstance(first, str) and re.match(r"[+~]*[\w.]+=|~\w", first)
    is_file = is_override and any(map(os.path.exists, [str(first), f"{first}.yaml"]))
    return (None, [str(first), *overrides]) if is_override and not is_file else (first, overrides)


def run_command(arguments: Iterable[str]) -> str:
    """Return `tsgs run` with these arguments, as this system's shell reads it."""
    words = ["tsgs", "run", *arguments]
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(w if re.fullmatch(r"[\w=./:\\-]+", w) else f'"{w}"' for w in words)


def _as_override(setting: tuple[str, Any]) -> Override:
    key, value = setting
    options = value if isinstance(value, list | tuple) else [value]
    return Override(key, value, False, [f"{key}={o}" for o in options if isinstance(o, str)])


def _configure(config: Config, layers: Layers, reductions: Layer) -> Config:
    """Fill a config with the settings of some layers, and with its cases."""
    file, changes = merge(layers.file, reductions), layers.sweeper | layers.overrides
    helpers = referenced_keys([file, changes])

    def resolve(*some: Layer) -> Settings:
        return _resolve_settings(some, config.code.folders, helpers, layers.hydra)[0]

    settings = resolve(file, changes)
    run_dir = settings.pop(RUN_DIR, [None])[0]
    report = {}
    if config.report and "cases" not in changes and not layers.is_another_choice:
        original = resolve(layers.file, layers.sweeper)
        if _same_design(resolve(file, layers.sweeper), settings):
            # A file that leaves k to its cases has no one grid that a run could fall short of.
            grid = original["k"] if "k" in file or "cases" not in file else []
            full = {"replicates": original["replicates"][0], "k": grid}
            report = {"full": full} | config.report
    config = replace(
        config,
        settings=settings,
        overridden=frozenset(expand_inline_blocks(merge(changes))),
        explicit=frozenset(merge(file, changes)),
        report=report,
        run_dir=None if run_dir is None else Path(str(run_dir)).expanduser(),
    )
    # A case overrides the settings around it. Those given later than the cases override them.
    below, above = ([file, changes], []) if "cases" in changes else ([file], [changes])
    cases = []
    for case in _read_cases(changes.get("cases", file.get("cases"))):
        name = case.pop("name", None)
        own, values = _resolve_settings(
            [*below, case, *above], config.code.folders, helpers, layers.hydra
        )
        own.pop(RUN_DIR, None)
        explicit, case_name = config.explicit | set(case), None if name is None else _text(name)
        references = _references(merge(*below, case, *above), own, config.code.folders)
        used = {k: v for k, v in values.items() if k.split(".")[0] in referenced_keys(references)}
        cases.append(
            replace(
                config,
                settings=own,
                explicit=explicit,
                case_name=case_name,
                references=references,
                helpers=used,
            )
        )
    return replace(config, cases=tuple(cases))


def _references(merged: Layer, settings: Settings, folders: tuple[Path, ...]) -> dict[str, str]:
    """Return the estimators' parameters that copy one value from elsewhere, as they are written."""
    written: Settings = {
        key: [value]
        for key, value in expand_inline_blocks(merged).items()
        if key.startswith("estimator.") and isinstance(value, str) and referenced_keys(value)
    }
    written["estimators"] = settings["estimators"]
    _use_full_keys(written, "estimator", folders)
    del written["estimators"]
    return {key: text for key, (text,) in written.items() if len(settings[key]) == 1}


def _text(name: Any) -> str:
    if isinstance(name, list | dict):
        raise StudyError(f"The name of a case must be a text, not {name!r}.")
    return str(name)


def _same_design(first: Settings, second: Settings) -> bool:
    keys = (first.keys() | second.keys()) - _EFFORT - {RUN_DIR}
    return all(first.get(key) == second.get(key) for key in keys)


def _as_cases(configs: list[Config]) -> Config:
    """Join the points of a sweep over config groups into one study, with a case for each."""
    first = configs[0]
    for config in configs:
        for key in config.settings.keys() | first.settings.keys():
            differs = config.settings.get(key) != first.settings.get(key)
            if differs and key.partition(".")[0] in _STUDY_WIDE:
                raise StudyError(
                    f"The options of a swept config group may differ only as cases do, not in "
                    f"{key}. Run them one at a time."
                )
    return replace(first, report={}, cases=tuple(c for one in configs for c in one.cases or [one]))


def _read_cases(cases: Any) -> list[Layer]:
    if cases is None or cases is DELETED:
        return []
    if hasattr(cases, "iloc"):
        cases = [row.dropna().to_dict() for _, row in cases.astype(object).iterrows()]
    if not (
        cases and isinstance(cases, list | tuple) and all(isinstance(c, Mapping) for c in cases)
    ):
        raise StudyError("cases must be a list of settings, such as [{p: 10, n: 100}, {p: 20}].")
    layers = [flatten(case) for case in cases]
    for key in (key for case in layers for key in case):
        if key.partition(".")[0] in _STUDY_WIDE | {"hydra"}:
            raise StudyError(f"A case cannot have its own {key}. Set it for the whole study.")
    return layers


def _resolve_settings(
    layers: Sequence[Layer], folders: tuple[Path, ...], helpers: set[str], hydra: dict[str, Any]
) -> tuple[Settings, Layer]:
    """Merge layers over the defaults, and give each setting its full key and its list of values.

    `helpers` are the keys that interpolations refer to. Those that are no settings come second.
    """
    merged = default_settings() | expand_inline_blocks(merge(*layers))
    merged = {k: v for k, v in merged.items() if k != "cases" and not k.startswith("hydra.sweeper")}
    for key, value in merged.items():
        if isinstance(value, str) and value == "???":
            raise StudyError(f"{key} is marked ??? and needs a value: add {key}=VALUE.")
    if "n" in referenced_keys(merged) and merged["n"] in (None, [None]):
        raise StudyError("${n} has no value, because n follows from n_per_p. Set n itself.")
    resolved = interpolate(merged, {"hydra": hydra} | _short_keys(merged))
    others = {k: v for k, v in resolved.items() if not is_setting(k) and k.split(".")[0] in helpers}
    settings = {
        key: values_of(key, [value] if key == RUN_DIR and isinstance(value, str) else value)
        for key, value in resolved.items()
        if key not in others
    }
    full_keys: dict[str, str] = {}
    for group in GROUPS:
        full_keys |= _use_full_keys(settings, group, folders)
    latest = {full: merged[key] for key, full in full_keys.items()}
    if any(merged[key] is not latest[full] for key, full in full_keys.items()):
        # An interpolation may have copied the value of a spelling that lost.
        alike = merged | {key: latest[full] for key, full in full_keys.items()}
        return _resolve_settings([alike], folders, helpers, hydra)
    for key in settings.keys() - {RUN_DIR}:
        _check_key(key, folders)
    return settings, others


def _short_keys(merged: Layer) -> Layer:
    """Return the parameters of each group's only block, as `${correlation.rho}` refers to them."""
    short: Layer = {}
    for group, setting in GROUPS.items():
        if isinstance(chosen := merged[setting], list) and len(chosen) == 1:
            prefix = f"{group}.{chosen[0]}."
            keys = [key for key in merged if key.startswith(prefix)]
            short |= {f"{group}.{key.removeprefix(prefix)}": merged[key] for key in keys}
    return short


def _use_full_keys(settings: Settings, group: str, folders: tuple[Path, ...]) -> dict[str, str]:
    """Replace aliases, and `correlation.rho` by `correlation.ar1.rho`. The later spelling wins.

    Return the full key for each of the group's keys as it was written.
    """
    files = block_files(group, folders)

    def name_of(word: Any) -> Any:
        if type(word) is not str or word in files or f"{group}.{word}._target_" in settings:
            return word
        return spellings(group, files).get(plain(word), word)

    chosen = settings[GROUPS[group]] = list(map(name_of, settings[GROUPS[group]]))
    objects = [name for entry in chosen for name in _names_of_objects(entry)]
    if group == "estimator" and "baseline" in settings:
        settings["baseline"] = [b if b in objects else name_of(b) for b in settings["baseline"]]
    renamed = {}
    for key in [key for key in settings if key.startswith(f"{group}.")]:
        _, first, *rest = key.split(".")
        if not rest and len(chosen) == 1 and type(chosen[0]) is str and first != chosen[0]:
            first, rest = chosen[0], [first]
        is_known = first in objects or any(str(name).startswith(f"{first}.") for name in chosen)
        renamed[key] = ".".join([group, first if is_known else name_of(first), *rest])
    settings |= {new: settings.pop(old) for old, new in renamed.items()}
    return renamed


def _names_of_objects(entry: Any) -> list[str]:
    if isinstance(entry, Mapping):
        return list(entry)
    return [] if isinstance(entry, str) else [getattr(entry, "__name__", type(entry).__name__)]


def _check_key(key: str, folders: tuple[Path, ...]) -> None:
    group, *rest = key.split(".")
    if not is_setting(key) and any(any(folder.glob(f"{group}/*.yaml")) for folder in folders):
        raise StudyError(f"Begin each file of {group}/ with the line `# @package _global_`.")
    if not rest and not is_setting(key):
        raise hint("setting", key) or unknown("setting", key, [*default_settings(), "data"])
    if rest and group not in GROUPS:
        raise unknown("kind of block", group, GROUPS)
    if len(rest) == 1:
        raise StudyError(f"Unknown setting {key!r}. Write {group}.NAME.PARAMETER=value.")


def interpolate(
    settings: Mapping[str, Any], context: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return the settings with their interpolations resolved. Those may refer to `context` too."""
    pending = [key for key, value in settings.items() if referenced_keys(value)]
    if not pending:
        return dict(settings)
    refuse_endless_copies(settings)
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
