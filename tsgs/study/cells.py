"""The cells of a study: the numbers that its tables and figures show, each with its status."""

import dataclasses
import functools
import json
import re
from collections.abc import Collection, Iterable, Mapping
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.code_hash import digest
from tsgs.core.errors import StudyError, unknown
from tsgs.study.config.manifest import SCENARIO_COLUMNS, Goal, Presentation
from tsgs.study.config.read import plain, usual_settings
from tsgs.study.labels import STORED, Renames, Wording, applies, data_settings, labels_meant
from tsgs.study.plugins.block import GROUPS
from tsgs.study.statistics.summary import ERRORS, QUANTILES, setting_columns
from tsgs.study.storage.results import Results

CURVE_KEYS = ["series", "design"]
MANY_FAILURES = 0.05  # of the fits at any one k
_STATISTICS = ERRORS | {"efficiency": "efficiency_mcse"}
_WORDS = {
    "sd": "standard deviation of the",
    "rms": "root mean square",
    "efficiency": "efficiency by the mean",
}

Names = str | Iterable[str] | None
Where = str | Iterable[str] | Mapping[str, Any] | None


class Status(StrEnum):
    """Whether a cell has a value, or why not. One that is fine may still hold some failures."""

    FINE = "fine"
    NOT_RUN = "not run"
    NOT_APPLICABLE = "not applicable"
    FAILED = "failed"
    BREAKDOWN = "breakdown"


@dataclasses.dataclass(frozen=True)
class Cells:
    """One statistic of one metric, with a row for each chosen scenario and estimator.

    Besides the summary's columns, the rows have a `value`, `error` and `status`. The texts `series`
    and `design` identify them, with k, and `label` is the series for a reader. `is_rough` marks
    those that a focused study left behind, and `may_peak` those that can be a curve's worst.
    """

    rows: pd.DataFrame
    wording: Wording
    metric: str
    statistic: str
    estimators: pd.DataFrame  # all the study's, with their settings, whichever are chosen
    replicates: pd.DataFrame | None  # the values behind each row, if they are left
    fingerprint: str  # of the values before any was left out
    comparisons: dict[str, Any] | None  # those of comparisons.json, if they are about these rows

    @property
    def presentation(self) -> Presentation:
        """What the study declares."""
        return self.wording.presentation

    @property
    def title(self) -> str:
        """The metric's name for a reader."""
        return self.wording.title("metric", self.metric)

    @property
    def quantity(self) -> str:
        """What `value` is, as in "mean LRT distance"."""
        word = self.wording.names.get(self.statistic, _WORDS.get(self.statistic, self.statistic))
        return f"{word} {self.title}".strip()

    @property
    def goal(self) -> Goal:
        """Which values are good."""
        fixed = {"sd": Goal(), "efficiency": Goal(-1)}
        return fixed.get(self.statistic, self.presentation.goal(self.metric))

    @functools.cached_property
    def is_proportion(self) -> bool:
        """Whether it is the mean of values from 0 to 1, which reach an end or are no loss."""
        values = self.rows.filter(["mean", *QUANTILES]).stack().dropna()
        is_ranked = self.presentation.declared("metric", self.metric, "ranked")
        is_loss = self.goal == Goal() and (is_ranked or not values.isin([0, 1]).any())
        is_other = is_loss or self.goal.target == 0 or self.statistic != "mean"
        return bool(values.between(0, 1).all()) and not is_other

    def of(self, rows: pd.DataFrame) -> "Cells":
        """Return it with some of its rows, or with them relabelled."""
        return dataclasses.replace(self, rows=rows)

    def as_statistic(self, statistic: str) -> "Cells":
        """Return it with another statistic. Only clean data have an efficiency."""
        rows = self.rows
        available = [name for name in _STATISTICS if name in rows and rows[name].notna().any()]
        if statistic not in {*available, *(ERRORS.keys() & set(rows))}:
            raise unknown("statistic", statistic, available, in_full=True)
        if statistic == "efficiency":
            rows = rows[rows["efficiency"].notna().groupby(rows["design"]).transform("any")]
        value, error = rows[statistic], rows.get(_STATISTICS[statistic], np.nan)
        is_broken = np.isinf(rows["mean"] if statistic == "efficiency" else value)
        status = np.select(
            [is_broken, value.notna(), rows["failures"] > 0],
            [Status.BREAKDOWN, Status.FINE, Status.FAILED],
            Status.NOT_APPLICABLE,
        )
        rows = rows.assign(value=value, error=error, status=status)
        return dataclasses.replace(self, rows=rows, statistic=statistic)

    def at_each_k(self) -> "Cells":
        """Return it with each k as a design of its own, and the design that it was as `curve`."""
        design = self.rows["design"] + STORED.settings(self.rows, ["k"])
        rows = self.rows.assign(curve=self.rows["design"], design=design, may_peak=True)
        return dataclasses.replace(self, rows=rows, comparisons=None)

    def worst(self, rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        """Return the worst row of each curve, with its failures at any k.

        If every fit failed at some k, that is the worst. `reliable` is false there; where many fits
        failed, since the easier samples will have survived; and where a run is unfinished and lacks
        some k of a series, the first of the keys.
        """
        curves: Any = [rows[key] for key in keys]
        failed = rows["failures"] / rows["replicates"]
        loss = self.goal.loss(rows["value"]).where(rows["may_peak"]).fillna(-np.inf)
        loss = loss.mask(rows["status"] == Status.FAILED, np.inf)
        chosen = loss.groupby(curves, sort=False, dropna=False).idxmax()
        points = failed.groupby(curves, dropna=False).transform("size")
        is_whole = points == points.groupby(curves[1:], dropna=False).transform("max")
        has_few_failures = failed.groupby(curves, dropna=False).transform("max") <= MANY_FAILURES
        failures = rows["failures"].groupby(curves, dropna=False).transform("sum")
        return rows.assign(failures=failures, reliable=is_whole & has_few_failures).loc[chosen]

    def with_gaps(self, rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        """Add a row for each series at each combination of the keys where it has none."""
        of_series = ["series", "label", *rows.filter(regex=r"^estimator(\.|$)")]
        of_place = [*keys, *SCENARIO_COLUMNS, *data_settings(rows), "metric", "statistic"]
        of_place += ["case", "design", "intervals", "title"]
        places = rows.drop_duplicates(keys).filter(dict.fromkeys(of_place))
        grid = places.merge(rows.drop_duplicates("series")[of_series], "cross")
        grid = grid.merge(rows[["series", *keys]].drop_duplicates(), "left", indicator=True)
        gaps = grid[grid.pop("_merge") == "left_only"]
        if gaps.empty:
            return rows
        unfit = {(gap["estimator"], gap["n"], gap["p"]) for gap in self.presentation.unfit}
        is_unfit = [key in unfit for key in gaps[["estimator", "n", "p"]].itertuples(False, None)]
        status = np.where(is_unfit, Status.NOT_APPLICABLE, Status.NOT_RUN)
        return _appended(rows, gaps.assign(status=status, replicates=0, failures=0))


def choose(
    studies: list[Results],
    metric: Names = None,
    statistic: Names = None,
    estimators: Names = None,
    where: Where = None,
    names: Renames = None,
    *,
    at_worst_points: bool = False,
) -> list[Cells]:
    """Return the cells of each metric and statistic, or an error that lists what there is.

    With `at_worst_points`, a search gives only the rows at each estimator's own worst point.
    """
    if not studies:
        raise StudyError("There are no results: no finished fit and no summary.csv.")
    presentation = _joint_presentation(studies)
    present = list(dict.fromkeys(name for study in studies for name in study.summary["metric"]))
    chosen = []
    for word in listed(metric) or present[:1]:
        if not (metrics := labels_meant(word, "metric", present, presentation)):
            raise unknown("metric", word, present, in_full=True)
        for name in metrics:
            holding = [study for study in studies if (study.summary["metric"] == name).any()]
            for each in listed(statistic) or [holding[0].presentation.statistic]:
                cells = _all_cells(holding, name, each, names, at_worst_points)
                chosen.append(_narrowed(cells, estimators, conditions(where)).as_statistic(each))
    return chosen


def choose_one(studies: list[Results], *choices: Any, **options: Any) -> Cells:
    """Return what `choose` does, where there is room for only one metric and statistic."""
    first, *others = choose(studies, *choices, **options)
    if others:
        quantities = "; ".join(f"{cells.statistic} {cells.metric}" for cells in [first, *others])
        raise StudyError(f"This shows one metric and statistic. Choose from: {quantities}.")
    return first


def _joint_presentation(studies: list[Results]) -> Presentation:
    first, *others = (study.presentation for study in studies)
    blocks = {group: dict(declared) for group, declared in first.blocks.items()}
    for other in others:
        for group, declared in other.blocks.items():
            blocks[group] = declared | blocks.get(group, {})
    return dataclasses.replace(first, blocks=blocks)


def _all_cells(
    studies: list[Results], metric: str, statistic: str, names: Renames, at_worst_points: bool
) -> Cells:
    presentation = _joint_presentation(studies)
    rows = pd.concat([study.summary for study in studies], ignore_index=True)
    stacked = [study.values for study in studies if study.values is not None]
    replicates = pd.concat(stacked, ignore_index=True) if len(stacked) == len(studies) else None
    rows["row"] = rows.index
    if len(studies) > 1:  # one that kept a default has no column for it
        rows = rows.fillna(usual_settings())
    everyone = rows.filter(regex=r"^estimator(\.|$)").drop_duplicates()
    if at_worst_points and presentation.searched:
        rows = _at_worst_points(rows, metric, studies[0])
    else:
        rows = _in_every_case(rows[rows["metric"] == metric])
        rows = rows.assign(design=_design_keys(rows))
    if replicates is not None:
        replicates = replicates.take(rows["row"]).set_axis(rows.index)
    wording = Wording(presentation, names)
    rows = with_series(rows, wording)
    if len(studies) > 1:
        rows = rows.drop_duplicates([*CURVE_KEYS, "k"])
    elif rows.duplicated([*CURVE_KEYS, "k"]).any():
        name = studies[0].name
        raise StudyError(f"The summary of {name!r} holds one scenario and estimator twice.")
    planned = rows.get("planned", pd.Series(0, rows.index))
    is_short = planned < planned.groupby([rows[key] for key in CURVE_KEYS]).transform("max")
    rows["is_rough"] = is_short & (presentation.focused is not False)
    rows["may_peak"] = ~rows["is_rough"] | (statistic != "mean")  # the study went by the means
    tested = rows.get("mean" if statistic == "efficiency" else statistic, [])
    fingerprint = digest([f"{value:.6g}" for value in tested])  # as a CSV file keeps them
    stored = studies[0].comparisons.get(metric, {})
    comparisons = stored if stored.get("means") == fingerprint else None
    return Cells(rows, wording, metric, statistic, everyone, replicates, fingerprint, comparisons)


def failed_fits(rows: pd.DataFrame) -> pd.Series:
    """Count them for each series' label. A row that several cases share counts once."""
    return rows.drop_duplicates("row").groupby("label", sort=False)["failures"].sum()


def with_series(
    rows: pd.DataFrame, wording: Wording, without: Collection[Any] = ()
) -> pd.DataFrame:
    """Name the series of some rows, but for the parameters that are shown elsewhere."""
    return rows.assign(series=STORED.series(rows, without), label=wording.series(rows, without))


def _in_every_case(rows: pd.DataFrame) -> pd.DataFrame:
    """Repeat the rows of a scenario for each further case that lists it."""
    if "also_in" not in rows:
        return rows
    names = rows["also_in"].dropna().map(json.loads).explode().dropna()
    return _appended(rows, rows.loc[names.index].assign(case=names))


def _appended(rows: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """Add rows under new labels. The first keep theirs, by which their replicates are found."""
    return pd.concat([rows, more.set_axis(rows.index.max() + 1 + np.arange(len(more)))])


def _design_keys(rows: pd.DataFrame) -> pd.Series:
    """Identify each row's design, by the text under which comparisons.json keeps it."""
    parts = STORED.settings(rows, data_settings(rows)), rows["contamination"], STORED.size(rows)
    keys = zip(*parts, rows["fraction"], strict=True)
    design = pd.Series([" | ".join(map(str, key)) for key in keys], rows.index, object)
    if "case" in rows:  # cases may differ in k alone
        cases = rows["case"].fillna("").astype(object)
        design = design.mask(cases.groupby(design).transform("nunique") > 1, design + " | " + cases)
    return design


def _at_worst_points(summary: pd.DataFrame, metric: str, study: Results) -> pd.DataFrame:
    """Return the row at each estimator's own worst point, with its entry of search.json.

    A design is then a box, so what was searched is blank. `elsewhere` is the estimator's highest
    loss at any of the points of its box.
    """
    if not study.worst_points:
        raise StudyError(f"The search {study.name!r} is unfinished. Run it again to resume.")
    points = [point for point in study.worst_points if summary["metric"][point["row"]] == metric]
    rows = summary.take([point["row"] for point in points]).reset_index(drop=True)
    rows = rows.assign(
        point=points,
        design=[f"box {point['box']}" for point in points],
        intervals=[", ".join(f"{k} in {v}" for k, v in p["intervals"].items()) for p in points],
    )
    for key in study.presentation.searched:
        is_searched = np.array([key in point["intervals"] for point in points])
        for column in {"p": ["p", "n"], "n_per_p": ["n"]}.get(key, [key]):
            if column in rows:
                rows[column] = rows[column].mask(is_searched)
    series, losses = STORED.series(summary), study.presentation.goal(metric).loss(summary["mean"])
    crossed = pd.DataFrame(
        [(p["box"], series[i], losses[i]) for p in points for i in p["rows_of_all_estimators"]],
        columns=["box", "series", "loss"],
    )
    highest = crossed.groupby(["box", "series"])["loss"].max()
    return rows.assign(elsewhere=[highest[p["box"], series[p["row"]]] for p in points])


def _narrowed(cells: Cells, estimators: Names, wanted: dict[str, list[Any]]) -> Cells:
    rows = cells.rows
    if words := listed(estimators):
        chosen = dict.fromkeys(series for word in words for series in known_series(word, cells))
        rows = pd.concat([rows[rows["series"] == series] for series in chosen])
    for setting, values in wanted.items():
        rows = _where(rows, setting, values, cells.presentation)
    rows = rows.drop(columns=[c for c in setting_columns(rows) if rows[c].isna().all()])
    if "k" in wanted:  # a focused study chose its peaks among all its k
        rows = rows.assign(may_peak=True)
    is_whole = cells.rows["design"].isin(rows["design"]).sum() == len(rows)
    return dataclasses.replace(
        cells, rows=rows, comparisons=cells.comparisons if is_whole else None
    )


def listed(names: Names) -> list[str]:
    """Return a list of names, which may be given as one text with commas outside parentheses."""
    if isinstance(names, str):
        return [name.strip() for name in re.split(r",(?![^(]*\))", names) if name.strip()]
    return list(names or [])


def conditions(where: Where) -> dict[str, list[Any]]:
    """Return the values that are wanted of each setting, given as a dict or as KEY=A,B texts."""
    if isinstance(where, Mapping):
        return {key: np.ravel(np.array(v, object)).tolist() for key, v in where.items()}
    wanted: dict[str, list[Any]] = {}
    for text in [where] if isinstance(where, str) else where or []:
        for condition in re.split(r"[, ]+(?=[\w.]+=)", text.strip()):
            key, equals, values = condition.partition("=")
            if not equals or not values:
                raise StudyError(f"A condition is SETTING=VALUE, as in p=10, not {condition!r}.")
            wanted.setdefault(key.strip(), []).extend(listed(values))
    return wanted


def known_setting(name: str, rows: pd.DataFrame, more: Iterable[str] = ()) -> str:
    """Return the column for a setting, which may go by the first and last parts of its name."""
    columns = [*more, "k", "fraction", "p", "n", *setting_columns(rows)]
    columns = [column for column in columns if column in rows and rows[column].notna().any()]
    group, _, last = name.rpartition(".")
    matches = [c for c in columns if c.endswith(f".{name}")] or [
        c for c in columns if group and c.startswith(f"{group}.") and c.endswith(f".{last}")
    ]
    if name not in columns and not matches:
        raise unknown("setting", name, columns, in_full=True)
    if name not in columns and len(matches) > 1:
        raise StudyError(f"{name!r} could be any of {', '.join(matches)}.")
    return name if name in columns else matches[0]


def known_series(word: str, cells: Cells) -> list[str]:
    """Return the series that a word stands for: itself, or all those of an estimator."""
    rows = cells.rows.drop_duplicates("series")
    labels = labels_meant(word, "estimator", list(rows["estimator"]), cells.presentation)
    for matches in [
        rows["series"] == word,
        rows["estimator"].isin(labels),
        (rows["series"].map(plain) == plain(word)) | (rows["label"] == word),
        rows["estimator"].map(cells.wording.names) == word,
    ]:
        if matches.any():
            return list(rows.loc[matches, "series"])
    raise unknown("estimator", word, rows["series"], in_full=True)


def _where(
    rows: pd.DataFrame, name: str, wanted: list[Any], presentation: Presentation
) -> pd.DataFrame:
    """Keep the rows with the wanted values of a setting, and those to which it does not apply."""
    filled = rows.assign(**{k: v for k, v in usual_settings().items() if k not in rows})
    column = known_setting(name, filled, ["contamination", "estimator", "case", "study"])
    values, kept = filled[column], ~applies(filled, column) & (column != "case")
    texts = [f"{v:.12g}" if isinstance(v, float) else str(v) for v in values.dropna().unique()]
    for word in map(str, wanted):
        if pd.api.types.is_numeric_dtype(values):
            number = pd.to_numeric(word.removesuffix("%"), errors="coerce")
            matches = np.isclose(values, number / 100 if word.endswith("%") else number, 1e-9, 0)
        elif column in GROUPS:
            matches = values.isin(labels_meant(word, column, texts, presentation))
        else:
            matches = values.map(str).map(plain) == plain(word)
        if not matches.any():
            raise StudyError(f"Nothing is left with {name}={word}. There is: {', '.join(texts)}.")
        kept |= matches
    return rows[kept]
