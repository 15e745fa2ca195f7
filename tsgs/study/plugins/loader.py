"""Finding a plug-in's code, and the files that it says it reads."""

import hashlib
import importlib
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tsgs.core.code_hash import is_ours
from tsgs.core.errors import StudyError, one_line
from tsgs.study.plugins.r_bridge import is_r_file, load_r_method


def load_plugin(group: str, target: Any, folders: tuple[Path, ...]) -> tuple[str, Any]:
    """Return the dotted path and the plug-in, given that path, an R file or a Python object."""
    if not isinstance(target, str):
        kind = target if hasattr(target, "__qualname__") else type(target)
        return f"{kind.__module__}.{kind.__qualname__}", target
    if group == "estimator" and is_r_file(target):
        return target, load_r_method(target, folders)
    return target, import_target(target, folders)


def import_target(target: str, folders: tuple[Path, ...]) -> Any:
    """Import a dotted path, looking in the user's folders too."""
    if not is_ours(target):
        sys.path[:0] = [str(f) for f in folders if f.name != "conf" and str(f) not in sys.path]
    importlib.invalidate_caches()
    try:
        return pkgutil.resolve_name(target)
    except (Exception, SystemExit) as error:
        raise StudyError(f"Cannot import {target!r}: {one_line(error)}") from None


def instantiate_nested(params: Mapping[str, Any], folders: tuple[Path, ...]) -> dict[str, Any]:
    """Return the parameters that hold a `_target_`, as Hydra's `instantiate` builds them."""
    objects = {}
    for key, value in params.items():
        if targets := _targets_in(value):
            from hydra.errors import HydraException  # Hydra is slow to import
            from hydra.utils import instantiate

            for target in targets:
                import_target(target, folders)
            try:
                objects[key] = instantiate(value, _convert_="all")
            except HydraException as error:
                reason = one_line(error.__cause__ or error)
                raise StudyError(f"Cannot instantiate the parameter {key!r}: {reason}") from None
    return objects


def _targets_in(value: Any) -> list[str]:
    if not isinstance(value, dict | list):
        return []
    own = [str(value["_target_"])] if isinstance(value, dict) and "_target_" in value else []
    items = value.values() if isinstance(value, dict) else value
    return own + [target for item in items for target in _targets_in(item)]


def file_hashes(plugin: Any, named: Sequence[str], folders: tuple[Path, ...]) -> list[str]:
    """Return a hash of each file in a plug-in's `depends_on`, and in that of its settings."""
    own = getattr(plugin, "depends_on", [])
    home = getattr(sys.modules.get(getattr(plugin, "__module__", "")), "__file__", None)
    places = [*([Path(home).parent] if home else []), *folders]
    hashes = []
    for name in [*([own] if isinstance(own, str | Path) else own), *named]:
        path = next(filter(Path.exists, (f / Path(name).expanduser() for f in places)), None)
        if path is None:
            raise StudyError(f"Cannot find {str(name)!r}, which a plug-in names in depends_on.")
        files = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
        hashes += [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]
    return hashes
