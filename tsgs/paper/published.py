"""The figures printed in the paper (arXiv:1406.6031), for labelled comparison only."""

import numpy as np
import pandas as pd

from tsgs.study.config.manifest import Presentation
from tsgs.study.statistics.summary import setting_columns

_COLUMNS = [(c, p, f) for c in ("icm", "thcm") for p in (10, 20) for f in (0.05, 0.1)]
_TABLE_1 = {
    "MLE": ">500 >500 >500 >500 >500 >500 >500 >500",
    "MCD": "368.4 >500 >500 >500 1.8 10.0 5.8 130.9",
    "FS": ">500 >500 >500 >500 1.2 8.7 7.2 204.8",
    "MVE-S": ">500 >500 >500 >500 1.2 3.3 3.4 7.9",
    "HSD": "11.6 64.7 75.5 >500 1.4 4.5 4.1 14.8",
    "SnipEM": "7.4 10.2 14.2 18.3 13.9 30.9 34.8 61.4",
    "2SGS": "4.6 15.5 10.8 24.0 2.5 8.7 7.4 22.3",
}
_TABLE_2 = {
    "MLE": "1.00 1.00",
    "MCD": "0.47 0.66",
    "FS": "0.90 0.96",
    "MVE-S": "0.89 0.96",
    "HSD": "0.73 0.90",
    "SnipEM": "0.11 0.28",
    "2SGS": "0.81 0.84",
}
_SIZES = [(p, ratio * p) for p in range(5, 36, 5) for ratio in (10, 20)]
_TABLE_4 = {
    "icm_random_k": "0.03 0.04 0.12 0.17 0.40 0.60 1.03 1.88 2.52 4.58 5.08 8.47 9.30 15.64",
    "thcm_random_k": "0.03 0.04 0.10 0.13 0.28 0.40 0.73 1.06 1.62 2.45 3.26 5.16 6.13 9.79",
}

KEYS = ["estimator", "contamination", "p", "n", "fraction"]  # of the three tables below
WORST_LRT = {
    (estimator, contamination, p, 10 * p, fraction): value
    for estimator, row in _TABLE_1.items()
    for (contamination, p, fraction), value in zip(_COLUMNS, row.split(), strict=True)
}
EFFICIENCY = {
    (estimator, "clean", p, 10 * p, 0.0): value
    for estimator, row in _TABLE_2.items()
    for p, value in zip((10, 20), row.split(), strict=True)
}
SECONDS = {
    ("2SGS", contamination, p, n, 0.1): value
    for contamination, row in _TABLE_4.items()
    for (p, n), value in zip(_SIZES, row.split(), strict=True)
}

# The shares of outlying cells, pairs and cases.
CHEMICAL = {
    "MLE": ("0.007", "0.008", "0.000"),
    "Tyler": ("0.016", "0.024", "0.170"),
    "Rocke": ("0.017", "0.027", "0.302"),
    "MCD": ("0.016", "0.028", "0.283"),
    "MVE": ("0.024", "0.036", "0.283"),
    "FS": ("0.015", "0.027", "0.170"),
    "MVE-S": ("0.018", "0.030", "0.208"),
    "HSD": ("0.025", "0.038", "0.302"),
    "2SGS": ("0.021", "0.033", "0.415"),
}

_OPEN = ("seed", "contamination.icm.exact")  # the settings that the paper's text leaves open
_FIGURES = {
    ("worst", "lrt"): WORST_LRT,
    ("efficiency against MLE", "lrt"): EFFICIENCY,
    ("by size", "cpu_time"): SECONDS,
}


def beside(kind: str, rows: pd.DataFrame, presentation: Presentation) -> pd.Series:
    """Return the paper's figure for each summary row that is of the paper's design, else ""."""
    figures = _FIGURES.get((kind, rows["metric"].iloc[0]), {})
    found = [figures.get(key, "") for key in rows[KEYS].itertuples(False, None)]
    settings = [column for column in setting_columns(rows) if column not in _OPEN]
    same = rows[settings].isna().all(axis=1) & ~rows[KEYS[:2]].isin(presentation.own).any(axis=1)
    same &= {"random", "normal", "lrt", "cpu_time"}.isdisjoint(presentation.own)
    same &= "efficiency" not in kind or "MLE" not in presentation.own
    if kind == "worst" and not presentation.is_undeclared:
        for _, curve in rows[same].groupby(["series", "design"]):
            same[curve.index] = _holds_its_peak(curve)
    return pd.Series(found, rows.index, object).where(same, "")


def _holds_its_peak(curve: pd.DataFrame) -> bool:
    """Return whether a curve spans the paper's k, and has the whole numbers around its peak."""
    ks = np.sort(curve["k"])
    spans = {1, 100} <= set(ks) <= set(range(1, 101)) and (ks[1:] <= 2 * ks[:-1]).all()
    peak = curve["k"][curve["mean"].where(~curve["is_rough"]).fillna(-1).idxmax()]
    return bool(spans and (peak == 100 or {max(peak - 1, 1), peak + 1} <= set(ks)))
