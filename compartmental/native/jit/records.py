"""Dataclasses of integers and arrays that kernels take as one pointer.

Numba passes a named tuple field by field, and an array as seven fields. With a dozen arrays in one
argument, that makes every call slow and every kernel several times slower to compile.
"""

from __future__ import annotations

import hashlib
from dataclasses import fields
from typing import Annotated, Any, ClassVar, get_args, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, unbox
from numba.np.arrayobj import populate_array

from compartmental.expressions.evaluation import Array

Integers = Annotated[Array, types.int64[::1]]
IntegerRows = Annotated[Array, types.int64[:, ::1]]
Floats = Annotated[Array, types.float64[::1]]
FloatRows = Annotated[Array, types.float64[:, ::1]]
Words = Annotated[Array, types.uint64[::1]]

_MARGIN = 16
_SCALARS = {int: types.int64, bool: types.boolean, float: types.float64}
_WORD = ir.IntType(64)


class _RecordType(types.Type):
    def __init__(self, name: str, layout: dict[str, tuple[int, Any]]) -> None:
        self.layout = layout
        super().__init__(f"{name}_{hashlib.sha256(repr(layout).encode()).hexdigest()[:12]}")


class Record:
    """The base class of frozen dataclasses that kernels can take as arguments.

    Each field is an `int`, `bool`, `float`, `Integers`, `Floats`, `IntegerRows` or `FloatRows`.
    Kernels can read the fields and write into the arrays.
    """

    _numba_type_: ClassVar[Any]
    _address: int

    @classmethod
    def native_type(cls) -> Any:
        """Compute the memory layout of the fields, once for each class.

        Returns:
            The Numba type of these records.
        """
        if "_numba_type_" not in vars(cls):
            hints = get_type_hints(cls, include_extras=True)
            layout = {}
            words = 0
            for each in fields(cls):  # type: ignore[arg-type]
                kind = _SCALARS.get(hints[each.name]) or get_args(hints[each.name])[1]
                layout[each.name] = (words, kind)
                words += 1 + getattr(kind, "ndim", 0)
            cls._numba_type_ = _RecordType(cls.__name__, layout)
        return cls._numba_type_

    def __post_init__(self) -> None:
        words: list[Any] = []
        for name, (_, kind) in self.native_type().layout.items():
            value = getattr(self, name)
            if not isinstance(kind, types.Array):
                words.append(np.float64(value).view(np.int64) if kind == types.float64 else value)
            elif (value.dtype, value.ndim, value.flags.c_contiguous) == _form(kind):
                words += [value.ctypes.data, *value.shape]
            else:
                raise TypeError(f"{type(self).__name__}.{name} must be an {kind}")
        packed = np.array(words, np.int64)
        vars(self).update(_packed=packed, _address=packed.ctypes.data)

    def __reduce__(self) -> Any:
        raise TypeError("a record holds addresses, so it cannot be copied or leave its process")


def private(size: int, kind: Any = np.float64) -> Array:
    """Make scratch space for one thread.

    Args:
        size: Its length.
        kind: A NumPy type of eight bytes.

    Returns:
        An array of zeros that starts on a cache line and shares no line with another thread.
    """
    room = np.zeros(size + 3 * _MARGIN, kind)
    start = _MARGIN + -(room.ctypes.data // 8) % _MARGIN
    return room[start : start + size]


def _form(kind: Any) -> tuple[Any, int, bool]:
    return np.dtype(kind.dtype.name), kind.ndim, True


@register_model(_RecordType)
class _RecordDataModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_RecordType)
def _unbox(kind: Any, record: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(record, "_address")
    address = c.pyapi.long_as_voidptr(number)
    c.pyapi.decref(number)
    return NativeValue(c.builder.bitcast(address, _WORD.as_pointer()))


@infer_getattr
class _RecordAttributes(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return kind.layout[name][1] if name in kind.layout else None


@lower_getattr_generic(_RecordType)
def _read(context: Any, builder: Any, record: Any, pointer: Any, name: str) -> Any:
    start, kind = record.layout[name]

    def word(number: int) -> Any:
        value = builder.load(cgutils.gep(builder, pointer, start + number))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if kind == types.float64:
        return builder.bitcast(word(0), ir.DoubleType())
    if not isinstance(kind, types.Array):
        return context.cast(builder, word(0), types.int64, kind)
    array = context.make_array(kind)(context, builder)
    shape = [word(1 + k) for k in range(kind.ndim)]
    strides = [*(builder.mul(length, _WORD(8)) for length in shape[1:]), _WORD(8)]
    populate_array(array, builder.inttoptr(word(0), array.data.type), shape, strides, 8, None)
    return array._getvalue()
