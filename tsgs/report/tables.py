"""The tables that a summary calls for. None averages across a setting."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tsgs.report import published
from tsgs.report.formats import Table
from tsgs.report.labels import effort, name, number, slug
from tsgs.report.pivot import COLUMN_KEYS, Lines, by_series, csv_columns, failures_note
from tsgs.study.results import PAPER_STUDIES

_HIGHER_IS_BETTER = ("cell_precision", "cell_recall")


def study_tables(rows: pd.DataFrame, study: str) -> Iterator[Table]:
    """Yield the tables of one study, from its summary `with_labels`."""
    for metric, some in rows.groupby("metric", sort=False):
        curves, points = some[some["k"].notna()], some[some["k"].isna()]
        if metric == "cpu_time" and study == "timing":
            yield _timing(some)
            continue
        if len(curves):
            yield _worst_case(curves, metric, study)
        if "efficiency" in points and points["efficiency"].notna().any():
            yield _efficiency(points[points["efficiency"].notna()], study)
        if len(points):
            yield _means(points, metric, study)
        if metric == "lrt" and study not in PAPER_STUDIES and some["series"].nunique() > 1:
            yield _ranking(some)


def _worst(rows: pd.DataFrame, sign: int = 1) -> pd.DataFrame:
    """Return the row of each curve with the highest signed mean, and its failures at any k."""
    curves = [rows[key] for key in ["series", *COLUMN_KEYS]]
    badness = (sign * rows["mean"]).fillna(-np.inf).groupby(curves, sort=False)
    failures = rows["failures"].groupby(curves).transform("sum")
    return rows.assign(failures=failures).loc[badness.idxmax()]


def _worst_case(rows: pd.DataFrame, metric: str, study: str) -> Table:
    sign, extreme = (-1, "Smallest") if metric in _HIGHER_IS_BETTER else (1, "Largest")
    is_table_1 = metric == "lrt" and study == "robustness"
    lines: Lines = {
        "": lambda row: number(row.mean),
        "s.e.": lambda row: number(row.mcse, 2),
        "at k": lambda row: f"{row.k:g}",
    }
    return by_series(
        "table1" if is_table_1 else f"worst_{slug(metric)}",
        f"{'Table 1. ' * is_table_1}{extreme} mean {name(metric)} over k",
        effort(rows, study in PAPER_STUDIES),
        _with_paper(_worst(rows, sign), published.WORST_LRT if metric == "lrt" else {}),
        lines,
        ["k", "mean", "mcse"],
    )


def _efficiency(rows: pd.DataFrame, study: str) -> Table:
    is_table_2 = study == "efficiency"
    baseline = rows.loc[(rows["efficiency"] - 1).abs().idxmin(), "series"]
    lines: Lines = {"": lambda row: f"{row.efficiency:.2f} ± {row.efficiency_mcse:.3f}"}
    return by_series(
        "table2" if is_table_2 else "efficiency",
        f"{'Table 2. ' * is_table_2}Efficiency relative to {baseline}, by mean LRT distance",
        effort(rows, study in PAPER_STUDIES),
        _with_paper(rows, published.EFFICIENCY if baseline == "MLE" else {}),
        lines,
        ["efficiency", "efficiency_mcse"],
    )


def _means(rows: pd.DataFrame, metric: str, study: str) -> Table:
    return by_series(
        f"{slug(study)}_{slug(metric)}" if study in PAPER_STUDIES else f"mean_{slug(metric)}",
        f"Mean {name(metric)}",
        effort(rows, study in PAPER_STUDIES),
        _with_paper(rows, {}),
        {"": lambda row: f"{number(row.mean)} ± {number(row.mcse, 2)}"},
        ["mean", "mcse"],
    )


def _ranking(rows: pd.DataFrame) -> Table:
    cells = _with_paper(_worst(rows), {})
    best = cells.groupby(COLUMN_KEYS)["mean"].transform("min")
    ratios = (cells["mean"] / best).fillna(np.inf).groupby(cells["series"])
    # Rounded, because the last digit of exp and log varies with the processor.
    typical = np.exp(ratios.agg(lambda some: np.log(some).mean())).round(6)
    highest = ratios.max()
    cells = cells.assign(
        typical_ratio=cells["series"].map(typical), highest_ratio=cells["series"].map(highest)
    ).sort_values("typical_ratio", kind="stable")
    table = by_series(
        "ranking",
        "Ranking by the largest mean LRT distance over k",
        f"{effort(rows, False)} The last two columns hold the geometric mean and the highest of "
        "the ratios to the best estimator in each column.",
        cells,
        {"": lambda row: number(row.mean)},
        ["k", "mean", "mcse", "typical_ratio", "highest_ratio"],
    )
    for line in table.header[:-1]:
        line += ["", ""]
    table.header[-1] += ["typical", "highest"]
    for row in table.rows:
        row += [f"{typical[row[0]]:.2f}", f"{highest[row[0]]:.2f}"]
    return table


def _timing(rows: pd.DataFrame) -> Table:
    rows = _with_paper(rows, published.SECONDS)
    keys = ["series", "variant", "fraction", "k", "size"]
    varying = [key for key in keys if rows[key].nunique() > 1 or key == "size"]
    kinds = list(rows["contamination"].unique())
    lines = []
    for values, some in rows.groupby(varying, sort=False, dropna=False):
        lines.append([", ".join(map(str, values))])
        cells = {row.contamination: row for row in some.itertuples()}
        for row in map(cells.get, kinds):
            ours = f"{number(row.mean, 2)}{'†' * bool(row.failures)}" if row else ""
            lines[-1] += [ours, row.paper if row else ""]
    note = (
        f"{effort(rows, True)} Compilation is not counted. The paper's times are R's on another "
        "machine, a 2.8 GHz Xeon, so they show only the scale."
    )
    header = [
        ["", *(name(kind) for kind in kinds for _ in "12")],
        ["", *["ours", "paper"] * len(kinds)],
    ]
    title = "Table 4. Mean CPU seconds of one fit"
    return Table(
        "table4",
        title,
        note + failures_note(rows),
        header,
        lines,
        csv_columns(rows, ["mean", "mcse"]),
    )


def _with_paper(rows: pd.DataFrame, figures: dict[Any, str]) -> pd.DataFrame:
    keys = rows[["estimator", "contamination", "p", "n", "fraction"]].itertuples(False, None)
    found = pd.Series([figures.get(key, "") for key in keys], rows.index, object)
    return rows.assign(paper=found.where(rows["comparable"], ""))
