"""A point gives what the same run gives alone, and what the closed forms say."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import compartmental as cm
from compartmental.workflow import cases

AGES = {
    "dimensions": {"age": ["0/4", "adult"]},
    "parameters": {"beta": 0.5, "gamma": 0.25},
    "compartments": {"S[age]": [30, 60], "I[age]": [1, 2], "R[age]": 0},
    "reactions": {
        "infection[a in age]": "S[a] -> I[a] @ beta * S[a] * I / N",
        "recovery[a in age]": "I[a] -> R[a] @ gamma * I[a]",
    },
    "infected": ["I"],
    "until": 60,
}


def sir_peak(beta, gamma, first=1):
    threshold = 100 * gamma / beta
    return 100 - threshold * (1 + np.log((100 - first) / threshold))


def test_a_grid_has_the_closed_form_at_each_point_and_is_one_batch(monkeypatch):
    monkeypatch.delattr(cases, "from_dataset")
    result = cm.study({"model": "sir", "sweep": {"beta": [0.9, 0.5, 0.7], "I0": [1, 4]}})
    assert result.peak.dims == ("beta", "I0")
    assert_allclose(result.peak, sir_peak(result.beta, 0.25, result.I0), rtol=1e-6)
    assert_allclose(result.S_final + result.I_final + result.R_final, 100)
    assert_allclose(result.final_size, 100 - result.S_final)


def test_a_value_that_cannot_be_batched_is_run_point_by_point():
    table = {"times": [0, 5], "values": [9, 0]}
    model = {"extends": "sir", "parameters": {"beta": table}}
    result = cm.study({"model": model, "sweep": {"beta": [0.5, 0.7]}})
    assert_allclose(result.peak, sir_peak(result.beta, 0.25), rtol=1e-6)


def test_a_split_ensemble_is_the_plain_run():
    result = cm.study({"model": "sir", "backend": "ssa", "options": {"runs": 300}, "seed": 5})
    plain = cm.run("sir", "ssa", runs=300, seed=5)
    assert_array_equal(result.peak_runs, plain.peak)
    assert_array_equal(result.R_final_runs, plain.R[:, -1])
    assert result.peak == plain.peak.mean()
    assert_allclose(result.peak_se, plain.peak.std(ddof=1) / np.sqrt(300))
    assert result.peak_q975 == plain.peak.quantile(0.975).item()


def test_unfinished_runs_leave_the_mean_duration_unknown():
    options = {"runs": 100, "until": 20}
    result = cm.study({"model": "sir", "backend": "ssa", "options": options, "seed": 1})
    assert np.isnan(result.duration)
    assert 0 < result.extinct == np.isfinite(result.duration_runs).mean() < 1


def test_exact_backends_give_what_their_laws_settle_and_no_more():
    outcomes = {"all": "final_size == N", "days": "duration / 7", "odd": "duration ^ 2"}
    study = {"model": "siqr", "set": {"N": 3}, "backend": "final-size", "outcomes": outcomes}
    result = cm.study(study)
    law = np.array([3 / 7, 36 / 175, 64 / 175])
    mean = law @ [1, 2, 3]
    assert_allclose(result.probability.sel(size=[1, 2, 3]), law)
    assert_allclose([result.final_size, result["all"]], [mean, law[2]])
    assert_allclose(result.final_size_sd**2, law @ [1, 4, 9] - mean**2)
    assert (result.final_size_q025, result.final_size_q975) == (1, 3)
    assert_allclose(result.days, 106070326 / 5919375 / 7)
    assert "odd" not in result
    assert "peak" not in result


def test_a_backend_of_moments_gives_final_means():
    model = {"compartments": {"X": 5}, "reactions": ["X -> @ X"], "infected": ["X"], "until": 1}
    outcomes = {"gone": "5 - X_final", "square": "X_final ^ 2"}
    result = cm.study({"model": model, "backend": "master", "outcomes": outcomes})
    left = np.exp(-1)
    assert_allclose([result.gone, result.extinct], [5 - 5 * left, (1 - left) ** 5], rtol=1e-6)
    assert "square" not in result


def test_a_name_that_ends_in_mean_is_not_taken_for_the_mean_of_another():
    model = {"compartments": {"X": 5, "Y": 1}, "reactions": {"Y_mean": "X -> @ X"}, "until": 1}
    result = cm.study({"model": model, "backend": ["ode", "master"]})
    assert_allclose(result.Y_mean_final, 5 - 5 / np.e, rtol=1e-6)


def test_scenarios_add_events_reactions_and_parameters():
    model = {"parameters": {"k": 0.1}, "compartments": {"X": 100}, "reactions": ["X -> @ k * X"]}
    drain = {"parameters": {"v": 9}, "compartments": {"V": 0}, "reactions": ["X -> V @ v * X"]}
    scenarios = {
        "plain": None,
        "stop": {"events": {"stop": {"at": 4, "set": {"k": 0}}}},
        "drain": drain,
        "fast": {"k": "2 * 0.1"},
    }
    study = {"model": model, "options": {"until": 10}, "scenarios": scenarios}
    result = cm.study(
        study | {"sweep": {"v": [0.3]}, "outcomes": {"cost": "2 * V_final"}}
    ).squeeze()
    assert_allclose(result.X_final, 100 * np.exp([-1, -0.4, -4, -2]), rtol=1e-6)
    assert_allclose(result.cost, [0, 0, 150 * (1 - np.exp(-4)), 0], rtol=1e-6)
    assert_array_equal(result.k, [0.1, 0.1, 0.1, 0.2])


def test_strata_are_added_up_or_named(tmp_path, no_report):
    outcomes = {"young": 'infection_final["0/4"]', "share": "young / N"}
    study = {"model": AGES, "sweep": {'S["0/4"]': [10, 50]}, "outcomes": outcomes}
    result = cm.study(study, tmp_path)
    alone = cm.run(cm.Model.from_dict(AGES), set={"S": [50, 60]}).isel(time=-1)
    assert_allclose(result.R_final[1], alone.R.sum(), rtol=1e-6)
    assert_allclose(result.share[1], alone.infection[0] / 113, rtol=1e-6)


def test_outcomes_are_taken_at_the_horizon_whatever_the_output_times():
    model = {"compartments": {"X": 100}, "reactions": ["X -> @ X"]}
    options = {"until": 2, "times": [0, 1]}
    result = cm.study({"model": model, "backend": ["ode", "master"], "options": options})
    assert_allclose(result.X_final, 100 * np.exp(-2), rtol=1e-6)


def test_mean_paths_are_kept_on_request():
    options = {"runs": 300, "record": "paths", "step": 10}
    study = {"model": "sir", "backend": ["ode", "ssa"], "options": options, "seed": 2}
    paths = cm.study(study | {"sweep": {"beta": [0.5, 0.8]}}).I_mean.sel(beta=0.8)
    alone = {"step": 10, "set": {"beta": 0.8}}
    assert_allclose(paths.sel(backend="ode"), cm.run("sir", **alone).I)
    runs = cm.run("sir", "ssa", runs=300, seed=2, **alone)
    assert_allclose(paths.sel(backend="ssa"), runs.I.mean("run"))


def test_a_bad_point_of_a_batch_fails_alone():
    with pytest.warns(cm.CompartmentalWarning, match=r"(?s)1 of 3 points.*I0 = 101: .*'S' is -1"):
        result = cm.study({"model": "sir", "sweep": {"I0": [1, 101, 4]}})
    assert_allclose(result.peak, [sir_peak(0.5, 0.25), np.nan, sir_peak(0.5, 0.25, 4)], rtol=1e-6)
    assert [bool(why) for why in result.error.values] == [False, True, False]


def test_a_solve_that_breaks_down_in_a_batch_fails_alone():
    model = {"parameters": {"k": 0}, "compartments": {"X": 1}, "reactions": ["-> X @ k * X ^ 2"]}
    with pytest.warns(cm.CompartmentalWarning, match="k = 5"):
        result = cm.study({"model": model, "options": {"until": 1}, "sweep": {"k": [0.5, 5, 0]}})
    assert_allclose(result.X_final, [2, np.nan, 1], rtol=1e-6)


def test_it_is_an_error_if_every_point_fails(probe):
    with pytest.raises(cm.CompartmentalError, match="ZeroDivisionError: the probe broke") as error:
        cm.study({"model": "sir", "backend": "probe", "set": {"gamma": 7}})
    assert "the probe broke" in error.value.dataset.error.item()


def test_a_backends_warning_is_given_once(probe):
    study = {"model": "sir", "backend": "probe", "set": {"gamma": 17}, "sweep": {"beta": [1, 2]}}
    with pytest.warns(cm.CompartmentalWarning, match="uneasy") as heard:
        cm.study(study)
    assert len(heard) == 1
