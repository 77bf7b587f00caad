"""A stored study with series, which every later release must open. Never regenerate it."""

import shutil

import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose

import compartmental as cm
from tests.conftest import ROOT


def test_a_stored_projection_opens_and_runs_again(tmp_path, no_report):
    samples = shutil.copytree(ROOT / "tests" / "samples", tmp_path / "samples")
    folder = samples / "projection"
    stored, table = xr.load_dataset(folder / "results.nc"), pd.read_csv(folder / "series.csv")
    again = cm.study(samples / "projection.yaml", folder)
    lost = -np.expm1(-7 * np.array([0.1, 0.2, 0.3]))
    for result in (stored, again):
        assert_allclose(result.lost.sel(scenario="plain", time=7, age="old"), 50 * lost, rtol=1e-6)
        assert_allclose(result.lost.sel(scenario="halted", time=14), 0, atol=1e-6)
        assert_allclose(result.first_week, [200 * lost] * 2, rtol=1e-6)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "series.csv"), table, atol=1e-5)


def test_a_stored_decision_opens_and_runs_again(tmp_path, no_report):
    samples = shutil.copytree(ROOT / "tests" / "samples", tmp_path / "samples")
    folder = samples / "decision"
    stored, table = xr.load_dataset(folder / "results.nc"), pd.read_csv(folder / "economics.csv")
    again = cm.study(samples / "decision.yaml", folder)
    k = np.array([0.2, 0.4])
    costs = -100 * k / (k + 0.1) * np.expm1(-10 * (k + 0.1))
    icer = np.diff(costs).item() / (100 * (np.exp(-2) - np.exp(-4)))
    for result in (stored, again):
        assert_allclose(result.icer.sel(scenario="fast"), icer, rtol=1e-5)
        assert_allclose(result.best_k.sel(scenario="fast"), np.log(5) / 10, rtol=1e-5)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "economics.csv"), table, atol=1e-4)


def test_a_stored_stochastic_fit_is_resumed_with_its_stages_and_the_memory_of_its_events():
    folder = ROOT / "tests" / "samples" / "filtered"
    study = {
        "model": str(folder / "model.yaml"),
        "backend": "ode",
        "options": {"until": 4},
        "sample": {"from": str(folder), "resume": True, "draws": 4},
        "outcomes": {"left": "at(X, 3)", "raised": "at(alarms, 4)"},
    }
    result = cm.study(study, workers=1)
    assert (result.left == 60 - 5 - 12 - 11).all()
    assert (result.raised == 1).all()
    # If all were still in the first stage, this fraction would be left a day later.
    first_stage = np.exp(-2 * result.k) * (1 + 2 * result.k)
    assert (result.X_final < 0.95 * first_stage * result.left).all()
