"""The example on simulated daily counts, and a real season of influenza forecasts."""

import runpy
import shutil

import numpy as np
import pandas as pd
import pytest

import compartmental as cm
from compartmental.native.jit.cache import KernelCache
from tests.benchmarks.bench_backtest import season
from tests.conftest import ROOT

EXAMPLE = ROOT / "examples" / "surveillance"
FLUSIGHT = ROOT / "tests" / "fitting" / "outbreaks" / "flusight.yaml"


@pytest.mark.parametrize(
    ("page", "file"),
    [
        ("surveillance.md", EXAMPLE / "fit.yaml"),
        ("surveillance.md", EXAMPLE / "scenarios.yaml"),
        ("backtests.md", FLUSIGHT),
    ],
)
def test_the_manual_shows_the_files_as_they_are(page, file):
    lines = file.read_text("utf-8").splitlines(keepends=True)
    shown = "".join(line for line in lines if not line.startswith("#"))
    assert shown in (ROOT / "docs" / page).read_text("utf-8")


@pytest.mark.long
def test_the_example_recovers_rt_and_beats_the_baseline(tmp_path):
    folder = shutil.copytree(EXAMPLE, tmp_path / "example", ignore=shutil.ignore_patterns("fitted"))
    fit = cm.fit(folder / "fit.yaml", folder / "fitted", workers=1)
    truth = pd.read_csv(folder / "simulated_daily_cases.csv", comment="#")["true_rt"].to_numpy()
    bands = fit.derived.pivot(index="time", columns="quantile", values="value")
    # The walk is constant within a week, so it is compared in the middle of each.
    days = np.arange(10, 77, 7)
    own, true = bands.loc[days + 1], truth[days - 7]
    assert np.abs(own[0.5] - true).max() < 0.1
    assert ((own[0.025] < true) & (true < own[0.975])).sum() >= len(days) - 2
    weekday = runpy.run_path(str(folder / "simulate.py"))["WEEKDAY"]
    assert fit.weekday["factor"].to_numpy() == pytest.approx(weekday, rel=0.12)

    scores = cm.backtest(folder / "fit.yaml", workers=1)
    assert len(scores) == 3 * 14 and scores["wis"].mean() < 0.6 * scores["baseline_wis"].mean()
    ill = cm.study(folder / "scenarios.yaml", workers=1)["ill_in_may"]
    assert (ill.sel(scenario="reopening") > ill.sel(scenario="no change")).all()


@pytest.mark.long
def test_every_fit_of_a_season_uses_the_kernels_of_the_first(shared_data, tmp_path, monkeypatch):
    for name in ("admissions.csv", "locations.csv"):
        shutil.copy(shared_data / "flusight" / name, tmp_path)

    def backtest(places, dates):
        text = FLUSIGHT.read_text().replace("as_of: all", f"as_of: {dates}")
        text = text.replace("key: location,", f"key: location, where: {{location: {places}}},")
        (tmp_path / "flu.yaml").write_text(text)
        return cm.backtest(tmp_path / "flu.yaml", workers=1)

    backtest(["06"], ["2025-01-15"])
    wanted, load = [], KernelCache.load_overload
    # The cache is asked before every compilation, so a kernel that it has on disk counts too.
    monkeypatch.setattr(KernelCache, "load_overload", lambda *a: wanted.append(a) or load(*a))
    assert len(backtest(["02", "25"], ["2024-11-20", "2025-04-23"])) == 16
    assert wanted == []


@pytest.mark.long
def test_a_season_of_influenza_is_forecast_as_well_as_the_hubs_ensemble_did(shared_data, tmp_path):
    scores = season(tmp_path, data=shared_data / "flusight")
    assert len(scores) == 3952
    assert scores["wis"].mean() <= 0.67 * scores["baseline_wis_of_hub"].mean()
    assert scores["in_95"].mean() >= 0.88
