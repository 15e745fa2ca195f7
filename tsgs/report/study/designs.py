"""Naming the designs of a table. A design is a scenario without its k."""

from typing import NamedTuple

import pandas as pd

from tsgs.core.formatting import percent
from tsgs.plot.study.labels import DESIGN_KEYS, data_settings, joined
from tsgs.study.config.manifest import Presentation


class Designs(NamedTuple):
    """The designs among some rows of a summary, in the order in which tables show them."""

    keys: list[tuple[object, ...]]  # the values of `DESIGN_KEYS`
    headings: list[list[str]]  # for a table with a column for each: a line for each setting
    labels: list[str]  # for a table with a row for each
    shared: str  # the settings that all have, for the caption


def designs_of(rows: pd.DataFrame, presentation: Presentation) -> Designs:
    """Name each design by its case, and by the settings that tell it from the others."""
    rows = rows.sort_index().drop_duplicates(DESIGN_KEYS)
    names = rows["case"].fillna("") if "case" in rows else pd.Series("", rows.index)
    parts = pd.DataFrame({key: joined(rows, [key]) for key in data_settings(rows)}, rows.index)
    parts["contamination"] = [presentation.title("contamination", c) for c in rows["contamination"]]
    parts["size"] = rows["size"]
    parts["fraction"] = [percent(fraction) if fraction else "" for fraction in rows["fraction"]]
    ranks = rows[DESIGN_KEYS].assign(name=names).apply(lambda key: pd.factorize(key)[0])
    if names.any():  # in the order of the file, as far as the stored order keeps that
        ranks["name"] = names.map({name: i for i, name in enumerate(presentation.cases)}).fillna(
            ranks["name"]
        )
    order = ranks.sort_values(
        ["name", "contamination", "variant", "size", "fraction"] if names.any() else DESIGN_KEYS
    ).index
    parts, names = parts.loc[order], names[order]

    is_shared = (parts.nunique() == 1) & (len(rows) > 1)
    shared = ", ".join(filter(None, parts.loc[:, is_shared].iloc[0]))
    varying = parts.loc[:, ~is_shared]
    labels = pd.concat([_labels(name, some) for name, some in varying.groupby(names, sort=False)])[
        order
    ]
    lines = [list(labels)] if names.any() else [list(varying[key]) for key in varying]
    keys = list(rows.loc[order, DESIGN_KEYS].itertuples(False, None))
    return Designs(keys, [line for line in lines if any(line)], list(labels), shared)


def _labels(name: str, parts: pd.DataFrame) -> pd.Series:
    """Label the designs of one case. Its name stands for all that they share."""
    if name:
        parts = parts.loc[:, parts.nunique() > 1]
        # The contamination says whether there is a fraction, a jitter and so on.
        if "contamination" in parts:
            follows = parts.groupby("contamination").nunique().max() == 1
            parts = parts.drop(columns=follows.index[follows])
    first = [key for key in ["contamination"] if key in parts]
    parts = parts[first + [key for key in parts if key not in first]]
    texts = [", ".join(filter(None, row)) for row in parts.to_numpy()]
    # The name of a block says which kind it is: "a09", not "correlation=a09".
    texts = [text.replace("correlation=", "").replace("distribution=", "") for text in texts]
    return pd.Series([": ".join(filter(None, [name, text])) for text in texts], parts.index)
