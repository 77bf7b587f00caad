"""The stages of a gradient that do what `Observation` does with an estimated waiting time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from compartmental.compiler.phases.rows import RowStages, RowValues
from compartmental.expressions.evaluation import Array
from compartmental.expressions.special import parse_special
from compartmental.expressions.tree import Expr
from compartmental.native.gradient import waits
from compartmental.workflow.series.observation import Observation
from compartmental.workflow.series.parametric import FIXED, SHAPES, ParametricWait, lag_weights

_FAMILIES = {
    FIXED: (waits.FIXED, "0"),
    "gamma": (waits.GAMMA, "shape"),
    "expon": (waits.GAMMA, "shape"),
    "lognorm": (waits.LOGNORM, "exp(shape * shape / 2)"),
    "weibull_min": (waits.WEIBULL, "exp(lgamma(1 + 1 / shape))"),
}
"""The native code of each family, and its mean at location 0 and scale 1."""
_NEWTON_STEPS = 10
_NEWTON_STEP = (
    "y * exp(log(spread / (lgamma(1 + 2 * y) - 2 * lgamma(1 + y))) / (1 + 1 / (1 + 1.3 * y)))"
)


@dataclass
class WaitStages:
    """Adds the stages for one stratum of a series.

    Attributes:
        constant: Gives the value of one of the series' formulas that is constant during a run.
    """

    rows: RowStages
    observation: Observation
    constant: Callable[[Expr], RowValues]

    def counts(self, cumulative: RowValues, initial_rate: RowValues | None) -> RowValues:
        """What each cell counts, given the cumulative incidence on the grid."""
        observation = self.observation
        assert observation.regular is not None and observation.weights is not None
        rows = self.rows
        count = len(observation.regular)
        identity = sparse.eye_array(count)
        if initial_rate is None:
            counts = rows.sum(identity, cumulative[observation.regular])
        else:
            times = observation.step * np.arange(count)[:, None]
            matrix = sparse.hstack([identity, sparse.csr_array(-times)])
            counts = rows.sum(matrix, cumulative[observation.regular], initial_rate)
        if "delay" in observation.series.waits:
            counts = self._delayed("delay", counts)
        if observation.series.stay:
            counts = rows.sum(
                sparse.hstack([identity, -identity]), counts, self._delayed("stay", counts)
            )
        if initial_rate is None:
            return rows.sum(observation.weights, counts)
        steady = self._formula("rate * stay", rate=initial_rate, stay=self._mean_stay())
        matrix = sparse.hstack([observation.weights, sparse.csr_array(observation.steady[:, None])])
        return rows.sum(matrix, counts, steady)

    def published(self) -> RowValues:
        """For each cell, the probability that its row's counts have been published."""
        assert self.observation.ages is not None
        youngest, oldest = self.observation.ages
        count = len(youngest)
        integrals, _ = self._integrals("truncation", np.append(oldest, youngest))
        inverse_lengths = sparse.diags_array(1 / (oldest - youngest), shape=(count, count))
        return self.rows.sum(sparse.hstack([inverse_lengths, -inverse_lengths]), integrals)

    def _delayed(self, word: str, counts: RowValues) -> RowValues:
        count = len(counts.slots)
        step = self.observation.step
        integrals, cdfs = self._integrals(word, step * np.arange(count + 1))
        weights = self.rows.sum(lag_weights(count, step), integrals)
        result = self.rows.empty(count, True)
        columns = counts, weights, cdfs, result
        self.rows.kernel(waits.convolve, [count, *(each.slots[0] for each in columns)])
        return result

    def _integrals(self, word: str, times: Array) -> tuple[RowValues, RowValues]:
        """The integrated CDF and the CDF of a wait."""
        rows = self.rows
        wait = getattr(self.observation.series, word)
        if not isinstance(wait, ParametricWait):
            return rows.data(wait.integrated_cdf(times)), rows.data(times > wait.lags[-1])
        arguments = self._arguments(word, wait)
        integrals = rows.empty(len(times), True)
        cdfs = rows.empty(len(times), False)
        columns = rows.data(times), integrals, cdfs, *arguments.values()
        table = [_FAMILIES[wait.family][0], len(times), *(each.slots[0] for each in columns)]
        rows.kernel(waits.integrate_cdf, [*table, arguments["shape"].is_active])
        return integrals, cdfs

    def _mean_stay(self) -> RowValues:
        """It is 1 for a count over a period, which has no stay."""
        stay = self.observation.series.stay
        if not isinstance(stay, ParametricWait):
            return self.rows.data(np.array([stay.mean if stay else 1]))
        mean = f"loc + scale * {_FAMILIES[stay.family][1]}"
        return self._formula(mean, **self._arguments("stay", stay))

    def _arguments(self, word: str, wait: ParametricWait) -> dict[str, RowValues]:
        """The shape, the location and the scale, as `distributions.scipy_arguments` gives them."""
        written = self.observation.series.formulas_by_cell.waits[word]
        given = {name: self.constant(formula) for name, formula in written.items()}
        zero, one = (self.rows.data(np.array([value])) for value in (0, 1))
        if "sd" not in given:
            shape = given.get(SHAPES.get(wait.family, ""), one)
            return {"shape": shape, "loc": given.get("loc", zero), "scale": given.get("scale", one)}
        # The roots make a negative mean or sd invalid.
        given["cv"] = self._formula("(sqrt(sd) / sqrt(mean)) ^ 2", **given)
        given["spread"] = self._formula("log(1 + cv * cv)", **given)
        if wait.family == "gamma":
            texts = "1 / (cv * cv)", "sd * cv"
        elif wait.family == "lognorm":
            texts = "sqrt(spread)", "mean * exp(-spread / 2)"
        else:
            given["y"] = self._formula("sqrt(6 * spread) / pi", **given)
            for _ in range(_NEWTON_STEPS):
                given["y"] = self._formula(_NEWTON_STEP, **given)
            texts = "1 / y", "mean * exp(-lgamma(1 + y))"
        shape, scale = (self._formula(text, **given) for text in texts)
        return {"shape": shape, "loc": zero, "scale": scale}

    def _formula(self, text: str, **columns: RowValues) -> RowValues:
        return self.rows.formula(parse_special(text), columns, 1)
