"""Optimisation and cost-effectiveness."""

import math

import numpy as np
import pandas as pd
import pytest

import compartmental as cm
from compartmental.studies.execute.optimiser import Optimiser, Region
from compartmental.studies.read.study import read_study
from compartmental.studies.results.economics import compare_costs
from compartmental.studies.run import run_study
from tests.studies.report.test_output import command

DECAY = {
    "parameters": {"k": 0.2, "x": 0, "y": 0},
    "compartments": {"X": 100},
    "reactions": {"death": "X -> @ k * X"},
    "until": 10,
}
LOCKDOWN = {
    "parameters": {"beta": 0.5, "gamma": 0.25, "day": 300},
    "compartments": {"S": 0.99, "I": 0.01, "R": 0},
    "reactions": {"infection": "S -> I @ beta * S * I", "recovery": "I -> R @ gamma * I"},
    "interventions": {"lockdown": {"from": "day", "to": "day + 20", "scale": {"beta": 0.5}}},
    "infected": ["I"],
    "until": 300,
}


def minimum(function, size, slacks=None, on_values=(), on_outcomes=()):
    """The best point of an optimiser, and all its trials."""
    region = Region(size, lambda x: np.column_stack(slacks(*x.T)), list(on_values))
    optimiser = Optimiser(
        lambda x: np.column_stack(function(*x.T)), list(on_outcomes), region, False, None
    )
    best = optimiser.run()
    return optimiser.points[best], np.array(optimiser.points)


def test_the_optimiser_finds_the_deeper_of_several_basins():
    def wells(x, y):
        wide = np.exp(-((x - 0.3) ** 2 + (y - 0.3) ** 2) / 0.1)
        return [-wide - 1.5 * np.exp(-((x - 0.9) ** 2 + (y - 0.8) ** 2) / 0.02)]

    assert minimum(wells, 2)[0] == pytest.approx([0.9, 0.8], abs=1e-3)


def test_the_optimiser_finds_a_kink_and_steps():
    assert minimum(lambda x: [np.maximum(1 - 3 * x, x * x)], 1)[0] == pytest.approx(
        [(math.sqrt(13) - 3) / 2], abs=1e-4
    )
    best, _ = minimum(lambda x, y: [(np.round(50 * x) - 31) ** 2 + (np.round(50 * y) - 7) ** 2], 2)
    assert np.round(50 * best).tolist() == [31, 7]


def test_no_trial_leaves_a_curved_region_or_a_plane():
    best, trials = minimum(lambda x, y: [-x - 2 * y], 2, lambda x, y: [0.5 - x * x - y * y], ["<="])
    assert best == pytest.approx(np.array([1, 2]) / math.sqrt(10), abs=1e-3)
    assert (0.5 - trials[:, 0] ** 2 - trials[:, 1] ** 2 >= 0).all()
    best, trials = minimum(
        lambda x, y, z: [x * x + 2 * y * y + 4 * z * z], 3, lambda *x: [1 - sum(x)], ["=="]
    )
    assert best == pytest.approx(np.array([4, 2, 1]) / 7, abs=1e-3)
    assert trials.sum(axis=1) == pytest.approx(1, abs=1e-12)


def test_the_best_day_for_a_lockdown(tmp_path, write, capsys):
    find = {"best": {"vary": {"day": [0, 100]}, "minimise": "final_size"}}
    file = write({"model": LOCKDOWN, "find": find})
    command(file, "--out", tmp_path / "out", "--workers", 1)
    printed = capsys.readouterr().out
    assert printed.index("14.376") < printed.index("Outcomes")
    found = pd.read_csv(tmp_path / "out" / "found.csv").iloc[0]
    assert found["value"] == pytest.approx(14.3764, abs=2e-3)
    assert found["achieved"] == pytest.approx(0.608483, abs=1e-6)
    assert found["baseline"] == pytest.approx(0.800204, abs=1e-5)  # z = 1 - 0.99 exp(-2 z)
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.index("14.376") < page.index('id="results"')


def test_constraints_that_bind_and_bounds_are_reported():
    find = {
        # X_final is 100 exp(-10 k).
        "least": {"vary": "k", "between": [0, 1], "minimize": "k", "subject_to": "X_final <= 20"},
        "most": {
            "vary": {"k": [0.1, 0.4], "x": [0, 1], "y": [0, 1]},
            "maximise": "death_final + 10 * sqrt(x) + 20 * sqrt(y)",
            "subject_to": ["x + y <= 1", "X_final <= 50"],
        },
    }
    finished = run_study({"model": DECAY, "find": find}, None, None, 1)
    result = finished.dataset
    assert result.least.item() == result.least_k.item() == pytest.approx(math.log(5) / 10, rel=1e-5)
    best = [result[f"most_{name}"].item() for name in "kxy"]
    assert best == pytest.approx([0.4, 0.2, 0.8], abs=1e-3)
    assert result.most_note.item() == "The best k is on its upper bound, 0.4."
    optimum = finished.results.optima["most"][0, 0, 0]
    assert [each.binds for each in optimum.constraints] == [True, False]
    assert (optimum.tried[:, 1] + optimum.tried[:, 2] <= 1).all()
    with pytest.warns(cm.CompartmentalWarning, match="best k is on its upper bound, 0.4"):
        cm.study({"model": DECAY, "find": {"b": {"vary": {"k": [0, 0.4]}, "minimise": "X_final"}}})


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ("k >= 2", "infeasible: no values"),
        ("X_final <= 1", "infeasible.*k = 0.3.*4.97871 against 1"),
    ],
)
def test_an_infeasible_problem_says_so(constraint, message):
    find = {"best": {"vary": {"k": [0, 0.3]}, "minimise": "X_final", "subject_to": [constraint]}}
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.study({"model": DECAY, "find": find})


def test_a_constraint_can_read_a_varied_initial_count():
    best = {
        "vary": {"X": [0, 100], "x": [1, 9]},
        "maximise": "X_final",
        "subject_to": "X + x <= 30",
    }
    result = cm.study({"model": DECAY, "find": {"best": best}})
    assert [result.best_X.item(), result.best_x.item()] == pytest.approx([29, 1])


def test_with_a_sample_one_choice_is_best_on_average_at_each_swept_value():
    study = {
        "model": DECAY,
        "seed": 1,
        "sweep": {"y": [0, 5]},
        "sample": {"draws": 8, "parameters": {"k": {"distribution": "uniform", "scale": 0.3}}},
        "find": {"best": {"vary": {"x": [0, 100]}, "minimise": "(X_final + y - x) ^ 2"}},
    }
    result = cm.study(study)
    finals = 100 * np.exp(-10 * result.k.values)
    assert result.best_x.dims == ("y",)
    assert result.best_x.values == pytest.approx(finals.mean() + np.array([0, 5]), abs=1e-2)
    assert result.best_achieved.values == pytest.approx(finals.var(), rel=1e-5)


def test_a_stochastic_optimum_is_judged_on_fresh_runs_and_resumes(tmp_path, no_report, monkeypatch):
    study = {
        "model": DECAY,
        "backend": "ssa",
        "options": {"runs": 64},
        "seed": 1,
        "find": {"best": {"vary": {"k": [0, 0.3]}, "minimise": "(X_final - 50) ^ 2"}},
    }
    result = cm.study(study, tmp_path, workers=1)
    k = result.best_k.item()
    assert k == pytest.approx(math.log(2) / 10, abs=0.01)
    fresh = cm.run(cm.Model.from_dict(DECAY), "ssa", set={"k": k}, seed=1, runs=64, first_run=64)
    assert result.best_achieved.item() == pytest.approx(((fresh.X[:, -1] - 50) ** 2).mean().item())
    monkeypatch.setattr("compartmental.studies.execute.task.StudyTask.perform", None)
    assert cm.study(study, tmp_path, workers=1).best_k.item() == k


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ({"vary": {"k": [0, 1]}}, "needs `minimise` or `maximise`"),
        ({"vary": "k", "minimise": "X_final"}, "needs `between`"),
        ({"vary": {"k": [0, 1]}, "minimise": "X_final", "maximise": "k"}, "has both"),
        ({"vary": {"k": [0, 1], "x": [0, 1]}, "where": "X_final == 1"}, "solves for one value"),
        ({"vary": {"k": [1]}, "minimise": "X_final"}, "range of 'k' needs two"),
        ({"vary": {"kk": [0, 1]}, "minimise": "X_final"}, "cannot set 'kk'"),
        ({"vary": {"k": [0, 1]}, "minimise": "X_final", "subject_to": ["k"]}, "must compare"),
    ],
)
def test_mistakes_in_an_optimisation_are_named(search, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        read_study({"model": DECAY, "find": {"best": search}})


def test_strong_and_extended_dominance():
    costs = np.array([0, 50, 60, 70, 200, 60, 300.0])[:, None]
    effects = np.array([0, 1, 3, 2, 4, 3, 6.0])[:, None]
    compared = compare_costs(costs, effects, 50)
    assert compared.dominance.tolist() == ["", "extended", "", "strong", "extended", "strong", ""]
    assert compared.icer[[2, 6]].tolist() == [20, 80]
    assert np.isnan(compared.icer[[0, 1, 3, 4, 5]]).all()
    assert compared.best == 2


def test_the_probability_of_being_best_and_the_value_of_information(tmp_path):
    """The treatment's net benefit is 100 x - 40, where x is uniform on (0, 1)."""
    study = {
        "model": DECAY,
        "seed": 1,
        "scenarios": {"usual": {}, "treat": {"y": 1}},
        "sample": {"draws": 200, "parameters": {"x": {"distribution": "uniform", "scale": 1}}},
        "outcomes": {"gain": "x * y"},
        "economics": {"cost": "40 * y + X_final", "effect": "gain", "threshold": 100},
    }
    result = cm.study(study, tmp_path)
    table = pd.read_csv(tmp_path / "economics.csv").set_index("scenario")
    assert table.icer["treat"] == pytest.approx(80, rel=1e-2)
    assert table.probability_best.tolist() == pytest.approx([0.4, 0.6], abs=0.006)
    assert table.evpi.tolist() == pytest.approx([8, 8], abs=0.05)
    assert not table.dominated.any()
    assert result.net_benefit.diff("scenario").item() == pytest.approx(10, abs=0.1)
    assert "acceptability curves" in (tmp_path / "report.html").read_text()


@pytest.mark.long
def test_worker_processes_find_the_same_optimum(monkeypatch):
    study = {
        "model": DECAY,
        "backend": "ssa",
        "options": {"runs": 8},
        "seed": 1,
        "sample": {"draws": 4, "parameters": {"x": {"distribution": "uniform", "scale": 50}}},
        "find": {"best": {"vary": {"k": [0, 0.3]}, "minimise": "(X_final - baseline(x)) ^ 2"}},
    }
    alone = cm.study(study, workers=1)
    monkeypatch.setattr("compartmental.workflow.execution.local._wants_processes", lambda *_: True)
    shared = cm.study(study, workers=2)
    assert (shared.best_k, shared.best_achieved) == (alone.best_k, alone.best_achieved)
