"""Configuring one estimator by name, outside any study."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

from tsgs.core.arrays import Floats
from tsgs.core.errors import StudyError
from tsgs.estimators.adapter import Adapter
from tsgs.estimators.base import Estimator
from tsgs.study.config.blocks import chosen_blocks
from tsgs.study.config.numbers import single_number
from tsgs.study.config.settings import load_config
from tsgs.study.execution.fit import fit_once
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.signatures import instantiate


def single_estimator(name: str, overrides: Sequence[str]) -> tuple[str, Estimator]:
    """Return an estimator and its label. In overrides, `alpha=` is short for the full key."""
    for text in overrides:
        if "=" not in text:
            raise StudyError(f"{text!r} is not key=value. Only one file is fitted at a time.")
    full = [
        text if text.startswith(("estimator.", "seed=")) else f"estimator.{name}.{text}"
        for text in (text.lstrip("+") for text in overrides)
    ]
    config = load_config(None, full, {"estimators": [name]})
    block, *others = chosen_blocks(config, "estimator")
    if others:
        raise StudyError("A fit takes one value for each parameter, not a sweep.")
    seed = single_number(config, "seed")
    if isinstance(block.plugin, type) and issubclass(block.plugin, Estimator):
        return block.label, instantiate(block.plugin, block.arguments({"random_state": seed}))
    return block.label, Adapter(functools.partial(_fit_plugin, block, seed))


def _fit_plugin(block: Block, seed: int, X: Floats) -> tuple[Any, Any, Any]:
    fit = fit_once(block, X, seed)
    if fit.failure:
        raise StudyError(f"{block.label} failed. {fit.failure}")
    if fit.warning:
        warnings.warn(fit.warning, stacklevel=1)
    return fit.covariance, fit.location, fit.flagged
