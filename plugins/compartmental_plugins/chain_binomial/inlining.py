"""The rates of a small model as one loop over the lanes. No other code depends on the model."""

from __future__ import annotations

from functools import lru_cache

from compartmental.native import System, address_of, generate
from compartmental.native._bundled import TABLE_SLOT, pointers
from compartmental.plugin import Network

TIMES, STATES, INPUTS, RATES, STRIDE = range(5)
"""The loop's third argument: the addresses of four kinds of rows, and the bytes in a row."""
_MOST_WORK = 600


def inlined_rates(
    network: Network, system: System, noise_slots: list[int]
) -> tuple[int, list[int], int]:
    """The loop's address, or 0 for a large model; the slots that it reads; and how many of the
    first of those are tables. It writes the propensities, and then the intensities of noise."""
    if network.work > _MOST_WORK:
        return 0, [], 0
    formulas = network.formulas(folded=False)
    results = [*range(network.rate_slots.start, network.rate_slots.stop), *noise_slots]
    needed = set(results)
    for slot, formula in reversed(formulas.steps.items()):
        needed |= formula.reads if slot in needed else set()
    given = needed - formulas.steps.keys() - set(formulas.states) - {0}
    tables = sorted(given.intersection(system.series[:, TABLE_SLOT].tolist()))
    inputs = [*tables, *sorted(given.difference(tables))]
    each_lane = [
        "v0 = read(times, lane)",
        *(
            f"v{slot} = read(states + {k} * stride, lane)"
            for k, slot in enumerate(formulas.states)
            if slot in needed
        ),
        *(f"v{slot} = read(inputs + {k} * stride, lane)" for k, slot in enumerate(inputs)),
        *(
            f"v{slot} = {f.source('v{}'.format)}"
            for slot, f in formulas.steps.items()
            if slot in needed
        ),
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
    module = generate("\n    ".join(lines) + "\n", read=pointers.read, write=pointers.write)
    return address_of(module.rates_of_lanes)
