"""The manifest: a plan as the plain values of study.json, from which results open without code.

It gives the stored rows their labels, and says how the study is to be shown.
"""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from tsgs.study.plugins.block import BlockRecord
from tsgs.study.plugins.sampling import MODELS, NUMBERS, ScenarioRecord

FORMAT = 5
KEYS = ["replicate", "scenario", "estimator"]
OUTCOMES = ["seconds", "reused", "converged", "warning", "failure", "failure_kind"]
SCENARIO_COLUMNS = ["contamination", "p", "n", "fraction", "k"]
RESULT_COLUMNS = {*KEYS, *OUTCOMES, *MODELS, *NUMBERS, "study", "case", "also_in", "design"}


class Manifest(TypedDict):
    """The contents of study.json."""

    format: int
    name: str
    config: dict[str, Any]
    replicates: int
    shown: list[str]  # the settings of the data that get a column besides `SCENARIO_COLUMNS`
    baseline: str | None  # the id of an estimator
    models: list[BlockRecord]
    estimators: list[BlockRecord]
    metrics: list[BlockRecord]
    scenarios: list[ScenarioRecord]
    focus: list[str] | None  # the ids of the metrics whose peaks get the replicates
    counts: list[list[int]] | None  # replicates by scenario and estimator
    shard: list[int]
    plugin_folder: str
    case_names: list[str | None] | None  # of each scenario
    also_in: list[list[str]] | None  # the later cases that list each scenario too
    versions: dict[str, str]  # of all that the ids cover besides the user's code and settings
    presentation: dict[str, Any]  # the fields of a `Presentation`


def metric_name(metric: BlockRecord, metrics: list[BlockRecord]) -> str:
    """Return a metric's label, with its settings if they are swept."""
    if sum(other["name"] == metric["name"] for other in metrics) == 1:
        return str(metric["label"])
    return with_settings(metric["label"], metric["shown"])


def metric_of(column: str) -> str:
    """Return the id in the name of a stored column, which is ID or, for one of several, ID.KEY."""
    return column.partition(".")[0]


def metric_columns(manifest: Manifest, columns: Iterable[Any]) -> dict[str, str]:
    """Return the name of the metric in each of the stored columns that holds one."""
    return {
        column: metric_name(metric, manifest["metrics"]) + column.removeprefix(metric["id"])
        for metric in manifest["metrics"]
        for column in columns
        if metric_of(column) == metric["id"]
    }


def has_failed(rows: pd.DataFrame, column: str) -> pd.Series:
    """Mark the stored rows that lack a metric because the fit failed, or failed for that metric."""
    named = rows["failed_metrics"].dropna().astype(str).str.contains(metric_of(column))
    is_named = named.astype(bool).reindex(rows.index, fill_value=False)
    return rows[column].isna() & (rows["failure"].notna() | is_named)


def with_settings(label: str, shown: dict[str, Any]) -> str:
    """Return a block's label, followed by its shown settings if it has any."""
    settings = ", ".join(f"{key.rpartition('.')[2]}={v}" for key, v in shown.items())
    return f"{label} ({settings})" if settings else label


def settings_of(manifest: Manifest, scenarios: Any, estimators: Any) -> pd.DataFrame:
    """Return the columns that tell results apart, for positions in the manifest."""
    models = {model["id"]: model for model in manifest["models"]}
    spelled = _spelled(manifest["models"] + manifest["estimators"])
    described = []
    for scenario in map(dict[str, Any], manifest["scenarios"]):
        chosen = {group: models[scenario[group]] for group in MODELS}
        row = scenario | {group: model["label"] for group, model in chosen.items()}
        row = {key: row[key] for key in SCENARIO_COLUMNS + manifest["shown"]}
        described.append(row | {k: v for m in chosen.values() for k, v in spelled[m["id"]].items()})
    by_scenario = pd.DataFrame(described).astype({"k": np.float64})
    if manifest["case_names"]:
        by_scenario["case"] = manifest["case_names"]
    if manifest["also_in"]:
        by_scenario["also_in"] = [json.dumps(names) for names in manifest["also_in"]]
    by_estimator = pd.DataFrame(
        {"estimator": block["label"], **spelled[block["id"]]} for block in manifest["estimators"]
    )
    parts = [by_scenario.take(scenarios), by_estimator.take(estimators)]
    frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    frame.insert(0, "estimator", frame.pop("estimator"))
    frame["study"] = manifest["name"]
    return frame


def _spelled(blocks: list[BlockRecord]) -> dict[str, dict[str, Any]]:
    """Return each block's shown settings, as text where a CSV cell could not tell them apart."""
    spellings = defaultdict(set)  # 1, 1.0 and "1" are three values
    for block in blocks:
        for key, value in block["shown"].items():
            spellings[key, str(value).removesuffix(".0")].add(repr(value))
    alike = {key for (key, _), texts in spellings.items() if len(texts) > 1}
    return {
        block["id"]: {
            key: value
            if type(value) in (int, float, str) and key not in alike
            else json.dumps(value, default=repr)
            for key, value in block["shown"].items()
        }
        for block in blocks
    }


def labelled(manifest: Manifest, rows: pd.DataFrame) -> pd.DataFrame:
    """Return stored rows with their settings spelled out and their metrics named."""
    metrics = metric_columns(manifest, rows)
    frame = settings_of(manifest, rows["scenario"], rows["estimator"])
    results = rows[["replicate", *metrics, *OUTCOMES]].rename(columns=metrics)
    ids = pd.Series([scenario["id"] for scenario in manifest["scenarios"]])
    return pd.concat([frame, results], axis=1).assign(
        scenario=ids.take(rows["scenario"]).reset_index(drop=True)
    )


class Item(NamedTuple):
    """A table or figure."""

    file: str
    title: str
    note: str
    cap: float | None = None  # above which a mean is shown as ">cap"


class Goal(NamedTuple):
    """Which values of a metric are good: low ones, high ones, or those near a target."""

    sign: int = 1  # -1 if higher is better
    target: float | None = None

    def loss(self, means: Any) -> Any:
        """Return numbers that are lower for better means."""
        return self.sign * means if self.target is None else abs(means - self.target)

    def losses(self, values: Any) -> Any:
        """Return replicates, which are the rows, turned so that a column's mean is its `loss`."""
        if self.target is None:
            return self.sign * values
        errors = values - self.target
        return errors * np.where(np.nansum(errors, axis=0) < 0, -1, 1)

    def relative(self, means: Any) -> Any:
        """Return numbers whose ratios say how many times worse one mean is than another."""
        return means**self.sign if self.target is None else self.loss(means)

    def __str__(self) -> str:
        if self.target is None:
            return "lower" if self.sign > 0 else "higher"
        return f"nearest to {self.target:.12g}"


@dataclass(frozen=True)
class Presentation:
    """Titles, styles and directions. The manifest keeps them, so a report runs no plug-in."""

    blocks: dict[str, dict[str, dict[str, Any]]]  # group -> label -> declarations
    report: dict[str, Any] = field(default_factory=dict)  # the experiment's
    own: list[str] = field(default_factory=list)  # labels of blocks that are not the packaged ones
    is_undeclared: bool = False  # it was guessed from the packaged names
    cases: list[str] = field(default_factory=list)  # their names, in the experiment's order
    searched: list[str] = field(default_factory=list)  # the settings that are intervals
    statistic: str = "mean"
    names: dict[str, str] = field(default_factory=dict)  # the author's, in place of ours
    baseline: str | None = None  # its label
    focused: bool | None = None  # None if that is not recorded
    unfit: list[dict[str, Any]] = field(default_factory=list)  # estimator, n, p and the reason
    # The true number of outliers for each contamination, n, p and fraction, if rounding matters.
    outliers: list[dict[str, Any]] = field(default_factory=list)

    def declared(self, group: str, label: str, key: str, default: Any = None) -> Any:
        """Return one declaration of a block, or of one of a metric's several values."""
        name, part = self._block_of(group, label)
        value = self.blocks.get(group, {}).get(name, {}).get(key, default)
        return value.get(part, default) if group == "metric" and type(value) is dict else value

    def _block_of(self, group: str, label: str) -> tuple[str, str]:
        owners = [name for name in self.blocks.get(group, {}) if f"{label}.".startswith(f"{name}.")]
        name = max(owners, key=len, default=label) if group == "metric" else label
        return name, label.removeprefix(name).removeprefix(".")

    @property
    def packaged_contaminations(self) -> set[str]:
        """Their labels. With a fraction of 0 these are known to leave the data clean."""
        return self.blocks.get("contamination", {}).keys() - self.own

    def goal(self, metric: str) -> Goal:
        """Return which values of a metric are good."""
        sign = -1 if self.declared("metric", metric, "higher_is_better") else 1
        return Goal(sign, self.declared("metric", metric, "target"))

    def title(self, group: str, label: str) -> str:
        """Return the spelling of a contamination or metric for a reader."""
        name, part = self._block_of(group, label)
        title = self.declared(group, label, "title")
        is_shared = part and title and title == self.declared(group, name, "title")
        return f"{title}: {part}" if is_shared else str(title or label)

    @property
    def math(self) -> dict[str, str | None]:
        """The LaTeX that is declared for each label or title, or None where it stays text."""
        return {
            self.title(group, label): latex
            if isinstance(latex := declared.get("latex"), str)
            else None
            for group, blocks in self.blocks.items()
            for label, declared in blocks.items()
        }

    def item(self, key: str, title: str, file: str | None = None) -> Item:
        """Name the table or figure that is usually called `key`."""
        given = self.report.get(key, {})
        parts = [given.get("number"), given.get("title", title)]
        title = ". ".join(str(part) for part in parts if part)
        return Item(given.get("file", file or key), title, given.get("note", ""), given.get("cap"))

    def omits(self, key: str) -> bool:
        """Return whether the experiment leaves out this table, or kind of output."""
        return key in self.report.get("omit", [])


def presentation_of(manifest: Manifest) -> Presentation:
    """Return what a stored manifest declares."""
    return Presentation(**manifest["presentation"])


def goals_of(manifest: Manifest, columns: Iterable[Any]) -> dict[str, Goal]:
    """Return the goal of the metric in each of the stored columns that holds one."""
    goal = presentation_of(manifest).goal
    return {column: goal(name) for column, name in metric_columns(manifest, columns).items()}
