"""The keys of a fit file that say what to estimate, and how."""

from __future__ import annotations

from compartmental.schemas.fields import (
    FLAG,
    FORMULA,
    NUMBER,
    Choice,
    Field,
    FieldTable,
    ListOf,
    Numeric,
    integer,
)
from compartmental.schemas.workflow import DISTRIBUTION_KEYS

BOUNDS = ListOf(NUMBER, 2)

WALK_KEYS = FieldTable(
    Field("every", Numeric(above=0), "The time between steps.", required=True),
    Field("sd", FORMULA, "The standard deviation of a step, on the scale.", required=True),
    Field("from", NUMBER, "The time or date of the first value; by default 0."),
    Field("scale", Choice(("log", "logit", "linear")), "The scale on which the steps are normal."),
    Field("persistence", FORMULA, "The share of the distance from `mean` that a step keeps."),
    Field("mean", FORMULA, "The value to which the walk returns."),
)

UNKNOWN_KEYS = FieldTable(
    Field("between", BOUNDS, "The lower and upper bounds; optional with a prior."),
    Field("guess", NUMBER, "Where the first search starts."),
    Field("prior", DISTRIBUTION_KEYS, "The prior distribution, truncated to the bounds."),
    Field("walk", WALK_KEYS, "Makes the parameter a random walk over time."),
)

SETTING_KEYS = FieldTable(
    Field(
        "method",
        Choice(("maximum-likelihood", "posterior", "laplace", "prior"), open=True),
        "The method of inference.",
    ),
    Field("seed", integer(0, 2**63), "The seed of all random numbers."),
    Field("starts", integer(1, 10_000), "The number of searches."),
    Field("max_iterations", integer(1, 10**9), "The limit on the steps of a search or a chain."),
    Field("intervals", FLAG, "Whether to compute confidence intervals."),
    Field("level", Numeric(0.5, 0.9999), "The probability level of the intervals and the bands."),
    Field("particles", integer(1, 10**9), "The size of the particle filter; by default automatic."),
    Field("chains", integer(2, 1000), "The number of chains."),
    Field("ess", integer(10, 10**7), "The effective sample size at which sampling ends."),
    Field("draws", integer(10, 10**6), "The number of draws to keep."),
)
