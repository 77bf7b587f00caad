"""Fits for many places, hub files, and backtests. The model is a clock with a constant rate."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartmental as cm
from compartmental.fitting.api import check_fit
from compartmental.fitting.backtests import scores, task
from compartmental.fitting.results.hub import LEVELS
from tests.conftest import ROOT
from tests.fitting.clock import CLOCK

SATURDAYS = pd.date_range("2024-12-07", periods=8, freq="7D")
WEEKLY = {"01": 700, "06": 7000}


def versions():
    """Each Wednesday's table. A week has its final count, plus its number, from its second one."""
    return pd.DataFrame(
        {
            "as_of": str((last + pd.Timedelta(days=4)).date()),
            "date": str(week.date()),
            "location": place,
            "value": count + (number if week < last else 0),
        }
        for last in SATURDAYS[[3, 4, 7]]
        for number, week in enumerate(SATURDAYS[last >= SATURDAYS])
        for place, count in WEEKLY.items()
    )


def source(data=None, places=("01", "06"), **more):
    sizes = pd.DataFrame({"location": places, "size": [WEEKLY.get(p, 7) / 700 for p in places]})
    table = versions() if data is None else data
    return {
        "model": CLOCK | {"start": "2024-12-01"},
        "set": {"k": "rate * people", "people": 1},
        "method": "laplace",
        "draws": 500,
        "estimate": {"rate": [10, 1000]},
        "data": {"file": table, "dates": "sunday-weeks", "vintage": "as_of"},
        "each": {"file": sizes, "key": "location", "set": {"people": "size"}},
        "series": {"value": {"incidence": "case", "noise": "poisson"}},
        "forecast": {"ahead": 2, "hub": {"target": "wk inc flu hosp"}},
        "backtest": {"as_of": "all"},
    } | more


def read(path):
    return pd.read_csv(path, dtype={"location": str})


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backtest")
    return folder, cm.backtest(source(), folder, workers=1)


def test_each_forecast_is_scored_against_the_last_vintage(season):
    folder, found = season
    assert list(found) == [
        *("location", "series", "as_of", "target_end_date", "horizon"),
        *("observed", "wis", "baseline_wis", "in_50", "in_95"),
    ]
    own = found[found["location"] == "06"]
    assert own["as_of"].astype(str).tolist() == ["2025-01-01"] * 2 + ["2025-01-08"] * 2
    days = ["2025-01-04", "2025-01-11", "2025-01-11", "2025-01-18"]
    assert own["target_end_date"].astype(str).tolist() == days
    assert own["horizon"].tolist() == [0, 1, 0, 1]
    assert own["observed"].tolist() == [7004, 7005, 7005, 7006]
    assert found["in_50"].all() and found["in_95"].all()
    assert read(folder / "scores.csv")["wis"].tolist() == pytest.approx(found["wis"].tolist())
    page = (folder / "report.html").read_text("utf-8")
    assert "Forecasts against what happened" in page and "By location" in page


def test_the_forecast_is_the_posterior_predictive_distribution(season):
    """With a flat prior, four Poisson counts give a negative binomial for the next."""
    table = read(season[0] / "hub.csv")
    first = table.query("location == '06' and reference_date == '2025-01-04' and horizon == 0")
    exact = stats.nbinom(4 * 7000 + 3 + 1, 4 / 5)
    assert first["output_type_id"].tolist() == list(LEVELS)
    assert np.abs(exact.cdf(first["value"]) - LEVELS).max() < 0.05


@pytest.mark.parametrize("has_vintages", [True, False])
def test_no_fit_sees_the_future(has_vintages, tmp_path):
    def forecasts(table, folder):
        fit = source(table, ["01"], backtest=["2025-01-01"])
        if not has_vintages:
            fit["data"] = {"file": table.query("as_of > '2025-01-20'"), "time": "date"}
            fit["data"]["dates"] = "sunday-weeks"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("compartmental.fitting.backtests.report.report", lambda *_: "")
            found = cm.backtest(fit, tmp_path / folder, workers=1)
        return (tmp_path / folder / "forecasts.csv").read_text(), found

    table = versions()
    is_future = table["as_of" if has_vintages else "date"] > "2025-01-01"
    clean, before = forecasts(table, "clean")
    corrupt, after = forecasts(table.assign(value=table["value"].mask(is_future, 99)), "corrupt")
    assert corrupt == clean and (after["wis"] > 10 * before["wis"]).all()
    is_past = table["date"] == "2024-12-28"
    assert forecasts(table.assign(value=table["value"].mask(is_past, 99)), "past")[0] != clean


def test_a_backtest_resumes_and_a_failed_place_is_reported(season, monkeypatch):
    folder, first = season
    monkeypatch.setattr(task, "estimate", lambda setup: pytest.fail("it was fitted again"))
    monkeypatch.setattr("compartmental.fitting.backtests.report.report", lambda *_: "")
    scratch = folder.with_name("resumed")
    shutil.copytree(folder, scratch)
    with pytest.warns(cm.CompartmentalWarning, match="2 of 6 fits failed.*'99' as of 2025-01-01"):
        again = cm.backtest(source(places=["01", "99", "06"]), scratch, workers=1)
    pd.testing.assert_frame_equal(again, first)
    assert read(scratch / "failures.csv")["location"].tolist() == ["99", "99"]


def test_each_place_has_its_own_rows_and_values():
    with pytest.warns(cm.CompartmentalWarning, match="'99' has no fit.*no row"):
        fits = cm.fit(source(places=["06", "99", "01"]), workers=1)
    assert list(fits) == ["06", "01"] and list(fits.failures) == ["99"]
    assert [each.estimates["rate"] for each in fits.values()] == pytest.approx([100, 100], 0.02)
    medians = fits.forecast.query("quantile == 0.5").groupby("location")["value"].mean()
    assert medians.to_dict() == pytest.approx(WEEKLY, 0.02)


@pytest.mark.long
def test_each_place_has_a_folder_beside_the_joined_tables(tmp_path):
    for _ in range(2):
        cm.fit(source(), tmp_path, workers=1)
    assert read(tmp_path / "estimates.csv")["location"].tolist() == ["01", "06"]
    assert len(read(tmp_path / "hub.csv")) == 2 * len(read(tmp_path / "06" / "hub.csv")) == 92


def single(as_of, **data):
    fit = source()
    fit["data"] |= {"where": {"location": "06"}, "as_of": as_of} | data
    return {key: value for key, value in fit.items() if key != "each"} | {"set": {"k": "10 * rate"}}


def test_a_hub_file_counts_horizons_from_the_week_of_its_date():
    table = cm.fit(single("2025-01-15"), workers=1).hub  # The last week known ended on 4 January.
    rows = table[["reference_date", "location", "horizon", "target_end_date"]].drop_duplicates()
    assert rows.values.tolist() == [
        ["2025-01-18", "06", -1, "2025-01-11"],
        ["2025-01-18", "06", 0, "2025-01-18"],
    ]


def test_a_hub_file_satisfies_the_tasks_of_the_hub(season, shared_data):
    table = read(season[0] / "hub.csv")
    tasks = json.loads((shared_data / "flusight" / "tasks.json").read_text())["rounds"][0]
    (own,) = (
        each
        for each in tasks["model_tasks"]
        if each["task_ids"]["target"]["optional"] == ["wk inc flu hosp"]
    )
    ids, quantile = own["task_ids"], own["output_type"]["quantile"]
    assert set(table) == {*ids, "output_type", "output_type_id", "value"}
    for column, allowed in ids.items():
        assert set(table[column]) <= set(allowed["optional"])
    for _, one in table.groupby(list(ids)):
        assert one["output_type_id"].tolist() == quantile["output_type_id"]["required"]
        assert one["value"].is_monotonic_increasing and one["value"].min() >= 0
    ahead = pd.to_datetime(table["target_end_date"]) - pd.to_datetime(table["reference_date"])
    assert (ahead.dt.days == 7 * table["horizon"]).all()


def test_the_scores_of_the_hubs_ensemble(shared_data):
    ensemble = read(shared_data / "flusight" / "ensemble_california.csv")
    final = read(shared_data / "flusight" / "admissions.csv")
    final = final.query("as_of == '2026-07-01' and location == '06'").set_index("date")["value"]
    values = ensemble.pivot(index="target_end_date", columns="output_type_id", values="value")
    found = scores.weighted_interval_score(values.to_numpy(), final[values.index].to_numpy())
    assert found == pytest.approx([735.863, 1372.807, 2030.101, 1402.347], abs=1e-3)


def test_scores_by_hand():
    assert scores.weighted_interval_score(np.full(23, 4.0), 10) == pytest.approx(6)
    values = 100 * np.array(LEVELS)
    assert scores.is_covered(values, np.array([24, 25, 75, 76]), 0.5).tolist() == [0, 1, 1, 0]
    assert scores.is_covered(values, np.array([2, 3, 97, 98]), 0.95).tolist() == [0, 1, 1, 0]


def test_the_baseline_is_a_symmetric_walk_from_the_last_value():
    # The changes are all 10, apart from the one across the absent row.
    values = scores.baseline_quantiles(np.array([1, 2, 3, 5]), np.array([70, 80, 90, 15]), 2)
    assert values[:, [0, 8, 11, 14, 22]].tolist() == [[5, 5, 15, 25, 25], [0, 15, 15, 15, 35]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"backtest": None}, "has no `backtest`"),
        ({"forecast": {"until": "2025-06-01"}}, "ahead: 4"),
        ({"backtest": ["2020-01-01"]}, "had been published"),
        ({"estimate": {"rat": [1, 2]}}, "rat"),
        ({"each": {"file": pd.DataFrame({"location": ["1", "01"]}), "key": "location"}}, "twice"),
        ({"each": {"key": "place"}}, "no column 'place'"),
        ({"forecast": {"ahead": 1, "hub": {"target": {"cases": "x"}}}}, "no series 'cases'"),
        ({"data": {"file": versions(), "time": "date"}}, "no `vintage`"),
    ],
)
def test_a_wrong_file_is_one_error(change, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.backtest(source() | change, workers=1)


def test_a_place_with_no_population_fails_alone():
    fit = source()
    fit["each"]["file"].loc[1, "size"] = np.nan
    with pytest.warns(cm.CompartmentalWarning, match="frame:3: '06' cannot be fitted.*people"):
        check_fit(fit)


def test_check_reads_every_place_and_a_likelihood_wants_one():
    with pytest.warns(cm.CompartmentalWarning, match="'99' cannot be fitted"):
        line = check_fit(source(places=["01", "99"]))
    assert line.startswith("2 fits by 'location'") and line.endswith("backtest has 4 fits")
    with pytest.raises(cm.CompartmentalError, match="many fits"):
        cm.log_likelihood(source())


def test_a_table_of_the_model_that_runs_past_a_date_gets_a_warning(table):
    mobility = {"file": table(date=["2024-12-01", "2025-01-10"], level=[1, 0.5])}
    model = CLOCK | {"start": "2024-12-01", "parameters": {"k": 1, "mobility": mobility}}
    with pytest.warns(cm.CompartmentalWarning, match="'mobility' has rows after 2025-01-01"):
        check_fit(source(model=model))


@pytest.mark.long
def test_worker_processes_and_a_cluster_give_the_same_scores(season, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("compartmental.workflow.execution.local._wants_processes", lambda *_: True)
    pd.testing.assert_frame_equal(cm.backtest(source(), workers=2), season[1])
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with warnings.catch_warnings(action="ignore"), LocalCluster(**options) as cluster:
        found = cm.backtest(source(), scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(found, season[1])


@pytest.mark.long
def test_a_stored_backtest_runs_again_in_its_folder(tmp_path):
    samples = ROOT / "tests" / "samples"
    folder = shutil.copytree(samples / "backtest", tmp_path / "backtest")
    stored = read(folder / "scores.csv")
    found = cm.backtest(samples / "backtest.yaml", folder, workers=1)
    assert list(found) == list(stored)
    assert found["observed"].tolist() == stored["observed"].tolist()
    assert found["wis"].tolist() == pytest.approx(stored["wis"].tolist(), rel=0.25)
