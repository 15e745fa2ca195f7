"""Checking a config and expanding it into scenarios, estimators and metrics."""

import dataclasses
import functools
import itertools
import json
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tsgs.core.errors import StudyError, unknown
from tsgs.study.config.blocks import blocks_by_case
from tsgs.study.config.manifest import FORMAT, RESULT_COLUMNS, Manifest, Presentation, metric_name
from tsgs.study.config.overrides import as_override
from tsgs.study.config.pitfalls import (
    rounded_outliers,
    try_sampling,
    warn_of_unused_settings,
    warn_of_unused_sweeps,
)
from tsgs.study.config.read import default_settings, usual_settings
from tsgs.study.config.resolve import Config, Settings, run_command
from tsgs.study.config.scenarios import (
    Box,
    check_size,
    refuse_too_many,
    refuse_unsearchable,
    scenarios_of,
    single_number,
)
from tsgs.study.plugins.block import GROUPS, Block, why_it_cannot_fit
from tsgs.study.plugins.fit import Fit
from tsgs.study.plugins.r_bridge import closing_r
from tsgs.study.plugins.sampling import MODELS, NUMBERS, Scenario, engine, engine_source, running
from tsgs.study.plugins.tasks import Key, Task

_DEFINING = ("_target_", "_preset_", "label", "depends_on")  # settings of a block without a column

log = logging.getLogger("tsgs")


@dataclass(frozen=True)
class Plan:
    """Every estimator on every scenario, `replicates` times or as `counts` says."""

    config: Config
    scenarios: list[Scenario]
    estimators: list[Block]
    metrics: list[Block]
    replicates: int
    timeout: float | None
    keep_estimates: bool
    is_focused: bool
    shard: tuple[int, int] = (1, 1)  # this run makes every N-th replicate, from the I-th
    case_names: tuple[str | None, ...] = ()  # of each scenario
    also_in: tuple[list[str], ...] = ()  # the later cases that list each scenario too
    # A search starts with the ends of its boxes as scenarios, and makes a plan for each stage.
    boxes: tuple[Box, ...] = ()
    counts: list[list[int]] | None = None  # replicates by scenario and estimator, if they differ
    notes: dict[str, Any] = field(default_factory=dict)  # further fields of its `Presentation`
    metric_keys: list[list[str]] = field(default_factory=list)  # of their values, from a trial

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of replicates, scenarios and estimators."""
        return self.replicates, len(self.scenarios), len(self.estimators)

    @property
    def planned(self) -> Any:
        """The most replicates that each scenario and estimator may get."""
        return np.full(self.shape[1:], self.counts or self.replicates)

    @functools.cached_property
    def models(self) -> list[Block]:
        """The blocks that make the data."""
        blocks = (block for scenario in self.scenarios for block in scenario.models)
        return list({block.id: block for block in blocks}.values())

    @property
    def blocks(self) -> list[Block]:
        """All of its blocks."""
        return [*self.estimators, *self.models, *self.metrics]

    @property
    def searched(self) -> list[str]:
        """The settings that are intervals."""
        return list(dict.fromkeys(key for box in self.boxes for key in box.intervals))

    @functools.cached_property
    def versions(self) -> dict[str, str]:
        """Those of all that its ids cover besides the user's code and settings."""
        return engine() | {k: v for block in self.blocks for k, v in block.source.packages.items()}

    def task(self, keys: list[Key], stored: dict[Key, Fit] | None = None) -> Task:
        """Gather all that a worker needs for some fits. The `stored` ones need only be measured."""
        return Task(
            keys,
            {key: stored[key] for key in keys if key in stored} if stored else {},
            {position: self.scenarios[position] for position in {key.scenario for key in keys}},
            self.estimators,
            self.metrics,
            self.versions,
            self.keep_estimates,
            self.timeout,
        )

    def describe(self) -> Manifest:
        """Return the plan as plain values."""
        settings, usual = self.config.settings, usual_settings()
        used = {
            key: {getattr(getattr(s, key), "name", getattr(s, key)) for s in self.scenarios}
            for key in usual
        }
        # Times differ from run to run, so they decide nothing unless they are all there is.
        steady = [block for block in self.metrics if not block.is_timing]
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
            "plugin_folder": _relative(self.config.code.folders[0]),
            "shown": [
                k for k, values in used.items() if values != {usual[k]} or k in self.searched
            ],
            "baseline": baselines[0] if len(baselines) == 1 else None,
            "models": [block.describe() for block in self.models],
            "estimators": [block.describe() for block in self.estimators],
            "metrics": [block.describe() for block in self.metrics],
            "scenarios": [s.describe() for s in self.scenarios],
            "case_names": list(self.case_names) if any(self.case_names) else None,
            "also_in": list(self.also_in) if any(self.also_in) else None,
            "versions": self.versions,
            "presentation": dataclasses.asdict(self._presentation()),
        }

    def _presentation(self) -> Presentation:
        metrics = [block.describe() for block in self.metrics]
        blocks: dict[str, dict[str, dict[str, Any]]] = {group: {} for group in GROUPS}
        for b in self.blocks:
            label = metric_name(b.describe(), metrics) if b.group == "metric" else b.label
            blocks[b.group][label] = b.declared | {"name": b.name}
        for label, declared in blocks["contamination"].items():
            captions = {b.caption for b in self.models if b.label == label}
            if len(captions) == 1 and all(captions):  # or else the settings tell them apart
                blocks["contamination"][label] = declared | {"caption": captions.pop()}
        own = [b for b in self.blocks if not b.is_packaged]
        # The user's files can put other blocks behind the names in a packaged experiment.
        changed = self.config.is_packaged and any(b.group != "metric" for b in own)
        report = {} if changed else self.config.report
        cases = [case.case_name for case in self.config.cases if case.case_name]
        labels = sorted({block.label for block in own})
        return Presentation(
            blocks,
            report,
            labels,
            cases=list(dict.fromkeys(cases)),
            searched=self.searched,
            focused=self.is_focused,
            **self.notes,
        )


def make_plan(config: Config, shard: tuple[int, int] = (1, 1)) -> Plan:
    """Return the plan, or refuse the config before any work starts."""
    if "data" in config.settings:
        raise StudyError(f"{config.name!r} is no Monte Carlo study. Use `tsgs run {config.name}`.")
    engine_source()  # which refuses code that was edited since its import
    refuse_unsearchable(config, [])
    cases = config.cases or (config,)
    by_case, metrics = blocks_by_case(config, "estimator"), _metrics(config)
    refuse_unsearchable(config, [*itertools.chain(*by_case), *metrics])
    replicates = [single_number(case, "replicates") for case in cases]
    count = len({block.id for blocks in by_case for block in blocks})
    found = scenarios_of(config, count * max(replicates))
    estimators = _joined(by_case, cases, [own for _, own in found])
    _check_baseline(config, estimators)
    is_chosen = [[e.id in {b.id for b in blocks} for e in estimators] for blocks in by_case]
    wanted = np.array(is_chosen) * np.array(replicates)[:, None]

    scenarios = [scenario for scenario, _ in found]
    names = [cases[own[0]].case_name for _, own in found]
    also_in = [
        list(dict.fromkeys(other for i in own if (other := cases[i].case_name) and other != name))
        for name, (_, own) in zip(names, found, strict=True)
    ]
    counts = np.array([wanted[own].max(axis=0) for _, own in found])
    boxes = _boxes(config, scenarios, names, len(estimators) * len(metrics))
    groups = [list(box.ends()) for box in boxes] or [[scenario] for scenario in scenarios]
    notes: dict[str, Any] = {
        "unfit": _leave_out_unfit(estimators, groups, counts),
        "baseline": next(
            (e.label for e in estimators if [e.name] == config.settings["baseline"]), None
        ),
        "statistic": _one_of(config, "statistic", "mean", "median", "sd", "rms"),
        "names": _names(config),
    }
    if boxes:
        for box, own in zip(boxes, counts.tolist(), strict=True):
            box.counts = own
        scenarios, names = [s for group in groups for s in group], []
        counts = np.repeat(counts, list(map(len, groups)), axis=0)
    is_focused = bool(_one_of(config, "focus", "worst", None)) and not boxes
    _check_shard(shard, max(replicates), is_focused=is_focused, is_search=bool(boxes))
    plan = Plan(
        config,
        scenarios,
        estimators,
        metrics,
        max(replicates),
        None if config.settings["timeout"] == [None] else single_number(config, "timeout"),
        _one_of(config, "keep_estimates", True, False),
        is_focused,
        shard=shard,
        case_names=tuple(names),
        also_in=() if boxes else tuple(also_in),
        boxes=boxes,
        counts=None if (counts == max(replicates)).all() else counts.tolist(),
        notes=notes,
    )
    with running(config.code), closing_r():
        try_sampling(scenarios, estimators, metrics)
        notes["outliers"] = [] if boxes else rounded_outliers(scenarios)
    warn_of_unused_sweeps(scenarios, metrics + estimators)
    warn_of_unused_settings(config, scenarios)
    return plan


def _one_of(config: Config, key: str, *allowed: Any) -> Any:
    values = config.settings[key]
    if len(values) > 1 or values[0] not in allowed:
        words = " or ".join(json.dumps(value).strip('"') for value in allowed)
        raise StudyError(f"{key} must be {words}, not {','.join(map(str, values))!r}.")
    return values[0]


def _names(config: Config) -> dict[str, str]:
    names, *others = config.settings["names"]
    if (
        others
        or not isinstance(names, dict)
        or any(type(v) in (list, dict) for v in names.values())
    ):
        raise StudyError("names must give one text for each word, as in {k: gamma, a09: A09}.")
    return {str(word): str(name) for word, name in names.items()}


def _metrics(config: Config) -> list[Block]:
    first, *others = blocks_by_case(config, "metric")
    if any([block.id for block in other] != [block.id for block in first] for other in others):
        raise StudyError(
            "A metric's parameter refers to a setting that differs between the cases. To follow p, "
            "n, fraction, k or jitter, give the metric a parameter of that name without a default."
        )
    for label in {block.label for block in first} & RESULT_COLUMNS:
        raise StudyError(f"The results have a column {label!r}. Give that metric another label.")
    return first


def _joined(
    by_case: list[list[Block]], cases: Sequence[Config], shared: list[list[int]]
) -> list[Block]:
    """Return the estimators of all cases, each once.

    A parameter that follows its case, as ${fraction} does, is shown in that form, so that its
    values make one line of a table. That cannot be where cases share a scenario.
    """
    following: dict[str, str] = {}
    for key, text in {k: text for case in cases for k, text in case.references.items()}.items():
        values = [repr(case.settings.get(key)) for case in cases]
        is_clear = all(len({values[position] for position in own}) == 1 for own in shared)
        if is_clear and len(set(values)) > 1 and all(c.references.get(key) == text for c in cases):
            following[key] = text
    blocks = {block.id: block for some in by_case for block in some}.values()
    if len({block.label for block in blocks}) < len({block.name for block in blocks}):
        raise StudyError("Two estimators of different cases have one label. Give one another.")
    return [
        dataclasses.replace(block, shown={k: following.get(k, v) for k, v in block.shown.items()})
        for block in blocks
    ]


def _check_baseline(config: Config, estimators: list[Block]) -> None:
    baselines, names = config.settings["baseline"], [block.name for block in estimators]
    may_be_absent = [] if "baseline" in config.overridden else default_settings()["baseline"]
    if baselines not in (may_be_absent, [None], *([name] for name in names)):
        raise unknown("baseline", ",".join(map(str, baselines)), names)
    if names.count(baselines[0]) > 1:
        log.warning("The baseline %s has several settings, so there is no efficiency.", *baselines)


def _boxes(
    config: Config, scenarios: list[Scenario], names: list[str | None], searches_each: int
) -> tuple[Box, ...]:
    """Return a box for each scenario if any holds an interval, and otherwise none."""
    budget = single_number(config, "budget")
    boxes = tuple(Box(scenario, name) for scenario, name in zip(scenarios, names, strict=True))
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


def _leave_out_unfit(
    estimators: list[Block], groups: list[list[Scenario]], counts: Any
) -> list[dict[str, Any]]:
    """Take the replicates from each estimator that cannot fit a group's sizes, and say why."""
    unfit: dict[tuple[str, int, int], str] = {}
    for index, block in enumerate(estimators):
        for position in np.flatnonzero(counts[:, index]):
            for s in groups[position]:
                check_size(s)
                if reason := why_it_cannot_fit(block, s.n, s.p):
                    counts[position, index], unfit[block.label, s.n, s.p] = 0, reason
    fitting = {block.label for block, own in zip(estimators, counts.T, strict=True) if own.any()}
    for (label, n, p), reason in unfit.items():
        if label not in fitting:
            raise StudyError(f"{label} cannot fit n = {n} and p = {p}: {reason}.")
    sizes = {
        (s.n, s.p) for group, own in zip(groups, counts, strict=True) if own.any() for s in group
    }
    return [
        {"estimator": label, "n": n, "p": p, "reason": reason, "nothing_fits": (n, p) not in sizes}
        for (label, n, p), reason in unfit.items()
    ]


def command_for(config: Config, scenario: Scenario, estimators: list[Block], *flags: str) -> str:
    """Return the study's own command, with overrides that leave only this scenario.

    That drops the cases, so what they say of the `estimators` is stated too.
    """
    settings: dict[str, Any] = {"cases": None} if config.cases else {}
    around = {} if config.cases else config.settings  # a swept group has no one value
    for group in MODELS:
        block = getattr(scenario, group)
        if around.get(group) != [block.name] or group == "contamination":
            settings[group] = block.name
        settings |= block.shown
    unused = {"fraction", "k", "jitter"} - scenario.contamination.asked
    for key in NUMBERS:
        value = getattr(scenario, key)
        if key not in unused and value is not None and around.get(key) != [value]:
            settings[key] = value
    if scenario.distribution.shape or scenario.correlation.shape:
        settings.pop("p", None)
    sweeps = _settings_for(estimators, config) if config.cases else {}
    words = ["..."] if config.arguments is None else config.arguments
    kept = [word for word in words if not _is_replaced(word, settings | sweeps)]
    added = [as_override(key, value) for key, value in settings.items()]
    added += [as_override(key, *values) for key, values in sweeps.items()]
    return run_command([*kept, *added, *flags])


def _settings_for(estimators: list[Block], config: Config) -> Settings:
    """Return those that choose just these estimators."""
    names = list(dict.fromkeys(block.name for block in estimators))
    settings: Settings = {"estimators": names}
    if config.settings["baseline"][0] not in [*names, None]:
        settings["baseline"] = [None]
    for case, name, part in itertools.product(config.cases, names, _DEFINING):
        if values := case.settings.get(key := f"estimator.{name}.{part}"):
            settings.setdefault(key, values)
    for key, value in (item for block in estimators for item in block.shown.items()):
        if value not in settings.setdefault(key, []):
            settings[key].append(value)
    return settings


def _is_replaced(override: str, settings: dict[str, Any]) -> bool:
    """Return whether it is given again, or is a parameter of a block that may now be left out."""
    key = override.partition("=")[0].lstrip("+~")
    groups = [*MODELS, "estimator"] if "estimators" in settings else MODELS
    is_parameter = key.startswith(tuple(f"{group}." for group in groups)) and "=" in override
    return key in settings or key == "n_per_p" or (is_parameter and not key.endswith("_target_"))
