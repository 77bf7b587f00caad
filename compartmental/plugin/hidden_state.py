"""What a run needs in order to go on, and its result does not show: stages, counts that formulas
read, parameters that events have set, and the memory of events.

It is kept as text in the attribute `state`, so that every file format can hold it and the variables
of a result stay what they are.
"""

from __future__ import annotations

import base64
import zlib

import numpy as np

from compartmental.compiler.network import Network, structure_of
from compartmental.expressions.evaluation import Array

ATTRIBUTE = "state"


def hidden_slots(network: Network) -> Array:
    """The slots of a frame that the attribute holds, in rising order."""
    hidden = np.zeros(structure_of(network).program.compact_size, bool)
    hidden[network.setting_slots] = True
    hidden[structure_of(network).memory] = bool(structure_of(network).lowered.events)
    hidden[network.state_slots] = network.counters
    for name in network.model.compartments if structure_of(network).written.stages else ():
        states = network.labels.state_numbers(name)
        hidden[network.state_slots.start + states] = states.shape[-1] > 1
    return np.flatnonzero(hidden)


def pack(first_run: int, columns: Array) -> str:
    """`columns` has a row for each hidden slot and a column for each run."""
    varies = (columns != columns[:, :1]).any(axis=1)
    head = [first_run, *columns.shape]
    numbers = np.concatenate([head, varies, columns[:, 0], columns[varies].ravel()]).astype("<f8")
    return base64.b64encode(zlib.compress(numbers.tobytes(), 1)).decode()


def unpack(text: str) -> tuple[int, Array]:
    """The arguments of `pack`. Text that is damaged raises `ValueError`."""
    try:
        numbers = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8")
    except zlib.error as error:
        raise ValueError(error) from None
    first_run, slots, runs = map(int, numbers[:3])
    varies, first, rest = np.split(numbers[3:], [slots, 2 * slots])
    columns = np.repeat(first[:, None], runs, axis=1)
    columns[varies != 0] = rest.reshape(-1, runs)
    return first_run, columns
