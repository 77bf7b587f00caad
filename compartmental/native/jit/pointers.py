"""Operations on raw addresses in kernels: vectorised loads and stores, atomics and records.

Nothing here is checked. An address must come from an array or a record that is still alive.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from compartmental.native.jit.intrinsics import _instruction
from compartmental.native.jit.records import Record

_REAL, _WORD, _BYTES = ir.DoubleType(), ir.IntType(64), ir.IntType(8).as_pointer()
_FLOAT, _INT = types.float64, types.int64
_MOST_ON_STACK = 2048


def _at(builder: Any, address: Any, kind: Any, *index: Any) -> Any:
    pointer = builder.inttoptr(address, kind.as_pointer())
    return builder.gep(pointer, index, inbounds=True) if index else pointer


def _in_stream(builder: Any, access: Any, stream: str) -> Any:
    """Tell LLVM that streams with different names never overlap, which allows it to vectorise."""
    describe = builder.module.add_metadata
    kind = describe([stream, describe(["streams"]), _WORD(0)])
    access.set_metadata("tbaa", describe([kind, kind, _WORD(0)]))
    return access


@intrinsic
def read(typing: Any, address: Any, index: Any) -> Any:
    """Load the float at `index` from `address`. The same loop must not also `write` to it."""
    return _instruction(
        _FLOAT(_INT, _INT), lambda b, at, k: _in_stream(b, b.load(_at(b, at, _REAL, k)), "read")
    )


@intrinsic(prefer_literal=True)
def write(typing: Any, address: Any, index: Any, value: Any, stream: Any) -> Any:
    """Store a float. Writes with different literal numbers as `stream` must never overlap."""

    def build(builder: Any, at: Any, k: Any, number: Any, _: Any) -> None:
        name = f"written {getattr(stream, 'literal_value', 'anywhere')}"
        _in_stream(builder, builder.store(number, _at(builder, at, _REAL, k)), name)

    return _instruction(types.void(_INT, _INT, _FLOAT, stream), build)


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to fetch the memory at an index of a bare pointer. Any index is safe."""

    def build(builder: Any, pointer: Any, k: Any) -> None:
        place, flag = builder.bitcast(builder.gep(pointer, [k]), _BYTES), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [_BYTES, flag, flag, flag])
        fetch = builder.module.declare_intrinsic("llvm.prefetch.p0", (), shape)
        builder.call(fetch, [place, flag(1), flag(3), flag(1)])  # write, high locality, data

    return _instruction(types.void(array, _INT), build)


@intrinsic
def count_at_most(typing: Any, array: Any, index: Any, limit: Any) -> Any:
    """How many of the eight floats from an index of a bare pointer are at most `limit`.

    This is one vector comparison, which LLVM does not find in the scalar form.
    """

    def build(builder: Any, pointer: Any, k: Any, value: Any) -> Any:
        eight = ir.VectorType(_REAL, 8)
        values = builder.load(
            builder.bitcast(builder.gep(pointer, [k]), eight.as_pointer()), align=8
        )
        limits = ir.Constant(eight, ir.Undefined)
        for lane in range(8):
            limits = builder.insert_element(limits, value, ir.IntType(32)(lane))
        mask = builder.bitcast(builder.fcmp_ordered("<=", values, limits), ir.IntType(8))
        return builder.ctpop(builder.zext(mask, _WORD))

    return _instruction(_INT(array, _INT, _FLOAT), build)


@intrinsic
def accumulate(typing: Any, total: Any, term: Any) -> Any:
    """An addition that LLVM may reorder, so that a sum can be split over vector lanes.

    Reordering does not change a sum of counts, and changes only the last bits of a sum of terms
    that have one sign.
    """
    return _instruction(_FLOAT(_FLOAT, _FLOAT), lambda b, x, y: b.fadd(x, y, flags=("reassoc",)))


@intrinsic
def multiply_add(typing: Any, first: Any, second: Any, term: Any) -> Any:
    """`first * second + term`, in one instruction where the processor has it."""

    def build(builder: Any, *numbers: Any) -> Any:
        shape = ir.FunctionType(_REAL, [_REAL] * 3)
        fused = builder.module.declare_intrinsic("llvm.fmuladd", [_REAL], shape)
        return builder.call(fused, numbers)

    return _instruction(_FLOAT(_FLOAT, _FLOAT, _FLOAT), build)


@intrinsic
def atomic_load(typing: Any, address: Any) -> Any:
    """Load an integer with acquire ordering: the storing thread's earlier writes become visible."""
    return _instruction(
        _INT(_INT), lambda b, at: b.load_atomic(_at(b, at, _WORD), "acquire", 8, typ=_WORD)
    )


@intrinsic
def atomic_store(typing: Any, address: Any, value: Any) -> Any:
    """Store an integer for another thread's `atomic_load`."""

    def build(builder: Any, at: Any, number: Any) -> None:
        builder.store_atomic(number, _at(builder, at, _WORD), "release", 8)

    return _instruction(types.void(_INT, _INT), build)


@intrinsic
def compare_and_swap(typing: Any, address: Any, old: Any, new: Any) -> Any:
    """Atomically replace the integer `old` by `new`. Returns False if the value was not `old`."""

    def build(builder: Any, at: Any, *numbers: Any) -> Any:
        outcome = builder.cmpxchg(_at(builder, at, _WORD), *numbers, "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return _instruction(types.boolean(_INT, _INT, _INT), build)


def record_address(record: Record) -> int:
    """The address of a record, for `record_reader`. Call this from Python, not from a kernel."""
    return record._address


def record_reader(kind: type[Record]) -> Any:
    """Make a function with which kernels get the record of this class at an address."""
    # The cache's fingerprint follows closures, so naming the layout here keeps it up to date.
    native = kind.native_type()
    layout = native.name

    @intrinsic
    def record_at(typing: Any, address: Any) -> Any:
        return _instruction(native(_INT), lambda b, at: b.inttoptr(at, _WORD.as_pointer(), layout))

    return record_at


@intrinsic
def advanced(typing: Any, pointer: Any, count: Any) -> Any:
    """A bare pointer, moved on by so many elements."""
    return _instruction(pointer(pointer, _INT), lambda b, at, k: b.gep(at, [k], inbounds=True))


@intrinsic(prefer_literal=True)
def local_array(typing: Any, size: Any, spare: Any) -> Any:
    """A pointer to `size` floats that are not initialised. `size` must be a constant.

    A short array is on the stack, where LLVM can turn its elements into registers, and must not
    outlive the kernel. For a long one, the result is the pointer `spare`.
    """
    if not isinstance(size, types.IntegerLiteral):
        return None

    def build(builder: Any, _: Any, elsewhere: Any) -> Any:
        if size.literal_value > _MOST_ON_STACK:
            return elsewhere
        with builder.goto_entry_block():
            array = builder.alloca(ir.ArrayType(_REAL, max(size.literal_value, 1)))
            array.align = 32
        return builder.bitcast(array, _REAL.as_pointer())

    return _instruction(spare(size, spare), build)


class _EightFloats(types.Type):
    """Eight floats, in one or more vector registers."""


_LANES, _VECTOR = _EightFloats("eight_lanes"), ir.VectorType(_REAL, 8)


@register_model(_EightFloats)
class _EightFloatsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _load_vector(builder: Any, pointer: Any) -> Any:
    return builder.load(builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)


@intrinsic
def load_lanes(typing: Any, pointer: Any) -> Any:
    """The eight floats at a bare pointer, as one value."""
    return _instruction(_LANES(pointer), _load_vector)


@intrinsic
def store_lanes(typing: Any, pointer: Any, lanes: Any) -> Any:
    """The reverse of `load_lanes`."""

    def build(builder: Any, at: Any, vector: Any) -> None:
        builder.store(vector, builder.bitcast(at, _VECTOR.as_pointer()), align=8)

    return _instruction(types.void(pointer, _LANES), build)


@intrinsic
def multiply_add_lanes(typing: Any, weight: Any, pointer: Any, total: Any) -> Any:
    """`weight * load_lanes(pointer) + total`."""

    def build(builder: Any, number: Any, at: Any, vector: Any) -> Any:
        weights = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(_VECTOR.count):
            weights = builder.insert_element(weights, number, _WORD(lane))
        product = builder.fmul(weights, _load_vector(builder, at), flags=("contract",))
        return builder.fadd(product, vector, flags=("contract",))

    return _instruction(_LANES(_FLOAT, pointer, _LANES), build)
