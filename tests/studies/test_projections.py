"""Series, outcomes from the path, samples from tables, Sobol indices and dates."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import compartmental as cm
from compartmental.studies.execute import plan
from compartmental.studies.results import pool
from tests.agreement import mean_agrees
from tests.studies.report.test_output import Page, command

DECAY = {
    "start": "2020-02-01",
    "dimensions": {"age": ["young", "old"]},
    "parameters": {"k": 0.1, "t_stop": "2020-12-01"},
    "compartments": {"X[age]": [100, 50], "Y[age]": 0},
    "reactions": {
        "onset[a in age]": "X[a] -> Y[a] @ k * X[a]",
        "leave[a in age]": "Y[a] -> @ 0.3 * Y[a]",
    },
    "infected": ["X"],
    "until": 21,
}
WEEKLY = {"cases[a in age]": {"incidence": "onset[a]", "every": 7}}
RATE = {"k": {"distribution": "uniform", "low": 0.05, "high": 0.2}}
STOP = {"interventions": {"closure": {"from": "t_stop", "scale": {"k": 0}}}}


def test_quantiles_pool_the_runs_of_all_draws_however_the_work_is_cut(monkeypatch):
    study = {"model": DECAY, "backend": "ssa", "options": {"runs": 20}, "seed": 3}
    study |= {"series": WEEKLY, "sample": {"draws": 6, "parameters": RATE}}
    result = cm.study(study)
    model, runs = cm.Model.from_dict(DECAY), []
    for draw, k in enumerate(result.k.values):
        runs.append(
            cm.run(model, "ssa", set={"k": k}, runs=20, first_run=20 * draw, seed=3, step=7)
        )
    onsets = xr.concat([each.onset for each in runs], "run")
    expected = onsets.diff("time").quantile(result["quantile"].values, "run")
    assert_array_equal(result.cases, expected.transpose("time", "age", "quantile"))
    totals = onsets.sel(time=21).sum("age")
    assert_allclose(result.prediction.sel(outcome="onset_final"), totals.quantile([0.025, 0.975]))
    monkeypatch.setattr(plan, "_MOST_NUMBERS", 250)
    monkeypatch.setattr(pool, "_NUMBERS_AT_ONCE", 500)
    xr.testing.assert_identical(cm.study(study), result)


def test_a_prediction_interval_is_that_of_the_binomial_law():
    study = {"model": DECAY, "backend": "ssa", "options": {"runs": 4000}, "seed": 1}
    found = cm.study(study | {"series": WEEKLY}).cases.sel(time=7, age="young")
    law = stats.binom(100, -np.expm1(-0.7))
    assert_allclose(found, law.ppf(found["quantile"]), atol=1)


def test_the_pool_leaves_out_failed_cases_and_holds_little_in_memory(tmp_path):
    values = np.random.default_rng(1).random((3, 4, 5))
    small = pool.Pool(io.BytesIO())
    for runs in (slice(3), slice(3, 4)):
        small.add((), np.arange(3), values[:, runs])
    found = small.quantiles((), np.array([True, False, True]), [0.5])
    assert_allclose(found[:, 0], np.median(values[[0, 2]], axis=(0, 1)))
    with (tmp_path / "pool").open("w+b") as file:
        large = pool.Pool(file)
        tracemalloc.start()
        for case in range(101):
            large.add((), np.array([case]), np.full((1, 100, 1000), case))
        assert (large.quantiles((), np.ones(101, bool), [0.5]) == 50).all()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < (tmp_path / "pool").stat().st_size / 2


def test_the_files_of_a_projection(write, tmp_path, capsys):
    study = {
        "model": DECAY | STOP,
        "options": {"until": "2020-02-15", "step": 1},
        "scenarios": {"open": {}, "closed": {"t_stop": "2020-02-08"}},
        "series": WEEKLY | {"left": {"prevalence": "X"}},
        "quantiles": [0, 0.5, 1],
        "sample": {"draws": 5, "parameters": RATE},
    }
    out = tmp_path / "out"
    assert command(write(study), "--out", out) == 0
    table, stored = pd.read_csv(out / "series.csv"), xr.load_dataset(out / "results.nc")
    columns = ["backend", "scenario", "series", "age", "time", "date", "quantile", "value"]
    assert list(table) == columns
    assert len(table) == 2 * 3 * (2 * 2 + 15)
    second = table.query("age == 'old' and date == '2020-02-15'")
    k = stored.k.values
    expected = np.quantile(50 * (np.exp(-7 * k) - np.exp(-14 * k)), [0, 0.5, 1])
    assert_allclose(second.value, [*expected, 0, 0, 0], atol=1e-5)
    assert_allclose(stored.cases.sel(age="old", time=14).values.ravel(), second.value)
    assert stored.date.sel(time=14) == np.datetime64("2020-02-15")
    assert pd.read_csv(out / "summary.csv").t_stop_date.iloc[-1] == "2020-02-08"
    page, said = Page(out), " ".join(capsys.readouterr().out.split())
    assert page.text.index("not predictions") < page.text.index("Outcomes")
    assert all(word in page.figures[0] for word in ("closed, old", "closure", "per week"))
    assert f"k uniform {k.min():.4g} {np.median(k):.4g} {k.max():.4g}" in said
    assert "The same in every scenario: final_size, peak" in said
    assert "Differences" not in page.text


def test_an_outcome_that_only_some_draws_have_is_not_shown(write, capsys):
    rates = {"k": {"distribution": "loguniform", "a": 1e-3, "b": 100}}
    study = {"model": DECAY, "backend": "ssa", "sample": {"draws": 5, "parameters": rates}}
    assert command(write(study | {"seed": 1})) == 0
    assert "duration" not in (said := capsys.readouterr().out)
    assert "totals count only up to then" in said


def test_a_changed_series_is_computed_again(tmp_path, no_report):
    for delay in (0, 2):
        series = {"cases": {"incidence": "onset", "every": 7, "delay": delay}}
        found = cm.study({"model": DECAY, "series": series}, tmp_path).cases.sel(time=7)
        assert_allclose(found, -150 * np.expm1(-0.1 * (7 - delay)), rtol=1e-6)
    cm.study({"model": DECAY}, tmp_path)
    assert not (tmp_path / "series.csv").exists()


def test_a_scenario_without_a_reaction_has_none_of_it():
    model = {"parameters": {"k": 0.1}, "compartments": {"X": 100}, "reactions": ["X -> @ k * X"]}
    drain = {"compartments": {"V": 0}, "reactions": {"dose": "X -> V @ 0.3 * X"}}
    study = {"model": model | {"until": 10}, "scenarios": {"plain": {}, "drain": drain}}
    series = {"doses": {"incidence": "dose", "every": 10}, "V": {"prevalence": "V", "every": 10}}
    series |= {"seen": {"prevalence": "1", "reporting": "V / 100", "every": 10}}
    result = cm.study(study | {"series": series, "outcomes": {"most": "max(V)"}})
    last = result.sel(time=10, quantile=0.5)
    for found in (last.doses, 100 * last.seen, result.most):
        assert_allclose(found, [0, -75 * np.expm1(-4)], rtol=1e-6)


def test_two_provinces_need_no_shadow_compartments():
    beds = {"incidence": "onset", "reporting": 0.05, "delay": 7, "stay": 10}
    study = {"model": "provinces", "series": {"beds": beds}, "outcomes": {"most_beds": "max(beds)"}}
    result = cm.study(study)
    assert round(result.most_beds.item(), 1) == 45.3


def test_outcomes_come_from_the_path_and_not_from_the_output_times():
    outcomes = {
        "whole": "max(Y)",
        "one": "max(Y[old])",
        "least": "min(X[young] + 2 * k * t)",
        "then": "at(X, 2020-02-04)",
        "varied": "at(X, 1 / k)",
        "between": "count(onset[old], 1.5, 4)",
    }
    study = {"model": DECAY | {"until": 100}, "options": {"step": 50}, "outcomes": outcomes}
    result = cm.study(study | {"sweep": {"k": [0.1, 0.2, 0.6]}})
    k = result.k.values
    share = (k / 0.3) ** (0.3 / (0.3 - k))
    assert_allclose([result.whole, result.one], [150 * share, 50 * share], rtol=1e-6)
    assert_allclose(result.least, 2 + 2 * np.log(50), rtol=1e-6)
    assert_allclose([result.then, result.varied], [150 * np.exp(-3 * k), [150 / np.e] * 3], 1e-6)
    assert_allclose(result.between, 50 * (np.exp(-1.5 * k) - np.exp(-4 * k)), rtol=1e-6)


@pytest.mark.parametrize("backend", ["ssa", "tau-leap", "chain-binomial", "sde"])
def test_the_highest_count_of_each_random_run(backend):
    outcomes = {"whole": "max(I)", "half": "max(I / 2)", "least": "min(S)"}
    study = {"model": "sir", "backend": backend, "seed": 1, "set": {"N": 5000, "I0": 10}}
    result = cm.study(study | {"options": {"runs": 30}, "outcomes": outcomes})
    assert_allclose([result.whole_runs, 2 * result.half_runs], [result.peak_runs] * 2)
    assert (result.least_runs <= result.S_final_runs).all()
    assert_allclose(result.least_runs, result.S_final_runs, atol=3 * (backend == "sde"))


def test_a_search_for_a_reproduction_number():
    search = {"vary": "beta", "between": [0.1, 2], "where": "reproduction_number == 3"}
    study = {"model": "sir", "backend": ["ode", "ssa"], "sweep": {"gamma": [0.1, 0.2]}}
    result = cm.study(study | {"find": {"needed": search}})
    assert_allclose(result.needed, [[0.3, 0.6]] * 2, rtol=1e-8)
    assert_allclose(result.reproduction_number, [[5, 2.5]] * 2)


def test_a_models_own_reproduction_number_keeps_its_name():
    model = {"extends": "sir", "parameters": {"reproduction_number": 7}}
    assert cm.study({"model": model, "outcomes": {"x": "reproduction_number"}}).x == 7


def test_dates_are_swept_and_found_for_an_intervention(write, tmp_path, capsys, no_images):
    search = {"vary": "t_stop", "between": ["2020-02-02", "2020-02-20"], "where": "X_final == 75"}
    study = {"model": DECAY | STOP, "sweep": {"t_stop": ["2020-02-03", "2020-02-11"]}}
    assert command(write(study | {"find": {"half": search}}), "--out", tmp_path / "out") == 0
    summary, found = (pd.read_csv(tmp_path / "out" / n) for n in ("summary.csv", "found.csv"))
    assert_allclose(summary.X_final, 150 * np.exp([-0.2, -1]), rtol=1e-6)
    assert_allclose(found.value, 10 * np.log(2), rtol=1e-6)
    assert found.date[0].startswith("2020-02-07")
    assert "2020-02-07" in capsys.readouterr().out


def test_the_exact_law_of_the_peak():
    """Of three people, all are ill at once if the first two events are infections."""
    search = {"vary": "beta", "between": [0.1, 2], "where": "(peak == 1) == 0.5"}
    study = {"model": "sir", "set": {"N": 3}, "backend": {"final-size": {"peak": True}}}
    result = cm.study(study | {"outcomes": {"all": "peak == 3"}, "find": {"even": search}})
    assert_allclose(result["all"], 4 / 7 * 2 / 5)
    assert_allclose(result.peak_probability.sel(peak_size=[1, 3]), [3 / 7, 8 / 35])
    assert_allclose(result.peak, result.peak_probability @ result.peak_size)
    assert_allclose(result.even, 0.375, rtol=1e-8)


def test_a_sample_from_a_fit_keeps_its_rows_together(write, tmp_path):
    (tmp_path / "fitted").mkdir()
    rows = pd.DataFrame({"k": np.linspace(0.1, 0.5, 9), "X[old]": range(9), "rho": 0.5, "sd": 2})
    rows.to_csv(tmp_path / "fitted" / "draws.csv", index=False)
    series = {"cases": {"incidence": "onset[young]", "every": 21, "reporting": "rho"}}
    study = {"model": DECAY, "series": series, "seed": 1, "quantiles": [1]}
    result = cm.study(write(study | {"sample": {"from": "fitted", "draws": 5}}))
    assert len(set(result.k.values)) == 5
    assert_allclose(result.k, 0.1 + result["X[old]"] / 20)
    assert_allclose(result.X_final, (100 + result["X[old]"]) * np.exp(-21 * result.k), atol=1e-5)
    assert_allclose(result.cases.item(), -50 * np.expm1(-21 * result.k.max()), rtol=1e-6)
    with pytest.warns(cm.CompartmentalWarning, match="nothing called 'sd'"):
        whole = cm.study(write(study | {"sample": {"from": "fitted/draws.csv"}}))
    assert_allclose(whole.k, rows.k)
    chosen = cm.study(write(study | {"sample": {"from": "fitted", "columns": ["k", "rho"]}}))
    assert "X[old]" not in chosen.coords
    for columns, message in ((["k"], "unknown name 'rho'"), ([], "is empty")):
        with pytest.raises(cm.CompartmentalError, match=message):
            cm.study(write(study | {"sample": {"from": "fitted", "columns": columns}}))


def test_a_table_of_draws_may_hold_dates(write, tmp_path):
    (tmp_path / "days.csv").write_text("t_stop\n2020-02-03\n2020-02-11\n")
    result = cm.study(write({"model": DECAY | STOP, "sample": {"from": "days.csv"}}))
    assert_allclose(result.X_final, 150 * np.exp([-0.2, -1]), rtol=1e-6)


def test_sobol_indices_of_the_ishigami_function(tmp_path, no_images):
    model = {"parameters": dict.fromkeys("abc", 0), "compartments": {"X": 0}, "until": 1}
    angle = {"distribution": "uniform", "low": -np.pi, "high": np.pi}
    sample = {"draws": 2048, "method": "saltelli", "parameters": dict.fromkeys("abc", angle)}
    outcomes = {"y": "sin(a) + 7 * sin(b) ^ 2 + 0.1 * c ^ 4 * sin(a)"}
    result = cm.study({"model": model, "sample": sample, "outcomes": outcomes, "seed": 1}, tmp_path)
    a, b, ac = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = np.array([[a, b, 0], [a + ac, b, ac]]) / (a + b + ac)
    table = pd.read_csv(tmp_path / "sensitivity.csv").set_index("parameter")
    assert list(table.index) == list("abc")
    assert_allclose(table[["first_order", "total"]].T, exact, atol=0.02)
    assert_allclose(result.total.sel(outcome="y"), table.total)
    assert result.total.sel(outcome="X_final").isnull().all()


def test_noise_joins_the_draws_of_a_deterministic_backend():
    series = {"cases": {"incidence": "onset", "every": 21, "noise": "poisson"}}
    idle = {"t_stop": {"distribution": "expon"}}
    study = {"model": DECAY, "series": series, "sample": {"draws": 2000, "parameters": idle}}
    seen = cm.study(study | {"seed": 1, "outcomes": {"seen": "at(cases, 21)"}}).seen.values
    mean = -150 * np.expm1(-2.1)
    assert mean_agrees((seen - mean) ** 2, mean)
    assert not mean_agrees((seen - mean) ** 2, 1.3 * mean)


def test_a_series_that_fails_at_one_point_costs_no_other():
    series = {"seen": {"prevalence": "t_stop", "every": 7, "noise": "poisson"}}
    study = {"model": DECAY, "series": series, "sample": {"draws": 1, "parameters": RATE}}
    study |= {"sweep": {"t_stop": [-7, 7, 8]}, "outcomes": {"x": "at(seen, abs(t_stop))"}}
    with pytest.warns(cm.CompartmentalWarning, match="2 of 3 points failed"):
        result = cm.study(study | {"seed": 1}).squeeze()
    negative, sound, between = result.error.values
    assert "poisson noise" in negative and not sound and "has no value" in between
    assert_allclose(result.X_final[1], 150 * np.exp(-21 * result.k), rtol=1e-6)


def test_the_axes_of_fan_charts_have_plain_and_true_labels(tmp_path):
    model = {"dimensions": {"quantile": ["poor", "rich"]}, "compartments": {"X[quantile]": 9}}
    model |= {"reactions": {"loss[q in quantile]": "X[q] -> @ X[q]"}, "until": 10}
    series = {"still_here[q in quantile]": {"prevalence": "X[q]"}, "lost": {"incidence": "loss"}}
    cm.study({"model": model, "options": {"times": [0, 7, 10]}, "series": series}, tmp_path)
    here, lost = Page(tmp_path).figures[:2]
    assert "still here" in here and "X[q]" not in here
    assert "unequal lengths" in lost
    assert set(pd.read_csv(tmp_path / "series.csv").quantile_.dropna()) == {"poor", "rich"}


def test_path_outcomes_of_a_run_that_ends_at_time_0():
    result = cm.study({"model": DECAY, "options": {"times": [0]}, "outcomes": {"x": "max(X / 2)"}})
    assert result.x == 75


def test_one_sampled_value_causes_all_the_variance():
    sample = {"draws": 256, "method": "saltelli", "parameters": RATE}
    result = cm.study({"model": DECAY, "sample": sample, "seed": 1}).sel(outcome="X_final")
    assert_allclose([result.first_order, result.total], 1, atol=0.02)


def test_a_count_that_the_sample_replaces_need_not_be_whole_in_the_model(tmp_path):
    """As in the folder of a posterior, whose model has the median count."""
    (tmp_path / "draws.csv").write_text("X\n2.4\n6.8\n")
    model = {"compartments": {"X": 4.6}, "reactions": ["X -> @ X"], "until": 1}
    study = {"model": model, "backend": "ssa", "outcomes": {"first": "at(X, 0)"}}
    result = cm.study(study | {"sample": {"from": tmp_path / "draws.csv"}, "options": {"runs": 1}})
    assert result["first"].values.ravel().tolist() == [2, 7]
    with pytest.raises(cm.CompartmentalError, match=r"4\.6"):
        cm.study(study)
