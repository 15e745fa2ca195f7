"""A block: an estimator, contamination, correlation, distribution or metric with its parameters."""

import copy
import functools
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tsgs.core.code_hash import digest, is_ours
from tsgs.core.errors import StudyError
from tsgs.study.plugins.declarations import DECLARABLE, take_declarations
from tsgs.study.plugins.fingerprint import Fingerprint, fingerprint
from tsgs.study.plugins.loader import file_hashes, instantiate_nested
from tsgs.study.plugins.pickling import Contents, inspect_contents
from tsgs.study.plugins.r.method import RMethod
from tsgs.study.plugins.signatures import ORACLE_ARGUMENTS, check_names, injected_arguments

# Each kind of block, and the setting that chooses among the blocks of that kind.
GROUPS = {
    "estimator": "estimators",
    "contamination": "contamination",
    "correlation": "correlation",
    "distribution": "distribution",
    "metric": "metrics",
}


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
    def ours(self) -> bool:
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

    def describe(self) -> dict[str, Any]:
        """Return the plain facts that a results folder keeps."""
        keys = ["id", "name", "label", "target", "params", "shown"]
        keys += ["depends_on"] if self.depends_on else []
        return {key: getattr(self, key) for key in keys} | {"code": self.code.digest}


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
