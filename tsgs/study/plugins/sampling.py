"""A scenario, and the one sample that it has for each replicate.

Every random stream is determined by the seed, its purpose, the size and the replicate, and by
nothing else. So all estimators, fractions and k of a replicate share one clean table, and no number
depends on what else is in the run.
"""

import contextlib
import functools
import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict, cast

import numpy as np

from tsgs.core.arrays import Floats
from tsgs.core.code_hash import digest, source_digest
from tsgs.core.covariance import cholesky
from tsgs.core.inverse import inverse
from tsgs.study.plugins.block import Block
from tsgs.study.plugins.code import UserCode
from tsgs.study.plugins.r_bridge import seed_r

MODELS = ("contamination", "correlation", "distribution")
NUMBERS = ("p", "n", "fraction", "k", "jitter", "missing", "seed")
STREAMS = "NumPy's random numbers"
# The parts of our source that only show results, and so cannot change a row.
_VIEWS = ("analysis/", "cli/", "paper/", "plot/", "report/", "study/labels", "study/cells")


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
        return digest(self._settings(), engine())

    @property
    def models(self) -> list[Block]:
        """The blocks that make its data."""
        return [self.contamination, self.correlation, self.distribution]

    @property
    def is_private(self) -> bool:
        """Whether its rows come from a table of the user's, which no result may reveal."""
        return self.distribution.reads_data or self.distribution.shape is not None

    def describe(self) -> ScenarioRecord:
        """Return what a results folder keeps of it."""
        return cast(ScenarioRecord, {"id": self.id} | self._settings())

    def _settings(self) -> dict[str, Any]:
        models = {group: getattr(self, group).id for group in MODELS}
        return models | {key: getattr(self, key) for key in NUMBERS}

    def stream(self, replicate: int, *purpose: str) -> int:
        """Return the seed of one random stream."""
        return _stream(self.seed, purpose, self.p, self.n, replicate)


@functools.lru_cache(maxsize=64)
def _stream(*parts: Any) -> int:
    return int(digest(*parts), 16)


@functools.cache
def engine() -> dict[str, str]:
    """Hash what every row depends on: our own source, and NumPy's random numbers."""
    return {"the code of tsgs": engine_source(), STREAMS: random_streams()}


def engine_source() -> str:
    """Hash all of our source that can change a row, or refuse if it was edited since the import."""
    return source_digest(without=_VIEWS)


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
    clean: dict[str, Any]  # what the distribution returned

    def before_contamination(self) -> dict[str, Any]:
        """Return the values without outliers, and with the same cells missing."""
        X = np.where(np.isnan(self.values["X"]), np.nan, self.clean["X"])
        return self.clean | {"X": X, "contaminated": np.zeros(X.shape, bool)}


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
        given = clean | {"fraction": s.fraction, "k": s.k, "jitter": s.jitter}
        result = _call(block, s.stream(replicate, "contamination", block.name), given)
        values = _with_result(clean, result, block, shape)
        X = values["X"]
        if s.missing:
            rng = np.random.default_rng(s.stream(replicate, "missing"))
            X[rng.random(shape) < s.missing] = np.nan
        changed = values["contaminated"] if "contaminated" in values else clean["X"] != X
        if "contaminated" in clean and changed is clean["contaminated"]:  # only the distribution's
            changed = np.logical_or(changed, clean["X"] != X)
        values["contaminated"] = np.logical_and(changed, X == X)  # a missing cell is no outlier
        return Sample(values, clean)


def _clean_sample(s: Scenario, replicate: int) -> dict[str, Any]:
    known: dict[str, Any] = {"true_location": np.zeros(s.p)}
    if "truth" in s.distribution.asked:  # or else that matrix has nothing to do with the data
        truth = _call(s.correlation, s.stream(replicate, "correlation"), {"p": s.p})
        known["truth"] = _checked(truth, (s.p, s.p), s.correlation)
        cholesky(truth, f"matrix from {s.correlation.name!r}")
    result = _call(s.distribution, s.stream(replicate, "clean"), known | {"n": s.n, "p": s.p})
    return _with_result(known, result, s.distribution, (s.n, s.p))


def _with_result(
    known: dict[str, Any], result: Any, block: Block, shape: tuple[int, int]
) -> dict[str, Any]:
    """Add what a model returned: its table; that, a truth and a location; or values by name."""
    p, what = shape[1], f"truth of {block.name!r}"
    if type(result) is np.ndarray:
        return known | {"X": _checked(result, shape, block)}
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
    if np.shape(values["true_location"]) not in [(), (1,), (p,)]:
        raise ValueError(f"The true_location of {block.name!r} must be {p} numbers.")
    values["true_location"] = np.zeros(p) + values["true_location"]
    return values


def as_array(value: Any) -> Any:
    """Return any list or table of numbers or texts as an array, and all else as it is."""
    if type(value) is np.ndarray:
        return value
    if hasattr(value, "toarray"):  # a sparse matrix
        return value.toarray()
    if isinstance(value, list | tuple) or hasattr(value, "to_numpy"):
        with contextlib.suppress(ValueError):
            if (array := np.asarray(value)).dtype != object:
                return array
    return value


def _call(block: Block, seed: int, available: dict[str, Any]) -> Any:
    return block(available | seed_generators(block, seed))


def _checked(result: Any, shape: tuple[int, int], block: Block) -> Floats:
    if np.shape(result) != shape:
        got = "None" if result is None else f"shape {np.shape(result)}"
        raise ValueError(f"{block.name!r} must return an array of shape {shape}, not {got}.")
    return np.array(result, dtype=np.float64, order="C")


def seed_generators(block: Block, seed: int) -> dict[str, Any]:
    """Seed the global generators and those that the block holds; return `rng` if it takes that.

    A generator that is made once, as at the top of a module, would otherwise draw the same numbers
    on every worker.
    """
    if not block.is_builtin:
        np.random.seed(seed % 2**32)  # noqa: NPY002
        random.seed(seed)
        seed_r(seed % 2**32)
    for number, generator in enumerate(block.loaded.generators, 1):
        stream = np.random.SeedSequence([seed, number])
        if isinstance(generator, np.random.BitGenerator):
            generator.state = type(generator)(stream).state
        elif isinstance(generator, random.Random):
            generator.seed(int(stream.generate_state(1, np.uint64)[0]))
        else:  # a RandomState, whose bit generator is held too, may keep a spare normal draw
            generator.set_state(generator.get_state(legacy=False) | {"has_gauss": 0})
    seed = seed % 2**32 if block.group == "estimator" else seed  # as its random_state is
    if "rng" not in block.asks:
        return {}
    if not block.is_builtin:
        return {"rng": np.random.default_rng(seed)}
    rng, start = _generator(seed)
    rng.bit_generator.state = start
    return {"rng": rng}


@functools.lru_cache(maxsize=8)
def _generator(seed: int) -> tuple[np.random.Generator, Any]:
    """Return a generator and its first state. Every k has one seed, and rewinding is quick."""
    rng = np.random.default_rng(seed)
    return rng, rng.bit_generator.state


@contextlib.contextmanager
def running(code: UserCode) -> Iterator[None]:
    """Let plug-ins run, and leave the caller's modules and global generators as they were."""
    numpys, pythons = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        with code.imported():
            yield
    finally:
        np.random.set_state(numpys)  # noqa: NPY002
        random.setstate(pythons)
