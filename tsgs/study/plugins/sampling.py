"""A scenario, and the one sample that it has for each replicate.

Every random stream is determined by the seed, its purpose, the size and the replicate, and by
nothing else. So all estimators, fractions and k of a replicate share one clean table, and no number
depends on what else is in the run.
"""

import contextlib
import copy
import functools
import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict, cast

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.code_hash import code_digest, digest
from tsgs.core.covariance import cholesky
from tsgs.core.inverse import inverse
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
        return digest(self._settings(), code_digest(*SAMPLING), random_streams())

    def describe(self) -> ScenarioRecord:
        """Return what a results folder keeps of it."""
        return cast(ScenarioRecord, {"id": self.id} | self._settings())

    def _settings(self) -> dict[str, Any]:
        models = {group: getattr(self, group).id for group in MODELS}
        return models | {key: getattr(self, key) for key in NUMBERS}

    def stream(self, replicate: int, *purpose: str) -> int:
        """Return the seed of one random stream."""
        return int(digest(self.seed, purpose, self.p, self.n, replicate), 16)


@functools.cache
def random_streams() -> str:
    """Hash some draws of each kind, since NumPy may change its generator between versions."""
    rng = np.random.default_rng(0)
    draws: list[Any] = [rng.random(9), rng.standard_normal(1000), rng.uniform(1, 2, 9)]
    draws += [rng.permutation(99), rng.integers(1, 99, 9), rng.choice([-1, 1], 9)]
    draws += [rng.choice(99, 9, replace=False), rng.chisquare(1, 99), rng.chisquare(5, 99)]
    return digest([f"{np.dot(some, np.arange(len(some))):.8g}" for some in draws])


class Sample(NamedTuple):
    """A simulated table and all else that is known of it, by name."""

    values: dict[str, Any]  # X, truth, true_location, contaminated, and what the models returned
    before: dict[str, Any]  # the same before the contamination, with the same cells missing


class Sampler:
    """Draws samples, keeping the last clean table for the scenarios that share it."""

    def __init__(self) -> None:
        self._key: tuple[Any, ...] = ()

    def draw(self, scenario: Scenario, replicate: int) -> Sample:
        """Return the sample of a scenario and replicate."""
        s, shape = scenario, (scenario.n, scenario.p)
        key = (s.correlation.id, s.distribution.id, s.seed, shape, replicate)
        if key != self._key:
            self._clean, self._key = _clean_sample(s, replicate), key
        clean, block = self._clean, s.contamination
        given = copies(clean, block) | {"fraction": s.fraction, "k": s.k, "jitter": s.jitter}
        result = _call(block, s.stream(replicate, "contamination", block.name), **given)
        values = _with_result(clean, result, block, shape)
        X = values["X"]
        if s.missing:
            rng = np.random.default_rng(s.stream(replicate, "missing"))
            X[rng.random(shape) < s.missing] = np.nan
        is_missing = np.isnan(X)
        changed = np.asarray(values.get("contaminated", clean["X"] != X), bool)
        before = {"X": np.where(is_missing, np.nan, clean["X"]), "contaminated": changed & False}
        return Sample(values | {"contaminated": changed & ~is_missing}, clean | before)


def copies(values: Mapping[str, Any], block: Block) -> dict[str, Any]:
    """Return the values, with a copy of each that the block asks for and so might change."""
    return {name: copy.deepcopy(v) if name in block.asked else v for name, v in values.items()}


def _clean_sample(s: Scenario, replicate: int) -> dict[str, Any]:
    truth = _call(s.correlation, s.stream(replicate, "correlation"), p=s.p)
    truth = _checked(truth, (s.p, s.p), s.correlation)
    cholesky(truth, f"matrix from {s.correlation.name!r}")
    result = _call(s.distribution, s.stream(replicate, "clean"), n=s.n, p=s.p, truth=truth.copy())
    known = {"truth": truth, "true_location": np.zeros(s.p)}
    return _with_result(known, result, s.distribution, (s.n, s.p))


def _with_result(
    known: dict[str, Any], result: Any, block: Block, shape: tuple[int, int]
) -> dict[str, Any]:
    """Add what a model returned: its table; that, a truth and a location; or values by name."""
    p, what = shape[1], f"truth of {block.name!r}"
    if not isinstance(result, Mapping):
        parts = result if type(result) is tuple else [result]
        result = dict(zip(["X", "truth", "true_location"], parts, strict=False))
        what = f"true scatter, the second result of {block.name!r},"
    elif "X" not in result:
        raise ValueError(f"{block.name!r} must return its table under the key X.")
    for name in result.keys() & {"estimate", "covariance", "precision", "location", "flagged"}:
        raise ValueError(
            f"{block.name!r} returns {name!r}, which means an estimator's. The true ones are "
            "called truth, true_precision, true_location and contaminated."
        )
    values = known | {name: as_array(value) for name, value in result.items()}
    values["X"] = _checked(result["X"], shape, block)
    if "true_precision" in result and "truth" not in result:
        cholesky(result["true_precision"], f"true_precision of {block.name!r}")
        values["truth"] = inverse(values["true_precision"], "true_precision")
    elif "truth" in result:
        cholesky(result["truth"], what)
        values["truth"] = _checked(result["truth"], (p, p), block)
        if "true_precision" not in result:
            values.pop("true_precision", None)  # that of another truth
    values["true_location"] = np.zeros(p) + values["true_location"]
    return values


def as_array(value: Any) -> Any:
    """Return any list or table of numbers or texts as an array, and all else as it is."""
    if hasattr(value, "toarray"):  # a sparse matrix
        return value.toarray()
    if isinstance(value, list | tuple) or hasattr(value, "to_numpy"):
        with contextlib.suppress(ValueError):
            if (array := np.asarray(value)).dtype != object:
                return array
    return value


def _call(block: Block, seed: int, /, **available: Any) -> Any:
    with seeded(block, seed):
        return block(available | {"rng": np.random.default_rng(seed)})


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
