"""Turn a model into a program: declare its blocks, then define quantities, rates and events."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from compartmental.compiler.passes.rewriting import LITERALS, Rewriter
from compartmental.compiler.passes.sparsity import (
    KeptStrata,
    stored_by_entries,
    without_dropped_strata,
)
from compartmental.compiler.passes.stages import STAGE, Split, split, spread, stage_loops
from compartmental.compiler.passes.tables import is_in_slots, is_linear
from compartmental.compiler.program import Kind, Program, Queue
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import ZERO, Expr, Loop, Number, Ref, Subscript, call, over
from compartmental.spec.definition import (
    TIME,
    Definition,
    Entries,
    Event,
    Move,
    NumberTable,
    Reaction,
)
from compartmental.spec.order import followers, in_order, inputs, tabulated
from compartmental.spec.sparse_parameters import sparse_patterns
from compartmental.spec.strata import within_ends
from compartmental.spec.table_cells import times_name, values_name

MOVED_IN = "#moved in"
"""The setting that counts those whom events have moved into the infected compartments."""
SHARES_GONE = "#shares gone"
"""Scratch space, for each state: the shares of it that the moves of an event have taken so far."""
MEMORY = "#memory"
FAULT_CODE, FAULT_SLOT, FAULT_EVENT, LAST_SCHEDULED, FIRED, PER_EVENT = range(6)
"""Offsets in the memory block. The first three record an error.
From `PER_EVENT` on, each event has these three:"""
WAS_TRUE, PENDING, SPENT = range(3)
_SMALLEST_SHARED = 257
_SHORTEST_QUEUE = 17
"""Fewer scheduled times than this are not worth sorting."""


@dataclass
class LoweredMove:
    move: Move
    amount: str
    """The block of its share or count."""
    taken: str
    """Scratch space for the people on their way, by stage."""
    infects: bool
    is_computed: bool = True
    """False if `amount` is a constant block, which no statement fills."""


@dataclass(eq=False)
class LoweredEvent:
    """The blocks of one event of the file, which is several events if it has loops."""

    name: str
    event: Event
    test: str = ""
    times: list[str] = field(default_factory=list)
    writes: list[tuple[str, Ref]] = field(default_factory=list)
    """The block that holds each new value, and where it goes."""
    followers: list[str] = field(default_factory=list)
    repeat: tuple[str, str] | None = None
    """The blocks of `every` and `until`."""
    moves: list[LoweredMove] = field(default_factory=list)
    rows: int = 0
    """If its first index runs over the rows of a table, their number. They fire in turn."""
    shortfall: str = ""
    """The setting that adds up the individuals whom its rows asked for and did not find."""
    is_queued: bool = False
    """Whether its times are in one of the program's queues."""

    @property
    def by_row(self) -> bool:
        """Whether its rows share one event number, and so take no memory in a run."""
        event = self.event
        remembers = event.once or event.snapshot or event.every is not None or self.intervention
        return self.rows > 0 and len(event.loops) == len(event.at) == 1 and not remembers

    @property
    def intervention(self) -> str:
        """The intervention that this event starts or ends, if any."""
        return self.name.partition(" ")[2] if self.name.startswith("#") else ""

    @property
    def title(self) -> str:
        """What to call it in a message."""
        return (
            f"intervention '{self.intervention}'" if self.intervention else f"event '{self.name}'"
        )

    @property
    def size(self) -> int:
        """How many event numbers it has."""
        return 1 if self.by_row else math.prod(loop.size for loop in self.event.loops)


@dataclass
class Lowered:
    definition: Definition
    program: Program
    reactions: dict[str, Split]
    events: list[LoweredEvent]
    infected: str
    """The total of the infected compartments."""
    kept: dict[str, KeptStrata]
    """For each reaction that has no channels in some of its strata, those that do."""


def rate_block(reaction: str) -> str:
    return f"#rate {reaction}"


def lower(definition: Definition) -> Lowered:
    program = Program()
    rewriter = Rewriter(definition, program)
    stages = stage_loops(definition)
    computed = _declare(definition, program, stages)
    program.sparse = sparse_patterns(definition)
    filtered = {
        name: without_dropped_strata(name, each, definition, program.sparse)
        for name, each in definition.reactions.items()
    }
    rules = {name: reaction for name, (reaction, _) in filtered.items()}
    program.stored = stored_by_entries(definition, program.sparse, rules.values(), computed)
    for name, pattern in program.stored.items():
        program.blocks[name].loops = (pattern.loop(),)
    infected = rewriter.total(definition.infected).name
    _define_quantities(definition, rewriter, computed)
    reactions = _define_rates(rules, rewriter, stages)
    rewriter.add_kinks()
    events = [_define_event(n, e, rewriter, stages) for n, e in definition.events.items()]
    if any(each.moves for each in events):
        states = sum(block.size for block in program.of_kind(Kind.STATE))
        program.declare(SHARES_GONE, Kind.NEW_VALUE, (Loop("", "", states),))
    _declare_queues(events, program)
    count = sum(each.size for each in events)
    program.declare(MEMORY, Kind.MEMORY, (Loop("", "", PER_EVENT + 3 * count),))
    program.blocks[LITERALS].loops = (Loop("", "", len(program.literals)),)
    _mark_live(program)
    _mark_shared(program)
    program.lay_out()
    kept = {name: strata for name, (_, strata) in filtered.items() if strata}
    return Lowered(definition, program, reactions, events, infected, kept)


def _declare(definition: Definition, program: Program, stages: dict[str, Loop]) -> set[str]:
    """Declare the user's names, and return those that are computed during a run."""
    held = [definition.parameters_set_by(event) for event in definition.events.values()]
    timed = set(tabulated(definition))
    following = {name for names in held if names for name in followers(definition, names)} - timed
    settings = following.union(*held)
    program.declare(TIME, Kind.TIME)
    program.timed.add(TIME)
    program.drifting.add(TIME)
    in_slots = [name for name, each in definition.parameters.items() if is_in_slots(each)]
    cells = {*map(times_name, in_slots), *map(values_name, in_slots)}
    for name, quantity in definition.parameters.items():
        if isinstance(quantity.value, NumberTable) or name in in_slots:
            kind = Kind.TABLE
            program.timed.add(name)
            if is_linear(quantity):
                program.drifting.add(name)
        elif name in timed:
            kind = Kind.VARIABLE
        elif name in settings:
            kind = Kind.SETTING
        else:
            kind = Kind.CELLS if name in cells else Kind.CONSTANT
        program.declare(name, kind, quantity.loops)
    program.declare(LITERALS, Kind.CONSTANT)
    for name, quantity in definition.compartments.items():
        extra = (stages[name],) if name in stages else ()
        program.declare(name, Kind.STATE, quantity.loops + extra)
        program.stateful.add(name)
    for name, quantity in definition.variables.items():
        program.declare(name, Kind.VARIABLE, quantity.loops)
    return following | {block.name for block in program.of_kind(Kind.VARIABLE)}


def _define_quantities(definition: Definition, rewriter: Rewriter, names: set[str]) -> None:
    quantities = definition.quantities()
    for name in in_order(inputs(definition)) if names else ():
        value, block = quantities[name].value, rewriter.program.blocks[name]
        if name not in names or isinstance(value, NumberTable):
            continue
        if not isinstance(value, Entries):
            rewriter.define(block.ref, quantities[name].loops, value)
            continue
        for index in np.ndindex(block.shape):
            target = Ref(name, tuple(Subscript("", offset=k) for k in index))
            number = Number(float(value.numbers[index]))
            rewriter.define(target, (), value.formulas.get(index, number))


def _define_rates(
    rules: dict[str, Reaction], rewriter: Rewriter, stages: dict[str, Loop]
) -> dict[str, Split]:
    definition = rewriter.definition
    reactions = {}
    for name, written in rules.items():
        reactions[name] = split(written, stages, definition.stages.get(name, 0))
        reaction = reactions[name].reaction
        block = rewriter.program.declare(rate_block(name), Kind.RATE, reaction.loops)
        rate = (
            call("if", reaction.filter, reaction.rate, ZERO) if reaction.filter else reaction.rate
        )
        rate = within_ends(reaction.compartments, definition.dimensions, rate)
        rewriter.define(block.ref, block.loops, rate)
    return reactions


def _define_event(
    name: str, event: Event, rewriter: Rewriter, stages: dict[str, Loop]
) -> LoweredEvent:
    program, definition = rewriter.program, rewriter.definition
    lowered = LoweredEvent(name, event)
    if event.loops and definition.dimensions[event.loops[0].dimension].table:
        lowered.rows = event.loops[0].size
    if event.when is not None:
        block = program.declare(f"#test {name}", Kind.TEST, event.loops)
        rewriter.define(block.ref, block.loops, event.when)
        lowered.test = block.name

    def constant(key: str, formula: Expr) -> str:
        block = program.declare(f"#{key} {name}", Kind.CONSTANT, event.loops)
        program.times[block.name] = (event.loops, formula)
        return block.name

    lowered.times = [constant(f"at {k}", time) for k, time in enumerate(event.at)]
    if event.every is not None:
        until = event.until or Number(math.inf)
        lowered.repeat = constant("every", event.every), constant("until", until)
    for move in event.moves:
        lowered.moves.append(_define_move(lowered, move, rewriter, stages))
        if lowered.rows and move.source and move.count is not None:
            lowered.shortfall = program.declare(f"#shortfall {name}", Kind.SETTING).name
            program.arrays[lowered.shortfall] = np.zeros(1)
    for k, assignment in enumerate(event.assignments):
        target, value, loops = assignment.target, assignment.value, event.loops + assignment.loops
        if target.name in stages:
            loops += (stages[target.name],)
            target, value = spread(target, value, loops[-1])
        block = program.declare(f"#new {name} {k}", Kind.NEW_VALUE, loops)
        block.shared = lowered.by_row
        rewriter.define(block.ref, loops, value)
        lowered.writes.append((block.name, target))
    if held := definition.parameters_set_by(event):
        following = followers(definition, held)
        lowered.followers = [n for n in following if program.blocks[n].kind == Kind.SETTING]
    return lowered


def _define_move(
    owner: LoweredEvent, move: Move, rewriter: Rewriter, stages: dict[str, Loop]
) -> LoweredMove:
    program, definition = rewriter.program, rewriter.definition
    name = f"{owner.name} {len(owner.moves)}"
    loops = owner.event.loops
    stage = stages.get(move.names[0], Loop(STAGE, STAGE, 1))
    scratch_loops = (stage,) if owner.by_row else (*loops, stage)
    taken = program.declare(f"#taken {name}", Kind.NEW_VALUE, scratch_loops).name
    if infects := definition.brings_cases(move):
        program.declare(MOVED_IN, Kind.SETTING)
        program.arrays[MOVED_IN] = np.zeros(1)
    if not move.pool:  # the first move of its pool has the count
        return LoweredMove(move, owner.moves[-1].amount, taken, infects, is_computed=False)
    amount = move.share or move.count
    assert amount is not None
    if owner.by_row and isinstance(amount, Ref) and amount.subscripts == (over(loops[0]),):
        column = program.blocks.get(amount.name)
        if column and column.kind == Kind.CONSTANT:
            return LoweredMove(move, column.name, taken, infects, is_computed=False)
    block = program.declare(f"#amount {name}", Kind.NEW_VALUE, loops)
    block.shared = owner.by_row
    ends = [ref for ref in (move.source, move.target) if ref]
    rewriter.define(block.ref, loops, within_ends(ends, definition.dimensions, amount))
    return LoweredMove(move, block.name, taken, infects)


def _declare_queues(events: list[LoweredEvent], program: Program) -> None:
    """Give a queue to each event over rows, and one to all other times that do not repeat."""

    def declare(name: str, sources: list[str], entries: Array, event: int) -> None:
        loops = (Loop("", "", len(entries)),)
        times = program.declare(f"#queue times {name}", Kind.CONSTANT, loops)
        listed = program.declare(f"#queue entries {name}", Kind.CONSTANT, loops)
        program.queues.append(Queue(times.name, listed.name, tuple(sources), entries, event))

    dated: list[LoweredEvent] = []
    numbers: list[Array] = []
    first = 0
    for each in events:
        if each.by_row:
            declare(each.name, each.times, np.arange(each.rows), first)
            each.is_queued = True
        elif each.times and not each.repeat:
            dated.append(each)
            numbers += [first + np.arange(each.size)] * len(each.times)
        first += each.size
    if sum(map(len, numbers)) >= _SHORTEST_QUEUE:
        declare("", [name for each in dated for name in each.times], np.concatenate(numbers), -1)
        for each in dated:
            each.is_queued = True


def _mark_shared(program: Program) -> None:
    """Share the constants that are larger than any compartment.

    A value for each stratum stays with its run, since fits and studies often vary it.
    """
    largest = max(block.size for block in program.of_kind(Kind.STATE))
    for block in program.of_kind(Kind.CONSTANT):
        block.shared = block.size >= max(_SMALLEST_SHARED, largest + 1) and block.name != LITERALS


def _mark_live(program: Program) -> None:
    """Find what rates and events need. A margin is needed only if its jump is."""
    roots = program.of_kind(Kind.SETTING, Kind.RATE, Kind.TEST, Kind.NEW_VALUE)
    program.live = program.needed_by({b.name for b in roots} - set(program.margins.values()))
    program.jumps = [name for name in program.jumps if name in program.live]
    program.margins = {j: margin for j, margin in program.margins.items() if j in program.live}
    program.live |= program.needed_by(program.margins.values())
