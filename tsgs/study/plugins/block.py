"""A block: an estimator, contamination, correlation, distribution or metric with its parameters.

Making one matches the plug-in's signature with the user's settings and with what a study can pass.
"""

import copy
import functools
import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from tsgs.core.code_hash import digest, is_ours
from tsgs.core.errors import StudyError, one_line, unknown
from tsgs.study.plugins.fingerprint import Fingerprint, fingerprint
from tsgs.study.plugins.loader import file_hashes, instantiate_nested
from tsgs.study.plugins.pickling import Contents, inspect_contents
from tsgs.study.plugins.r_bridge import RMethod

# Each kind of block, and the setting that chooses among the blocks of that kind.
GROUPS = {
    "estimator": "estimators",
    "contamination": "contamination",
    "correlation": "correlation",
    "distribution": "distribution",
    "metric": "metrics",
}

# What the study itself passes to a block that names a parameter so. Any other required parameter
# asks for what an earlier block returns by that name. But the first few are filled from the front
# of these lists, whatever they are called.
INJECTABLE = {
    "estimator": ["X", "rng", "random_state", "truth", "true_location", "contaminated"],
    "contamination": ["X", "truth", "fraction", "k", "jitter", "rng", "true_location"],
    "correlation": ["p", "rng"],
    "distribution": ["n", "truth", "p", "rng"],
    "metric": [
        *["estimate", "truth", "location", "true_location"],
        *["flagged", "contaminated", "X", "seconds", "extras", "clean_estimate"],
    ],
}
_POSITIONAL = {"estimator": 1, "contamination": 1, "correlation": 1, "distribution": 2, "metric": 2}
# A metric gets these too, but only for a parameter without a default: that default was once used.
SETTINGS = ("p", "n", "fraction", "k", "jitter")
DERIVED = ("covariance", "precision", "true_precision", *SETTINGS)
_BESIDE_THE_ESTIMATE = {"seconds", "flagged", "contaminated", "extras", "X"}

DECLARABLE = {
    "estimator": ["line", "latex"],
    "contamination": ["title", "latex", "description", "uses_correlation"],
    "correlation": [],
    "distribution": ["uses_correlation"],
    "metric": ["title", "latex", "description", "higher_is_better", "target", "ranked"],
}
_TYPES: dict[str, Any] = {
    "line": dict,
    "title": str,
    "latex": str,
    "description": str,
    "higher_is_better": bool,
    "target": Real,
    "ranked": bool,
    "uses_correlation": bool,
}


class BlockRecord(TypedDict):
    """The plain facts about a block that a results folder keeps."""

    id: str
    name: str
    label: str
    target: str
    params: dict[str, Any]
    shown: dict[str, Any]
    code: str
    depends_on: NotRequired[list[str]]
    scores_estimate: NotRequired[bool]


@dataclass(frozen=True)
class Block:
    """A function or class with one value for each of its parameters."""

    group: str
    name: str
    label: str
    target: str
    plugin: Any
    params: dict[str, Any]  # as the config gives them
    objects: dict[str, Any]  # the parameters that hold a nested _target_, instantiated
    injected_arguments: dict[str, str]  # for each parameter that the study fills, what it passes
    declared: dict[str, Any]
    depends_on: Sequence[str]  # the files that its settings name
    file_hashes: Sequence[str]  # of those, and of the files that the plug-in itself names
    is_instance: bool  # `plugin` was made from a class and `params`, so a call passes none of them
    shown: dict[str, Any] = field(default_factory=dict)  # the settings that get a results column
    is_packaged: bool = False  # the packaged block of this name, whatever its parameters
    version: str = ""  # of a plug-in: a hash of what it computed in a trial

    @property
    def _call_params(self) -> dict[str, Any]:
        return {} if self.is_instance else self.params

    @functools.cached_property
    def code(self) -> Fingerprint:
        """The hash of its code and parameters. That takes a while, and a single fit needs none."""
        signature = inspect.signature(self.plugin).parameters if callable(self.plugin) else {}
        # A parameter that is set to its default changes nothing, and so costs no refit.
        changed = {
            key: value
            for key, value in sorted((self._call_params | self.objects).items())
            if key not in signature
            or key == "random_state"
            or repr(signature[key].default) != repr(value)
        }
        plugin = self.plugin.identity if isinstance(self.plugin, RMethod) else self.plugin
        return fingerprint(self.name, (plugin, changed, *self.file_hashes))

    @functools.cached_property
    def contents(self) -> Contents:
        """How it can be sent to workers, and the random generators that it holds."""
        content = self.plugin, self.params, self.objects
        return inspect_contents(self.name, content, self.code.modules)

    @functools.cached_property
    def id(self) -> str:
        """The name under which its results are stored: a hash of all that determines them."""
        return digest(self.name, self.code.digest, self.version)

    @functools.cached_property
    def is_builtin(self) -> bool:
        """Whether all its code is this package's, which is hashed in full and keeps no state."""
        module = str(getattr(self.plugin, "__module__", ""))
        return is_ours(module) and not self.objects and not isinstance(self.plugin, RMethod)

    @property
    def shape(self) -> tuple[int, int] | None:
        """The rows and columns of a distribution's table, or of a correlation's one matrix."""
        return getattr(self.plugin, "shape", None) if self.is_instance else None

    @property
    def is_timing(self) -> bool:
        """Whether it is a metric that names `seconds`, and so differs from run to run."""
        is_given = "seconds" in self.injected_arguments
        return is_given and "seconds" in inspect.signature(self.plugin).parameters

    @functools.cached_property
    def asked(self) -> frozenset[str]:
        """The names of the values that the study passes to it."""
        return frozenset(self.injected_arguments.values())

    @property
    def is_oracle(self) -> bool:
        """Whether it is an estimator that is told the truth."""
        is_told = any(name.startswith(("truth", "true_", "contaminated")) for name in self.asked)
        return self.group == "estimator" and is_told

    @property
    def own_names(self) -> list[str]:
        """Its required parameters whose names are not those of the study's own values."""
        return [name for name in self.injected_arguments if name not in INJECTABLE[self.group]]

    def by_name(self) -> "Block":
        """Return it with even its first parameters asking for values of their own names."""
        return replace(self, injected_arguments={name: name for name in self.injected_arguments})

    def lacks(self, name: str, available: Iterable[str]) -> StudyError:
        """Return the error for a parameter that nothing fills."""
        return StudyError(
            f"The {self.group} {self.name!r} needs {name!r}, which nothing returns. There are: "
            f"{', '.join(available)}. Set anything else as {self.group}.{self.name}.{name}=VALUE."
        )

    def arguments(self, available: Mapping[str, Any]) -> dict[str, Any]:
        """Return its parameters, and what it asks for among the values that are available."""
        try:
            injected = {name: available[key] for name, key in self.injected_arguments.items()}
        except KeyError as error:
            raise self.lacks(error.args[0], available) from None
        return injected | self._call_params | (copy.deepcopy(self.objects) if self.objects else {})

    def __call__(self, available: Mapping[str, Any]) -> Any:
        return self.plugin(**self.arguments(available))

    def describe(self) -> BlockRecord:
        """Return what a results folder keeps of it."""
        return BlockRecord(
            id=self.id,
            name=self.name,
            label=self.label,
            target=self.target,
            params=self.params,
            shown=self.shown,
            code=self.code.digest,
            depends_on=list(self.depends_on),
            scores_estimate=self.group == "metric" and not self.asked <= _BESIDE_THE_ESTIMATE,
        )


def make_block(
    group: str,
    name: str,
    target: str,
    plugin: Any,
    params: Mapping[str, Any],
    depends_on: Sequence[str],
    folders: tuple[Path, ...],
    inherited: Mapping[str, Any],
) -> Block:
    """Check the parameters against the plug-in's signature, and work out what else it needs.

    `inherited` holds the declarations of a packaged block that has the same target.
    """
    if isinstance(plugin, RMethod):
        plugin.check_parameters(name, params.keys() - set(DECLARABLE[group]))
    declared, params = take_declarations(group, name, plugin, params, inherited)
    objects = instantiate_nested(params, folders)
    # It is made once, here, so that what it reads is hashed with it and sent to the workers.
    is_instance = group in ("distribution", "correlation") and inspect.isclass(plugin)
    if is_instance:
        plugin, objects = _instance(group, name, plugin, params | objects, folders), {}
    injected = injected_arguments(group, name, plugin, {} if is_instance else params | objects)
    block = Block(
        group=group,
        name=name,
        label=name,
        target=target,
        plugin=plugin,
        params=params,
        objects=objects,
        injected_arguments=injected,
        declared=declared,
        depends_on=depends_on,
        file_hashes=file_hashes(plugin, depends_on, folders),
        is_instance=is_instance,
    )
    return block.by_name() if group == "metric" and set(block.own_names) <= set(DERIVED) else block


def _instance(
    group: str, name: str, kind: type, params: dict[str, Any], folders: tuple[Path, ...]
) -> Any:
    parameters = inspect.signature(kind).parameters
    check_names(group, name, params, parameters)
    for key, parameter in parameters.items():
        is_required = (
            parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD
        )
        if is_required and params.get(key) is None:
            raise StudyError(f"The {group} {name!r} needs {group}.{name}.{key}=VALUE.")
    if "file" in params:  # beside the experiment, or in the working directory
        path = Path(str(params["file"])).expanduser()
        params = params | {"file": next(filter(Path.exists, (f / path for f in folders)), path)}
    try:
        return kind(**params)
    except Exception as error:
        raise StudyError(f"Cannot use {group}.{name}: {error}") from None


def injected_arguments(
    group: str, name: str, plugin: Any, params: dict[str, Any]
) -> dict[str, str]:
    """Check the settings of a plug-in; map each parameter that a study fills to what it passes."""
    if not (callable(plugin) or hasattr(plugin, "fit")):
        raise StudyError(f"The {group} {name!r} is neither a function nor a class.")
    if group == "estimator" and hasattr(plugin, "fit"):
        return _injected_into_class(name, plugin, params)
    return _injected_into_function(group, name, plugin, params)


def instantiate(plugin: Any, params: dict[str, Any]) -> Any:
    """Return a fresh estimator from a class, or a copy of an estimator object."""
    if inspect.isclass(plugin):
        return plugin(**params)
    instance = copy.deepcopy(plugin)
    vars(instance).update(params)
    return instance


def _injected_into_class(name: str, plugin: Any, params: dict[str, Any]) -> dict[str, str]:
    from tsgs.core.scikit import check_parameters  # opening results needs no scikit-learn

    is_class = inspect.isclass(plugin)
    parameters = inspect.signature(plugin if is_class else type(plugin)).parameters
    check_names("estimator", name, params, parameters)
    try:
        check_parameters(instantiate(plugin, params))
    except (ValueError, TypeError) as error:
        raise StudyError(f"estimator.{name}: {error}") from None
    asked = {"random_state"} & set(parameters)
    # After the table, which in a class comes after self.
    for key, parameter in list(inspect.signature(plugin.fit).parameters.items())[1 + is_class :]:
        is_named = parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        is_required = is_named and parameter.default is parameter.empty
        if is_required or key in ("truth", "true_location", "contaminated"):
            asked.add(key)
    return {key: key for key in sorted(asked - set(params))}


def _injected_into_function(
    group: str, name: str, plugin: Any, params: dict[str, Any]
) -> dict[str, str]:
    try:
        parameters = inspect.signature(plugin).parameters
    except ValueError as error:
        raise StudyError(f"Wrap the {group} {name!r} in a function: {one_line(error)}") from None
    check_names(group, name, params, parameters)
    available = INJECTABLE[group]
    injected: dict[str, str] = {}
    for position, (key, parameter) in enumerate(parameters.items()):
        if parameter.kind is parameter.VAR_KEYWORD and group != "estimator":
            taken = {*injected.values(), *params, "clean_estimate"}  # which costs another fit
            injected |= {k: k for k in available if k not in taken}
        elif key in params or parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            continue
        elif key in available:
            injected[key] = key
        elif parameter.default is parameter.empty and position < _POSITIONAL[group]:
            injected[key] = next(o for o in available if o not in {*parameters, *injected.values()})
        elif parameter.default is parameter.empty:
            injected[key] = key
    return injected


def check_names(
    group: str, name: str, params: dict[str, Any], parameters: Mapping[str, inspect.Parameter]
) -> None:
    """Refuse a setting that is not among a plug-in's parameters."""
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for key in params:
        if group == "contamination" and key in ("fraction", "k", "jitter"):
            raise StudyError(f"Set {key} for the whole study, not as {group}.{name}.{key}.")
        if key not in parameters and not takes_any:
            raise unknown(f"parameter of {group}.{name}:", key, parameters)


def take_declarations(
    group: str, name: str, plugin: Any, params: Mapping[str, Any], inherited: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a block's declarations, and its parameters without those that are declarations."""
    try:
        signature = set(inspect.signature(plugin).parameters)
    except (TypeError, ValueError):
        signature = set()
    declared, params = {}, dict(params)
    for key in DECLARABLE[group]:
        value: Any = getattr(plugin, key, inherited.get(key))
        is_given = key in params and key not in signature
        value = params.pop(key) if is_given else value
        # A metric with several values may declare something for each of them.
        is_by_key = group == "metric" and isinstance(value, dict)
        if all(isinstance(v, _TYPES[key]) for v in (value.values() if is_by_key else [value])):
            declared[key] = float(value) if isinstance(value, Real) and key == "target" else value
        elif is_given:
            kind = "number" if key == "target" else _TYPES[key].__name__
            raise StudyError(f"{group}.{name}.{key} must be a {kind}, not {value!r}.")
    if isinstance(declared.get("target"), float) and declared.get("higher_is_better") is True:
        raise StudyError(f"The metric {name!r} declares both a target and higher_is_better.")
    return declared, params


def why_it_cannot_fit(plugin: Any, n: int, p: int) -> str | None:
    """Return the limit that an estimator declares and a table of this size passes, if any."""
    if callable(getattr(plugin, "min_rows", None)) and n < (least := plugin.min_rows(p)):
        return f"it needs at least {least} rows"
    if p > (most := getattr(plugin, "max_columns", p)):
        return f"it takes at most {most} columns"
    return None
