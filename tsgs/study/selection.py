"""Choosing what a table or a figure shows of some results: a metric, a statistic and some rows."""

import dataclasses
import functools
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.errors import StudyError, unknown
from tsgs.study.config.blocks import packaged_blocks
from tsgs.study.config.manifest import SCENARIO_COLUMNS, Goal, Presentation
from tsgs.study.config.read import default_settings, plain, spellings
from tsgs.study.labels import (
    CURVE_KEYS,
    applies,
    data_settings,
    in_words,
    series_of,
    with_labels,
)
from tsgs.study.statistics.summary import ERRORS, QUANTILES, setting_columns
from tsgs.study.storage.results import Results, load_results, open_results

_WORDS = {"sd": "standard deviation of the", "rms": "root mean square"}

Names = str | Iterable[str] | None
Where = str | Iterable[str] | Mapping[str, Any] | None


@dataclass(frozen=True)
class Selection:
    """Rows of one metric `with_labels`, with the chosen statistic as `value` and `error`.

    `is_rough` marks those that a focused study left behind, and `may_peak` those that can be
    a curve's worst case.
    """

    rows: pd.DataFrame
    presentation: Presentation
    statistic: str
    estimators: pd.DataFrame  # all the study's, with their settings, whichever are chosen
    values: pd.DataFrame | None = None  # of each row, with a column for each replicate
    comparisons: dict[str, Any] | None = None  # what is left of those in comparisons.json

    @property
    def metric(self) -> str:
        """Its name."""
        return str(self.rows["metric"].iloc[0])

    @property
    def title(self) -> str:
        """Its name for a reader."""
        return self.presentation.title("metric", self.metric)

    @property
    def quantity(self) -> str:
        """What `value` is, as in "mean LRT distance"."""
        return f"{_WORDS.get(self.statistic, self.statistic)} {self.title}"

    @property
    def goal(self) -> Goal:
        """Which values are good. Of a spread, that is always the low ones."""
        return Goal() if self.statistic == "sd" else self.presentation.goal(self.metric)

    @functools.cached_property
    def is_proportion(self) -> bool:
        """Whether it is the mean of values from 0 to 1, which reach an end or are no loss."""
        values = self.rows[[c for c in ["mean", *QUANTILES] if c in self.rows]].stack().dropna()
        is_loss = self.goal == Goal() and not values.isin([0, 1]).any()
        is_ranked = self.presentation.declared("metric", self.metric, "ranked")
        is_share = values.between(0, 1).all() and not (
            is_loss or is_ranked or self.goal.target == 0
        )
        return bool(is_share) and self.statistic == "mean"

    def of(self, rows: pd.DataFrame) -> "Selection":
        """Return it with some of its rows, or with them relabelled."""
        return dataclasses.replace(self, rows=rows)


def select(
    studies: list[Results],
    metric: str | None = None,
    statistic: str | None = None,
    estimators: Names = None,
    where: Where = None,
    *,
    at_worst_points: bool = False,
) -> Selection:
    """Return the chosen rows of some studies, or an error that lists what there is.

    With `at_worst_points`, a search gives only the rows at each estimator's own worst point.
    """
    if not studies:
        raise StudyError("There are no results: no finished fit and no summary.csv.")
    present = list(dict.fromkeys(name for study in studies for name in study.summary["metric"]))
    metric = known_metric(metric, present)
    studies = [study for study in studies if (study.summary["metric"] == metric).any()]
    presentation = _joint_presentation(studies)
    is_search = at_worst_points and bool(presentation.searched)
    rows = pd.concat([study.summary for study in studies], ignore_index=True)
    stacked = [study.values for study in studies if study.values is not None]
    values = pd.concat(stacked, ignore_index=True) if stacked and not is_search else None
    everyone = rows.filter(regex=r"^estimator(\.|$)").drop_duplicates()
    rows = _worst_rows(rows, studies[0]) if is_search else rows
    rows = rows[rows["metric"] == metric]
    if names := listed(estimators):
        series = series_of(rows)
        chosen = [s for name in names for s in known_series(name, rows, presentation)]
        rows = pd.concat([rows[series == each] for each in dict.fromkeys(chosen)])
    for setting, wanted in conditions(where).items():
        rows = _where(rows, setting, wanted, presentation)
    rows = with_labels(
        rows.drop(columns=[c for c in setting_columns(rows) if rows[c].isna().all()])
    )
    if is_search:
        rows["design"] = [entry["design"] for entry in rows["details"]]
    if len(studies) > 1:
        rows = rows.drop_duplicates([*CURVE_KEYS, "k"])
    elif rows.duplicated([*CURVE_KEYS, "k"]).any():
        raise StudyError(
            f"The summary of {studies[0].name!r} holds one scenario and estimator twice."
        )

    statistic = statistic or presentation.statistic
    if statistic not in [name for name in ERRORS if name in rows]:
        raise unknown("statistic", statistic, set(ERRORS) & set(rows), in_full=True)
    rows = rows.assign(value=rows[statistic], error=rows.get(ERRORS[statistic], np.nan))
    planned = rows.get("planned", pd.Series(0, rows.index))
    is_short = planned < planned.groupby([rows[key] for key in CURVE_KEYS]).transform("max")
    rows["is_rough"] = is_short & (presentation.focused is not False)
    # The study chose its peaks by their means, and among all its k.
    rows["may_peak"] = ~rows["is_rough"] | (statistic != "mean") | ("k" in conditions(where))
    comparisons = studies[0].comparisons.get(metric)
    return Selection(rows, presentation, statistic, everyone, values, comparisons)


def _joint_presentation(studies: list[Results]) -> Presentation:
    first, *others = (study.presentation for study in studies)
    blocks = {group: dict(declared) for group, declared in first.blocks.items()}
    for other in others:
        for group, declared in other.blocks.items():
            blocks[group] = declared | blocks.get(group, {})
    return dataclasses.replace(first, blocks=blocks)


def listed(names: Names) -> list[str]:
    """Return a list of names, which may be given as one text with commas outside parentheses."""
    if isinstance(names, str):
        return [name.strip() for name in re.split(r",(?![^(]*\))", names) if name.strip()]
    return list(names or [])


def conditions(where: Where) -> dict[str, list[Any]]:
    """Return the values that are wanted of each setting, given as a dict or as KEY=A,B texts."""
    if isinstance(where, Mapping):
        return {key: np.ravel(np.array(v, object)).tolist() for key, v in where.items()}
    found: dict[str, list[Any]] = {}
    for text in [where] if isinstance(where, str) else where or []:
        for condition in re.split(r"[, ]+(?=[\w.]+=)", text.strip()):
            key, equals, values = condition.partition("=")
            if not equals or not values:
                raise StudyError(f"A condition is SETTING=VALUE, as in p=10, not {condition!r}.")
            found.setdefault(key.strip(), []).extend(listed(values))
    return found


def known_metric(name: str | None, present: list[str]) -> str:
    """Return a metric's name among those present, given any word for it, or else the first."""
    if not name or name in present:
        return name or present[0]
    if (found := spellings("metric", {}).get(plain(name), plain(name))) in present:
        return found
    raise unknown("metric", name, present, in_full=True)


def known_setting(name: str, rows: pd.DataFrame, more: Iterable[str] = ()) -> str:
    """Return the column for a setting, which may go by the last part of its name."""
    columns = [*more, "k", "fraction", "p", "n", *setting_columns(rows)]
    columns = [column for column in columns if column in rows and rows[column].notna().any()]
    found = [name] if name in columns else [c for c in columns if c.endswith(f".{name}")]
    if len(found) > 1:
        raise StudyError(f"{name!r} could be any of {', '.join(found)}.")
    if not found:
        raise unknown("setting", name, columns, in_full=True)
    return found[0]


def known_series(name: str, rows: pd.DataFrame, presentation: Presentation) -> list[str]:
    """Return the series that a name stands for: itself, or all those of an estimator."""
    labels = dict(zip(series_of(rows), rows["estimator"], strict=True))
    packaged = packaged_blocks("estimator").get(plain(name), {}).get("label")
    names = {label: presentation.declared("estimator", label, "name") for label in labels.values()}
    exact = [series for series, label in labels.items() if name in (label, names[label])]
    near = [
        s
        for s, label in labels.items()
        if plain(name) in map(plain, (s, label)) or label == packaged
    ]
    if found := [name] if name in labels else exact or near:
        return found
    raise unknown("estimator", name, labels, in_full=True)


def _where(
    rows: pd.DataFrame, name: str, wanted: list[Any], presentation: Presentation
) -> pd.DataFrame:
    """Keep the rows with the wanted values of a setting, and those to which it does not apply."""
    unchanged = {
        key: default_settings()[key][0]
        for key in ("correlation", "distribution", "jitter", "missing", "seed")
    }
    filled = rows.assign(**{key: value for key, value in unchanged.items() if key not in rows})
    column = known_setting(name, filled, ["contamination", "estimator", "case", "study"])
    values, kept = (
        filled[column],
        ~applies(filled, column) & (column != "case"),
    )
    for value in wanted:
        if pd.api.types.is_numeric_dtype(values):
            number = pd.to_numeric(str(value).removesuffix("%"), errors="coerce")
            matches = np.isclose(
                values, number / 100 if str(value).endswith("%") else number, 1e-9, 0
            )
        else:
            words = [values.map(str), in_words(filled, column, presentation)]
            spelled = {plain(str(value)), spellings(column, {}).get(plain(str(value)))}
            matches = np.any([some.map(plain).isin(spelled) for some in words], axis=0)
        if not matches.any():
            texts = [
                f"{v:.12g}" if isinstance(v, float) else str(v) for v in values.dropna().unique()
            ]
            raise StudyError(f"Nothing is left with {name}={value}. There is: {', '.join(texts)}.")
        kept |= matches
    return rows[kept]


def _worst_rows(rows: pd.DataFrame, study: Results) -> pd.DataFrame:
    """Return the rows at each estimator's own worst point, with its `details` from search.json.

    Those get a `design` that names its box, by its case or contamination and by the settings that
    tell it from the others.
    """
    if not (details := study.worst_points):
        raise StudyError(f"The search {study.name!r} is unfinished. Run it again to resume.")
    worst = rows.iloc[[entry["row"] for entry in details]].reset_index(drop=True)
    boxes = worst.assign(details=details).set_axis([entry["box"] for entry in details])
    boxes = boxes.groupby(level=0).head(1)
    columns = ["p", "n", "fraction", "k", *data_settings(worst)]
    parts = pd.DataFrame({key: in_words(boxes, key, study.presentation) for key in columns})
    parts.loc[boxes["n"] == 10 * boxes["p"], "n"] = ""
    parts = parts.replace(["jitter=0", "missing=0"], "")
    for box, entry in boxes["details"].items():
        searched = {
            *entry["intervals"],
            *(["n"] if {"p", "n_per_p"} & {*entry["intervals"]} else []),
        }
        parts.loc[box, list(searched & set(parts))] = ""
    kinds = in_words(boxes, "contamination", study.presentation)
    cases = boxes["case"].fillna("") if "case" in boxes else pd.Series("", boxes.index)
    is_implied = kinds.groupby(cases).transform("nunique").eq(1) & cases.ne("")
    varying = parts.loc[:, (parts.nunique() > 1) | parts.columns.isin(["p", "fraction"])]
    texts = pd.concat([cases, kinds.mask(is_implied, ""), varying], axis=1)
    if texts.duplicated().any():
        texts["intervals"] = [
            ", ".join(f"{key.rpartition('.')[2]} in {v}" for key, v in entry["intervals"].items())
            for entry in boxes["details"]
        ]
    names = {box: ", ".join(filter(None, row)) for box, *row in texts.itertuples()}
    # The loss of each estimator at the worst of all the points that its box has.
    losses = {m: study.presentation.goal(m).loss(rows["mean"]) for m in worst["metric"].unique()}
    series, highest = series_of(rows), defaultdict(list)
    for metric, entry in zip(worst["metric"], details, strict=True):
        for row in entry["rows_of_all_estimators"]:
            highest[metric, entry["box"], series[row]].append(losses[metric][row])
    keys = [(m, e["box"], series[e["row"]]) for m, e in zip(worst["metric"], details, strict=True)]
    return worst.assign(
        details=[entry | {"design": names[entry["box"]]} for entry in details],
        elsewhere=[pd.Series(highest[key]).max() for key in keys],
    )


def compare(folder: Any, first: str, second: str, metric: str | None = None) -> pd.DataFrame:
    """Return the mean of `first`'s metric minus `second`'s, with a row for each scenario.

    Parameters
    ----------
    folder : Study or path
        What `run_study` returns, or a results folder.
    first, second : str
        Labels or names of estimators; for a swept one, as in ``"2SGS (alpha=0.9)"``.
    metric : str, optional
        The metric to compare them by, which is the study's first by default.

    Returns
    -------
    DataFrame
        The settings; `difference` and its Monte Carlo standard error `mcse`, over the `pairs`
        replicates in which both have a value; and `failures`, the number in which either failed.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, contamination="icm", k=20, replicates=9, jobs=1)
    >>> found = tsgs.compare(study, "2SGS", "MLE")
    >>> bool(found["difference"][0] < -2 * found["mcse"][0])
    True
    """
    rows = load_results(folder) if isinstance(folder, str | Path) else folder.results
    selection = select(open_results(folder), metric)
    sides = []
    for name in (first, second):
        series, *others = known_series(name, selection.rows, selection.presentation)
        if others:
            raise StudyError(f"{name!r} is swept. Choose from: {'; '.join([series, *others])}.")
        sides.append(rows[series_of(rows) == series].set_index(["study", "scenario", "replicate"]))
    a, b = sides[0].align(sides[1], "inner", axis=0)
    gaps = (a[selection.metric] - b[selection.metric]).groupby(level=[0, 1], sort=False)
    failed = (a["failure"].notna() | b["failure"].notna()).groupby(level=[0, 1], sort=False).sum()
    columns = [*SCENARIO_COLUMNS, *data_settings(selection.rows), *({"case"} & set(rows))]
    found = a[columns].groupby(level=[0, 1], sort=False).first().reset_index("study")
    found = found.assign(
        difference=gaps.mean().array,
        mcse=gaps.sem().array,
        pairs=gaps.count().array,
        failures=failed.array,
    )
    return found[[*columns, "study", "difference", "mcse", "pairs", "failures"]].reset_index(
        drop=True
    )
