"""Pickling plug-ins for the workers.

The user's own modules are pickled by value, so that a worker needs no copy of them and runs the
very code that is loaded here. A module that cannot be pickled, such as one that holds a ctypes
library, is imported by the worker, and then given the values that its variables have here.
"""

import contextlib
import ctypes
import importlib
import inspect
import io
import pickle
import random
import sys
import threading
from collections.abc import Collection, Iterable, Mapping
from multiprocessing.reduction import ForkingPickler
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from tsgs.core.errors import MachineError, StudyError, one_line

GENERATORS = (np.random.BitGenerator, np.random.RandomState, random.Random)

_REGISTRY_LOCK = threading.Lock()  # cloudpickle has one list of the modules to pickle by value


class Contents(NamedTuple):
    """What a trial pickle of a plug-in shows."""

    modules: list[str]  # the user's own
    why_not_by_value: str | None
    generators: list[Any]  # the random generators that it holds, in a fixed order


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.generators: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        for name in (random.__name__, np.random.__name__):
            if value is _global_generator(name):  # a copy would escape the seeding of each fit
                return _global_generator, (name,)
        if isinstance(value, ctypes.CDLL):  # an unused one pickles, with this process's address
            raise pickle.PicklingError("a ctypes library cannot be pickled")
        if isinstance(value, GENERATORS):
            self.generators.append(value)
        return super().reducer_override(value)


def _global_generator(module: str) -> Any:
    return sys.modules[module].random.__self__


def _dump(content: Any, by_value: Iterable[str] = ()) -> tuple[bytes, list[Any]]:
    """Return the pickle, and the random generators in it."""
    pickler = _Pickler(buffer := io.BytesIO())
    with _REGISTRY_LOCK, contextlib.ExitStack() as registered:
        for name in set(by_value) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        pickler.dump(content)
    return buffer.getvalue(), pickler.generators


def inspect_contents(name: str, content: Any, modules: list[str]) -> Contents:
    """Find out how a plug-in can be sent, or refuse it."""
    try:
        return Contents(modules, None, _dump(content, modules)[1])
    except Exception as error:  # each library refuses pickling with an error of its own
        reason = one_line(error)
    try:
        return Contents(modules, reason, _dump((content, _variables(modules)))[1])
    except Exception as error:
        raise cannot_send(name, error) from None


def cannot_send(name: str, error: Exception) -> StudyError:
    """Return the error for a plug-in that holds something that cannot be pickled."""
    return StudyError(
        f"Cannot send {name!r} to workers: {one_line(error)}. Create that object inside the "
        "function, or move both to a module that the workers can import."
    )


def pack(content: Any, plugins: Mapping[str, Contents]) -> bytes:
    """Pickle content that holds these plug-ins, which are given by name."""
    imported = {name: found for name, found in plugins.items() if found.why_not_by_value}
    by_reference = {module for found in imported.values() for module in found.modules}
    by_value = {module for found in plugins.values() for module in found.modules} - by_reference
    needs = {name: (found.modules, found.why_not_by_value) for name, found in imported.items()}
    return pickle.dumps((needs, _dump((content, _variables(by_reference)), by_value)[0]))


def unpack(packed: bytes) -> Any:
    """Return what `pack` was given."""
    needs, pickled = pickle.loads(packed)
    for name, (modules, reason) in needs.items():
        for module in modules:
            try:
                importlib.import_module(module)
            except Exception as error:
                raise MachineError(
                    f"The plug-in {name!r} cannot be pickled ({reason}), and a worker cannot "
                    f"import it ({one_line(error)}). Install {module} on every worker, or create "
                    "the object that cannot be pickled inside the function."
                ) from None
    content, variables = pickle.loads(pickled)
    for (module, name), value in variables.items():
        # A value that the import has made just the same stays, since C code may point into it.
        theirs = _try_dump(getattr(sys.modules[module], name, None))
        if theirs is None or theirs[1] or theirs[0] != _dump(value)[0]:
            setattr(sys.modules[module], name, value)
    return content


def _variables(modules: Collection[str]) -> dict[tuple[str, str], Any]:
    """Return the data in some modules that can be pickled."""
    return {
        (module, name): value
        for module in sorted(modules)
        for name, value in list(vars(sys.modules[module]).items())
        if not (name.startswith("__") or inspect.ismodule(value) or callable(value))
        and _try_dump(value)
    }


def _try_dump(value: Any) -> tuple[bytes, list[Any]] | None:
    try:
        return _dump(value)
    except Exception:
        return None


def let_process_pools_send_plugins() -> None:
    """Make `multiprocessing` send code with cloudpickle, in a process that runs plug-ins.

    It would send a function by its name, under which one that came by value cannot be imported.
    """

    def reduce(pickler: Any, value: Any) -> Any:
        if inspect.isfunction(value) or inspect.isclass(value):
            found = getattr(sys.modules.get(value.__module__), value.__name__, None)
            if found is not value:
                return pickle.loads, (cloudpickle.dumps(value),)
        return NotImplemented

    ForkingPickler.reducer_override = reduce  # type: ignore[method-assign]
