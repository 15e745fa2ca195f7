"""Our changes to Numba's compiler keep the meaning of the code."""

import re
import sys

import numpy as np
from helpers import compiled

from tsgs.kernels.compiler.jit import routine


@routine
def pair(x, count):
    for _ in range(count):
        both = x, (x[1:], count)
    return both


@compiled
def through_a_routine(x):
    return pair(x, 3)[1][0]


def test_arrays_are_neither_leaked_nor_freed_early():
    x = np.ones(3)
    before = sys.getrefcount(x)
    view = through_a_routine(x)
    assert sys.getrefcount(x) == before + 1
    del view
    assert sys.getrefcount(x) == before


def test_a_kernel_shares_no_function_with_another():
    through_a_routine(np.ones(3))
    (code,) = through_a_routine.inspect_llvm().values()
    shared = re.findall(r"(?m)^define (?!internal|private).*?@(\S+)\(", code)
    assert shared
    assert all("through_a_routine" in name for name in shared)
