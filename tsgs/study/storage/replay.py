"""Drawing again the sample behind a stored row."""

import inspect
import logging
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tsgs.core.errors import StudyError
from tsgs.simulate import contamination
from tsgs.study.config.manifest import FORMAT, Manifest
from tsgs.study.config.read import ARCHIVE, search_folders
from tsgs.study.plugins.block import make_block
from tsgs.study.plugins.loader import import_target
from tsgs.study.plugins.sampling import MODELS, NUMBERS, Sampler, Scenario, random_streams
from tsgs.study.storage.folder import read_manifest, study_folders

log = logging.getLogger("tsgs")


class _Fields(NamedTuple):
    X: Any
    truth: Any
    contaminated: Any
    random_state: int


class Replay(_Fields):
    """A simulated table, the truth about it, and the seed that its estimators got."""

    values: dict[str, Any]  # all that is known of it by name, with whatever its models returned


def replay(folder: str | Path, row: Mapping[str, Any]) -> Replay:
    """Return the exact sample behind a row of `load_results`, and the seed its estimator got.

    The result has `X`, `truth`, `contaminated` and `random_state`, and in the dict `values` also
    whatever the models returned by name. Unlike opening a folder, this imports and runs the models
    that the folder names.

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
                    scenario = _rebuild(dict(facts), manifest, study)
                    values = Sampler().draw(scenario, int(row["replicate"])).values
                    seed = scenario.stream(int(row["replicate"]), "estimator") % 2**32
                    sample = Replay(values["X"], values["truth"], values["contaminated"], seed)
                    sample.values = values
                    return sample
    raise StudyError(f"{folder} has no scenario {row['scenario']!r}.")


def _rebuild(facts: dict[str, Any], manifest: Manifest, folder: Path) -> Scenario:
    if manifest.get("streams", random_streams()) != random_streams():
        raise StudyError(
            "This version of NumPy draws other random numbers than the one that made this row, "
            f"which {folder / 'provenance.json'} names. Install that one to get the sample."
        )
    models = {model["id"]: model for model in manifest["models"]}
    folders = search_folders(Path(manifest.get("plugin_folder", ".")).resolve())
    folders += ((folder / ARCHIVE).resolve(),)
    blocks: dict[str, Any] = {}
    for group in MODELS:
        model = models[facts[group]]
        name, target, files = model["name"], model["target"], model.get("depends_on", [])
        plugin = import_target(target, folders)
        params = model["params"] | _earlier_defaults(plugin, manifest)
        blocks[group] = block = make_block(group, name, target, plugin, params, files, folders, {})
        if block.is_builtin and manifest["format"] < FORMAT:
            continue  # tests hold ours to the samples of every release
        if manifest["format"] < 4:  # it hashed code in another way
            log.warning("An earlier release stored this row, so %s may have changed.", name)
        elif block.code.digest != model["code"]:
            warnings.warn(
                f"The code or data of {name} is not what made this row; the sample may differ.",
                stacklevel=3,
            )
    return Scenario(**blocks, **{key: facts[key] for key in NUMBERS})


def _earlier_defaults(plugin: Any, manifest: Manifest) -> dict[str, Any]:
    """Return the parameters with which our contaminations draw as they did before format 5."""
    if manifest["format"] >= 5 or getattr(plugin, "__module__", "") != contamination.__name__:
        return {}
    earlier: dict[str, Any] = {"signs": False} if plugin is contamination.structured else {}
    if "true_location" in inspect.signature(plugin).parameters:
        earlier["true_location"] = 0.0
    return earlier
