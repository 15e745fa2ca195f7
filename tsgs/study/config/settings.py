"""Reading an experiment and its overrides into one flat set of settings."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tsgs.core.code_hash import PACKAGE
from tsgs.core.errors import StudyError, unknown
from tsgs.study.config.overrides import interpolated, parse_override, plain, unresolved, values_of
from tsgs.study.config.yaml_reader import layers, load_yaml

# Each kind of building block, and the setting that chooses among its blocks.
GROUPS = {
    "estimator": "estimators",
    "contamination": "contamination",
    "correlation": "correlation",
    "distribution": "distribution",
    "metric": "metrics",
}

_NOT_DESIGN = {"seed", "replicates", "metrics", "timeout", "keep_estimates", "focus"}
_NOT_OF_A_CASE = _NOT_DESIGN - {"seed"} | {"estimator", "estimators", "metric", "baseline", "cases"}
_ROOT = PACKAGE if (PACKAGE / "conf").is_dir() else PACKAGE.parent  # a wheel, or a checkout
CONF, EXPERIMENTS = _ROOT / "conf", _ROOT / "experiments"

Experiment = str | Path | Mapping[str, Any] | None


@dataclass(frozen=True)
class Config:
    """An experiment. Every setting is a list of the values to run."""

    name: str
    settings: dict[str, list[Any]]  # keys such as "p" and "estimator.tsgs.alpha"
    overridden: frozenset[str]
    stated: frozenset[str]  # by anything but the defaults
    folders: tuple[Path, ...]  # where blocks and plug-ins are looked for, first wins
    report: dict[str, Any]  # the experiment's names for its tables and figures, if they still apply
    is_packaged: bool
    cases: tuple["Config", ...] = ()  # each with all the settings around it

    def describe(self) -> dict[str, Any]:
        """Return the settings as a file would state them."""

        def own(case: Config) -> dict[str, Any]:
            return {k: v for k, v in case.describe().items() if case.settings[k] != settings.get(k)}

        settings = self.settings
        stated = {key: v[0] if len(v) == 1 else v for key, v in settings.items()}
        return stated | ({"cases": [own(case) for case in self.cases]} if self.cases else {})


def load_config(
    experiment: Experiment,
    overrides: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    reductions: Mapping[str, Any] | None = None,
) -> Config:
    """Compose the defaults, an experiment (a name, file or mapping), overrides and settings.

    `reductions` are settings that make the study smaller and leave it the same experiment.
    """
    path = _find_experiment(str(experiment)) if isinstance(experiment, str | Path) else None
    folders = search_folders(*([path.parent] if path else []))
    stated, report = _stated(path, experiment)
    whole = _settled([stated], folders) if report else {}
    stated |= _flatten(reductions or {})
    changes = _flatten(dict(map(parse_override, overrides)) | dict(settings or {}))
    # A case overrides the settings around it. Those given later than the cases override them.
    below, above = ([stated, changes], []) if "cases" in changes else ([stated], [changes])
    cases = changes.pop("cases", stated.pop("cases", None))

    merged, before = _settled([stated, changes], folders), defaults()
    if report:
        before = _settled([stated], folders)
        report |= {"full": {"replicates": whole["replicates"][0], "k": whole["k"]}}
    if not above or any(before.get(key) != merged.get(key) for key in merged.keys() - _NOT_DESIGN):
        report = {}
    config = Config(
        path.stem if path else "study",
        merged,
        frozenset(changes),
        frozenset(stated | changes),
        folders,
        report,
        is_packaged=path is not None and path.parent == EXPERIMENTS,
    )
    each = [
        replace(
            config,
            settings=_settled([*below, own, *above], folders),
            stated=config.stated | set(own),
        )
        for own in _cases(cases)
    ]
    return replace(config, cases=tuple(each))


def defaults() -> dict[str, list[Any]]:
    """Return the settings that an experiment need not state."""
    return {key: values_of(key, value) for key, value in _usual().items()}


@functools.cache
def _usual() -> dict[str, Any]:
    return load_yaml(CONF / "study.yaml")


@functools.cache
def aliases(group: str) -> dict[str, str]:
    """Return the field's names for packaged blocks."""
    return dict(load_yaml(CONF / "aliases.yaml").get(group, {}))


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
    """Read a YAML file of keys and values that refer only to each other."""
    return interpolated(load_yaml(path))


def _find_experiment(name: str) -> Path:
    if name.lower().endswith((".yaml", ".yml")):
        if not Path(name).is_file():
            raise StudyError(f"There is no file {name}.")
        return Path(name).resolve()
    if Path(f"{name}.yaml").is_file():
        return Path(f"{name}.yaml").resolve()
    if name not in experiments():
        raise unknown("experiment", name, experiments())
    return experiments()[name]


def _stated(path: Path | None, experiment: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return an experiment's flat settings, and its own names for its tables and figures."""
    if path is not None:
        parts = list(layers(path, [path.parent, EXPERIMENTS, CONF], {*GROUPS, *GROUPS.values()}))
        report = load_yaml(path).get("report") or {}
    else:
        parts = [unresolved(experiment or {})]
        report = parts[0].get("report") or {}
    kinds = {"prefix": str, "omit": list}
    if not isinstance(report, dict) or any(
        not isinstance(value, kinds.get(key, dict)) for key, value in report.items()
    ):
        raise StudyError("report takes prefix: TEXT, omit: [NAMES] and NAME: {title: TEXT, ...}.")
    stated: dict[str, Any] = {}
    for part in parts:
        stated = _over(
            stated, _flatten({k: v for k, v in part.items() if k not in ("report", "hydra")})
        )
    return stated, report


def _over(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """Merge two layers of settings, of which the later one decides how n is given."""
    return below | ({"n": None} if "n_per_p" in above else {}) | above


def _cases(cases: Any) -> list[dict[str, Any]]:
    if cases is None:
        return []
    if hasattr(cases, "iloc"):
        cases = [row.dropna().to_dict() for _, row in cases.astype(object).iterrows()]
    if not (
        cases and isinstance(cases, list | tuple) and all(isinstance(c, Mapping) for c in cases)
    ):
        raise StudyError("cases must be a list of settings, such as [{p: 10, n: 100}, {p: 20}].")
    flat = [_flatten(case) for case in cases]
    for key in (key for case in flat for key in case):
        if key.partition(".")[0] in _NOT_OF_A_CASE:
            raise StudyError(f"A case describes data. Set {key} for the whole study.")
    return flat


def _settled(parts: list[dict[str, Any]], folders: tuple[Path, ...]) -> dict[str, list[Any]]:
    """Lay settings over the defaults, resolve them, and give each its full name and its values."""
    merged = interpolated(functools.reduce(_over, parts, _usual()))
    merged.pop("cases", None)
    settled = {key: values_of(key, value) for key, value in merged.items()}
    latest = {key: layer for layer, part in enumerate(parts) for key in part}
    for group, setting in GROUPS.items():
        names = {
            alias: name
            for alias, name in aliases(group).items()
            if not any((folder / group / f"{alias}.yaml").is_file() for folder in folders)
            and f"{group}.{alias}._target_" not in settled
        }
        chosen = settled[setting] = [
            names.get(v, v) if type(v) is str else v for v in settled[setting]
        ]
        # Of two spellings of one key, the later layer's wins.
        keys = sorted(
            (key for key in settled if key.startswith(f"{group}.")), key=latest.__getitem__
        )
        settled |= {_full_key(key, names, chosen): settled.pop(key) for key in keys}
    for key in settled:
        _check_key(key)
    return settled


def _full_key(key: str, names: dict[str, str], chosen: list[Any]) -> str:
    """Return GROUP.NAME.PARAMETER for a key with an alias or, as in Hydra, with no name."""
    group, first, *rest = key.split(".")
    if not rest and len(chosen) == 1 and type(chosen[0]) is str and first != chosen[0]:
        return f"{group}.{chosen[0]}.{first}"
    return ".".join([group, names.get(first, first), *rest])


def _flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Join nested block settings into dotted keys, down to the block's own parameters."""
    flat: dict[str, Any] = {}
    groups = {setting: group for group, setting in GROUPS.items()} | {g: g for g in GROUPS}
    for key, value in ((str(key), plain(value)) for key, value in settings.items()):
        group, is_map = groups.get(key), isinstance(value, Mapping)
        if group is None:
            flat[key] = value
        elif key in GROUPS and is_map and "_target_" not in value and not _are_objects(value):
            for name, block in value.items():
                parameters = block.items() if isinstance(block, Mapping) else [("", block)]
                flat |= {f"{key}.{name}.{word}".rstrip("."): v for word, v in parameters}
        else:
            flat |= _with_inline_blocks(group, value)
    return flat


def _are_objects(labelled: Mapping[str, Any]) -> bool:
    return all(callable(value) or hasattr(value, "fit") for value in labelled.values())


def _with_inline_blocks(group: str, value: Any) -> dict[str, Any]:
    """Return a choice of blocks, with a name and settings for each {_target_: ...} in it."""
    if not isinstance(value, Mapping | list | tuple):
        return {GROUPS[group]: value}
    chosen: list[Any] = []
    flat: dict[str, Any] = {GROUPS[group]: chosen}
    for entry in [value] if isinstance(value, Mapping) else map(plain, value):
        if not isinstance(entry, Mapping) or _are_objects(entry):
            chosen.append(entry)
            continue
        for label, block in [(None, entry)] if "_target_" in entry else entry.items():
            if not (isinstance(block, Mapping) and "_target_" in block):
                raise StudyError(f"In {GROUPS[group]}, {label!r} needs a _target_.")
            target = str(block["_target_"])
            short = Path(target).name if target.endswith(".R") else target.rpartition(".")[2]
            name = str(label or block.get("label", short))
            if name in chosen:
                raise StudyError(f"Two {group}s are called {name!r}. Give one a label.")
            chosen.append(name)
            flat |= {f"{group}.{name}.{k}": v for k, v in block.items() if k != "_partial_"}
    return flat


def _check_key(key: str) -> None:
    group, *rest = key.split(".")
    if not rest and key not in (known := [*_usual(), "data"]):
        raise unknown("setting", key, known)
    if rest and group not in GROUPS:
        raise unknown("kind of block", group, GROUPS)
    if len(rest) == 1:
        raise StudyError(f"Unknown setting {key!r}. Write {group}.NAME.PARAMETER=value.")
