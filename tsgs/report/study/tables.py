"""The tables that a summary calls for. None averages across a setting."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pandas as pd

from tsgs.core.formatting import number, slug
from tsgs.plot.study.labels import effort
from tsgs.report.formats import Table
from tsgs.report.study.pivot import Lines, by_series, csv_columns, failures_note
from tsgs.report.study.standing import (
    CURVE_KEYS,
    ratio_intervals,
    ratios,
    with_intervals,
    with_marks,
)
from tsgs.study.config.presentation import Item, Presentation
from tsgs.study.statistics.worst_case import MANY_FAILURES, worst_points

# Given a kind of table, the summary rows behind it and how they are shown, the published figure
# for each row, or "".
Published = Callable[[str, pd.DataFrame, Presentation], pd.Series]
_MESSAGES = 5  # shown for each estimator; the CSV file has all


@dataclass(frozen=True)
class Tables:
    """The tables of one study."""

    presentation: Presentation
    published: Published
    values: pd.DataFrame | None = None  # for each summary row, its replicates

    def of(self, rows: pd.DataFrame) -> Iterator[Table]:
        """Yield them, from the study's summary `with_labels`."""
        ranked = [
            m for m in rows["metric"].unique() if self.presentation.declared("metric", m, "ranked")
        ]
        for metric, some in rows.groupby("metric", sort=False):
            curves, points = some[some["k"].notna()], some[some["k"].isna()]
            suffix = "" if ranked[:1] == [metric] else f"_{slug(metric)}"
            if self.presentation.report.get(f"mean_{slug(metric)}", {}).get("by_size"):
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
                and not self.presentation.omits("ranking")
            ):
                yield self._ranking(some, metric, suffix)

    def _item(self, key: str, title: str, rows: pd.DataFrame, file: str | None = None) -> Item:
        item = self.presentation.item(key, title, file)
        return item._replace(note=f"{effort(rows, self.presentation)} {item.note}".strip())

    def _beside(self, kind: str, rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(paper=self.published(kind, rows, self.presentation))

    def _sign(self, metric: str) -> int:
        return -1 if self.presentation.declared("metric", metric, "higher_is_better") else 1

    def _worst_title(self, metric: str) -> str:
        return f"{'largest' if self._sign(metric) > 0 else 'smallest'} mean {self._name(metric)}"

    def _cells(self, rows: pd.DataFrame, metric: str) -> pd.DataFrame:
        sign = self._sign(metric)
        return with_marks(
            worst_points(rows, CURVE_KEYS, self.presentation.goal(metric)), self.values, sign
        )

    def _worst_case(self, rows: pd.DataFrame, metric: str) -> Table:
        title = self._worst_title(metric)
        lines: Lines = {
            "": lambda row: number(row.mean),
            "s.e.": lambda row: number(row.mcse, 2),
            "at k": lambda row: f"{row.k:g}",
        }
        cells, values = self._cells(self._beside("worst", rows), metric), ["k", "mean", "mcse"]
        item = self._item(f"worst_{slug(metric)}", f"{title[0].upper()}{title[1:]} over k", rows)
        if not self.presentation.format_1:
            cells = with_intervals(cells, rows, self._sign(metric))
            lines["95%"] = lambda row: _span(row.low, row.high, number)
            values = ["k", "low", "high", "mean", "mcse"]
            item = item._replace(note=f"{item.note} The 95% interval allows for the choice of k.")
        return by_series(item, cells, lines, values, self.presentation)

    def _efficiency(self, rows: pd.DataFrame, metric: str, suffix: str) -> Table:
        baseline = rows.loc[(rows["efficiency"] - 1).abs().idxmin(), "series"]
        many = rows["failures"] > MANY_FAILURES * rows["replicates"]
        reliable = {key: rows[key].mask(many) for key in ("efficiency", "efficiency_mcse")}
        title = f"Efficiency relative to {baseline}, by mean {self._name(metric)}"
        return by_series(
            self._item(f"efficiency{suffix}", title, rows),
            self._beside(f"efficiency against {baseline}", rows.assign(**reliable)),
            {"": lambda row: f"{row.efficiency:.2f} ± {row.efficiency_mcse:.3f}"},
            ["efficiency", "efficiency_mcse"],
            self.presentation,
        )

    def _means(self, rows: pd.DataFrame, metric: str) -> Table:
        file = slug(f"{self.presentation.report.get('prefix', 'mean')} {metric}")
        return by_series(
            self._item(f"mean_{slug(metric)}", f"Mean {self._name(metric)}", rows, file),
            self._cells(rows.assign(paper=""), metric),
            {"": lambda row: f"{number(row.mean)} ± {number(row.mcse, 2)}"},
            ["mean", "mcse"],
            self.presentation,
        )

    def _ranking(self, rows: pd.DataFrame, metric: str, suffix: str) -> Table:
        cells, sign = self._cells(rows.assign(paper=""), metric), self._sign(metric)
        typical, highest = (found["mean"] for found in ratios(cells, cells[["mean"]] ** sign))
        numbers = pd.DataFrame({"typical_ratio": typical, "highest_ratio": highest})
        shown = {"typical": typical.map(_ratio), "highest": highest.map(_ratio)}
        note = (
            "The last two columns hold the geometric mean and the highest of the ratios to the "
            "best estimator in each column."
        )
        if self.values is not None:
            limits = ratio_intervals(cells, rows, self.values, sign).where(typical.notna(), axis=0)
            numbers = numbers.join(limits)
            shown["95%"] = limits.apply(lambda r: _span(r.ratio_low, r.ratio_high, _ratio), axis=1)
            shown["rank"] = limits.apply(
                lambda r: _span(r.rank_low, r.rank_high, "{:g}".format), axis=1
            )
            note = note.replace("The last two columns", "'typical' and 'highest'")
            note += (
                " The intervals of the first and of its rank are from resampling the replicates."
            )
        if typical.isna().any():
            note += (
                f" An estimator that fails in over {MANY_FAILURES:.0%} of some fits has no ratio."
            )
        cells = cells.join(numbers, "series").sort_values("typical_ratio", kind="stable")
        item = self._item(
            f"ranking{suffix}", f"Ranking by the {self._worst_title(metric)} over k", rows
        )
        lines: Lines = {"": lambda row: number(row.mean)}
        values = ["k", "mean", "mcse", *numbers]
        table = by_series(
            item._replace(note=f"{item.note} {note}"), cells, lines, values, self.presentation
        )
        for line in table.header[:-1]:
            line += [""] * len(shown)
        table.header[-1] += shown
        for row in table.rows:
            row += [texts[row[0]] for texts in shown.values()]
        return table

    def _by_size(self, rows: pd.DataFrame, metric: str) -> Table:
        """Lay out the means with a line for each size and a column for each contamination."""
        rows = self._beside("by size", rows)
        keys = ["series", "variant", "fraction", "k", "size"]
        varying = [key for key in keys if rows[key].nunique() > 1 or key == "size"]
        kinds = list(rows["contamination"].unique())
        sides = ["ours", "paper"] if rows["paper"].any() or self.presentation.format_1 else [""]
        lines = []
        for values, some in rows.groupby(varying, sort=False, dropna=False):
            lines.append([", ".join(map(str, values))])
            cells = {row.contamination: row for row in some.itertuples()}
            for row in map(cells.get, kinds):
                ours = f"{number(row.mean, 2)}{'†' * bool(row.failures)}" if row else ""
                lines[-1] += [ours, row.paper if row else ""][: len(sides)]
        header = [
            [
                "",
                *(self.presentation.title("contamination", kind) for kind in kinds for _ in sides),
            ],
            ["", *sides * len(kinds)],
        ]
        file, title, note = self._item(f"mean_{slug(metric)}", f"Mean {self._name(metric)}", rows)
        data = csv_columns(rows, ["mean", "mcse"])
        return Table(file, title, note + failures_note(rows), header[: len(sides)], lines, data)

    def _name(self, metric: str) -> str:
        return self.presentation.title("metric", metric)


def _ratio(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.2f}"


def _span(low: float, high: float, spell: Callable[[float], str]) -> str:
    return "-" if pd.isna(low) else " to ".join(dict.fromkeys([spell(low), spell(high)]))


def failures_table(rows: pd.DataFrame) -> Table:
    """Count each estimator's failures by message, from rows with `series` and `failure`."""
    counts = rows.groupby(["series", "failure"], sort=False).size().rename("fits").reset_index()
    lines = []
    for series, some in counts.groupby("series", sort=False):
        # Messages that differ only in their numbers are one kind, shown by its first.
        kinds = some.groupby(some["failure"].str.replace(r"\d+", "#", regex=True), sort=False)
        commonest = kinds.agg({"failure": "first", "fits": "sum"}).nlargest(_MESSAGES, "fits")
        lines.append([str(series), f"{some['fits'].sum():,}"])
        lines += [[f"  {row.failure[:90]}", f"{row.fits:,}"] for row in commonest.itertuples()]
        if others := some["fits"].sum() - commonest["fits"].sum():
            lines.append(["  other messages", f"{others:,}"])
    data = counts.rename(columns={"series": "estimator"})
    return Table("failures", "Failed fits, by message", "", [["", "fits"]], lines, data)
