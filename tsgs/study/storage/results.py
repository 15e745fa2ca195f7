"""Opening a results folder. Only JSON and Parquet are read; no code from the folder runs."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.errors import StudyError
from tsgs.study.config.presentation import Presentation
from tsgs.study.plugins.sampling import MODELS
from tsgs.study.statistics.focus import within_plan
from tsgs.study.storage import store
from tsgs.study.storage.store import Design

SCENARIO_COLUMNS = ["contamination", "p", "n", "fraction", "k"]


def load_results(folder: str | Path, *, earlier: bool = False) -> pd.DataFrame:
    """Return one row per replicate, scenario and estimator of a finished or partial run.

    Parameters
    ----------
    folder : path
        What `tsgs run` or `tsgs paper` wrote.
    earlier : bool, default=False
        Return the rows of every design that was run in the folder, not just the latest.
        A `design` column tells them apart, and a row that two designs share is in both.

    Examples
    --------
    >>> import tempfile, tsgs
    >>> folder = tempfile.TemporaryDirectory()
    >>> _ = tsgs.run_study(p=3, contamination="icm", k=9, replicates=2, out=folder.name, jobs=1)
    >>> tsgs.load_results(folder.name)["estimator"].tolist()
    ['MLE', 'MLE', '2SGS', '2SGS']
    >>> folder.cleanup()
    """
    frames = []
    for study in study_folders(Path(folder).expanduser()):
        for path in sorted(study.glob("designs/*.json")) if earlier else [study / "study.json"]:
            design = store.read_design(path)
            frame = labelled(design, rows_of(study, design))
            frames.append(frame.assign(design=path.stem) if earlier else frame)
    if not frames:
        raise StudyError(f"{folder} holds no per-replicate results.")
    return pd.concat(frames, ignore_index=True)


def rows_of(folder: Path, design: Design) -> pd.DataFrame:
    """Return the stored rows that a design plans for."""
    return within_plan(design, store.read_rows(folder, design)[0])


def study_folders(folder: Path) -> list[Path]:
    """Return the folder if it holds a study, or else those within it that bear their study's name.

    Those come in the order in which they were begun.
    """
    if store.has_store(folder):
        return [folder]
    found = [path for path in folder.glob("*/study.json") if path.is_file()]
    parts = [path.parent for path in found if store.read_design(path)["name"] == path.parent.name]
    return sorted(parts, key=lambda part: sorted(p.name for p in part.glob("rows/*.parquet")))


def presentation_of(design: Design) -> Presentation:
    """Return what a stored design declares."""
    if "presentation" in design:
        return Presentation(**design["presentation"])
    return Presentation.of_format_1(design["name"])


def labelled(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """Return stored rows with their settings spelled out and their metrics named."""
    metrics = {metric["id"]: metric_name(metric, design["metrics"]) for metric in design["metrics"]}
    frame = settings_of(design, rows["scenario"], rows["estimator"])
    results = rows[["replicate", *metrics, *store.OUTCOMES]].rename(columns=metrics)
    ids = pd.Series([scenario["id"] for scenario in design["scenarios"]])
    return pd.concat([frame, results], axis=1).assign(
        scenario=ids.take(rows["scenario"]).reset_index(drop=True)
    )


def metric_name(metric: dict[str, Any], metrics: list[dict[str, Any]]) -> str:
    """Return a metric's label, with its settings if they are swept."""
    if sum(other["name"] == metric["name"] for other in metrics) == 1:
        return str(metric["label"])
    return with_settings(metric["label"], metric["shown"])


def with_settings(label: str, shown: dict[str, Any]) -> str:
    """Return a block's label, followed by its shown settings if it has any."""
    settings = ", ".join(f"{key.rpartition('.')[2]}={v}" for key, v in shown.items())
    return f"{label} ({settings})" if settings else label


def settings_of(design: Design, scenarios: Any, estimators: Any) -> pd.DataFrame:
    """Return the columns that tell results apart, for positions in the design."""
    models = {model["id"]: model for model in design["models"]}
    described = []
    for scenario in design["scenarios"]:
        chosen = {group: models[scenario[group]] for group in MODELS}
        row = scenario | {group: model["label"] for group, model in chosen.items()}
        row = {key: row[key] for key in SCENARIO_COLUMNS + design["shown"]}
        described.append(row | _plain(*(model["shown"] for model in chosen.values())))
    by_scenario = pd.DataFrame(described).astype({"k": np.float64})
    by_estimator = pd.DataFrame(
        {"estimator": block["label"], **_plain(block["shown"])} for block in design["estimators"]
    )
    parts = [by_scenario.take(scenarios), by_estimator.take(estimators)]
    frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    frame.insert(0, "estimator", frame.pop("estimator"))
    frame["study"] = design["name"]
    return frame


def _plain(*settings: dict[str, Any]) -> dict[str, Any]:
    """Merge settings, writing as text what a CSV cell could not otherwise tell apart."""
    return {
        key: value if type(value) in (int, float, str) else json.dumps(value)
        for some in settings
        for key, value in some.items()
    }
