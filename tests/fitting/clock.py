"""A model whose expected count is `k` a day, so that a likelihood shows what each row covers."""

import compartmental as cm

CLOCK = {"parameters": {"k": 100}, "compartments": {"X": 0}, "reactions": {"case": "-> X @ k"}}


def clock(data, model=(), **series):
    """The log-likelihood of Poisson counts of the clock, by `k`."""
    cases = {"incidence": "case", "noise": "poisson", **series}
    fit = {"model": CLOCK | dict(model), "estimate": {"k": [0.01, 1e5]}, "data": data}
    return cm.log_likelihood(fit | {"series": {"cases": cases}})
