"""Decisions whose answers are known from independent programs."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import compartmental as cm
from compartmental.studies.run import run_study
from tests.conftest import ROOT


def test_the_sick_sicker_model_of_the_manual_gives_the_results_of_matrix_powers(
    write, tmp_path, no_report
):
    page = (ROOT / "docs" / "studies" / "economics.md").read_text("utf-8")
    cm.study(write(re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1]), tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "economics.csv")
    assert table.scenario.tolist() == ["usual care", "A", "B", "AB"]
    costs = [152_262.29, 285_676.92, 259_991.52, 379_955.45]
    assert table.cost.tolist() == pytest.approx(costs, abs=0.005)
    effects = [21.038151, 21.828836, 22.511198, 23.466846]
    assert table.effect.tolist() == pytest.approx(effects, abs=5e-7)
    assert table.dominated.tolist() == [False, True, False, False]
    assert table.icer[2:].tolist() == pytest.approx([73_133.59, 125_531.58], abs=0.005)


@pytest.mark.long
@pytest.mark.parametrize("limit", [1e9, 20_000])
def test_doses_are_shared_out_as_well_as_on_a_fine_grid_with_far_fewer_solves(shared_data, limit):
    base = shared_data.parent / "models" / "awkward" / "hospital_care.yaml"
    if not base.exists():
        pytest.skip("the model of hospital care is absent")
    model = {
        "extends": str(base),
        "parameters": {"x": 1e5, "z": 1e5, "doses[age]": ["x", "3e5 - x - z", "z"]},
        "compartments": {"S[a in age]": "pop[a] - 20 - doses[a]", "R[a in age]": "doses[a]"},
    }
    bounds = {"x": [0, 299_000], "z": [0, 199_000]}
    best = {
        "vary": bounds,
        "minimise": "D_final",
        "subject_to": ["x + z <= 3e5", f"peak <= {limit}"],
    }
    results = run_study({"model": model, "find": {"best": best}}, None, None, 1).results
    optimum = results.optima["best"][0, 0, 0]
    assert (optimum.tried[:, :2].sum(axis=1) <= 3e5).all()
    sweep = {key: {"from": 0, "to": ends[1], "count": 45} for key, ends in bounds.items()}
    grid = run_study({"model": model, "sweep": sweep}, None, None, 1).dataset
    assert optimum.achieved <= grid.D_final.where(grid.peak <= limit).min()
    assert len(optimum.tried) <= np.isfinite(grid.D_final).sum() / 10


@pytest.mark.long
def test_the_bundled_study_of_reopening_agrees_with_scipy():
    def deaths(policy):
        def rates(t, y, alpha):
            untreated = max(0, y[1] - 20)
            dying = 0.05 * (0.005 * (y[1] - untreated) + 0.04 * untreated)
            return -alpha * y[0] * y[1] / 100, (alpha * y[0] / 100 - 0.05) * y[1], 1000 * dying

        alpha, day = policy
        state = [99, 1, 0]
        for span, contagion in (((0, day), alpha), ((day, 1500), 0.2)):
            state = solve_ivp(rates, span, state, args=(contagion,), rtol=1e-10, atol=1e-10).y[
                :, -1
            ]
        return state[2] + 10 * day * (1 - alpha / 0.2) ** 2

    expected = minimize(deaths, [0.12, 100], method="Nelder-Mead")
    result = cm.study("reopening", workers=1).sel(scenario="a strict year")
    assert result.best_achieved.item() == pytest.approx(expected.fun, rel=1e-5)
    assert [result.best_alpha, result.best_t_open] == pytest.approx(expected.x, rel=2e-3)
    assert result.within_capacity_alpha.item() == pytest.approx(0.112623648, rel=1e-5)
