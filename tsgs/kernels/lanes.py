"""A Numba number type that holds eight floats and computes on them with vector instructions.

Subset searches do the same arithmetic for hundreds of candidates. With one candidate in each
lane, a kernel reads as the scalar formula and is vectorised whatever its loops look like. The
helpers here accept plain floats too, so one source serves both. LLVM maps the lanes to the
registers that the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
)

from tsgs.kernels.numba_internals import declare, view_without_last_axis

WIDTH = 8

Index: TypeAlias = Any  # an integer of any width
Number: TypeAlias = Any  # a float, or one float for each lane
Numbers: TypeAlias = Any  # an array of those

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)
_FLAGS = ("reassoc", "contract")

_Lanes = type("Lanes", (types.Type,), {"__module__": __name__, "__qualname__": "_Lanes"})
_Truths = type("Truths", (types.Type,), {"__module__": __name__, "__qualname__": "_Truths"})
LANES, TRUTHS = _Lanes("lanes"), _Truths("truths")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(_Truths)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    """Cast a value, copying a scalar into every lane where lanes are wanted."""
    if source == target or target != LANES:
        return context.cast(builder, value, source, target)
    scalar = context.cast(builder, value, source, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _common(*kinds: Any) -> Any:
    return LANES if LANES in kinds or TRUTHS in kinds else types.float64


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return the code generator of an operation on two numbers, each a scalar or lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _common(*signature.args)
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, *pair, kind) for pair in pairs))

    return generate


def _define_operator(symbol: Any, result: Any, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda typing: lambda a, b: result if LANES in (a, b) else None)
    for operands in [(LANES, LANES), (LANES, types.Number), (types.Number, LANES)]:
        lower_builtin(symbol, *operands)(_generator(emit))


def _define_arithmetic(name: str, instruction: str) -> None:
    for symbol in (getattr(operator, name), getattr(operator, "i" + name)):
        _define_operator(
            symbol, LANES, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS)
        )


def _define_comparison(symbol: Any, sign: str) -> None:
    _define_operator(symbol, TRUTHS, lambda builder, a, b: builder.fcmp_ordered(sign, a, b))


_define_arithmetic("add", "fadd")
_define_arithmetic("sub", "fsub")
_define_arithmetic("mul", "fmul")
_define_arithmetic("truediv", "fdiv")
_define_comparison(operator.lt, "<")
_define_comparison(operator.le, "<=")
_define_comparison(operator.gt, ">")
_define_comparison(operator.eq, "==")


def _extreme(sign: str) -> Any:
    """Make a minimum or maximum that gives its second argument if either is NaN."""
    generate = _generator(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)
    )
    return intrinsic(lambda typing, a, b: (_common(a, b)(a, b), generate))


lesser, greater = _extreme("<"), _extreme(">")


def _function(name: str) -> Any:
    """Make one of LLVM's mathematical functions work on a float or on lanes."""

    def function(typing: Any, value: Any) -> Any:
        suffix = f"v{WIDTH}f64" if value == LANES else "f64"

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = ir.FunctionType(args[0].type, [args[0].type])
            callee = declare(builder, kind, f"llvm.{name}.{suffix}")
            return builder.call(callee, args)

        return _common(value)(_common(value)), generate

    return intrinsic(function)


sqrt, log, exp, absolute = map(_function, ["sqrt", "log", "exp", "fabs"])


def _where(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    """where(condition, yes, no): choose lane by lane."""
    kind = _common(condition, yes, no)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = [_convert(context, builder, args[i], signature.args[i], kind) for i in (1, 2)]
        return builder.select(args[0], *choices)

    return kind(condition, yes, no), generate


def _anywhere(typing: Any, condition: Any) -> Any:
    """anywhere(condition): whether it holds in at least one lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if condition != TRUTHS:
            return args[0]
        bits = builder.bitcast(args[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), generate


def _constant(typing: Any, like: Any, value: Any) -> Any:
    """constant(like, value): the value as the kind of number that the array `like` holds."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _convert(context, builder, args[1], signature.args[1], like.dtype)

    return like.dtype(like, value), generate


def _lane(typing: Any, value: Any, index: Any) -> Any:
    """lane(value, index): the float in one lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return types.float64(LANES, types.intp), generate


def _as_lanes(typing: Any, floats: Any) -> Any:
    """as_lanes(floats): view a C-contiguous array whose last axis has WIDTH entries as lanes."""
    kind = types.Array(LANES, floats.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return view_without_last_axis(context, builder, args[0], floats, kind, 8 * WIDTH)

    return kind(floats), generate


where, anywhere, constant, lane, as_lanes = map(
    intrinsic, [_where, _anywhere, _constant, _lane, _as_lanes]
)


def empty(like: Any, shape: tuple[int, ...]) -> Any:
    """Allocate an array of the kind of number that `like` holds."""
    return np.empty(shape, like.dtype)


@overload(empty)
def _empty(like, shape):  # type: ignore[no-untyped-def]
    if like.dtype == LANES:
        return lambda like, shape: as_lanes(np.empty(shape + (WIDTH,)))  # noqa: RUF005
    return lambda like, shape: np.empty(shape)
