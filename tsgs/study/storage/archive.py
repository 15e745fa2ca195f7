"""The archive in a results folder: its config and its plug-ins' source, which repeat the study."""

import os
import pkgutil
import sys
from pathlib import Path
from typing import Any

import yaml

from tsgs.core.files import write_bytes
from tsgs.study.config.blocks import by_name
from tsgs.study.config.plan import Plan
from tsgs.study.config.read import ARCHIVE, CONF, block_files, default_settings
from tsgs.study.config.resolve import Config
from tsgs.study.plugins.block import GROUPS, Block
from tsgs.study.plugins.r_bridge import RMethod
from tsgs.study.plugins.sampling import MODELS


def write_archive(folder: Path, plan: Plan) -> None:
    """Write the settings as one file, and beside it each file of the user's that they name."""
    archive = _Archive(plan)
    config, shared = plan.config, archive.settings(plan.config)
    cases = [
        ({"name": case.case_name} if case.case_name else {})
        | {key: v for key, v in archive.settings(case).items() if v != shared.get(key)}
        for case in config.cases
    ]
    content = shared | {"cases": cases or None, "report": config.report}
    lines = [config.description, *(f"Not in this archive: {gap}." for gap in archive.gaps)]
    text = "".join(f"# {line}".strip() + "\n" for line in lines)
    text += yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True)
    files = archive.files | {f"{config.name}.yaml": text.encode()}
    for name, file in files.items():
        write_bytes(folder / ARCHIVE / name, file)
    for path in folder.glob(f"{ARCHIVE}/**/*.yaml"):  # an old one might stand in for one of ours
        if path.relative_to(folder / ARCHIVE).as_posix() not in files:
            path.unlink()


class _Archive:
    def __init__(self, plan: Plan) -> None:
        self.files: dict[str, bytes] = {}  # by their place in the archive
        self.gaps: dict[str, None] = {}  # what it cannot hold, in order
        self._moved: dict[str, str] = {}  # the place of each file that a setting names
        self._folders = plan.config.folders
        templates = [getattr(box.template, group) for box in plan.boxes for group in MODELS]
        for block in {block.id: block for block in plan.blocks + templates}.values():
            self._add(block)

    def settings(self, config: Config) -> dict[str, Any]:
        """Return a config's settings as a file in the archive states them."""
        stated: dict[str, Any] = {}
        for key, values in config.settings.items():
            # Stating these two would change them: a block may have its own default.
            if key == "cases" or (key in ("jitter", "n_per_p") and key not in config.explicit):
                continue
            for old, new in self._moved.items():
                key = key.replace(f".{old}.", f".{new}.")
            if key in GROUPS.values():
                stated |= self._choice(key, values)
            else:
                stated[key] = config.references.get(key) or self._values(key, values)
        return {key: stated[key] for key in [*default_settings(), *stated] if key in stated}

    def _add(self, block: Block) -> None:
        file = block_files(block.group, self._folders).get(block.name)
        if file and CONF not in file.parents:
            self.files[f"{block.group}/{file.name}"] = file.read_bytes()
        for module in block.code.modules:
            self._add_module(module)
        if isinstance(block.plugin, RMethod):
            self._add_r_file(block.target, block.plugin)
        own = getattr(block.plugin, "depends_on", [])
        named = [*([own] if isinstance(own, str | Path) else own), *block.depends_on]
        data = [name for name in map(str, named) if not _is_sourced(block.plugin, name)]
        if block.is_instance and (name := block.params.get("file")):
            if block.group == "correlation":  # a matrix is a setting, where a table is data
                self._move(str(name))
            else:
                data.append(str(name))
        self.gaps |= dict.fromkeys(f"{name}, which {block.name} reads" for name in data)

    def _add_module(self, name: str) -> None:
        parts = name.split(".")
        for depth in range(1, len(parts) + 1):  # with the packages that it lies in
            file = getattr(sys.modules.get(".".join(parts[:depth])), "__file__", None)
            if file and (path := Path(file)).is_file():
                folders = parts[: depth if path.stem == "__init__" else depth - 1]
                self.files["/".join([*folders, path.name])] = path.read_bytes()

    def _add_r_file(self, target: str, method: RMethod) -> None:
        if CONF not in Path(method.folder).parents:
            home = Path(self._move(target)).parent
            for file in [name for name in method.depends_on if _is_sourced(method, name)]:
                place = home / os.path.relpath(file, method.folder)
                self.files[place.as_posix()] = Path(file).read_bytes()

    def _move(self, name: str) -> str:
        """Copy a file that a setting names, and return its place."""
        path = next(filter(Path.is_file, (f / Path(name).expanduser() for f in self._folders)))
        is_within = not Path(name).expanduser().is_absolute() and ".." not in Path(name).parts
        place = Path(name).as_posix() if is_within else path.name
        if self.files.setdefault(place, content := path.read_bytes()) != content:
            place = f"{len(self.files)}/{path.name}"
        self.files[place], self._moved[name] = content, place
        return place

    def _choice(self, key: str, entries: list[Any]) -> dict[str, Any]:
        """State a choice of blocks. One that is a Python object gets its dotted path."""
        group = next(group for group, setting in GROUPS.items() if setting == key)
        stated: dict[str, Any] = {key: []}
        for name, plugin in by_name(entries, group).items():
            stated[key].append(self._moved.get(name, name))
            if plugin is not None:
                target = _dotted_path(plugin)
                stated[f"{group}.{name}._target_"] = target or "???"
                if not target:
                    self.gaps[f"the {group} {name}, an object that no module defines"] = None
        return stated

    def _values(self, key: str, values: list[Any]) -> Any:
        values = [
            self._moved.get(str(v), str(v)) if isinstance(v, str | Path) else v for v in values
        ]
        try:
            values = yaml.safe_load(yaml.safe_dump(values))
        except yaml.YAMLError:
            self.gaps[f"the value of {key}, which is a Python object"] = None
            return "???"
        # A text stays in its list if it might be taken for a sweep.
        is_plain = not isinstance(values[0], list) and not {",", "("} & set(str(values[0]))
        return values[0] if len(values) == 1 and is_plain else values


def _is_sourced(plugin: Any, name: str) -> bool:
    """Return whether it is a file of R within the folder of an estimator in R."""
    is_r = isinstance(plugin, RMethod) and name.lower().endswith(".r")
    return is_r and Path(name).resolve().is_relative_to(Path(plugin.folder).resolve())


def _dotted_path(plugin: Any) -> str | None:
    path = f"{getattr(plugin, '__module__', '')}.{getattr(plugin, '__qualname__', '')}"
    try:
        is_found = not path.startswith("__main__.") and pkgutil.resolve_name(path) is plugin
    except (ImportError, AttributeError, ValueError):
        return None
    return path if is_found else None
