"""The log-likelihood as a plain callable, for any optimiser or sampler."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from compartmental.errors import CompartmentalError, warn
from compartmental.fitting.likelihoods.base import Gradient, Likelihood, NoGradient, as_noisy
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.trust import REPEATS, noisy_filter
from compartmental.fitting.unknowns import Unknown
from compartmental.interrupts import safe_interrupts
from compartmental.workflow.opening import Source


class LogLikelihood:
    """Call it with a vector in the order of `names`, a mapping by name, or a row for each point.

    It is -inf outside `bounds` and wherever the model cannot be run. It can be pickled.

    With a particle filter it is the log of an unbiased estimate, whose random numbers depend on the
    file's `seed` and the point. Now and then it repeats the filter, and warns if repeats differ.
    """

    def __init__(self, likelihood: Likelihood, unknowns: Sequence[Unknown]) -> None:
        self._likelihood = likelihood
        self.names: tuple[str, ...] = tuple(each.key for each in unknowns)
        self.bounds: tuple[tuple[float, float], ...] = tuple((u.low, u.high) for u in unknowns)
        self._gradient: Gradient | None = None
        self._calls = 0
        self._has_warned = False

    def __call__(self, values: Any) -> Any:
        points = self._points(values)
        rows = np.atleast_2d(points)
        inside = self._is_inside(rows)
        result = np.full(len(rows), -np.inf)
        if inside.any():
            result[inside] = self._likelihood.terms(self.names, rows[inside]).logs.sum(axis=1)
            self._watch_filter(rows[result.argmax()])
        return result if points.ndim == 2 else float(result[0])

    def gradient(self, values: Any) -> np.ndarray:
        """Differentiate the log-likelihood exactly. The first call compiles the gradient.

        Args:
            values: One point, or a row for each point, as for a call.

        Returns:
            The derivative by each unknown in the units of the file, in the order of `names`. It is
            NaN where the log-likelihood is -inf.

        Raises:
            CompartmentalError: If this likelihood has no gradient. The message says why.
        """
        points = self._points(values)
        if self._gradient is None:
            try:
                self._gradient = self._likelihood.differentiate(self.names)
            except NoGradient as reason:
                remedy = "Use finite differences, or a method that needs no gradient."
                raise CompartmentalError(f"there is no gradient: {reason}", remedy) from None
        rows = np.atleast_2d(points)
        gradients = np.full(rows.shape, np.nan)
        for row in np.flatnonzero(self._is_inside(rows)):
            value, gradient = self._gradient(rows[row])
            if value > -np.inf:
                gradients[row] = gradient
        return gradients.reshape(points.shape)

    def _is_inside(self, rows: np.ndarray) -> np.ndarray:
        low, high = np.transpose(self.bounds)
        return np.asarray(((low <= rows) & (rows <= high) & np.isfinite(rows)).all(axis=1))

    def explain(self, values: Any) -> str:
        """Say why the likelihood is zero at a point.

        Args:
            values: One point, as for a call.

        Returns:
            The row of the data and the reason; empty if the likelihood is not zero.
        """
        point = np.atleast_2d(self._points(values))[:1]
        named = dict(zip(self.names, point[0].tolist(), strict=True))
        for (name, value), (low, high) in zip(named.items(), self.bounds, strict=True):
            if not low <= value <= high:
                return f"'{name}' is outside its bounds, {low:g} to {high:g}"
        terms = self._likelihood.terms(self.names, point)
        if terms.failures:
            return str(terms.failures[0])
        if (impossible := np.isinf(terms.logs[0])).any():
            column = int(impossible.argmax())
            reason = self._likelihood.why_impossible(named, column)
            return f"{self._likelihood.places[column]}: {reason}"
        return ""

    def _watch_filter(self, point: np.ndarray) -> None:
        """Repeat a particle filter, and warn once if the repeats differ widely.

        This is done at calls 1, 2, 4, 8 and so on, which costs little in the long run.
        """
        self._calls += 1
        is_due = self._calls.bit_count() == 1 and not self._has_warned
        if not is_due or not self._likelihood.is_noisy:
            return
        noisy = as_noisy(self._likelihood)
        try:
            logs = noisy.repeats(dict(zip(self.names, point.tolist(), strict=True)), REPEATS)
        except CompartmentalError:
            return
        if not np.isfinite(logs).any():
            return
        for each in noisy_filter(noisy, logs):
            self._has_warned = True
            warn(each.problem.message, each.problem.remedy)

    def _points(self, values: Any) -> np.ndarray:
        remedy = f"Give one number for each of: {', '.join(self.names)}."
        if isinstance(values, Mapping) or hasattr(values, "keys"):
            if odd := sorted(map(str, set(values.keys()) ^ set(self.names))):
                reason = "is missing" if odd[0] in self.names else "is not estimated"
                raise CompartmentalError(f"'{odd[0]}' {reason}", remedy)
            values = [values[name] for name in self.names]
            return self._numbers(values, remedy, by_name=True)
        return self._numbers(values, remedy, by_name=False)

    def _numbers(self, values: Any, remedy: str, by_name: bool) -> np.ndarray:
        try:
            points = np.array(values, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise CompartmentalError(f"{values!r:.60} is not a point", remedy) from None
        points = points.T if by_name else points
        if points.ndim > 2 or points.shape[-1] != len(self.names):
            raise CompartmentalError(f"an array of shape {points.shape} is not a point", remedy)
        return points

    def __repr__(self) -> str:
        return f"<LogLikelihood of {', '.join(self.names)}>"


@safe_interrupts()
def log_likelihood(source: Source) -> LogLikelihood:
    """The log-likelihood of a fit file's data, as a function of its unknowns. Priors are left out.

    Args:
        source: The path of a fit file, or a mapping with the same content.

    Returns:
        A callable, which also has the `names` and `bounds` of the unknowns.

    Raises:
        CompartmentalError: If the file or its data are invalid.
    """
    setup = read_fit(source, to_fit=False)
    return LogLikelihood(setup.likelihood, setup.unknowns)
