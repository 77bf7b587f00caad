"""Tables of numbers that are part of the compiled code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import typeof
from numba.extending import intrinsic

from compartmental.expressions.evaluation import Array


def constant(make: Callable[[], Array]) -> Callable[[], Array]:
    """Decorate a function so that kernels can call it and get its array as a constant.

    Args:
        make: Returns a contiguous array. It runs only when a kernel is compiled, so loading a
            cached kernel skips whatever it imports or computes.

    Returns:
        A function of no arguments, for kernels only.
    """

    def table(typing: Any) -> Any:
        array = make()
        kind = typeof(array).copy(readonly=True)
        return kind(), lambda context, builder, *_: context.make_constant_array(
            builder, kind, array
        )

    table.__module__, table.__name__ = make.__module__, make.__name__
    table.__qualname__ = make.__qualname__
    compiled: Callable[[], Array] = intrinsic(table)
    return compiled
