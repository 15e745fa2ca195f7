"""One fit of any estimator, with a record of whatever happens."""

import time
import warnings
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tsgs.core.arrays import Floats, Mask
from tsgs.core.covariance import cholesky
from tsgs.core.errors import one_line, raise_if_interrupted
from tsgs.study.blocks import Block
from tsgs.study.sampling import seed_global_state
from tsgs.study.signatures import instantiate


class Fit(NamedTuple):
    """The outcome of one fit: an estimate or a failure."""

    covariance: Floats | None = None
    location: Floats | None = None
    flagged: Mask | None = None
    seconds: float = np.nan
    converged: bool = True
    warning: str | None = None
    failure: str | None = None


def fit_once(block: Block, X: Floats, seed: int) -> Fit:
    """Fit one estimator to a copy of X; never raise on its behalf."""
    seed_global_state(block, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        try:
            fit = _estimate(block, X.copy(), seed % 2**32)
            fit = fit._replace(seconds=time.process_time() - start)
            _check(fit, X.shape)
        except (Exception, SystemExit) as error:
            raise_if_interrupted(error)
            fit = Fit(seconds=time.process_time() - start, failure=one_line(error))
    if not caught:
        return fit
    messages = dict.fromkeys(one_line(w.message) for w in caught)  # type: ignore[arg-type]
    stalled = any(issubclass(w.category, ConvergenceWarning) for w in caught)
    return fit._replace(warning="; ".join(messages)[:1000], converged=fit.converged and not stalled)


def _estimate(block: Block, X: Floats, seed: int) -> Fit:
    if hasattr(block.plugin, "fit"):
        estimator = instantiate(block.plugin, block.params | dict.fromkeys(block.wants, seed))
        estimator.fit(X)
        covariance, location = estimator.covariance_, getattr(estimator, "location_", None)
        flagged = getattr(estimator, "flagged_cells_", None)
        converged = bool(getattr(estimator, "converged_", True))
    else:
        result = block(X=X, rng=np.random.default_rng(seed), random_state=seed)
        is_pair = isinstance(result, tuple | list) and len(result) == 2 and np.ndim(result[1]) == 2
        location, covariance = result if is_pair else (None, result)
        flagged, converged = None, True
    return Fit(
        np.asarray(covariance, dtype=np.float64),
        None if location is None else np.asarray(location, dtype=np.float64),
        None if flagged is None else np.asarray(flagged, dtype=bool),
        converged=converged,
    )


def _check(fit: Fit, shape: tuple[int, ...]) -> None:
    p = shape[1]
    assert fit.covariance is not None
    if fit.covariance.shape != (p, p):
        raise ValueError(f"The estimate must have shape {(p, p)}, not {fit.covariance.shape}.")
    cholesky(fit.covariance, "estimate")
    if fit.location is not None and not (
        fit.location.shape == (p,) and np.isfinite(fit.location).all()
    ):
        raise ValueError(f"The location must be {p} finite numbers.")
