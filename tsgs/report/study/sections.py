"""The tables and the finding that a report has for one metric of a study."""

import textwrap
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from tsgs.core.formatting import capitalised, number, slug
from tsgs.report.formats import Table
from tsgs.report.study.standing import BREAKDOWN_RATIO, Standing
from tsgs.report.study.tables import describe, legend, main_table, pivot, reads_down, value_cell
from tsgs.study.cells import MANY_FAILURES, Cells, Status
from tsgs.study.config.manifest import SCENARIO_COLUMNS, Item, Presentation
from tsgs.study.labels import data_settings, in_a_paragraph
from tsgs.study.statistics.summary import ERRORS, setting_columns

# Given a kind of table, the summary rows behind it and how they are shown, this returns the
# published figure for each row, or "".
Published = Callable[[str, pd.DataFrame, Presentation], pd.Series]
_MESSAGES = 5  # shown for each estimator; the CSV file has all


class MetricSections:
    """Those of some cells. `suffix` ends the names of files that would not name the metric."""

    def __init__(self, cells: Cells, published: Published, suffix: str) -> None:
        self.cells, self.standing, self.suffix = cells, Standing(cells), suffix
        self._rows, self._wording, self._published = cells.rows, cells.wording, published
        self._name, self._statistic = slug(cells.metric), cells.statistic
        self._values = [c for c in (cells.statistic, ERRORS[cells.statistic]) if c in cells.rows]

    def tables(self) -> list[Table]:
        """Return them, with the ranking first if there are too many designs to take in."""
        standing, rows, tables = self.standing, self._rows, []
        has_k, is_search = rows["k"].notna(), "point" in rows
        if self.cells.presentation.report.get(f"mean_{self._name}", {}).get("by_size"):
            return [self._by_size()]
        if is_search:  # searched.csv has the numbers
            tables = [main_table(standing, self._item(f"worst_{self._name}", describe(self.cells)))]
        elif has_k.any():
            tables = self._worst_cases()
        if not is_search and not has_k.all():
            if "efficiency" in rows and rows.loc[~has_k, "efficiency"].notna().any():
                tables.append(self._efficiency(self.cells.of(rows[~has_k])))
            tables.append(replace(self._without_k(), is_secondary=bool(has_k.any())))
        for table in tables[1:] if has_k.any() else []:
            table.in_terminal = False
        if standing.ratios is not None and (not is_search or rows["design"].nunique() > 1):
            is_first = reads_down(self._wording.designs(standing.entries), standing.entries)
            ranking = replace(self._ranking(standing.ratios), in_terminal=is_first)
            tables.insert(0 if is_first else len(tables), ranking)
        return tables

    def finding(self) -> str:
        """Say which estimator is best on the only design, or stays closest to the best on all."""
        entries, ratios, what = self.standing.entries, self.standing.ratios, describe(self.cells)
        values = entries["value"].dropna()
        if values.empty:
            return f"No fit gave a {self.cells.title}."
        if "mark" not in entries or not (entries["mark"] == "best").any():
            spread = " to ".join(dict.fromkeys(number(v, 2) for v in (values.min(), values.max())))
            return f"The {what} of {', '.join(entries['label'].unique())} is {spread}."
        if entries["design"].nunique() == 1:
            leaders = list(entries.loc[entries["mark"] != "", "label"])
            verdict = "is best" if len(leaders) == 1 else "tie for the best"
            return f"By the {what}, {' and '.join(leaders)} {verdict}."
        if ratios is None:
            return ""
        compared = entries.loc[ratios.index]
        ratios = ratios.mask(compared["status"] == Status.BREAKDOWN, np.inf)
        highest, count = ratios.groupby(compared["label"]).max(), compared["design"].nunique()
        if not np.isfinite(highest.min()) or count < entries["design"].nunique():
            return ""
        if highest.min() == 1:
            return f"By the {what}, no estimator beats {highest.idxmin()} in these {count} designs."
        return (
            f"By the {what}, {highest.idxmin()} stays closest to the best: on these {count} "
            f"designs it is at most {number(highest.min(), 2)} times worse."
        )

    def _item(self, key: str, title: str, file: str | None = None) -> Item:
        return self.cells.presentation.item(key, capitalised(title), file)

    def _data(self, entries: pd.DataFrame, values: list[str]) -> pd.DataFrame:
        """Return the columns that a table's CSV file holds."""
        columns = ["estimator", *SCENARIO_COLUMNS[:-1], *setting_columns(self._rows), *values]
        columns += [*(["mark"] if "mark" in entries else []), "replicates", "failures"]
        optional = ["paper", "undefined", "breakdowns", "few_breakdowns", "case"]
        return entries[columns + [key for key in optional if key in entries and entries[key].any()]]

    def _beside(self, kind: str, rows: pd.DataFrame) -> pd.Series | str:
        is_comparable = self._statistic == "mean" or kind.startswith("efficiency")
        return self._published(kind, rows, self.cells.presentation) if is_comparable else ""

    def _worst_cases(self) -> list[Table]:
        """Return the main table, and a list of each worst case with its k and its interval."""
        standing, rows = self.standing, self._rows[self._rows["k"].notna()]
        table = main_table(standing, self._item(f"worst_{self._name}", describe(self.cells)))
        entries = standing.with_intervals(standing.entries[standing.entries["k"].notna()])
        entries = entries.assign(paper=self._beside("worst", rows))
        table.data = self._data(entries, ["k", "low", "high", *self._values])
        designs, lines, k = self._wording.designs(entries), [], self._wording.setting("k")
        for position, design in entries.groupby(designs.position):
            lines.append([designs.labels[position], "", "", "", ""])
            for entry in design.itertuples():
                numbers = [f"{entry.k:g}", value_cell(entry), _span(entry.low, entry.high, number)]
                lines.append([f"  {entry.label}", *numbers, str(entry.replicates)])
        header = [["", f"at {k}", self._statistic, "95% interval", "replicates"]]
        notes = self._wording.caption(rows)
        notes += [f"The interval allows for the choice of {k}."] * (rows["k"].nunique() > 1)
        note = in_a_paragraph(notes + legend(lines, entries, [rows], is_paired=standing.is_paired))
        title = f"Details of the {describe(self.cells)}"
        details = Table(f"{table.name}_details", title, note, header, lines, latex=table.latex)
        return [table, replace(details, is_secondary=True)]

    def _efficiency(self, clean: Cells) -> Table:
        standing = Standing(clean.as_statistic("efficiency"))
        # The baseline is nearly always the best, and the table of the means has the marks.
        entries = standing.entries.drop(columns=["mark", "few_breakdowns"], errors="ignore")
        baseline = clean.rows.loc[(clean.rows["efficiency"] - 1).abs().idxmin()]
        entries["paper"] = self._beside(f"efficiency against {baseline['series']}", entries)
        title = f"Efficiency relative to {baseline['label']}, by mean {clean.title}"
        table = main_table(standing, self._item(f"efficiency{self.suffix}", title), entries)
        return replace(table, data=self._data(entries, ["efficiency", "efficiency_mcse"]))

    def _without_k(self) -> Table:
        file = slug(f"{self.cells.presentation.report.get('prefix', 'mean')} {self.cells.metric}")
        entries = self.standing.entries[self.standing.entries["k"].isna()]
        which = "" if self._rows["k"].isna().all() else f" without {self._wording.setting('k')}"
        item = self._item(f"mean_{self._name}", self.cells.quantity + which, file)
        table = main_table(self.standing, item, entries)
        return replace(table, data=self._data(entries, self._values))

    def _ranking(self, ratios: pd.Series) -> Table:
        entries, ranking = self.standing.entries, self.standing.ranking(ratios)
        labels = dict(zip(entries["series"], entries["label"], strict=True))
        ranks = ranking["typical_ratio"].rank(method="min")
        broken = (entries["status"] == Status.BREAKDOWN).groupby(entries["series"]).sum()
        columns = {
            ("", ""): [labels[series] for series in ranking.index],
            ("", "rank"): [_span(rank, rank, "{:g}".format) for rank in ranks],
            ("", "typical ratio"): ranking["typical_ratio"].map(number),
            ("", "highest ratio"): ranking["highest_ratio"]
            .map(number)
            .mask(broken > 0, "breakdown"),
        }
        count, total = entries["design"][ratios.index].nunique(), entries["design"].nunique()
        notes = [
            self._wording.shared_settings(self._rows),
            self._wording.effort(self._rows),
            "Each ratio is to the best estimator of a design. The typical one is the geometric "
            f"mean over the {count} designs{'' if count == total else ' that compare them all'}, "
            "and the highest the worst among them.",
        ]
        if broken.any():
            columns["", "breaks down in"] = broken[ranking.index].map(str)
            notes.append(f"A breakdown counts as {BREAKDOWN_RATIO} times the worst of the others.")
        if "rank_low" in ranking:
            rows = list(ranking.itertuples())
            columns["95% interval", "rank"] = [
                _span(row.rank_low, row.rank_high, "{:g}".format) for row in rows
            ]
            columns["95% interval", "typical ratio"] = [
                _span(row.ratio_low, row.ratio_high, number) for row in rows
            ]
            notes.append("The intervals come from resampling the replicates.")
        if ranking["typical_ratio"].isna().any():
            notes.append(
                f"One that fails in over {MANY_FAILURES:.0%} of some fits, or lacks some "
                f"{self._wording.setting('k')}, has no ratio."
            )
        item = self._item(f"ranking{self.suffix}", f"Ranking by the {describe(self.cells)}")
        entries = entries.join(ranking, "series").sort_values("typical_ratio", kind="stable")
        return Table(
            item.file,
            item.title,
            in_a_paragraph([*notes, item.note]),
            [list(line) for line in zip(*columns, strict=True) if any(line)],
            [list(line) for line in zip(*columns.values(), strict=True)],
            None if "point" in entries else self._data(entries, ["k", *self._values, *ranking]),
            latex=self._wording.math,
        )

    def _by_size(self) -> Table:
        """Lay out the values with a row for each size and a column for each contamination."""
        rows = self._rows.assign(paper=self._beside("by size", self._rows))
        keys = ["series", *data_settings(rows), "fraction", "k"]
        side = [key for key in keys if rows[key].nunique() > 1] + ["p", "n"]
        down, across = self._wording.axis(rows, side), self._wording.axis(rows, ["contamination"])
        item = self._item(f"mean_{self._name}", self.cells.quantity)
        table = pivot(item, [self.standing], rows, (down, across))
        if rows["paper"].any():  # it gets a column after each of ours
            table.rows = [
                [row[0], *(t for cell in row[1:] for t in (cell, ""))] for row in table.rows
            ]
            for i, j, figure in zip(down.position, across.position, rows["paper"], strict=True):
                table.rows[i][2 * j + 2] = figure
            titles = [title for title in across.labels for _ in range(2)]
            table.header = [["", *titles], ["", *["ours", "paper"] * len(across.labels)]]
        return replace(table, data=self._data(rows, self._values))


def _span(low: float, high: float, spell: Callable[[float], str]) -> str:
    return "-" if pd.isna(low) else " to ".join(dict.fromkeys([spell(low), spell(high)]))


def messages_table(counts: pd.DataFrame, kind: str, title: str) -> Table:
    """Show the commonest of a `kind` of message, from the `fits` of each estimator that gave it."""
    lines = []
    for series, own in counts.groupby("estimator", sort=False):
        # Messages that differ only in their numbers are counted together, and shown without them.
        alike = own.groupby(own[kind].str.replace(r"\d+", "#", regex=True), sort=False)
        totals = alike.agg(text=(kind, "first"), fits=("fits", "sum"))
        totals["text"] = totals["text"].where(alike[kind].nunique() == 1, totals.index)
        commonest = totals.nlargest(_MESSAGES, "fits")
        lines.append([str(series), f"{own['fits'].sum():,}"])
        lines += [
            [f"  {textwrap.shorten(row.text, 160, placeholder=' ...')}", f"{row.fits:,}"]
            for row in commonest.itertuples()
        ]
        if others := own["fits"].sum() - commonest["fits"].sum():
            lines.append(["  other messages", f"{others:,}"])
    return Table(f"{kind}s", title, "", [["", "fits"]], lines, counts, in_terminal=False)
