"""Record NumPy code that works on scalars as a tape, which native code runs and differentiates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from compartmental.fitting.priors.families import NotTraceableError, Real
from compartmental.native.inference.tape import OPERATIONS, Tape

_INPUT = "input"
_CONSTANT = "constant"


class Recorder:
    """Collects the operations on its `inputs`. An operation that is repeated is recorded once."""

    def __init__(self, size: int) -> None:
        self.nodes: list[tuple[str, Any, Any]] = []
        """Each is an operation with the numbers of its operands, an input, or a constant."""
        self._numbers: dict[tuple[str, Any, Any], int] = {}
        self.inputs = [self.node(_INPUT, axis, None) for axis in range(size)]

    def node(self, operation: str, left: Any, right: Any) -> Traced:
        key = (operation, left, right)
        if key not in self._numbers:
            self._numbers[key] = len(self.nodes)
            self.nodes.append(key)
        return Traced(self, self._numbers[key])

    def number(self, x: Real) -> int:
        """The number of the node that holds a traced number or a constant."""
        return x.number if isinstance(x, Traced) else self.node(_CONSTANT, float(x), None).number

    def inputs_of(self, x: Real) -> set[int]:
        """The axes of the inputs on which a number depends."""
        return {number for number in self._needed([self.number(x)]) if number < len(self.inputs)}

    def tape(self, outputs: Sequence[Real]) -> Tape:
        """A tape with all the inputs, and only those operations that the outputs need."""
        wanted = [self.number(each) for each in outputs]
        needed = sorted(self._needed(wanted))
        constants = [number for number in needed if self.nodes[number][0] == _CONSTANT]
        results = [number for number in needed if self.nodes[number][0] in OPERATIONS]
        layout = [*range(len(self.inputs)), *constants, *results]
        position = {number: k for k, number in enumerate(layout)}
        first_result = len(layout) - len(results)
        values = np.zeros(len(layout))
        values[len(self.inputs) : first_result] = [self.nodes[number][1] for number in constants]
        operations = [self.nodes[number] for number in results]
        return Tape(
            first_result=first_result,
            codes=np.array([OPERATIONS.index(each[0]) for each in operations], np.int64),
            left=np.array([position[each[1]] for each in operations], np.int64),
            right=np.array([position[each[2]] for each in operations], np.int64),
            outputs=np.array([position[number] for number in wanted], np.int64),
            values=values,
            by_left=np.zeros(len(results)),
            by_right=np.zeros(len(results)),
            adjoints=np.zeros(len(layout)),
        )

    def _needed(self, numbers: Sequence[int]) -> set[int]:
        needed = set(numbers)
        waiting = list(needed)
        while waiting:
            operation, *operands = self.nodes[waiting.pop()]
            if operation in OPERATIONS:
                waiting += set(operands) - needed
                needed.update(operands)
        return needed


class Traced(NDArrayOperatorsMixin):
    """A number whose value is not known yet. Arithmetic on it is recorded instead of computed."""

    def __init__(self, recorder: Recorder, number: int) -> None:
        self.recorder = recorder
        self.number = number

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *operands: Real, **options: Any
    ) -> Real:
        name = ufunc.__name__
        if method != "__call__" or options:
            raise NotTraceableError
        if (simpler := _simplified(name, *operands)) is not None:
            return simpler
        if name in _REWRITTEN:
            return _REWRITTEN[name](*operands)
        if name not in OPERATIONS:
            raise NotTraceableError
        numbers = [self.recorder.number(each) for each in operands]
        return self.recorder.node(name, numbers[0], numbers[-1])

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise NotTraceableError

    __array__ = __array_function__ = __float__ = __bool__ = _refuse


_INVERSES = {"log": "exp", "logit": "expit"}
_IDENTITIES = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "power": 1}
"""For each operation, the second operand with which it changes nothing."""


def _simplified(name: str, first: Real, second: Real = None) -> Real:
    """The result of an operation, if nothing need be recorded for it; otherwise None."""
    if name in _INVERSES:
        operation, operand, _ = first.recorder.nodes[first.number]
        return Traced(first.recorder, operand) if operation == _INVERSES[name] else None
    if name in ("add", "multiply") and not isinstance(first, Traced):
        first, second = second, first
    if name in _IDENTITIES and not isinstance(second, Traced) and second == _IDENTITIES[name]:
        return first
    return None


def _log_add_exp(first: Real, second: Real) -> Real:
    difference = first - second
    return second + difference.recorder.node("softplus", difference.number, difference.number)


_REWRITTEN: dict[str, Callable[..., Real]] = {
    "negative": lambda x: x * -1.0,
    "absolute": lambda x: np.maximum(x, -x),
    "minimum": lambda x, y: -np.maximum(-x, -y),
    "logaddexp": _log_add_exp,
    "logit": lambda x: np.log(x) - np.log1p(-x),
    "log2": lambda x: np.log(x) / np.log(2),
    "log10": lambda x: np.log(x) / np.log(10),
}
