"""Seeding every random generator that a plug-in may draw from."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

from tsgs.study.plugins.block import Block


@contextlib.contextmanager
def seeded(block: Block, seed: int) -> Iterator[None]:
    """Seed the global generators and those that the block holds, and restore them afterwards.

    A generator that is made once, as at the top of a module, is copied to every task. Left alone,
    it would repeat its draws in each of them.
    """
    if block.ours:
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
