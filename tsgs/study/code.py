"""Finding a plug-in's code, telling when it has changed, and sending it to workers."""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import inspect
import json
import pickle
import pkgutil
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

import tsgs
from tsgs.study.errors import StudyError, one_line

# All that can change a simulated sample or an estimate.
_NUMERICAL = ["kernels", "filters", "estimators", "simulate", "metrics.py", "study/sampling.py"]

_seen: dict[str, tuple[Any, str]] = {}


def digest(*parts: Any) -> str:
    """Return a short stable name for plain values."""
    text = json.dumps(parts, sort_keys=True, default=_pickle_digest)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@functools.cache
def own_code() -> str:
    """Return our version with a digest of our numerical source, which a checkout can change."""
    package = Path(tsgs.__file__).parent
    files = [f for part in _NUMERICAL for f in [package / part, *(package / part).glob("*.py")]]
    sources = [f.read_text(encoding="utf-8") for f in sorted(files) if f.is_file()]
    return f"{tsgs.__version__}+{digest(sources)[:8]}"


def resolve(target: str, folders: tuple[Path, ...]) -> Any:
    """Import a dotted path, looking in the user's folders too."""
    if is_ours(target):
        folders = ()
    sys.path[:0] = [str(f) for f in folders if f.name != "conf" and str(f) not in sys.path]
    importlib.invalidate_caches()
    try:
        return pkgutil.resolve_name(target)
    except (Exception, SystemExit) as error:
        raise StudyError(f"Cannot import {target!r}: {one_line(error)}") from None


def is_ours(target: str) -> bool:
    """Return whether a dotted path names part of this package."""
    return target.startswith("tsgs.")


def fingerprint(plugin: Any) -> str:
    """Return a name for the code behind a function, class or object."""
    module = inspect.getmodule(plugin) or inspect.getmodule(type(plugin))
    named = getattr(module, getattr(plugin, "__qualname__", ""), None) is plugin
    if module is not None and is_ours(module.__name__):
        return own_code() if named else digest(own_code(), plugin)
    if module is None or module.__name__ == "__main__" or not getattr(module, "__file__", None):
        return digest(plugin)
    package = sys.modules[module.__name__.partition(".")[0]]
    sources = {m.__name__: _source_digest(m) for m in [module, *_local_modules(module)]}
    uses_us = own_code() if _is_local(module) else None
    return digest(
        sources, getattr(package, "__version__", None), uses_us, None if named else plugin
    )


def pack(content: Any, plugins: list[Any]) -> bytes:
    """Pickle content together with the user's own modules, which workers may not have."""
    homes = [inspect.getmodule(p) or inspect.getmodule(type(p)) for p in plugins]
    modules = {m for home in homes if home is not None for m in _local_modules(home)}
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(content))
    except (pickle.PicklingError, TypeError):
        pass  # an open file or the like among its globals: workers must import the module
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return bytes(cloudpickle.dumps(content))


def _local_modules(start: ModuleType) -> list[ModuleType]:
    """Return the user's modules among `start` and all that it imports, directly or not."""
    found, waiting = [], [start]
    while waiting:
        module = waiting.pop()
        if module in found:
            continue
        if module.__name__ == "__main__":  # a notebook has no source to read
            waiting += filter(None, map(inspect.getmodule, list(vars(module).values())))
        elif _is_local(module):
            waiting += filter(None, map(sys.modules.get, _imported_names(module)))
        found.append(module)
    return [module for module in found if _is_local(module) and module.__name__ != "__main__"]


@functools.cache
def _imported_names(module: ModuleType) -> list[str]:
    """Return the modules that the source names in its imports, loading the user's own."""
    names = []
    for node in ast.walk(ast.parse(Path(str(module.__file__)).read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):
                relative = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(relative, module.__package__)
                names += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    for name in set(names) - set(sys.modules):  # imported inside a function
        if (Path(str(module.__file__)).parent / f"{name.rpartition('.')[2]}.py").is_file():
            with contextlib.suppress(ImportError):
                importlib.import_module(name)
    return names


def _is_local(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    if not file or not file.endswith(".py") or is_ours(module.__name__ + "."):
        return False
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not installed and not file.startswith(sysconfig.get_path("stdlib"))


def _source_digest(module: ModuleType) -> str:
    """Digest a module's file as it was when this copy of the module was first seen.

    In a notebook an edited file does not run until it is reloaded, which makes a new `__spec__`.
    """
    spec, known = _seen.get(module.__name__, (None, ""))
    if not known or spec is not module.__spec__:
        known = hashlib.sha256(Path(str(module.__file__)).read_bytes()).hexdigest()
        _seen[module.__name__] = module.__spec__, known
    return known


def _pickle_digest(value: Any) -> str:
    try:
        return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
    except (pickle.PicklingError, TypeError) as error:
        raise StudyError(f"Cannot send {value!r} to workers: {one_line(error)}") from None
