"""Putting cells into words: their estimators, designs, panels and captions.

A series is an estimator with its settings, and a design a scenario without its k.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tsgs.core.code_hash import digest
from tsgs.core.formatting import percent, printable
from tsgs.study.config.blocks import packaged_blocks
from tsgs.study.config.manifest import Presentation
from tsgs.study.config.read import default_settings, plain, spellings
from tsgs.study.plugins.block import GROUPS
from tsgs.study.statistics.summary import setting_columns

Renames = Mapping[str, str] | None

_AXIS_TITLES = {
    "k": "size of the outliers, k",
    "fraction": "share of outliers",
    "p": "columns, p",
    "n": "rows, n",
}
_LONGEST_VALUE = 40  # characters


class Axis(NamedTuple):
    """The rows or the columns of a table."""

    position: pd.Series  # of each cell along it
    headings: list[list[str]]  # if it is the columns: a line for each setting
    labels: list[str]  # if it is the rows


def labels_meant(
    word: str, group: str, labels: Collection[str], presentation: Presentation
) -> list[str]:
    """Return the labels for which a word stands, as itself or as a name, title or alias."""
    names = {label: presentation.declared(group, label, "name", label) for label in labels}
    if exact := [word] if word in labels else [label for label in labels if names[label] == word]:
        return exact
    if parts := [label for label in labels if group == "metric" and label.startswith(f"{word}.")]:
        return parts
    name = spellings(group, {}).get(plain(word), plain(word))
    wanted = {plain(word), name, plain(packaged_blocks(group).get(name, {}).get("label", name))}
    return [
        label
        for label in labels
        if wanted & {plain(label), plain(names[label]), plain(presentation.title(group, label))}
    ]


def data_settings(rows: pd.DataFrame) -> list[str]:
    """Return the columns for the data's settings, besides p, n, fraction and k."""
    return [column for column in setting_columns(rows) if not column.startswith("estimator.")]


def applies(rows: pd.DataFrame, column: str) -> pd.Series:
    """Mark the rows that a setting concerns. A block's parameter is blank at its default too."""
    group, is_parameter, _ = column.partition(".")
    is_set = rows[column].notna()
    if column == "fraction":  # of clean data it goes without saying
        return is_set & rows["contamination"].isin(rows.loc[rows[column] > 0, "contamination"])
    if not is_parameter:
        return is_set
    blocks = rows.get(group, pd.Series("", rows.index))
    return blocks.isin(blocks[is_set])


def is_shared(rows: pd.DataFrame, column: str) -> bool:
    """Return whether a setting has one value wherever it applies, so that a caption can give it."""
    return bool(rows.loc[applies(rows, column), column].nunique(dropna=False) == 1)


def positions_of(rows: pd.DataFrame, columns: list[str]) -> pd.Series:
    """Number the combinations of some columns, with the values of each as they first appear."""
    codes = pd.DataFrame({c: pd.factorize(rows[c], use_na_sentinel=False)[0] for c in columns})
    return codes.groupby(columns).ngroup().set_axis(rows.index)


def _in_a_line(parts: Iterable[Iterable[str]]) -> list[str]:
    return [", ".join(filter(None, texts)) for texts in zip(*parts, strict=True)]


class Wording:
    """What a study calls things, with its author's names in place of the usual ones."""

    def __init__(self, presentation: Presentation, names: Renames = None) -> None:
        self.presentation = presentation
        self.names: dict[str, str] = {}  # by the word that is stored
        for word, name in [*presentation.names.items(), *(names or {}).items()]:
            stored = [str(word)]
            for group, labels in presentation.blocks.items():
                stored += labels_meant(str(word), group, labels, presentation)
            self.names |= dict.fromkeys(stored, printable(str(name)))
        formulas = re.findall(r"\$[^$\n]+\$", "\n".join(self.names.values()))
        self.math = presentation.math | {formula: formula for formula in formulas}

    def setting(self, column: str) -> str:
        """Return the name of a setting."""
        short = self._parameter(column)
        return self.names.get(column, self.names.get(short, short))

    def _parameter(self, column: str) -> str:
        """Return a setting without its group and block. All three may hold dots."""
        group = column.partition(".")[0]
        blocks = self.presentation.blocks.get(group, {}).values()
        prefixes = [f"{group}.{block.get('name')}." for block in blocks]
        prefix = max(filter(column.startswith, prefixes), key=len, default="")
        return column.removeprefix(prefix) if prefix else column.rpartition(".")[2]

    def axis_title(self, column: str) -> str:
        """Return the words for a setting on an axis."""
        name = self.setting(column)
        return name if column in self.names else _AXIS_TITLES.get(column, name)

    def title(self, group: str, label: str) -> str:
        """Return the name of an estimator, contamination or metric."""
        return self.names.get(label, self.presentation.title(group, label))

    def value(self, column: str, value: Any) -> str:
        """Return one value of a setting."""
        text = value if isinstance(value, str) else f"{value:.12g}"
        usual = percent(round(value, 9)) if column == "fraction" else text
        return str(self.renamed(column, text, usual))

    def renamed(self, column: str, value: Any, otherwise: Any) -> Any:
        """Return the author's name for a value, which may be given with its setting."""
        return self.names.get(
            f"{self._parameter(column)}={value}", self.names.get(value, otherwise)
        )

    def settings(self, rows: pd.DataFrame, columns: list[str]) -> pd.Series:
        """Return "a=1, b=2" for each row, without the settings that it lacks."""
        parts = []
        for column in columns:
            values = rows[column].dropna().unique()
            texts = [f"{v:.12g}" if isinstance(v, float) else str(v) for v in values]
            if column.endswith(".file") and len({Path(text).name for text in texts}) == len(texts):
                texts = [Path(text).name for text in texts]  # a path is too long for a title
            words = {v: self._pair(column, text) for v, text in zip(values, texts, strict=True)}
            parts.append([words.get(value, "") for value in rows[column]])
        return pd.Series(_in_a_line(parts) if columns else "", rows.index, object)

    def _pair(self, column: str, text: str) -> str:
        if (pair := f"{self._parameter(column)}={text}") in self.names:
            return self.names[pair]
        short = text if len(text) <= _LONGEST_VALUE else f"{text[:16]}...#{digest(text)[:4]}"
        return f"{self.setting(column)}={self.names.get(text, short)}"

    def series(self, rows: pd.DataFrame, without: Collection[Any] = ()) -> pd.Series:
        """Return each row's estimator, with its settings but for some."""
        tuning = [c for c in rows if c.startswith("estimator.") and c not in without]
        details = self.settings(rows, tuning).map(lambda text: text and f" ({text})")
        usual = rows["estimator"].astype(object) + details
        renamed = rows["estimator"].astype(object).map(lambda e: self.names.get(e, e)) + details
        return usual.map(self.names).astype(object).fillna(renamed) if self.names else usual

    def size(self, rows: pd.DataFrame, along: Collection[Any] = ()) -> pd.Series:
        """Return p and any unusual n, or what of them stays the same along some axes."""
        if {"p", "n"}.isdisjoint(along):
            is_usual = (rows["n"].isna() | (rows["n"] == 10 * rows["p"])).all()
            return self.settings(rows, ["p"] if is_usual else ["p", "n"])
        sizes = rows[["p", "n"]].drop_duplicates()
        rows = rows.assign(**{"n/p": rows["n"] / rows["p"]})
        is_paired = len(sizes) == sizes["p"].nunique() == sizes["n"].nunique()
        fixed = min(["n", "n/p"] if "p" in along else ["p"], key=lambda key: rows[key].nunique())
        follows = {"p", "n"} <= set(along) or (is_paired and rows[fixed].nunique() > 1)
        return self.settings(rows, [] if follows else [fixed])

    def column(self, rows: pd.DataFrame, column: str) -> pd.Series:
        """Return one column as a heading shows it."""
        if column in ("contamination", "metric"):
            return rows[column].map({v: self.title(column, v) for v in rows[column].unique()})
        if column == "fraction":
            return rows[column].map(percent).where(applies(rows, column), "")
        if column == "size":
            return self.size(rows)
        if column in ("case", "statistic", "intervals"):
            return rows[column].fillna("").map(lambda text: self.names.get(text, text))
        return rows["label"] if column == "series" else self.settings(rows, [column])

    def axis(self, rows: pd.DataFrame, columns: list[str]) -> Axis:
        """Return an axis with a place for each combination of some columns."""
        if not columns:
            return Axis(pd.Series(0, rows.index), [], [""])
        position = positions_of(rows, columns)
        firsts = position.drop_duplicates().sort_values().index
        lines = [list(self.column(rows, column)[firsts]) for column in columns]
        return Axis(position, lines, _in_a_line(lines))

    def designs(self, cells: pd.DataFrame) -> Axis:
        """Name each design by its case, and by the settings that tell it from the others."""
        rows = cells.sort_index().drop_duplicates("design")
        rows = rows.assign(
            case=rows.get("case", pd.Series("", rows.index)).fillna(""),
            variant=self.settings(rows, data_settings(rows)),
            size=self.size(rows),
        )
        keys = ["variant", "contamination", "size", "fraction"]
        ranks = rows[["case", *keys]].apply(lambda key: pd.factorize(key, use_na_sentinel=False)[0])
        if has_cases := rows["case"].any():  # in the order of the file
            in_file = {name: index for index, name in enumerate(self.presentation.cases)}
            ranks["case"] = rows["case"].map(in_file).fillna(ranks["case"])
            keys = ["case", "contamination", "variant", "size", "fraction"]
        rows = rows.loc[ranks.sort_values(keys).index]
        columns = [*data_settings(rows), "contamination", "size", "fraction"]
        parts = pd.DataFrame({column: self.column(rows, column) for column in columns})
        varying = [column for column in columns if parts[column].nunique() > 1]
        shown = [column for column in varying if not is_shared(rows, column)]
        always = ["contamination", "size", "fraction"] if "point" in rows else []
        always += ["contamination"] if len(rows) == 1 else []
        shown = [column for column in columns if column in shown + always]
        if parts[shown].assign(case=rows["case"]).duplicated().any():
            shown = [column for column in columns if column in varying + always]
        if "intervals" in rows and parts[shown].assign(case=rows["case"]).duplicated().any():
            parts["intervals"], shown = rows["intervals"], [*shown, "intervals"]
        by_case = parts[shown].groupby(self.column(rows, "case"), sort=False)
        labels = list(pd.concat([self._of_a_case(*group) for group in by_case])[rows.index])
        lines = [labels] if has_cases else [list(parts[column]) for column in shown]
        position = cells["design"].map({design: i for i, design in enumerate(rows["design"])})
        return Axis(position, [line for line in lines if any(line)], labels)

    def _of_a_case(self, name: str, parts: pd.DataFrame) -> pd.Series:
        """Label the designs of one case. Its name stands for all that they share."""
        if name:
            parts = parts.loc[:, parts.nunique() > 1]
            # The contamination says whether there is a fraction, a jitter and so on.
            if "contamination" in parts:
                follows = parts.groupby("contamination").nunique().max() == 1
                parts = parts.drop(columns=follows.index[follows])
        parts = parts[sorted(parts, key=lambda key: key != "contamination")]
        for group in GROUPS.keys() & set(parts):  # "a09" says that it is a correlation
            parts = parts.assign(
                **{group: parts[group].str.removeprefix(f"{self.setting(group)}=")}
            )
        texts = [", ".join(filter(None, row)) for row in parts.to_numpy()]
        return pd.Series([": ".join(filter(None, [name, text])) for text in texts], parts.index)

    def panels(self, rows: pd.DataFrame, along: Collection[Any]) -> pd.Series:
        """Name each row's panel in a figure, by the settings that do not run along its axes."""
        varying = [c for c in [*data_settings(rows), "k"] if rows[c].nunique(dropna=False) > 1]
        varying = [column for column in varying if column not in along]
        parts = {
            "contamination": self.column(rows, "contamination"),
            "settings": self.settings(rows, [column for column in varying if column != "k"]),
            "size": self.size(rows, along),
            "fraction": self.column(rows, "fraction").map(lambda text: text and f"{text} outliers"),
            "k": self.settings(rows, ["k"] if "k" in varying else []),
        }
        return pd.Series(_in_a_line(v for key, v in parts.items() if key not in along), rows.index)

    def caption(self, rows: pd.DataFrame) -> list[str]:
        """Say what a reader must know of some rows: their settings, replicates and gaps."""
        presentation = self.presentation
        sentences = [self.shared_settings(rows), self.effort(rows)]
        for label in rows.loc[rows["fraction"] != 0, "contamination"].unique():
            text = presentation.declared("contamination", label, "caption", "")
            usual = presentation.title("contamination", label)
            sentences.append(text.replace(usual, self.title("contamination", label)))
        metric = self.title("metric", rows["metric"].iloc[0])
        for column, words in [
            ("undefined", f"Fits whose {metric} is undefined are left out"),
            ("breakdowns", "Fits that collapsed, whose loss is infinite, are breakdowns"),
        ]:
            valued = rows[rows["value"].notna()]
            counts = valued.groupby("label", sort=False)[column].sum() if column in rows else {}
            if listed := ", ".join(f"{n:.0f} of {label}" for label, n in counts.items() if n):
                sentences.append(f"{words}: {listed}.")
        points = rows.groupby(["design", "label"], sort=False)["k"].count()
        short = points[points < points.groupby("design").transform("max")]
        if labels := ", ".join(short.index.unique("label")):
            sentences.append(
                f"Some designs have fewer values of {self.setting('k')} for {labels}, whose worst "
                "case may then be missed, and counts as neither best nor tied."
            )
        sizes = set(rows[["n", "p"]].itertuples(False, None))
        sentences += [
            f"{self.title('estimator', gap['estimator'])} cannot fit n = {gap['n']} and "
            f"p = {gap['p']}: {gap['reason']}."
            for gap in presentation.unfit
            if (gap["n"], gap["p"]) in sizes or gap.get("nothing_fits")
        ]
        keys = ["contamination", "n", "p", "fraction"]
        present, counted = set(rows[keys].itertuples(False, None)), []
        for facts in presentation.outliers:
            if tuple(facts[key] for key in keys) in present:
                kind = self.title("contamination", facts["contamination"])
                size = f" at n={facts['n']}, p={facts['p']}" if len(sizes) > 1 else ""
                counted.append(f"{percent(facts['fraction'])} of {kind}{size} is {facts['count']}")
        return sentences + ([f"After rounding, {'; '.join(counted)}."] if counted else [])

    def shared_settings(self, rows: pd.DataFrame) -> str:
        """Return a sentence with each setting that has one value wherever it applies."""
        declared, used = self.presentation.declared, pd.Series(True, rows.index)
        for group in {"contamination", "distribution"} & set(rows):
            labels = rows[group].dropna().unique()
            unused = [b for b in labels if declared(group, b, "uses_correlation") is False]
            used &= ~rows[group].isin(unused)
        default = default_settings()["correlation"][0]
        correlation = rows.get("correlation", pd.Series(default, rows.index)).fillna(default)
        rows, texts = rows.assign(correlation=correlation.where(used)), []
        for column in ["contamination", "p", "n", "fraction", "k", *data_settings(rows)]:
            if column in self.presentation.searched:
                continue
            if is_shared(rows, column):
                text = max(self.column(rows[applies(rows, column)], column))
                group, is_parameter, _ = column.partition(".")
                if is_parameter and group in rows and rows[group].nunique() > 1:
                    blocks = rows.loc[applies(rows, column), group].dropna().unique()
                    text += f" for {' and '.join(self.title(group, block) for block in blocks)}"
                texts.append(f"{text} outliers" if column == "fraction" else text)
            elif column == "n" and len(ratios := set((rows["n"] / rows["p"]).dropna())) == 1:
                texts.append(f"{self.setting('n')}={ratios.pop():g}{self.setting('p')}")
        return f"Settings: {', '.join(texts)}." if texts else ""

    def effort(self, rows: pd.DataFrame) -> str:
        """Say how many replicates stand behind some rows, and whether the study is cut short."""
        least, most = rows["replicates"].min(), rows["replicates"].max()
        text = f"{least} replicates" if least == most else f"{least} to {most} replicates"
        text = "1 replicate" if most == 1 else text
        ks, grid, k = set(rows["k"].dropna()), "", self.setting("k")
        if len(ks) > 1:
            counts = rows["k"].dropna().groupby(rows.get("curve", rows["design"])).nunique()
            count = len(ks) if counts.min() == len(ks) else "and each design's own"
            grid = f", {count} values of {k} from {min(ks):g} to {max(ks):g}"
        if "planned" in rows and (rows["replicates"] < rows["planned"]).any():
            planned = rows["planned"].max()
            return f"Unfinished run: {text}{grid}. The plan is {planned:.0f} replicates."
        if rows["is_rough"].any() and least < most:
            text = f"{most} replicates focused on each curve's peak and from {least} elsewhere"
        full = self.presentation.report.get("full", {"replicates": 0, "k": []})
        full_ks = full["k"] if ks and not self.presentation.searched else []
        if most < full["replicates"] or not ks >= set(full_ks):
            whole = f" and {k} = {min(full_ks):g}..{max(full_ks):g}" if full_ks else ""
            return (
                f"Reduced study: {text}{grid}. The full one has {full['replicates']}{whole}, and "
                "can show breakdowns that are too rare to occur here."
            )
        return f"{text}{grid}."


# For the texts that identify a series or a panel, which no renaming may merge.
STORED = Wording(Presentation({}))


def in_a_paragraph(sentences: Iterable[str]) -> str:
    """Join sentences, each once."""
    return " ".join(dict.fromkeys(filter(None, sentences)))
