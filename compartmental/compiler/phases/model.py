"""All the phases of a model, cut down to what its observations need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from compartmental.compiler.network import Network, structure_of, written_frame, written_values
from compartmental.compiler.phases.constants import Constants
from compartmental.compiler.phases.events import EventPhases, event_phases
from compartmental.compiler.phases.instructions import (
    VALID,
    Layout,
    NoGradient,
    Phase,
    Product,
    assignments,
    downstream,
    restricted,
    upstream,
    written_by,
)
from compartmental.compiler.phases.rates import INTERVAL, Rates, branch_checksum, flow
from compartmental.compiler.program import Kind, Statement
from compartmental.expressions.functions import COMPARISONS, JUMPS
from compartmental.expressions.tree import Call, Ref, refs, walk
from compartmental.spec.definition import TIME
from compartmental.spec.table_cells import times_name

_MOST_INSTRUCTIONS = 1500
"""More than this would take minutes to compile."""


@dataclass
class Phases:
    """A model's program for given unknowns and observed variables."""

    network: Network
    layout: Layout
    constants: Constants
    rates: Rates
    setup: Phase
    """Computes the parameters, the times of events and the initial state."""
    segment: Phase
    """Computes what stays the same between two stops."""
    velocity: Phase
    """Computes the flows, from the time and the states."""
    branches: Phase
    """Runs after `velocity`, so that an adaptive solver can find the kinks of the flows."""
    events: list[EventPhases]
    record: Phase
    """Computes the observed variables."""
    states: list[str]
    needed: set[str]
    """The blocks that the observed variables depend on."""
    active: set[str]
    """The blocks that need a derivative."""

    @property
    def n_states(self) -> int:
        return sum(self.layout.blocks[name].size for name in self.states)

    @property
    def in_velocity(self) -> list[str]:
        """The blocks that exist only while the flows are computed."""
        computed = map(written_by, assignments([*self.velocity, *self.branches]))
        return list(dict.fromkeys([TIME, *self.states, *map(flow, self.states), *computed]))


def phases_of(network: Network, keys: Sequence[str], observed: Sequence[str]) -> Phases:
    """Build the program. Its layout has yet to be arranged.

    Args:
        network: The model, with the values of all that is not estimated.
        keys: The unknowns, as `Network.frames` takes them.
        observed: The variables of the model that are recorded.

    Raises:
        NoGradient: If the observed variables are not differentiable functions of the unknowns.
    """
    structure = structure_of(network)
    program = structure.program
    layout = Layout(program, written_frame(network))
    constants = Constants(structure, written_values(network), keys, layout)
    varied = constants.varied
    rates = Rates(structure, layout, varied)
    events = [event_phases(each, rates, layout, varied) for each in structure.lowered.events]
    changes = [one for each in events for one in (*each.compute, *each.apply)]
    # A state depends on its flow, through the steps of the solver.
    all_states = [block.name for block in program.of_kind(Kind.STATE)]
    steps: Phase = [Statement(Ref(name), (), Ref(flow(name))) for name in all_states]
    during_run = [*rates.computed, *rates.flows, *steps, *changes]
    needed = upstream(observed, during_run) - {VALID}
    states = [name for name in all_states if name in needed]
    segment, velocity = rates.split(states)
    setup = [*constants.without_unread_tables(), *rates.moments]
    events = [
        replace(
            each, compute=restricted(each.compute, needed), apply=restricted(each.apply, needed)
        )
        for each in events
    ]
    record = rates.computing(observed)
    everything = [*setup, *segment, *velocity, *record]
    everything += [one for each in events for one in (*each.compute, *each.apply)]
    if len(everything) > _MOST_INSTRUCTIONS:
        raise NoGradient(f"the model has over {_MOST_INSTRUCTIONS:,} separate formulas")
    sources = {*states, *constants.inputs, *varied}
    sources |= {f"{part} {name}" for name in varied for part in INTERVAL}
    dependent = downstream(sources, everything) - {VALID}
    _require_continuous(everything, dependent, program.stateful, set(program.drifting), layout)
    moments = {*program.times, *map(times_name, program.blocks)}
    stops_move = rates.switches or not moments.isdisjoint(dependent)
    active = downstream([TIME, *sources], everything) - {VALID} if stops_move else dependent
    return Phases(
        network=network,
        layout=layout,
        constants=constants,
        rates=rates,
        setup=setup,
        segment=segment,
        velocity=velocity,
        branches=branch_checksum(velocity, layout),
        events=events,
        record=record,
        states=states,
        needed=needed,
        active=active,
    )


def _require_continuous(
    everything: Phase, dependent: set[str], stateful: set[str], drifting: set[str], layout: Layout
) -> None:
    """Refuse a formula that makes the observations jump as an unknown changes."""
    for each in assignments(everything):
        if isinstance(each, Product) or each.target.name == VALID:
            continue
        is_variable = layout.blocks[each.target.name].kind == Kind.VARIABLE
        for node in walk(each.value):
            if not (isinstance(node, Call) and node.function in JUMPS):
                continue
            read = {ref.name for ref in refs(node)}
            if read.isdisjoint(dependent):
                continue
            if node.function not in COMPARISONS:
                raise NoGradient(f"`{node.function}` rounds a value that depends on an unknown")
            if is_variable and read & stateful:
                raise NoGradient("a formula switches at a condition on the state")
            if is_variable and read & drifting:
                raise NoGradient("an observed formula jumps at a time that depends on an unknown")
