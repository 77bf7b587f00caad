"""SEIR with a weekly transmission rate, fitted to the deaths in Germany from 2020-W11."""

import numpy as np
import pandas as pd

from tests.gradients.differences import likelihood_of

FILE = "outbreaks/rki_deaths_by_age_iso_weeks.csv"
BETA = np.repeat([2.5, 0.8, 1.3, 0.8], [2, 18, 20, 12]) / 5
I0, PHI = 1e4, 20.0


def deaths(data):
    table = pd.read_csv(data / FILE)
    return table.query("Altersgruppe == '00+'").Todesfaelle.to_numpy()[:52]


def likelihood(folder, counts, options, strata=0):
    """It and its test point. With `strata`, so many regions each have their own rates and data."""
    weeks = len(counts)
    beta = np.resize(BETA, weeks) if weeks <= 52 else np.full(weeks, 0.204)
    names = [f"r{k}" for k in range(strata)]
    of, each, own = ("[region]", "[r in region]", "[r]") if strata else ("", "", "")
    values = ["first", *beta[1:].tolist()]
    model = {
        "dimensions": {"region": names} if strata else {},
        "parameters": {
            "N": 83e6,
            "i0": I0,
            "phi": PHI,
            "first": 0.5,
            f"beta{of}": {
                "times": list(range(0, 7 * weeks, 7)),
                "values": dict.fromkeys(names, values) if strata else values,
            },
        },
        "compartments": {f"S{of}": "N - 2 * i0", f"E{of}": "i0", f"I{of}": "i0", f"H{of}": 0},
        "reactions": {
            f"infection{each}": f"S{own} -> E{own} @ beta{own} * S{own} * I{own} / N",
            f"onset{each}": f"E{own} -> I{own} @ E{own} / 3",
            f"removal{each}": f"I{own} -> 0.01 H{own} @ I{own} / 5",
            f"death{each}": f"H{own} -> @ H{own} / 14",
        },
        "stages": {"death": 2},
    }
    entry = {"incidence": f"death{own}", "noise": "negative-binomial", "dispersion": "phi"}
    data = {"day": 7 * np.arange(1, weeks + 1)} | dict.fromkeys(names or ["y"], counts)
    if strata:
        data = {"day": np.tile(data["day"], strata), "region": np.repeat(names, weeks)}
        data["y"] = np.tile(counts, strata)
    found = likelihood_of(folder, model, {f"y{each}": entry}, {"i0": I0}, data, options=options)
    tables = [f"beta[{name}]" for name in names] or ["beta"]
    point = {f"{table}({7 * k})": value for table in tables for k, value in enumerate(beta)}
    return found, point | {"i0": I0, "phi": PHI}
