"""Running one fit of any estimator, with a record of whatever happens."""

import contextlib
import multiprocessing
import os
import time
import traceback
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import psutil
from sklearn.exceptions import ConvergenceWarning

from tsgs.core.arrays import Floats
from tsgs.core.code_hash import PACKAGE
from tsgs.core.covariance import cholesky
from tsgs.core.errors import StudyError, one_line, raise_unless_plugins_fault
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.r.method import seconds_in_r
from tsgs.study.plugins.sampling import Sample
from tsgs.study.plugins.seeding import seeded
from tsgs.study.plugins.signatures import ORACLE_ARGUMENTS, instantiate
from tsgs.study.storage.records import Fit

_ATTRIBUTES = {"covariance": "covariance_", "location": "location_", "flagged": "flagged_cells_"}


def fit_once(
    block: Block, X: Floats, seed: int, sample: Sample | None = None, *, reraise: bool = False
) -> Fit:
    """Fit one estimator to a copy of X. Its errors become the fit's failure, unless `reraise`."""
    available = {"X": X.copy(), "random_state": seed % 2**32}
    if block.is_oracle:
        if sample is None:
            raise StudyError(f"{block.label} asks for the truth, which only simulated data have.")
        available |= {key: np.array(getattr(sample, key)) for key in ORACLE_ARGUMENTS}
    with seeded(block, seed), warnings.catch_warnings(record=True, action="always") as caught:
        start = _cpu_seconds()
        try:
            result = _call(block, available)
            seconds = _cpu_seconds() - start
            fit = _as_fit(result)._replace(seconds=seconds)
            _check(fit, X.shape)
            if fit.flagged is not None and fit.flagged.shape != X.shape:
                message = f"Flags of shape {fit.flagged.shape} are ignored; X has {X.shape}."
                warnings.warn(message, stacklevel=1)
                fit = fit._replace(flagged=None)
        except (Exception, SystemExit) as error:
            raise_unless_plugins_fault(error)
            if reraise:
                raise
            seconds = _cpu_seconds() - start
            fit = Fit(seconds=seconds, failure=one_line(error), traceback=format_traceback(error))
    if not caught:
        return fit
    messages = dict.fromkeys(one_line(w.message) for w in caught)  # type: ignore[arg-type]
    stalled = any(issubclass(w.category, ConvergenceWarning) for w in caught)
    return fit._replace(warning="; ".join(messages)[:1000], converged=fit.converged and not stalled)


def format_traceback(error: BaseException) -> str:
    """Return an error's traceback from where the study called the plug-in."""
    frame, engine = error.__traceback__, str(PACKAGE / "study")
    while frame and frame.tb_frame.f_code.co_filename.startswith(engine):
        frame = frame.tb_next
    return "".join(traceback.format_exception(type(error), error, frame))[-10_000:]


def _cpu_seconds() -> float:
    """Return the time of this process, its R, and its children that are pooled or have ended."""
    pooled = 0.0
    for child in multiprocessing.active_children():  # which also collects those that have ended
        with contextlib.suppress(psutil.Error):
            pooled += sum(psutil.Process(child.pid).cpu_times()[:4])
    times = os.times()
    ended = times.children_user + times.children_system
    return time.process_time() + pooled + ended + seconds_in_r()


def _call(block: Block, available: dict[str, Any]) -> Any:
    if not hasattr(block.plugin, "fit"):
        return block(rng=np.random.default_rng(available["random_state"]), **available)
    arguments = block.arguments(available)
    for_fit = {key: arguments.pop(key) for key in ORACLE_ARGUMENTS & set(block.injected_arguments)}
    estimator = instantiate(block.plugin, arguments)
    estimator.fit(available["X"], **for_fit)
    if not hasattr(estimator, "covariance_"):
        raise ValueError("After fit(X), the estimator must have the attribute covariance_.")
    return estimator


def _as_fit(result: Any) -> Fit:
    parts = _named_parts(result)
    location, flagged = parts.get("location"), parts.get("flagged")
    return Fit(
        np.asarray(parts["covariance"], dtype=np.float64),
        None if location is None else np.asarray(location, dtype=np.float64),
        None if flagged is None else np.asarray(flagged, dtype=bool),
        converged=bool(parts.get("converged", True)),
        extras={str(k): float(v) for k, v in parts.items() if isinstance(v, Real | np.bool_)},
    )


def _named_parts(result: Any) -> Mapping[str, Any]:
    if hasattr(result, "covariance_"):
        stored = getattr(result, "__dict__", {})
        parts = {name[:-1]: v for name, v in stored.items() if name[-1] == "_" != name[0]}
        parts["converged"] = getattr(result, "converged_", True)
        return parts | {part: getattr(result, name, None) for part, name in _ATTRIBUTES.items()}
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
