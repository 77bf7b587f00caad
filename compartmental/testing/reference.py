"""Exact results for an SIR epidemic, computed with SciPy and without any compiler or backend."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

from compartmental.expressions.evaluation import Array

BETA = 2.0
"""The rate of infection is `BETA * S * I / N`, and that of recovery is `I`."""


def sir_model(susceptible: int, infected: int) -> str:
    return f"""
    compartments: {{S: {susceptible}, I: {infected}, R: 0}}
    reactions: {{infection: S -> I @ {BETA} * S * I / N, recovery: I -> R @ I}}
    infected: [I]
    """


class SirChain:
    """The Markov chain of (S, I, the largest I so far), for a small population."""

    def __init__(self, susceptible: int, infected: int) -> None:
        people = susceptible + infected
        states = [
            (s, i, peak)
            for s, i, peak in product(range(people + 1), repeat=3)
            if i <= peak <= people - s
        ]
        row = {state: number for number, state in enumerate(states)}
        generator = sparse.lil_array((len(states), len(states)))
        new_peaks = generator.copy()
        for s, i, peak in states:
            here = row[s, i, peak]
            infection = BETA * s * i / people
            generator[here, here] = -infection - i
            if i:
                generator[here, row[s, i - 1, peak]] = i
            if infection:
                moves = new_peaks if i == peak else generator
                moves[here, row[s - 1, i + 1, max(peak, i + 1)]] = infection
        self._without_new_peaks = generator.tocsr()
        self._generator = (generator + new_peaks).tocsr()
        self._start = np.eye(len(states))[row[susceptible, infected, infected]]
        left, self.infected, self.peak = np.array(states).T
        self.size = people - left

    def distribution(self, time: float) -> Array:
        """The probability of each state."""
        return np.asarray(expm_multiply(self._generator.T * time, self._start))

    def over_by(self, time: float) -> float:
        return float(self.distribution(time)[self.infected == 0].sum())

    def peaked_by(self, time: float, until: float) -> float:
        """The probability that no new peak is reached between `time` and `until`."""
        later = expm_multiply(self._without_new_peaks.T * (until - time), self.distribution(time))
        return float(later.sum())


def sir_ode(susceptible: int, infected: int, until: float) -> dict[str, float]:
    """The ODE's `S` and `final_size` at `until`, and its `peak` and `peak_time`."""
    people = susceptible + infected

    def derivative(time: float, state: Array) -> tuple[float, float]:
        infection = BETA * state[0] * state[1] / people
        return -infection, infection - state[1]

    def growth(time: float, state: Array) -> float:
        return derivative(time, state)[1]

    path = solve_ivp(derivative, (0, until), (susceptible, infected), events=growth, rtol=1e-11)
    return {
        "S": path.y[0, -1],
        "final_size": people - path.y[0, -1],
        "peak": path.y_events[0][0, 1],
        "peak_time": path.t_events[0][0],
    }
