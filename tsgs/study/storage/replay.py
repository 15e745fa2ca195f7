"""Drawing again the sample behind a stored row."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tsgs.core.errors import StudyError
from tsgs.study.config.blocks import make_block
from tsgs.study.config.settings import search_folders
from tsgs.study.plugins import loader as code
from tsgs.study.plugins.sampling import MODELS, NUMBERS, Sampler, Scenario
from tsgs.study.storage import store
from tsgs.study.storage.results import study_folders


class Replay(NamedTuple):
    """What `replay` returns."""

    X: Any
    truth: Any
    contaminated: Any
    random_state: int


def replay(folder: str | Path, row: Mapping[str, Any]) -> Replay:
    """Return the exact sample behind a row of `load_results`, and the seed its estimator got.

    Unlike opening a folder, this imports and runs the models that the folder names.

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
            design = store.read_design(path)
            for facts in design["scenarios"]:
                if facts["id"] == row["scenario"]:
                    scenario = _rebuild(facts, design)
                    sample = Sampler().draw(scenario, int(row["replicate"]))
                    seed = scenario.stream(int(row["replicate"]), "estimator") % 2**32
                    return Replay(sample.X, sample.truth, sample.contaminated, seed)
    raise StudyError(f"{folder} has no scenario {row['scenario']!r}.")


def _rebuild(facts: dict[str, Any], design: store.Design) -> Scenario:
    models = {model["id"]: model for model in design["models"]}
    folders = search_folders(Path(design.get("plugin_folder", ".")).resolve())
    blocks: dict[str, Any] = {}
    for group in MODELS:
        model = models[facts[group]]
        plugin = code.resolve(model["target"], folders)
        files = code.dependencies(plugin, model.get("depends_on", []), folders)
        blocks[group] = make_block(
            group, model["name"], model["target"], plugin, model["params"], dependencies=files
        )
    # Earlier formats hashed code in other ways; the tests hold our models to their samples.
    checked = {group: b for group, b in blocks.items() if design["format"] > 2 or not b.ours}
    changed = [block.name for group, block in checked.items() if block.id != facts[group]]
    if changed:
        warnings.warn(
            f"The code of {', '.join(changed)} is not what made this row; the sample may differ.",
            stacklevel=3,
        )
    return Scenario(**blocks, **{key: facts[key] for key in NUMBERS})
