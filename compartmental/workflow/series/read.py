"""The `series` section."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import replace

from compartmental.errors import Place, Problems, suggest, warn
from compartmental.expressions.parser import parse_key
from compartmental.expressions.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Loop,
    Number,
    Sum,
    add,
    free_loops,
    refs,
    walk,
)
from compartmental.files.nodes import Mapping, Node, Scalar
from compartmental.plugin.registry import discover
from compartmental.schemas.series import SIGNAL_KEYS, STUDY_SERIES_KEYS
from compartmental.spec.definition import Definition, Quantity
from compartmental.spec.dimensions import key_loops
from compartmental.spec.model import Model, definition_of
from compartmental.spec.names import Names
from compartmental.spec.numbers import read_formula, read_number
from compartmental.spec.rules import changing
from compartmental.workflow.distributions import read_distribution
from compartmental.workflow.opening import require_keys
from compartmental.workflow.series.definition import EXPECTED, Series
from compartmental.workflow.series.delays import NO_DELAY, Delay
from compartmental.workflow.series.recorded import counting

_TAKEN = ("time", "date", "run", "quantile")


def read_series(node: Node, model: Model, problems: Problems) -> dict[str, Series]:
    """The series of a study or of `cm.series`, which have times of their own. Notes each fault."""
    found: dict[str, Series] = {}
    for key, entry in node.as_mapping("`series`").pairs():
        with problems.gather():
            series = _entry(key, entry, model, problems)
            if series.name in (*found, *_TAKEN, *model.dimensions):
                key.fail(f"the name '{series.name}' is taken", "Pick another for this series.")
            found[series.name] = series
    return found


def read_signal(key: Scalar, fields: dict[str, Node], model: Model) -> Series:
    """What one series shows, from its `SIGNAL_KEYS`.

    Args:
        key: Its name, with any indices, as in `admissions[a in age]`.
        fields: Its entries. Those with other keys are passed over.
        model: The model whose names it uses.
    """
    definition, written = definition_of(model), parse_key(key.text, key.place_at)
    name, loops = written.name, key_loops(written, definition.dimensions)
    if ("prevalence" in fields) == ("incidence" in fields):
        key.fail(
            f"the series '{name}' needs either `prevalence` or `incidence`",
            "Write `prevalence: I` for a number at each time, or `incidence: infection` for "
            "how often a reaction happened in each period.",
        )
    formula: Expr = ZERO
    reporting: Expr = ONE
    problems, label = Problems(), ""
    with problems.gather():
        if "prevalence" in fields:
            formula = _formula(fields["prevalence"], "`prevalence`", definition, loops)
            label = "prevalence of " + fields["prevalence"].as_text("`prevalence`")
        else:
            formula, label = _incidence(fields["incidence"], definition, loops)
    with problems.gather():
        if "reporting" in fields:
            reporting, label = (
                _reporting(fields["reporting"], definition, loops),
                f"reported {label}",
            )
    delays = {}
    for word in fields.keys() & {"delay", "stay"}:
        with problems.gather():
            if "prevalence" in fields:
                fields[word].fail(
                    f"`{word}` is for incidence alone",
                    "Count those who enter, as in `{incidence: onset, delay: 7, stay: 10}`.",
                )
            delays[word] = _delay(word, fields[word])
    problems.raise_any()
    label = _without_indices(label, loops)
    delay, stay = delays.get("delay", NO_DELAY), delays.get("stay")
    series = Series(name, label, loops, formula, "incidence" in fields, reporting, delay, stay)
    _warn_of_slips(key, fields, series, model)
    return series


def warn_of_unused_index(key: Scalar, fields: dict[str, Node], series: Series) -> None:
    """A bare name is the total over its strata, so every stratum would show the same."""
    words = re.findall(r"\w+", str([fields[word].plain() for word in fields.keys() & SIGNAL_KEYS]))
    for loop in [loop for loop in series.loops if loop.variable not in words][:1]:
        warn(
            f"the series '{series.name}' does not use its index '{loop.variable}', so it shows the "
            f"total in every stratum of {loop.dimension}",
            f"Write `[{loop.variable}]` after the name that it shows, or remove the index.",
            key.place,
        )


def warn_of_totals(
    formula: Expr, loops: tuple[Loop, ...], definition: Definition, place: Place | None
) -> None:
    """A count without its index, as in `ihr[a] * onset`, gives each stratum the total of all.

    `formula` is resolved against `definition`. `loops` are those that it is known to use.
    """
    sums = [(part.body, part.loop) for part in walk(formula) if isinstance(part, Sum)]
    counts = definition.compartments | definition.reactions
    for body, loop in [*((formula, loop) for loop in loops), *sums]:
        read = [ref for ref in refs(body) if ref.name not in definition.parameters]
        if any(each.dimension == loop.dimension for ref in read for each in ref.subscripts):
            continue
        for ref in (ref for ref in read if ref.name in counts):
            if any(each.dimension == loop.dimension for each in counts[ref.name].loops):
                warn(
                    f"'{ref.name}' has no index here, so each stratum of {loop.dimension} gets the "
                    "total of them all",
                    f"For each stratum's own, give it the index `{loop.variable}`.",
                    ref.place or place,
                )
                return


def _warn_of_slips(key: Scalar, fields: dict[str, Node], series: Series, model: Model) -> None:
    definition = definition_of(model)
    used = {
        loop.variable for each in (series.formula, series.reporting) for loop in free_loops(each)
    }
    loops = tuple(loop for loop in series.loops if loop.variable in used)
    warn_of_totals(series.formula, loops, definition, key.place)
    constant = definition.parameters.keys() - changing(definition)
    varying = [ref.name for ref in refs(series.reporting) if ref.name not in constant]
    if series.stay and varying:
        warn(
            f"'{varying[0]}' changes over a run, and `reporting` applies its present value to all "
            f"who are in '{series.name}', even those who entered earlier",
            "For a share that is settled on entry, split the reaction in two in the model, and "
            "count one of them.",
            fields["reporting"].place,
        )


def _without_indices(label: str, loops: tuple[Loop, ...]) -> str:
    """`onset[a]` is `onset` in a series by `a`, whose strata are named where it is shown."""
    own = {loop.variable for loop in loops}
    return re.sub(
        r"\[([^][]*)\]",
        lambda found: "" if set(map(str.strip, found[1].split(","))) <= own else found[0],
        label,
    )


def _entry(key: Scalar, node: Node, model: Model, problems: Problems) -> Series:
    what, noise, definition = f"the series '{key.text}'", None, definition_of(model)
    if (named := node.as_mapping(what).entries.get("noise")) and not named.is_null:
        noises = discover(quiet=True).noises
        noise = noises[named.as_choice("`noise`", noises)]
    takes = [each for each in noise.parameters if each != "reporting"] if noise else []
    fields = node.as_fields(what, (*STUDY_SERIES_KEYS, *takes), problems)
    series = read_signal(key, fields, model)
    warn_of_unused_index(key, fields, series)
    if "every" in fields:
        if not 0 < (every := read_number(fields["every"], "`every`")) < math.inf:
            fields["every"].fail(f"`every` cannot be {every:g}", "Give a length of time above 0.")
        series = replace(series, every=every)
    if noise is None:
        return series
    needed = tuple(each for each in takes if each not in noise.optional)
    example = ", ".join([f"noise: {noise.name}", *(f"{each}: ..." for each in needed)])
    require_keys(node, fields, needed, f"{noise.name} noise", example)
    if not definition.quantity(EXPECTED):
        more = {EXPECTED: Quantity((), ZERO)}
        definition = replace(definition, parameters=definition.parameters | more)
    given = (each for each in takes if each in fields)
    parameters = {n: _formula(fields[n], f"`{n}`", definition, series.loops) for n in given}
    return replace(series, noise=noise.name, noise_parameters=parameters)


def _formula(node: Node, what: str, definition: Definition, loops: tuple[Loop, ...]) -> Expr:
    problems = Problems()
    formula = read_formula(node, what, definition.start)
    formula = Names(definition, problems).expression(formula, loops)
    problems.raise_any()
    return formula


def _incidence(node: Node, definition: Definition, loops: tuple[Loop, ...]) -> tuple[Expr, str]:
    """The formula and its label. The items of a list are added up."""
    if not (items := node.as_list()):
        node.fail("`incidence` names no reaction", "Name one, or list several.")
    scope, terms = counting(definition), []
    constant = scope.parameters.keys() - set(changing(definition))
    for item in items:
        written = refs(read_formula(item, "a reaction", definition.start))
        if not any(ref.name in definition.reactions for ref in written):
            name = written[0].name if written else item.as_text("a reaction")
            item.fail(
                f"there is no reaction '{name}'", suggest(name, definition.reactions, "reactions")
            )
        varying = {*definition.quantities(), "t", "N"} - constant - definition.reactions.keys()
        for ref in (ref for ref in written if ref.name in varying):
            item.fail(
                f"'{ref.name}' changes over a run, so it cannot weigh a reaction's count",
                "Put it in `reporting`, which is read at the time of each report.",
            )
        terms.append(_formula(item, "a reaction", scope, loops))
        if not is_weighted_sum(terms[-1], definition.reactions):
            item.fail(
                "`incidence` must be a weighted sum of reactions",
                "Write it like `onset` or `sum(severe[a] * onset[a] for a in age)`.",
            )
    return add(*terms), "incidence of " + " + ".join(item.as_text("a reaction") for item in items)


def is_weighted_sum(formula: Expr, reactions: Collection[str]) -> bool:
    """Whether it adds up counts of reactions, each times a factor that holds none."""
    if isinstance(formula, Sum):
        return is_weighted_sum(formula.body, reactions)
    parts = formula.arguments if isinstance(formula, Call) else (formula,)
    counts = [part for part in parts if any(ref.name in reactions for ref in refs(part))]
    if not isinstance(formula, Call):
        return bool(counts)
    allowed = {"+": counts == list(parts), "*": len(counts) == 1, "/": counts == [parts[0]]}
    is_allowed = (allowed | {"neg": bool(counts)}).get(formula.function, False)
    return is_allowed and all(is_weighted_sum(part, reactions) for part in counts)


def _reporting(node: Node, definition: Definition, loops: tuple[Loop, ...]) -> Expr:
    if refs(read_formula(node, "`reporting`", definition.start)) or loops:
        formula = _formula(node, "`reporting`", definition, loops)
    else:
        formula = Number(read_number(node, "`reporting`"))
    if isinstance(formula, Number) and not 0 < formula.value <= 1:
        node.fail(
            f"`reporting` cannot be {formula.value:g}", "It is a fraction: above 0, and at most 1."
        )
    return formula


def _delay(word: str, node: Node) -> Delay:
    if not isinstance(node, Mapping):
        for ref in refs(read_formula(node, f"`{word}`", None))[:1]:
            node.fail(
                f"`{word}` cannot use '{ref.name}', so it cannot be estimated or varied",
                "Give a number, or write the wait into the model as a compartment.",
            )
        if not 0 <= (lag := read_number(node, f"`{word}`")) < math.inf:
            node.fail(f"`{word}` cannot be {lag:g}", "Give a length of time, or a distribution.")
        return Delay.fixed(lag)
    law = read_distribution(word, node)
    if law.support()[0] < 0:
        node.fail(
            f"this `{word}` can be negative",
            "Use a law that starts at 0 or later, such as gamma, lognorm or weibull_min.",
        )
    return Delay.of_law(law)
