"""Naming the code behind a plug-in, so that stored rows are reused only while it is unchanged.

Code in a module goes by the source of that module and of the user's modules that it imports.
Code in a notebook, a script or a closure has no module to read, and goes by its bytecode and
whatever that refers to. Of our own code, only what the plug-in reaches counts.
"""

import ast
import contextlib
import dis
import hashlib
import importlib.util
import inspect
import io
import pickle
import sys
import sysconfig
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from tsgs.core.code_hash import Outline, code_digest, digest, is_ours
from tsgs.core.errors import StudyError, one_line

_PLAIN = (bool, int, float, str, bytes, tuple, list, dict)
_outlines: dict[str, tuple[Any, Outline]] = {}


class Fingerprint(NamedTuple):
    """The code behind a plug-in."""

    digest: str
    modules: list[str]  # the user's own, which travel to the workers
    uses: list[str]  # dotted names in this package, which the workers must have


def fingerprint(plugin: Any) -> Fingerprint:
    """Name a function, class or object."""
    reader = _Reader()
    try:
        name = reader.name(plugin)
    except (pickle.PicklingError, TypeError, AttributeError, RecursionError, ValueError) as error:
        raise StudyError(f"Cannot send {plugin!r} to workers: {one_line(error)}") from None
    uses = sorted(reader.uses)
    return Fingerprint(digest(name, code_digest(*uses)), sorted(reader.modules), uses)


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
        self.uses: set[str] = set()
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
        if is_ours(str(value.__module__)):
            self.uses.add(name := f"{value.__module__}.{value.__qualname__}")
            return name
        home = sys.modules.get(value.__module__)
        if home and home.__name__ != "__main__" and "<" not in value.__qualname__:
            return digest(value.__qualname__, self._of_module(home))
        if id(value) in self._met:
            return str(value.__qualname__)
        self._met.add(id(value))
        if inspect.isclass(value):
            plain = {key: v for key, v in vars(value).items() if isinstance(v, _PLAIN)}
            # The last appears once an instance has been pickled.
            for key in ("__doc__", "__firstlineno__", "__annotations__", "__slotnames__"):
                plain.pop(key, None)
            return self.name([value.__bases__, _functions(value), plain])
        code, names = _bytecode(value.__code__), _names(value.__code__)
        used = {key: v for key, v in value.__globals__.items() if key in names}
        cells = [cell.cell_contents for cell in value.__closure__ or []]
        held = [v.__name__ for v in [*used.values(), *cells] if isinstance(v, ModuleType)]
        for module in filter(is_ours, [*held, *names]):  # `names` has what the function imports
            self.uses |= _attributes_used(importlib.import_module(module), names)
        return self.name([code, value.__defaults__, value.__kwdefaults__, cells, used])

    def _of_module(self, module: ModuleType) -> str:
        if is_ours(module.__name__):
            return module.__name__
        file = getattr(module, "__file__", None)
        if not _is_local(file):
            return self._of_installed(module)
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
        return digest(self._read(module), loaded, imported)

    def _of_installed(self, module: ModuleType) -> str:
        top = module.__name__.partition(".")[0]
        related = [m for name, m in sorted(sys.modules.items()) if name.partition(".")[0] == top]
        read = [self._read(m) for m in related if m is module or _holds_our_code(m)]
        return digest(module.__name__, str(getattr(sys.modules.get(top), "__version__", "")), read)

    def _read(self, module: ModuleType) -> str:
        """Digest a module's source, and note what it uses of ours."""
        outline = _outline(module)
        self.uses.update(filter(is_ours, outline.uses(outline.tree)))
        return digest(ast.unparse(outline.tree))


def _holds_our_code(module: Any) -> bool:
    kinds = (ModuleType, FunctionType, type)
    code = (v for v in list(getattr(module, "__dict__", {}).values()) if issubclass(type(v), kinds))
    return any(is_ours(v.__name__ if inspect.ismodule(v) else str(v.__module__)) for v in code)


def _attributes_used(module: ModuleType, names: set[str]) -> set[str]:
    """Return what code with these names may take from a module of ours: all, if it names none."""
    found = set()
    for name in names & set(dir(module)):
        if inspect.ismodule(value := getattr(module, name)) and is_ours(value.__name__):
            found |= _attributes_used(value, names - {name})
        elif not name.startswith("__"):
            found.add(f"{module.__name__}.{name}")
    return found or {module.__name__}


def _functions(scope: Any) -> list[Any]:
    members = (getattr(v, "__func__", getattr(v, "fget", v)) for v in list(vars(scope).values()))
    return [member for member in members if inspect.isfunction(member)]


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


def _outline(module: ModuleType) -> Outline:
    """Read a module's file as it was when first seen; reloading gives it a new `__spec__`."""
    name, path = module.__name__, Path(str(getattr(module, "__file__", None)))
    if name not in _outlines or _outlines[name][0] is not module.__spec__:
        source = path.read_bytes() if path.is_file() else b""
        if path.suffix != ".py":  # compiled code
            source = b"code = %r" % hashlib.sha256(source).hexdigest()
        _outlines[name] = module.__spec__, Outline(source, name, module.__package__)
    return _outlines[name][1]


def _local_imports(module: ModuleType) -> list[ModuleType]:
    """Return the user's modules that the source imports anywhere, inside functions too."""
    found = []
    for name in _outline(module).modules:
        with contextlib.suppress(ImportError, ValueError):
            top = importlib.util.find_spec(name.partition(".")[0])
            places = [top.origin, *(top.submodule_search_locations or [])] if top else []
            if not is_ours(name) and any(map(_is_local, places)):
                found.append(importlib.import_module(name))
    return [other for other in found if _is_local(getattr(other, "__file__", None))]


def _is_local(file: str | None) -> bool:
    """Return whether a source file or folder is the user's own, and not part of an installation."""
    if not file or not (file.endswith(".py") or Path(file).is_dir()):
        return False
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not installed and not file.startswith(sysconfig.get_path("stdlib"))
