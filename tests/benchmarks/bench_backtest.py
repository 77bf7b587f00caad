"""The FluSight season of 2024-25: its scores beside the hub's, and how its time grows."""

import shutil
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import compartmental as cm
from tests.benchmarks.harness import DATA, ROOT, Figure, seconds

LONG = True
FLUSIGHT = DATA / "flusight"


def season(folder, places=None, data=FLUSIGHT):
    """The scores of the first so many places, each beside those of the hub's own models."""
    shutil.copy(data / "admissions.csv", folder)
    shutil.copy(ROOT / "tests" / "fitting" / "outbreaks" / "flusight.yaml", folder)
    lines = (data / "locations.csv").read_text().splitlines(keepends=True)
    (folder / "locations.csv").write_text("".join(lines[: places and places + 1]))
    with warnings.catch_warnings(action="ignore"):
        scores = cm.backtest(folder / "flusight.yaml", workers=1)
    hub = pd.read_csv(data / "hub_scores.csv", dtype={"location": str})
    keys = ["location", "horizon", "target_end_date"]
    return scores.astype({"target_end_date": str}).merge(hub, on=keys, suffixes=("", "_of_hub"))


def measure():
    if not FLUSIGHT.is_dir():
        return
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        for places in (1, 5, 52):  # The first compiles the model.
            start = time.perf_counter()
            scores = season(Path(folder), places)
            times[places] = time.perf_counter() - start
    baseline = scores["baseline_wis_of_hub"].mean()
    ratio, covered = scores["wis"].mean() / baseline, scores["in_95"].mean()
    yield Figure(
        f"mean WIS of {len(scores):,} forecasts, over the hub baseline's",
        f"{ratio:.3f}",
        f"the hub's ensemble: {scores['ensemble_wis'].mean() / baseline:.3f}",
        target="at most 0.67",
        met=ratio <= 0.67 and len(scores) == 3952,
    )
    yield Figure(
        "95% intervals cover", f"{covered:.1%}", target="at least 88%", met=covered >= 0.88
    )
    growth = times[52] / times[5] * 50 / 52
    yield Figure(
        "19 dates for 5, then 52, places, on one core",
        f"{seconds(times[5])}, then {seconds(times[52])}",
        result=f"{growth:.1f} times as long for ten times the places",
        target="at most 11",
        met=growth <= 11,
    )
