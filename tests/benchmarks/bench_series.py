"""The cost of a delay as the rows grow, and that of a forecast beside its fit."""

import warnings
from functools import partial

import pandas as pd
import yaml

import compartmental as cm
from tests.benchmarks.harness import ROOT, Figure, median_times, seconds
from tests.fitting.clock import CLOCK


def delayed(rows):
    series = {"incidence": "case", "noise": "poisson"}
    series |= {"delay": {"distribution": "gamma", "a": 4, "scale": 2}}
    data = pd.DataFrame({"t": range(1, rows + 1), "y": 100})
    file = {"model": CLOCK, "estimate": {"k": [1, 200]}, "data": data, "series": {"y": series}}
    return cm.log_likelihood(file)([100])


def example(**more):
    folder = ROOT / "examples" / "fit"
    file = yaml.safe_load((folder / "fit.yaml").read_text())
    file["data"]["file"] = str(folder / file["data"]["file"])
    with warnings.catch_warnings(action="ignore"):
        return cm.fit(file | more, workers=1).forecast


def measure():
    few, many = median_times(partial(delayed, 300), partial(delayed, 3000))
    yield Figure(
        "read and evaluate 3,000 rows with a delay",
        seconds(many),
        f"300 rows: {seconds(few)}",
        f"{many / few:.1f} times as long",
        "at most 12 times",
        many <= 12 * few,
    )
    alone, both = median_times(example, partial(example, forecast={"ahead": 14}))
    yield Figure(
        "maximum likelihood with a forecast",
        seconds(both),
        f"without: {seconds(alone)}",
        f"{both / alone:.1f} times as long",
        "at most 3 times",
        both <= 3 * alone,
    )
