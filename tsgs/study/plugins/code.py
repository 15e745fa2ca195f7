"""The user's Python code, read once, so that the same bytes are hashed, run and archived.

A module is copied, with the user's modules that it imports, and is then imported from that copy
alone. An object from a notebook or script is pickled by value, with what it refers to.
"""

import ast
import contextlib
import ctypes
import dis
import functools
import importlib.abc
import importlib.util
import inspect
import io
import os
import pickle
import pkgutil
import random
import re
import sys
import sysconfig
import threading
import uuid
from collections.abc import Iterable, Iterator
from importlib import metadata
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from tsgs.core.code_hash import digest, hash_bytes, is_ours
from tsgs.core.files import cache_root

GENERATORS = (np.random.BitGenerator, np.random.RandomState, random.Random)

_REGISTRY_LOCK = threading.Lock()  # cloudpickle has one list of the modules to pickle by value


class Module(NamedTuple):
    """The copy of a source file."""

    origin: Path
    content: bytes


class UserCode(importlib.abc.MetaPathFinder):
    """The copies of the user's modules that one study needs, and what was loaded from them."""

    def __init__(self, folders: Iterable[Path]) -> None:
        self.folders = tuple(folders)  # where the user's files are looked for; the first wins
        self.copies: dict[str, Module] = {}
        self.loaded_blocks: dict[str, Any] = {}  # by id, so that a process sets each up once
        self.r_files: dict[Path, Any] = {}  # each read once, though it may define several blocks
        self._modules: dict[str, ModuleType] = {}
        self._imports: dict[str, set[str]] = {}  # of each copy
        self._token = uuid.uuid4().hex

    def __reduce__(self) -> Any:
        copies = {name: (str(origin), content) for name, (origin, content) in self.copies.items()}
        return _received, (self._token, list(map(str, self.folders)), copies)

    def find_file(self, name: str | Path) -> Path | None:
        """Return a file or folder that the user names."""
        return next(filter(Path.exists, (f / Path(name).expanduser() for f in self.folders)), None)

    def collect(self, names: Iterable[str]) -> tuple[dict[str, bytes], set[str]]:
        """Copy what importing some dotted names can load.

        Return the user's files by their places, and the top-level names of all else.
        """
        files, others, seen, waiting = {}, set(), set(), list(names)
        while waiting:
            if (name := waiting.pop()) in seen or is_ours(name):
                continue
            seen.add(name)
            if module := self._copy(name):
                place = name.replace(".", "/") + ("/__init__.py" if _is_package(module) else ".py")
                files[place] = module.content
                waiting += self._imports[name]
            elif "." not in name:
                others.add(name)
            waiting += filter(None, [name.rpartition(".")[0]])
        return dict(sorted(files.items())), others

    def resolve(self, target: str) -> Any:
        """Import a dotted path from its copy."""
        if is_ours(target):
            return pkgutil.resolve_name(target)
        self.collect([target])
        with self.imported():
            before = set(sys.modules)
            value = pkgutil.resolve_name(target)
            # These were imported in a way that reading the source does not show.
            hidden = {name for name in sys.modules.keys() - before if _is_users(sys.modules[name])}
            self.collect(hidden)
            for name in self._imports.keys() & _with_parents(target):
                self._imports[name] |= hidden
        return value

    @contextlib.contextmanager
    def imported(self) -> Iterator[None]:
        """Let imports find the copies, in place of any modules that the caller has loaded."""
        if self in sys.meta_path:
            yield
            return
        theirs = {name: sys.modules.pop(name) for name in self.copies if name in sys.modules}
        sys.modules.update(self._modules)
        sys.meta_path.insert(0, self)
        try:
            with self._on_the_path():
                yield
        finally:
            sys.meta_path.remove(self)
            self._modules = {n: sys.modules.pop(n) for n in self.copies if n in sys.modules}
            sys.modules.update(theirs)

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        """Tell Python to import a module from its copy, if there is one."""
        if name not in self.copies:
            return None
        loader = _Loader(name, self.copies)
        return importlib.util.spec_from_file_location(name, loader.path, loader=loader)

    @contextlib.contextmanager
    def _on_the_path(self) -> Iterator[None]:
        path = list(sys.path)
        sys.path[:0] = [str(folder) for folder in self.folders if folder.name != "conf"]
        importlib.invalidate_caches()
        try:
            yield
        finally:
            sys.path[:] = path

    def _copy(self, name: str) -> Module | None:
        if name not in self.copies and (origin := self._origin(name)):
            module = Module(origin, origin.read_bytes() if origin.is_file() else b"")
            package = name if _is_package(module) else name.rpartition(".")[0]
            self.copies[name], self._imports[name] = module, set(_imports_of(module, package))
        return self.copies.get(name)

    def _origin(self, name: str) -> Path | None:
        """Return the file of a module if that is the user's. A bare folder gets an __init__.py."""
        parent, _, last = name.rpartition(".")
        if parent:
            if not ((package := self._copy(parent)) and _is_package(package)):
                return None
            folder = package.origin.parent / last
            files = filter(Path.is_file, [folder / "__init__.py", folder.with_name(f"{last}.py")])
            return next(files, folder / "__init__.py" if folder.is_dir() else None)
        with self._on_the_path():  # the finders are asked because sys.modules may be out of date
            spec = next(filter(None, (f.find_spec(name, None) for f in sys.meta_path)), None)
            folders = list(spec.submodule_search_locations or []) if spec else []
        origin = spec and (spec.origin or (folders and Path(folders[0], "__init__.py")))
        return Path(origin).absolute() if origin and _is_users_file(str(origin)) else None


@functools.lru_cache(maxsize=1)
def _received_codes(token: str) -> UserCode:
    return UserCode(())


def _received(token: str, folders: list[str], copies: dict[str, tuple[str, bytes]]) -> UserCode:
    """Give all the tasks of a study one `UserCode`, so that a worker imports each module once."""
    code = _received_codes(token)
    code.folders = tuple(map(Path, folders))
    code.copies = {name: Module(Path(path), content) for name, (path, content) in copies.items()}
    return code


class _Loader(SourceFileLoader):
    """Runs the copy under the original's path, so that the module finds the files beside it."""

    def __init__(self, name: str, copies: dict[str, Module]) -> None:
        super().__init__(name, str(copies[name].origin))
        self._content, self._copies = copies[name].content, copies

    def exec_module(self, module: ModuleType) -> None:
        if not any(b"numba" in each.content for each in self._copies.values()):
            return super().exec_module(module)
        from numba import config

        # Numba's own cache misses an edit to a function that is called from another file.
        code = digest({name: hash_bytes(each.content) for name, each in self._copies.items()})
        usual, config.CACHE_DIR = config.CACHE_DIR, str(cache_root() / "plugins" / code)
        try:
            return super().exec_module(module)
        finally:
            config.CACHE_DIR = usual

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._content, self.path, "exec", dont_inherit=True)


def _is_package(module: Module) -> bool:
    return module.origin.name == "__init__.py"


def _with_parents(name: str) -> set[str]:
    return {name.rsplit(".", depth)[0] for depth in range(name.count(".") + 1)}


def _imports_of(module: Module, package: str) -> Iterator[str]:
    """Yield the dotted names in a module's import statements, but for the standard library's."""
    for node in ast.walk(ast.parse(module.content, module.origin)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
        yield from (name for name in names if name.split(".")[0] not in sys.stdlib_module_names)


def _is_users(module: Any) -> bool:
    file = getattr(module, "__dict__", {}).get("__file__")
    return isinstance(file, str) and not is_ours(module.__name__) and _is_users_file(file)


@functools.cache
def _is_users_file(file: str) -> bool:
    """Return whether a source file is the user's own, and not part of an installation."""
    path = Path(file).resolve()  # Homebrew, for one, reaches the standard library through a link
    is_installed = {"site-packages", "dist-packages"} & {*Path(file).parts, *path.parts}
    libraries = Path(sysconfig.get_path("stdlib")).resolve(), Path(os.__file__).resolve().parent
    return file.endswith(".py") and not (is_installed or any(map(path.is_relative_to, libraries)))


def package_versions(modules: Iterable[str]) -> dict[str, str]:
    """Return the versions of the packages behind some top-level modules, and of all they need."""
    wanted = set(modules) - sys.stdlib_module_names - {"tsgs", "__main__"}
    waiting = list(wanted & _SELF_NAMED)
    waiting += [
        each for name in wanted - _SELF_NAMED for each in _packages_by_module().get(name, [])
    ]
    versions: dict[str, str] = {}
    while waiting:
        if (name := re.sub(r"[-_.]+", "-", waiting.pop()).lower()) not in versions:
            with contextlib.suppress(metadata.PackageNotFoundError):
                versions[name] = metadata.version(name)
                # A requirement with a condition would differ between systems.
                needs = [text for text in metadata.requires(name) or [] if ";" not in text]
                waiting += [re.split(r"[^\w.-]", text)[0] for text in needs]
    return dict(sorted(versions.items()))


_SELF_NAMED = {"numpy", "scipy", "pandas"}  # which spares most studies a look at every package
_packages_by_module = functools.cache(metadata.packages_distributions)


class Pickled(NamedTuple):
    """A value as bytes, with what was met on the way."""

    content: bytes
    imports: set[str]  # the modules that loading or running it needs
    generators: list[Any]  # the random ones that it holds, in a fixed order
    holds_arrays: bool


def pickle_value(value: Any, *, through_copies: bool = False) -> Pickled:
    """Pickle a value with the user's code that it holds, but for code that is from a copy.

    `through_copies` includes that too, to find the generators that it holds.
    """
    with _REGISTRY_LOCK, contextlib.ExitStack() as registered:
        for _ in range(2):  # the first pickling of an object can add a cache to its class
            pickler = _Pickler(buffer := io.BytesIO(), registered, through_copies)
            pickler.dump(value)
    return Pickled(buffer.getvalue(), pickler.imports, pickler.generators, pickler.holds_arrays)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Gives the same bytes for the same code in every process of one Python."""

    def __init__(self, file: io.BytesIO, undo: contextlib.ExitStack, through_copies: bool) -> None:
        super().__init__(file, protocol=5)
        self._undo, self._through_copies = undo, through_copies
        self.imports: set[str] = set()
        self.generators: list[Any] = []
        self.holds_arrays = False

    def persistent_id(self, value: Any) -> Any:
        """Look at the containers, which `reducer_override` is never shown."""
        if type(value) is list and value and type(value[0]) in (list, tuple, dict):
            cells = value[0].values() if type(value[0]) is dict else value[0]
            self.holds_arrays |= sum(isinstance(cell, float) for cell in cells) > 1
        if type(value) in (set, frozenset) and all(type(item) is str for item in value):
            return type(value), sorted(value)  # each process orders them in its own way
        return None

    def reducer_override(self, value: Any) -> Any:
        for name in (random.__name__, np.random.__name__):
            if value is _global_generator(name):  # a copy would escape the seeding of each fit
                return _global_generator, (name,)
        if isinstance(value, ctypes.CDLL):  # an unused one pickles, with this process's address
            raise pickle.PicklingError("a ctypes library cannot be pickled")
        if isinstance(value, GENERATORS):
            self.generators.append(value)
        self.holds_arrays |= hasattr(type(value), "__array__") and not np.isscalar(value)
        if isinstance(value, CodeType):
            steps = dis.get_instructions(value)
            self.imports |= {step.argval for step in steps if step.opname == "IMPORT_NAME"} - {""}
            if not Path(value.co_filename).is_file():  # a notebook's folder has a random name
                value = value.replace(co_filename=Path(value.co_filename).name)
            return self.dispatch_table[CodeType](value)
        if recipe := self._wrapped(value):
            return recipe
        if inspect.isfunction(value) or inspect.isclass(value):
            self._note(sys.modules.get(value.__module__))
        elif inspect.ismodule(value):
            self._note(value)
        reduced = super().reducer_override(value)
        if inspect.isclass(value) and reduced is not NotImplemented:
            # cloudpickle gives each class a random id, which only joins copies of it.
            parts = [None if re.fullmatch("[0-9a-f]{32}", str(p)) else p for p in reduced[1]]
            return reduced[0], tuple(parts), *reduced[2:]
        return reduced

    def _wrapped(self, value: Any) -> Any:
        """Take a script's cached or compiled function apart: one pickles by name, one at random."""
        kind = type(value).__module__.partition(".")[0]
        if kind not in ("functools", "numba") or not hasattr(value, "__wrapped__"):
            return None
        if value.__module__ != "__main__" and not _is_users(sys.modules.get(value.__module__)):
            return None
        if hasattr(value, "cache_parameters"):
            return _decorated, (functools.lru_cache, value.cache_parameters(), value.__wrapped__)
        if hasattr(value, "py_func"):
            from tsgs.kernels.compiler.numba_internals import decorator_of

            return _decorated, (*decorator_of(value), value.py_func)
        return None

    def _note(self, module: ModuleType | None) -> None:
        if module is None or module.__name__ in cloudpickle.list_registry_pickle_by_value():
            return
        is_copy = isinstance(module.__loader__, _Loader) and not self._through_copies
        if _is_users(module) and not is_copy and module.__name__ in sys.modules:
            cloudpickle.register_pickle_by_value(module)
            self._undo.callback(cloudpickle.unregister_pickle_by_value, module)
        elif module.__name__ != "__main__":
            self.imports.add(module.__name__)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, pid: Any) -> Any:
        kind, items = pid
        return kind(items)


def unpickle(content: bytes) -> Any:
    """Load what `pickle_value` made."""
    return _Unpickler(io.BytesIO(content)).load()


def _decorated(decorator: Any, options: dict[str, Any], function: Any) -> Any:
    return decorator(**options)(function)


def _global_generator(module: str) -> Any:
    return sys.modules[module].random.__self__


def held_generators(value: Any, modules: Iterable[ModuleType]) -> list[Any]:
    """Return the random generators that a plug-in can reach, or else those of its modules."""
    with contextlib.suppress(Exception):  # each library refuses pickling with an error of its own
        return pickle_value(value, through_copies=True).generators
    found: dict[int, Any] = {}
    for part in (part for module in modules for part in list(vars(module).values())):
        with contextlib.suppress(Exception):
            found |= {id(generator): generator for generator in pickle_value(part).generators}
    return list(found.values())
