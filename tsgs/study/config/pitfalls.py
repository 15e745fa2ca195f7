"""Finding, before any fit, the settings that cannot work or do not do what they say."""

import dataclasses
import inspect
import logging
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from tsgs.core.errors import StudyError, one_line
from tsgs.study.config.resolve import Config
from tsgs.study.plugins.block import SETTINGS, Block
from tsgs.study.plugins.r_bridge import RFunction
from tsgs.study.plugins.sampling import Sample, Sampler, Scenario

_TRIES = 4

log = logging.getLogger("tsgs")


def try_sampling(scenarios: list[Scenario], estimators: list[Block], metrics: list[Block]) -> None:
    """Draw once from each combination of models, so that a wrong parameter shows up now."""
    sampler, returned = Sampler(), {"rng", "random_state"}
    for s in {(*(block.id for block in s.models), s.p): s for s in scenarios[::-1]}.values():
        values = _first_sample(sampler, s).values
        returned |= values.keys()
        for block in [*estimators, *metrics] if "truth" not in values else []:
            for name in filter(block.asks.get, {"truth", "true_precision", "T"} - values.keys()):
                raise block.lacks(name, values)
    for block in estimators:
        block.require(returned)


def _first_sample(sampler: Sampler, s: Scenario) -> Sample:
    """Return the first that can be drawn. One that fails by chance only costs its own rows."""
    errors = []
    for replicate in range(_TRIES):
        try:
            return sampler.draw(s, replicate)
        except StudyError:
            raise
        except Exception as error:
            errors.append(one_line(error))
    names = ", ".join(f"{block.group}={block.name}" for block in s.models)
    raise StudyError(f"Cannot simulate p={s.p}, {names}: {errors[0]}")


def warn_of_unused_settings(config: Config, scenarios: list[Scenario]) -> None:
    """Name each setting of the data that the user gave, and that no block takes."""
    given = config.overridden if config.is_packaged else config.explicit
    given = given.union(*(case.explicit - config.explicit for case in config.cases))
    asked = {name for s in scenarios for name in s.contamination.asked}
    for key in sorted(given & {"fraction", "k", "jitter"} - asked):
        log.warning("%s is set, but no contamination of this study takes it.", key)
    if "n_per_p" in given and all(c.settings["n"] != [None] for c in config.cases or [config]):
        log.warning("n_per_p is set, but n takes its place.")
    if "correlation" in given and not any("truth" in s.distribution.asked for s in scenarios):
        log.warning("correlation is set, but no distribution of this study takes `truth`.")


def rounded_outliers(scenarios: list[Scenario]) -> list[dict[str, Any]]:
    """Count the outliers of each contamination for which rounding belies some fraction."""
    # The last of each kind stands. A small k is safest to try, but 0 or 1 may change nothing.
    by_k = sorted(scenarios, key=lambda s: (s.k not in (0, 1), -abs(s.k or 0)))
    kinds = {(s.contamination.id, s.n, s.p, s.fraction): s for s in by_k if s.fraction}
    sampler, found, misleading = Sampler(), defaultdict(list), set()
    for s in kinds.values():
        if s.fraction * s.n >= 10:  # even of the rows, rounding takes less than a tenth
            continue
        try:
            samples = [sampler.draw(dataclasses.replace(s, missing=0), r) for r in range(3)]
        except Exception:  # its rows will record that
            continue
        if np.isnan(samples[0].values["X"]).any():  # its fraction may be that of the gaps
            continue
        bad = np.array([sample.values["contaminated"] for sample in samples])
        counts, whole_rows = bad.sum(axis=(1, 2)), bad.all(axis=2).sum(axis=1)
        if counts.min() < counts.max() or bad.all():  # it is left to chance, or all is replaced
            continue
        if abs(counts[0] / (s.n * s.p) - s.fraction) >= 0.1 * s.fraction:
            misleading.add(s.contamination.label)
        is_rows = (counts == s.p * whole_rows).all()
        count, unit = (whole_rows[0], "row") if is_rows else (counts[0], "cell")
        text = f"{count} {unit if count == 1 else f'{unit}s'}" if count else "no outlier"
        facts = {"contamination": s.contamination.label, "n": s.n, "p": s.p, "fraction": s.fraction}
        found[tuple(facts.values())].append(facts | {"count": text})
        if not count:
            log.warning(
                "With n = %(n)d and p = %(p)d, fraction=%(fraction)g of %(contamination)s rounds "
                "to no outlier, so those samples are clean.",
                facts,
            )
    # A caption cannot tell apart the counts for several values of a contamination's parameter.
    return [
        each[0]
        for (label, *_), each in found.items()
        if label in misleading and len({facts["count"] for facts in each}) == 1
    ]


def warn_of_unused_sweeps(scenarios: list[Scenario], blocks: list[Block]) -> None:
    """Warn of a plug-in's parameter that is named like a swept setting, but keeps its default."""
    swept = [key for key in SETTINGS if len({getattr(s, key) for s in scenarios} - {None}) > 1]
    for block in {b.name: b for b in blocks if not b.is_builtin}.values():
        warn_of_defaults(block, swept, "the study sweeps that setting")


def warn_of_defaults(block: Block, names: Iterable[str], clause: str) -> None:
    """Warn of each of these names that is a parameter of the block, left at its default."""
    plugin = block.source.plugin
    is_function = inspect.isfunction(plugin) or isinstance(plugin, RFunction)
    own = block.parameters if is_function else {}
    for key in [k for k in names if k in own.keys() - {*block.params, *block.asks}]:
        value = "" if own[key].default is NotImplemented else f"={own[key].default!r}"
        follow = "remove the default" if block.group == "metric" else f"use cases and ${{{key}}}"
        log.warning(
            "The %s %r keeps its default %s%s, although %s. To follow it, %s. To keep the "
            "default without this warning, set %s.",
            *(block.group, block.name, key, value, clause, follow),
            f"{block.group}.{block.name}.{key}",
        )
