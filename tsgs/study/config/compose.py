"""Composing an experiment and its overrides into layers of settings."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from tsgs.core.errors import StudyError
from tsgs.study.config.layers import (
    DELETED,
    GROUP_OF,
    Layer,
    flatten,
    lay_over,
    merge,
    referenced_keys,
    to_plain,
    unsupported_hydra_key,
    without,
)
from tsgs.study.config.overrides import Override, parse_override
from tsgs.study.config.read import CONF, EXPERIMENTS, default_settings, load_yaml

RUN_DIR, _SWEEPER = "hydra.run.dir", "hydra.sweeper.params."
RESERVED_NAMES = ("summary", "searched")  # of results, not of tables


class Layers(NamedTuple):
    """An experiment under one choice from each of the user's config groups."""

    file: Layer
    sweeper: Layer  # from hydra.sweeper.params
    overrides: Layer
    hydra: dict[str, Any]  # what `${hydra.job.name}` and the like refer to
    is_another_choice: bool = False  # an override chose an option of a config group


def is_setting(key: str) -> bool:
    """Return whether a flat key belongs to the study, and is not a helper key of the user's."""
    return key.partition(".")[0] in {*default_settings(), *GROUP_OF, "data", "hydra"}


def read_experiment(
    source: Path | Mapping[str, Any], overrides: list[Override], folders: Sequence[Path]
) -> Iterator[Layers]:
    """Yield the layers of a file or mapping, for each point of a sweep over config groups."""
    if not isinstance(source, Path):
        file = flatten(_as_dict(source))
        sweeper = _sweeper_overrides(file, overrides)
        yield _layers(file, sweeper, overrides, {})
        return

    def is_group(override: Override) -> bool:
        exists = any((folder / override.key).is_dir() for folder in folders)
        return exists and not is_setting(override.key)

    def with_groups(swept: list[Override], chosen: dict[str, str]) -> Iterator[Layers]:
        """Compose each combination of options. An option may sweep further groups in turn."""
        for options in itertools.product(*(override.choices for override in swept)):
            choices = chosen | {o.key: option for o, option in zip(swept, options, strict=True)}
            file, hydra = _compose(source, folders, list(choices.values()))
            sweeper = _sweeper_overrides(file, overrides)
            if more := [o for o in sweeper if is_group(o) and o.key not in choices]:
                yield from with_groups(more, choices)
                continue
            sweeper, plain = ([o for o in some if not is_group(o)] for some in (sweeper, overrides))
            yield _layers(file, sweeper, plain, hydra)._replace(is_another_choice=bool(choices))

    yield from with_groups(list(filter(is_group, overrides)), {})


def report_names(source: Path | Mapping[str, Any]) -> dict[str, Any]:
    """Return an experiment's own names for its tables and figures. `defaults` inherits none."""
    content = load_yaml(source) if isinstance(source, Path) else source
    if isinstance(source, Path) and not content:
        raise StudyError(f"{source} holds no settings.")
    report = _as_dict(content).get("report") or {}
    kinds = {"prefix": str, "title": str, "omit": list}
    if not isinstance(report, dict) or any(
        not isinstance(value, kinds.get(key, dict)) for key, value in report.items()
    ):
        raise StudyError(
            "report takes title: TEXT, prefix: TEXT, omit: [NAMES] and NAME: {title: TEXT, ...}."
        )
    for key, item in report.items():
        if isinstance(item, dict) and type(item.get("cap", 0)) not in (int, float):
            raise StudyError(f"report.{key}.cap must be a number, not {item['cap']!r}.")
        name = item.get("file", "") if isinstance(item, dict) else item if key == "prefix" else ""
        if not re.fullmatch(r"(\w[\w .+-]*)?", str(name)) or str(name).lower() in RESERVED_NAMES:
            raise StudyError(f"report.{key}: {name!r} cannot name a file in the results folder.")
    return report


def _compose(
    path: Path, folders: Sequence[Path], choices: list[str]
) -> tuple[Layer, dict[str, Any]]:
    from tsgs.study.config.hydra_source import compose  # Hydra is slow to import

    # A packaged experiment comes before a file of the same name in the working directory.
    elsewhere = [f for f in folders if f not in (Path.cwd(), Path.cwd() / "conf", CONF)]
    search_path = [*elsewhere, EXPERIMENTS, *folders]
    return compose(path, search_path, choices)


def _as_layer(overrides: list[Override]) -> Layer:
    layer: Layer = {}
    for name, value, deletes, _ in overrides:
        for key, part in flatten({name: DELETED if deletes else value}).items():
            lay_over(layer, key, part)
    return layer


def _sweeper_overrides(file: Layer, overrides: list[Override]) -> list[Override]:
    """Return hydra.sweeper.params as overrides, but for the keys that the command line sets."""
    given = {override.key for override in overrides}
    found = []
    for key, value in merge(file, _as_layer(overrides)).items():
        if key.startswith(_SWEEPER):
            text = ",".join(map(str, value)) if isinstance(value, list) else value
            found.append(parse_override(f"{key.removeprefix(_SWEEPER)}={text}"))
    return [override for override in found if override.key not in given]


def _layers(
    file: Layer, sweeper: list[Override], overrides: list[Override], hydra: dict[str, Any]
) -> Layers:
    file = {key: value for key, value in file.items() if key != "report"}
    changes = _as_layer(overrides)
    for key in file | changes:
        is_hydras = key.replace("/", ".").partition(".")[0] == "hydra"
        if (
            is_hydras
            and changes.get(key) is not DELETED
            and not key.startswith((RUN_DIR, _SWEEPER))
        ):
            raise unsupported_hydra_key(key)
    cases = file["cases"] if isinstance(file.get("cases"), list) else []
    places = [default_settings(), file, *(flatten(c) for c in cases if isinstance(c, Mapping))]
    for key in (key for key, value in changes.items() if value is DELETED):
        if all(without(place, key) == place for place in places):
            raise StudyError(f"Cannot delete {key}: the experiment does not set it.")
    return Layers(file, _as_layer(sweeper), changes, hydra)


def _as_dict(config: Any) -> Any:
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
