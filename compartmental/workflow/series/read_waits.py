"""Read the waiting times of a series, such as its `delay` and its `stay`."""

from __future__ import annotations

import math

import numpy as np

from compartmental.expressions.tree import refs
from compartmental.files.nodes import Mapping, Node, Sequence
from compartmental.spec.numbers import read_formula, read_number
from compartmental.workflow.distributions import read_distribution
from compartmental.workflow.series.delays import Delay

_ROUNDING = 0.02
"""How far from 1 the sum of probabilities may be, since papers round them."""


def read_wait(word: str, node: Node) -> Delay:
    """A length of time, a distribution, or a list of daily probabilities. `word` is its key."""
    if isinstance(node, Mapping):
        distribution = read_distribution(word, node)
        if distribution.support()[0] < 0:
            node.fail(
                f"this `{word}` can be negative",
                "Use a distribution that starts at 0 or later, such as gamma or lognorm.",
            )
        return Delay.of_distribution(distribution)
    if isinstance(node, Sequence):
        return _daily(word, node)
    if names := refs(read_formula(node, f"`{word}`", None)):
        node.fail(
            f"`{word}` cannot use '{names[0].name}', so it cannot be estimated or varied",
            "Give a number, or write the wait into the model as a compartment.",
        )
    lag = read_number(node, f"`{word}`")
    if not 0 <= lag < math.inf:
        node.fail(f"`{word}` cannot be {lag:g}", "Give a length of time, or a distribution.")
    return Delay.fixed(lag)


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
