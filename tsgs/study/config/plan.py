"""Checking a config and expanding it into scenarios, estimators and metrics."""

import dataclasses
import functools
import inspect
import itertools
import math
import os
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tsgs.core.errors import StudyError, one_line, unknown
from tsgs.study.config.blocks import chosen_blocks
from tsgs.study.config.design import metric_name
from tsgs.study.config.overrides import hint_for
from tsgs.study.config.packaged import default_settings
from tsgs.study.config.presentation import Presentation
from tsgs.study.config.settings import Config
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.declarations import why_it_cannot_fit
from tsgs.study.plugins.sampling import MODELS, Sampler, Scenario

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
    "timeout": (float, lambda v: v > 0, "a positive number of seconds, or null"),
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
    timeout: float | None
    keep_estimates: bool
    is_focused: bool
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # tells one run from another
    shard: tuple[int, int] = (1, 1)  # this run makes every N-th replicate, from the I-th
    case_names: tuple[str | None, ...] = ()  # of each scenario

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of replicates, scenarios and estimators."""
        return self.replicates, len(self.scenarios), len(self.estimators)

    @functools.cached_property
    def models(self) -> list[Block]:
        """The blocks that make the data."""
        blocks = (getattr(scenario, group) for scenario in self.scenarios for group in MODELS)
        return list({block.id: block for block in blocks}.values())

    @property
    def blocks(self) -> list[Block]:
        """All of its blocks."""
        return [*self.estimators, *self.models, *self.metrics]

    def with_revisions(self, revisions: dict[str, int]) -> "Plan":
        """Return the plan with each block at its revision, which is given by its original id."""
        revised = {
            block.id: dataclasses.replace(block, revision=revisions[block.original_id])
            for block in self.blocks
            if revisions.get(block.original_id, block.revision) != block.revision
        }
        if not revised:
            return self

        def latest(block: Block) -> Any:
            return revised.get(block.id, block)

        return dataclasses.replace(
            self,
            scenarios=[
                dataclasses.replace(s, **{group: latest(getattr(s, group)) for group in MODELS})
                for s in self.scenarios
            ],
            estimators=list(map(latest, self.estimators)),
            metrics=list(map(latest, self.metrics)),
        )

    def describe(self) -> dict[str, Any]:
        """Return the design as plain values, from which results open without running any code."""
        settings, defaults = self.config.settings, default_settings()
        used = {
            key: {getattr(getattr(s, key), "name", getattr(s, key)) for s in self.scenarios}
            for key in ["correlation", "distribution", "jitter", "missing", "seed"]
        }
        # Times differ from run to run, so they decide nothing unless they are all there is.
        steady = [
            block for block in self.metrics if "seconds" not in block.injected_arguments.values()
        ]
        focus = [block.id for block in steady or self.metrics]
        baselines = [e.id for e in self.estimators if e.name == settings["baseline"][0]]
        return {
            "name": self.config.name,
            "config": self.config.describe(),
            "replicates": self.replicates,
            "focus": focus if self.is_focused else None,
            "shard": list(self.shard),
            "plugin_folder": _relative(self.config.folders[0]),
            "shown": [key for key, values in used.items() if values != set(defaults[key])],
            "baseline": baselines[0] if len(baselines) == 1 else None,
            "models": [block.describe() for block in self.models],
            "estimators": [block.describe() for block in self.estimators],
            "metrics": [block.describe() for block in self.metrics],
            "scenarios": [{"id": s.id, **s.describe()} for s in self.scenarios],
            "case_names": list(self.case_names) if any(self.case_names) else None,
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
        own = [b for b in self.blocks if not b.is_packaged]
        # The user's files can put other blocks behind the names in a packaged experiment.
        changed = self.config.is_packaged and any(b not in self.metrics for b in own)
        report = {} if changed else self.config.report
        cases = [case.case_name for case in self.config.cases if case.case_name]
        labels = sorted({block.label for block in own})
        return Presentation(blocks, report, labels, cases=list(dict.fromkeys(cases)))


def make_plan(config: Config, shard: tuple[int, int] = (1, 1)) -> Plan:
    """Return the plan, or refuse the config before any work starts."""
    if "data" in config.settings:
        raise StudyError(f"{config.name!r} is no Monte Carlo study. Use `tsgs run {config.name}`.")
    estimators = chosen_blocks(config, "estimator")
    baselines, names = config.settings["baseline"], [block.name for block in estimators]
    if baselines not in (default_settings()["baseline"], [None], *([name] for name in names)):
        raise unknown("baseline", ",".join(map(str, baselines)), names)
    replicates = single_number(config, "replicates")
    named = _scenarios(config, len(estimators) * replicates)
    scenarios = [scenario for scenario, _ in named]
    _check_limits(estimators, scenarios)
    metrics = chosen_blocks(config, "metric")
    timeout = None if config.settings["timeout"] == [None] else single_number(config, "timeout")
    keep, focus = config.settings["keep_estimates"], config.settings["focus"]
    if keep not in ([True], [False]):
        raise StudyError(f"keep_estimates must be true or false, not {keep[-1]!r}.")
    if focus not in ([None], ["worst"]):
        raise StudyError(f"focus must be worst or null, not {focus[-1]!r}.")
    _check_shard(shard, replicates, is_focused=bool(focus[0]))
    plan = Plan(
        config,
        scenarios,
        estimators,
        metrics,
        replicates,
        timeout,
        keep[0],
        bool(focus[0]),
        shard=shard,
        case_names=tuple(name for _, name in named),
    )
    _try_sampling(plan)
    return plan


def _check_shard(shard: tuple[int, int], replicates: int, *, is_focused: bool) -> None:
    index, count = shard
    if not 1 <= index <= count <= replicates:
        raise StudyError(
            f"The shard {index}/{count} must be I/N, with I from 1 to N, and N at most the "
            f"{replicates} replicates."
        )
    if is_focused and count > 1:
        raise StudyError(
            "A focused study cannot be split into shards, because each stage depends on all the "
            "replicates before it. Add focus=null, or run it whole, on Dask if need be."
        )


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
            raise StudyError(f"{key} must be {description}, not {value!r}.{hint_for(key, value)}")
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


def _scenarios(config: Config, fits_each: int) -> list[tuple[Scenario, str | None]]:
    """Return the scenarios of all cases, each once and with the name of its first case."""
    cases = config.cases or [config]
    anywhere = [name for case in cases for group in MODELS for name in case.settings[group]]
    grids = [[[case.case_name], *grid] for case in cases for grid in _grids(case, anywhere)]
    count = sum(math.prod(map(len, grid)) for grid in grids)
    if count > MAX_SCENARIOS or count * fits_each > MAX_FITS:
        raise StudyError(
            f"This study has {count:,} scenarios and {count * fits_each:,} fits; the limits are "
            f"{MAX_SCENARIOS:,} and {MAX_FITS:,}. Split it over several folders."
        )
    # Scenarios that share a clean table come together, with k changing fastest.
    tables: dict[Any, dict[str, tuple[Scenario, str | None]]] = {}
    for name, seed, (p, n), correlation, distribution, block, share, fraction, jitter, k in (
        point for grid in grids for point in itertools.product(*grid)
    ):
        s = Scenario(block, correlation, distribution, p, n, fraction, k, jitter, share, seed)
        tables.setdefault((seed, p, n, correlation.id, distribution.id), {}).setdefault(
            s.id, (s, name)
        )
    return [scenario for table in tables.values() for scenario in table.values()]


def _grids(config: Config, anywhere: list[Any]) -> Iterator[list[list[Any]]]:
    """Yield, for each contamination, the values that are crossed."""
    *models, contaminations = (
        chosen_blocks(config, group, anywhere) for group in (*MODELS[1:], MODELS[0])
    )
    bases = [_numbers(config, "seed"), _sizes(config), *models]
    # A contamination is swept only over the settings that it takes.
    unused: dict[str, list[Any]] = {"fraction": [0.0], "jitter": [0.0], "k": [None]}
    for block in contaminations:
        swept = {key: _numbers(config, key) for key in unused}
        own = inspect.signature(block.plugin).parameters.get("jitter")
        if "jitter" not in config.explicit and own and own.default is not own.empty:
            swept["jitter"] = [None if own.default is None else float(own.default)]
        taken = [
            swept[key] if key in block.injected_arguments.values() else unused[key]
            for key in unused
        ]
        yield [*bases, [block], _numbers(config, "missing"), *taken]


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
