"""A design: a plan as the plain values of study.json, and the labels that it gives to rows."""

import json
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.errors import unknown
from tsgs.study.config.packaged import aliases
from tsgs.study.plugins.sampling import MODELS

Design = dict[str, Any]

KEYS = ["replicate", "scenario", "estimator"]
OUTCOMES = ["seconds", "reused", "converged", "warning", "failure"]
SCENARIO_COLUMNS = ["contamination", "p", "n", "fraction", "k"]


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
    if design.get("case_names"):
        by_scenario["case"] = design["case_names"]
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


def labelled(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """Return stored rows with their settings spelled out and their metrics named."""
    metrics = {metric["id"]: metric_name(metric, design["metrics"]) for metric in design["metrics"]}
    frame = settings_of(design, rows["scenario"], rows["estimator"])
    results = rows[["replicate", *metrics, *OUTCOMES]].rename(columns=metrics)
    ids = pd.Series([scenario["id"] for scenario in design["scenarios"]])
    return pd.concat([frame, results], axis=1).assign(
        scenario=ids.take(rows["scenario"]).reset_index(drop=True)
    )


def estimator_labels(design: Design) -> list[str]:
    """Return each estimator's label, with its settings if they were swept or changed."""
    return [with_settings(block["label"], block["shown"]) for block in design["estimators"]]


def known_metric(name: str, present: list[str]) -> str:
    """Return a metric's name among those present, given that or the field's name for it."""
    if name not in present and (name := aliases("metric").get(name, name)) not in present:
        raise unknown("metric", name, present)
    return name
