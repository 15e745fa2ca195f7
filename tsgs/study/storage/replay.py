"""Drawing again the sample behind a stored row."""

import logging
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tsgs.core.errors import StudyError
from tsgs.study.config.manifest import Manifest
from tsgs.study.config.read import search_folders
from tsgs.study.plugins.block import make_block
from tsgs.study.plugins.loader import import_target
from tsgs.study.plugins.sampling import MODELS, NUMBERS, Sampler, Scenario
from tsgs.study.storage.folder import read_manifest, study_folders

log = logging.getLogger("tsgs")


class Replay(NamedTuple):
    """A simulated table, the truth about it, and the seed that its estimators got."""

    X: Any
    truth: Any
    contaminated: Any
    random_state: int


def replay(folder: str | Path, row: Mapping[str, Any]) -> Replay:
    """Return the exact sample behind a row of `load_results`, and the seed its estimator got.

    Unlike opening a folder, this imports and runs the models that the folder names.

    Parameters
    ----------
    folder : path
        The results folder.
    row : Series or dict
        One row of what `load_results` returns for that folder.

    Examples
    --------
    >>> import tempfile, tsgs
    >>> folder = tempfile.TemporaryDirectory()
    >>> _ = tsgs.run_study(p=3, contamination="icm", k=9, replicates=2, out=folder.name, jobs=1)
    >>> sample = tsgs.replay(folder.name, tsgs.load_results(folder.name).iloc[0])
    >>> int((sample.X == 9).sum())
    9
    >>> folder.cleanup()
    """
    for study in study_folders(Path(folder).expanduser()):
        for path in sorted(study.glob("designs/*.json")):
            manifest = read_manifest(path)
            for facts in manifest["scenarios"]:
                if facts["id"] == row["scenario"]:
                    scenario = _rebuild(dict(facts), manifest)
                    sample = Sampler().draw(scenario, int(row["replicate"]))
                    seed = scenario.stream(int(row["replicate"]), "estimator") % 2**32
                    return Replay(sample.X, sample.truth, sample.contaminated, seed)
    raise StudyError(f"{folder} has no scenario {row['scenario']!r}.")


def _rebuild(facts: dict[str, Any], manifest: Manifest) -> Scenario:
    models = {model["id"]: model for model in manifest["models"]}
    folders = search_folders(Path(manifest.get("plugin_folder", ".")).resolve())
    blocks: dict[str, Any] = {}
    for group in MODELS:
        model = models[facts[group]]
        name, target, files = model["name"], model["target"], model.get("depends_on", [])
        plugin = import_target(target, folders)
        blocks[group] = make_block(group, name, target, plugin, model["params"], files, folders, {})
        if manifest["format"] < 4:  # it hashed code in another way; tests hold ours to its samples
            if not blocks[group].is_builtin:
                log.warning("An earlier release stored this row, so %s may have changed.", name)
        elif blocks[group].code.digest != model["code"]:
            warnings.warn(
                f"The code or data of {name} is not what made this row; the sample may differ.",
                stacklevel=3,
            )
    return Scenario(**blocks, **{key: facts[key] for key in NUMBERS})
