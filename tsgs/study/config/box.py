"""A box: a scenario in which some settings are intervals. Each of its points is a scenario."""

import dataclasses
import inspect
import itertools
from collections.abc import Iterator
from typing import Any

from tsgs.core.errors import StudyError
from tsgs.study.config.interval import Interval, as_interval
from tsgs.study.config.numbers import SEARCHABLE
from tsgs.study.config.scenarios import RowsPerColumn, rows_for
from tsgs.study.config.settings import Config
from tsgs.study.plugins.block import Block, make_block
from tsgs.study.plugins.sampling import MODELS, NUMBERS, Scenario

Point = tuple[float, ...]  # a value for each interval of a box


class Box:
    """The scenarios among which one search looks for the worst."""

    def __init__(self, template: Scenario, name: str | None, config: Config) -> None:
        self.template, self.name, self._config = template, name, config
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

    def with_template(self, template: Scenario) -> "Box":
        """Return the box around the same scenario with revised models."""
        return Box(template, self.name, self._config)

    def _block(self, group: str, values: dict[str, Any]) -> Block:
        block: Block = getattr(self.template, group)
        own = {key: value for key, value in values.items() if key.startswith(f"{group}.")}
        if own and (key := tuple(own.items())) not in self._blocks:
            params = _with_values(block.params, f"{group}.{block.name}", own)
            kind = type(block.plugin) if block.is_instance else block.plugin
            arguments = params, block.depends_on, self._config.folders, block.declared
            self._blocks[key] = dataclasses.replace(
                make_block(group, block.name, block.target, kind, *arguments),
                label=block.label,
                shown=block.shown | own,
                is_packaged=block.is_packaged,
                revision=block.revision,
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
    parameters = inspect.signature(
        type(block.plugin) if block.is_instance else block.plugin
    ).parameters
    for key, value in _leaves(block.params, prefix):
        if not (interval := as_interval(value)):
            continue
        if parameter := parameters.get(key.removeprefix(f"{prefix}.")):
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
