"""From replicates to summary.csv: one row per scenario, estimator and metric."""

from pathlib import Path

import numpy as np
import pandas as pd

from tsgs.core.csv_files import read_csv
from tsgs.core.errors import StudyError
from tsgs.study.config.presentation import Presentation
from tsgs.study.statistics.focus import planned_counts
from tsgs.study.storage import provenance, store
from tsgs.study.storage.results import (
    SCENARIO_COLUMNS,
    metric_name,
    presentation_of,
    rows_of,
    settings_of,
    study_folders,
)
from tsgs.study.storage.store import Design

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
REQUIRED = ["estimator", *SCENARIO_COLUMNS, "metric", "replicates", "failures", "mean", "mcse"]
OPTIONAL = [
    "warnings",
    "planned",
    *QUANTILES,
    "efficiency",
    "efficiency_mcse",
    "study",
    "undefined",
    "better",
]


def summarise(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the summary of stored rows. Means leave out failures and NaN; both are counted."""
    keys = [rows["scenario"], rows["estimator"]]
    failed = rows["failure"].notna()
    warned = ~failed & (rows["warning"].notna() | ~rows["converged"])
    counts = pd.DataFrame({"replicates": 1, "failures": failed, "warnings": warned})
    counts = counts.groupby(keys).sum()
    places = tuple(counts.index.get_level_values(level).to_numpy(int) for level in (0, 1))
    counts["planned"], settings = planned_counts(design, rows)[places], settings_of(design, *places)
    frames, shows = [], presentation_of(design)
    for metric in design["metrics"]:
        values = rows[metric["id"]].groupby(keys)
        undefined = (~failed & rows[metric["id"]].isna()).groupby(keys).sum()
        statistics = counts.assign(mean=values.mean(), mcse=values.sem(), undefined=undefined)
        statistics = statistics.assign(
            **{name: values.quantile(q) for name, q in QUANTILES.items()}
        )
        name = metric_name(metric, design["metrics"])
        higher = bool(shows.declared("metric", name, "higher_is_better"))
        if not shows.format_1:
            statistics["better"] = "higher" if higher else "lower"
        if shows.declared("metric", name, "ranked"):
            statistics = statistics.join(_efficiencies(design, rows, metric["id"], higher))
        statistics = statistics.reset_index(drop=True).assign(metric=name)
        frames.append(pd.concat([settings, statistics], axis=1))
    return _ordered(pd.concat(frames, ignore_index=True))


def load_summary(folder: Path) -> pd.DataFrame:
    """Summarise what the folder's store holds now or, if it has none, read summary.csv."""
    frames = []
    for study in study_folders(folder):
        design = store.read_design(study / "study.json")
        frames.append(summarise(design, rows_of(study, design)))
    frames = [frame for frame in frames if len(frame)]
    if frames:
        return _ordered(pd.concat(frames, ignore_index=True))
    path = folder / "summary.csv"
    if not path.is_file():
        return pd.DataFrame(columns=REQUIRED)
    try:
        summary = read_csv(path, ["estimator", "contamination", "metric", "study"])
        numbers = [*SCENARIO_COLUMNS[1:], *REQUIRED[-4:]]
        summary[numbers] = summary[numbers].apply(pd.to_numeric)
        return _ordered(summary)
    except (KeyError, ValueError) as error:
        raise StudyError(
            f"{path} is not a summary with the columns {', '.join(REQUIRED)}: {error}"
        ) from None


def load_presentation(folder: Path | None, study: str, summary: pd.DataFrame) -> Presentation:
    """Return what a study declares: from its store, its provenance or, at least, its summary."""
    for part in study_folders(folder) if folder else []:
        if (design := store.read_design(part / "study.json"))["name"] == study:
            return presentation_of(design)
    if "presentation" in summary.attrs:
        return Presentation(**summary.attrs["presentation"])
    if "better" not in summary or summary["better"].isna().all():
        return Presentation.of_format_1(study)
    record = provenance.read(folder).get(study, {}) if folder else {}
    if "presentation" in record:
        return Presentation(**record["presentation"])
    shows = Presentation.usual()
    for metric, better in summary.groupby("metric")["better"].first().items():
        usual = shows.blocks["metric"].get(metric, {})
        shows.blocks["metric"][metric] = usual | {"higher_is_better": better == "higher"}
    return shows


def setting_columns(summary: pd.DataFrame) -> list[str]:
    """Return the columns for settings that were swept or are not at their default."""
    return [column for column in summary if column not in REQUIRED + OPTIONAL]


def _ordered(summary: pd.DataFrame) -> pd.DataFrame:
    return summary[REQUIRED + setting_columns(summary) + [c for c in OPTIONAL if c in summary]]


def _efficiencies(design: Design, rows: pd.DataFrame, loss: str, higher: bool) -> pd.DataFrame:
    """Return the baseline's mean loss over each estimator's, on the same clean samples.

    Where `higher` is better, it is the other way round.
    """
    ids = [block["id"] for block in design["estimators"]]
    clean = [i for i, scenario in enumerate(design["scenarios"]) if scenario["fraction"] == 0]
    rows = rows.loc[rows["scenario"].isin(clean), [*store.KEYS, loss]].dropna()
    baseline = rows[
        rows["estimator"] == (ids.index(design["baseline"]) if design["baseline"] else -1)
    ]
    pairs = rows.merge(baseline, on=["scenario", "replicate"], suffixes=("", "_baseline"))
    keys = [pairs["scenario"], pairs["estimator"]]
    own, theirs = (pairs[loss], pairs[loss + "_baseline"])[:: -1 if higher else 1]
    ratio = theirs.groupby(keys).transform("mean") / own.groupby(keys).transform("mean")
    # The delta method for a ratio of means of paired values.
    error = (theirs - ratio * own).groupby(keys).sem() / own.groupby(keys).mean()
    found = pd.DataFrame({"efficiency": ratio.groupby(keys).first(), "efficiency_mcse": error})
    return found.astype(np.float64) if len(found) else found[[]]


def replicate_values(rows: pd.DataFrame, keys: list[str], metrics: list[str]) -> pd.DataFrame:
    """Return a line for each row of a study's summary, in its order, and a column a replicate.

    `keys` tell the scenarios and estimators apart in `rows`, which are in their stored order.
    """
    lines = rows.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    values = np.full((len(metrics), lines.max() + 1, rows["replicate"].max() + 1), np.nan)
    values[:, lines, rows["replicate"]] = rows[metrics].to_numpy(float).T
    return pd.DataFrame(values.reshape(-1, values.shape[2]))
