"""Checking a config and expanding it into scenarios, estimators and metrics."""

import dataclasses
import functools
import os
import shlex
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tsgs.core.code_hash import require_unchanged
from tsgs.core.errors import StudyError, one_line, unknown
from tsgs.study.config.blocks import chosen_blocks
from tsgs.study.config.manifest import FORMAT, Manifest, Presentation, metric_name
from tsgs.study.config.overrides import as_override
from tsgs.study.config.read import default_settings
from tsgs.study.config.resolve import Config
from tsgs.study.config.scenarios import (
    Box,
    check_size,
    refuse_too_many,
    refuse_unsearchable,
    scenarios_of,
    single_number,
)
from tsgs.study.plugins.block import Block, why_it_cannot_fit
from tsgs.study.plugins.sampling import MODELS, NUMBERS, SAMPLING, Sampler, Scenario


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
    # A search starts with the ends of its boxes as scenarios, and makes a plan for each stage.
    boxes: tuple[Box, ...] = ()
    counts: list[list[int]] | None = None  # replicates by scenario and estimator, if they differ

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

    @property
    def searched(self) -> list[str]:
        """The settings that are intervals."""
        return list(dict.fromkeys(key for box in self.boxes for key in box.intervals))

    def with_revisions(self, revisions: dict[str, int]) -> "Plan":
        """Return the plan with each plug-in at the revision that its name has."""
        templates = [getattr(box.template, group) for box in self.boxes for group in MODELS]
        revised = {
            block.id: dataclasses.replace(block, revision=revisions[block.name])
            for block in [*self.blocks, *templates]
            if revisions.get(block.name, block.revision) != block.revision
        }
        if not revised:
            return self

        def latest(block: Block) -> Any:
            return revised.get(block.id, block)

        def with_latest(s: Scenario) -> Scenario:
            return dataclasses.replace(s, **{group: latest(getattr(s, group)) for group in MODELS})

        return dataclasses.replace(
            self,
            scenarios=list(map(with_latest, self.scenarios)),
            boxes=tuple(box.with_template(with_latest(box.template)) for box in self.boxes),
            estimators=list(map(latest, self.estimators)),
            metrics=list(map(latest, self.metrics)),
        )

    def describe(self) -> Manifest:
        """Return the plan as plain values."""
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
            "format": FORMAT,
            "name": self.config.name,
            "config": self.config.describe(),
            "replicates": self.replicates,
            "focus": focus if self.is_focused else None,
            "counts": self.counts,
            "shard": list(self.shard),
            "plugin_folder": _relative(self.config.folders[0]),
            "shown": [
                k for k, values in used.items() if values != set(defaults[k]) or k in self.searched
            ],
            "baseline": baselines[0] if len(baselines) == 1 else None,
            "models": [block.describe() for block in self.models],
            "estimators": [block.describe() for block in self.estimators],
            "metrics": [block.describe() for block in self.metrics],
            "scenarios": [s.describe() for s in self.scenarios],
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
        return Presentation(
            blocks, report, labels, cases=list(dict.fromkeys(cases)), searched=self.searched
        )


def make_plan(config: Config, shard: tuple[int, int] = (1, 1)) -> Plan:
    """Return the plan, or refuse the config before any work starts."""
    if "data" in config.settings:
        raise StudyError(f"{config.name!r} is no Monte Carlo study. Use `tsgs run {config.name}`.")
    refuse_unsearchable(config, [])
    estimators = chosen_blocks(config, "estimator")
    baselines, names = config.settings["baseline"], [block.name for block in estimators]
    if baselines not in (default_settings()["baseline"], [None], *([name] for name in names)):
        raise unknown("baseline", ",".join(map(str, baselines)), names)
    replicates = single_number(config, "replicates")
    metrics = chosen_blocks(config, "metric")
    refuse_unsearchable(config, estimators + metrics)
    named = scenarios_of(config, len(estimators) * replicates)
    boxes = _boxes(config, named, len(estimators) * len(metrics))
    if boxes:
        named = list({s.id: (s, box.name) for box in boxes for s in box.ends()}.values())
    scenarios = [scenario for scenario, _ in named]
    _check_limits(estimators, scenarios)
    timeout = None if config.settings["timeout"] == [None] else single_number(config, "timeout")
    keep, focus = config.settings["keep_estimates"], config.settings["focus"]
    if keep not in ([True], [False]):
        raise StudyError(f"keep_estimates must be true or false, not {keep[-1]!r}.")
    if focus not in ([None], ["worst"]):
        raise StudyError(f"focus must be worst or null, not {focus[-1]!r}.")
    is_focused = bool(focus[0]) and not boxes
    _check_shard(shard, replicates, is_focused=is_focused, is_search=bool(boxes))
    plan = Plan(
        config,
        scenarios,
        estimators,
        metrics,
        replicates,
        timeout,
        keep[0],
        is_focused,
        shard=shard,
        case_names=tuple(name for _, name in named),
        boxes=boxes,
    )
    _try_sampling(plan)
    require_unchanged(*SAMPLING, *(name for block in plan.blocks for name in block.code.uses))
    return plan


def _boxes(
    config: Config, named: list[tuple[Scenario, str | None]], searches_each: int
) -> tuple[Box, ...]:
    """Return a box for each scenario if any holds an interval, and otherwise none."""
    budget = single_number(config, "budget")
    boxes = tuple(Box(scenario, name, config) for scenario, name in named)
    searches = searches_each * sum(bool(box.intervals) for box in boxes)
    refuse_too_many(searches * budget // 20, searches * budget)  # about so many in one stage
    return boxes if searches else ()


def _check_shard(
    shard: tuple[int, int], replicates: int, *, is_focused: bool, is_search: bool
) -> None:
    index, count = shard
    if not 1 <= index <= count <= replicates:
        raise StudyError(
            f"The shard {index}/{count} must be I/N, with I from 1 to N, and N at most the "
            f"{replicates} replicates."
        )
    if (is_focused or is_search) and count > 1:
        raise StudyError(
            f"A {'search' if is_search else 'focused study'} cannot be split into shards, because "
            "each stage depends on all the replicates before it. Run it whole, on Dask if need be"
            + ("." if is_search else ", or add focus=null.")
        )


def _relative(folder: Path) -> str:
    try:
        return os.path.relpath(folder)
    except ValueError:  # another drive
        return str(folder)


def _check_limits(estimators: list[Block], scenarios: list[Scenario]) -> None:
    for scenario in scenarios:
        check_size(scenario)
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


def command_for(config: Config, scenario: Scenario) -> str:
    """Return the study's own command, with overrides that leave only this scenario."""
    settings: dict[str, Any] = {"cases": None} if config.cases else {}
    for group in MODELS:
        block = getattr(scenario, group)
        if config.settings[group] != [block.name] or group == "contamination":
            settings[group] = block.name
        settings |= block.shown
    unused = {"fraction", "k", "jitter"} - set(scenario.contamination.injected_arguments.values())
    for key in NUMBERS:
        value = getattr(scenario, key)
        if key not in unused and value is not None and config.settings[key] != [value]:
            settings[key] = value
    if scenario.distribution.shape:
        settings.pop("p", None)
    words = shlex.split(config.command or "tsgs run ...")
    kept = [word for word in words if not _is_replaced(word, settings)]
    return shlex.join([*kept, *(as_override(*setting) for setting in settings.items())])


def _is_replaced(override: str, settings: dict[str, Any]) -> bool:
    """Return whether it is given again, or is a parameter of a model that may now be left out."""
    key = override.partition("=")[0].lstrip("+~")
    is_parameter = key.startswith(tuple(f"{group}." for group in MODELS)) and "=" in override
    return key in settings or key == "n_per_p" or (is_parameter and not key.endswith("_target_"))
