"""Checking a config and expanding it into scenarios, estimators and metrics."""

import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tsgs.core.errors import StudyError, one_line, unknown
from tsgs.study.blocks import Block, chosen_blocks
from tsgs.study.config import Config, defaults
from tsgs.study.declarations import why_it_cannot_fit
from tsgs.study.presentation import Presentation
from tsgs.study.results import metric_name
from tsgs.study.sampling import MODELS, Sampler, Scenario

MAX_SCENARIOS = 100_000
MAX_FITS = 20_000_000
MAX_CELLS = 100_000_000  # of one simulated table

_RULES: dict[str, tuple[type, Callable[[Any], bool], str]] = {
    "seed": (int, lambda v: v >= 0, "a whole number of at least 0"),
    "replicates": (int, lambda v: v >= 1, "a whole number of at least 1"),
    "p": (int, lambda v: 2 <= v <= 5000, "a whole number from 2 to 5,000"),
    "n": (int, lambda v: v >= 1, "a positive whole number"),
    "n_per_p": (float, lambda v: 0 < v <= MAX_CELLS, "a number above 0 and up to 1e8"),
    "fraction": (float, lambda v: 0 <= v < 1, "at least 0 and below 1"),
    "k": (float, lambda v: True, "a finite number"),
    "jitter": (float, lambda v: v >= 0, "a number of at least 0"),
    "missing": (float, lambda v: 0 <= v < 1, "at least 0 and below 1"),
}


@dataclass(frozen=True)
class Plan:
    """Every estimator on every scenario, `replicates` times."""

    config: Config
    scenarios: list[Scenario]
    estimators: list[Block]
    metrics: list[Block]
    replicates: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of replicates, scenarios and estimators."""
        return self.replicates, len(self.scenarios), len(self.estimators)

    @functools.cached_property
    def models(self) -> list[Block]:
        """The blocks that make the data."""
        blocks = (getattr(scenario, group) for scenario in self.scenarios for group in MODELS)
        return list({block.id: block for block in blocks}.values())

    def describe(self) -> dict[str, Any]:
        """Return the design as plain values, from which results open without running any code."""
        settings, usual = self.config.settings, defaults()
        optional = ["correlation", "distribution", "jitter", "missing", "seed"]
        baselines = [e.id for e in self.estimators if e.name == settings["baseline"][0]]
        return {
            "name": self.config.name,
            "config": {key: v[0] if len(v) == 1 else v for key, v in settings.items()},
            "replicates": self.replicates,
            "plugin_folder": _relative(self.config.folders[0]),
            "shown": [key for key in optional if settings[key] != usual[key]],
            "baseline": baselines[0] if len(baselines) == 1 else None,
            "models": [block.describe() for block in self.models],
            "estimators": [block.describe() for block in self.estimators],
            "metrics": [block.describe() for block in self.metrics],
            "scenarios": [{"id": s.id, **s.describe()} for s in self.scenarios],
            "presentation": dataclasses.asdict(self._presentation()),
        }

    def _presentation(self) -> Presentation:
        metrics = [block.describe() for block in self.metrics]
        blocks = {
            "estimator": {block.label: block.declared for block in self.estimators},
            "contamination": {
                s.contamination.label: s.contamination.declared for s in self.scenarios
            },
            "metric": {metric_name(b.describe(), metrics): b.declared for b in self.metrics},
        }
        own = [b for b in [*self.estimators, *self.models, *self.metrics] if not b.is_packaged]
        # The user's files can put other blocks behind the names in a packaged experiment.
        changed = self.config.is_packaged and any(b not in self.metrics for b in own)
        report = {} if changed else self.config.report
        return Presentation(blocks, report, sorted({block.label for block in own}))


def make_plan(config: Config) -> Plan:
    """Return the plan, or refuse the config before any work starts."""
    if "data" in config.settings:
        raise StudyError(f"{config.name!r} is no Monte Carlo study. Use `tsgs run {config.name}`.")
    estimators = chosen_blocks(config, "estimator")
    baselines, names = config.settings["baseline"], [block.name for block in estimators]
    if baselines not in (defaults()["baseline"], [None], *([name] for name in names)):
        raise unknown("baseline", ",".join(map(str, baselines)), names)
    replicates = single_number(config, "replicates")
    scenarios = _scenarios(config, len(estimators) * replicates)
    _check_limits(estimators, scenarios)
    metrics = chosen_blocks(config, "metric")
    plan = Plan(config, scenarios, estimators, metrics, replicates)
    _try_sampling(plan)
    return plan


def _relative(folder: Path) -> str:
    try:
        return os.path.relpath(folder)
    except ValueError:  # another drive
        return str(folder)


def single_number(config: Config, key: str) -> Any:
    """Return the checked value of a setting that cannot be swept."""
    first, *others = _numbers(config, key)
    if others:
        raise StudyError(f"{key} takes one value, not {[first, *others]}.")
    return first


def _numbers(config: Config, key: str) -> list[Any]:
    kind, allowed, description = _RULES[key]
    for value in config.settings[key]:
        number = type(value) in (int, float) and abs(value) < math.inf
        if not (number and kind(value) == value and allowed(value)):
            raise StudyError(f"{key} must be {description}, not {value!r}.")
    # Twelve digits make 0.1 + 0.05 from a range the same setting as 0.15.
    values = (int(v) if kind is int else float(f"{v:.12g}") + 0.0 for v in config.settings[key])
    return list(dict.fromkeys(values))


def _sizes(config: Config) -> list[tuple[int, int]]:
    ps = _numbers(config, "p")
    if config.settings["n"] == [None]:
        sizes = [(p, max(round(ratio * p), 1)) for p in ps for ratio in _numbers(config, "n_per_p")]
    else:
        sizes = list(itertools.product(ps, _numbers(config, "n")))
    for p, n in sizes:
        if n * p > MAX_CELLS:
            raise StudyError(f"n = {n} and p = {p} pass the limit of {MAX_CELLS:,} cells a table.")
    return list(dict.fromkeys(sizes))


def _scenarios(config: Config, fits_each: int) -> list[Scenario]:
    seeds, sizes, missing = _numbers(config, "seed"), _sizes(config), _numbers(config, "missing")
    bases: list[list[Any]] = [
        seeds,
        sizes,
        *(chosen_blocks(config, g) for g in ("correlation", "distribution")),
    ]
    unused: dict[str, list[Any]] = {"fraction": [0.0], "jitter": [0.0], "k": [None]}
    swept = {key: _numbers(config, key) for key in unused}
    grids: list[list[list[Any]]] = [
        [[block], missing, *(swept[s] if s in block.wants.values() else unused[s] for s in unused)]
        for block in chosen_blocks(config, "contamination")
    ]
    count = sum(math.prod(map(len, bases + grid)) for grid in grids)
    if count > MAX_SCENARIOS or count * fits_each > MAX_FITS:
        raise StudyError(
            f"This study has {count:,} scenarios and {count * fits_each:,} fits; the limits are "
            f"{MAX_SCENARIOS:,} and {MAX_FITS:,}. Split it over several folders."
        )
    # Scenarios that share a clean table come together, with k changing fastest.
    return [
        Scenario(block, correlation, distribution, p, n, fraction, k, jitter, share, seed)
        for seed, (p, n), correlation, distribution in itertools.product(*bases)
        for grid in grids
        for block, share, fraction, jitter, k in itertools.product(*grid)
    ]


def _check_limits(estimators: list[Block], scenarios: list[Scenario]) -> None:
    for n, p in dict.fromkeys((s.n, s.p) for s in scenarios):
        for block in estimators:
            if reason := why_it_cannot_fit(block.plugin, n, p):
                raise StudyError(f"{block.label} cannot fit n = {n} and p = {p}: {reason}.")


def _try_sampling(plan: Plan) -> None:
    """Draw once from each combination of models, so that a wrong parameter shows up now."""
    sampler = Sampler()
    kinds = {(*(getattr(s, group).id for group in MODELS), s.p): s for s in plan.scenarios[::-1]}
    for s in kinds.values():
        try:
            sampler.draw(s, 0)
        except Exception as error:
            names = ", ".join(f"{group}={getattr(s, group).name}" for group in MODELS)
            raise StudyError(f"Cannot simulate p={s.p}, {names}: {one_line(error)}") from None
