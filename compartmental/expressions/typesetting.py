"""Expressions as mathematics, in LaTeX or in MathML."""

from __future__ import annotations

import html
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

from compartmental.expressions.printer import level, number_text
from compartmental.expressions.tree import (
    NUMBERS_SUFFIX,
    ONE,
    Call,
    Expr,
    Number,
    Position,
    Ref,
    Slot,
    Sum,
    call,
    is_call,
)

_LETTERS = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma"
_LETTERS += " tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
GREEK = {
    name: unicodedata.lookup(
        f"greek {'capital' if name[0].isupper() else 'small'} letter {name.replace('mbd', 'md')}"
    )
    for name in _LETTERS.split()
}
_COMMANDS = {letter: f"\\{name} " for name, letter in GREEK.items()} | {
    "−": "-", "·": r"\cdot ", "×": r"\times ", "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ",
    "∧": r"\land ", "∨": r"\lor ", "¬": r"\lnot ", "∞": r"\infty ", "∈": r"\in ", "∑": r"\sum",
    "\u2062": r"\,", "′": "'", "ς": r"\varsigma ", "±": r"\pm ", "→": r"\to ", "≈": r"\approx ",
    "<": "<", ">": ">", "|": "|", "⩽": r"\le ", "⩾": r"\ge ",
} | dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧΥ", "oABEZHIKMNOPTXY", strict=True))  # fmt: skip
"""What pdflatex can show only in mathematics, and how it is written there."""
_SIGNS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "and": "∧", "or": "∨", "not": "¬", "neg": "−"}
_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"} | {
    c: "\\" + c for c in "{}$&#_%"
}


@dataclass(frozen=True)
class Notation:
    """How to write each element. The templates take `{0}` and `{1}`."""

    letter: Callable[[str], str]
    word: Callable[[str], str]
    sign: Callable[[str], str]
    digits: str
    row: str
    lowered: str
    raised: str
    under: str
    fraction: str
    root: str
    brackets: str
    cases: str


def _latex_sign(text: str) -> str:
    return "".join(_COMMANDS.get(character, character) for character in text)


def _latex_letter(text: str) -> str:
    text = unicodedata.normalize("NFKC", text)  # the micro sign is the letter mu
    is_plain = all(c.isascii() or c in _COMMANDS for c in text)
    return _latex_sign(text) if is_plain else _latex_word(text)


def _latex_word(text: str) -> str:
    parts = []
    for is_sign, run in groupby(unicodedata.normalize("NFKC", text), _COMMANDS.__contains__):
        if is_sign:
            parts += ["{" + _COMMANDS[character].strip() + "}" for character in run]
        else:
            parts.append(r"\text{" + "".join(_ESCAPES.get(c, c) for c in run) + "}")
    return "".join(parts)


LATEX = Notation(
    _latex_letter,
    _latex_word,
    _latex_sign,
    "{0}",
    "{0}",
    "{{{0}}}_{{{1}}}",
    "{{{0}}}^{{{1}}}",
    "{0}_{{{1}}}",
    r"\frac{{{0}}}{{{1}}}",
    r"\sqrt{{{0}}}",
    r"\left({0}\right)",
    r"\begin{{cases}}{0} & {1} \\ {2} & {3}\end{{cases}}",
)
MATHML = Notation(
    lambda text: f"<mi>{html.escape(text)}</mi>",
    lambda text: f"<mtext>{html.escape(text).replace(' ', '&#160;')}</mtext>",
    lambda text: (
        '<mspace width="0.17em"/>' if text == "\u2062" else f"<mo>{html.escape(text)}</mo>"
    ),
    "<mn>{0}</mn>",
    "<mrow>{0}</mrow>",
    "<msub>{0}{1}</msub>",
    "<msup>{0}{1}</msup>",
    "<munder>{0}{1}</munder>",
    "<mfrac>{0}{1}</mfrac>",
    "<msqrt>{0}</msqrt>",
    "<mrow><mo>(</mo>{0}<mo>)</mo></mrow>",
    "<mrow><mo>{{</mo><mtable><mtr><mtd>{0}</mtd><mtd>{1}</mtd></mtr>"
    "<mtr><mtd>{2}</mtd><mtd>{3}</mtd></mtr></mtable></mrow>",
)


@dataclass(frozen=True)
class Typesetter:
    notation: Notation

    def row(self, *parts: str, between: str = "") -> str:
        sign = self.notation.sign(between) if between else ""
        return self.notation.row.format(sign.join(parts))

    def __call__(self, expr: Expr) -> str:
        n = self.notation
        match expr:
            case Number(value):
                return self._number(value)
            case Ref(name, (index,)) if name.endswith(NUMBERS_SUFFIX):
                return self._index(index.text, bool(index.variable))
            case Ref(name, subscripts):
                name = name.rpartition(".")[2]  # a column of a table goes by its heading
                below = [self._index(s.text, bool(s.variable)) for s in subscripts]
                return self._name(name, below)
            case Position(s):
                return self._index(s.text, bool(s.variable))
            case Sum(body, loop):
                span = self.row(
                    self._index(loop.variable, True), n.word(loop.dimension), between="∈"
                )
                return self.row(n.under.format(n.sign("∑"), span), self._within(body, _PRODUCT))
            case Slot(index):
                return n.digits.format(index)
        return self._call(expr)

    def _number(self, value: float) -> str:
        n = self.notation
        if value == math.pi or math.isinf(value):
            return n.letter("π" if value == math.pi else "∞")
        mantissa, _, exponent = number_text(value).partition("e")
        if not exponent:
            return n.digits.format(mantissa)
        power = n.raised.format(n.digits.format(10), n.digits.format(int(exponent)))
        return self.row(n.digits.format(mantissa), power, between="×")

    def _symbol(self, text: str) -> str:
        text = GREEK.get(text, text)
        return (
            self.notation.letter(text) if len(text.rstrip("′")) == 1 else self.notation.word(text)
        )

    def _name(self, name: str, below: list[str]) -> str:
        """`beta_h` and `I0` have subscripts; `death_rate` is one word."""
        parts = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))", name)
        if parts and (len(parts[1]) == 1 or parts[1] in GREEK):
            name = parts[1]
            below = [self._symbol(parts[2] or parts[3]), *below]
        symbol = self._symbol(name)
        return (
            self.notation.lowered.format(symbol, self.row(*below, between=",")) if below else symbol
        )

    def _index(self, text: str, is_variable: bool) -> str:
        if not is_variable:
            return self.notation.word(text.strip('"'))
        name, *shift = re.split(r"\s*([-+])\s*", text)
        more = (
            [self.notation.sign(shift[0]), self.notation.digits.format(shift[1])] if shift else []
        )
        return self.row(self._symbol(name), *more)

    def _within(self, expr: Expr, least: int) -> str:
        return self(expr) if level(expr) >= least else self.notation.brackets.format(self(expr))

    def _call(self, expr: Call) -> str:
        n = self.notation
        function = expr.function
        arguments = expr.arguments
        own = level(expr)
        if function == "/":
            return n.fraction.format(*map(self, arguments))
        if function == "^":
            base = self(arguments[0])
            plain = isinstance(arguments[0], Ref | Number)
            return n.raised.format(base if plain else n.brackets.format(base), self(arguments[1]))
        if function == "sqrt":
            return n.root.format(self(arguments[0]))
        if function == "if":
            condition, yes, no = map(self, arguments)
            return n.cases.format(yes, self.row(n.word("if "), condition), no, n.word("otherwise"))
        if function in ("neg", "not"):
            return self.row(
                n.sign(_SIGNS[function]), self._within(arguments[0], min(own, _PRODUCT))
            )
        if own == level(ONE):
            inside = self.row(*map(self, arguments), between=",")
            return self.row(n.word(function), n.brackets.format(inside))
        parts = []
        for position, argument in enumerate(arguments):
            sign = _SIGNS.get(function, function)
            inner = argument
            if position and function == "+" and is_call(inner, "neg"):
                sign = "−"
                inner = inner.arguments[0]
            shown = self._within(inner, own + (function != "*"))
            if function == "*":
                sign = "·" if isinstance(inner, Number) else "\u2062"
                unclear = isinstance(inner, Sum) and position < len(arguments) - 1
                if unclear or (position and is_call(inner, "neg")):
                    shown = n.brackets.format(shown)
            parts += [n.sign(sign), shown] if position else [shown]
        return self.row(*parts)


_PRODUCT = level(call("*", ONE, ONE))
