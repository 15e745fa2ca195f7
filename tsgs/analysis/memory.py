"""Giving back the memory that one stage of a large fit has freed, before the next needs its own."""

import contextlib
import ctypes

import pyarrow


def release_free_memory() -> None:
    """Ask Arrow's allocator, and glibc's where there is one, to return what they hold unused."""
    pyarrow.default_memory_pool().release_unused()
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
