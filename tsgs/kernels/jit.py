"""Compile kernels on first use and keep them in a cache that cannot go stale or be poisoned."""

import functools
import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
import platformdirs
from filelock import FileLock
from numba.core import event
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.uint32]
Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = Any  # an integer of any width
Number: TypeAlias = Any  # a float, or one float for each lane
Numbers: TypeAlias = Any  # an array of those

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would assume that there is no NaN, and NaN marks a missing cell.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_TYPES = vars(numba.types) | {
    "rng": numba.types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
}

log = logging.getLogger("tsgs")


def routine(function: Function) -> Function:
    """Mark a function that only kernels call; it is compiled into each of them."""
    compiled = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    return cast(Function, compiled)


def row_routine(function: Function) -> Function:
    """Mark a routine that runs for every row and allocates nothing, so it counts no references."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


def kernel(arguments: str) -> Callable[[Function], Function]:
    """Mark a function that Python calls, with the one list of argument types that it takes."""

    def decorate(function: Function) -> Function:
        @functools.cache
        def compiled() -> Any:
            return _load_or_compile(function, eval(f"({arguments},)", _TYPES))

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            try:
                return compiled()(*args)
            except SystemError as error:
                raise_if_interrupted(error)
                raise

        return cast(Function, call)

    return decorate


def raise_if_interrupted(error: BaseException | None) -> None:
    """Raise the Ctrl-C behind an error: one that arrives in compiled code comes out wrapped."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        error = error.__cause__


def _load_or_compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    folder = cache_folder()
    # Numba's cache has no lock of its own. The lock also guards the borrowed global setting.
    with FileLock(folder / "lock"), event.install_listener("numba:compile", _Announcer()):
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(
                function
            )
        finally:
            numba.config.CACHE_DIR = usual
        compiled.compile(signature)
    compiled.disable_compile()
    return compiled


@functools.cache
def cache_folder() -> Path:
    """Return a writable folder named after the source of all kernels.

    Numba does not rebuild a kernel when a routine in another file changes, so any change must
    lead to a new folder.
    """
    source = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        source.update(path.read_bytes())
    folder = cache_root() / "kernels" / source.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        log.warning("Cannot keep compiled kernels (%s). Set TSGS_CACHE_DIR to keep them.", error)
        return Path(tempfile.mkdtemp(prefix="tsgs-"))
    return folder


def cache_root() -> Path:
    """Return the folder for all that tsgs keeps between runs."""
    return Path(os.environ.get("TSGS_CACHE_DIR") or platformdirs.user_cache_dir("tsgs"))


class _Announcer(event.Listener):  # type: ignore[misc, unused-ignore]
    """Explain the wait, once, when a kernel was not in the cache."""

    announced = False

    def on_start(self, event: Any) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            log.info("Compiling numerical kernels. This happens once and can take a minute.")

    def on_end(self, event: Any) -> None:
        pass
