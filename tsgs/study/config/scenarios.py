"""Crossing the settings of the data into scenarios."""

import inspect
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from tsgs.core.errors import StudyError
from tsgs.study.config.blocks import chosen_blocks
from tsgs.study.config.numbers import MAX_CELLS, numbers
from tsgs.study.config.settings import Config
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.sampling import MODELS, Scenario

MAX_SCENARIOS = 100_000
MAX_FITS = 20_000_000


class RowsPerColumn(NamedTuple):
    """Stands for n while p or `n_per_p` is still an interval."""

    ratio: Any


def scenarios_of(config: Config, fits_each: int) -> list[tuple[Scenario, str | None]]:
    """Return the scenarios of all cases, each once and with the name of its first case.

    They may hold intervals in place of numbers.
    """
    cases = config.cases or [config]
    anywhere = [name for case in cases for group in MODELS for name in case.settings[group]]
    made: dict[Any, list[Block]] = {}

    def blocks_of(case: Config, group: str) -> list[Block]:
        """Cases share their blocks where they can, so that a table is read once."""
        key = (
            group,
            *((k, *map(_identity, v)) for k, v in case.settings.items() if k.startswith(group)),
        )
        if key not in made:
            made[key] = chosen_blocks(case, group, anywhere)
        return made[key]

    grids = [
        [[case.case_name], *grid]
        for case in cases
        for grid in _grids(case, *(blocks_of(case, group) for group in MODELS))
    ]
    count = sum(math.prod(map(len, grid)) for grid in grids)
    refuse_too_many(count, count * fits_each)
    # Scenarios that share a clean table come together, with k changing fastest.
    tables: dict[Any, dict[str, tuple[Scenario, str | None]]] = {}
    for name, seed, (p, n, correlation, distribution), block, share, fraction, jitter, k in (
        point for grid in grids for point in itertools.product(*grid)
    ):
        s = Scenario(block, correlation, distribution, p, n, fraction, k, jitter, share, seed)
        table = tables.setdefault((seed, p, n, correlation.id, distribution.id), {})
        table.setdefault(s.id, (s, name))
    return [scenario for table in tables.values() for scenario in table.values()]


def _identity(value: Any) -> Any:
    return repr(value) if isinstance(value, str | int | float) else id(value)


def refuse_too_many(scenarios: int, fits: int) -> None:
    """Refuse a study that one process could not keep track of."""
    if scenarios > MAX_SCENARIOS or fits > MAX_FITS:
        raise StudyError(
            f"This study has {scenarios:,} scenarios and {fits:,} fits; the limits are "
            f"{MAX_SCENARIOS:,} and {MAX_FITS:,}. Split it over several folders."
        )


def _grids(
    config: Config,
    contaminations: list[Block],
    correlations: list[Block],
    distributions: list[Block],
) -> Iterator[list[list[Any]]]:
    """Yield, for each contamination, the values that are crossed."""
    sizes = {block.id: _sizes(config, block) for block in distributions}
    populations = [
        (*size, correlation, distribution)
        for size in dict.fromkeys(itertools.chain(*sizes.values()))
        for correlation, distribution in itertools.product(correlations, distributions)
        if size in sizes[distribution.id]
    ]
    # A contamination is swept only over the settings that it takes.
    unused: dict[str, list[Any]] = {"fraction": [0.0], "jitter": [0.0], "k": [None]}
    for block in contaminations:
        swept = {key: numbers(config, key) for key in unused}
        own = inspect.signature(block.plugin).parameters.get("jitter")
        if "jitter" not in config.explicit and own and own.default is not own.empty:
            swept["jitter"] = [None if own.default is None else float(own.default)]
        taken = [
            swept[key] if key in block.injected_arguments.values() else unused[key]
            for key in unused
        ]
        yield [numbers(config, "seed"), populations, [block], numbers(config, "missing"), *taken]


def _sizes(config: Config, distribution: Block) -> list[tuple[Any, Any]]:
    """Return the pairs of p and n. A distribution with a `shape` is a table, which decides p."""
    ps = numbers(config, "p")
    rows, columns = distribution.shape or (math.inf, None)
    if columns and "p" in config.overridden and ps != [columns]:
        raise StudyError(f"The table has {columns} numeric columns, so p cannot be set.")
    ps = [columns] if columns else ps
    if config.settings["n"] != [None]:
        return list(itertools.product(ps, numbers(config, "n")))
    most = math.inf if "n_per_p" in config.explicit else rows
    return [
        (
            p,
            RowsPerColumn(ratio)
            if str in (type(p), type(ratio))
            else min(rows_for(p, ratio), most),
        )
        for p, ratio in itertools.product(ps, numbers(config, "n_per_p"))
    ]


def rows_for(p: int, ratio: float) -> int:
    """Return n, given `n_per_p`."""
    return max(round(ratio * p), 1)


def check_size(scenario: Scenario) -> None:
    """Refuse a sample that is too large for memory, or for the table that it comes from."""
    n, p = scenario.n, scenario.p
    if n * p > MAX_CELLS:
        raise StudyError(f"n = {n} and p = {p} pass the limit of {MAX_CELLS:,} cells a table.")
    if (shape := scenario.distribution.shape) and n > shape[0]:
        raise StudyError(
            f"n = {n} is more than the {shape[0]} complete rows of the table, from which rows are "
            "drawn without replacement."
        )
