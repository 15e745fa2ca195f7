"""Putting the rows of a summary into words: their estimators, their designs and their replicates.

A design is a scenario without its k.
"""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tsgs.core.code_hash import digest
from tsgs.core.formatting import percent
from tsgs.study.config.manifest import Presentation
from tsgs.study.config.read import default_settings
from tsgs.study.statistics.summary import setting_columns

CURVE_KEYS = ["series", "design"]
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


def axis_title(setting: str) -> str:
    """Return the words for a setting on an axis."""
    return _AXIS_TITLES.get(setting, setting.rpartition(".")[2])


def with_labels(summary: pd.DataFrame) -> pd.DataFrame:
    """Add `series`, an estimator with its settings, and `design`, which with k name a row.

    A design is made of its `size`, its contamination and fraction, and the `variant` of all else.
    """
    is_usual = (summary["n"] == 10 * summary["p"]).all()
    rows = summary.assign(
        series=series_of(summary),
        size=joined(summary, ["p"] if is_usual else ["p", "n"]),
        variant=joined(summary, data_settings(summary)),
    )
    keys = rows[["variant", "contamination", "size", "fraction"]].itertuples(False, None)
    design = pd.Series([" | ".join(map(str, key)) for key in keys], rows.index, object)
    if "case" in rows:  # cases may differ in k alone
        cases = rows["case"].fillna("").astype(object)
        design = design.mask(cases.groupby(design).transform("nunique") > 1, design + " | " + cases)
    return rows.assign(design=design)


def series_of(rows: pd.DataFrame, without: Any = ()) -> pd.Series:
    """Return each row's estimator, with its settings but for some."""
    tuning = [c for c in rows if c.startswith("estimator.") and c not in without]
    return rows["estimator"] + joined(rows, tuning).map(lambda text: text and f" ({text})")


def data_settings(rows: pd.DataFrame) -> list[str]:
    """Return the columns for the data's settings, besides p, n, fraction and k."""
    return [column for column in setting_columns(rows) if not column.startswith("estimator.")]


def joined(rows: pd.DataFrame, columns: list[str]) -> pd.Series:
    """Return "a=1, b=2" for each row, without the settings that it lacks."""
    parts = []
    for column in columns:
        values = rows[column].dropna().unique()
        texts = [f"{value:.12g}" if isinstance(value, float) else str(value) for value in values]
        if column.endswith(".file") and len({Path(text).name for text in texts}) == len(texts):
            texts = [Path(text).name for text in texts]  # a path is too long for a title
        texts = [t if len(t) <= _LONGEST_VALUE else f"{t[:16]}...#{digest(t)[:4]}" for t in texts]
        words = {v: f"{column.rpartition('.')[2]}={t}" for v, t in zip(values, texts, strict=True)}
        parts.append([words.get(value, "") for value in rows[column]])
    texts = [", ".join(filter(None, row)) for row in zip(*parts, strict=True)]
    return pd.Series(texts if columns else "", rows.index, object)


def in_words(rows: pd.DataFrame, column: str, presentation: Presentation) -> pd.Series:
    """Return one column as a heading shows it."""
    if column in ("contamination", "metric"):
        return rows[column].map({v: presentation.title(column, v) for v in rows[column].unique()})
    if column == "fraction":
        return rows[column].map(lambda fraction: percent(fraction) if fraction else "")
    if column in ("series", "design", "size", "case", "statistic"):
        return rows[column].fillna("")
    return joined(rows, [column])


def applies(rows: pd.DataFrame, column: str) -> pd.Series:
    """Mark the rows that a setting concerns. A block's parameter is blank at its default too."""
    group, is_parameter, _ = column.partition(".")
    is_set = rows[column].notna() & ((rows[column] != 0) | (column != "fraction"))
    if not is_parameter:
        return is_set
    blocks = rows.get(group, pd.Series("", rows.index))
    return blocks.isin(blocks[is_set])


def is_shared(rows: pd.DataFrame, column: str) -> bool:
    """Return whether a setting has one value wherever it applies, so that a caption can give it."""
    return bool(rows.loc[applies(rows, column), column].nunique(dropna=False) == 1)


def shared_settings(rows: pd.DataFrame, presentation: Presentation) -> str:
    """Return a sentence with each setting that has one value wherever it applies."""
    used = pd.Series(True, rows.index)
    for group in {"contamination", "distribution"} & set(rows):
        labels = rows[group].dropna().unique()
        unused = [b for b in labels if presentation.declared(group, b, "uses_correlation") is False]
        used &= ~rows[group].isin(unused)
    default = default_settings()["correlation"][0]
    correlation = rows.get("correlation", pd.Series(default, rows.index)).fillna(default)
    rows = rows.assign(correlation=correlation.where(used))
    texts = {}
    for column in ["contamination", "p", "n", "fraction", "k", *data_settings(rows)]:
        if is_shared(rows, column) and column not in presentation.searched:
            texts[column] = max(in_words(rows, column, presentation))
            group, is_parameter, _ = column.partition(".")
            if is_parameter and group in rows and rows[group].nunique() > 1:
                blocks = rows.loc[applies(rows, column), group].dropna().unique()
                titles = [presentation.title(group, block) for block in blocks]
                texts[column] += f" for {' and '.join(titles)}"
        elif column == "n" and len(ratios := set(rows["n"] / rows["p"])) == 1:
            texts[column] = f"n={ratios.pop():g}p"
    texts |= {"fraction": f"{texts['fraction']} outliers"} if "fraction" in texts else {}
    return f"Settings: {', '.join(texts.values())}." if texts else ""


def positions_of(cells: pd.DataFrame, columns: list[str]) -> pd.Series:
    """Number the combinations of some columns, with the values of each as they first appear."""
    codes = pd.DataFrame({c: pd.factorize(cells[c], use_na_sentinel=False)[0] for c in columns})
    return codes.groupby(columns).ngroup().set_axis(cells.index)


def axis_of(cells: pd.DataFrame, columns: list[str], presentation: Presentation) -> Axis:
    """Return an axis with a place for each combination of some columns."""
    if not columns:
        return Axis(pd.Series(0, cells.index), [], [""])
    position = positions_of(cells, columns)
    firsts = cells.loc[position.drop_duplicates().sort_values().index]
    lines = [list(in_words(firsts, column, presentation)) for column in columns]
    return Axis(position, lines, [", ".join(filter(None, t)) for t in zip(*lines, strict=True)])


def designs_of(cells: pd.DataFrame, presentation: Presentation) -> Axis:
    """Name each design by its case, and by the settings that tell it from the others."""
    rows = cells.sort_index().drop_duplicates("design")
    if "details" in rows:  # of a search, whose designs have their names
        return axis_of(cells, ["design"], presentation)
    names = rows["case"].fillna("") if "case" in rows else pd.Series("", rows.index)
    columns = [*data_settings(rows), "contamination", "size", "fraction"]
    parts = pd.DataFrame({column: in_words(rows, column, presentation) for column in columns})
    keys = ["variant", "contamination", "size", "fraction"]
    ranks = rows[keys].assign(name=names).apply(lambda key: pd.factorize(key)[0])
    if names.any():  # in the order of the file, as far as the stored order keeps that
        in_file = names.map({name: index for index, name in enumerate(presentation.cases)})
        ranks["name"] = in_file.fillna(ranks["name"])
        keys = ["name", "contamination", "variant", "size", "fraction"]
    order = ranks.sort_values(keys).index
    parts, names = parts.loc[order], names[order]
    is_shown = pd.Series({column: not is_shared(rows, column) for column in parts})
    is_shown &= parts.nunique() > 1
    is_shown["contamination"] |= len(rows) == 1
    if parts.loc[:, is_shown].assign(name=names).duplicated().any():
        is_shown = parts.nunique() > 1
    varying = parts.loc[:, is_shown]
    labels = pd.concat([_labels(name, some) for name, some in varying.groupby(names, sort=False)])
    lines = [list(labels[order])] if names.any() else [list(varying[key]) for key in varying]
    position = cells["design"].map({design: i for i, design in enumerate(rows["design"][order])})
    return Axis(position, [line for line in lines if any(line)], list(labels[order]))


def _labels(name: str, parts: pd.DataFrame) -> pd.Series:
    """Label the designs of one case. Its name stands for all that they share."""
    if name:
        parts = parts.loc[:, parts.nunique() > 1]
        # The contamination says whether there is a fraction, a jitter and so on.
        if "contamination" in parts:
            follows = parts.groupby("contamination").nunique().max() == 1
            parts = parts.drop(columns=follows.index[follows])
    parts = parts[sorted(parts, key=lambda key: key != "contamination")]
    texts = [", ".join(filter(None, row)) for row in parts.to_numpy()]
    # The name of a block says which kind it is: "a09", not "correlation=a09".
    texts = [text.replace("correlation=", "").replace("distribution=", "") for text in texts]
    return pd.Series([": ".join(filter(None, [name, text])) for text in texts], parts.index)


def caption(rows: pd.DataFrame, presentation: Presentation) -> str:
    """Say what a reader must know of some rows: their settings, replicates and gaps."""
    sentences = [shared_settings(rows, presentation), effort(rows, presentation)]
    for label in rows.loc[rows["fraction"] > 0, "contamination"].unique():
        sentences.append(presentation.declared("contamination", label, "caption", ""))
    for column, words in [
        ("undefined", "Fits whose metric is undefined are left out"),
        ("breakdowns", "Fits that collapsed, whose loss is infinite, are breakdowns"),
    ]:
        counts = rows.groupby("series", sort=False)[column].sum() if column in rows else {}
        if listed := ", ".join(f"{n:.0f} of {label}" for label, n in counts.items() if n):
            sentences.append(f"{words}: {listed}.")
    sizes = set(rows[["n", "p"]].itertuples(False, None))
    sentences += [
        f"{gap['estimator']} cannot fit n = {gap['n']} and p = {gap['p']}: {gap['reason']}."
        for gap in presentation.unfit
        if (gap["n"], gap["p"]) in sizes or gap.get("nothing_fits")
    ]
    keys = ["contamination", "n", "p", "fraction"]
    present = set(rows[keys].itertuples(False, None))
    counted = []
    for facts in presentation.outliers:
        if tuple(facts[key] for key in keys) in present:
            kind = presentation.title("contamination", facts["contamination"])
            size = f" at n={facts['n']}, p={facts['p']}" if len(sizes) > 1 else ""
            counted.append(f"{percent(facts['fraction'])} of {kind}{size} is {facts['count']}")
    sentences += [f"After rounding, {'; '.join(counted)}."] if counted else []
    return " ".join(filter(None, sentences))


def effort(rows: pd.DataFrame, presentation: Presentation) -> str:
    """Say how many replicates stand behind some rows, and whether the study is cut short."""
    least, most = rows["replicates"].min(), rows["replicates"].max()
    text = f"{least} replicates" if least == most else f"{least} to {most} replicates"
    ks = set(rows["k"].dropna()) if "details" not in rows else set()
    grid = ""
    if len(ks) > 1:
        counts = rows.dropna(subset="k").groupby("design")["k"].nunique()
        span = f"from {min(ks):g} to {max(ks):g}"
        grid = f", {len(ks)} values of k {span}"
        grid = grid if counts.min() == len(ks) else f", and each design's own values of k {span}"
    if "planned" in rows and (rows["replicates"] < rows["planned"]).any():
        return f"Unfinished run: {text}{grid}. The plan is {rows['planned'].max():.0f} replicates."
    if rows["is_rough"].any():
        text = f"{most} replicates focused on each curve's peak and from {least} elsewhere"
    full = presentation.report.get("full", {"replicates": 0, "k": []})
    if most < full["replicates"] or (ks and not ks >= set(full["k"])):
        whole = f" and k = {min(full['k']):g}..{max(full['k']):g}" if ks and full["k"] else ""
        return (
            f"Reduced study: {text}{grid}. The full one has {full['replicates']}{whole}, and can "
            "show breakdowns that are too rare to occur here."
        )
    return f"{text}{grid}."
