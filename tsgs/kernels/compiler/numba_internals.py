"""The one module that uses Numba's private names.

Our compiler subclasses some of them, and no kernel compiles without those. So `pyproject.toml`
bounds Numba's version. Those that only the cache needs are imported where they are used, so that
losing one of them loses only the cache.
"""

import pickle
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba import jit, types
from numba.core import cgutils, codegen, compiler, compiler_lock, event, typed_passes
from numba.core.compiler_machinery import register_pass

TYPES = vars(types) | {"rng": types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")}
NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
NO_REFERENCE_COUNTS = {"_nrt": False}

COMPILER_LOCK = compiler_lock.global_compiler_lock


def machine() -> Any:
    """Describe the processor that code is compiled for."""
    from numba.core.registry import cpu_target

    return cpu_target.target_context.codegen().magic_tuple()


def decorator_of(dispatcher: Any) -> tuple[Any, dict[str, Any]]:
    """Return the decorator and the options that made a compiled function."""
    signatures = None if dispatcher._can_compile else dispatcher.nopython_signatures
    options = {"signature_or_function": signatures, "locals": dispatcher.locals}
    return jit, dispatcher.targetoptions | options


def machine_code(dispatcher: Any) -> bytes:
    """Serialise the machine code of a function that is compiled for one signature."""
    from numba.core import serialize

    (result,) = dispatcher.overloads.values()
    return bytes(serialize.dumps(result._reduce()))


def install_machine_code(dispatcher: Any, code: bytes) -> None:
    """Load into a function the code that `machine_code` serialised."""
    from numba.core.runtime import rtsys

    with COMPILER_LOCK:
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


def allocate(context: Any, builder: Any, kind: Any, shape: list[Any], alignment: int) -> Any:
    """Emit a new C-contiguous array of this type, at an address that `alignment` divides."""
    itemsize = context.get_abi_sizeof(context.get_data_type(kind.dtype))
    sizes = [context.get_constant(types.intp, itemsize)]  # of the whole, then the strides
    for length in reversed(shape):
        sizes.insert(0, builder.mul(sizes[0], length))
    owner = context.nrt.meminfo_alloc_aligned(builder, sizes[0], alignment)
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=builder.bitcast(context.nrt.meminfo_data(builder, owner), array.data.type),
        shape=shape,
        strides=sizes[1:],
        itemsize=itemsize,
        meminfo=owner,
    )
    return array._getvalue()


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
    """Call `notify` with True when compiling or a wait for it begins, and with False after."""

    class Listener(event.Listener):  # type: ignore[misc]
        depth = 0

        def on_start(self, _: Any) -> None:
            self.depth += 1
            notify(True)

        def on_end(self, _: Any) -> None:
            self.depth -= 1
            notify(self.depth > 0)

    event.register("numba:compiler_lock", Listener())


class Compiler(compiler.CompilerBase):  # type: ignore[misc]
    """Numba's compiler, except that it optimises each kernel once, together with its routines.

    Numba would also optimise every routine by itself and make machine code of it. That is slow,
    and a kernel would then call that copy or its own, depending on what the process had compiled.
    """

    def define_pipelines(self) -> list[Any]:
        """Return Numba's passes, with our own for the step from its code to LLVM's."""
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_LoweringPass if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


class _RoutineLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is only ever linked into kernels."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel with private copies of all that it calls."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                # An internal function keeps its name, by which other code could be linked to it.
                function.linkage = binding.Linkage.private
        super()._optimize_final_module()


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "tsgs_lowering"

    def run_pass(self, state: Any) -> bool:
        is_routine = state.flags.no_cpython_wrapper
        state.flags.no_compile = is_routine  # a routine gets no machine code of its own
        library = _RoutineLibrary if is_routine else _KernelLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        super().run_pass(state)
        if is_routine:
            # Numba looks a routine up by its entry point, which must be a built-in function. A
            # routine has none, so any that is unique will do.
            state.cr = state.cr._replace(cfunc=object().__sizeof__)
            state.targetctx.insert_user_function(state.cr.cfunc, state.cr.fndesc, [state.library])
        return True
