"""Keeping the interpreter from slowing down the import of large libraries."""

import gc
import importlib
from typing import Any

# For a process that will fork its fitters. Fits use one thread, and starting more takes time.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "JE_ARROW_MALLOC_CONF": "background_thread:false"}


def import_quickly(name: str) -> Any:
    """Import a module without the garbage collector, which would find nothing to free."""
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()  # later collections skip these objects, so a fork leaves their pages shared
        gc.enable()


# CPython keeps its frames in chunks of 16 KB, and frees a chunk as soon as it is empty. A loop that
# happens to lie at the end of one asks the system for memory at every call: over 40,000 times as
# Numba and SciPy are imported. A frame of 256 KB gets a chunk of twice that, with room to spare.
import_quickly.__code__ = import_quickly.__code__.replace(co_stacksize=2**15)
