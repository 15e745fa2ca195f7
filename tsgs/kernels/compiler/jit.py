"""Decorators that mark functions for Numba. Kernels are compiled on first use."""

import contextlib
import functools
import gc
import importlib
import os
import pkgutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

import numba

from tsgs.core.code_hash import SourceChangedError
from tsgs.core.errors import MachineError, one_line, raise_if_interrupted
from tsgs.kernels.compiler import cache, progress
from tsgs.kernels.compiler.numba_internals import (
    COMPILER_LOCK,
    NO_REFERENCE_COUNTS,
    NO_WRAPPERS,
    TYPES,
    Compiler,
    install_machine_code,
    machine_code,
)

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would assume that there is no NaN, and NaN marks a missing cell.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "pipeline_class": Compiler,
}

if hasattr(os, "register_at_fork"):  # a child forked in the middle of compiling would hang
    os.register_at_fork(
        before=COMPILER_LOCK.acquire,
        after_in_parent=COMPILER_LOCK.release,
        after_in_child=COMPILER_LOCK.release,
    )


class Kernel(Protocol):
    """What a kernel has besides being a function. `real` is one of its precisions."""

    precisions: tuple[str, ...]

    def compiled(self, real: str) -> Any:
        """Return its machine code, from the cache if that has it."""

    def entry_path(self, real: str) -> Path:
        """Return its file in the cache."""


def all_kernels() -> list[Kernel]:
    """Import and return them, with the subset searches first because those compile slowest."""
    package = importlib.import_module("tsgs.kernels")
    names = [module.name for module in pkgutil.walk_packages(package.__path__, "tsgs.kernels.")]
    return [
        each
        for name in sorted(names, key=lambda name: "search" not in name)
        for each in vars(importlib.import_module(name)).values()
        if hasattr(each, "precisions") and each.__module__ == name
    ]


def routine(function: Function) -> Function:
    """Mark a function that only kernels call; it is compiled into each of them."""
    compiled = numba.njit(**NO_WRAPPERS, **_OPTIONS)(function)
    return cast(Function, compiled)


def row_routine(function: Function) -> Function:
    """Mark a routine that allocates nothing, and so can skip Numba's reference counting."""
    options = NO_WRAPPERS | NO_REFERENCE_COUNTS | _OPTIONS
    return cast(Function, numba.njit(**options)(function))


def in_python(function: Function) -> Function:
    """Return a routine uncompiled, for arguments that are not numbers."""
    return cast(Function, cast(Any, function).py_func)


def kernel(arguments: str) -> Callable[[Function], Function]:
    """Mark a function that Python calls, with the one list of argument types that it takes.

    The type `real` is that of the first argument, an array in single or double precision.
    """

    def decorate(function: Function) -> Function:
        make_result = getattr(function.__annotations__["return"], "_make", None)
        has_two_precisions = "real" in arguments

        @functools.cache
        def compiled(real: str) -> Any:
            with COMPILER_LOCK:  # so that a second thread loads what the first has compiled
                return _load_or_compile(function, _signature(arguments, real), bool(make_result))

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            try:
                result = compiled(f"f{args[0].itemsize}" if has_two_precisions else "f8")(*args)
            except SystemError as error:
                raise_if_interrupted(error)
                raise
            return make_result(result) if make_result else result

        vars(call).update(
            arguments=arguments,
            precisions=("f8", "f4") if has_two_precisions else ("f8",),
            compiled=compiled,
            entry_path=lambda real: _entry_path(function, _signature(arguments, real)),
        )
        return cast(Function, call)

    return decorate


def _entry_path(function: Callable[..., Any], signature: tuple[Any, ...]) -> Path:
    return cache.entry_path(f"{function.__module__}.{function.__name__}", str(signature))


def _signature(arguments: str, real: str) -> tuple[Any, ...]:
    return tuple(eval(f"({arguments},)", TYPES | {"real": TYPES[real]}))


def _load_or_compile(
    function: Callable[..., Any], signature: tuple[Any, ...], returns_named: bool
) -> Any:
    if numba.config.DISABLE_JIT:
        raise MachineError(
            "NUMBA_DISABLE_JIT is set, but the kernels of tsgs use vector instructions and cannot "
            "run as plain Python. Unset it."
        )
    entry = _with_plain_result(function, len(signature)) if returns_named else function
    jit, path = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS), None
    with _cache_is_optional():
        path = _entry_path(function, signature)
    if path and (loaded := _load(jit(entry), path)):
        return loaded
    with progress.compiling(), cache.locked(path):
        if path and (loaded := _load(jit(entry), path)):  # another process had the lock
            return loaded
        compiled = jit(entry)
        with _without_garbage_collection(), _keeping_ctrl_c():
            compiled.compile(signature)
        compiled.disable_compile()
        if path:
            with _cache_is_optional():
                cache.save(path, machine_code(compiled))
    return compiled


def _load(dispatcher: Any, path: Path) -> Any:
    with _cache_is_optional():
        if code := cache.load(path):
            with _keeping_ctrl_c():
                install_machine_code(dispatcher, code)
            dispatcher.disable_compile()
            return dispatcher
    return None


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the collector, which would search Numba's many objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _keeping_ctrl_c() -> Iterator[None]:
    """Raise a Ctrl-C that arrived while LLVM was calling back, where Python can only report it."""
    usual_hook, interrupted = sys.unraisablehook, False

    def hook(unraisable: Any) -> None:
        nonlocal interrupted
        if unraisable.exc_type is KeyboardInterrupt:
            interrupted = True
        else:
            usual_hook(unraisable)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual_hook
        if interrupted:
            raise KeyboardInterrupt from None


@contextlib.contextmanager
def _cache_is_optional() -> Iterator[None]:
    """Turn a failure of the cache, which relies on Numba's private names, into a warning."""
    try:
        yield
    except SourceChangedError as error:
        cache.warn_once(f"{error} Until then, kernels are compiled without the cache.")
    except Exception as error:
        raise_if_interrupted(error)
        cache.warn_once(
            f"The kernel cache does not work with Numba {numba.__version__}, so every process "
            f"compiles again ({one_line(error)})."
        )


def _with_plain_result(function: Callable[..., Any], arity: int) -> Any:
    """Numba crashes if Ctrl-C arrives while it builds a named tuple, so Python builds those."""
    inlined = numba.njit(inline="always", **_OPTIONS)(function)
    names = ", ".join(f"a{index}" for index in range(arity))  # inlining cannot take *args
    entry = eval(f"lambda {names}: inlined({names})[:]", {"inlined": inlined, "__name__": __name__})
    entry.__qualname__ = function.__qualname__
    return entry
