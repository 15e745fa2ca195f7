"""Arranging a summary as curves along one setting, in panels by the others."""

from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.errors import StudyError, unknown
from tsgs.core.formatting import percent
from tsgs.plot.study.labels import LABELS, joined
from tsgs.study.config.manifest import Presentation, known_metric
from tsgs.study.statistics.summary import setting_columns, worst_points
from tsgs.study.storage.results import load_presentation, load_summary

_CURVE = 3  # values of a setting make a curve of it
MOST_PANELS = 48


def rows_of_metric(
    summary_or_folder: Any, metric: str, x: str
) -> tuple[pd.DataFrame, Presentation]:
    """Return a metric's rows of a summary, study or folder, and how their study is shown."""
    is_path = isinstance(summary_or_folder, str | Path)
    folder = Path(summary_or_folder).expanduser() if is_path else None
    rows = (
        load_summary(folder) if folder else getattr(summary_or_folder, "summary", summary_or_folder)
    )
    if rows.empty:
        raise StudyError(f"{folder or 'The summary'} holds no results.")
    metric = known_metric(metric, list(rows["metric"].unique()))
    rows = rows[rows["metric"] == metric].reset_index(drop=True)
    study = (
        rows.loc[rows[known_setting(x, rows)].notna(), "study"].iloc[0] if "study" in rows else ""
    )
    presentation = load_presentation(folder, study, rows)
    if x in presentation.searched:
        raise StudyError(
            f"{x} was searched, not swept. The report shows the loss around each worst point."
        )
    return rows, presentation


def known_setting(x: str, rows: pd.DataFrame) -> str:
    """Return the column for a setting, which may go by the last part of its name."""
    columns = [column for column in all_settings(rows) if rows[column].notna().any()]
    found = [x] if x in columns else [c for c in columns if c.endswith(f".{x}")]
    if len(found) > 1:
        raise StudyError(f"{x!r} could be any of {', '.join(found)}.")
    if not found:
        raise unknown("setting to plot", x, columns)
    return found[0]


def best_x(rows: pd.DataFrame, presentation: Presentation) -> str | None:
    """Return k if it makes a curve, or else the number with the most values; None for box plots."""
    numbers = rows[all_settings(rows)].select_dtypes("number").drop(columns="seed", errors="ignore")
    counts = numbers.nunique()
    counts["n"] = rows.groupby("p")["n"].nunique().max()  # an n that follows p is not swept
    if presentation.format_1 or counts["k"] >= _CURVE:
        return "k" if counts["k"] else None
    if counts.max() >= _CURVE or (counts["k"] and counts.max() > 1):
        return str(counts.idxmax())
    return None if "median" in rows or not counts["k"] else "k"


def along(rows: pd.DataFrame, x: str | None, presentation: Presentation) -> pd.DataFrame:
    """Relabel a summary for curves along x, and add the `setting` and `panel` that each is in."""
    others = [column for column in all_settings(rows)[4:] if column != x]
    tuning = [column for column in others if column.startswith("estimator.")]
    if x and not x.startswith("estimator."):
        rows = rows[rows[x].notna()]
    over_k = x not in ("k", None) and rows["k"].nunique() > _CURVE
    parts = [
        _sizes(rows, x),
        rows["fraction"].map(lambda f: f"{percent(f)} outliers" if f and x != "fraction" else ""),
        joined(rows, [] if x == "k" or over_k else ["k"]),
    ]
    variant = joined(rows, [column for column in others if column not in tuning])
    kind = rows["contamination"].map(lambda name: presentation.title("contamination", name))
    rows = rows.assign(
        series=rows["estimator"] + joined(rows, tuning).map(lambda text: text and f" ({text})"),
        variant=variant,
        setting=kind + variant.map(lambda text: text and f", {text}"),
        panel=[", ".join(filter(None, texts)) for texts in zip(*parts, strict=True)],
        statistic="worst mean " if over_k else "mean " if x else "",
    )
    if not over_k:
        return rows
    goal = presentation.goal(rows["metric"].iloc[0])
    return worst_points(rows, ["series", "setting", "panel", str(x)], goal)


def all_settings(rows: pd.DataFrame) -> list[str]:
    """Return the columns of a summary that a figure can run over."""
    return ["k", "fraction", "p", "n", *(c for c in setting_columns(rows) if c not in LABELS)]


def _sizes(rows: pd.DataFrame, x: str | None) -> pd.Series:
    """Return what of p and n stays the same along a curve."""
    if x not in ("p", "n"):
        return rows["size"]
    sizes = rows[["p", "n"]].drop_duplicates()
    rows = rows.assign(**{"n/p": rows["n"] / rows["p"]})
    is_paired = len(sizes) == sizes["p"].nunique() == sizes["n"].nunique()
    fixed = min(["n", "n/p"] if x == "p" else ["p"], key=lambda key: rows[key].nunique())
    return joined(rows, [] if is_paired and rows[fixed].nunique() > 1 else [fixed])
