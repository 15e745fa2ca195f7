"""Reading an experiment and its overrides into one flat set of settings."""

import itertools
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import QuotedString, Transformer
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from tsgs.core.errors import StudyError, one_line, unknown
from tsgs.core.source import PACKAGE

MAX_VALUES = 10_000  # of one setting

# Each kind of building block, and the setting that chooses among its blocks.
GROUPS = {
    "estimator": "estimators",
    "contamination": "contamination",
    "correlation": "correlation",
    "distribution": "distribution",
    "metric": "metrics",
}

_NOT_DESIGN = {"seed", "replicates", "metrics"}
_SWEEP = re.compile(r",|^(range|choice|sort|shuffle|int|float)\(")
_ROOT = PACKAGE if (PACKAGE / "conf").is_dir() else PACKAGE.parent  # a wheel, or a checkout
CONF, EXPERIMENTS = _ROOT / "conf", _ROOT / "experiments"


@dataclass(frozen=True)
class Config:
    """An experiment. Every setting is a list of the values to run."""

    name: str
    settings: dict[str, list[Any]]  # keys such as "p" and "estimator.tsgs.alpha"
    overridden: frozenset[str]
    folders: tuple[Path, ...]  # where blocks and plug-ins are looked for, first wins
    report: dict[str, Any]  # the experiment's names for its tables and figures, if they still apply
    is_packaged: bool


def load_config(
    experiment: str | Path | None,
    overrides: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    reductions: Mapping[str, Any] | None = None,
) -> Config:
    """Compose the defaults, an experiment (a name or a file), overrides and Python settings.

    `reductions` are settings that make the study smaller and leave it the same experiment.
    """
    merged, name, folders = defaults(), "study", search_folders()
    plain = [*merged, "data"]
    report, path = {}, None
    if experiment is not None:
        path = _find_experiment(str(experiment))
        name, folders = path.stem, search_folders(path.parent)
        merged |= _flatten({key: v for key, v in _compose(path).items() if key != "report"})
        if own := read_yaml(path).get("report"):
            report = own | {"full": {"replicates": merged["replicates"][0], "k": merged["k"]}}
    merged |= _flatten(reductions or {})
    changes = _flatten(dict(map(_parse_override, overrides)) | dict(settings or {}))
    for key in merged | changes:
        _check_key(key, plain)
    if "n_per_p" in changes and "n" not in changes:
        merged["n"] = [None]
    if any(merged.get(key) != changes[key] for key in changes.keys() - _NOT_DESIGN):
        report = {}
    is_packaged = path is not None and path.parent == EXPERIMENTS
    return Config(name, merged | changes, frozenset(changes), folders, report, is_packaged)


def defaults() -> dict[str, list[Any]]:
    """Return the settings that an experiment need not state."""
    return _flatten(read_yaml(CONF / "study.yaml"))


def search_folders(*first: Path) -> tuple[Path, ...]:
    """Return the folders that may hold blocks such as estimator/NAME.yaml, the user's first."""
    own = [folder for folder in (*first, Path.cwd()) if folder != EXPERIMENTS]
    return tuple(dict.fromkeys([*(f for folder in own for f in (folder, folder / "conf")), CONF]))


def experiments() -> dict[str, Path]:
    """Return the experiments by name; one in the working directory hides a packaged one."""
    found = {path.stem: path for path in sorted(EXPERIMENTS.glob("*.yaml"))}
    found |= {path.stem: path for path in sorted(Path.cwd().glob("experiments/*.yaml"))}
    here = {name: Path.cwd() / f"{name}.yaml" for name in found}
    return found | {name: path for name, path in here.items() if path.is_file()}


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a YAML file of keys and values."""
    try:
        content = OmegaConf.to_container(OmegaConf.load(path), resolve=True)
    except (YAMLError, OmegaConfBaseException, UnicodeError, OSError) as error:
        raise StudyError(f"Cannot read {path}: {one_line(error)}") from None
    if not isinstance(content, dict):
        raise StudyError(f"{path} must hold keys and values.")
    return {str(key): value for key, value in content.items()}


def values_of(key: str, value: Any) -> list[Any]:
    """Return the values that a setting stands for: a list's, a sweep's, or just itself."""
    if isinstance(value, str) and _SWEEP.search(value) and not key.endswith(".label"):
        value = _parse_override(f"{key}={value}")[1]
    if not isinstance(value, list | tuple | range | np.ndarray):
        value = [value]
    values = _at_most(key, value)
    if "." not in key and any(isinstance(v, list) for v in values):
        values = [one for several in values for one in values_of(key, several)]
    if not values:
        raise StudyError(f"{key} has no values.")
    return [v.item() if isinstance(v, np.generic) else v for v in values]


def _find_experiment(name: str) -> Path:
    if name.endswith((".yaml", ".yml")):
        if not Path(name).is_file():
            raise StudyError(f"There is no file {name}.")
        return Path(name).resolve()
    if Path(f"{name}.yaml").is_file():
        return Path(f"{name}.yaml").resolve()
    if name not in experiments():
        raise unknown("experiment", name, experiments())
    return experiments()[name]


def _compose(path: Path) -> dict[str, Any]:
    """Read an experiment with those that its `defaults` list names."""
    try:
        if "defaults" not in OmegaConf.load(path):
            return read_yaml(path)
        if path.suffix != ".yaml":
            raise StudyError(f"Hydra reads a defaults list only from a .yaml file; rename {path}.")
        with warnings.catch_warnings(), initialize_config_dir(str(path.parent), version_base="1.3"):
            warnings.filterwarnings("ignore", ".*_self_")
            search = (
                f"hydra.searchpath=['file://{EXPERIMENTS.as_posix()}','file://{CONF.as_posix()}']"
            )
            content: Any = OmegaConf.to_container(compose(path.stem, [search]), resolve=True)
            return dict(content)
    except RecursionError:
        raise StudyError(f"{path} names itself in its defaults. Give it another name.") from None
    except (HydraException, OmegaConfBaseException, YAMLError, UnicodeError) as error:
        reason = one_line(error).partition(" Config search path")[0]
        raise StudyError(f"Cannot read {path}: {reason}") from None


def _parse_override(text: str) -> tuple[str, Any]:
    try:
        override = OverridesParser.create().parse_override(text)
        if override.is_delete():
            raise StudyError(f"Cannot delete a setting with {text!r}; give it a value.")
        key = override.key_or_group
        if override.is_sweep_override():
            return key, _at_most(key, override.sweep_iterator(Transformer.identity))
        value = override.value()
        return key, [value] if isinstance(value, str) else value  # not to be parsed again
    except (HydraException, AssertionError) as error:
        reason = str(error).partition("\n")[0]
        raise StudyError(
            f"Cannot read the override {text!r} ({reason}). Write key=value, key=[a,b] or "
            "key='range(1,21)'."
        ) from None


def _at_most(key: str, values: Iterable[Any]) -> list[Any]:
    first = list(itertools.islice(values, MAX_VALUES + 1))
    if len(first) > MAX_VALUES:
        raise StudyError(f"{key} has more values than the limit of {MAX_VALUES:,}.")
    return [v.text if isinstance(v, QuotedString) else v for v in first]


def _flatten(settings: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Join nested block settings into dotted keys, down to the block's own parameters."""
    flat: dict[str, list[Any]] = {}
    for key, value in settings.items():
        labelled = isinstance(value, Mapping) and all(map(callable, value.values()))
        if key in GROUPS and isinstance(value, Mapping) and not labelled:
            for name, block in value.items():
                if not isinstance(block, Mapping):
                    raise StudyError(f"{key}.{name} must hold parameters, such as _target_.")
                flat |= _flatten({f"{key}.{name}.{word}": v for word, v in block.items()})
        else:
            flat[str(key)] = values_of(str(key), value)
    return flat


def _check_key(key: str, plain: list[str]) -> None:
    group, *rest = key.split(".")
    if not rest and key not in plain:
        raise unknown("setting", key, plain)
    if rest and group not in GROUPS:
        raise unknown("kind of block", group, GROUPS)
    if len(rest) == 1:
        raise StudyError(f"Unknown setting {key!r}. Write {group}.NAME.PARAMETER=value.")
