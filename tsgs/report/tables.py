"""The tables that a summary calls for. None averages across a setting."""

from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from tsgs.report import published
from tsgs.report.formats import Table
from tsgs.report.labels import effort, name, number, percent, slug
from tsgs.study.results import PAPER_STUDIES, SCENARIO_COLUMNS
from tsgs.study.summary import setting_columns

Lines = dict[str, Callable[[Any], str]]  # the lines of one series: a caption and how to fill a cell

_COLUMN_KEYS = ["variant", "contamination", "size", "fraction"]
_ADDED = ["series", "size", "variant", "comparable", "paper"]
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


def chemical_table(shares: pd.DataFrame) -> Table:
    """Return Table 3 from the contents of chemical.csv."""
    kinds, lines = ["cell", "pair", "case"], []
    for _, row in shares.iterrows():
        mark = "†" if row["failures"] else ""
        lines.append([row["estimator"], *(f"{row[kind]:.3f}{mark}" for kind in kinds)])
        ranges = [f"{row[kind + '_min']:.3f}-{row[kind + '_max']:.3f}" for kind in kinds]
        if any(row[kind + "_min"] < row[kind + "_max"] for kind in kinds):
            lines.append(["  range", *ranges])
        if row["estimator"] in published.CHEMICAL:
            lines.append(["  paper", *published.CHEMICAL[row["estimator"]]])
    note = f"Median and range over {shares['seeds'].max()} seeds. 'paper' is the published figure."
    if shares["seeds"].max() < 101:
        note = f"Reduced study. {note}"
    if shares["failures"].any():
        note += " † Some fits failed and are left out."
    paper = pd.DataFrame.from_dict(published.CHEMICAL, "index", columns=kinds).add_prefix("paper_")
    title = "Table 3. Share of outliers in the chemical data"
    return Table("table3", title, note, [["", *kinds]], lines, shares.join(paper, on="estimator"))


def _worst(rows: pd.DataFrame, sign: int = 1) -> pd.DataFrame:
    """Return the row of each curve with the highest signed mean, and its failures at any k."""
    curves = [rows[key] for key in ["series", *_COLUMN_KEYS]]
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
    return _by_series(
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
    return _by_series(
        "table2" if is_table_2 else "efficiency",
        f"{'Table 2. ' * is_table_2}Efficiency relative to {baseline}, by mean LRT distance",
        effort(rows, study in PAPER_STUDIES),
        _with_paper(rows, published.EFFICIENCY if baseline == "MLE" else {}),
        lines,
        ["efficiency", "efficiency_mcse"],
    )


def _means(rows: pd.DataFrame, metric: str, study: str) -> Table:
    return _by_series(
        f"{slug(study)}_{slug(metric)}" if study in PAPER_STUDIES else f"mean_{slug(metric)}",
        f"Mean {name(metric)}",
        effort(rows, study in PAPER_STUDIES),
        _with_paper(rows, {}),
        {"": lambda row: f"{number(row.mean)} ± {number(row.mcse, 2)}"},
        ["mean", "mcse"],
    )


def _ranking(rows: pd.DataFrame) -> Table:
    cells = _with_paper(_worst(rows), {})
    best = cells.groupby(_COLUMN_KEYS)["mean"].transform("min")
    ratios = (cells["mean"] / best).fillna(np.inf).groupby(cells["series"])
    typical, highest = np.exp(ratios.agg(lambda some: np.log(some).mean())), ratios.max()
    cells = cells.assign(
        typical_ratio=cells["series"].map(typical), highest_ratio=cells["series"].map(highest)
    ).sort_values("typical_ratio", kind="stable")
    table = _by_series(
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
        "table4", title, note + _failures(rows), header, lines, _data(rows, ["mean", "mcse"])
    )


def _with_paper(rows: pd.DataFrame, figures: dict[Any, str]) -> pd.DataFrame:
    keys = rows[["estimator", "contamination", "p", "n", "fraction"]].itertuples(False, None)
    found = pd.Series([figures.get(key, "") for key in keys], rows.index, object)
    return rows.assign(paper=found.where(rows["comparable"], ""))


def _by_series(
    file: str, title: str, note: str, cells: pd.DataFrame, lines: Lines, values: list[str]
) -> Table:
    """Lay out one cell for each series and scenario, each series on the given lines."""
    order = cells.sort_index()[_COLUMN_KEYS].apply(lambda key: pd.factorize(key)[0])
    ordered = cells.loc[order.sort_values(_COLUMN_KEYS).index, _COLUMN_KEYS].drop_duplicates()
    columns = list(ordered.itertuples(False, None))
    variants = [variant.split(", ") for variant, _, _, _ in columns]
    if common := [part for part in variants[0] if part and all(part in v for v in variants)]:
        title += f" ({', '.join(common)})"
    header = [
        *(["", *parts] for parts in zip_longest(*variants, fillvalue="") if len(set(parts)) > 1),
        ["", *(name(contamination) for _, contamination, _, _ in columns)],
        ["", *(size for _, _, size, _ in columns)],
        ["", *(percent(fraction) if fraction else "" for _, _, _, fraction in columns)],
    ]
    body = []
    for series, some in cells.groupby("series", sort=False):
        found = dict(
            zip(some[_COLUMN_KEYS].itertuples(False, None), some.itertuples(), strict=True)
        )
        paper: Lines = {"paper": lambda row: row.paper} if some["paper"].any() else {}
        for caption, fill in (lines | paper).items():
            body.append([f"  {caption}" if caption else series])
            for row in map(found.get, columns):
                mark = "†" if row and row.failures and not caption else ""
                body[-1].append(fill(row).replace("nan", "-") + mark if row else "")
    if "mcse" in " ".join(values) and file != "ranking":
        note += " Errors are Monte Carlo standard errors."
    if cells["paper"].any():
        note += " 'paper' is the published figure."
    header = [line for line in header if any(line)]
    return Table(file, title, note + _failures(cells), header, body, _data(cells, values))


def _failures(cells: pd.DataFrame) -> str:
    total = int(cells["failures"].sum())
    return f" † Holds failed fits ({total} in all), which the means leave out." if total else ""


def _data(cells: pd.DataFrame, values: list[str]) -> pd.DataFrame:
    settings = [c for c in setting_columns(cells) if c not in _ADDED + values]
    keys = ["estimator", *SCENARIO_COLUMNS[:-1], *settings]
    paper = ["paper"] if cells["paper"].any() else []
    return cells[[*keys, *values, "replicates", "failures", *paper]]
