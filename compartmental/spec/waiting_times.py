"""The `stages` section: a number of stages, or a distribution that is turned into stages."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from graphlib import CycleError

from compartmental.errors import CompartmentalError, Problems
from compartmental.expressions.tree import Number, refs
from compartmental.files.nodes import Mapping, Node
from compartmental.schemas.model import MOST_STAGES, WAITING_TIME_KEYS
from compartmental.spec import phase_type
from compartmental.spec.definition import Definition, WaitingTime
from compartmental.spec.field_values import read_field
from compartmental.spec.names import Names
from compartmental.spec.order import in_order, inputs
from compartmental.spec.values import Values

_FROM_THE_RATE = (
    "The rate of the reaction gives the mean, as in `E -> I @ E / 5.2`. Give the spread as "
    "`cv: sd / mean`."
)


def read_waiting_time(name: str, node: Node, names: Names) -> WaitingTime:
    """One entry of `stages`, as it is written."""
    if not isinstance(node, Mapping):
        count = names.formula(node, f"the number of stages of '{name}'")
        return WaitingTime(count, place=node.place)
    for key in node.keys.keys() & {"mean", "sd", "shape", "scale", "s", "a", "c"}:
        node.keys[key].fail(f"unknown key '{key}' in the waiting time of '{name}'", _FROM_THE_RATE)
    fields = node.as_fields(f"the waiting time of '{name}'", WAITING_TIME_KEYS)
    if "cv" not in fields:
        node.fail(f"the waiting time of '{name}' needs `cv`", _FROM_THE_RATE)
    cv = names.formula(fields.pop("cv"), "`cv`")
    settings = {key: read_field(WAITING_TIME_KEYS[key], each) for key, each in fields.items()}
    return replace(WaitingTime(cv, "gamma", place=node.place), **settings)


def structural_parameters(definition: Definition) -> set[str]:
    """The parameters that decide the stages, directly or not. A new value recompiles the model."""
    waiting = [ref.name for each in definition.waiting_times.values() for ref in refs(each.value)]
    graph = inputs(definition) if waiting else {}
    found: set[str] = set()
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += graph.get(name, [])
    return found


def with_stages_chosen(definition: Definition, problems: Problems) -> Definition:
    """The definition with the stages that the present values of its parameters give."""
    if not definition.waiting_times:
        return definition
    needed = structural_parameters(definition)
    values = Values(definition)
    # Otherwise `check_rules` reports the cause, and the waiting time has no stages meanwhile.
    if needed and needed <= definition.parameters.keys() and not problems.found:
        with suppress(CycleError):
            values.compute(name for name in in_order(inputs(definition)) if name in needed)
    stages = dict(definition.stages)
    waiting_times = dict(definition.waiting_times)
    for name, each in definition.waiting_times.items():
        stages.pop(name, None)
        if not all(ref.name in values for ref in refs(each.value)):
            continue
        with problems.gather():
            chosen = _choose(name, each, float(values.of(each.value)[0]))
            stages[name] = chosen.stages
            waiting_times[name] = replace(each, chosen=chosen)
    for name, each in definition.waiting_times.items():
        if not each.distribution and isinstance(each.value, Number):
            del waiting_times[name]  # a plain number needs nothing but `stages`
    return replace(definition, stages=stages, waiting_times=waiting_times)


def _choose(name: str, written: WaitingTime, value: float) -> phase_type.Coxian:
    if not written.distribution:
        if not (1 <= value <= MOST_STAGES and value.is_integer()):
            raise CompartmentalError(
                f"the number of stages of '{name}' cannot be {value:g}",
                f"Give an integer from 1 to {MOST_STAGES:,}. For a spread in between, write "
                "`{cv: 0.6}`: k stages have a `cv` of 1 / sqrt(k).",
                written.place,
            )
        return phase_type.erlang(int(value))
    if not MOST_STAGES**-0.5 <= value <= 100:
        raise CompartmentalError(
            f"the `cv` of '{name}' cannot be {value:g}",
            f"It is the standard deviation over the mean, from {MOST_STAGES**-0.5:.3g} to 100. A "
            "small one takes 1 / cv² stages.",
            written.place,
        )
    chosen = phase_type.approximate(written.distribution, value, written.tolerance)
    if chosen is None:
        raise CompartmentalError(
            f"no row of up to {phase_type.MOST_SEARCHED_STAGES} stages was found whose CDF is "
            f"within {written.tolerance:g} of {written.distribution} with a `cv` of {value:g}, "
            f"for '{name}'",
            "Raise `tolerance`, or try another `distribution`. The mean and `cv` stay exact.",
            written.place,
        )
    return chosen
