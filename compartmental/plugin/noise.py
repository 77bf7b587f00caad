"""What a plug-in declares for a family of observation noise."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from compartmental.expressions.evaluation import Array


@dataclass(frozen=True, kw_only=True)
class Noise:
    """How an observation scatters about the value that the model expects: a fit's `noise`.

    The functions take NumPy arrays that broadcast together, with the `parameters` as keywords.
    A particle filter calls `log_density` once for all its particles, so it needs no compiled code.

    Attributes:
        name: What a fit file writes after `noise:`.
        summary: One line that describes it.
        log_density: `(observed, expected, **parameters)` gives the log-probability or
            log-density with every constant: -inf if the observation is impossible, and NaN
            if `expected` or a parameter is out of range.
        draw: `(random, expected, **parameters)` gives one observation for each expected value,
            drawn with the `numpy.random.Generator`.
        quantile: `(share, expected, **parameters)` gives that quantile of an observation. Without
            it, bands come from draws.
        parameters: The keys that it adds to a series, each with a sentence on the values that it
            may take. List `reporting` to be given the fraction by which `expected` was multiplied.
        optional: The parameters that a series may leave out. They are then not passed.
        counts: Whether observations must be integers, 0 or more.
        exact: Whether the observation always equals the expected value.
        formula: Given the names of the parameters that a series sets, it gives `log_density` as a
            formula of `observed`, `expected` and those names, from which the gradient of a fit is
            compiled. Besides the functions of a model it may call `lgamma(a)`, `log_normal_cdf(a)`
            and `log_rising(a, b)`, which is `lgamma(a + b) - lgamma(a)`. Without it, or if it
            gives None, fits with this noise use no gradient.
    """

    name: str
    summary: str
    log_density: Callable[..., Array]
    draw: Callable[..., Array]
    quantile: Callable[..., Array] | None = None
    parameters: Mapping[str, str] = field(default_factory=dict)
    optional: Collection[str] = ()
    counts: bool = False
    exact: bool = False
    formula: Callable[[Collection[str]], str | None] | None = None
