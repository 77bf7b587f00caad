"""Formulas that may call the special functions of log-densities, which a model cannot."""

from __future__ import annotations

from functools import cache

from compartmental.expressions.functions import SPECIAL
from compartmental.expressions.parser import EXTRA, parse
from compartmental.expressions.tree import Call, Expr, transform


@cache
def parse_special(text: str) -> Expr:
    """Parse a formula of the model language, in which the `SPECIAL` functions are known too."""

    def named(node: Expr) -> Expr:
        if isinstance(node, Call) and node.function.startswith(EXTRA):
            return Call("#" + node.function.removeprefix(EXTRA), node.arguments)
        return node

    arities = {name: (each.most,) for name, each in SPECIAL.items()}
    return transform(parse(text, extra=arities), named)
