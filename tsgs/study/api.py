"""Studies from Python."""

import contextlib
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tsgs.core.errors import StudyError
from tsgs.study import code, runner, store
from tsgs.study.blocks import make_block
from tsgs.study.config import load_config, search_folders
from tsgs.study.plan import make_plan
from tsgs.study.results import load_results, study_folders
from tsgs.study.sampling import MODELS, NUMBERS, Sampler, Scenario


class Study(NamedTuple):
    """What `run_study` returns."""

    summary: pd.DataFrame
    results: pd.DataFrame


class Replay(NamedTuple):
    """What `replay` returns."""

    X: Any
    truth: Any
    contaminated: Any
    random_state: int


def run_study(
    experiment: str | Path | None = None,
    *overrides: str,
    out: str | Path | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    **settings: Any,
) -> Study:
    """Run a Monte Carlo study and return its `summary` and per-replicate `results`.

    Parameters
    ----------
    experiment : name, path of a YAML file, or None for the default settings
    *overrides : str
        As on the command line, such as ``"estimator.tsgs.alpha=0.9,0.99"``.
    out : path, optional
        A folder to keep and resume the results in. Without it nothing is kept.
    jobs : int, optional
        Worker processes; all cores by default.
    dask : str, optional
        The address of a Dask scheduler to run on.
    **settings
        Any setting. Where a name chooses a block, a function, class or estimator object will do,
        or a dict of them by label.
    """
    plan = make_plan(load_config(experiment, overrides, settings))
    with contextlib.nullcontext(out) if out else tempfile.TemporaryDirectory() as folder:
        return Study(runner.run(plan, Path(folder), jobs, dask), load_results(folder))


def replay(folder: str | Path, row: Mapping[str, Any]) -> Replay:
    """Return the exact sample behind a row of `load_results`, and the seed its estimator got.

    Unlike opening a folder, this imports and runs the models that the folder names.
    """
    for study in study_folders(Path(folder)):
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
        blocks[group] = make_block(group, model["name"], model["target"], plugin, model["params"])
    # Format 1 holds no digest of a model's own code; the tests hold ours to its samples.
    checked = {group: b for group, b in blocks.items() if design["format"] > 1 or not b.ours}
    changed = [block.name for group, block in checked.items() if block.id != facts[group]]
    if changed:
        warnings.warn(
            f"The code of {', '.join(changed)} is not what made this row; the sample may differ.",
            stacklevel=3,
        )
    return Scenario(**blocks, **{key: facts[key] for key in NUMBERS})
