"""Checking the settings of the data, and crossing them into scenarios, or into boxes to search."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple

from tsgs.core.errors import StudyError
from tsgs.study.config.blocks import blocks_by_case
from tsgs.study.config.overrides import Interval, as_interval, hint_for
from tsgs.study.config.resolve import Config
from tsgs.study.plugins.block import Block, make_block
from tsgs.study.plugins.sampling import MODELS, NUMBERS, Scenario

MAX_CELLS = 100_000_000  # of one simulated table
SEARCHABLE = ("p", "n", "n_per_p", "fraction", "k", "jitter", "missing")

_RULES: dict[str, tuple[type, Callable[[Any], bool], str]] = {
    "seed": (int, lambda v: v >= 0, "a whole number of at least 0"),
    "replicates": (int, lambda v: v >= 1, "a whole number of at least 1"),
    "budget": (int, lambda v: 100 <= v <= 100_000, "a whole number from 100 to 100,000"),
    "p": (int, lambda v: 2 <= v <= 5000, "a whole number from 2 to 5,000"),
    "n": (int, lambda v: v >= 1, "a positive whole number"),
    "n_per_p": (float, lambda v: 0 < v <= MAX_CELLS, "a number above 0 and up to 1e8"),
    "fraction": (float, lambda v: 0 <= v < 1, "at least 0 and below 1"),
    "k": (float, lambda v: True, "a finite number"),
    "jitter": (float, lambda v: v >= 0, "a number of at least 0"),
    "timeout": (float, lambda v: v > 0, "a positive number of seconds, or null"),
    "missing": (float, lambda v: 0 <= v < 1, "at least 0 and below 1"),
}

MAX_SCENARIOS = 100_000
MAX_FITS = 20_000_000

Point = tuple[float, ...]  # a value for each interval of a box


def single_number(config: Config, key: str) -> Any:
    """Return the checked value of a setting that cannot be swept."""
    first, *others = numbers(config, key)
    if others:
        raise StudyError(f"{key} takes one value, not {[first, *others]}.")
    return first


def numbers(config: Config, key: str) -> list[Any]:
    """Return the checked values of a setting, each once. An interval stays a text."""
    values: list[Any] = []
    for value in config.settings[key]:
        if key in SEARCHABLE and (interval := as_interval(value)):
            for end in (interval.low, interval.high):
                _checked(key, end)
            values.append(
                str(interval._replace(is_whole=interval.is_whole or _RULES[key][0] is int))
            )
        else:
            values.append(_checked(key, value))
    return list(dict.fromkeys(values))


def _checked(key: str, value: Any) -> float:
    kind, allowed, description = _RULES[key]
    is_number = type(value) in (int, float) and abs(value) < math.inf
    if not (is_number and kind(value) == value and allowed(value)):
        raise StudyError(f"{key} must be {description}, not {value!r}.{hint_for(key, value)}")
    # Twelve digits make 0.1 + 0.05 from a range the same setting as 0.15.
    return int(value) if kind is int else float(f"{value:.12g}") + 0.0


class RowsPerColumn(NamedTuple):
    """Stands for n while p or `n_per_p` is still an interval."""

    ratio: Any


def scenarios_of(config: Config, fits_each: int) -> list[tuple[Scenario, list[int]]]:
    """Return the scenarios of all cases, each once and with the positions of its cases.

    They may hold intervals in place of numbers.
    """
    models = (blocks_by_case(config, group) for group in MODELS)
    grids = [
        [[position], *grid]
        for position, (case, *blocks) in enumerate(
            zip(config.cases or [config], *models, strict=True)
        )
        for grid in _grids(case, *blocks)
    ]
    count = sum(math.prod(map(len, grid)) for grid in grids)
    refuse_too_many(count, count * fits_each)
    # Scenarios that share a clean table come together, with k changing fastest.
    tables: dict[Any, dict[str, tuple[Scenario, list[int]]]] = {}
    for case, seed, (p, n, correlation, distribution), block, share, fraction, jitter, k in (
        point for grid in grids for point in itertools.product(*grid)
    ):
        s = Scenario(block, correlation, distribution, p, n, fraction, k, jitter, share, seed)
        table = tables.setdefault((seed, p, n, correlation.id, distribution.id), {})
        _, cases = table.setdefault(s.id, (s, []))
        cases.append(case)
    return [scenario for table in tables.values() for scenario in table.values()]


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
    pairs = list(itertools.product(correlations, distributions))
    sizes = [_sizes(config, *pair) for pair in pairs]
    populations = [
        (*size, *pair)
        for size in dict.fromkeys(itertools.chain(*sizes))
        for pair, own in zip(pairs, sizes, strict=True)
        if size in own
    ]
    # A contamination is swept only over the settings that it takes.
    unused: dict[str, list[Any]] = {"fraction": [0.0], "jitter": [0.0], "k": [None]}
    for block in contaminations:
        swept = {key: numbers(config, key) for key in unused}
        own = block.parameters.get("jitter")
        if "jitter" not in config.explicit and own and own.default is not own.empty:
            if not isinstance(own.default, Real | None):
                raise StudyError(f"The default jitter of {block.name!r} is no number. Set jitter.")
            swept["jitter"] = [None if own.default is None else float(own.default)]
        taken = [swept[key] if key in block.asked else unused[key] for key in unused]
        yield [numbers(config, "seed"), populations, [block], numbers(config, "missing"), *taken]


def _sizes(config: Config, correlation: Block, distribution: Block) -> list[tuple[Any, Any]]:
    """Return the pairs of p and n. The `shape` of a real table or a fixed matrix decides p."""
    ps = numbers(config, "p")
    rows, columns = distribution.shape or (math.inf, None)
    if columns and "p" in config.overridden and ps != [columns]:
        raise StudyError(f"The table has {columns} numeric columns, so p cannot be set.")
    if correlation.shape and not columns:
        columns, _ = correlation.shape
        if "p" in config.overridden and columns not in ps:
            raise StudyError(f"The correlation matrix is {columns} x {columns}, so p is {columns}.")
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


class Box:
    """The scenarios among which one search looks for the worst."""

    def __init__(self, template: Scenario, name: str | None) -> None:
        self.template, self.name = template, name
        self.counts: list[int] = []  # the replicates of each estimator at its worst point
        self._numbers = {key: getattr(template, key) for key in NUMBERS}
        if isinstance(n := self._numbers["n"], RowsPerColumn):
            self._numbers["n_per_p"] = n.ratio
        self.intervals: dict[str, Interval] = {
            key: interval for key, v in self._numbers.items() if (interval := as_interval(v))
        }
        for group in MODELS:
            self.intervals |= _intervals_of(group, getattr(template, group))
        self._blocks: dict[Any, Block] = {}

    def at(self, point: Point, seed: int | None = None) -> Scenario:
        """Return the scenario at a point, with the study's seed unless another is given."""
        values: dict[str, Any] = dict(zip(self.intervals, point, strict=True))
        numbers = self._numbers | {k: v for k, v in values.items() if k in self._numbers}
        if "n_per_p" in numbers:
            numbers["n"] = rows_for(numbers["p"], numbers.pop("n_per_p"))
        numbers |= {
            k: float(numbers[k]) for k in ("fraction", "k", "jitter", "missing") if k in values
        }
        numbers |= {} if seed is None else {"seed": seed}
        models: dict[str, Any] = {group: self._block(group, values) for group in MODELS}
        return Scenario(**models, **numbers)

    def ends(self) -> Iterator[Scenario]:
        """Yield the centre of each face of the box, and every extreme size of a sample."""
        centre = [interval.value(0.5) for interval in self.intervals.values()]
        sizes = [
            [interval.value(0), interval.value(1)] if key in ("p", "n", "n_per_p") else [middle]
            for (key, interval), middle in zip(self.intervals.items(), centre, strict=True)
        ]
        yield from map(self.at, itertools.product(*sizes))
        for axis, interval in enumerate(self.intervals.values()):
            for end in (0, 1):
                yield self.at((*centre[:axis], interval.value(end), *centre[axis + 1 :]))

    def _block(self, group: str, values: dict[str, Any]) -> Block:
        block: Block = getattr(self.template, group)
        own = {key: value for key, value in values.items() if key.startswith(f"{group}.")}
        if own and (key := tuple(own.items())) not in self._blocks:
            params = _with_values(block.params, f"{group}.{block.name}", own)
            self._blocks[key] = dataclasses.replace(
                make_block(group, block.name, block.source, params, block.code, block.declared),
                label=block.label,
                shown=block.shown | own,
                depends_on=block.depends_on,
                is_packaged=block.is_packaged,
            )
        return self._blocks[key] if own else block


def refuse_unsearchable(config: Config, blocks: list[Block]) -> None:
    """Refuse an interval on anything but a numeric setting of the data."""
    keys = [
        key
        for case in config.cases or [config]
        for key, values in case.settings.items()
        if any(map(as_interval, values))
        and key not in SEARCHABLE
        and not ("." in key and key.startswith(MODELS))
    ]
    keys += [
        key for block in blocks for key, v in _leaves(block.params, block.name) if as_interval(v)
    ]
    if keys:
        raise StudyError(
            f"{keys[0]} cannot be an interval. Only the numeric settings of the data are searched: "
            f"{', '.join(SEARCHABLE)}, and the parameters of a contamination, correlation or "
            "distribution. Sweep it with a list."
        )


def _intervals_of(group: str, block: Block) -> dict[str, Interval]:
    """Return the intervals among a model's parameters, whole where it takes a whole number."""
    prefix, found = f"{group}.{block.name}", {}
    for key, value in _leaves(block.params, prefix):
        if not (interval := as_interval(value)):
            continue
        if parameter := block.parameters.get(key.removeprefix(f"{prefix}.")):
            default = parameter.default
            if isinstance(default, bool) and interval != Interval(0, 1, is_whole=True):
                raise StudyError(
                    f"{key} is true or false, not a number. To search both, write "
                    "int(interval(0, 1))."
                )
            if isinstance(default, str | list | tuple | dict) or parameter.annotation in (
                str,
                "str",
            ):
                raise StudyError(f"{key} is not a number, so it cannot be an interval.")
            if parameter.annotation in (int, "int"):
                if interval.low % 1 or interval.high % 1:
                    raise StudyError(
                        f"{key} is a whole number, and the ends of {interval} are not."
                    )
                interval = interval._replace(is_whole=True)
        found[key] = interval
    return found


def _leaves(params: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(params, dict):
        for name, inner in params.items():
            yield from _leaves(inner, f"{key}.{name}")
    else:
        yield key, params


def _with_values(params: Any, key: str, values: dict[str, Any]) -> Any:
    if isinstance(params, dict):
        return {name: _with_values(v, f"{key}.{name}", values) for name, v in params.items()}
    return values.get(key, params)
