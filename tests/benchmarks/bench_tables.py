"""Reading a fit's data: ten times the rows must cost at most twelve times the time."""

import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.harness import IMPORTS, Figure, in_fresh_process, seconds

SETUP = f"""{IMPORTS}
import pandas as pd
from tests.fitting.clock import CLOCK, clock
clock({{"file": pd.DataFrame({{"t": [1, 2], "cases": [1, 2]}})}})
"""
BY_STRATUM = """
model = CLOCK | {{
    "dimensions": {{"place": [f"p{{k}}" for k in range({strata})]}},
    "compartments": {{"X[place]": 0}},
    "reactions": {{"case[p in place]": "-> X[p] @ k"}},
}}
series = {{"cases[p in place]": {{"incidence": "case[p]", "noise": "poisson"}}}}
fit = {{"model": model, "estimate": {{"k": [1, 9]}}, "data": {file!r}, "series": series}}
cm.log_likelihood(fit)
"""


def line_list(folder, rows):
    days = np.datetime64("2020-03-02") + np.random.default_rng(0).integers(0, 700, rows)
    lines = (f"{k},{day},{'fm'[k % 2]},{k % 90}\n" for k, day in enumerate(days.astype(str)))
    (file := folder / "cases.csv").write_text("id,onset,sex,age\n" + "".join(lines))
    data = {"file": str(file), "time": "onset", "rows": "count", "start": "2020-03-01"}
    return in_fresh_process(f"clock({data!r})", SETUP)


def long_table(folder, strata):
    lines = (f"{t},p{k},{(t * k) % 50}\n" for t in range(1, 101) for k in range(strata))
    (file := folder / "long.csv").write_text("t,place,cases\n" + "".join(lines))
    return in_fresh_process(BY_STRATUM.format(strata=strata, file=str(file)), SETUP)


def measure():
    with tempfile.TemporaryDirectory() as folder:
        for work, read, size in (
            ("a line list of 100,000, then 1,000,000, cases", line_list, 100_000),
            ("a long table of 100 days for 100, then 1,000, strata", long_table, 100),
        ):
            small, large = (read(Path(folder), each) for each in (size, 10 * size))
            ratio = large["seconds"] / small["seconds"]
            yield Figure(
                work,
                f"{seconds(small['seconds'])}, then {seconds(large['seconds'])} and "
                f"{large['extra_mb']:.0f} MB",
                result=f"{ratio:.1f} times the time",
                target="at most 12",
                met=ratio <= 12,
            )
