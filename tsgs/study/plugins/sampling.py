"""A scenario, and the one sample that it has for each replicate.

Every random stream is determined by the seed, its purpose, the size and the replicate, and by
nothing else. So all estimators, fractions and k of a replicate share one clean table, and no number
depends on what else is in the run.
"""

import contextlib
import functools
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict, cast

import numpy as np

from tsgs.core.arrays import Floats, Mask
from tsgs.core.code_hash import code_digest, digest
from tsgs.core.covariance import cholesky
from tsgs.study.plugins.block import Block

MODELS = ("contamination", "correlation", "distribution")
NUMBERS = ("p", "n", "fraction", "k", "jitter", "missing", "seed")
SAMPLING = (f"{__name__}.Sampler", f"{__name__}.Scenario")  # the code that every sample uses


class ScenarioRecord(TypedDict):
    """The plain facts about a scenario that a results folder keeps. Its models go by their ids."""

    id: str
    contamination: str
    correlation: str
    distribution: str
    p: int
    n: int
    fraction: float
    k: float | None
    jitter: float
    missing: float
    seed: int


@dataclass(frozen=True)
class Scenario:
    """One way to make data. A setting that the contamination does not take is 0, or None for k."""

    contamination: Block
    correlation: Block
    distribution: Block
    p: int
    n: int
    fraction: float
    k: float | None
    jitter: float
    missing: float
    seed: int

    @functools.cached_property
    def id(self) -> str:
        """A hash of all that determines this scenario's samples."""
        return digest(self._settings(), code_digest(*SAMPLING))

    def describe(self) -> ScenarioRecord:
        """Return what a results folder keeps of it."""
        return cast(ScenarioRecord, {"id": self.id} | self._settings())

    def _settings(self) -> dict[str, Any]:
        models = {group: getattr(self, group).id for group in MODELS}
        return models | {key: getattr(self, key) for key in NUMBERS}

    def stream(self, replicate: int, *purpose: str) -> int:
        """Return the seed of one random stream."""
        return int(digest(self.seed, purpose, self.p, self.n, replicate), 16)


class Sample(NamedTuple):
    """A simulated table and the truth about it."""

    X: Floats
    truth: Floats
    true_location: Floats
    contaminated: Mask
    clean: Floats  # X before its contamination, with the same cells missing


class Sampler:
    """Draws samples, keeping the last clean table for the scenarios that share it."""

    def __init__(self) -> None:
        self._key: tuple[Any, ...] = ()

    def draw(self, scenario: Scenario, replicate: int) -> Sample:
        """Return the sample of a scenario and replicate."""
        s, shape = scenario, (scenario.n, scenario.p)
        key = (s.correlation.id, s.distribution.id, s.seed, shape, replicate)
        if key != self._key:
            self._clean, self._truth, self._location = _clean_table(s, replicate)
            self._key = key
        result = _call(
            s.contamination,
            s.stream(replicate, "contamination", s.contamination.name),
            X=self._clean.copy(),
            truth=self._truth.copy(),
            fraction=s.fraction,
            k=s.k,
            jitter=s.jitter,
        )
        X, truth, location = _with_truth(
            result, s.contamination, shape, self._truth, self._location
        )
        if s.missing:
            rng = np.random.default_rng(s.stream(replicate, "missing"))
            X[rng.random(shape) < s.missing] = np.nan
        clean = np.where(np.isnan(X), np.nan, self._clean)
        return Sample(X, truth, location, (self._clean != X) & ~np.isnan(X), clean)


def _clean_table(s: Scenario, replicate: int) -> tuple[Floats, Floats, Floats]:
    truth = _call(s.correlation, s.stream(replicate, "correlation"), p=s.p)
    truth = _checked(truth, (s.p, s.p), s.correlation)
    cholesky(truth, f"matrix from {s.correlation.name!r}")
    result = _call(s.distribution, s.stream(replicate, "clean"), n=s.n, p=s.p, truth=truth.copy())
    return _with_truth(result, s.distribution, (s.n, s.p), truth, np.zeros(s.p))


def _with_truth(
    result: Any, block: Block, shape: tuple[int, int], truth: Floats, location: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return a model's table, with the true scatter and location that it gives, or else these."""
    X, *more = result if type(result) is tuple else [result]
    X, p = _checked(X, shape, block), shape[1]
    if more:
        cholesky(more[0], f"true scatter, the second result of {block.name!r},")
        truth = _checked(more[0], (p, p), block)
    return X, truth, np.zeros(p) + more[1] if more[1:] else location


def _call(block: Block, seed: int, **available: Any) -> Any:
    with seeded(block, seed):
        return block(rng=np.random.default_rng(seed), **available)


def _checked(result: Any, shape: tuple[int, int], block: Block) -> Floats:
    if np.shape(result) != shape:
        got = "None" if result is None else f"shape {np.shape(result)}"
        raise ValueError(f"{block.name!r} must return an array of shape {shape}, not {got}.")
    return np.array(result, dtype=np.float64, order="C")


@contextlib.contextmanager
def seeded(block: Block, seed: int) -> Iterator[None]:
    """Seed the global generators and those that the block holds, and restore them afterwards.

    A generator that is made once, as at the top of a module, is copied to every task. Left alone,
    it would repeat its draws in each of them.
    """
    if block.is_builtin:
        yield
        return
    held = block.contents.generators
    saved = [(generator, _state(generator)) for generator in (np.random, random, *held)]
    np.random.seed(seed % 2**32)  # noqa: NPY002
    random.seed(seed)
    for number, generator in enumerate(held, 1):
        stream = np.random.SeedSequence([seed, number])
        if isinstance(generator, np.random.BitGenerator):
            generator.state = type(generator)(stream).state
        elif isinstance(generator, random.Random):
            generator.seed(int(stream.generate_state(1, np.uint64)[0]))
        else:  # a RandomState, whose bit generator is held too, may keep a spare normal draw
            generator.set_state(generator.get_state(legacy=False) | {"has_gauss": 0})
    try:
        yield
    finally:
        for generator, state in saved:
            _set_state(generator, state)


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    is_numpy = hasattr(generator, "get_state")
    return generator.get_state(legacy=False) if is_numpy else generator.getstate()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif hasattr(generator, "set_state"):
        generator.set_state(state)
    else:
        generator.setstate(state)
