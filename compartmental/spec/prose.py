"""What a model says beyond its equations, in words."""

from __future__ import annotations

from compartmental.expressions.printer import text
from compartmental.expressions.tree import ONE, Expr, Number, free_loops, refs
from compartmental.spec.definition import (
    TOTAL,
    Assignment,
    Definition,
    Event,
    Intervention,
    WaitingTime,
)
from compartmental.spec.formulas import formulas_in
from compartmental.spec.repeats import months_text
from compartmental.spec.writing import key, move_text

MOST_LISTED = 8


def listed(items: list[str] | tuple[str, ...], count: int = 0) -> str:
    """The first few of `count` items."""
    count = count or len(items)
    shown = ", ".join(items[:MOST_LISTED])
    return f"{shown}, ... ({count:,} in all)" if count > MOST_LISTED else shown


def last_stage(source: str, count: int) -> str:
    return f"{source}_stage{count}"


def leaving(source: str) -> str:
    """The name in equations for the stages of a compartment, weighted by their rates of leaving."""
    return f"{source}_leaving"


def waiting_time_text(each: WaitingTime) -> str:
    """The distribution that was asked for, and the stages that stand for it."""
    assert each.chosen is not None
    stages = "1 stage" if each.chosen.stages == 1 else f"{each.chosen.stages} stages"
    error = "exactly" if each.chosen.distance == 0 else f"CDF within {each.chosen.distance:.2g}"
    return f"{each.distribution} with cv {text(each.value)}: {stages}, {error}"


def equation_notes(definition: Definition) -> list[str]:
    """What a reader of the equations must be told about the names in them."""
    waits: dict[tuple[str, str, int], list[str]] = {}
    notes = []
    for name, count in definition.stages.items():
        if count == 1 or (ref := definition.reactions[name].source) is None:
            continue
        shown = ref.name if all(s.variable for s in ref.subscripts) else text(ref)
        chosen = definition.chosen_stages(name)
        if chosen.is_erlang:
            waits.setdefault((shown, ref.name, count), []).append(name)
            continue
        onward, out = (listed([f"{x:.4g}" for x in rates]) for rates in (chosen.onward, chosen.out))
        notes.append(
            f"{shown} is the sum of {count} stages in a row. In units of the rate per head of "
            f"'{name}', people go on from each at the rates {onward}, and leave at the rates "
            f"{out}. {leaving(ref.name)} is the sum of the stages times those rates of leaving."
        )
    notes += [
        f"{shown} is the sum of {count} stages in a row, each left at {count} times the rate per "
        f"head of {' plus '.join(map(repr, names))}; {last_stage(source, count)} is the last."
        for (shown, source, count), names in waits.items()
    ]
    read = [ref for formula in formulas_in(definition) for ref in refs(formula)]
    for name in dict.fromkeys(ref.name for ref in read if definition.is_total(ref)):
        if definition.group(name):
            notes.append(f"{name} is the sum of {listed(definition.group(name))}.")
        elif name == TOTAL:
            notes.append(f"{TOTAL} is the current sum of the compartments.")
    for name in dict.fromkeys(ref.name for ref in read if definition.is_count(ref)):
        notes.append(f"{name} is the number of times that this reaction has happened so far.")
    for name, intensity in definition.noise.items():
        notes.append(
            f"The rate of '{name}' is multiplied by gamma white noise of mean 1 and intensity "
            f"{text(intensity)}."
        )
    return notes


def timeline(definition: Definition) -> list[str]:
    """A sentence for the start of a run, each intervention and each event."""
    lines = [f"Time is in days since {definition.start}."] if definition.start else []
    if definition.starts_at_equilibrium:
        lines.append("Runs start at the steady state.")
    sentences = interventions(definition) | events(definition)
    return lines + [f"{name}, {words}." for name, words in sentences.items()]


def events(definition: Definition) -> dict[str, str]:
    return {
        key(name, event.loops, event.filter, definition.dimensions): _event(event)
        for name, event in definition.events.items()
    }


def interventions(definition: Definition) -> dict[str, str]:
    return {
        key(name, each.loops, each.filter, definition.dimensions): _intervention(each)
        for name, each in definition.interventions.items()
    }


def _event(event: Event) -> str:
    if event.when is not None:
        timing = f"when {text(event.when)}"
    elif event.every is None:
        timing = f"at {_times(*event.at)}"
    else:
        interval = months_text(event.months) if event.months else text(event.every)
        timing = f"every {interval} from {_times(*event.at)}"
        timing += "" if event.until is None else f" until {_times(event.until)}"
    changes = [f"{_target(each)} = {text(each.value)}" for each in event.assignments]
    for move in event.moves:
        share = "all" if move.share in (None, ONE) else f"a share {text(move.share or ONE)}"
        changes.append(f"move {text(move.count) if move.count else share}, {move_text(move)}")
    if event.once:
        timing += ", once"
    return f"{timing}: {'; '.join(changes)}"


def _intervention(each: Intervention) -> str:
    ends = (("from", each.starts), ("to", each.ends))
    timing = [f"{word} {_times(*times)}" for word, times in ends if times]
    if len(each.periods) > 1:
        timing = [listed([f"from {_times(start)} to {_times(end)}" for start, end in each.periods])]
    trigger = (("when", each.when), ("for", each.lasts), ("until", each.stop))
    timing += [f"{word} {text(formula)}" for word, formula in trigger if formula]
    factors = (f"{_target(scale)} times {text(scale.value)}" for scale in each.scales)
    return f"{' '.join(timing) or 'always'}: {'; '.join(factors)}"


def _times(*times: Expr) -> str:
    is_date = isinstance(times[0], Number) and times[0].date
    return ("" if is_date else "t = ") + listed([*map(text, times)])


def _target(assignment: Assignment) -> str:
    """A bare name if it is set in every stratum to a value that is the same for all."""
    target = assignment.target
    own = assignment.loops
    is_uniform = len(own) == len(target.subscripts) and set(own).isdisjoint(
        free_loops(assignment.value)
    )
    return target.name if is_uniform else text(target)
