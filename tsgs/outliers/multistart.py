"""Fitting from several seeds, with a larger search than a study can afford."""

import contextlib
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from tsgs.metrics import lrt_distance

_SEARCHES = 4
_MORE_SUBSETS = 10  # times the estimator's default number, where the work allows
_WORK = 2e9  # the most subsets times n p^2 for one search
_ROWS = 20_000  # the further searches run on a sample of at most so many rows


def multistart_fit(estimator: Any, X: pd.DataFrame, *, enlarge: bool) -> Any:
    """Fit with several seeds; return the first fit that most agree with, and warn if any does not.

    With `enlarge`, each search draws more subsets. Below 5p rows it does not, since a larger search
    there only finds subsets that are flatter by chance.
    """
    (n, p), parameters = X.shape, estimator.get_params()
    larger = {}
    if enlarge and "n_subsamples" in parameters and n >= 5 * p:
        affordable = _WORK / (min(n, 2000) * p * p)
        factor = np.clip(affordable // parameters["n_subsamples"], 1, _MORE_SUBSETS)
        larger = {"n_subsamples": int(factor) * parameters["n_subsamples"]}
    fits = [clone(estimator).set_params(**larger).fit(X)]
    if not isinstance(parameters.get("random_state"), int):
        return fits[0]
    rows = X if n <= _ROWS else X.sample(_ROWS, random_state=0)
    for seed in np.random.SeedSequence(parameters["random_state"]).generate_state(_SEARCHES - 1):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            fits.append(clone(fits[0]).set_params(random_state=int(seed)).fit(rows))
    # A sample covariance is on average p (p + 1) / (2n) from the truth, so those of two independent
    # samples are twice that apart. Fits to the same rows that are closer than this agree.
    tolerance = p * (p + 1) / len(rows)
    if rows is not X:
        tolerance *= 5  # Fits to different rows also differ by chance, at times far above its mean.
    agreeing = [
        sum(lrt_distance(other.covariance_, fit.covariance_) < tolerance for other in fits)
        for fit in fits
    ]
    best = int(np.argmax(agreeing)) if rows is X else 0
    if agreeing[best] < len(fits):
        cause = "The sample is small" if n < 5 * p else "The rows may fall into groups"
        warnings.warn(
            f"Independent searches disagree: {agreeing[best]} of {len(fits)} found this fit. "
            f"{cause}, and which rows are outlying depends on the seed; compare seed=1 and seed=2.",
            stacklevel=2,
        )
    return fits[best]
