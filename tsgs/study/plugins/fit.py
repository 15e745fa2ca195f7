"""Running one fit of any estimator, with a record of whatever it returns or whatever happens."""

import contextlib
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import psutil

from tsgs.core.arrays import Floats, Mask
from tsgs.core.code_hash import PACKAGE
from tsgs.core.covariance import cholesky, require_finite, require_symmetric
from tsgs.core.errors import (
    BreakdownError,
    Failure,
    FailureKind,
    StudyError,
    one_line,
    raise_unless_plugins_fault,
)
from tsgs.core.inverse import inverse
from tsgs.study.plugins.block import Block, instantiate
from tsgs.study.plugins.r_bridge import seconds_in_r
from tsgs.study.plugins.sampling import as_array, seed_generators

# Windows counts CPU time in ticks that are longer than many a fit.
_CPU_TICK = 1 / 64 if sys.platform == "win32" else 0.0
_BRIEF = 2e-4  # seconds; for so short a fit, asking the system costs more than it can correct
_SYNONYMS = {"estimate": "covariance", "flagged_cells": "flagged"}
_PROPERTIES = ("covariance_", "precision_", "location_", "flagged_cells_", "converged_")


class Fit(NamedTuple):
    """The outcome of one fit: the values that it returned by name, or a failure."""

    values: dict[str, Any]
    seconds: float = np.nan
    converged: bool = True
    warning: str | None = None
    failure: Failure | None = None

    @property
    def covariance(self) -> Floats | None:
        """The estimate, which may be the inverse of a precision matrix."""
        if "covariance" not in self.values and np.ndim(self.values.get("precision", 0)) == 2:
            return inverse(self.values["precision"], "precision")
        return self.values.get("covariance")

    @property
    def location(self) -> Floats | None:
        """The estimated centre, if there is one."""
        return self.values.get("location")

    @property
    def flagged(self) -> Mask | None:
        """The suspect cells, if the estimator marks any."""
        return self.values.get("flagged")

    @property
    def extras(self) -> dict[str, float]:
        """Those of its values that are single numbers."""
        return {k: float(v) for k, v in self.values.items() if isinstance(v, Real | np.bool_)}


def fit_once(
    block: Block,
    X: Floats,
    seed: int,
    sample: Mapping[str, Any] | None = None,
    *,
    reraise: bool = False,
) -> Fit:
    """Fit one estimator to a copy of X. Its errors become the fit's failure, unless `reraise`.

    `sample` holds what is known of a simulated table. Any other table is fitted for its
    covariance, so there the fit must give one that is positive definite.
    """
    if block.is_oracle and sample is None:
        raise StudyError(f"{block.label} asks for the truth, which only simulated data have.")
    available = {**(sample or {}), "X": X, "random_state": seed % 2**32}
    available |= seed_generators(block, seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        elapsed = _stopwatch()
        try:
            result = _call(block, available)
            seconds = elapsed()
            values = _checked(_by_name(result), X.shape)
            if block.is_builtin:  # it is only the inverse, and need not be stored
                values.pop("precision", None)
            fit = Fit(values, seconds, bool(values.get("converged", True)))
            if sample is None:
                _require_covariance(fit)
        except (Exception, SystemExit) as error:
            raise_unless_plugins_fault(error)
            if reraise:
                raise
            kind = FailureKind.BREAKDOWN if isinstance(error, BreakdownError) else FailureKind.ERROR
            fit = Fit(
                {}, elapsed(), failure=Failure(kind, one_line(error), format_traceback(error))
            )
    if not caught:
        return fit
    messages = dict.fromkeys(one_line(w.message) for w in caught)  # type: ignore[arg-type]
    # By name, since the seconds of importing scikit-learn would count against the timeout.
    stalled = any(c.__name__ == "ConvergenceWarning" for w in caught for c in w.category.__mro__)
    return fit._replace(warning="; ".join(messages)[:1000], converged=fit.converged and not stalled)


def format_traceback(error: BaseException) -> str:
    """Return an error's traceback from where the study called the plug-in."""
    frame, engine = error.__traceback__, str(PACKAGE / "study")
    while frame and frame.tb_frame.f_code.co_filename.startswith(engine):
        frame = frame.tb_next
    return "".join(traceback.format_exception(type(error), error, frame))[-10_000:]


def _stopwatch() -> Callable[[], float]:
    """Return a function for the CPU time from now on. Within one tick, the wall clock decides."""
    cpu_start, wall_start = _cpu_seconds(), time.perf_counter()

    def elapsed() -> float:
        if (wall := time.perf_counter() - wall_start) < _BRIEF:
            return wall
        cpu = _cpu_seconds() - cpu_start
        return min(max(wall, cpu - _CPU_TICK), cpu + _CPU_TICK)

    return elapsed


def _cpu_seconds() -> float:
    """Return the time of this process, its R, and its children that are pooled or have ended."""
    pooled = 0.0
    for child in multiprocessing.active_children():  # which also collects those that have ended
        with contextlib.suppress(psutil.Error):
            own = psutil.Process(child.pid).cpu_times()
            pooled += own.user + own.system + own.children_user + own.children_system
    times = os.times()
    ended = times.children_user + times.children_system
    return time.process_time() + pooled + ended + seconds_in_r()


def _call(block: Block, available: dict[str, Any]) -> Any:
    if not hasattr(block.loaded.plugin, "fit"):
        return block(available)
    arguments = block.arguments(available)
    table, *others = (name for name in block.asks if name != "random_state")
    X, for_fit = arguments.pop(table), {name: arguments.pop(name) for name in others}
    estimator = instantiate(block.loaded.plugin, arguments)
    estimator.fit(X, **for_fit)
    return estimator


def _by_name(result: Any) -> Mapping[str, Any]:
    """Return the values in any of the forms that an estimator may give."""
    if type(result) is np.ndarray:
        return {"covariance": result}
    if isinstance(result, Mapping) and result:
        return result
    if hasattr(result, "covariance_") or hasattr(result, "fit"):
        fitted = [name for name in getattr(result, "__dict__", {}) if name[-1] == "_" != name[0]]
        names = [name for name in [*fitted, *_PROPERTIES] if hasattr(result, name)]
        if not names:
            raise ValueError("After fit(X), the estimator must have an attribute like covariance_.")
        return {name[:-1]: getattr(result, name) for name in names}
    dimensions = [np.ndim(part) for part in result] if isinstance(result, tuple | list) else []
    fields = getattr(result, "_fields", ())
    if len(dimensions) == 2 and dimensions[1] == 2 and "precision" not in fields:
        return {"location": result[0], "covariance": result[1]}
    if fields:
        return dict(zip(fields, result, strict=True))
    if result is None or isinstance(result, Mapping) or 2 in dimensions:
        raise ValueError(
            "An estimator must return a covariance, (location, covariance) in that order, or a "
            f"dict of values, not {'None' if result is None else f'this {type(result).__name__}'}."
        )
    return {"covariance": result}


def _checked(returned: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """Check the form of the values that mean something to the study. Each metric asks for more."""
    n, p = shape
    values = {str(name): as_array(value) for name, value in returned.items() if value is not None}
    for synonym, name in _SYNONYMS.items():
        if synonym in values and name not in values and np.ndim(values[synonym]) == 2:
            values[name] = values.pop(synonym)
    # A precision is checked only where it stands for the estimate. A single number is a rate.
    name, word = ("covariance", "estimate") if "covariance" in values else ("precision",) * 2
    if name in values and (name == "covariance" or np.ndim(values[name])):
        matrix = values[name] = np.asarray(values[name], dtype=np.float64)
        if (found := matrix.shape) != (p, p):
            hint = " Rows are observations: use np.cov(X, rowvar=False)." if found == (n, n) else ""
            raise ValueError(f"The {word} must have shape {(p, p)}, not {found}.{hint}")
        require_finite(matrix, word)
    if "covariance" in values:
        require_symmetric(values["covariance"], "estimate")
    if "location" in values:
        location = values["location"] = np.asarray(values["location"], dtype=np.float64)
        if location.shape != (p,) or not np.isfinite(location).all():
            raise ValueError(f"The location must be {p} finite numbers.")
    if "flagged" in values:
        values["flagged"] = np.asarray(values["flagged"], dtype=bool)
        if (found := values["flagged"].shape) != shape:
            warnings.warn(f"Flags of shape {found} are ignored; X has {shape}.", stacklevel=1)
            del values["flagged"]
    return values


def _require_covariance(fit: Fit) -> None:
    if (covariance := fit.covariance) is None:
        raise ValueError(f"A covariance is needed, but it returns only {', '.join(fit.values)}.")
    cholesky(covariance, "estimate")
