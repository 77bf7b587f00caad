"""Text to tokens, accepting the typographic signs that come with pasted formulas."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import NoReturn

from compartmental.errors import CompartmentalError, Place
from compartmental.expressions.dates import DATE, NO_CALENDAR
from compartmental.expressions.remedies import FOREIGN_SIGNS

Locate = Callable[[int], Place | None]

NAME = re.compile(r"[^\W\d]\w*")
PLAIN_SIGNS = str.maketrans("−–—‐‑×·⋅∗÷⁄“”‘’", "-----****//\"\"''")
_SYNONYMS = {"**": "^", "→": "->", "⟶": "->", "-->": "->", "≤": "<=", "≥": ">=", "≠": "!="}
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>\.inf\b|(?:[0-9]+(?:_[0-9]+)*\.?(?:[0-9]+(?:_[0-9]+)*)?|\.[0-9]+)
                 (?:[eE][+-]?[0-9]+)?)
    | (?P<name>[^\W\d]\w*)
    | (?P<label>"[^"]*"|'[^']*')
    | (?P<index>\[(?:"[^"]*"|[^\]"])*\])
    | (?P<sign><->|<=>|=>|-->|->|\*\*|<=|>=|==|!=|&&|\|\||\S)
    )""",
    re.VERBOSE,
)
_DAY = "(?:0?[1-9]|[12][0-9]|3[01])"
_YEAR = "(?:19|20)[0-9]{2}"
_YEAR_FIRST = re.compile(rf"{_YEAR}([-/.]){_DAY}\1{_DAY}(?:(?![\w.])|(?=T[0-9]))")
_YEAR_LAST = re.compile(rf"{_DAY}([-/.]){_DAY}\1{_YEAR}(?![\w.])")
_MONTH_NAME = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED_MONTH = re.compile(
    rf"\b(?:{_DAY}(?:st|nd|rd|th)? {_MONTH_NAME}|{_MONTH_NAME} {_DAY}),? [0-9]{{4}}\b",
    re.IGNORECASE,
)
_DATE_FORM = "Write year, month and day: 2020-03-15."
_MONTH = re.compile(rf"{_YEAR}-(?:0[1-9]|1[0-2])(?![\w.])")


@dataclass(frozen=True, slots=True)
class Token:
    kind: str
    text: str
    offset: int


class Tokens:
    """A cursor over the tokens of a text. With a `calendar`, it may hold dates."""

    def __init__(
        self, text: str, locate: Locate, rule: bool = False, calendar: date | None = None
    ) -> None:
        self.locate = locate
        self.calendar = calendar
        self.text = text.translate(PLAIN_SIGNS)
        self.all: list[Token] = []
        self.at = 0
        end = len(self.text.rstrip())
        position = 0
        while position < end and (match := _TOKEN.match(self.text, position)):
            kind = match.lastgroup or "sign"
            found = match[kind]
            start = match.start(kind)
            if kind == "number" and (day := self._date_at(start)):
                kind = "date"
                found = day
            if rule and kind == "number" and (stem := re.match(r"[0-9]+(?=[eE])", found)):
                found = stem[0]  # in `2E1 -> P`, two of E1
            rule = rule and found != "@"
            # A label keeps its characters: it may hold a real dash.
            shown = text[start : start + len(found)] if kind in ("index", "label") else found
            self.all.append(Token(kind, _SYNONYMS.get(shown, shown), start))
            position = start + len(found)
        self.all.append(Token("end", "", end))

    def _date_at(self, offset: int) -> str:
        """The date that starts here, or ''. One that cannot be read is not taken for arithmetic."""
        if self.calendar and (match := DATE.match(self.text, offset)):
            return match[0]
        match = _YEAR_FIRST.match(self.text, offset) or _YEAR_LAST.match(self.text, offset)
        reason = "there is no calendar here"
        remedy = NO_CALENDAR
        if self.calendar:
            match = match or _MONTH.match(self.text, offset)
            reason = "not as a model writes one"
            remedy = _DATE_FORM
        if match:
            self.fail(
                Token("date", match[0], offset),
                f"'{match[0]}' looks like a date, but {reason}",
                f"{remedy} For arithmetic, put spaces round the signs.",
            )
        return ""

    @property
    def next(self) -> Token:
        return self.all[self.at]

    def take(self) -> Token:
        token = self.next
        self.at += token.kind != "end"
        return token

    def accept(self, *texts: str) -> str:
        """Take the next token if it is one of these, and return it; or else return ''."""
        return self.take().text if self.next.text in texts else ""

    def expect(self, text: str, remedy: str) -> None:
        if not self.accept(text):
            self.unexpected(f"'{text}'", remedy)

    def fail(self, token: Token, message: str, remedy: str) -> NoReturn:
        raise CompartmentalError(message, remedy, self.locate(token.offset))

    def unexpected(self, wanted: str, remedy: str) -> NoReturn:
        """Stop at the next token, naming the cause where it is a common mistake."""
        token = self.next
        before = self.all[max(self.at - 1, 0)]
        after = self.all[min(self.at + 1, len(self.all) - 1)]
        if before.kind == after.kind == "number" and token.text in (",", ":"):
            written = f"{before.text}{token.text}{after.text}"
            if token.text == ",":
                self.fail(
                    token,
                    f"'{written}' has a comma in it",
                    f"Write a decimal point ({before.text}.{after.text}), not a decimal comma, "
                    "and group thousands as 1_000.",
                )
            self.fail(
                token,
                f"'{written}' has a colon, like a clock time or a ratio",
                f"Write a plain number, or {before.text}/{after.text} for a ratio.",
            )
        if before.kind == token.kind == "number" and self.at:
            remedy = "Write one number with no spaces and at most one point, as in 1_000.5."
        if named := _NAMED_MONTH.search(self.text):
            self.fail(token, f"'{named[0]}' is a date, but not as a model writes one", _DATE_FORM)
        found = f"'{token.text}'" if token.kind != "end" else "the end"
        self.fail(
            token, f"expected {wanted} but found {found}", FOREIGN_SIGNS.get(token.text, remedy)
        )
