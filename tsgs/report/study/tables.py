"""The tables of one metric of a study. None averages across a setting."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from tsgs.core.formatting import number, slug
from tsgs.plot.study.labels import CURVE_KEYS, LABELS, effort
from tsgs.report.formats import Table
from tsgs.report.study.designs import Designs, designs_of
from tsgs.report.study.pivot import csv_columns, legend, mean_cell, pivot, reads_down
from tsgs.report.study.standing import (
    Paired,
    cells_of,
    ratios_to_best,
    typical_and_highest,
    with_marks,
)
from tsgs.study.config.manifest import Goal, Item, Presentation
from tsgs.study.statistics.summary import MANY_FAILURES, setting_columns

# Given a kind of table, the summary rows behind it and how they are shown, this returns the
# published figure for each row, or "".
Published = Callable[[str, pd.DataFrame, Presentation], pd.Series]
_MESSAGES = 5  # shown for each estimator; the CSV file has all


@dataclass
class MetricTables:
    """The tables of one metric, from its rows of a summary `with_labels`."""

    rows: pd.DataFrame
    presentation: Presentation
    published: Published
    suffix: str  # of file names that would otherwise not name the metric
    paired: Paired | None = None

    @property
    def metric(self) -> str:
        """Its name."""
        return str(self.rows["metric"].iloc[0])

    @property
    def title(self) -> str:
        """Its name for a reader."""
        return self.presentation.title("metric", self.metric)

    @property
    def goal(self) -> Goal:
        """Which of its values are good."""
        return self.presentation.goal(self.metric)

    @property
    def statistic(self) -> str:
        """What a cell holds, as in "largest mean LRT distance over k"."""
        mean = f"mean {self.title}"
        if self.rows["k"].isna().all():
            return mean
        if self.goal.target is not None:
            return f"{mean} furthest from {self.goal.target:g} over k"
        return f"{'largest' if self.goal.sign > 0 else 'smallest'} {mean} over k"

    @functools.cached_property
    def unmarked_cells(self) -> pd.DataFrame:
        """The worst point of each estimator on each design."""
        return cells_of(self.rows, self.goal)

    @functools.cached_property
    def cells(self) -> pd.DataFrame:
        """The same, with the marks of the best."""
        return with_marks(self.unmarked_cells, self.paired, self.goal)

    @functools.cached_property
    def ratios(self) -> pd.Series | None:
        """Each cell's ratio to the best of its design, if the metric gets a ranking."""
        is_ranked = self.presentation.declared("metric", self.metric, "ranked")
        if not is_ranked or "mark" not in self.cells or self.presentation.omits("ranking"):
            return None
        return ratios_to_best(self.cells, self.goal.relative(self.cells[["mean"]]))["mean"]

    def designs(self, rows: pd.DataFrame) -> Designs:
        """Name the designs of some of its rows."""
        return designs_of(self.rows.loc[rows.index], self.presentation)

    def tables(self) -> list[Table]:
        """Return them, with the ranking first if there are too many designs to take in."""
        if self.presentation.report.get(f"mean_{slug(self.metric)}", {}).get("by_size"):
            return [self._by_size()]
        has_k, tables = self.rows["k"].notna(), []
        if has_k.any():
            tables += self._worst_cases(self.rows[has_k])
        if "efficiency" in self.rows and self.rows["efficiency"][~has_k].notna().any():
            tables.append(self._efficiency(self.rows[~has_k & self.rows["efficiency"].notna()]))
        if not has_k.all():
            tables.append(self._means(self.rows[~has_k]))
        if self.ratios is not None:
            is_first = reads_down(self.designs(self.cells), self.cells)
            tables.insert(0 if is_first else len(tables), self._ranking(self.ratios))
        return tables

    def _item(self, key: str, title: str, rows: pd.DataFrame, file: str | None = None) -> Item:
        item = self.presentation.item(key, title[0].upper() + title[1:], file)
        return item._replace(note=f"{effort(rows, self.presentation)} {item.note}".strip())

    def _table(
        self, item: Item, cells: pd.DataFrame, values: list[str], fill: Callable[[Any], str]
    ) -> Table:
        table = pivot(item, cells, self.designs(cells), fill)
        note = f"{table.note} {legend(table, cells, paired=bool(self.paired))}"
        return replace(table, note=note, data=self._data(cells, values))

    def _data(self, cells: pd.DataFrame, values: list[str]) -> pd.DataFrame:
        settings = [column for column in setting_columns(self.rows) if column not in LABELS]
        return csv_columns(cells, settings, values)

    def _worst_cases(self, rows: pd.DataFrame) -> list[Table]:
        item = self._item(f"worst_{slug(self.metric)}", self.statistic, rows)
        cells = self.cells[self.cells["k"].notna()]
        cells = cells.assign(paper=self.published("worst", rows, self.presentation))
        values = ["k", "low", "high", "mean", "mcse"]
        table = self._table(item, cells, values, lambda row: mean_cell(row, item.cap))
        return [table, self._details(table, cells, effort(rows, self.presentation))]

    def _details(self, table: Table, cells: pd.DataFrame, replicates: str) -> Table:
        """List each worst case with its k and its interval, under a line for its design."""
        found = dict(
            zip(cells[CURVE_KEYS].itertuples(False, None), cells.itertuples(), strict=True)
        )
        designs, lines = self.designs(cells), []
        for key, label in zip(designs.keys, designs.labels, strict=True):
            lines.append([label, "", "", "", ""])
            for name in cells["series"].unique():
                if row := found.get((name, *key)):
                    interval = _span(row.low, row.high, number)
                    lines.append(
                        [f"  {name}", f"{row.k:g}", mean_cell(row), interval, str(row.replicates)]
                    )
        header = [["", "at k", "mean", "95% interval", "replicates"]]
        details = Table(f"{table.name}_details", f"{table.title}: details", "", header, lines)
        marks = legend(details, cells, paired=bool(self.paired))
        note = f"{replicates} The interval allows for the choice of k. {marks}"
        return replace(details, note=note, is_secondary=True)

    def _efficiency(self, rows: pd.DataFrame) -> Table:
        baseline = rows.loc[(rows["efficiency"] - 1).abs().idxmin(), "series"]
        many = rows["failures"] > MANY_FAILURES * rows["replicates"]
        values = ["efficiency", "efficiency_mcse"]
        rows = rows.assign(**{key: rows[key].mask(many) for key in values})
        title = f"Efficiency relative to {baseline}, by mean {self.title}"
        return self._table(
            self._item(f"efficiency{self.suffix}", title, rows),
            rows.assign(
                paper=self.published(
                    f"efficiency against {baseline}", rows[self.rows.columns], self.presentation
                )
            ),
            values,
            lambda row: mean_cell(row, None, *values),
        )

    def _means(self, rows: pd.DataFrame) -> Table:
        file = slug(f"{self.presentation.report.get('prefix', 'mean')} {self.metric}")
        title = f"Mean {self.title}"
        item = self._item(f"mean_{slug(self.metric)}", title, rows, file)
        cells = self.cells[self.cells["k"].isna()]
        return self._table(item, cells, ["mean", "mcse"], lambda row: mean_cell(row, item.cap))

    def standings(self, ratios: pd.Series) -> pd.DataFrame:
        """Return a row for each estimator, the best first, with its ratios and their limits."""
        typical, highest = typical_and_highest(self.cells, ratios.to_frame())
        found = pd.DataFrame({"typical_ratio": typical["mean"], "highest_ratio": highest["mean"]})
        if self.paired:
            limits = pd.DataFrame.from_dict(self.paired["ranking"], "index", float)
            found = found.join(limits.where(found["typical_ratio"].notna(), axis=0))
        return found.loc[self.cells["series"].unique()].sort_values("typical_ratio", kind="stable")

    def _ranking(self, ratios: pd.Series) -> Table:
        standings = self.standings(ratios)
        wins = (self.cells["mark"] == "best").groupby(self.cells["series"]).sum()
        ranks = standings["typical_ratio"].rank(method="min")
        header, lines = ["", "rank", "typical ratio", "highest ratio", "best in"], []
        for name, row in standings.iterrows():
            line = [str(name), _span(ranks[name], ranks[name], "{:g}".format)]
            line += [number(row["typical_ratio"]), number(row["highest_ratio"]), str(wins[name])]
            if self.paired:
                line.append(_span(row["rank_low"], row["rank_high"], "{:g}".format))
                line.append(_span(row["ratio_low"], row["ratio_high"], number))
            lines.append(line)
        count = len(self.designs(self.cells[ratios.notna()]).keys) if ratios.notna().any() else 0
        note = (
            f"Each ratio is to the best estimator of a design. The typical one is the geometric "
            f"mean over the {count} designs, and the highest the worst among them."
        )
        headers = [header]
        if self.paired:
            headers = [[""] * 5 + ["95% interval"] * 2, [*header, "rank", "typical ratio"]]
            note += " The intervals come from resampling the replicates."
        if standings["typical_ratio"].isna().any():
            note += (
                f" An estimator that fails in over {MANY_FAILURES:.0%} of some fits has no ratio."
            )
        item = self._item(f"ranking{self.suffix}", f"Ranking by the {self.statistic}", self.rows)
        cells = self.cells.join(standings, "series").sort_values("typical_ratio", kind="stable")
        data = self._data(cells, ["k", "mean", "mcse", *standings])
        return Table(item.file, item.title, f"{item.note} {note}", headers, lines, data)

    def _by_size(self) -> Table:
        """Lay out the means with a row for each size and a column for each contamination."""
        rows = self.rows.assign(paper=self.published("by size", self.rows, self.presentation))
        keys = ["series", "variant", "fraction", "k", "size"]
        varying = [key for key in keys if rows[key].nunique() > 1 or key == "size"]
        kinds = list(rows["contamination"].unique())
        sides = ["ours", "paper"] if rows["paper"].any() else [""]
        lines = []
        for values, some in rows.groupby(varying, sort=False, dropna=False):
            lines.append([", ".join(map(str, values))])
            cells = {row.contamination: row for row in some.itertuples()}
            for row in map(cells.get, kinds):
                lines[-1] += ([mean_cell(row), row.paper] if row else ["", ""])[: len(sides)]
        header = [
            [
                "",
                *(self.presentation.title("contamination", kind) for kind in kinds for _ in sides),
            ],
            ["", *sides * len(kinds)],
        ]
        title = f"Mean {self.title}"
        item = self._item(f"mean_{slug(self.metric)}", title, rows)
        data = self._data(rows, ["mean", "mcse"])
        table = Table(item.file, item.title, item.note, header[: len(sides)], lines, data)
        return replace(table, note=f"{item.note} {legend(table, rows, paired=False)}")


def _span(low: float, high: float, spell: Callable[[float], str]) -> str:
    return "-" if pd.isna(low) else " to ".join(dict.fromkeys([spell(low), spell(high)]))


def failures_table(counts: pd.DataFrame) -> Table:
    """Show the commonest failures, from the number of `fits` of each `estimator` and `failure`."""
    lines = []
    for series, some in counts.groupby("estimator", sort=False):
        # Messages that differ only in their numbers are one kind, shown by its first.
        kinds = some.groupby(some["failure"].str.replace(r"\d+", "#", regex=True), sort=False)
        commonest = kinds.agg({"failure": "first", "fits": "sum"}).nlargest(_MESSAGES, "fits")
        lines.append([str(series), f"{some['fits'].sum():,}"])
        lines += [[f"  {row.failure[:160]}", f"{row.fits:,}"] for row in commonest.itertuples()]
        if others := some["fits"].sum() - commonest["fits"].sum():
            lines.append(["  other messages", f"{others:,}"])
    return Table("failures", "Failed fits, by message", "", [["", "fits"]], lines, counts)
