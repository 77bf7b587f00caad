"""What to tell a user who writes a sign or a function that belongs to another tool."""

from compartmental.expressions.functions import SPECTRAL_RADIUS

FOREIGN_SIGNS = {
    "=": "Compare with `==`.",
    "%": "Write a percentage as a fraction (0.05), and a remainder as mod(a, b).",
    "&": "Write `and`.",
    "&&": "Write `and`.",
    "|": "Write `or`.",
    "||": "Write `or`.",
    "!": "Write `not x`, or factorial(x).",
    "[": "Close the subscript with `]`.",
    "#": "Put a space before a comment, or move it outside the quotes.",
    "=>": "The arrow of a reaction is `->`, and 'at least' is `>=`.",
    "<->": "Write a reversible reaction as two rules, each with its own rate.",
    "<=>": "Write a reversible reaction as two rules, each with its own rate.",
}
"""Advice for the signs that other tools have."""

_DELAY = (
    "A formula cannot look back in time. For a wait, pass people through a compartment with "
    "`stages`: the more stages, the nearer to a fixed delay. For a delay in reporting, give a "
    "series a `delay`."
)
_RANDOM = (
    "A formula draws no random numbers. Write the mean rate: a stochastic backend such as `ssa` "
    "draws the counts. `noise` makes a rate itself random, `share` in an event moves a random "
    "number, and `sample` in a study draws parameters."
)
FOREIGN_FUNCTIONS = (
    dict.fromkeys(("delay", "lag", "delayed", "past"), _DELAY)
    | dict.fromkeys(("poisson", "binomial", "normal", "uniform", "random", "rand"), _RANDOM)
    | dict.fromkeys(("rpois", "rbinom", "rnorm", "runif", "rgamma", "rexp", "lognormal"), _RANDOM)
    | dict.fromkeys(("ifelse", "piecewise", "where"), "Write `if(condition, a, b)`.")
    | dict.fromkeys(("step", "heaviside"), "A condition is 1 or 0, so write `(t >= 30)`.")
    | dict.fromkeys(("pulse", "dirac"), "For a change at one instant, add an entry to `events`.")
    | dict.fromkeys(
        ("interpolate", "interp", "approx", "approxfun"),
        "Make the parameter a table: `{times: [0, 30], values: [1, 0.4], interpolate: linear}`.",
    )
    | dict.fromkeys(
        ("cumsum", "cumulative", "integral"), "The name of a reaction is its count so far."
    )
    | dict.fromkeys(("eigen", "eig", "eigenvalue"), f"Write `{SPECTRAL_RADIUS}(C)`.")
)
"""Advice for the functions that other tools have."""
ONE_ARGUMENT_EXTREME = (
    "It compares its arguments at one time, as in `max(H, 0)` or `max(H[a] for a in age)`. The "
    "largest or smallest value over a run is an outcome of a study, and `peak` in results is that "
    "of the infected."
)
"""Advice for `max` or `min` of one argument."""
