"""Naming the series and scenarios of a summary."""

from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.study.config.manifest import Presentation
from tsgs.study.statistics.summary import setting_columns

LABELS = ["series", "size", "variant"]
DESIGN_KEYS = ["variant", "contamination", "size", "fraction"]
CURVE_KEYS = ["series", *DESIGN_KEYS]
_AXIS_TITLES = {
    "k": "size of the outliers, k",
    "fraction": "share of outliers",
    "p": "columns, p",
    "n": "rows, n",
}


def axis_title(setting: str) -> str:
    """Return the words for a setting on an axis."""
    return _AXIS_TITLES.get(setting, setting)


def with_labels(summary: pd.DataFrame) -> pd.DataFrame:
    """Add `series`, `size` and `variant`, which with contamination, fraction and k name a row.

    `series` is an estimator with its settings, and `variant` all other settings of the data.
    """
    tuning = joined(summary, [c for c in setting_columns(summary) if c.startswith("estimator.")])
    usual = (summary["n"] == 10 * summary["p"]).all()
    return summary.assign(
        series=summary["estimator"] + tuning.map(lambda text: text and f" ({text})"),
        size=joined(summary, ["p"] if usual else ["p", "n"]),
        variant=joined(summary, data_settings(summary)),
    )


def data_settings(summary: pd.DataFrame) -> list[str]:
    """Return the columns for settings of the data that were swept or changed."""
    return [
        c for c in setting_columns(summary) if not c.startswith("estimator.") and c not in LABELS
    ]


def joined(summary: pd.DataFrame, columns: list[str]) -> pd.Series:
    """Return "a=1, b=2" for each row, without the settings that it lacks."""

    summary = summary[columns]
    for column in [c for c in columns if c.endswith(".file")]:  # a path is too long for a title
        names = summary[column].map(lambda path: Path(path).name, na_action="ignore")
        if names.nunique() == summary[column].nunique():
            summary = summary.assign(**{column: names})

    def text(values: Any) -> str:
        pairs = zip(columns, values, strict=True)
        return ", ".join(
            f"{column.rpartition('.')[2]}={f'{value:.12g}' if isinstance(value, float) else value}"
            for column, value in pairs
            if pd.notna(value)
        )

    return pd.Series(
        [text(row) for row in summary[columns].to_numpy(object)], summary.index, object
    )


def effort(rows: pd.DataFrame, presentation: Presentation) -> str:
    """Say how many replicates stand behind some rows, and whether the study is cut short."""
    return _replicates(rows, presentation) + _undefined(rows)


def _undefined(rows: pd.DataFrame) -> str:
    if "undefined" not in rows:
        return ""
    counts = rows.groupby("estimator", sort=False)["undefined"].sum()
    listed = ", ".join(f"{count:.0f} of {label}" for label, count in counts.items() if count)
    return listed and f" Fits whose metric is undefined are left out: {listed}."


def _replicates(rows: pd.DataFrame, presentation: Presentation) -> str:
    least, most = rows["replicates"].min(), rows["replicates"].max()
    text = f"{least} replicates" if least == most else f"{least} to {most} replicates"
    ks = set(rows["k"].dropna())
    if ks:
        text += f", {len(ks)} values of k from {min(ks):g} to {max(ks):g}" * (len(ks) > 1)
    if "planned" in rows and (rows["replicates"] < rows["planned"]).any():
        return f"Unfinished run: {text}. The plan is {rows['planned'].max():.0f} replicates."
    if "planned" in rows and rows["planned"].nunique() > 1:
        text = f"{most} replicates focused on each curve's peak, and from {least} elsewhere"
        text, least = f"{text}; {len(ks)} values of k from {min(ks):g} to {max(ks):g}", most
    full = presentation.report.get("full", {"replicates": 0, "k": []})
    if least < full["replicates"] or (ks and not ks >= set(full["k"])):
        grid = f" and k = {min(full['k']):g}..{max(full['k']):g}" if ks and full["k"] else ""
        return (
            f"Reduced study: {text}. The full one has {full['replicates']}{grid}, and can show "
            "breakdowns that are too rare to occur here."
        )
    return f"{text}."
