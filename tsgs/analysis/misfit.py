"""Advice on why rows are outlying: codes for missing values, skew, groups and runs."""

import shlex
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from tsgs.analysis.model import Model, Request, fit_model, sample_of
from tsgs.core.arrays import Floats, Mask
from tsgs.core.formatting import percent
from tsgs.core.validation import listed
from tsgs.outliers.assessment import Assessment
from tsgs.outliers.calibration import Calibration
from tsgs.preprocessing import skewed_columns
from tsgs.reading.columns import each_column

_OUTERMOST = 3  # distinct values at each end may be codes, as 97, 98 and 99 are in surveys
_NEAREST = 10  # steps between the next distinct values show what a usual step is
_APART = 3  # times the usual step, which a series such as 1, 2, 5, 10 does not exceed
_BESIDE = 8  # values within a gap's width of it; with fewer, it may well be empty by chance
_ODDS = 1000  # against so many equal values beyond the gap
_ROUTINE = 0.04  # the share of outlying rows, above the level's, that errors commonly give
_SIGNIFICANCE = 0.01
_SUBSTANTIAL = 1 / 3  # the least share of the outlying rows that a cause accounts for


class Code(NamedTuple):
    """A suspect value, and its count in each column where it lies apart."""

    value: float
    counts: dict[str, int]
    is_ordinary_elsewhere: bool
    end: str | None  # "minimum" or "maximum" if it is that of a column, and not negative

    def notice(self) -> str:
        """Return the sentence for the user."""
        text = repr(self.value).removesuffix(".0")
        flags = [f"--na {shlex.quote(f'{name}={text}')}" for name in self.counts]
        flag = " ".join(flags) if self.is_ordinary_elsewhere else f"--na={text}"
        columns = listed("column", (f"{name!r} ({n:,} cells)" for name, n in self.counts.items()))
        total = f", {sum(self.counts.values()):,} cells in all" if len(self.counts) > 1 else ""
        limit = {
            "minimum": "a detection limit, for which --na is wrong: it would fill in higher values",
            "maximum": "a ceiling, for which --na is wrong: it would fill in lower values",
        }.get(self.end or "")
        doubt = f"A repeated {self.end} may also be a true value or {limit}. " if limit else ""
        return (
            f"{text} looks like a code for missing values in {columns}{total}: it is repeated "
            f"and lies apart from the rest. It was read as a number. "
            f"{doubt}If it is a code, use {flag}"
        )


def find_codes(values: pd.DataFrame) -> list[Code]:
    """Return the suspect values of a table, the commonest first."""
    found = each_column(_codes_in, [column.to_numpy() for _, column in values.items()])
    counts: dict[float, dict[str, int]] = {}
    for name, codes in zip(values, found, strict=True):
        for value, count in codes.items():
            counts.setdefault(value, {})[name] = count
    noticed = []
    for value, columns in sorted(counts.items(), key=lambda item: -sum(item[1].values())):
        is_ordinary_elsewhere = int((values == value).any().sum()) > len(columns)
        ends = {"minimum": values[list(columns)].min(), "maximum": values[list(columns)].max()}
        end = next(
            (word for word, some in ends.items() if value >= 0 and (some == value).any()), None
        )
        noticed.append(Code(value, columns, is_ordinary_elsewhere, end))
    return noticed


def _rows_with_codes(values: pd.DataFrame, codes: list[Code]) -> Mask:
    marked = np.zeros(len(values), bool)
    for code in codes:
        for name in code.counts.keys() & set(values.columns):
            marked |= values[name].to_numpy() == code.value
    return marked


def _codes_in(column: Floats) -> dict[float, int]:
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    return _codes_at_start(values, counts) | _codes_at_start(values[::-1], counts[::-1])


@np.errstate(over="ignore")
def _codes_at_start(values: Floats, counts: np.ndarray) -> dict[float, int]:
    """Return the repeated values that a gap separates from the rest of some sorted values.

    A gap of g usual steps could hold g values, so k true values beyond it would all be equal with
    a chance of about g^(1 - k). Counts and rounded values repeat too, but leave no gap. Where
    the values next to the gap are scattered and yet repeated, as in a replicated experiment, k
    counts such sets of replicates.
    """
    steps, codes = np.abs(np.diff(values[: _OUTERMOST + _NEAREST + 1])), {}
    for last in range(min(_OUTERMOST, (len(values) - 1) // 2)):
        inner = steps[last + 1 :][:_NEAREST]
        beside = counts[last + 1 :][np.abs(values[last + 1 :] - values[last + 1]) <= steps[last]]
        if steps[last] > _APART * max(inner[0], inner.mean()) and beside.sum() >= _BESIDE:
            is_scattered = inner.mean() > 2 * inner.min()
            replicates = np.median(counts[last + 1 :][:_NEAREST]) if is_scattered else 1
            gap = min(steps[last] / inner.mean(), 1e300)
            log_odds = (counts[: last + 1] / replicates - 1) * np.log(gap)
            for i in np.flatnonzero(log_odds > np.log(_ODDS)):
                codes[float(values[i]) + 0.0] = int(counts[i])
    return codes


class Diagnosis(NamedTuple):
    """What the outlying rows of a table have in common."""

    alerts: list[str]  # that far more rows are outlying than the level allows, and the causes
    remarks: list[str]  # the patterns that do not account for a substantial share of them


class Pattern(NamedTuple):
    """A sentence about some outlying rows, and their number."""

    text: str
    rows: int


def diagnose(
    subject: str,
    X: pd.DataFrame,
    found: Assessment,
    level: float,
    codes: list[Code],
    categories: dict[str, Any],
    skew: Pattern | None = None,
) -> Diagnosis:
    """Look for patterns among the outlying rows, and sort them into causes and remarks."""
    outlying, coded = found.outlying, _rows_with_codes(X, codes)
    levels, runs = _levels(categories, outlying), _runs(X.index, outlying, coded)
    if levels and runs and runs.rows <= levels.rows:  # In a sorted table, a level is also a run.
        runs = None
    # Skew and groups are never routine, so with either of them any significant excess counts.
    if not _exceeds(X, outlying, 1 - level + (0 if skew or levels else _ROUTINE)):
        return Diagnosis([], [p.text for p in (levels, runs) if p])
    count = int(outlying.sum())
    patterns = [_codes(outlying, coded), skew, _columns(X, found), levels, runs]
    causes = [p.text for p in patterns if p and p.rows >= _SUBSTANTIAL * count]
    first, *others = causes or [
        "No skew, group or run explains them, so either many cells are wrong or the data are far "
        "from normal."
    ]
    alert = (
        f"The model {'does' if causes else 'may'} not fit {subject}: {count:,} of {len(X):,} rows "
        f"({count / len(X):.0%}) are outlying, far more than the {percent(1 - level)} that clean "
        f"data would give. {first}"
    )
    return Diagnosis([alert, *others], [p.text for p in patterns if p and p.text not in causes])


def skew(model: Model, request: Request) -> Pattern | None:
    """If the table has too many outlying rows, see whether it has far fewer once transformed."""
    X, outlying = model.table, model.assessment.outlying
    if request.transform or not _exceeds(X, outlying, 1 - request.level):
        return None
    if not (skewed := list(X.columns[skewed_columns(X.to_numpy())])):
        return None
    rows = sample_of(X)
    # The estimator stays the same, though --transform might let 2SGS fit what MRCD has fitted.
    same = request._replace(method=model.method, for_few_rows=None, transform=True)
    is_exact = rows is X and model.method is request.method
    before = int(outlying.sum())

    def outlying_by(cutoffs: Calibration | None) -> int:
        return round(float(fit_model(rows, same, cutoffs).assessment.outlying.mean()) * len(X))

    try:
        # New cut-offs take long to simulate, so first look for a gain with the old ones.
        is_simulated = rows is X and model.calibration.simulated_rows > 0
        if is_simulated and outlying_by(model.calibration) >= before:
            return None
        after = outlying_by(None)
    except ValueError:
        return None
    if before - after < _SUBSTANTIAL * before:
        return None
    return Pattern(
        f"Skew may make true values look outlying in {listed('column', map(repr, skewed))}. With "
        f"--transform, {'' if is_exact else 'about '}{after:,} of the rows would be outlying "
        f"instead of {before:,}.",
        before - after,
    )


def _codes(outlying: Mask, coded: Mask) -> Pattern | None:
    count = int((coded & outlying).sum())
    text = f"{count:,} of the outlying rows hold what looks like a code for missing values."
    return Pattern(text, count) if count else None


def _columns(X: pd.DataFrame, found: Assessment) -> Pattern | None:
    """Find the columns that are mostly flagged, as in new rows after a change of units."""
    chosen = 2 * found.cells.flagged.sum(axis=0) > X.count().to_numpy()
    if not chosen.any():
        return None
    text = (
        f"Most cells of {listed('column', map(repr, X.columns[chosen]))} are flagged, so the units "
        "or the way of measuring may have changed."
    )
    return Pattern(text, int((found.cells.flagged[:, chosen].any(axis=1) & found.outlying).sum()))


def _levels(categories: dict[str, Any], outlying: Mask) -> Pattern | None:
    """Find the column in which levels that are at least 2/3 outlying hold most outlying rows."""
    patterns = []
    for name, values in categories.items():
        table = pd.Series(outlying).groupby(values).agg(["sum", "size"])
        hits, sizes = table["sum"].to_numpy(), table["size"].to_numpy()
        chance = len(categories) * len(table) * bdtrc(hits - 1, sizes, outlying.mean())
        chosen = table[(3 * hits >= 2 * sizes) & (chance < _SIGNIFICANCE)]
        if chosen["sum"].sum() >= max(_SUBSTANTIAL * outlying.sum(), 1):
            count, size = (int(total) for total in chosen.sum())
            names = listed("level", map(repr, chosen.index))
            text = (
                f"{count:,} of the outlying rows belong to {names}"
                f" of column {name!r}, which has {size:,} such rows. To fit each level by itself, "
                f"use --by {shlex.quote(name)}"
            )
            patterns.append(Pattern(text, count))
    return max(patterns, key=lambda pattern: pattern.rows, default=None)


def _runs(labels: Any, outlying: Mask, coded: Mask) -> Pattern | None:
    """Find the runs of outlying rows that neither chance nor a code for missing values explains."""
    edges = np.flatnonzero(np.diff(outlying, prepend=False, append=False)).reshape(-1, 2)
    lengths, n = edges[:, 1] - edges[:, 0], len(outlying)
    others = np.maximum(outlying.sum() - lengths, 1) / np.maximum(n - lengths, 1)
    rare = (lengths >= 4) & (n * others**lengths < _SIGNIFICANCE)
    rare[rare] = [coded[first:end].mean() <= 0.5 for first, end in edges[rare]]
    longest = sorted(sorted(edges[rare].tolist(), key=lambda run: run[0] - run[1])[:5])
    spans = "; ".join(f"{labels[first]} to {labels[end - 1]}" for first, end in longest)
    text = (
        f"Consecutive rows are all outlying: {spans}. If the rows are in order of time, something "
        "may have changed during that run."
    )
    return Pattern(text, int(lengths[rare].sum())) if spans else None


def _exceeds(X: pd.DataFrame, outlying: Mask, rate: float) -> bool:
    """Return whether significantly more than a share of the rows with data are outlying."""
    n = int(X.notna().any(axis=1).sum())
    return bool(outlying.any() and bdtrc(int(outlying.sum()) - 1, n, rate) < _SIGNIFICANCE)
