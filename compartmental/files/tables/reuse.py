"""Lets many fits read a file once between them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_RESULTS: ContextVar[dict[Hashable, Any] | None] = ContextVar("results", default=None)


@contextmanager
def reusing_tables() -> Iterator[None]:
    """Within this block each file is read once, so later changes to it are not seen."""
    token = _RESULTS.set({})
    try:
        yield
    finally:
        _RESULTS.reset(token)


def read_once(read: Callable[..., T], *arguments: Hashable) -> T:
    """`read(*arguments)`, or its earlier result inside a `reusing_tables` block."""
    results = _RESULTS.get()
    if results is None:
        return read(*arguments)
    key = (read, *arguments)
    if key not in results:
        results[key] = read(*arguments)
    result: T = results[key]
    return result
