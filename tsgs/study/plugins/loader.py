"""Finding a plug-in's code, and sending it to workers."""

import hashlib
import importlib
import pickle
import pkgutil
import sys
from pathlib import Path
from typing import Any

import cloudpickle

from tsgs.core.code_hash import is_ours
from tsgs.core.errors import StudyError, one_line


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


def dependencies(plugin: Any, named: list[Any], folders: tuple[Path, ...]) -> list[str]:
    """Return a digest of each file that a plug-in says it reads, or that its settings name."""
    own = getattr(plugin, "depends_on", [])
    home = getattr(sys.modules.get(getattr(plugin, "__module__", "")), "__file__", None)
    places = [*([Path(home).parent] if home else []), *folders]
    digests = []
    for name in [*([own] if isinstance(own, str | Path) else own), *named]:
        path = next(filter(Path.exists, (f / Path(name).expanduser() for f in places)), None)
        if path is None:
            raise StudyError(f"Cannot find {str(name)!r}, which a plug-in names in depends_on.")
        files = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
        digests += [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]
    return digests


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
