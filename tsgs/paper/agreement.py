"""Our Tables 1 and 2 against the published ones: one table, one figure and a count."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tsgs.core.formatting import number, percent
from tsgs.paper.published import KEYS, WORST_LRT
from tsgs.plot.style import BLUE, VERMILION, Picture, log_ticks, new_figure, type_for
from tsgs.report.formats import Cell, Table

# Relative, for Table 1. HSD and SnipEM are reconstructions of code that was never published.
_TOLERANCE, _WIDER_TOLERANCES = 0.15, {"HSD": 0.25, "SnipEM": 0.4}
_EFFICIENCY_TOLERANCE = 0.06  # absolute, for Table 2
_SHOWN_RATIOS = (0.4, 2.5)
_SUBJECTS = (
    "Table 1 is the largest mean LRT distance over k, under bad cells (ICM) or bad rows (THCM), "
    "and lower is better. Table 2 is the efficiency on clean data."
)
_RULE = (
    f"A number of Table 1 agrees within {percent(_TOLERANCE)} ("
    + ", ".join(f"{percent(share)} for {name}" for name, share in _WIDER_TOLERANCES.items())
    + "), a bound if ours is beyond it too, and a number of Table 2 "
    + f"within {_EFFICIENCY_TOLERANCE}."
)


def agreement(tables: list[Table]) -> list[Table | Picture]:
    """Compare the cells that have a published figure beside them, if there are any."""
    beside = [
        t.data[t.data["paper"] != ""] for t in tables if t.data is not None and "paper" in t.data
    ]
    beside = [data for data in beside if len(data)]
    parts = [_of_table_1(data) for data in beside if "k" in data]
    parts += [_of_table_2(data) for data in beside if "efficiency" in data]
    if not parts:
        return []
    cells = pd.concat(parts, ignore_index=True)
    numbers = cells[~cells["is_bound"]]
    title = "Our results against the paper's"
    picture = Picture(
        "agreement",
        f"{title} numbers, with the tolerance",
        functools.partial(_draw, numbers, list(cells["estimator"].unique())),
        resizable=True,
    )
    table = _table(cells, _between_the_ks(tables), title)
    if any("Reduced study" in other.note for other in tables):
        table.note = f"Reduced study. {table.note}"
    return [table, picture] if len(numbers) else [table]


def _between_the_ks(tables: list[Table]) -> pd.DataFrame:
    """Return the entries of the paper's Table 1 whose peak may lie between the k that were run."""
    for table in tables:
        if table.name == "table1" and table.data is not None and "paper" in table.data:
            data = table.data[table.data["paper"] == ""]
            keys = data[KEYS].itertuples(False, None)
            data = data.assign(paper=[WORST_LRT.get(key, "") for key in keys]).query("paper != ''")
            if len(data):
                return _of_table_1(data).assign(agrees=None)
    return pd.DataFrame()


def _of_table_1(data: pd.DataFrame) -> pd.DataFrame:
    is_bound, paper = data["paper"].str.startswith(">"), data["paper"].str.lstrip(">").astype(float)
    ratio = data["mean"] / paper
    tolerance = data["estimator"].map(_WIDER_TOLERANCES).fillna(_TOLERANCE)
    agrees = ((ratio - 1).abs() <= tolerance).mask(is_bound, ratio > 1)
    cells = _columns(data, 1, data["mean"], data["mcse"], ratio, tolerance, agrees)
    return cells.assign(few_breakdowns=data.get("few_breakdowns", False), is_bound=is_bound)


def _of_table_2(data: pd.DataFrame) -> pd.DataFrame:
    ours, errors = data["efficiency"], data["efficiency_mcse"]
    difference = ours - data["paper"].astype(float)
    agrees = difference.abs() <= _EFFICIENCY_TOLERANCE
    return _columns(data, 2, ours, errors, difference, _EFFICIENCY_TOLERANCE, agrees).assign(
        few_breakdowns=False, is_bound=False
    )


def _columns(data: pd.DataFrame, table: int, *values: Any) -> pd.DataFrame:
    names = ["ours", "mcse", "discrepancy", "tolerance", "agrees"]
    keys = ["estimator", "contamination", "p", "n", "fraction", "replicates", "paper"]
    return data[keys].assign(table=table, **dict(zip(names, values, strict=True)))


def _table(compared: pd.DataFrame, doubtful: pd.DataFrame, title: str) -> Table:
    cells = pd.concat([compared, doubtful]) if len(doubtful) else compared
    keys = ["table", "contamination", "p", "fraction"]
    designs = sorted(set(cells[keys].itertuples(False, None)))
    header = [
        [
            "",
            *(
                f"Table 1, {kind.upper()}" if table == 1 else "Table 2"
                for table, kind, _, _ in designs
            ),
        ],
        ["", *(f"p={p}" for _, _, p, _ in designs)],
        ["", *(percent(fraction) if fraction else "" for *_, fraction in designs)],
    ]
    rows = []
    for estimator, some in cells.groupby("estimator", sort=False):
        found = dict(zip(some[keys].itertuples(False, None), some.itertuples(), strict=True))
        rows.append([str(estimator), *(_our_cell(found[d]) if d in found else "" for d in designs)])
        rows.append(["  paper", *(found[d].paper if d in found else "" for d in designs)])
    replicates = " to ".join(dict.fromkeys(map(str, cells["replicates"].agg(["min", "max"]))))
    note = (
        f"{_SUBJECTS} Ours are from {replicates} replicates. {_RULE} (!) marks those that do not."
    )
    if any("‡" in text for row in rows for text in row):
        note += " ‡ marks a mean that rests on a few breakdowns."
    if len(doubtful):
        note += (
            " ? marks an entry that is not counted, since its peak may lie between two of our k."
        )
    if len(cells) < len(designs) * cells["estimator"].nunique():
        note += " An entry is not compared if the values of k may have stepped over its peak."
    return Table(
        "agreement",
        title,
        note,
        [line for line in header if any(line)],
        rows,
        compared,
        _counts(compared),
        in_terminal=False,
    )


def _counts(cells: pd.DataFrame) -> str:
    """Count the agreements, with numbers apart from bounds, which say far less."""
    sentences = []
    for (table, is_bound), some in cells.groupby(["table", "is_bound"]):
        count = f"{some['agrees'].sum()} of {len(some)}"
        if is_bound:
            sentences.append(
                f"{count} entries that the paper gives as {some['paper'].iloc[0]} agree."
            )
        elif table == 1:
            within = ((some["discrepancy"] - 1).abs() <= _TOLERANCE).sum()
            sentences.append(
                f"{count} numbers agree with the paper's Table 1, {within} of them within "
                f"{percent(_TOLERANCE)}."
            )
        else:
            sentences.append(f"{count} numbers agree with the paper's Table {table}.")
    return " ".join(sentences)


def _our_cell(row: Any) -> Cell:
    if row.table == 2:
        text = "-" if pd.isna(row.ours) else f"{row.ours:.2f}"
    else:
        text = row.paper if row.is_bound and row.agrees else number(row.ours)
    return Cell(
        text,
        marks=("‡" if row.few_breakdowns and text != row.paper else "")
        + ("?" if row.agrees is None else "" if row.agrees else "(!)"),
    )


def _draw(cells: pd.DataFrame, order: list[str], width: float | None = None) -> Figure:
    with type_for(width) as is_narrow:
        estimators = sorted(set(cells["estimator"]), key=order.index)
        tables = dict(list(cells.groupby("table")))
        figure = new_figure(width or 7.5, (0.24 if is_narrow else 0.36) * len(estimators) + 1.3)
        ratios = [2 if table == 1 else 1 for table in tables]
        (grid,) = figure.subplots(1, len(tables), squeeze=False, sharey=True, width_ratios=ratios)
        for axes, (table, some) in zip(grid, tables.items(), strict=True):
            centre, limits = (1, _SHOWN_RATIOS) if table == 1 else (0, (-0.25, 0.25))
            for name, own in some.groupby("estimator"):
                _draw_estimator(axes, own, estimators.index(name), centre, limits)
            axes.axvline(centre, color="black", linewidth=0.7)
            axes.set(
                title=f"Table {table}", xlabel="ours / paper" if table == 1 else "ours - paper"
            )
            if table == 1:
                axes.set(xscale="log", xlim=(limits[0] / 1.08, limits[1] * 1.08))
                log_ticks(axes.xaxis, 1, 10)
            else:
                axes.set_xlim(*np.multiply(limits, 1.1))
        grid[0].set_yticks(range(len(estimators)), estimators)
        grid[0].set_ylim(len(estimators) - 0.5, -0.5)
        keys = {
            "tolerance": Line2D([], [], color="0.87", linewidth=8),
            "agrees": Line2D([], [], color=BLUE, marker="o", markersize=4, linestyle=""),
            "differs": Line2D([], [], color=VERMILION, marker="X", linestyle=""),
            "off the axis": Line2D([], [], color=VERMILION, marker="<", linestyle=""),
        }
        below: Any = "outside lower center"
        figure.legend(keys.values(), keys, loc=below, ncols=4, columnspacing=1, handlelength=1.2)
    return figure


def _draw_estimator(
    axes: Any, cells: pd.DataFrame, y: int, centre: float, limits: tuple[float, float]
) -> None:
    tolerance = cells["tolerance"].iloc[0]
    axes.barh(y, 2 * tolerance, 0.8, centre - tolerance, color="0.87")
    offsets = np.linspace(-0.4, 0.4, len(cells) + 2)[1:-1]
    for offset, cell in zip(offsets, cells.itertuples(), strict=True):
        x = np.clip(cell.discrepancy, *limits)
        beyond = "<" if x > cell.discrepancy else ">" if x < cell.discrepancy else ""
        style = ("o", BLUE, 3.5) if cell.agrees else ("X", VERMILION, 6)
        axes.plot(x, y + offset, beyond or style[0], color=style[1], markersize=style[2])
