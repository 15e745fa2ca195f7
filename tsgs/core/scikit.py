"""The one module that uses scikit-learn's private names: those that check parameters."""

import functools
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from sklearn.utils._param_validation import (
    Interval,
    Options,
    StrOptions,
    validate_parameter_constraints,
)


def between(low: float, high: float | None, closed: str = "neither") -> list[Any]:
    """Allow the real numbers in an interval."""
    return [Interval(Real, low, high, closed=closed)]


def one_of(choices: Iterable[Any]) -> list[Any]:
    """Allow these strings, or these integers."""
    allowed = set(choices)
    is_text = all(isinstance(choice, str) for choice in allowed)
    return [StrOptions(allowed) if is_text else Options(Integral, allowed)]


COUNT = [Interval(Integral, 1, None, closed="left")]
POSITIVE, PROBABILITY = between(0, None), between(0, 1)
SEED = ["random_state", np.random.Generator]


class Checked:
    """A mixin for an estimator that lists what each parameter may be."""

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {}

    @classmethod
    @functools.cache  # reading the signature at every fit is slow
    def _get_param_names(cls) -> Any:
        return super()._get_param_names()  # type: ignore[misc]


def check_parameters(estimator: Any) -> None:
    """Raise an error that names a wrong parameter, if the estimator says what it allows."""
    if not hasattr(estimator, "_parameter_constraints"):
        return
    if not isinstance(estimator, Checked):
        estimator._validate_params()
        return
    cls: Any = type(estimator)
    for name in cls._get_param_names():
        value = getattr(estimator, name)
        is_plain = value is None or type(value) in (bool, int, float, str)
        (_check_plain if is_plain else _check)(cls, name, value)


def _check(cls: Any, name: str, value: Any) -> None:
    validate_parameter_constraints(cls._parameter_constraints, {name: value}, cls.__name__)


_check_plain = functools.lru_cache(256, typed=True)(_check)  # checking costs a tenth of a small fit
