"""From a dotted path, a file or a Python object to a plug-in and the bytes that it consists of."""

import inspect
import pickle
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from tsgs.core.code_hash import hash_bytes, is_ours
from tsgs.core.errors import StudyError, one_line
from tsgs.study.plugins.code import UserCode, package_versions, pickle_value, unpickle
from tsgs.study.plugins.r_bridge import is_r_file, load_r_file

# A pickle holds bytecode, which no other version of Python can run.
PICKLE_SUFFIX = f".{sys.implementation.cache_tag}.pickle"


class Source(NamedTuple):
    """A plug-in, and all that it is made of."""

    target: str  # its dotted path, or its place in the archive
    plugin: Any
    pickled: bytes | None  # None where the target is imported
    files: dict[str, bytes]  # the user's code, by its place in the archive
    packages: dict[str, str]  # the versions of the Python and R packages that it loads
    inputs: list[Path]  # the other files that it reads
    is_builtin: bool = False  # all its code is this package's
    holds_data: bool = False  # so its pickle stays out of the archive


def find_source(group: str, name: str, target: Any, code: UserCode) -> Source:
    """Return the plug-in that a config's `_target_` stands for."""
    if not isinstance(target, str):
        source = _from_object(name, target, code)
    elif is_r_file(target):
        source = _from_r_file(group, target, code)
    elif target.endswith(".pickle") and (path := code.find_file(target)):
        source = _from_pickle(name, path, code)
    else:
        source = _from_dotted_path(target, code)
    named = getattr(source.plugin, "depends_on", [])
    module = code.copies.get(module_name := getattr(source.plugin, "__module__", ""))
    home = module.origin if module else getattr(sys.modules.get(module_name), "__file__", None)
    for file in [named] if isinstance(named, str | Path) else named:
        beside = Path(home or "", "..", file).resolve()
        source.inputs.append(beside if home and beside.exists() else input_file(file, code))
    return source


def input_file(name: str | Path, code: UserCode) -> Path:
    """Return a file or folder that a plug-in is said to read."""
    if (path := code.find_file(name)) is None:
        raise StudyError(f"Cannot find {str(name)!r}, which a plug-in names in depends_on.")
    return path


def hash_input(path: Path) -> list[str]:
    """Hash a file, or each file in a folder."""
    files = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    return [hash_bytes(file.read_bytes()) for file in files]


def _from_dotted_path(target: str, code: UserCode) -> Source:
    try:
        plugin = code.resolve(target)
    except (Exception, SystemExit) as error:
        raise StudyError(f"Cannot import {target!r}: {one_line(error)}") from None
    files, others = code.collect([target])
    return Source(target, plugin, None, files, package_versions(others), [], is_ours(target))


def _from_object(name: str, plugin: Any, code: UserCode) -> Source:
    try:
        content, imports, _, holds_arrays = pickle_value(plugin)
    except Exception as error:  # each library refuses pickling with an error of its own
        raise StudyError(
            f"Cannot send {name!r} to workers: {one_line(error)}. Create that object inside the "
            "function, or put both in a file and name the function by its dotted path."
        ) from None
    module = getattr(plugin, "__module__", "")
    is_definition = inspect.isfunction(plugin) or inspect.isclass(plugin)
    if is_definition and imports == {module} and "<" not in plugin.__qualname__:  # it is installed
        return _from_dotted_path(f"{module}.{plugin.__qualname__}", code)
    files, others = code.collect(imports)
    place = "objects/" + re.sub(r"[^\w-]", "_", name) + f"-{hash_bytes(content)[:6]}{PICKLE_SUFFIX}"
    is_builtin = is_ours(module) and not is_definition and all(map(is_ours, imports))
    versions = package_versions(others) | {"python": PICKLE_SUFFIX.split(".")[1]}
    files |= {place: content}
    return Source(place, plugin, content, files, versions, [], is_builtin, holds_arrays)


def _from_pickle(name: str, path: Path, code: UserCode) -> Source:
    if not path.name.endswith(PICKLE_SUFFIX):
        raise StudyError(
            f"{path} was pickled by another version of Python. Use that one, or supply {name!r} "
            "by an override of its _target_."
        )
    source = _from_object(name, unpickle(content := path.read_bytes()), code)
    place = f"objects/{path.name}"
    files = {key: file for key, file in source.files.items() if key != source.target}
    return source._replace(target=place, pickled=content, files=files | {place: content})


def _from_r_file(group: str, target: str, code: UserCode) -> Source:
    if (path := code.find_file(target)) is None:
        raise StudyError(f"There is no file {target}.")
    if path not in code.r_files:
        code.r_files[path] = load_r_file(path)
    file, place = code.r_files[path], archive_place(target)
    inputs = [input_file(path.parent / name, code) for name in file.depends_on]
    files = {place: file.source}
    for name, content in file.sourced.items():
        if archive_place(name) == Path(name).as_posix():
            files[(Path(place).parent / name).as_posix()] = content
        else:
            inputs.append(path.parent / name)
    function = file.function(group)
    return Source(place, function, pickle.dumps(function), files, file.versions, inputs)


def archive_place(name: str) -> str:
    """Return where the archive keeps a file that a setting names, which is never outside it."""
    path = Path(name).expanduser()
    if path.anchor or ".." in path.parts:
        return f"elsewhere-{hash_bytes(str(path.parent).encode())[:6]}/{path.name}"
    return path.as_posix()
