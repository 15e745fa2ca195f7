"""Matching a plug-in's parameters with the user's settings and with what a study can pass."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

from tsgs.core.errors import StudyError, one_line, unknown
from tsgs.core.scikit import check_parameters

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
