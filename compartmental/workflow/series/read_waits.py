"""Read the waiting times of a series, such as its `delay` and its `stay`."""

from __future__ import annotations

import math

from compartmental.expressions.tree import refs
from compartmental.files.nodes import Mapping, Node
from compartmental.spec.numbers import read_formula, read_number
from compartmental.workflow.distributions import read_distribution
from compartmental.workflow.series.delays import Delay


def read_wait(word: str, node: Node) -> Delay:
    """A length of time, or a distribution. `word` is its key."""
    if isinstance(node, Mapping):
        distribution = read_distribution(word, node)
        if distribution.support()[0] < 0:
            node.fail(
                f"this `{word}` can be negative",
                "Use a distribution that starts at 0 or later, such as gamma or lognorm.",
            )
        return Delay.of_distribution(distribution)
    if names := refs(read_formula(node, f"`{word}`", None)):
        node.fail(
            f"`{word}` cannot use '{names[0].name}', so it cannot be estimated or varied",
            "Give a number, or write the wait into the model as a compartment.",
        )
    lag = read_number(node, f"`{word}`")
    if not 0 <= lag < math.inf:
        node.fail(f"`{word}` cannot be {lag:g}", "Give a length of time, or a distribution.")
    return Delay.fixed(lag)
