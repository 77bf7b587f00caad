"""Kernels for subtraction-free Gaussian elimination on a Markov chain (the GTH algorithm).

Grassmann, Taksar and Heyman (1985) take each pivot as the sum of the rates that leave its state.
Every number then has a small relative error, however ill-conditioned the matrix (O'Cinneide 1993).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.records import Floats, Integers, Record


@dataclass(frozen=True, eq=False)
class Factors(Record):
    """A band matrix. In its class, state `k` is joined to the next `starts[k + 1] - starts[k]`."""

    starts: Integers
    onward: Floats
    """The rates from each state to the later states in its band."""
    back: Floats
    """The rates from those states to it."""
    leaks: Floats
    """The rate at which each state leaves its class."""
    pivots: Floats
    classes: Integers
    """Where each class begins, and where the last ends. Jumps lead only to later classes."""
    jump_starts: Integers
    jump_targets: Integers
    jump_rates: Floats


@kernel
def eliminate(factors: Factors, first: int, stop: int) -> None:
    starts, onward, back, leaks = factors.starts, factors.onward, factors.back, factors.leaks
    for k in range(first, stop):
        own = starts[k]
        width = starts[k + 1] - starts[k]
        pivot = leaks[k]
        for j in range(width):
            pivot += onward[own + j]
        factors.pivots[k] = pivot
        for i in range(width):
            entering, leaving = back[own + i] / pivot, onward[own + i] / pivot
            leaks[k + 1 + i] += entering * leaks[k]
            _add(onward, starts[k + 1 + i], own + i + 1, width - i - 1, entering)
            _add(back, starts[k + 1 + i], own + i + 1, width - i - 1, leaving)


@kernel(inline=True)
def _add(rates: Array, to: int, source: int, count: int, factor: float) -> None:
    if factor != 0:
        for j in range(np.uint64(count)):
            rates[np.uint64(to) + j] += factor * rates[np.uint64(source) + j]


@kernel
def occupy(factors: Factors, times: Array) -> None:
    """Turn the probability that enters each state from outside into the time spent in it."""
    starts, pivots = factors.starts, factors.pivots
    for number in range(len(factors.classes) - 1):
        first, stop = factors.classes[number], factors.classes[number + 1]
        for k in range(first, stop):
            share = times[k] / pivots[k]
            for j in range(starts[k + 1] - starts[k]):
                times[k + 1 + j] += share * factors.onward[starts[k] + j]
        for k in range(stop - 1, first - 1, -1):
            total = times[k]
            for j in range(starts[k + 1] - starts[k]):
                total += times[k + 1 + j] * factors.back[starts[k] + j]
            times[k] = total / pivots[k]
            for jump in range(factors.jump_starts[k], factors.jump_starts[k + 1]):
                times[factors.jump_targets[jump]] += times[k] * factors.jump_rates[jump]


@kernel
def balance(factors: Factors, logs: Array) -> None:
    """For closed classes, the logarithm of each state's stationary weight.

    Logarithms are used because the weights can span more than the range of a float.
    """
    starts = factors.starts
    for k in range(len(logs) - 1, -1, -1):
        width = starts[k + 1] - starts[k]
        top = -math.inf
        total = 0.0
        for j in range(width):
            if factors.back[starts[k] + j] > 0:
                top = max(top, logs[k + 1 + j])
        for j in range(width):
            if factors.back[starts[k] + j] > 0:
                total += math.exp(logs[k + 1 + j] - top) * factors.back[starts[k] + j]
        logs[k] = top + math.log(total / factors.pivots[k]) if width else 0.0


@kernel
def depths(starts: Array, targets: Array, waiting: Array, queue: Array, depth: Array) -> None:
    """The longest path to each node of an acyclic graph (Kahn 1962).

    `waiting` counts the edges into each node.
    """
    size = 0
    for node in range(len(waiting)):
        queue[size] = node
        size += waiting[node] == 0
    for place in range(len(waiting)):
        node = queue[place]
        for edge in range(starts[node], starts[node + 1]):
            target = targets[edge]
            depth[target] = max(depth[target], depth[node] + 1)
            waiting[target] -= 1
            if waiting[target] == 0:
                queue[size] = target
                size += 1
