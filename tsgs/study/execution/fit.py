"""One fit of any estimator, with a record of whatever happens."""

import os
import time
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tsgs.core.arrays import Floats, Mask
from tsgs.core.covariance import cholesky
from tsgs.core.errors import one_line, raise_unless_own_fault
from tsgs.study.config.blocks import Block
from tsgs.study.plugins.r.method import seconds_in_r
from tsgs.study.plugins.sampling import seed_global_state
from tsgs.study.plugins.signatures import instantiate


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
        start = _cpu_seconds()
        try:
            fit = _estimate(block, X.copy(), seed % 2**32)
            fit = fit._replace(seconds=_cpu_seconds() - start)
            _check(fit, X.shape)
        except (Exception, SystemExit) as error:
            raise_unless_own_fault(error)
            fit = Fit(seconds=_cpu_seconds() - start, failure=one_line(error))
    if not caught:
        return fit
    messages = dict.fromkeys(one_line(w.message) for w in caught)  # type: ignore[arg-type]
    stalled = any(issubclass(w.category, ConvergenceWarning) for w in caught)
    return fit._replace(warning="; ".join(messages)[:1000], converged=fit.converged and not stalled)


def _cpu_seconds() -> float:
    """Return the time of this process, of its children that have ended, and of its R."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system + seconds_in_r()


def _estimate(block: Block, X: Floats, seed: int) -> Fit:
    if hasattr(block.plugin, "fit"):
        result = instantiate(block.plugin, block.params | dict.fromkeys(block.wants, seed))
        result.fit(X)
        if not hasattr(result, "covariance_"):
            raise ValueError("After fit(X), the estimator must have the attribute covariance_.")
    else:
        result = block(X=X, rng=np.random.default_rng(seed), random_state=seed)
    parts = _named_parts(result)
    location, flagged = parts.get("location"), parts.get("flagged")
    return Fit(
        np.asarray(parts["covariance"], dtype=np.float64),
        None if location is None else np.asarray(location, dtype=np.float64),
        None if flagged is None else np.asarray(flagged, dtype=bool),
        converged=bool(parts.get("converged", True)),
    )


def _named_parts(result: Any) -> Mapping[str, Any]:
    if hasattr(result, "covariance_"):
        names = {"covariance_": "covariance", "location_": "location"}
        names |= {"flagged_cells_": "flagged", "converged_": "converged"}
        return {
            part: getattr(result, name) for name, part in names.items() if hasattr(result, name)
        }
    if isinstance(result, Mapping) and "covariance" in result:
        return result
    dimensions = [np.ndim(part) for part in result] if isinstance(result, tuple | list) else []
    if len(dimensions) == 2 and dimensions[1] == 2:
        return {"location": result[0], "covariance": result[1]}
    if result is None or isinstance(result, Mapping) or 2 in dimensions:
        raise ValueError(
            "An estimator must return a covariance, or (location, covariance) in that order, not "
            f"{'None' if result is None else f'this {type(result).__name__}'}."
        )
    return {"covariance": result}


def _check(fit: Fit, shape: tuple[int, ...]) -> None:
    n, p = shape
    assert fit.covariance is not None
    if (found := fit.covariance.shape) != (p, p):
        hint = " Rows are observations: use np.cov(X, rowvar=False)." * (found == (n, n))
        raise ValueError(f"The estimate must have shape {(p, p)}, not {found}.{hint}")
    cholesky(fit.covariance, "estimate")
    if fit.location is not None and not (
        fit.location.shape == (p,) and np.isfinite(fit.location).all()
    ):
        raise ValueError(f"The location must be {p} finite numbers.")
