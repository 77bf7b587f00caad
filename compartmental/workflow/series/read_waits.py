"""Read the waiting times of a series, such as its `delay` and its `stay`."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from compartmental.expressions.tree import Expr, Number, refs
from compartmental.files.nodes import Mapping, Node, Sequence
from compartmental.spec.numbers import read_formula, read_number
from compartmental.workflow.distributions import read_distribution, read_written_distribution
from compartmental.workflow.series.definition import Wait
from compartmental.workflow.series.delays import Delay
from compartmental.workflow.series.parametric import FIXED, SHAPES, ParametricWait

_ROUNDING = 0.02
"""How far from 1 the sum of probabilities may be, since papers round them."""


def read_wait(word: str, node: Node, resolve: Callable[[Node], Expr]) -> Wait:
    """A length of time, a distribution, or a list of daily probabilities.

    Args:
        word: Its key.
        node: Its value.
        resolve: Reads a formula of parameters that are constant during a run.
    """
    if isinstance(node, Mapping):
        return _distribution(word, node, resolve)
    if isinstance(node, Sequence):
        return _daily(word, node)
    if refs(read_formula(node, f"`{word}`", None)):
        return ParametricWait(FIXED, {"loc": resolve(node)})
    lag = read_number(node, f"`{word}`")
    if not 0 <= lag < math.inf:
        node.fail(f"`{word}` cannot be {lag:g}", "Give a length of time, or a distribution.")
    return Delay.fixed(lag)


def _distribution(word: str, node: Node, resolve: Callable[[Node], Expr]) -> Wait:
    written = read_written_distribution(word, node)
    arguments = written.arguments
    if not any(refs(read_formula(each, f"`{name}`")) for name, each in arguments.items()):
        distribution = read_distribution(word, node)
        if distribution.support()[0] < 0:
            node.fail(
                f"this `{word}` can be negative",
                "Use a distribution that starts at 0 or later, such as gamma or lognorm.",
            )
        return Delay.of_distribution(distribution)
    if written.name not in SHAPES:
        node.fail(
            f"a `{word}` with the distribution {written.name} cannot depend on parameters",
            f"Give it numbers, or use one of: {', '.join(SHAPES)}.",
        )
    formulas = {name: resolve(each) for name, each in arguments.items()}
    for name, formula in formulas.items():
        if isinstance(formula, Number) and not (
            formula.value > 0 or (name, formula.value) == ("loc", 0)
        ):
            arguments[name].fail(f"`{name}` cannot be {formula.value:g}", "Give a number above 0.")
    return ParametricWait(written.name, formulas)


def _daily(word: str, node: Node) -> Delay:
    probabilities = np.array([read_number(item, "a probability") for item in node.as_list()])
    remedy = "List the probabilities of a wait of 0, 1, 2, ... days."
    if (probabilities < 0).any():
        node.fail(f"`{word}` has a negative probability", remedy)
    if not abs(probabilities.sum() - 1) <= _ROUNDING:
        node.fail(
            f"the probabilities of `{word}` add up to {probabilities.sum():.4g}, not 1",
            f"{remedy} For a fraction that is never reported, use `reporting`.",
        )
    return Delay.daily(probabilities)
