"""The rates of a small model as one loop over the lanes. No other code depends on the model."""

from __future__ import annotations

from functools import lru_cache

from compartmental.native import Discontinuities, address_of, generate, system_of
from compartmental.native._bundled import (
    assignments,
    can_inline,
    needed_slots,
    pointers,
    separate_powers,
)
from compartmental.plugin import Network
from compartmental_plugins.chain_binomial.elementary import power

TIMES, STATES, INPUTS, RATES, STRIDE = range(5)
"""The loop's third argument: the addresses of four kinds of rows, and the bytes in a row."""


def inlined_rates(network: Network, noise_slots: list[int]) -> tuple[int, list[int], int]:
    """Compile a loop that writes each lane's propensities, and then its intensities of noise.

    Returns:
        The loop's address, or 0 for a large model; the slots of a frame that it reads; and the
        number of tables, which come first among those slots.
    """
    if not can_inline(network):
        return 0, [], 0
    formulas = network.formulas(folded=False)
    results = [*range(network.rate_slots.start, network.rate_slots.stop), *noise_slots]
    jumps = Discontinuities.of(network)
    steps, powers = separate_powers(formulas, jumps.conditions.tolist())
    needed = needed_slots(steps, results)
    given = needed - steps.keys() - set(formulas.states) - {0}
    if max(given, default=0) >= system_of(network).compact_size:  # a lane reads only its own row
        return 0, [], 0
    tables = sorted(given.intersection(jumps.tables.tolist()))
    inputs = [*tables, *sorted(given.difference(tables))]
    each_lane = [
        "v0 = read(times, lane)",
        *(
            f"v{slot} = read(states + {k} * stride, lane)"
            for k, slot in enumerate(formulas.states)
            if slot in needed
        ),
        *(f"v{slot} = read(inputs + {k} * stride, lane)" for k, slot in enumerate(inputs)),
        *assignments(steps, results),
        # Where `power` gives NaN, so does the first rate. That lane's rates are then taken from
        # its frame, by the C library's `pow`.
        *(f"v{results[0]} += 0.0 * v{slot}" for slot in powers if slot in needed),
        *(f"write(rates + {k} * stride, lane, v{slot}, {k})" for k, slot in enumerate(results)),
    ]
    return _compiled(tuple(each_lane)), inputs, len(tables)


@lru_cache(maxsize=256)
def _compiled(each_lane: tuple[str, ...]) -> int:
    lines = [
        "def rates_of_lanes(unused, also_unused, rows, width):",
        f"times, states, inputs = rows[{TIMES}], rows[{STATES}], rows[{INPUTS}]",
        f"rates, stride = rows[{RATES}], rows[{STRIDE}]",
        "for lane in range(width):",
        *("    " + line for line in each_lane),
    ]
    module = generate(
        "\n    ".join(lines) + "\n", read=pointers.read, write=pointers.write, power=power
    )
    return address_of(module.rates_of_lanes)
