"""For one unknown: its unconstrained coordinate, and its prior given the unknowns that it reads.

An unknown with a fixed prior has the usual coordinate: the logit of its position between two
bounds, the logarithm of its distance from one bound, or the value itself. A random effect, whose
prior reads other unknowns, has the deviation of that coordinate from the centre of its prior. A
step of a random walk has its innovation. Deviations and innovations are near zero when their
standard deviation is small, whatever the other unknowns are.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from compartmental.expressions.functions import EVERYTHING
from compartmental.expressions.tree import Call, Expr, Number, Ref
from compartmental.fitting.priors.families import (
    LOG_ROOT_TAU,
    Distribution,
    Real,
    is_number,
    softplus,
)
from compartmental.fitting.unknowns import Unknown

Known = Mapping[str, Real]
"""The values of the unknowns that come earlier, by key."""
_FARTHEST = 30.0
"""The logit that a value on one of its bounds is given."""


class Conditional(NamedTuple):
    """An unknown's value, log prior density and log Jacobian at an unconstrained coordinate."""

    value: Real
    log_density: Real
    """The log prior density of the coordinate."""
    log_jacobian: Real
    """The logarithm of the derivative of the value with respect to the coordinate."""


def formula_value(formula: Expr, known: Known) -> Real:
    if isinstance(formula, Number):
        return np.float64(formula.value)
    if isinstance(formula, Ref):
        # A plain number would be taken for a constant, for which some branches differ.
        value = known[formula.name]
        return np.array([value]) if is_number(value) else value
    assert isinstance(formula, Call)
    return EVERYTHING[formula.function](*(formula_value(x, known) for x in formula.arguments))


class CoordinateRange(NamedTuple):
    """The bounds of an unknown, and its usual coordinate. None is an infinite end."""

    low: Real
    high: Real

    def value(self, u: Real) -> tuple[Real, Real]:
        """The value at the coordinate `u`, and the log Jacobian."""
        if self.low is None and self.high is None:
            return u, 0.0
        if self.high is None:
            return self.low + np.exp(u), u
        if self.low is None:
            return self.high - np.exp(-u), -u
        width = self.high - self.low
        return self.low + width * special.expit(u), np.log(width) + u - 2 * softplus(u)

    def as_floats(self) -> tuple[float, float]:
        low = -math.inf if self.low is None else self.low
        return low, math.inf if self.high is None else self.high

    def coordinate(self, value: Real) -> Real:
        if self.low is None and self.high is None:
            return value
        above = 0.0 if self.low is None else np.log(np.maximum(value - self.low, 0))
        below = 0.0 if self.high is None else np.log(np.maximum(self.high - value, 0))
        return np.nan_to_num(above - below, nan=np.nan, posinf=_FARTHEST, neginf=-_FARTHEST)


WALK_SCALES = {
    "log": CoordinateRange(0.0, None),
    "logit": CoordinateRange(0.0, 1.0),
    "linear": CoordinateRange(None, None),
}


class DistributedCoordinate:
    """The coordinate of an unknown that has a distribution, or a flat prior between its bounds."""

    def __init__(self, unknown: Unknown) -> None:
        self.unknown = unknown
        self._fixed: tuple[Distribution, CoordinateRange, Real] | None = None
        if not unknown.parents:
            self._fixed = self._given({})

    @property
    def has_natural_unit(self) -> bool:
        """Whether a change of 1 in the coordinate is a large step, as it is for a logarithm."""
        return self._fixed is not None and any(end is not None for end in self._fixed[1])

    def at(self, coordinate: Real, known: Known) -> Conditional:
        distribution, bounds, log_mass = self._given(known)
        centre, _ = self._centre_and_spread(distribution, bounds)
        value, log_jacobian = bounds.value(centre + coordinate)
        log_density = distribution.log_pdf(value) - log_mass + log_jacobian
        return Conditional(value, log_density, log_jacobian)

    def coordinate(self, value: Real, known: Known) -> Real:
        distribution, bounds, _ = self._given(known)
        return bounds.coordinate(value) - self._centre_and_spread(distribution, bounds)[0]

    def contains(self, value: Real, known: Known) -> Real:
        low, high = self._given(known)[1]
        return (True if low is None else value > low) & (True if high is None else value < high)

    def quantile(self, share: Real, known: Known) -> Real:
        distribution, bounds, _ = self._given(known)
        if self.unknown.prior is None:
            return bounds.low + share * (bounds.high - bounds.low)
        return distribution.quantile(share, *bounds)

    def spread(self, known: Known) -> Real:
        """Roughly the prior standard deviation of the coordinate of a random effect, or else 1."""
        return self._centre_and_spread(*self._given(known)[:2])[1]

    def dispersion(self, known: Known) -> Real:
        """A factor of `spread` that is the same for all the effects which are pooled together."""
        distribution, bounds, _ = self._given(known)
        moments = distribution.centre_and_spread()
        if moments is None or self._fixed:
            return 1.0
        if distribution.name == "lognorm":
            return distribution.shapes["s"]
        if distribution.support()[0] is None:
            return distribution.scale
        return self.spread(known) if bounds.low is not None else moments[1]

    def _given(self, known: Known) -> tuple[Distribution, CoordinateRange, Real]:
        """The distribution, the bounds within its support, and its log-probability within them."""
        if self._fixed:
            return self._fixed
        unknown, prior = self.unknown, self.unknown.prior
        if prior is None:
            flat = Distribution("uniform", {"low": unknown.low, "high": unknown.high})
            return flat, CoordinateRange(unknown.low, unknown.high), 0.0
        arguments = {name: formula_value(each, known) for name, each in prior.arguments.items()}
        distribution = Distribution(prior.family, arguments)
        low, high = distribution.support()
        is_cut = False
        if math.isfinite(unknown.low) and not (is_number(low) and low >= unknown.low):
            low = unknown.low if low is None else np.maximum(low, unknown.low)
            is_cut = True
        if math.isfinite(unknown.high) and not (is_number(high) and high <= unknown.high):
            high = unknown.high if high is None else np.minimum(high, unknown.high)
            is_cut = True
        return (
            distribution,
            CoordinateRange(low, high),
            distribution.log_mass(low, high) if is_cut else 0.0,
        )

    def _centre_and_spread(
        self, distribution: Distribution, bounds: CoordinateRange
    ) -> tuple[Real, Real]:
        """The centre and spread of the distribution, carried over to the usual coordinate."""
        moments = None if self._fixed else distribution.centre_and_spread()
        if moments is None:
            return 0.0, 1.0
        centre, spread = moments
        if bounds.low is None and bounds.high is None:
            return centre, spread
        position = derivative = 0.0
        for sign, bound, own in zip((1, -1), bounds, distribution.support(), strict=True):
            if bound is None:
                continue
            distance = sign * (centre - bound)
            if is_number(own) and is_number(bound) and own == bound:
                derivative = derivative + 1 / distance
            else:
                # The centre may lie beyond a bound that truncates. The distance from that bound is
                # then nearly exponential, and its logarithm has a standard deviation near 1.
                distance = 0.5 * (distance + np.sqrt(distance * distance + 4 * (spread * spread)))
                derivative = derivative + 1 / np.sqrt(distance * distance + spread * spread)
            position = position + sign * np.log(distance)
        return position, spread * derivative


class StepCoordinate:
    """The coordinate of a value of a random walk after its first: the normal innovation."""

    has_natural_unit = False

    def __init__(self, unknown: Unknown) -> None:
        assert unknown.walk is not None
        self.previous = unknown.previous
        self.walk = unknown.walk
        self.scale = WALK_SCALES[unknown.walk.scale]

    def at(self, coordinate: Real, known: Known) -> Conditional:
        value, log_jacobian = self.scale.value(self._expected(known) + coordinate)
        sd = self.spread(known)
        log_density = coordinate * coordinate * (-0.5 / (sd * sd)) - (np.log(sd) + LOG_ROOT_TAU)
        return Conditional(value, log_density, log_jacobian)

    def coordinate(self, value: Real, known: Known) -> Real:
        return self._on_scale(value) - self._expected(known)

    def contains(self, value: Real, known: Known) -> Real:
        return np.isfinite(self._on_scale(value))

    def quantile(self, share: Real, known: Known) -> Real:
        sd = self.spread(known)
        innovation = np.where(sd >= 0, sd, np.nan) * special.ndtri(share)
        return self.scale.value(self._expected(known) + innovation)[0]

    def spread(self, known: Known) -> Real:
        return formula_value(self.walk.sd, known)

    dispersion = spread

    def _expected(self, known: Known) -> Real:
        """The mean of this step on the scale of the walk, given the step before it."""
        previous = self._on_scale(known[self.previous])
        if self.walk.mean is None:
            return previous
        mean = self._on_scale(formula_value(self.walk.mean, known))
        persistence = formula_value(self.walk.persistence, known)
        return persistence * previous + (1 - persistence) * mean

    def _on_scale(self, value: Real) -> Real:
        if self.walk.scale == "linear":
            return value
        return np.log(value) if self.walk.scale == "log" else special.logit(value)
