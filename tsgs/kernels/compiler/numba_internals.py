"""The one module that uses Numba's private names.

Those that only the cache needs are imported where they are used, so that kernels still compile if
one of them has gone.
"""

import pickle
from collections.abc import Callable
from typing import Any

import numba
from numba.core import cgutils, event

TYPES = vars(numba.types) | {
    "rng": numba.types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
}
NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
NO_REFERENCE_COUNTS = {"_nrt": False}


def machine() -> Any:
    """Describe the processor that code is compiled for."""
    from numba.core.registry import cpu_target

    return cpu_target.target_context.codegen().magic_tuple()


def machine_code(dispatcher: Any) -> bytes:
    """Serialise the machine code of a function that is compiled for one signature."""
    from numba.core import serialize

    (result,) = dispatcher.overloads.values()
    return bytes(serialize.dumps(result._reduce()))


def install_machine_code(dispatcher: Any, code: bytes) -> None:
    """Load into a function the code that `machine_code` serialised."""
    from numba.core import compiler
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    with global_compiler_lock:
        context = dispatcher.targetctx
        rtsys.initialize(context)  # all that compiled code needs; a full refresh takes far longer
        result = compiler.CompileResult._rebuild(context, *pickle.loads(code))
        context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        dispatcher.add_overload(result)


def declare(builder: Any, kind: Any, name: str) -> Any:
    """Return the LLVM function of this name and type."""
    return cgutils.get_or_insert_function(builder.module, kind, name)


def row_pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    """Emit the address of a row of a C-contiguous matrix."""
    matrix = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, matrix, [row, row.type(0)])


def view_without_last_axis(
    context: Any, builder: Any, array: Any, source_type: Any, view_type: Any, itemsize: int
) -> Any:
    """Emit a view of a C-contiguous array in which the last axis is one item."""
    source = context.make_array(source_type)(context, builder, array)
    view = context.make_array(view_type)(context, builder)
    context.populate_array(
        view,
        data=builder.bitcast(source.data, view.data.type),
        shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
        strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
        itemsize=itemsize,
        meminfo=source.meminfo,
    )
    context.nrt.incref(builder, view_type, view._getvalue())
    return view._getvalue()


def watch_compiler(notify: Callable[[bool], None]) -> None:
    """Call `notify` with True when Numba starts to compile, and with False when it is done."""

    class Listener(event.Listener):  # type: ignore[misc]
        depth = 0

        def on_start(self, _: Any) -> None:
            self.depth += 1
            notify(True)

        def on_end(self, _: Any) -> None:
            self.depth -= 1
            notify(self.depth > 0)

    event.register("numba:compile", Listener())
