"""Machine operations that Numba does not expose. The arithmetic has no branches, to vectorise."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import raw_memcpy
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, register_jitable
from numba.np.arrayobj import populate_array

VECTOR_WIDTH = 8 if "+avx512f" in get_host_cpu_features().split(",") else 4
"""The number of floats in one of the processor's vector registers."""
_NOT_COMPILED = (
    "the system lacks the code for this call: ask `system_of` for it, as with `compute=True`",
)
_ZERO = ir.Constant(ir.DoubleType(), 0.0)
_REAL = types.float64


def _instruction(signature: Any, build: Callable[..., Any]) -> tuple[Any, Callable[..., Any]]:
    return signature, lambda context, builder, signature, arguments: build(builder, *arguments)


@intrinsic
def select(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no`, with both values already computed."""
    kind = types.unliteral(typing.unify_pairs(yes, no))
    return _instruction(kind(types.boolean, kind, kind), lambda b, *parts: b.select(*parts))


@intrinsic
def flag(typing: Any, condition: Any) -> Any:
    """1.0 if the condition holds, and 0.0 otherwise."""
    return _instruction(_REAL(types.boolean), lambda b, bit: b.uitofp(bit, ir.DoubleType()))


@intrinsic
def share(typing: Any, part: Any, total: Any) -> Any:
    """`part / total`, but 0 if `part` is 0, even when `total` is 0 too."""
    return _instruction(
        _REAL(_REAL, _REAL),
        lambda b, x, y: b.select(b.fcmp_ordered("==", x, _ZERO), _ZERO, b.fdiv(x, y)),
    )


@intrinsic
def weigh(typing: Any, derivative: Any, change: Any) -> Any:
    """`derivative * change`, but 0 if `change` is 0, even when the derivative is not finite."""
    return _instruction(
        _REAL(_REAL, _REAL),
        lambda b, x, y: b.select(b.fcmp_ordered("==", y, _ZERO), _ZERO, b.fmul(x, y)),
    )


def _extreme(builder: Any, sign: str, x: Any, y: Any) -> Any:
    # A NaN in either argument propagates, as in NumPy and unlike in Python's min and max.
    wins = builder.or_(builder.fcmp_ordered(sign, x, y), builder.fcmp_unordered("uno", x, x))
    return builder.select(wins, x, y)


@intrinsic
def smaller(typing: Any, first: Any, second: Any) -> Any:
    return _instruction(_REAL(_REAL, _REAL), lambda b, x, y: _extreme(b, "<", x, y))


@intrinsic
def larger(typing: Any, first: Any, second: Any) -> Any:
    return _instruction(_REAL(_REAL, _REAL), lambda b, x, y: _extreme(b, ">", x, y))


@register_jitable
def factorial(x: float) -> float:
    return math.nan if not x >= 0 else math.inf if x > 170 else math.gamma(x + 1)


IN_FORMULAS = {f.__name__: f for f in (select, flag, share, weigh, smaller, larger, factorial)}


@intrinsic
def call(typing: Any, address: Any, frame: Any, other: Any, table: Any, slot: Any) -> Any:
    """Call code at an address from `address_of`. The arrays must be contiguous."""
    if any(a.layout != "C" or a.dtype not in (_REAL, types.uint64) for a in (frame, other)):
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        passed = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args[1:4], arguments[1:4], strict=True)
        ]
        passed.append(arguments[4])
        with builder.if_then(builder.icmp_signed("==", arguments[0], arguments[0].type(0)), False):
            context.call_conv.return_user_exc(builder, RuntimeError, _NOT_COMPILED)
        shape = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), passed)
        return context.get_dummy_value()

    return types.void(types.int64, frame, other, table, types.int64), build


@intrinsic
def view(typing: Any, pointer: Any, length: Any) -> Any:
    """An array over a pointer to floats. Unlike Numba's `carray`, it needs no reference counts."""
    kind = _REAL[::1]

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        populate_array(array, arguments[0], [arguments[1]], [arguments[1].type(8)], 8, None)
        return array._getvalue()

    return kind(pointer, types.int64), build


@intrinsic
def as_words(typing: Any, floats: Any) -> Any:
    """The same memory as 64-bit words. An array's own `view` is slow to compile."""
    kind = types.uint64[::1]

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(floats)(context, builder, arguments[0])
        words = context.make_array(kind)(context, builder)
        data = builder.bitcast(source.data, words.data.type)
        populate_array(words, data, [source.nitems], [source.itemsize], 8, None)
        return words._getvalue()

    return kind(floats), build


@intrinsic
def stopped(typing: Any, control: Any) -> Any:
    """Whether `in_threads` has asked the kernel to return. LLVM cannot hoist this atomic read."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(control)(context, builder, arguments[0]).data
        value = builder.load_atomic(data, "monotonic", 8, typ=ir.IntType(64))
        return builder.icmp_signed("!=", value, value.type(0))

    return types.boolean(control), build


@intrinsic
def call_step(typing: Any, address: Any, first: Any, second: Any, third: Any, end: Any) -> Any:
    """Call a step at an address from `step_address`, with three records and an end time.

    The third record is passed by its address, because its type differs from step to step.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kinds, values = (first, second, second, types.float64), list(arguments[1:])
        values[2] = builder.inttoptr(values[2], values[1].type)
        shape = ir.PointerType(context.call_conv.get_function_type(types.none, kinds))
        callee = builder.inttoptr(arguments[0], shape)
        status, _ = context.call_conv.call_function(builder, callee, types.none, kinds, values)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.void(types.int64, first, second, types.int64, types.float64), build


@intrinsic
def float_of_bits(typing: Any, bits: Any) -> Any:
    """The float that has the 64 bits of an unsigned word."""
    return _instruction(_REAL(types.uint64), lambda b, word: b.bitcast(word, ir.DoubleType()))


@intrinsic
def bits_of_float(typing: Any, value: Any) -> Any:
    """The 64 bits of a float, as an unsigned word."""
    return _instruction(types.uint64(_REAL), lambda b, value: b.bitcast(value, ir.IntType(64)))


@intrinsic
def highest_bit(typing: Any, mask: Any) -> Any:
    """The position of the highest bit that is set in an integer, which must not be 0."""
    yes = ir.Constant(ir.IntType(1), 1)
    return _instruction(types.int64(types.int64), lambda b, x: b.sub(x.type(63), b.ctlz(x, yes)))


@intrinsic
def pointer_to(typing: Any, array: Any) -> Any:
    """A bare pointer to a contiguous array.

    Numba checks every array index for a negative value, and passes an array as seven arguments.
    Both slow down a kernel and its compilation.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return (types.CPointer(array.dtype)(array), build) if array.layout == "C" else None


@intrinsic
def copy(typing: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy `count` floats from one bare pointer to another. The two ranges must not overlap."""
    return _instruction(
        types.void(target, source, types.int64), lambda b, *parts: raw_memcpy(b, *parts, 8)
    )
