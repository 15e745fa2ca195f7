"""The archive in a results folder: its settings and its plug-ins' code, which repeat the study."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from tsgs.core.code_hash import hash_bytes
from tsgs.core.errors import StudyError
from tsgs.core.files import claim, remove, write_bytes, written
from tsgs.study.config.blocks import by_name
from tsgs.study.config.plan import Plan
from tsgs.study.config.read import CONF, block_files, default_settings, dump_yaml, find_experiment
from tsgs.study.config.resolve import Config, Experiment, load_config
from tsgs.study.plugins.block import GROUPS, NOT_KEPT, Block
from tsgs.study.plugins.r_bridge import is_r_file
from tsgs.study.plugins.source import archive_place
from tsgs.study.storage.folder import ARCHIVE, holds_a_study, read_manifest, study_folders
from tsgs.study.storage.migration import earlier_defaults

log = logging.getLogger("tsgs")


def write_archive(folder: Path, plan: Plan) -> None:
    """Write the settings as one file, and beside it the very bytes of the user's that were run."""
    config, archive = plan.config, _Archive(plan)
    content = config.describe(archive.settings)
    content |= archive.changes | {"cases": content.pop("cases", None), "report": config.report}
    lines = [config.description, *(f"Not in this archive: {gap}." for gap in archive.gaps)]
    text = "".join(f"# {line}".strip() + "\n" for line in lines) + dump_yaml(content)
    replace_archive(folder, archive.files | {f"{config.name}.yaml": text.encode()})


def replace_archive(folder: Path, files: dict[str, bytes]) -> None:
    """Make some files the whole archive. Code that they replace is kept, as it may be an edit."""
    paths = {claim(folder, f"{ARCHIVE}/{place}"): file for place, file in files.items()}
    earlier = [name for name in written(folder) if name.startswith(f"{ARCHIVE}/")]
    for path in (folder / name for name in earlier if not name.endswith(".yaml")):
        if path.is_file() and (old := path.read_bytes()) != paths.get(path):
            write_bytes(folder / "earlier" / "code" / hash_bytes(old)[:8] / path.name, old)
    remove(folder, [name for name in earlier if folder / name not in paths])
    for path, file in paths.items():
        write_bytes(path, file)


class _Archive:
    def __init__(self, plan: Plan) -> None:
        self.files: dict[str, bytes] = {}  # by their place in the archive
        self.changes: dict[str, Any] = {}  # the settings that point to those places
        self.gaps: dict[str, None] = {}  # what it cannot hold, in order
        self._moved: dict[str, str] = {}  # the place of each matrix that a setting names
        templates = [block for box in plan.boxes for block in box.template.models]
        for block in plan.blocks + templates:
            self._add(block)

    def _add(self, block: Block) -> None:
        source, key = block.source, f"{block.group}.{block.name}._target_"
        file = block_files(block.group, block.code.folders).get(block.name)
        if file and CONF not in file.parents:
            self.files[f"{block.group}/{file.name}"] = file.read_bytes()
        if source.holds_data:
            self.changes[key] = NOT_KEPT
            self.gaps[f"the {block.group} {block.name}, an object that holds an array"] = None
        elif not (block.is_packaged and is_r_file(source.target)):
            self.files |= source.files
            if source.pickled and source.target != block.name:
                self.changes[key] = source.target
        data = [path.name for path in source.inputs]
        if block.shape and (name := block.params.get("file")):
            if block.group == "correlation" and (path := block.code.find_file(name)):
                self._moved[str(name)] = archive_place(str(name))  # it is a setting, and no data
                self.files[self._moved[str(name)]] = path.read_bytes()
            else:
                data.append(str(name))
        self.gaps |= dict.fromkeys(f"{name}, which {block.name} reads" for name in data)

    def settings(self, config: Config) -> dict[str, Any]:
        """Return a config's settings as a file in the archive states them."""
        stated = dict(config.helpers)
        groups = {setting: group for group, setting in GROUPS.items()}
        for key, values in config.settings.items():
            if key in groups:
                stated[key] = list(by_name(values, groups[key]))
                for name, plugin in by_name(values, groups[key]).items():
                    if hasattr(plugin, "__qualname__"):  # unless it was pickled, it is installed
                        target = f"{plugin.__module__}.{plugin.__qualname__}"
                        self.changes.setdefault(f"{groups[key]}.{name}._target_", target)
            # Stating these two would change them: a block may have its own default.
            elif key not in self.changes and key not in {"jitter", "n_per_p"} - config.explicit:
                stated[key] = config.references.get(key) or self._values(key, values)
        return {key: stated[key] for key in [*default_settings(), *stated] if key in stated}

    def _values(self, key: str, values: list[Any]) -> Any:
        values = [
            self._moved.get(str(v), str(v)) if isinstance(v, str | Path) else v for v in values
        ]
        try:
            values = yaml.safe_load(yaml.safe_dump(values))
        except yaml.YAMLError:
            self.gaps[f"the value of {key}, which is a Python object"] = None
            return NOT_KEPT
        # A text stays in its list if it might be taken for a sweep.
        is_plain = not isinstance(values[0], list) and not {",", "("} & set(str(values[0]))
        return values[0] if len(values) == 1 and is_plain else values


def is_results_folder(experiment: Experiment, config_dirs: Sequence[Path] = ()) -> bool:
    """Return whether an experiment is given as a folder, whose study is to be repeated."""
    return (
        isinstance(experiment, str | Path)
        and Path(experiment).expanduser().is_dir()
        and find_experiment(str(experiment), config_dirs) is None
    )


def open_config(
    experiment: Experiment,
    overrides: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    config_dirs: Sequence[Path] = (),
) -> Config:
    """Do as `load_config`, where the experiment may also be a results folder."""
    if not is_results_folder(experiment, config_dirs):
        return load_config(experiment, overrides, settings, config_dirs=config_dirs)
    folder = Path(str(experiment)).expanduser()
    if not holds_a_study(folder) and (parts := study_folders(folder)):
        names = ", ".join(map(str, parts))
        raise StudyError(f"{folder} holds several studies. Repeat one of: {names}.")
    manifest = read_manifest(folder / "study.json") if holds_a_study(folder) else None
    if not (manifest and (path := folder / ARCHIVE / f"{manifest['name']}.yaml").is_file()):
        raise StudyError(
            f"{folder} has no {ARCHIVE} to repeat a study from. Results from before version 0.5 "
            "have none; their settings are in provenance.json."
        )
    notes = re.findall(r"(?m)^# (Not in this archive: .*)", path.read_text("utf-8"))
    log.warning("About to run the config and any code in %s. %s", path.parent, " ".join(notes))
    used = {scenario["contamination"] for scenario in manifest["scenarios"]}
    blocks = [("estimator", block) for block in manifest["estimators"]]
    blocks += [("contamination", block) for block in manifest["models"] if block["id"] in used]
    presets = {
        f"{group}.{block['name']}._preset_": preset
        for group, block in blocks
        if (preset := earlier_defaults(block))
    }
    return load_config(
        path.resolve(), overrides, settings, presets or None, config_dirs, is_archive=True
    )
