"""Drawing again the sample behind a stored row."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tsgs.core.errors import StudyError
from tsgs.study.config.manifest import Manifest
from tsgs.study.config.read import search_folders
from tsgs.study.plugins.block import NOT_KEPT, make_block
from tsgs.study.plugins.code import UserCode
from tsgs.study.plugins.r_bridge import closing_r
from tsgs.study.plugins.sampling import (
    MODELS,
    NUMBERS,
    STREAMS,
    Sampler,
    Scenario,
    random_streams,
    running,
)
from tsgs.study.plugins.source import archive_place, find_source
from tsgs.study.storage.folder import ARCHIVE, read_manifest, study_folders
from tsgs.study.storage.migration import earlier_defaults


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
                    with running(scenario.distribution.code), closing_r():
                        values = Sampler().draw(scenario, int(row["replicate"])).values
                    seed = scenario.stream(int(row["replicate"]), "estimator") % 2**32
                    sample = Replay(values["X"], values.get("truth"), values["contaminated"], seed)
                    sample.values = values
                    return sample
    raise StudyError(f"{folder} has no scenario {row['scenario']!r}.")


def _rebuild(facts: dict[str, Any], manifest: Manifest, folder: Path) -> Scenario:
    if manifest["versions"].get(STREAMS, random_streams()) != random_streams():
        raise StudyError(
            "This version of NumPy draws other random numbers than the one that made this row, "
            f"which {folder / 'provenance.json'} names. Install that one to get the sample."
        )
    models = {model["id"]: model for model in manifest["models"]}
    homes = search_folders(Path(manifest["plugin_folder"]).resolve())
    code, blocks = UserCode([(folder / ARCHIVE).resolve(), *homes]), dict[str, Any]()
    archived = read_manifest(folder / "study.json")["models"] if (folder / ARCHIVE).is_dir() else []
    for group in MODELS:
        model = models[facts[group]]
        name, earlier = model["name"], earlier_defaults(model)
        params = (earlier or {}) | model["params"] | {"depends_on": model["depends_on"]}
        if "file" in params and code.find_file(place := archive_place(str(params["file"]))):
            params["file"] = place
        is_lost = model["target"].endswith(".pickle") and not code.find_file(model["target"])
        if is_lost or NOT_KEPT in params.values():
            raise StudyError(
                f"The {group} {name!r} holds an array or was given a Python object, which {folder} "
                "does not keep. So its samples cannot be drawn again."
            )
        source = find_source(group, name, model["target"], code)
        blocks[group] = block = make_block(group, name, source, params, code, {})
        # Tests hold our own models to the samples of every release.
        is_trusted = earlier is not None and (block.is_builtin or model in archived)
        if block.id != model["id"] and not is_trusted:
            warnings.warn(
                f"The code or data of {name} may not be what made this row, so the sample may "
                "differ.",
                stacklevel=3,
            )
    return Scenario(**blocks, **{key: facts[key] for key in NUMBERS})
