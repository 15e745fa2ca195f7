"""A block: an estimator, contamination, correlation, distribution or metric with its parameters.

Making one matches the plug-in's signature with the user's settings and with what a study can pass.
"""

import copy
import functools
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from tsgs.core.code_hash import digest, is_ours
from tsgs.core.errors import StudyError, one_line, unknown
from tsgs.core.scikit import check_parameters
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

# What a block may ask for by naming a parameter so. Required parameters with other names are
# filled from the front of the list.
INJECTABLE = {
    "estimator": ["X", "rng", "random_state", "truth", "true_location", "contaminated"],
    "contamination": ["X", "truth", "fraction", "k", "jitter", "rng"],
    "correlation": ["p", "rng"],
    "distribution": ["n", "truth", "p", "rng"],
    "metric": [
        *["estimate", "truth", "location", "true_location"],
        *["flagged", "contaminated", "X", "seconds", "extras", "clean_estimate"],
    ],
}
ORACLE_ARGUMENTS = frozenset(["truth", "true_location", "contaminated"])
_POSITIONAL = {"estimator": 1, "contamination": 1, "correlation": 1, "distribution": 2, "metric": 2}

DECLARABLE = {
    "estimator": ["line"],
    "contamination": ["title"],
    "correlation": [],
    "distribution": [],
    "metric": ["title", "higher_is_better", "target", "ranked"],
}
_TYPES: dict[str, Any] = {
    "line": dict,
    "title": str,
    "higher_is_better": bool,
    "target": Real,
    "ranked": bool,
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


@dataclass(frozen=True)
class Block:
    """A function or class with one value for each of its parameters."""

    name: str
    label: str
    target: str
    plugin: Any
    params: dict[str, Any]  # as the config gives them
    objects: dict[str, Any]  # the parameters that hold a nested _target_, instantiated
    injected_arguments: dict[str, str]  # for each parameter that the study fills, what it passes
    is_oracle: bool  # an estimator that is told the truth
    declared: dict[str, Any]
    depends_on: Sequence[str]  # the files that its settings name
    file_hashes: Sequence[str]  # of those, and of the files that the plug-in itself names
    is_instance: bool  # `plugin` was made from a class and `params`, so a call passes none of them
    shown: dict[str, Any] = field(default_factory=dict)  # the settings that get a results column
    is_packaged: bool = False  # the packaged block of this name, whatever its parameters
    revision: int = 0  # how often its results have changed while its fingerprint did not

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
        return digest(self.name, self.code.digest, *([self.revision] if self.revision else []))

    @functools.cached_property
    def is_builtin(self) -> bool:
        """Whether all its code is this package's, which is hashed in full and keeps no state."""
        module = str(getattr(self.plugin, "__module__", ""))
        return is_ours(module) and not self.objects and not isinstance(self.plugin, RMethod)

    @property
    def shape(self) -> tuple[int, int] | None:
        """The rows and columns of the table that a distribution draws from, if it has one."""
        return getattr(self.plugin, "shape", None) if self.is_instance else None

    @property
    def is_timing(self) -> bool:
        """Whether it is a metric that names `seconds`, and so differs from run to run."""
        is_given = "seconds" in self.injected_arguments
        return is_given and "seconds" in inspect.signature(self.plugin).parameters

    def arguments(self, available: Mapping[str, Any]) -> dict[str, Any]:
        """Return its parameters, and what it asks for among the values that are available."""
        injected = {name: available[key] for name, key in self.injected_arguments.items()}
        return injected | self._call_params | (copy.deepcopy(self.objects) if self.objects else {})

    def __call__(self, **available: Any) -> Any:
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
    is_instance = group == "distribution" and inspect.isclass(plugin)
    if is_instance:
        plugin, objects = _instance(name, plugin, params | objects, folders), {}
    injected = injected_arguments(group, name, plugin, {} if is_instance else params | objects)
    is_oracle = group == "estimator" and not ORACLE_ARGUMENTS.isdisjoint(injected.values())
    hashes = file_hashes(plugin, depends_on, folders)
    return Block(
        name,
        name,
        target,
        plugin,
        params,
        objects,
        injected,
        is_oracle,
        declared,
        depends_on,
        hashes,
        is_instance,
    )


def _instance(name: str, kind: type, params: dict[str, Any], folders: tuple[Path, ...]) -> Any:
    parameters = inspect.signature(kind).parameters
    check_names("distribution", name, params, parameters)
    for key, parameter in parameters.items():
        is_required = (
            parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD
        )
        if is_required and params.get(key) is None:
            raise StudyError(f"The distribution {name!r} needs distribution.{name}.{key}=VALUE.")
    if "file" in params:  # beside the experiment, or in the working directory
        path = Path(str(params["file"])).expanduser()
        params = params | {"file": next(filter(Path.exists, (f / path for f in folders)), path)}
    try:
        return kind(**params)
    except Exception as error:
        raise StudyError(f"Cannot use distribution.{name}: {error}") from None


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
    is_class = inspect.isclass(plugin)
    parameters = inspect.signature(plugin if is_class else type(plugin)).parameters
    check_names("estimator", name, params, parameters)
    try:
        check_parameters(instantiate(plugin, params))
    except (ValueError, TypeError) as error:
        raise StudyError(f"estimator.{name}: {error}") from None
    asked = {"random_state"} & set(parameters)
    asked |= ORACLE_ARGUMENTS & set(inspect.signature(plugin.fit).parameters)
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
            raise StudyError(
                f"The {group} {name!r} needs {key!r}. A study passes {', '.join(available)}; set "
                f"anything else as {group}.{name}.{key}=VALUE."
            )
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
        value = getattr(plugin, key, inherited.get(key))
        if key in params and key not in signature:
            value = params.pop(key)
            if not isinstance(value, _TYPES[key]):
                kind = "number" if key == "target" else _TYPES[key].__name__
                raise StudyError(f"{group}.{name}.{key} must be a {kind}, not {value!r}.")
        if isinstance(value, _TYPES[key]):
            declared[key] = float(value) if key == "target" else value
    if "target" in declared and declared.get("higher_is_better"):
        raise StudyError(f"The metric {name!r} declares both a target and higher_is_better.")
    return declared, params


def why_it_cannot_fit(plugin: Any, n: int, p: int) -> str | None:
    """Return the limit that an estimator declares and a table of this size passes, if any."""
    if callable(getattr(plugin, "min_rows", None)) and n < (least := plugin.min_rows(p)):
        return f"it needs at least {least} rows"
    if p > (most := getattr(plugin, "max_columns", p)):
        return f"it takes at most {most} columns"
    return None
