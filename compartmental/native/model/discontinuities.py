"""Where a model's rates can jump, described for backends that must step carefully around it."""

from __future__ import annotations

from dataclasses import dataclass

from compartmental.compiler.dependencies import reached
from compartmental.compiler.network import Network
from compartmental.expressions.evaluation import Array
from compartmental.native.model.linking import system_of
from compartmental.native.model.system import (
    CROSSING_MARGIN,
    CROSSING_SLOT,
    CROSSING_TIMED,
    KINK_STATEFUL,
    TABLE_SLOT,
)


@dataclass(frozen=True)
class Discontinuities:
    """The slots of a frame whose values can jump. Get one with `Discontinuities.of`.

    A *condition* is a comparison or a rounding in a rate or a trigger.
    """

    conditions: Array
    """The slots of the conditions that read the state."""
    margins: Array
    """For each of those, the slot of the difference of its two sides, or -1 for a rounding."""
    time_conditions: Array
    """The slots of the conditions that read time alone. `next_stop` finds where they change."""
    tables: Array
    """The slots of the tables. Each is constant or linear in time between two stops."""
    stops_follow_state: bool
    """Whether a condition compares the state with time, so that a reaction can move a stop."""
    kinks_follow_state: bool
    """Whether a reaction can move the time that `next_kink` finds, by a `min`, `max` or `abs`."""

    @classmethod
    def of(cls, network: Network) -> Discontinuities:
        """Find the discontinuities of a `network`.

        Returns:
            Their description. Its arrays are new, and contiguous.
        """
        system = system_of(network)
        return cls(
            conditions=system.crossings[:, CROSSING_SLOT].copy(),
            margins=system.crossings[:, CROSSING_MARGIN].copy(),
            time_conditions=system.switches.copy(),
            tables=system.series[:, TABLE_SLOT].copy(),
            stops_follow_state=bool(system.crossings[:, CROSSING_TIMED].any()),
            kinks_follow_state=bool(system.kinks[:, KINK_STATEFUL].any()),
        )

    def switched_channels(self, network: Network) -> Array:
        """Find the channels of a `network` whose rates jump when the state crosses a threshold.

        Returns:
            For each channel, whether its rate reads one of the `conditions`.
        """
        return reached(network.reads, self.conditions)[network.rate_slots]
