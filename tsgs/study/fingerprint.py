"""Naming the code behind a plug-in, so that stored rows are reused only while it is unchanged.

Code in a module goes by the source of that module and of the user's modules that it imports.
Code in a notebook, a script or a closure has no module to read, and goes by its bytecode and
whatever that refers to.
"""

import ast
import contextlib
import hashlib
import importlib.util
import inspect
import io
import pickle
import sys
import sysconfig
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from tsgs.study.code import digest, is_ours, own_code
from tsgs.study.errors import StudyError, one_line

_PLAIN = (bool, int, float, str, bytes, tuple, list, dict)
_sources: dict[str, tuple[Any, str]] = {}


def fingerprint(plugin: Any) -> tuple[str, list[str]]:
    """Return a name for a function, class or object, and the user's modules that it needs."""
    if hasattr(plugin, "__qualname__") and is_ours(str(getattr(plugin, "__module__", ""))):
        return own_code(), []
    reader = _Reader()
    try:
        name = reader.name(plugin)
    except (pickle.PicklingError, TypeError, AttributeError, RecursionError, ValueError) as error:
        raise StudyError(f"Cannot send {plugin!r} to workers: {one_line(error)}") from None
    return digest(name, own_code()), sorted(reader.modules)  # the user's code may call ours


class _Pickler(pickle.Pickler):
    """Pickles data, with a name in place of any code inside it."""

    def __init__(self, file: io.BytesIO, reader: "_Reader") -> None:
        super().__init__(file)
        self.reader = reader
        self.fast = True  # no memo, which would tell equal values apart by their identity

    def persistent_id(self, value: Any) -> str | None:
        return self.reader.of_code(value)


class _Reader:
    def __init__(self) -> None:
        self.modules: set[str] = set()
        self._met: set[int] = set()

    def name(self, value: Any) -> str:
        if (name := self.of_code(value)) is not None:
            return name
        _Pickler(buffer := io.BytesIO(), self).dump(value)
        return hashlib.sha256(buffer.getvalue()).hexdigest()

    def of_code(self, value: Any) -> str | None:
        """Name a module, function or class; return None for data."""
        value = getattr(value, "py_func", value) if callable(value) else value  # a Numba function
        if isinstance(value, ModuleType):
            return self._of_module(value)
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            return None
        home = sys.modules.get(value.__module__)
        if home and home.__name__ != "__main__" and "<" not in value.__qualname__:
            return digest(value.__qualname__, self._of_module(home))
        if id(value) in self._met:
            return str(value.__qualname__)
        self._met.add(id(value))
        if inspect.isclass(value):
            plain = {key: v for key, v in vars(value).items() if isinstance(v, _PLAIN)}
            plain.pop("__firstlineno__", None)
            plain.pop("__slotnames__", None)  # appears once an instance has been pickled
            return self.name([value.__bases__, _functions(value), plain])
        code, names = _bytecode(value.__code__), _names(value.__code__)
        used = {key: v for key, v in value.__globals__.items() if key in names}
        cells = [cell.cell_contents for cell in value.__closure__ or []]
        return self.name([code, value.__defaults__, value.__kwdefaults__, cells, used])

    def _of_module(self, module: ModuleType) -> str:
        if is_ours(module.__name__ + "."):
            return "tsgs"
        file = getattr(module, "__file__", None)
        if not _is_local(file):
            package = sys.modules.get(module.__name__.partition(".")[0])
            source = _source(module) if file else None
            return digest(module.__name__, str(getattr(package, "__version__", "")), source)
        if module.__name__ in self.modules:
            return module.__name__
        self.modules.add(module.__name__)
        # An edited file does not run until it is reloaded, so what is loaded counts as well.
        own = [
            v
            for v in vars(module).values()
            if inspect.isclass(v) and v.__module__ == module.__name__
        ]
        functions = (f for scope in [module, *own] for f in _functions(scope))
        loaded = [_bytecode(f.__code__) for f in functions if f.__module__ == module.__name__]
        imported = [self._of_module(other) for other in _local_imports(module)]
        return digest(_source(module), loaded, imported)


def _functions(scope: Any) -> list[Any]:
    members = (getattr(v, "__func__", getattr(v, "fget", v)) for v in list(vars(scope).values()))
    return [member for member in members if inspect.isfunction(member)]


def _names(code: CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, CodeType))
    return set(code.co_names).union(*inner)


def _bytecode(code: CodeType) -> str:
    """Spell out what a function does, without its place in a file."""
    constants = list(map(_constant, code.co_consts))
    return f"{code.co_code.hex()} {code.co_names} {code.co_varnames} {constants}"


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return _bytecode(value)
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


def _source(module: ModuleType) -> str:
    """Digest a module's file as it was when first seen; reloading gives it a new `__spec__`."""
    if module.__name__ not in _sources or _sources[module.__name__][0] is not module.__spec__:
        path = Path(str(module.__file__))
        content = path.read_bytes() if path.is_file() else b""
        _sources[module.__name__] = module.__spec__, hashlib.sha256(content).hexdigest()
    return _sources[module.__name__][1]


def _local_imports(module: ModuleType) -> list[ModuleType]:
    """Return the user's modules that the source imports anywhere, inside functions too."""
    names = []
    for node in ast.walk(ast.parse(Path(str(module.__file__)).read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):
                relative = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(relative, module.__package__)
                names += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    found = []
    for name in names:
        with contextlib.suppress(ImportError, ValueError):
            top = importlib.util.find_spec(name.partition(".")[0])
            places = [top.origin, *(top.submodule_search_locations or [])] if top else []
            if not is_ours(name + ".") and any(map(_is_local, places)):
                found.append(importlib.import_module(name))
    return [other for other in found if _is_local(getattr(other, "__file__", None))]


def _is_local(file: str | None) -> bool:
    """Return whether a source file or folder is the user's own, and not part of an installation."""
    if not file or not (file.endswith(".py") or Path(file).is_dir()):
        return False
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not installed and not file.startswith(sysconfig.get_path("stdlib"))
