"""Parsers for expressions, reaction rules and indexed names. Nothing here runs user text."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from itertools import islice, pairwise

from compartmental.errors import suggest
from compartmental.expressions.dates import UNKNOWN_START, moment_text, to_moment
from compartmental.expressions.functions import (
    ALIASES,
    COMPARISONS,
    EVERYTHING,
    FUNCTIONS,
    MANY,
    SPECTRAL_RADIUS,
    WORDS,
)
from compartmental.expressions.remedies import FOREIGN_FUNCTIONS, ONE_ARGUMENT_EXTREME
from compartmental.expressions.tokens import NAME, Locate, Token, Tokens
from compartmental.expressions.tree import (
    ZERO,
    Call,
    Expr,
    Loop,
    Number,
    Position,
    Ref,
    Subscript,
    Sum,
    call,
    children,
    is_call,
    joined,
)
from compartmental.times import Calendar

EXTRA = "extra "
LABEL_NUMBER = "number"
REDUCTIONS = {
    "prod over": ("*", 1.0),
    "min over": ("min", math.inf),
    "max over": ("max", -math.inf),
}
"""Calls whose argument is a `Sum` that stands for a list of terms. Each has the function that joins
the terms, and the value of a term that a filter leaves out. They and `number` exist only until the
names of a formula are resolved."""
MOST_DEPTH = 50
MOST_CHARACTERS = 200_000
_OVER_INDICES = ("sum", "prod", LABEL_NUMBER, SPECTRAL_RADIUS)
_MOST_YEARS = 100
"""Further than this from `start`, 1200/12/30 is more likely arithmetic than a date."""
_RULE = "A rule reads `S -> I @ beta * S * I / N`: what changes, then `@`, then the total rate."
_MOVE = "A move reads `S -> V`, `-> I` or `S ->`; `share` or `count` says how many."
_OPERATOR = "Put an operator between the two, such as `*`."
_INDEX = re.compile(r'(?:"[^"]*"|[^,"])+|(?<![^,])(?=,|$)')
_BINDER = re.compile(rf"({NAME.pattern})\s+in\s+({NAME.pattern}|\([^()]*\))")
_LIST = re.compile(r'"[^"]*"|(?<=\sin)(\s*\([^()"]*\))')
_FILTER = re.compile(rf'(?:"[^"]*"|[^"])*?\sin\s+(?:{NAME.pattern}|\([^()]*\))(\s+if\b)(.*)\]\s*')


@dataclass(frozen=True, slots=True)
class Term:
    """`2 I` on one side of a rule."""

    count: float
    compartment: Ref


Side = tuple[Term, ...]


def nowhere(offset: int) -> None:
    """The `locate` of text that is in no file."""


def parse(
    text: str,
    locate: Locate = nowhere,
    start: date | None = None,
    extra: Mapping[str, tuple[int, ...]] | None = None,
) -> Expr:
    """Parse one expression.

    `locate` turns an offset in the text into a place. A date becomes the days since `start`.
    `extra` has the caller's own functions, each with the numbers of arguments that it takes. They
    are parsed as calls of `EXTRA + name`, which the caller must replace.
    """
    parser = _Parser(text, locate, start=start)
    parser.extra = extra or {}
    return parser.complete_expression()


def parse_rule(text: str, locate: Locate, start: date | None = None) -> tuple[Side, Side, Expr]:
    """Parse `reactants -> products @ rate`."""
    parser = _Parser(text, locate, rule=True, start=start)
    reactants, products = parser.sides(_RULE)
    parser.tokens.expect("@", _RULE)
    return reactants, products, parser.complete_expression()


def parse_move(text: str, locate: Locate) -> tuple[Ref | None, Ref | None]:
    """Parse `source -> target`, where either may be left out."""
    parser = _Parser(text, locate, rule=True)
    tokens = parser.tokens
    sides = parser.sides(_MOVE)
    if tokens.next.kind != "end":
        tokens.unexpected("the end of the move", _MOVE)
    if any(len(side) > 1 or side[0].count != 1 for side in sides if side):
        tokens.fail(tokens.all[0], "a move has at most one individual on each side", _MOVE)
    source, target = (side[0].compartment if side else None for side in sides)
    return source, target


def parse_filtered_key(
    text: str, locate: Locate, start: date | None = None
) -> tuple[Ref, Expr | None]:
    """Parse a key whose indices may end in a condition, as in `m[p in town, q in town if p != q]`.

    In a list such as `X in (S, I)`, spaces take the place of the commas.
    """
    condition = None
    if match := _FILTER.fullmatch(text):
        condition = parse(match[2], lambda offset: locate(match.start(2) + offset), start)
        text = text[: match.start(1)] + "]"
    text = _LIST.sub(lambda found: found[1].replace(",", " ") if found[1] else found[0], text)
    return parse_key(text, locate), condition


def parse_key(text: str, locate: Locate) -> Ref:
    """Parse a name with any subscripts, such as `S[age]` or `infection[a in age]`."""
    parser = _Parser(text, locate)
    remedy = "A name is made of letters, digits and _, and does not start with a digit."
    if parser.tokens.next.kind != "name":
        parser.tokens.unexpected("a name", remedy)
    ref = parser.ref(parser.tokens.take())
    if parser.tokens.next.kind != "end":
        parser.tokens.fail(parser.tokens.next, f"'{text}' is not a name", remedy)
    return ref


def binder(subscript: Subscript) -> Loop | None:
    """The loop, if the subscript is written `a in age`."""
    match = _BINDER.fullmatch(subscript.text)
    return Loop(match[1], match[2], place=subscript.place) if match else None


class _Parser:
    def __init__(
        self, text: str, locate: Locate, rule: bool = False, start: date | None = None
    ) -> None:
        self.tokens = Tokens(text[: MOST_CHARACTERS + 1], locate, rule, start)
        self.depth = 0
        self.extra: Mapping[str, tuple[int, ...]] = {}
        if len(text) > MOST_CHARACTERS:
            self.too_big(f"longer than the limit of {MOST_CHARACTERS:,} characters")

    def too_big(self, how: str) -> None:
        self.tokens.fail(
            self.tokens.all[0], f"the expression is {how}", "Name its parts under `variables`."
        )

    def limit_depth(self, depth: int) -> None:
        if depth > MOST_DEPTH:
            self.too_big(f"nested beyond the limit of {MOST_DEPTH} levels")

    def complete_expression(self) -> Expr:
        """Parse to the end of the text, and check the depth and size of the tree."""
        expr = self.expression()
        if self.tokens.next.kind != "end":
            stray = self.tokens.next.text == ")"
            self.tokens.unexpected("an operator", "Remove the extra `)`." if stray else _OPERATOR)
        level = [expr]
        depth = 0
        while level:
            self.limit_depth(depth := depth + 1)
            # `a < b < c` uses b twice, as `mod` does both its arguments, so nesting them doubles
            # the size at each level.
            level = [child for node in level for child in children(node) * _uses(node)]
            if len(level) > MOST_CHARACTERS:
                self.too_big(f"larger than the limit of {MOST_CHARACTERS:,} terms")
        return expr

    def sides(self, remedy: str) -> tuple[Side, Side]:
        reactants = self.side(remedy)
        self.tokens.expect("->", remedy)
        products = self.side(remedy)
        if not reactants and not products:
            self.tokens.unexpected("a compartment on one side", remedy)
        return reactants, products

    def side(self, remedy: str) -> Side:
        tokens = self.tokens
        terms = []
        if tokens.next.text in ("0", "∅") and tokens.all[tokens.at + 1].text in ("->", "@", ""):
            tokens.take()
        if tokens.next.text in ("->", "@") or tokens.next.kind == "end":
            return ()
        while True:
            count = self.number(tokens.take()) if tokens.next.kind == "number" else 1.0
            tokens.accept("*")
            if tokens.next.kind != "name" or not 0 < count < 2**31:
                tokens.unexpected("a compartment, or a positive number of them", remedy)
            terms.append(Term(count, self.ref(tokens.take())))
            if not tokens.accept("+"):
                return tuple(terms)

    def expression(self) -> Expr:
        self.depth += 1
        self.limit_depth(self.depth)
        alternatives = []
        while True:
            conditions = [self.negation()]
            while self.tokens.accept("and"):
                conditions.append(self.negation())
            alternatives.append(joined("and", conditions))
            if not self.tokens.accept("or"):
                self.depth -= 1
                return joined("or", alternatives)

    def negation(self) -> Expr:
        count = 0
        while self.tokens.accept("not"):
            self.limit_depth(count := count + 1)
        operands = [self.terms()]
        signs = []
        while sign := self.tokens.accept(*COMPARISONS):
            signs.append(sign)
            operands.append(self.terms())
        pairs = zip(signs, pairwise(operands), strict=True)
        comparisons: list[Expr] = [Call(sign, pair) for sign, pair in pairs]
        expr = joined("and", comparisons) if comparisons else operands[0]
        for _ in range(count):
            expr = call("not", expr)
        return expr

    def terms(self) -> Expr:
        terms = [self.product()]
        while sign := self.tokens.accept("+", "-"):
            terms.append(self.product() if sign == "+" else call("neg", self.product()))
        return joined("+", terms)

    def product(self) -> Expr:
        factors = [self.power()]
        divisions = 0
        while sign := self.tokens.accept("*", "/"):
            if sign == "*":
                factors.append(self.power())
            else:
                self.limit_depth(divisions := divisions + 1)
                factors = [call("/", joined("*", factors), self.power())]
        return joined("*", factors)

    def power(self) -> Expr:
        if sign := self.tokens.accept("-", "+"):
            return call("neg", self.nested_power()) if sign == "-" else self.nested_power()
        base = self.atom()
        return call("^", base, self.nested_power()) if self.tokens.accept("^") else base

    def nested_power(self) -> Expr:
        self.depth += 1
        self.limit_depth(self.depth)
        expr = self.power()
        self.depth -= 1
        return expr

    def atom(self) -> Expr:
        tokens = self.tokens
        token = self.tokens.next
        if tokens.accept("("):
            expr = self.expression()
            tokens.expect(")", "Close the bracket, or put an operator before this.")
            return expr
        if token.kind == "number":
            return Number(self.number(tokens.take()))
        if token.kind == "date" and tokens.calendar:
            return self.day(tokens.take(), tokens.calendar)
        if token.kind == "label":
            place = tokens.locate(tokens.take().offset)
            return Position(Subscript(f'"{token.text[1:-1]}"', place=place))
        if token.kind != "name" or token.text in WORDS - {"if", "sum", "pi"}:
            tokens.unexpected("a number, a name or '('", "Complete the expression.")
        tokens.take()
        if tokens.accept("("):
            if token.text in ("sum", "prod") or (token.text in ("min", "max") and self.has_for()):
                return self.reduction(token.text)
            return self.label_number() if token.text == LABEL_NUMBER else self.function(token)
        if column := self.column_after(token):
            return Ref(f"{token.text}.{column}", (), tokens.locate(token.offset))
        return Number(math.pi) if token.text == "pi" else self.ref(token)

    def column_after(self, index: Token) -> str:
        """Take the `.rate` of `k.rate`, and return `rate`. `np.exp(x)` is left to fail."""
        tokens = self.tokens
        if tokens.next.text != "." or tokens.next.offset != index.offset + len(index.text):
            return ""
        column = tokens.all[tokens.at + 1]
        if column.kind != "name" or tokens.all[tokens.at + 2].text == "(":
            return ""
        tokens.at += 2
        return column.text

    def number(self, token: Token) -> float:
        value = float(token.text.replace(".inf", "inf"))
        if math.isinf(value) and token.text != ".inf":
            self.tokens.fail(token, "the number is too large", "Write `.inf` for infinity.")
        return value

    def day(self, token: Token, start: date) -> Number:
        if (moment := to_moment(token.text)) is None:
            self.tokens.fail(token, f"there is no date {token.text}", "Write year, month and day.")
        is_far = start != UNKNOWN_START and abs(moment.year - start.year) > _MOST_YEARS
        if is_far and not token.text.startswith(moment.date().isoformat()):
            self.tokens.fail(
                token,
                f"'{token.text}' reads as a date, over {_MOST_YEARS} years from `start`",
                f"For arithmetic, put spaces round the signs. For a date, write {moment.date()}.",
            )
        return Number(Calendar.of(start).time(moment), moment_text(moment))

    def ref(self, name: Token) -> Ref:
        tokens = self.tokens
        subscripts = []
        if tokens.next.kind == "index":
            index = tokens.take()
            for part in _INDEX.finditer(index.text[1:-1]):
                offset = index.offset + 1 + part.end() - len(part[0].lstrip())
                if not part[0].strip():
                    tokens.fail(index, "a subscript is empty", "Name a stratum or an index.")
                subscripts.append(Subscript(part[0].strip(), place=tokens.locate(offset)))
        return Ref(name.text, tuple(subscripts), tokens.locate(name.offset))

    def function(self, token: Token) -> Expr:
        tokens = self.tokens
        name = ALIASES.get(token.text, token.text)
        if token.text not in (*FUNCTIONS, *ALIASES, SPECTRAL_RADIUS, *self.extra):
            remedy = suggest(name, [*FUNCTIONS, *_OVER_INDICES, *self.extra], "functions")
            remedy += f" To multiply, write `{name} * (...)`."
            tokens.fail(
                token, f"unknown function '{name}'", FOREIGN_FUNCTIONS.get(name.lower(), remedy)
            )
        arguments = [self.expression()]
        while tokens.accept(","):
            arguments.append(self.expression())
        tokens.expect(")", "Close the bracket, or put an operator before this.")
        if len(arguments) in self.extra.get(name, ()):
            return Call(EXTRA + name, tuple(arguments))
        if (function := EVERYTHING.get(name)) is None:
            wanted = " or ".join(map(str, self.extra[name]))
            noun = "argument" if wanted == "1" else "arguments"
            message = f"{name}() takes {wanted} {noun}, not {len(arguments)}"
            tokens.fail(token, message, "Check the commas; a decimal is written with a point.")
        least = function.least
        most = function.most
        if not least <= len(arguments) <= most:
            wanted = f"at least {least}" if most == MANY else str(least)
            noun = "arguments" if least > 1 else "argument"
            tokens.fail(
                token,
                f"{token.text}() takes {wanted} {noun}, not {len(arguments)}",
                ONE_ARGUMENT_EXTREME
                if most == MANY
                else "Check the commas; a decimal is written with a point.",
            )
        if name == "factorial" and not is_call(arguments[0], "floor"):
            arguments = [call("floor", *arguments)]
        return Call(name, tuple(arguments))

    def label_number(self) -> Expr:
        tokens = self.tokens
        remedy = "`number(a)` is the label of the index a, as a number."
        if tokens.next.kind != "name":
            tokens.unexpected("an index", remedy)
        index = tokens.take()
        tokens.expect(")", remedy)
        return call(LABEL_NUMBER, Ref(index.text, place=tokens.locate(index.offset)))

    def has_for(self) -> bool:
        """Whether the word `for` comes before the end of the argument that starts here."""
        depth = 0
        for token in islice(self.tokens.all, self.tokens.at, None):
            depth += (token.text == "(") - (token.text == ")")
            if depth < 0 or (depth == 0 and token.text in (",", "for")):
                return token.text == "for"
        return False

    def reduction(self, name: str) -> Expr:
        """The rest of `sum`, `prod`, `min` or `max` over dimensions, after its first bracket."""
        tokens = self.tokens
        remedy = f"Over a dimension, write `{name}(I[b] for b in age)`."
        function = f"{name} over"
        body = self.expression()
        loops = []
        tokens.expect("for", remedy)
        while True:
            variable = tokens.next
            if variable.kind == "name":
                tokens.take()
            tokens.expect("in", remedy)
            if tokens.next.kind != "name" or variable.kind != "name":
                tokens.unexpected("an index and a dimension", remedy)
            loops.append(Loop(variable.text, tokens.take().text, 0, tokens.locate(variable.offset)))
            self.limit_depth(len(loops))
            if not tokens.accept("for", ","):
                break
        if tokens.accept("if"):
            neutral = ZERO if name == "sum" else Number(REDUCTIONS[function][1])
            body = call("if", self.expression(), body, neutral)
        tokens.expect(")", remedy)
        for loop in reversed(loops):
            body = Sum(body, loop) if name == "sum" else call(function, Sum(body, loop))
        return body


def _uses(expr: Expr) -> int:
    return 2 if is_call(expr, "mod") else 1
