"""The inner loop, which is all the code that depends on the model.

It is called as `(values, scratch, job, count)` for `count` consecutive states of a row. `values`
holds the direction of the row and then the model's constants; see `records` for the other two.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartmental import native
from compartmental.native import IntegerRows, Integers, can_fire, refresh, view
from compartmental.native._bundled import assignments, can_inline, needed_slots, pointers
from compartmental.plugin import Formula
from compartmental_plugins.final_size.records import LoopInput, Scratch
from compartmental_plugins.final_size.reduction import Chain

Gaps = tuple[tuple[int, int], ...]
"""For the peak: the least and the greatest gap, the last coordinate, that allow each move."""
ANY_GAP = 2**62
_MOST_MOVES_INLINED = 24


@dataclass(frozen=True, eq=False)
class _Tables(native.Record):
    system: int
    channels: Integers
    starts: Integers
    """Move `j` has the channels from `starts[j]` up to `starts[j + 1]`."""
    gaps: IntegerRows


_tables_at, _system_at = map(pointers.record_reader, (_Tables, native.System))


@dataclass(frozen=True, eq=False)
class InnerLoop:
    address: int
    constants: NDArray[np.float64]
    cost: int
    """The work of one state, in transitions."""
    frame: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    records: tuple[native.Record, ...] = ()
    """The general loop's tables, and the system that they point to."""


def loop_of_chain(chain: Chain, gaps: Gaps = ()) -> InnerLoop:
    network = chain.structure.network
    formulas = chain.structure.formulas
    cost = len(chain.moves)
    if can_inline(network) and len(chain.moves) <= _MOST_MOVES_INLINED:
        moves = tuple(tuple(network.rate_slots.start + k for k in move) for move in chain.moves)
        steps = tuple(formulas.steps.items())
        bounds = formulas.ranges()
        address = _inlined(steps, tuple(formulas.constants), formulas.states, moves, gaps)
        check_signs = not all(bounds(slot)[0] >= 0 for move in moves for slot in move)
        constants = np.array([check_signs, *formulas.constants.values()], float)
        constants[0] += not np.isfinite(constants).all()
        return InnerLoop(address, constants, cost)
    system = native.system_of(network)
    starts = np.cumsum([0, *map(len, chain.moves)])
    limits = np.array(gaps, np.int64).reshape(-1, 2)
    tables = _Tables(pointers.record_address(system), chain.channels, starts, limits)
    frame = np.append(network.frame(whole=True), np.zeros(len(chain.moves)))
    address = native.address_of(_for_any_model)
    return InnerLoop(address, np.zeros(0), 8 * cost + network.work // 2, frame, (tables, system))


@lru_cache(maxsize=256)
def compile_loop(body: tuple[str, ...], moves: int, *kernels: Any) -> int:
    """The address of a loop whose lines may use `source0`, `target0` and so on for each move."""
    lines = [
        "def inner_loop(values, scratch, job, count):",
        *(f"source{j} = job[{LoopInput.SOURCES + j}]" for j in range(moves)),
        *(
            f"target{j} = job[{LoopInput.TARGET}] + {j} * job[{LoopInput.STRIDE}]"
            for j in range(moves)
        ),
        *body,
    ]
    used = (pointers.accumulate, pointers.multiply_add, pointers.read, pointers.write, *kernels)
    module = native.generate("\n    ".join(lines) + "\n", **{f.__name__: f for f in used})
    return native.address_of(module.inner_loop)


@lru_cache(maxsize=256)
def _inlined(
    steps: tuple[tuple[int, Formula], ...],
    constants: tuple[int, ...],
    states: range,
    moves: tuple[tuple[int, ...], ...],
    gaps: Gaps,
) -> int:
    rates = [slot for move in moves for slot in move]
    needed = needed_slots(dict(steps), rates)
    numbers = range(len(moves))
    read = {f"v{slot}": k for k, slot in enumerate(states) if slot in needed}
    read |= {"gap": len(states)} if gaps else {}
    first_constant = len(states) + bool(gaps) + 1
    before = [
        *(f"v{slot} = values[{first_constant + k}]" for k, slot in enumerate(constants)),
        *(f"{name} = float(job[{LoopInput.SOURCES + len(moves) + k}])" for name, k in read.items()),
        *(f"step{k} = values[{k}]" for k in read.values()),
        "time, valid = 0.0, True",
        f"check_signs = (values[{first_constant - 1}] != 0) | (count == 1)",
    ]
    each_state = [
        *assignments(dict(steps), rates),
        *(f"rate{j} = {' + '.join(f'v{slot}' for slot in moves[j])}" for j in numbers),
        *(
            f"rate{j} = select(gap {'==' if least == most else '>='} {least}, rate{j}, 0.0)"
            for j, (least, most) in enumerate(gaps)
            if (least, most) != (0, ANY_GAP)
        ),
        f"total = {' + '.join(f'rate{j}' for j in numbers)}",
        # Testing signs takes a third of the time, so LLVM makes a second loop that leaves it out.
        "if check_signs:",
        *(f"    valid &= v{slot} >= 0" for move in moves for slot in move),
        "    valid &= total < math.inf",
        f"stay = ({' + '.join(f'read(source{j}, i)' for j in numbers)}) / total",
        "time = accumulate(time, multiply_add(total, 0.0, stay))",  # NaN if `total` is infinite
        *(f"write(target{j}, i, stay * rate{j}, {j})" for j in numbers),
        *(f"{name} = accumulate({name}, step{k})" for name, k in read.items()),
    ]
    after = [f"scratch[{Scratch.TIME}] = time", f"scratch[{Scratch.VALID}] = flag(valid)"]
    if any("weigh(" in line for line in each_state):  # finite constants need no test either
        before += ["def weigh(a, b):", "    return select(check_signs & (b == 0), 0.0, a * b)"]
    loop = ["for i in range(count):", *("    " + line for line in each_state)]
    return compile_loop((*before, *loop, *after), len(moves))


def _for_any_model(direction: Any, scratch: Any, job: Any, count: int) -> None:
    """The loop for a large model, whose rates would take longer to inline than that saves."""
    tables = _tables_at(job[LoopInput.TABLES])
    system = _system_at(tables.system)
    moves = len(tables.starts) - 1
    room = view(scratch, Scratch.FRAME + system.size + moves)[Scratch.FRAME :]
    frame, rates = room[: system.size], room[system.size :]
    time, valid = 0.0, True
    for i in range(count):
        for k in range(system.n_states):
            frame[system.first_state + k] = job[LoopInput.SOURCES + moves + k] + i * direction[k]
        refresh(system, frame)
        mass = total = 0.0
        for j in range(moves):
            rates[j] = 0.0
            for channel in tables.channels[tables.starts[j] : tables.starts[j + 1]]:
                if can_fire(system, frame, channel):
                    valid &= frame[system.first_rate + channel] >= 0
                    rates[j] += frame[system.first_rate + channel]
            if len(tables.gaps):
                gap = (
                    job[LoopInput.SOURCES + moves + system.n_states]
                    + i * direction[system.n_states]
                )
                rates[j] = rates[j] if tables.gaps[j, 0] <= gap <= tables.gaps[j, 1] else 0.0
            mass += pointers.read(job[LoopInput.SOURCES + j], i)
            total += rates[j]
        valid &= total < math.inf
        time += mass / total
        for j in range(moves):
            pointers.write(
                job[LoopInput.TARGET] + j * job[LoopInput.STRIDE], i, mass / total * rates[j], j
            )
    scratch[Scratch.TIME] = time
    scratch[Scratch.VALID] = 1.0 if valid else 0.0
