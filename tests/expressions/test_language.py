import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import compartmental as cm
from compartmental.expressions.derivative import derivative
from compartmental.expressions.evaluation import evaluate
from compartmental.expressions.functions import FUNCTIONS
from compartmental.expressions.parser import nowhere, parse, parse_rule
from compartmental.expressions.printer import text
from compartmental.expressions.tree import ONE
from tests.strategies import formulas


def value(expr, **names):
    expr = parse(expr) if isinstance(expr, str) else expr
    return evaluate(expr, (), lambda ref: np.array([names[ref.name]], float))[0]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("1 - 2 - 3", -4),
        ("2024 - 3 - 15 + 1/2/1000", 2006.0005),
        ("8 / 4 / 2 * 3", 3),
        ("-2 ^ 2", -4),
        ("2 ** 3 ^ 2", 512),
        ("2 ^ -1 * 4", 2),
        ("1 < 2 < 3", 1),
        ("3 > 2 > 2", 0),
        ("not 1 > 2 and 0 or 1", 1),
        ("if(2 != 2, 1, 5) + min(3, 1, 2) + max(3, 4)", 10),
        ("mod(-1, 7) + round(2.5) + factorial(4)", 33),
        ("factorial(3.9) + factorial(0.5)", 7),
        ("ln(exp(2)) + pow(2, 3) + cos(pi)", 9),
        ("3 − 2 × 4 ÷ 8 + (1 ≤ 2)", 3),
        ("1e-3 + 1.0e3 + 1_000 + 010 + .5", 2010.501),
    ],
)
def test_values(source, expected):
    assert value(source) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("0,5", "decimal comma"),
        ("1:30", "colon"),
        ("t > 2024-03-15", "looks like a date"),
        ("15/03/2024", "looks like a date"),
        ("15.3.2024", "looks like a date"),
        ("1 000", "no spaces"),
        ("2 x", "operator"),
        ("(1 + 2", "Close the bracket"),
        ("1 + 2)", "extra `)`"),
        ("a = 1", "=="),
        ("5%", "fraction"),
        ("epx(1)", "Did you mean 'exp'"),
        ("exp(1, 2)", "takes 1 argument"),
        ("sum(I)", "for b in age"),
        ("1e999", "too large"),
        ("__import__('os')", "unknown function"),
        ("a.b.c", "expected an operator"),
        ("(" * 500 + "1" + ")" * 500, "limit of 50"),
        ("-" * 5000 + "1", "limit of 50"),
        ("2^" * 5000 + "1", "limit of 50"),
        ("1/" * 5000 + "1", "limit of 50"),
        ("not " * 5000 + "1", "limit of 50"),
        ("1<(" * 24 + "1" + ")<1" * 24, "limit of 200,000"),
        ("mod(" * 40 + "t" + ", 7)" * 40, "limit of 200,000"),
        ("1+" * 200_000 + "1", "limit of 200,000"),
    ],
    ids=lambda item: item[:20],
)
def test_mistakes_name_their_cause(source, message):
    with pytest.raises(cm.CompartmentalError, match=re.escape(message)):
        parse(source)


@pytest.mark.parametrize(
    ("rule", "left", "right"),
    [
        ("S + I -> 2 I @ 1", [(1, "S"), (1, "I")], [(2, "I")]),
        ("-> S @ 1", [], [(1, "S")]),
        ("S → ∅ @ 1", [(1, "S")], []),
        ("0 --> 3*S @ 1", [], [(3, "S")]),
        ("2E1->2e @ 1e1", [(2, "E1")], [(2, "e")]),
    ],
)
def test_rules(rule, left, right):
    sides = parse_rule(rule, nowhere)[:2]
    assert [[(t.count, t.compartment.name) for t in side] for side in sides] == [left, right]


@pytest.mark.parametrize("name", [n for n, f in FUNCTIONS.items() if f.most == 1 and f.partials])
def test_each_function_and_its_slope(name):
    x = 1.3 if name == "acosh" else 0.3
    function, expr = getattr(math, name, abs), parse(f"{name}(x)")
    assert value(expr, x=x) == pytest.approx(function(x), rel=1e-14)
    slope = (function(x + 1e-6) - function(x - 1e-6)) / 2e-6
    assert value(derivative(expr, lambda ref: ONE), x=x) == pytest.approx(slope, rel=1e-8)


@given(formulas(["a", "β", "lambda"]))
def test_printing_and_parsing_are_inverse(source):
    tree = parse(source)
    assert parse(text(tree)) == tree


@given(
    st.recursive(
        st.sampled_from(["2.0", "3.0", "0.5", "7.0"]),
        lambda inner: (
            st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "*-", "- -"]), inner)
            .map(" ".join)
            .flatmap(lambda s: st.sampled_from([s, f"({s})", f"-({s})**2"]))
        ),
        max_leaves=8,
    )
)
def test_arithmetic_is_pythons(source):
    try:
        expected = eval(source)
    except ZeroDivisionError:
        return
    assert value(source) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(st.text("ab1e.,_ +-*/^()[]<>=!@\"'ifsumforin→\n", max_size=30) | st.text(max_size=20))
def test_any_text_parses_or_is_a_user_error(source):
    for parser in (parse, parse_rule):
        try:
            parser(source, nowhere)
        except cm.CompartmentalError as error:
            assert error.problems[0].remedy
