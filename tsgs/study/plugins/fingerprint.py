"""Hashing a plug-in's code, so that an edit to it refits its rows.

Code in one of the user's modules is hashed by the source of that module and of the user's modules
that it imports. Code in a notebook, a script or a closure has no module to read, and is hashed by
its bytecode and whatever that refers to. Such a hash cannot see every change, so
`execution.checks` also computes some stored rows again.
"""

import contextlib
import dis
import hashlib
import importlib.util
import inspect
import io
import os
import pickle
import sys
import sysconfig
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from tsgs.core.code_hash import Outline, code_digest, digest, is_ours, spelled_out
from tsgs.study.plugins.pickling import GENERATORS, cannot_send

_PLAIN = (bool, int, float, str, bytes, tuple, list, dict)


class Fingerprint(NamedTuple):
    """The code behind a plug-in."""

    digest: str
    modules: list[str]  # the user's own, which are sent to the workers
    uses: list[str]  # dotted names in this package, which the workers must have


def fingerprint(name: str, plugin: Any) -> Fingerprint:
    """Hash a function, class or object."""
    hasher = _Hasher()
    try:
        return Fingerprint(hasher.hash(plugin), sorted(hasher.modules), sorted(hasher.uses))
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError, ValueError) as error:
        raise cannot_send(name, error) from None


class _Pickler(pickle.Pickler):
    """Pickles data, with a hash in place of any code inside it."""

    def __init__(self, file: io.BytesIO, hasher: "_Hasher") -> None:
        super().__init__(file, protocol=4)  # the default varies with Python's version
        self.hasher = hasher
        self.fast = True  # no memo, which would tell equal values apart by their identity

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, GENERATORS):  # the study seeds it, so its state does not matter
            return type(value).__name__
        return self.hasher.hash_code(value)


class _Hasher:
    def __init__(self) -> None:
        self.modules: set[str] = set()
        self.uses: set[str] = set()
        self._seen: set[int] = set()

    def hash(self, value: Any) -> str:
        _Pickler(buffer := io.BytesIO(), self).dump(value)
        return hashlib.sha256(buffer.getvalue()).hexdigest()[:16]

    def hash_code(self, value: Any) -> str | None:
        """Hash a module, function or class; return None for data."""
        value = getattr(value, "py_func", value) if callable(value) else value  # a Numba function
        if isinstance(value, ModuleType):
            return self._hash_module(value)
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            return None
        module = sys.modules.get(value.__module__)
        # A wrapper may bear the name of the function that it wraps.
        if module and module.__name__ != "__main__" and _is_defined_in(module, value):
            if is_ours(module.__name__):
                self.uses.add(name := f"{module.__name__}.{value.__qualname__}")
                return code_digest(name)
            return digest(value.__qualname__, self._hash_module(module))
        if id(value) in self._seen:
            return str(value.__qualname__)
        self._seen.add(id(value))
        if inspect.isclass(value):
            return self.hash([value.__bases__, _class_members(value)])
        names = _names(value.__code__)
        used = {key: v for key, v in value.__globals__.items() if key in names}
        cells = [cell.cell_contents for cell in value.__closure__ or []]
        defaults = value.__defaults__, value.__kwdefaults__
        return self.hash([_bytecode(value.__code__), defaults, cells, used])

    def _hash_module(self, module: ModuleType) -> str:
        name, file = module.__name__, getattr(module, "__file__", None)
        if is_ours(name) or name in self.modules:
            return name
        if not _is_local(file):
            package = sys.modules.get(name.partition(".")[0])
            return digest(name, str(getattr(package, "__version__", "")))
        self.modules.add(name)
        outline = Outline(Path(str(file)), name, module.__package__)
        imported = [self._hash_module(other) for other in _local_modules(outline.modules)]
        return digest(spelled_out(outline.tree), imported)


def _is_defined_in(module: ModuleType, value: Any) -> bool:
    """Return whether the module's source defines it, and no function that was called later."""
    if "<" in value.__qualname__:
        return False
    is_wrapper = hasattr(value, "__wrapped__") and "." not in value.__qualname__
    return not is_wrapper or getattr(module, value.__qualname__, None) is value


def _class_members(kind: type) -> dict[str, Any]:
    members = {k: getattr(v, "__func__", getattr(v, "fget", v)) for k, v in vars(kind).items()}
    # The last of these appears once an instance has been pickled.
    ignored = ("__doc__", "__firstlineno__", "__annotations__", "__slotnames__")
    return {
        key: value
        for key, value in members.items()
        if key not in ignored and (inspect.isfunction(value) or isinstance(value, _PLAIN))
    }


def _names(code: CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, CodeType))
    return set(code.co_names).union(*inner)


def _bytecode(code: CodeType) -> str:
    """Spell out what a function does, without its docstring or its place in a file."""
    steps = [
        (step.opname, _constant(step.argval))
        for step in dis.get_instructions(code)
        if step.opname != "NOP"
    ]
    return f"{code.co_varnames} {steps}"


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return _bytecode(value)
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


def _local_modules(names: list[str]) -> list[ModuleType]:
    """Import and return those of some modules that are the user's own."""
    found = []
    for name in names:
        with contextlib.suppress(ImportError, ValueError):
            top = importlib.util.find_spec(name.partition(".")[0])
            places = [top.origin, *(top.submodule_search_locations or [])] if top else []
            if not is_ours(name) and any(map(_is_local, places)):
                found.append(importlib.import_module(name))
    return [module for module in found if _is_local(getattr(module, "__file__", None))]


def _is_local(file: str | None) -> bool:
    """Return whether a source file or folder is the user's own, and not part of an installation."""
    if not file or not (file.endswith(".py") or Path(file).is_dir()):
        return False
    path = Path(file).resolve()  # Homebrew, for one, reaches the standard library through a link
    is_installed = {"site-packages", "dist-packages"} & {*Path(file).parts, *path.parts}
    libraries = Path(sysconfig.get_path("stdlib")).resolve(), Path(os.__file__).resolve().parent
    return not is_installed and not any(map(path.is_relative_to, libraries))
