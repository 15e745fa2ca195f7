"""The tables, figures and finding that a report has for one metric of a study."""

import functools
import textwrap
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from tsgs.core.formatting import number, slug
from tsgs.plot.study.heat_maps import draw_ratios
from tsgs.plot.style import Picture
from tsgs.report.formats import Table
from tsgs.report.study.standing import BREAKDOWN_RATIO, Standing
from tsgs.report.study.tables import describe, legend, main_table, reads_down, value_cell
from tsgs.study.config.manifest import SCENARIO_COLUMNS, Item, Presentation
from tsgs.study.labels import caption, designs_of, effort, shared_settings
from tsgs.study.selection import Selection
from tsgs.study.statistics.comparison import MANY_FAILURES
from tsgs.study.statistics.summary import ERRORS, setting_columns

# Given a kind of table, the summary rows behind it and how they are shown, this returns the
# published figure for each row, or "".
Published = Callable[[str, pd.DataFrame, Presentation], pd.Series]
_MESSAGES = 5  # shown for each estimator; the CSV file has all


class MetricSections:
    """Those of one selection. `suffix` ends the names of files that would not name the metric."""

    def __init__(self, selection: Selection, published: Published, suffix: str) -> None:
        self.selection, self.standing, self.suffix = selection, Standing(selection), suffix
        self._rows, self._presentation = selection.rows, selection.presentation
        self._published, self._name = published, slug(selection.metric)

    def tables(self) -> list[Table]:
        """Return them, with the ranking first if there are too many designs to take in."""
        standing, rows, tables = self.standing, self._rows, []
        if self._presentation.report.get(f"mean_{self._name}", {}).get("by_size"):
            return [self._by_size()]
        has_k = rows["k"].notna()
        if "details" in rows:  # searched.csv has the numbers
            tables.append(
                main_table(standing, self._item(f"worst_{self._name}", describe(self.selection)))
            )
        elif has_k.any():
            tables += self._worst_cases()
        if "details" not in rows and not has_k.all():
            if len(
                clean := rows[
                    ~has_k & rows.get("efficiency", pd.Series(np.nan, rows.index)).notna()
                ]
            ):
                tables.append(self._efficiency(clean))
            tables.append(replace(self._without_k(), is_secondary=bool(has_k.any())))
        for table in tables[1:] if has_k.any() else []:
            table.in_terminal = False
        if standing.ratios is not None and ("details" not in rows or rows["design"].nunique() > 1):
            is_first = reads_down(standing, standing.cells)
            ranking = replace(self._ranking(standing.ratios), in_terminal=is_first)
            tables.insert(0 if is_first else len(tables), ranking)
        return tables

    def ratios_picture(self) -> Picture | None:
        """Return the figure of the ranking, if there is one over several designs."""
        ratios, cells = self.standing.ratios, self.standing.cells
        if ratios is None or cells["design"][ratios.notna()].nunique() < 2:
            return None
        cells, order = cells[ratios.notna()], self.standing.ranking(ratios).index
        designs = designs_of(cells, self._presentation)
        grid = ratios[cells.index].groupby([designs.position, cells["series"]]).first().unstack()
        grid = grid.set_axis(designs.labels)[order]
        note = shared_settings(self._rows, self._presentation)
        draw = functools.partial(draw_ratios, grid, note, self._presentation.math)
        title = f"Ratio to the best estimator, by the {describe(self.selection)}"
        return Picture(f"ranking{self.suffix}", title, draw, resizable=True)

    def finding(self) -> str:
        """Say which estimators are best on the designs. A tie is no win."""
        standing, what = self.standing, describe(self.selection)
        cells, values = standing.cells, standing.cells["value"].dropna()
        if values.empty:
            return f"No fit gave a {self.selection.title}."
        if "mark" not in cells or not (cells["mark"] == "best").any():
            spread = " to ".join(dict.fromkeys(number(v, 2) for v in (values.min(), values.max())))
            return f"The {what} of {', '.join(cells['series'].unique())} is {spread}."
        count, wins = cells["design"].nunique(), standing.wins[standing.wins > 0]
        if count == 1:
            leaders = list(cells.loc[cells["mark"] != "", "series"])
            verdict = "is best" if len(leaders) == 1 else "tie for the best"
            return f"By the {what}, {' and '.join(leaders)} {verdict}."
        clauses = [f"{name} in {won}" for name, won in wins.items()]
        if clauses:
            clauses[0] = f"{wins.index[0]} is best in {wins.iloc[0]} of the {count} designs"
        if undecided := count - wins.sum():
            clauses.append(
                f"no estimator is clearly best in {undecided if clauses else 'any design'}"
            )
        *firsts, last = clauses
        text = f"By the {what}, {', '.join([*firsts, f'and {last}' if firsts else last])}."
        if standing.ratios is not None:
            highest = standing.ranking(standing.ratios)["highest_ratio"].dropna()
            highest = highest.drop(cells.loc[np.isinf(cells["value"]), "series"], errors="ignore")
            if len(highest) and highest.min() > 1:
                text += (
                    f" {highest.idxmin()} stays closest to the best: on these designs it is at "
                    f"most {number(highest.min(), 2)} times worse."
                )
        return text

    def _item(self, key: str, title: str, file: str | None = None) -> Item:
        return self._presentation.item(key, title[0].upper() + title[1:], file)

    def _data(self, cells: pd.DataFrame, values: list[str]) -> pd.DataFrame:
        """Return the columns that a table's CSV file holds."""
        columns = ["estimator", *SCENARIO_COLUMNS[:-1], *setting_columns(self._rows), *values]
        columns += [*(["mark"] if "mark" in cells else []), "replicates", "failures"]
        optional = ["paper", "undefined", "breakdowns", "few_breakdowns", "case"]
        return cells[columns + [key for key in optional if key in cells and cells[key].any()]]

    @property
    def _values(self) -> list[str]:
        """The columns of the statistic and its error, as far as the summary has them."""
        statistic = self.selection.statistic
        return [name for name in (statistic, ERRORS[statistic]) if name in self._rows]

    def _beside(self, kind: str, rows: pd.DataFrame) -> pd.Series | str:
        is_mean = self.selection.statistic == "mean"
        return self._published(kind, rows, self._presentation) if is_mean else ""

    def _worst_cases(self) -> list[Table]:
        """Return the main table, and a list of each worst case with its k and its interval."""
        standing, rows = self.standing, self._rows[self._rows["k"].notna()]
        table = main_table(standing, self._item(f"worst_{self._name}", describe(self.selection)))
        cells = standing.with_intervals(standing.cells[standing.cells["k"].notna()])
        cells = cells.assign(paper=self._beside("worst", rows))
        table.data = self._data(cells, ["k", "low", "high", *self._values])
        designs, lines = designs_of(cells, self._presentation), []
        for position, some in cells.groupby(designs.position):
            lines.append([designs.labels[position], "", "", "", ""])
            for row in some.itertuples():
                interval = _span(row.low, row.high, number)
                lines.append(
                    [
                        f"  {row.series}",
                        f"{row.k:g}",
                        value_cell(row),
                        interval,
                        str(row.replicates),
                    ]
                )
        header = [["", "at k", self.selection.statistic, "95% interval", "replicates"]]
        title = f"Details of the {describe(self.selection)}"
        details = Table(f"{table.name}_details", title, "", header, lines, latex=table.latex)
        choice = "The interval allows for the choice of k. " if rows["k"].nunique() > 1 else ""
        note = f"{caption(rows, self._presentation)} {choice}{legend(details, standing, cells)}"
        return [table, replace(details, note=note, is_secondary=True)]

    def _efficiency(self, rows: pd.DataFrame) -> Table:
        baseline = rows.loc[(rows["efficiency"] - 1).abs().idxmin(), "series"]
        paper = self._published(f"efficiency against {baseline}", rows, self._presentation)
        many = rows["failures"] > MANY_FAILURES * rows["replicates"]
        values = ["efficiency", "efficiency_mcse"]
        rows = rows.assign(**{key: rows[key].mask(many) for key in values}, paper=paper)
        title = f"Efficiency relative to {baseline}, by mean {self.selection.title}"
        cells = rows.assign(value=rows["efficiency"], error=rows["efficiency_mcse"])
        table = main_table(self.standing, self._item(f"efficiency{self.suffix}", title), cells)
        return replace(table, data=self._data(rows, values))

    def _without_k(self) -> Table:
        file = slug(f"{self._presentation.report.get('prefix', 'mean')} {self.selection.metric}")
        cells = self.standing.cells[self.standing.cells["k"].isna()]
        title = self.selection.quantity + ("" if self._rows["k"].isna().all() else " without k")
        table = main_table(self.standing, self._item(f"mean_{self._name}", title, file), cells)
        return replace(table, data=self._data(cells, self._values))

    def _ranking(self, ratios: pd.Series) -> Table:
        standing, cells = self.standing, self.standing.cells
        ranking, wins = standing.ranking(ratios), standing.wins
        ranks = ranking["typical_ratio"].rank(method="min")
        broken = np.isinf(cells["value"]).groupby(cells["series"]).sum()
        header = ["", "rank", "typical ratio", "highest ratio", "best in"]
        header += ["breaks down in"] if broken.any() else []
        lines = []
        for name, row in ranking.iterrows():
            highest = "breakdown" if broken[name] else number(row["highest_ratio"])
            line = [str(name), _span(ranks[name], ranks[name], "{:g}".format)]
            line += [number(row["typical_ratio"]), highest, str(wins[name]), str(broken[name])]
            lines.append(line[: len(header)])
            if standing.paired:
                lines[-1].append(_span(row["rank_low"], row["rank_high"], "{:g}".format))
                lines[-1].append(_span(row["ratio_low"], row["ratio_high"], number))
        count, total = cells["design"][ratios.notna()].nunique(), cells["design"].nunique()
        notes = [
            shared_settings(self._rows, self._presentation),
            effort(self._rows, self._presentation),
            "Each ratio is to the best estimator of a design. The typical one is the geometric "
            f"mean over the {count} designs{'' if count == total else ' that compare them all'}, "
            "and the highest the worst among them. A tie does not count as best.",
        ]
        headers = [header]
        if standing.paired:
            headers = [
                [""] * len(header) + ["95% interval"] * 2,
                [*header, "rank", "typical ratio"],
            ]
            notes.append("The intervals come from resampling the replicates.")
        if broken.any():
            notes.append(f"A breakdown counts as {BREAKDOWN_RATIO} times the worst of the others.")
        if ranking["typical_ratio"].isna().any():
            notes.append(
                f"An estimator that fails in over {MANY_FAILURES:.0%} of some fits has no ratio."
            )
        item = self._item(f"ranking{self.suffix}", f"Ranking by the {describe(self.selection)}")
        cells = cells.join(ranking, "series").sort_values("typical_ratio", kind="stable")
        data = None if "details" in cells else self._data(cells, ["k", *self._values, *ranking])
        note = " ".join(filter(None, [*notes, item.note]))
        return Table(
            item.file, item.title, note, headers, lines, data, latex=self._presentation.math
        )

    def _by_size(self) -> Table:
        """Lay out the values with a row for each size and a column for each contamination."""
        rows = self._rows.assign(paper=self._beside("by size", self._rows))
        keys = ["series", "variant", "fraction", "k", "size"]
        varying = [key for key in keys if rows[key].nunique() > 1 or key == "size"]
        kinds = list(rows["contamination"].unique())
        sides = ["ours", "paper"] if rows["paper"].any() else [""]
        lines = []
        for values, some in rows.groupby(varying, sort=False, dropna=False):
            lines.append([", ".join(map(str, values))])
            cells = {row.contamination: row for row in some.itertuples()}
            for row in map(cells.get, kinds):
                lines[-1] += ([value_cell(row), row.paper] if row else ["", ""])[: len(sides)]
        titles = [self._presentation.title("contamination", kind) for kind in kinds for _ in sides]
        header = [["", *titles], ["", *sides * len(kinds)]][: len(sides)]
        item = self._item(f"mean_{self._name}", self.selection.quantity)
        table = Table(item.file, item.title, "", header, lines, self._data(rows, self._values))
        notes = [caption(rows, self._presentation), item.note, legend(table, self.standing, rows)]
        return replace(table, note=" ".join(filter(None, notes)))


def _span(low: float, high: float, spell: Callable[[float], str]) -> str:
    return "-" if pd.isna(low) else " to ".join(dict.fromkeys([spell(low), spell(high)]))


def failures_table(counts: pd.DataFrame) -> Table:
    """Show the commonest failures, from the number of `fits` of each `estimator` and `failure`."""
    lines = []
    for series, some in counts.groupby("estimator", sort=False):
        # Messages that differ only in their numbers are one kind, shown without them.
        kinds = some.groupby(some["failure"].str.replace(r"\d+", "#", regex=True), sort=False)
        totals = kinds.agg({"failure": "first", "fits": "sum"})
        totals["failure"] = totals["failure"].where(kinds["failure"].nunique() == 1, totals.index)
        commonest = totals.nlargest(_MESSAGES, "fits")
        lines.append([str(series), f"{some['fits'].sum():,}"])
        lines += [
            [f"  {textwrap.shorten(row.failure, 160, placeholder=' ...')}", f"{row.fits:,}"]
            for row in commonest.itertuples()
        ]
        if others := some["fits"].sum() - commonest["fits"].sum():
            lines.append(["  other messages", f"{others:,}"])
    return Table(
        "failures",
        "Failed fits and breakdowns, by message",
        "",
        [["", "fits"]],
        lines,
        counts,
        in_terminal=False,
    )
