"""A kernel cannot raise a useful error. It records a code in the frame, and Python raises it."""

from __future__ import annotations

import math

from compartmental.compiler.network import Network, structure_of
from compartmental.compiler.passes.lowering import FAULT_CODE, FAULT_EVENT, FAULT_SLOT
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array

BAD_RATE, BAD_VALUE, ENDLESS_EVENTS, BAD_SHARE, TOO_MANY_SHARES, BAD_COUNT, NO_STREAM = range(1, 8)
_INTEGER = "This backend counts individuals: use `round(...)` or `floor(...)`."
_FINITE = "Look for a division by zero, or a logarithm or root of a negative number."


def raise_fault(network: Network, frame: Array) -> None:
    """Raise the error that a kernel recorded in a frame, if it recorded one.

    Args:
        network: The model.
        frame: The frame that the kernel worked on.

    Raises:
        CompartmentalError: With the reaction or event, the time and the remedy.
    """
    memory = frame[structure_of(network).memory]
    code, slot, number = (int(memory[k]) for k in (FAULT_CODE, FAULT_SLOT, FAULT_EVENT))
    if not code:
        return
    t, value = frame[0], frame[slot]
    if code == BAD_RATE:
        channel = slot - network.rate_slots.start
        raise network.labels.bad_rate(channel, value, t, frame[network.state_slots])
    structure = structure_of(network)
    row, number = divmod(number, len(structure.timetable.written))
    each = structure.timetable.written[number]
    place = each.event.place
    if each.by_row and (table := structure.written.dimensions[each.event.loops[0].dimension].table):
        place = table.place(row) or place
    what, remedy = _explain(code, network.labels.slot(slot) if code == BAD_VALUE else "", value)
    raise CompartmentalError(f"at t = {t:.6g}, {each.title} {what}", remedy, place)


def _explain(code: int, target: str, value: float) -> tuple[str, str]:
    """What an event did wrong, and the remedy."""
    if code == ENDLESS_EVENTS:
        remedy = (
            "Give one of them `once: true`, or conditions that its changes cannot turn true again."
        )
        return "and others keep triggering each other", remedy
    if code == BAD_SHARE:
        return f"moves a share of {value:.10g}", "A share is from 0 to 1: use `min` or `max`."
    if code == TOO_MANY_SHARES:
        remedy = "They are probabilities for one individual. Lower them, or use several events."
        return "moves shares of one compartment that add up to more than 1", remedy
    if code == NO_STREAM:
        return "moves people at random", "The backend must run on a `native.Stepper`."
    remedy = _INTEGER if math.isfinite(value) else _FINITE
    if code == BAD_COUNT:
        return f"moves {value:.10g} people", "Use `max(0, ...)`." if value < 0 else remedy
    if -math.inf < value < 0:
        remedy = "Take no more than there are, as `move` does, or as in `min(S, 100)`."
    return f"sets {target} to {value:.10g}", remedy
