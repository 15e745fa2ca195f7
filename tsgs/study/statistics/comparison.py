"""Comparing estimators. All see the same samples, so differences are paired."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from tsgs.core.arrays import Floats
from tsgs.core.errors import StudyError, unknown
from tsgs.study.config.settings import aliases
from tsgs.study.storage import store
from tsgs.study.storage.results import (
    metric_name,
    rows_of,
    settings_of,
    study_folders,
    with_settings,
)

RISK = 0.05  # of every interval and mark
_RESAMPLES = 400


def compare(folder: str | Path, first: str, second: str, metric: str = "lrt") -> pd.DataFrame:
    """Return the mean of `first`'s metric minus `second`'s, with a row for each scenario.

    Parameters
    ----------
    folder : path
        What `run_study(out=...)`, `tsgs run` or `tsgs paper` wrote.
    first, second : str
        Labels or names of estimators; for a swept one, as in ``"2SGS (alpha=0.9)"``.
    metric : str, default="lrt"

    Returns
    -------
    DataFrame
        The settings; `difference` and its Monte Carlo standard error `mcse`, over the `pairs`
        replicates in which both have a value; and `failures`, the number in which either failed.

    Examples
    --------
    >>> import tempfile, tsgs
    >>> with tempfile.TemporaryDirectory() as out:
    ...     _ = tsgs.run_study(p=4, contamination="icm", k=20, replicates=9, out=out, jobs=1)
    ...     found = tsgs.compare(out, "2SGS", "MLE")
    >>> bool(found["difference"][0] < -2 * found["mcse"][0])
    True
    """
    frames, problems = [], [StudyError(f"{folder} holds no per-replicate results.")]
    for study in study_folders(Path(folder).expanduser()):
        design = store.read_design(study / "study.json")
        try:
            chosen = [_estimator(design, name) for name in (first, second)]
            column = _metric(design, metric)
        except StudyError as problem:  # of several studies, some may have them
            problems.insert(-1, problem)
            continue
        rows = rows_of(study, design).set_index(["scenario", "replicate"])
        a, b = (rows.loc[rows["estimator"] == index, [column, "failure"]] for index in chosen)
        gaps = (a[column] - b[column]).groupby("scenario")
        failed = (a["failure"].notna() | b["failure"].notna()).groupby("scenario").sum()
        found = pd.DataFrame(
            {
                "difference": gaps.mean(),
                "mcse": gaps.sem(),
                "pairs": gaps.count(),
                "failures": failed,
            }
        )
        settings = settings_of(design, found.index, [0] * len(found)).filter(regex="^(?!estimator)")
        frames.append(pd.concat([settings, found.reset_index(drop=True)], axis=1))
    if not frames:
        raise problems[0]
    return pd.concat(frames, ignore_index=True)


def _estimator(design: store.Design, name: str) -> int:
    blocks = design["estimators"]
    series = [with_settings(block["label"], block["shown"]) for block in blocks]
    if name in series:
        return series.index(name)
    found = [i for i, block in enumerate(blocks) if name in (block["label"], block["name"])]
    if len(found) > 1:
        raise StudyError(f"{name!r} is swept. Choose from: {'; '.join(series[i] for i in found)}.")
    if not found:
        raise unknown("estimator", name, series)
    return found[0]


def _metric(design: store.Design, name: str) -> str:
    ids = {metric_name(metric, design["metrics"]): metric["id"] for metric in design["metrics"]}
    return str(ids[known_metric(name, list(ids))])


def known_metric(name: str, present: list[str]) -> str:
    """Return a metric's name among those present, given that or the field's name for it."""
    if name not in present and (name := aliases("metric").get(name, name)) not in present:
        raise unknown("metric", name, present)
    return name


def not_worse(losses: Floats, best: Floats) -> bool:
    """Return whether a paired two-sided t test fails to put one's losses above the best's."""
    gaps = pd.Series(losses - best).dropna()
    return len(gaps) < 2 or bool(gaps.mean() <= stdtrit(len(gaps) - 1, 1 - RISK / 2) * gaps.sem())


def peak_interval(means: Floats, errors: Floats, counts: Any, n_points: int) -> tuple[float, float]:
    """Return an interval for the largest of a curve's true means.

    The largest of the observed means is too high, by the luck of whichever won. So the lower limit
    shares its risk among all `n_points` of the curve, while the upper one needs to hold only at the
    true peak. Losses are skewed to the right, so positive ones are taken on the log scale.
    """
    df = np.maximum(np.asarray(counts, float) - 1, 1)
    down, up = stdtrit(df, 1 - RISK / 2 / n_points) * errors, stdtrit(df, 1 - RISK / 2) * errors
    if (means > 0).all():
        return float(np.max(means * np.exp(-down / means))), float(
            np.max(means * np.exp(up / means))
        )
    return float(np.max(means - down)), float(np.max(means + up))


def resampled_means(values: Floats) -> Floats:
    """Return each row's mean, a column for each bootstrap sample of the replicates."""
    n = values.shape[1]
    weights = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), _RESAMPLES).T
    usable = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(usable, values, 0) @ weights / (usable @ weights.astype(float)))
