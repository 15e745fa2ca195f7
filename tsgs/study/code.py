"""Naming our own code, finding a plug-in's, and sending it to workers."""

import functools
import hashlib
import importlib
import json
import pickle
import pkgutil
import sys
from pathlib import Path
from typing import Any

import cloudpickle

import tsgs
from tsgs.study.errors import StudyError, one_line

# All that can change a simulated sample or an estimate.
_NUMERICAL = ["kernels", "filters", "estimators", "simulate", "metrics.py", "study/sampling.py"]


def digest(*parts: Any) -> str:
    """Return a short stable name for plain values."""
    text = json.dumps(parts, sort_keys=True, default=repr)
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


def pack(content: Any, module_names: list[str]) -> bytes:
    """Pickle content together with the user's own modules, which workers may not have."""
    modules = {sys.modules[name] for name in module_names}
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
