"""The tables that a summary calls for. None averages across a setting."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsgs.plot.labels import effort, number, slug
from tsgs.report.formats import Table
from tsgs.report.pivot import COLUMN_KEYS, Lines, by_series, csv_columns, failures_note
from tsgs.study.presentation import Item, Presentation

# Given a kind of table, the summary rows behind it and how they are shown, the published figure
# for each row, or "".
Published = Callable[[str, pd.DataFrame, Presentation], pd.Series]


@dataclass(frozen=True)
class Tables:
    """The tables of one study."""

    shows: Presentation
    published: Published

    def of(self, rows: pd.DataFrame) -> Iterator[Table]:
        """Yield them, from the study's summary `with_labels`."""
        ranked = [m for m in rows["metric"].unique() if self.shows.declared("metric", m, "ranked")]
        for metric, some in rows.groupby("metric", sort=False):
            curves, points = some[some["k"].notna()], some[some["k"].isna()]
            suffix = "" if ranked[:1] == [metric] else f"_{slug(metric)}"
            if self.shows.report.get(f"mean_{slug(metric)}", {}).get("by_size"):
                yield self._by_size(some, metric)
                continue
            if len(curves):
                yield self._worst_case(curves, metric)
            if "efficiency" in points and points["efficiency"].notna().any():
                yield self._efficiency(points[points["efficiency"].notna()], metric, suffix)
            if len(points):
                yield self._means(points, metric)
            if (
                metric in ranked
                and some["series"].nunique() > 1
                and not self.shows.omits("ranking")
            ):
                yield self._ranking(some, metric, suffix)

    def _item(self, key: str, title: str, rows: pd.DataFrame, file: str | None = None) -> Item:
        item = self.shows.item(key, title, file)
        return item._replace(note=f"{effort(rows, self.shows)} {item.note}".strip())

    def _beside(self, kind: str, rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(paper=self.published(kind, rows, self.shows))

    def _worst_case(self, rows: pd.DataFrame, metric: str) -> Table:
        higher = self.shows.declared("metric", metric, "higher_is_better")
        title = f"{'Smallest' if higher else 'Largest'} mean {self._name(metric)} over k"
        lines: Lines = {
            "": lambda row: number(row.mean),
            "s.e.": lambda row: number(row.mcse, 2),
            "at k": lambda row: f"{row.k:g}",
        }
        cells = _worst(self._beside("worst", rows), -1 if higher else 1)
        item = self._item(f"worst_{slug(metric)}", title, rows)
        return by_series(item, cells, lines, ["k", "mean", "mcse"], self.shows)

    def _efficiency(self, rows: pd.DataFrame, metric: str, suffix: str) -> Table:
        baseline = rows.loc[(rows["efficiency"] - 1).abs().idxmin(), "series"]
        title = f"Efficiency relative to {baseline}, by mean {self._name(metric)}"
        return by_series(
            self._item(f"efficiency{suffix}", title, rows),
            self._beside(f"efficiency against {baseline}", rows),
            {"": lambda row: f"{row.efficiency:.2f} ± {row.efficiency_mcse:.3f}"},
            ["efficiency", "efficiency_mcse"],
            self.shows,
        )

    def _means(self, rows: pd.DataFrame, metric: str) -> Table:
        file = slug(f"{self.shows.report.get('prefix', 'mean')} {metric}")
        return by_series(
            self._item(f"mean_{slug(metric)}", f"Mean {self._name(metric)}", rows, file),
            rows.assign(paper=""),
            {"": lambda row: f"{number(row.mean)} ± {number(row.mcse, 2)}"},
            ["mean", "mcse"],
            self.shows,
        )

    def _ranking(self, rows: pd.DataFrame, metric: str, suffix: str) -> Table:
        cells = _worst(rows).assign(paper="")
        best = cells.groupby(COLUMN_KEYS)["mean"].transform("min")
        ratios = (cells["mean"] / best).fillna(np.inf).groupby(cells["series"])
        # Rounded, because the last digit of exp and log varies with the processor.
        typical = np.exp(ratios.agg(lambda some: np.log(some).mean())).round(6)
        highest = ratios.max()
        cells = cells.assign(
            typical_ratio=cells["series"].map(typical), highest_ratio=cells["series"].map(highest)
        ).sort_values("typical_ratio", kind="stable")
        title = f"Ranking by the largest mean {self._name(metric)} over k"
        item = self._item(f"ranking{suffix}", title, rows)
        note = (
            f"{item.note} The last two columns hold the geometric mean and the highest of the "
            "ratios to the best estimator in each column."
        )
        values = ["k", "mean", "mcse", "typical_ratio", "highest_ratio"]
        lines: Lines = {"": lambda row: number(row.mean)}
        table = by_series(item._replace(note=note), cells, lines, values, self.shows)
        for line in table.header[:-1]:
            line += ["", ""]
        table.header[-1] += ["typical", "highest"]
        for row in table.rows:
            row += [f"{typical[row[0]]:.2f}", f"{highest[row[0]]:.2f}"]
        return table

    def _by_size(self, rows: pd.DataFrame, metric: str) -> Table:
        """Lay out the means with a line for each size and a column for each contamination."""
        rows = self._beside("by size", rows)
        keys = ["series", "variant", "fraction", "k", "size"]
        varying = [key for key in keys if rows[key].nunique() > 1 or key == "size"]
        kinds = list(rows["contamination"].unique())
        sides = ["ours", "paper"] if rows["paper"].any() or self.shows.format_1 else [""]
        lines = []
        for values, some in rows.groupby(varying, sort=False, dropna=False):
            lines.append([", ".join(map(str, values))])
            cells = {row.contamination: row for row in some.itertuples()}
            for row in map(cells.get, kinds):
                ours = f"{number(row.mean, 2)}{'†' * bool(row.failures)}" if row else ""
                lines[-1] += [ours, row.paper if row else ""][: len(sides)]
        header = [
            ["", *(self.shows.title("contamination", kind) for kind in kinds for _ in sides)],
            ["", *sides * len(kinds)],
        ]
        file, title, note = self._item(f"mean_{slug(metric)}", f"Mean {self._name(metric)}", rows)
        data = csv_columns(rows, ["mean", "mcse"])
        return Table(file, title, note + failures_note(rows), header[: len(sides)], lines, data)

    def _name(self, metric: str) -> str:
        return self.shows.title("metric", metric)


def _worst(rows: pd.DataFrame, sign: int = 1) -> pd.DataFrame:
    """Return the row of each curve with the highest signed mean, and its failures at any k."""
    curves = [rows[key] for key in ["series", *COLUMN_KEYS]]
    badness = (sign * rows["mean"]).fillna(-np.inf).groupby(curves, sort=False)
    failures = rows["failures"].groupby(curves).transform("sum")
    return rows.assign(failures=failures).loc[badness.idxmax()]
