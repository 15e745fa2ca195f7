"""Finding a plug-in's code, and sending it to workers."""

import importlib
import pickle
import pkgutil
import sys
from pathlib import Path
from typing import Any

import cloudpickle

from tsgs.core.errors import StudyError, one_line
from tsgs.core.source import is_ours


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
