"""A block: an estimator, contamination, correlation, distribution or metric with its parameters.

What a block asks for follows from its signature alone, when it is made.
"""

import copy
import dataclasses
import functools
import inspect
import os
import pkgutil
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np

from tsgs.core.code_hash import digest, hash_bytes
from tsgs.core.errors import StudyError, one_line, unknown
from tsgs.study.plugins.code import UserCode, held_generators, pickle_value, unpickle
from tsgs.study.plugins.r_bridge import RFunction
from tsgs.study.plugins.source import Source, find_source, hash_input, input_file

# Each kind of block, and the setting that chooses among the blocks of that kind.
GROUPS = {
    "estimator": "estimators",
    "contamination": "contamination",
    "correlation": "correlation",
    "distribution": "distribution",
    "metric": "metrics",
}

# What the study passes to a parameter of that name, even to one with a default. Any other parameter
# without a default asks for what an earlier block returns.
OFFERED = {
    "estimator": ["X", "rng", "random_state", "truth", "true_location", "contaminated"],
    "contamination": ["X", "truth", "fraction", "k", "jitter", "rng", "true_location"],
    "correlation": ["p", "rng"],
    "distribution": ["n", "truth", "p", "rng"],
    "metric": [
        *["estimate", "truth", "location", "true_location"],
        *["flagged", "contaminated", "X", "seconds", "extras", "clean_estimate"],
    ],
}
SETTINGS = ("p", "n", "fraction", "k", "jitter")  # which a metric gets if it has no default
NOT_KEPT = "???"  # stands in a results folder for a Python object; it is Hydra's missing value
_METRIC_ALIASES = {"S": "estimate", "T": "truth"}
_BESIDE_THE_ESTIMATE = {"seconds", "flagged", "contaminated", "extras", "X"}
_UNCOPIED = float, int, np.random.Generator  # the study has seeded a generator for this very call

DECLARABLE: dict[str, dict[str, Any]] = {
    "estimator": {"line": dict, "latex": str},
    "contamination": {"title": str, "latex": str, "description": str, "uses_correlation": bool},
    "correlation": {},
    "distribution": {"uses_correlation": bool},
    "metric": {"title": str, "latex": str, "description": str}
    | {"higher_is_better": bool, "target": Real, "ranked": bool},
}

Parameters = Mapping[str, inspect.Parameter]


class AbsentValueError(StudyError):
    """A block asks for a value that is not there. Its arguments are that name and the message."""

    def __str__(self) -> str:
        return str(self.args[1])


class BlockRecord(TypedDict):
    """The plain facts about a block that a results folder keeps."""

    id: str
    name: str
    label: str
    target: str
    params: dict[str, Any]
    shown: dict[str, Any]
    depends_on: list[str]
    scores_estimate: bool
    is_timing: bool


class Loaded(NamedTuple):
    """A block as a process calls it."""

    plugin: Any
    params: dict[str, Any]  # with each nested _target_ instantiated
    generators: list[Any]  # the random ones that it holds


@dataclass(frozen=True)
class Block:
    """A function or class with one value for each of its parameters."""

    id: str  # a hash of all that determines its results
    group: str
    name: str
    label: str
    code: UserCode
    recipe: bytes  # what `loaded` is made from
    asks: dict[str, bool]  # each parameter that the study fills, and whether it must
    stand_ins: dict[str, str]  # what a parameter gets if no value has its name
    is_builtin: bool  # all its code is this package's, and so keeps no state
    shape: tuple[int, int] | None  # of a distribution's table, or of a correlation's one matrix
    reads_data: bool  # from a file, or from an array that it holds
    # These are for the plan, and are not sent to workers.
    source: Source = field(repr=False)
    params: dict[str, Any]  # as the config gives them
    declared: dict[str, Any]
    depends_on: list[str]  # the files that its settings name
    shown: dict[str, Any] = field(default_factory=dict)  # the settings that get a results column
    is_packaged: bool = False  # the packaged block of this name, whatever its parameters

    def __getstate__(self) -> dict[str, Any]:
        names = [each.name for each in dataclasses.fields(self)]
        return {name: getattr(self, name) for name in names[: names.index("source")]}

    @functools.cached_property
    def loaded(self) -> Loaded:
        """Its plug-in, from the very bytes that the id covers."""
        if self.id not in self.code.loaded_blocks:
            with self.code.imported():
                plugin, params = unpickle(self.recipe)
                if isinstance(plugin, str):
                    plugin = pkgutil.resolve_name(plugin)
                elif isinstance(plugin, bytes):
                    plugin = unpickle(plugin)
                params = _with_objects(params)
                modules = [sys.modules[n] for n in sorted(self.code.copies) if n in sys.modules]
                held = [] if self.is_builtin else held_generators((plugin, params), modules)
            self.code.loaded_blocks[self.id] = Loaded(plugin, params, held)
        loaded: Loaded = self.code.loaded_blocks[self.id]
        return loaded

    @functools.cached_property
    def asked(self) -> frozenset[str]:
        """The names of the values that the study may pass to it."""
        return frozenset([*self.asks, *self.stand_ins.values()])

    @property
    def parameters(self) -> Parameters:
        """Those of its function or class, in Python or in R."""
        return _parameters_of(self.group, self.name, self.source.plugin)

    @property
    def is_timing(self) -> bool:
        """Whether it is a metric that needs `seconds`, and so differs from run to run."""
        return self.asks.get("seconds", False)

    @functools.cached_property
    def is_oracle(self) -> bool:
        """Whether it is an estimator that is told the truth."""
        is_told = any(name.startswith(("truth", "true_", "contaminated")) for name in self.asked)
        return self.group == "estimator" and is_told

    @property
    def caption(self) -> str:
        """What a table must say of it, if it is one of ours whose numbers hinge on a parameter."""
        write = getattr(self.source.plugin, "caption", None) if self.is_packaged else None
        return str(write(**self.params)) if write else ""

    def arguments(self, available: Mapping[str, Any]) -> dict[str, Any]:
        """Return its parameters, and copies of the values that it asks for."""
        params = self.loaded.params
        given = copy.deepcopy(params) if params else {}
        is_trusted = self.is_builtin and self.group == "metric"  # to change nothing that it gets
        for parameter, is_needed in self.asks.items():
            name = parameter if parameter in available else self.stand_ins.get(parameter, parameter)
            try:
                given[parameter] = available[name] if is_trusted else _copied(available[name])
            except KeyError:
                if is_needed:
                    raise self.lacks(parameter, available) from None
        return given

    def __call__(self, available: Mapping[str, Any]) -> Any:
        return self.loaded.plugin(**self.arguments(available))

    def require(self, available: Iterable[str]) -> None:
        """Refuse it if it needs a value that is not among these."""
        names = set(available)
        for name, is_needed in self.asks.items():
            if is_needed and not names & {name, self.stand_ins.get(name)}:
                raise self.lacks(name, names)

    def lacks(self, name: str, available: Iterable[str]) -> "AbsentValueError":
        """Return the error for a parameter that nothing fills."""
        who = f"The {self.group} {self.name!r} needs {name!r}"
        if self.stand_ins.get(name, name) in ("truth", "true_precision"):
            return AbsentValueError(
                name,
                f"{who}, but these data have no truth. Let the distribution take `truth` and draw "
                "from it, or return its own.",
            )
        return AbsentValueError(
            name,
            f"{who}, which nothing returns. There are: {', '.join(sorted(available))}. Rename the "
            f"parameter to one of those, or set it as {self.group}.{self.name}.{name}=VALUE.",
        )

    def describe(self) -> BlockRecord:
        """Return what a results folder keeps of it."""
        return BlockRecord(
            id=self.id,
            name=self.name,
            label=self.label,
            target=self.source.target,
            params={key: _as_stored(value) for key, value in self.params.items()},
            shown={key: _without_arrays(value) for key, value in self.shown.items()},
            depends_on=self.depends_on,
            scores_estimate=self.group == "metric" and not self.asked <= _BESIDE_THE_ESTIMATE,
            is_timing=self.is_timing,
        )


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float)


def _as_stored(value: Any) -> Any:
    if isinstance(value, Path):
        return str(value)
    return value if _is_plain(value) else NOT_KEPT


def _without_arrays(value: Any) -> Any:
    """Name a value that holds an array by its type and a hash, since that may be a user's table."""
    if _is_plain(value) or not (pickled := pickle_value(value)).holds_arrays:
        return value
    return f"{type(value).__name__} {hash_bytes(pickled.content)[:6]}"


def _copied(value: Any) -> Any:
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    return value if isinstance(value, _UNCOPIED) else copy.deepcopy(value)


def make_block(
    group: str,
    name: str,
    source: Source,
    settings: Mapping[str, Any],
    code: UserCode,
    inherited: Mapping[str, Any],
) -> Block:
    """Check the settings against the plug-in's signature, and work out what else it needs.

    `inherited` holds the declarations of a packaged block that has the same target.
    """
    plugin, params = source.plugin, dict(settings)
    depends_on = [str(path) for path in params.pop("depends_on", [])]
    parameters = _parameters_of(group, name, plugin)
    declared = _take_declarations(group, name, plugin, parameters, params, inherited)
    _check_names(group, name, params, parameters)
    nested = [find_source(group, name, target, code) for target in _targets_in(params)]
    makes_data = group in ("distribution", "correlation")
    if makes_data and not source.is_builtin:
        source = source._replace(inputs=source.inputs + _files_named(parameters, params))
    source = source._replace(
        files={place: file for part in [source, *nested] for place, file in part.files.items()},
        packages={key: v for part in [source, *nested] for key, v in part.packages.items()},
        inputs=[path for part in [source, *nested] for path in part.inputs]
        + [input_file(file, code) for file in depends_on],
    )
    hashed, recipe = dict(params), (source.pickled or source.target, params)
    with code.imported():
        objects = _with_objects(params)
        if makes_data and inspect.isclass(plugin):
            # It is made once, here, so that workers need not read its file.
            if path := params.get("file") and code.find_file(str(params["file"])):
                objects["file"], hashed["file"] = path, hash_input(path)
            plugin = _instance(group, name, plugin, parameters, objects)
            recipe, parameters = (plugin, {}), _parameters_of(group, name, plugin)
        if group == "estimator" and hasattr(plugin, "fit"):
            asks, stand_ins = _asked_by_class(name, plugin, parameters, objects)
        else:
            asks, stand_ins = _asked_by_function(group, parameters, recipe[1])
        try:
            pickled = pickle_value(recipe)
        except Exception as error:
            raise StudyError(f"Cannot send {name!r} to workers: {one_line(error)}") from None
    contents = list(map(hash_bytes, source.files.values()))
    inputs = list(map(hash_input, source.inputs))
    target = None if source.pickled else source.target  # the place of a file is of no account
    changed = _changed(group, source.plugin, hashed)
    holds_only_ours = {module.split(".")[0] for module in pickled.imports} <= {"tsgs", "numpy"}
    return Block(
        id=digest(group, name, target, changed, contents, inputs, source.packages),
        group=group,
        name=name,
        label=name,
        code=code,
        recipe=pickled.content,
        asks=asks,
        stand_ins=stand_ins,
        is_builtin=source.is_builtin and not nested and holds_only_ours,
        shape=None if plugin is source.plugin else getattr(plugin, "shape", None),
        reads_data=bool(source.holds_data or pickled.holds_arrays or inputs or params.get("file")),
        source=source,
        params=params,
        declared=declared,
        depends_on=depends_on,
    )


def _files_named(parameters: Parameters, params: dict[str, Any]) -> list[Path]:
    """Return the files that a plug-in's settings or defaults name, and that it may so read."""
    values = {key: parameter.default for key, parameter in parameters.items()} | params
    texts = [str(value) for value in values.values() if isinstance(value, str | Path)]
    return list(map(Path, filter(os.path.isfile, texts)))


def _parameters_of(group: str, name: str, plugin: Any) -> Parameters:
    """Return the parameters of a function or class, or of an estimator object's class."""
    if isinstance(plugin, RFunction):
        return plugin.parameters
    is_estimator = group == "estimator" and hasattr(plugin, "fit")
    if not (callable(plugin) or is_estimator):
        raise StudyError(f"The {group} {name!r} is neither a function nor a class.")
    kind = type(plugin) if is_estimator and not inspect.isclass(plugin) else plugin
    try:
        return inspect.signature(kind).parameters
    except ValueError as error:
        raise StudyError(f"Wrap the {group} {name!r} in a function: {one_line(error)}") from None


def _changed(group: str, plugin: Any, params: dict[str, Any]) -> dict[str, Any]:
    """Spell out the parameters, but for those set to what they would get anyway."""

    def spelled(value: Any) -> Any:
        if isinstance(value, dict):
            return {repr(key): spelled(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(spelled, value))
        is_plain = value is None or type(value) in (bool, int, float, str)
        return repr(value) if is_plain else hash_bytes(pickle_value(value).content)

    is_object = hasattr(plugin, "fit") and not inspect.isclass(plugin)  # with values of its own
    is_r = isinstance(plugin, RFunction)  # which can tell a default from a value that was given
    parameters = {} if is_object or is_r else _parameters_of(group, "", plugin)
    defaults = {key: repr(parameters[key].default) for key in parameters.keys() - OFFERED[group]}
    return {key: spelled(v) for key, v in params.items() if spelled(v) != defaults.get(key)}


def _asked_by_function(
    group: str, parameters: Parameters, params: Mapping[str, Any]
) -> tuple[dict[str, bool], dict[str, str]]:
    asks: dict[str, bool] = {}
    for key, parameter in parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD and group != "estimator":
            rest = set(OFFERED[group]) - {*params, *asks, "clean_estimate"}  # that costs a fit
            asks |= dict.fromkeys(sorted(rest), False)
        elif key not in params and _is_named(parameter):
            is_needed = parameter.default is parameter.empty
            is_needed |= (group, key) == ("metric", "seconds")  # which marks it as a timing
            if is_needed or key in OFFERED[group]:
                asks[key] = is_needed
    if group == "metric":
        return asks, {key: name for key, name in _METRIC_ALIASES.items() if key in asks}
    first = next(iter(parameters), "")
    takes_table = group in ("estimator", "contamination") and "X" not in parameters
    return asks, {first: "X"} if takes_table and first in asks.keys() - OFFERED[group] else {}


def _asked_by_class(
    name: str, plugin: Any, parameters: Parameters, params: dict[str, Any]
) -> tuple[dict[str, bool], dict[str, str]]:
    """Return what its `fit` asks for, with the table first, and `random_state` if it takes one."""
    from tsgs.core.scikit import check_parameters  # opening results needs no scikit-learn

    is_object = not inspect.isclass(plugin)
    for key in params:
        if is_object and key not in getattr(plugin, "__dict__", {}):
            raise StudyError(f"The object {name!r} has no attribute {key} to set. Pass its class.")
    try:
        check_parameters(estimator := instantiate(plugin, params))
        table, *others = inspect.signature(estimator.fit).parameters.values()
    except (ValueError, TypeError) as error:
        raise StudyError(f"estimator.{name}: {error}") from None
    asks, _ = _asked_by_function("estimator", {each.name: each for each in others}, params)
    asks = {table.name: True} | {key: v for key, v in asks.items() if v or key != "random_state"}
    if "random_state" in parameters.keys() - params.keys():
        default = parameters["random_state"].default
        if not is_object or getattr(plugin, "random_state", None) in (None, default):
            asks["random_state"] = True
    return asks, {table.name: "X"}


def _is_named(parameter: inspect.Parameter) -> bool:
    return parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)


def instantiate(plugin: Any, params: dict[str, Any]) -> Any:
    """Return a fresh estimator from a class, or a copy of an estimator object."""
    if inspect.isclass(plugin):
        return plugin(**params)
    instance = copy.deepcopy(plugin)
    vars(instance).update(params)
    return instance


def _instance(
    group: str, name: str, kind: type, parameters: Parameters, params: dict[str, Any]
) -> Any:
    for key, parameter in parameters.items():
        is_given = key in params and (key != "file" or params[key])
        if _is_named(parameter) and parameter.default is parameter.empty and not is_given:
            raise StudyError(f"The {group} {name!r} needs {group}.{name}.{key}=VALUE.")
    try:
        return kind(**params | ({"file": Path(params["file"])} if params.get("file") else {}))
    except Exception as error:
        raise StudyError(f"Cannot use {group}.{name}: {error}") from None


def _targets_in(value: Any) -> list[str]:
    if not isinstance(value, dict | list):
        return []
    outer = [str(value["_target_"])] if isinstance(value, dict) and "_target_" in value else []
    items = value.values() if isinstance(value, dict) else value
    return outer + [target for item in items for target in _targets_in(item)]


def _with_objects(params: dict[str, Any]) -> dict[str, Any]:
    """Build the parameters that hold a `_target_`, as Hydra's `instantiate` does."""
    built = dict(params)
    for key in [key for key, value in params.items() if _targets_in(value)]:
        from hydra.errors import HydraException  # Hydra is slow to import
        from hydra.utils import instantiate

        try:
            built[key] = instantiate(params[key], _convert_="all")
        except HydraException as error:
            reason = one_line(error.__cause__ or error)
            raise StudyError(f"Cannot instantiate the parameter {key!r}: {reason}") from None
    return built


def _check_names(group: str, name: str, params: dict[str, Any], parameters: Parameters) -> None:
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    for key in params:
        if group == "contamination" and key in ("fraction", "k", "jitter"):
            raise StudyError(f"Set {key} for the whole study, not as {group}.{name}.{key}.")
        if key not in parameters and not takes_any:
            raise unknown(f"parameter of {group}.{name}:", key, parameters)
    if any(each.kind is each.POSITIONAL_ONLY for each in parameters.values()):
        raise StudyError(f"The {group} {name!r} must take its arguments by name. Remove its `/`.")


def _take_declarations(
    group: str,
    name: str,
    plugin: Any,
    parameters: Parameters,
    params: dict[str, Any],
    inherited: Mapping[str, Any],
) -> dict[str, Any]:
    """Return a block's declarations, and remove those that were set from its `params`."""
    declared = {}
    for key, kind in DECLARABLE[group].items():
        is_set = key in params and key not in parameters
        value: Any = params.pop(key) if is_set else getattr(plugin, key, inherited.get(key))
        # A metric with several values may declare something for each of them.
        is_by_key = group == "metric" and isinstance(value, dict)
        if all(isinstance(each, kind) for each in (value.values() if is_by_key else [value])):
            declared[key] = float(value) if key == "target" and not is_by_key else value
        elif is_set:
            word = "number" if key == "target" else kind.__name__
            raise StudyError(f"{group}.{name}.{key} must be a {word}, not {value!r}.")
    if isinstance(declared.get("target"), float) and declared.get("higher_is_better") is True:
        raise StudyError(f"The metric {name!r} declares both a target and higher_is_better.")
    return declared


def why_it_cannot_fit(block: Block, n: int, p: int) -> str | None:
    """Return the limit that an estimator declares and a table of this size passes, if any."""
    plugin = block.source.plugin
    if callable(getattr(plugin, "min_rows", None)) and n < (least := plugin.min_rows(p)):
        return f"it needs at least {least} rows"
    if p > (most := getattr(plugin, "max_columns", p)):
        return f"it takes at most {most} columns"
    return None
