"""Read a `series` section. Studies, fits and `cm.series` all read their entries here."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

from compartmental.errors import CompartmentalError, Problems, suggest
from compartmental.expressions.functions import COMPARISONS
from compartmental.expressions.parser import parse_key
from compartmental.expressions.tree import (
    ZERO,
    Call,
    Expr,
    Loop,
    Number,
    Position,
    Ref,
    Sum,
    add,
    children,
    is_call,
    map_children,
    map_refs,
    refs,
    walk,
)
from compartmental.files.nodes import Node, Scalar
from compartmental.plugin.noise import Noise
from compartmental.plugin.registry import discover
from compartmental.schemas.fields import FieldTable
from compartmental.schemas.series import FIT_SERIES_KEYS, SIGNAL_KEYS, STUDY_SERIES_KEYS
from compartmental.spec.definition import TIME, TOTAL, Definition, Quantity
from compartmental.spec.dimensions import key_loops
from compartmental.spec.field_values import read_field
from compartmental.spec.model import Model, definition_of
from compartmental.spec.names import Names
from compartmental.spec.numbers import read_formula, read_number
from compartmental.spec.repeats import read_calendar_step
from compartmental.spec.rules import changing
from compartmental.times import calendar_of
from compartmental.workflow.series import checks
from compartmental.workflow.series.definition import Series
from compartmental.workflow.series.formulas import (
    COLUMN,
    EXPECTED,
    dependence,
    jump_times,
    rate_of_incidence,
    reads_data,
)
from compartmental.workflow.series.read_waits import read_wait
from compartmental.workflow.series.recorded import counting

_TAKEN = ("time", "date", "run", "quantile")
_ANY_START = date(2000, 1, 1)


def read_series(
    node: Node, model: Model, problems: Problems, absent: Collection[str] = ()
) -> dict[str, Series]:
    """The series of a study or of `cm.series`. Errors are added to `problems`.

    `absent` has compartments and reactions that only other scenarios have, and which count as 0.
    """
    found: dict[str, Series] = {}
    definition = definition_of(model)
    for key, entry in node.as_mapping("`series`").pairs():
        with problems.gather():
            fields = series_fields(key, entry, STUDY_SERIES_KEYS, problems)
            name, loops = read_name(key, definition)
            noise = read_noise(fields, STUDY_SERIES_KEYS)
            series = SeriesEntry(key, name, loops, fields, definition, absent=absent).read(noise)
            checks.require_days(series)
            if "every" in fields:
                series = _with_spacing(series, fields["every"], definition)
            if name in (*found, *_TAKEN, *model.dimensions):
                key.fail(f"the name '{name}' is taken", "Pick another for this series.")
            found[name] = series
    return found


def series_fields(key: Scalar, node: Node, keys: FieldTable, problems: Problems) -> dict[str, Node]:
    """The keys of one entry: those of the table, and the parameters of any family of noise."""
    noises = discover(quiet=True).noises.values()
    known = [*keys, *(name for each in noises for name in each.parameters)]
    return node.as_fields(f"the series '{key.text.strip()}'", dict.fromkeys(known), problems)


def read_name(key: Scalar, definition: Definition) -> tuple[str, tuple[Loop, ...]]:
    """The name and the indices in a key such as `admissions[a in age]`."""
    written = parse_key(key.text, key.place_at)
    return written.name, key_loops(written, definition.dimensions)


def read_noise(fields: Mapping[str, Node], keys: FieldTable) -> Noise | None:
    """The family of noise, after a check that the entry gives its parameters and no others."""
    noises = discover(quiet=True).noises
    noise = noises[fields["noise"].as_choice("`noise`", noises)] if "noise" in fields else None
    takes = [word for word in noise.parameters if word not in keys] if noise else []
    for word in fields:
        if word in keys or word in takes:
            continue
        if noise is None:
            fields[word].fail(f"`{word}` needs a `noise`", "Add one, or remove it.")
        remedy = f"It takes `{'`, `'.join(takes)}`." if takes else "Remove it, or change `noise`."
        fields[word].fail(f"{noise.name} noise has no `{word}`", remedy)
    for word in takes:
        if noise and word not in fields and word not in noise.optional:
            fields["noise"].fail(
                f"{noise.name} noise needs `{word}`",
                f"Give a number or a formula. A fit can estimate it: write `{word}: k`, and put "
                "`k: [0.1, 1000]` under `estimate`.",
            )
    return noise


def is_model_name(name: str, definition: Definition) -> bool:
    sections = (
        definition.dimensions,
        definition.reactions,
        definition.events,
        definition.interventions,
    )
    if name in (TIME, TOTAL) or definition.quantity(name):
        return True
    return any(name in section for section in sections)


def names_in(node: Node) -> Iterator[str]:
    """Every text by which a formula may name a parameter or a column, its whole text included."""
    for item in node.as_list():
        if isinstance(item, Scalar) and re.search(r"[^\W\d]", item.text):
            yield item.text.strip()
        with Problems().gather():
            formula = read_formula(item, "a formula", _ANY_START)
            yield from (ref.name for ref in refs(formula))
            yield from _quoted(formula)


def _quoted(formula: Expr) -> Iterator[str]:
    """The texts in quotes, except for those compared with a plain name, as in `a == "0-4"`."""
    if isinstance(formula, Position):
        yield formula.subscript.text[1:-1]
    elif not _compares_with_name(formula):
        for child in children(formula):
            yield from _quoted(child)


def _compares_with_name(formula: Expr) -> bool:
    if not is_call(formula, *COMPARISONS):
        return False
    return any(isinstance(side, Ref) and not side.subscripts for side in formula.arguments)


@dataclass(frozen=True)
class SeriesEntry:
    """One entry of a `series` section, and what is needed to resolve its formulas."""

    key: Scalar
    name: str
    loops: tuple[Loop, ...]
    fields: Mapping[str, Node]
    definition: Definition
    columns: Collection[str] = ()
    """The columns of a fit's data that the formulas may read."""
    absent: Collection[str] = ()
    """Names that count as 0."""

    def read(self, noise: Noise | None) -> Series:
        """Check every key, and raise all the errors together."""
        fields = self.fields
        if ("prevalence" in fields) == ("incidence" in fields):
            self.key.fail(
                f"the series '{self.name}' needs either `prevalence` or `incidence`",
                "Write `prevalence: I` for a number at each time, or `incidence: infection` for "
                "how often a reaction happened in each period.",
            )
        series = Series(
            self.name,
            "",
            self.loops,
            ZERO,
            is_incidence="incidence" in fields,
            noise=noise.name if noise else "",
            calendar=calendar_of(self.definition.start),
            places={word: node.place for word, node in fields.items()},
        )
        problems = Problems()
        for word in fields:
            with problems.gather():
                series = self._with_key(series, word)
        problems.raise_any()
        series = replace(series, label=self._label())
        read = [series.reporting, *series.weekday, *series.noise_parameters.values()]
        if not series.is_incidence:
            read.append(series.formula)
        series = replace(series, varies=dependence(read, self.definition))
        if series.averages:
            series = replace(series, jumps=jump_times(read, self.definition))
        if "history" in fields and read_field(SIGNAL_KEYS["history"], fields["history"]) != "none":
            checks.require_finite_stay(series)
            rate = rate_of_incidence(series.formula, self.definition)
            series = replace(series, initial_rate=rate)
        checks.check_entry(self.key, fields, series, self.definition)
        return series

    def _with_key(self, series: Series, word: str) -> Series:
        node = self.fields[word]
        if word in ("delay", "stay", "history") and not series.is_incidence:
            node.fail(
                f"`{word}` is for incidence alone",
                "Count those who enter, as in `{incidence: onset, delay: 7, stay: 10}`.",
            )
        if word in ("weekday", "truncation") and (not series.is_incidence or "stay" in self.fields):
            node.fail(
                f"`{word}` is for counts over a period: an incidence with no `stay`", "Remove it."
            )
        if word == "weekday":
            return replace(series, weekday=self._weekday(node))
        if word == "truncation":
            return replace(series, truncation=read_wait(word, node, partial(self._constant, word)))
        if word == "prevalence":
            return replace(series, formula=self._formula(word))
        if word == "incidence":
            return replace(series, formula=self._incidence(node))
        if word == "reporting":
            return replace(series, reporting=self._reporting())
        if word == "delay":
            return replace(series, delay=read_wait(word, node, partial(self._constant, word)))
        if word == "stay":
            return replace(series, stay=read_wait(word, node, partial(self._constant, word)))
        if word == "read_time":
            return replace(series, averages=read_field(SIGNAL_KEYS[word], node) == "average")
        if series.family and word in series.family.parameters:
            parameters = {**series.noise_parameters, word: self._formula(word)}
            return replace(series, noise_parameters=parameters)
        return series

    def _label(self) -> str:
        word = "incidence" if "incidence" in self.fields else "prevalence"
        written = " + ".join(item.as_text(f"`{word}`") for item in self.fields[word].as_list())
        own = {loop.variable for loop in self.loops}

        def without_own_indices(found: re.Match[str]) -> str:
            return "" if set(map(str.strip, found[1].split(","))) <= own else found[0]

        # The strata of a series are named where it is shown, so `onset[a]` becomes `onset`.
        written = re.sub(r"\[([^][]*)\]", without_own_indices, written)
        label = f"{word} of {written}"
        return f"reported {label}" if "reporting" in self.fields else label

    def _constant(self, word: str, node: Node) -> Expr:
        """An argument of a waiting time."""
        formula = replace(self, columns=())._formula(word, node)
        for ref in refs(formula):
            if ref.name not in self.definition.parameters or dependence([ref], self.definition):
                node.fail(
                    f"`{word}` cannot use '{ref.name}', which is not a constant parameter",
                    "For a wait that changes over time, write it into the model as a compartment.",
                )
        return formula

    def _weekday(self, node: Node) -> tuple[Expr, ...]:
        items = node.as_list()
        if len(items) != 7:
            node.fail(
                "`weekday` takes seven factors, from Monday to Sunday",
                "List them, as in `[1.1, 1.1, 1.1, 1.1, 1.1, 0.8, 0.7]`. A fit also takes "
                "`weekday: estimate`.",
            )
        factors = tuple(self._formula("weekday", item) for item in items)
        for item, factor in zip(items, factors, strict=True):
            if isinstance(factor, Number) and not 0 <= factor.value < math.inf:
                item.fail(f"a factor cannot be {factor.value:g}", "Give a number from 0.")
        return factors

    def _formula(self, word: str, item: Node | None = None) -> Expr:
        """A name of the model comes before a column, and a column before `expected`."""
        node = item or self.fields[word]
        definition = self.definition
        formula = self._parsed(node, f"`{word}`")
        if not refs(formula) and not self.loops:
            return Number(read_number(node, f"`{word}`", definition.start))
        data = {name: COLUMN + name for name in self.columns}
        if word not in FIT_SERIES_KEYS:  # it is a parameter of the noise
            data.setdefault("expected", EXPECTED)

        def renamed(ref: Ref) -> Ref:
            if ref.name not in data or ref.subscripts or is_model_name(ref.name, definition):
                return ref
            return replace(ref, name=data[ref.name])

        # The plain names are declared too, so that a misspelling gets a suggestion.
        plain = [name for name in data if not is_model_name(name, definition)]
        declared = dict.fromkeys([*plain, *data.values()], Quantity((), ZERO))
        scope = replace(definition, parameters=definition.parameters | declared)
        formula = self._resolved(map_refs(formula, renamed), scope)
        if any(isinstance(part, Sum) and reads_data(part) for part in walk(formula)):
            node.fail(f"a sum in `{word}` cannot read a column or `expected`", "Move it outside.")
        return self._without_absent(formula)

    def _parsed(self, node: Node, what: str) -> Expr:
        """A column whose name is no identifier may be the whole text, or stand in quotes."""
        text = node.as_text(what).strip()
        if text in self.columns and not self._is_formula(node):
            return Ref(COLUMN + text, place=node.place)
        formula = read_formula(node, what, self.definition.start)
        indices = {loop.variable for loop in self.loops}
        indices |= {part.loop.variable for part in walk(formula) if isinstance(part, Sum)}

        def with_columns(part: Expr) -> Expr:
            if is_call(part, *COMPARISONS) and any(ref.name in indices for ref in refs(part)):
                return part
            if isinstance(part, Position) and part.subscript.text[1:-1] in self.columns:
                return Ref(COLUMN + part.subscript.text[1:-1], place=part.subscript.place)
            return map_children(part, with_columns)

        return with_columns(formula)

    def _is_formula(self, node: Node) -> bool:
        """Whether a text can be read as a formula of known names."""
        try:
            formula = read_formula(node, "a formula", self.definition.start)
        except CompartmentalError:
            return False
        names = [ref.name for ref in refs(formula)]
        return all(name in self.columns or is_model_name(name, self.definition) for name in names)

    def _resolved(self, formula: Expr, scope: Definition) -> Expr:
        problems = Problems()
        formula = Names(scope, problems).expression(formula, self.loops)
        problems.raise_any()
        return formula

    def _without_absent(self, formula: Expr) -> Expr:
        return map_refs(formula, lambda ref: ZERO if ref.name in self.absent else ref)

    def _reporting(self) -> Expr:
        formula = self._formula("reporting")
        if isinstance(formula, Number) and not 0 < formula.value <= 1:
            self.fields["reporting"].fail(
                f"`reporting` cannot be {formula.value:g}",
                "It is a fraction: above 0, and at most 1.",
            )
        return formula

    def _incidence(self, node: Node) -> Expr:
        """The items of a list are added up."""
        definition = self.definition
        items = node.as_list()
        if not items:
            node.fail("`incidence` names no reaction", "Name one, or list several.")
        scope = counting(definition)
        constant = scope.parameters.keys() - changing(definition)
        varying = {*definition.quantities(), TIME, TOTAL} - constant - definition.reactions.keys()
        terms = []
        for item in items:
            written = read_formula(item, "a reaction", definition.start)
            names = [ref.name for ref in refs(written)]
            if not any(name in definition.reactions for name in names):
                name = names[0] if names else item.as_text("a reaction")
                remedy = suggest(name, definition.reactions, "reactions")
                item.fail(f"there is no reaction '{name}'", remedy)
            for name in names:
                if name in varying:
                    item.fail(
                        f"'{name}' changes over a run, so it cannot weigh a reaction's count",
                        "Put it in `reporting`, which is read at the time of each report.",
                    )
            terms.append(self._resolved(written, scope))
            if not is_weighted_sum(terms[-1], definition.reactions):
                item.fail(
                    "`incidence` must be a weighted sum of reactions",
                    "Write it like `onset` or `sum(severe[a] * onset[a] for a in age)`.",
                )
        return self._without_absent(add(*terms))


def is_weighted_sum(formula: Expr, reactions: Collection[str]) -> bool:
    """Whether it adds up counts of reactions, each times a factor that holds none."""
    if isinstance(formula, Sum):
        return is_weighted_sum(formula.body, reactions)
    parts = formula.arguments if isinstance(formula, Call) else (formula,)
    counts = [part for part in parts if any(ref.name in reactions for ref in refs(part))]
    if not isinstance(formula, Call):
        return bool(counts)
    allowed = {
        "+": counts == list(parts),
        "*": len(counts) == 1,
        "/": counts == [parts[0]],
        "neg": bool(counts),
    }
    is_allowed = allowed.get(formula.function, False)
    return is_allowed and all(is_weighted_sum(part, reactions) for part in counts)


def _with_spacing(series: Series, node: Node, definition: Definition) -> Series:
    step = read_calendar_step(node, definition)
    every = step.days.value if step else read_number(node, "`every`")
    if not 0 < every < math.inf:
        node.fail(f"`every` cannot be {every:g}", "Give a length of time above 0.")
    return replace(series, every=every, months=step.months if step else 0)
