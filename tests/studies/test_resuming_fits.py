"""Studies with `resume: true`, against closed forms and against the fit's own forecast."""

import math

import numpy as np
import pytest

import compartmental as cm
from compartmental.fitting.likelihoods.genealogy import Genealogy
from compartmental.plots.study.fan_charts import fan_charts
from compartmental.studies.fitted import FittedWalk
from compartmental.studies.read.study import read_study
from compartmental.studies.run import run_study

DECAY = {
    "name": "decay",
    "parameters": {"k": 0.2},
    "compartments": {"X": 60},
    "reactions": {"death": "X -> @ k * X"},
    "infected": ["X"],
}


def fitted(folder, counts, series, model=DECAY, **more):
    rows = "".join(f"{day},{count}\n" for day, count in enumerate(counts, 1))
    (folder / "deaths.csv").write_text(f"t,deaths\n{rows}")
    fit = {
        "model": model,
        "estimate": {"k": [0.01, 1]},
        "data": {"file": str(folder / "deaths.csv")},
        "series": {"deaths": series},
        "seed": 1,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("compartmental.fitting.results.fit.report", lambda *arguments: "report")
        patch.setattr("compartmental.fitting.results.fit.save_figure", lambda _, to: to.touch())
        return cm.fit(fit | more, folder / "fitted", workers=1)


def resumed(folder, draws=None, **more):
    sample = {"from": str(folder / "fitted"), "resume": True, "draws": draws}
    return {"model": str(folder / "fitted" / "model.yaml"), "sample": sample, "seed": 1, **more}


@pytest.fixture(scope="module")
def deterministic(tmp_path_factory):
    """A fit by maximum likelihood, with no draws, whose estimate of k is 0.2."""
    folder = tmp_path_factory.mktemp("deterministic")
    counts = -np.diff(60 * np.exp(-0.2 * np.arange(7)))
    fitted(folder, counts, {"incidence": "death", "noise": "normal", "sd": 0.01}, intervals=False)
    return folder


def test_a_scenario_acts_only_after_the_last_observation(deterministic):
    model = DECAY | {"parameters": {"k": 0.2, "factor": 1}}
    model["reactions"] = {"death": "X -> @ factor * k * X"}
    study = resumed(
        deterministic,
        model=model,
        options={"until": 10},
        scenarios={"same": {}, "faster": {"factor": 2, "variables": {"twice": "2 * X"}}},
        series={"deaths": {"incidence": "death", "every": 2, "delay": 1}},
        outcomes={"days": "integral(X)", "most": "max(X)", "least": "min(X)", "then": "at(X, 3)"},
    )
    results = run_study(study, None, None, 1)
    result = results.dataset.sel(scenario="faster", draw=0)

    def left(t):
        return 60 * np.exp(-0.2 * t - 0.2 * np.maximum(t - 6, 0))

    assert result.X_final == pytest.approx(left(10), rel=1e-4)
    assert result.death_final == pytest.approx(60 - left(10), rel=1e-4)
    assert result.days == pytest.approx((left(6) - left(10)) / 0.4, rel=1e-4)
    assert [result.most, result.least, result.then] == pytest.approx(
        left(np.array([6, 10, 3])), rel=1e-4
    )
    assert [result.peak, result.final_size] == pytest.approx([60, 60])
    reported = -np.diff(left(np.array([0, 1, 3, 5, 7, 9])))
    assert result.deaths.sel(quantile=0.5).values == pytest.approx(reported, rel=1e-4)
    same = results.dataset.sel(scenario="same", draw=0)
    assert same.days == pytest.approx(300 * (math.exp(-1.2) - math.exp(-2)), rel=1e-4)
    assert same.most == pytest.approx(left(6), rel=1e-4)
    dots = next(fan_charts(results.results)).figure.axes[0].lines[1]
    assert dots.get_xydata() == pytest.approx(np.c_[[2, 4, 6], -np.diff(left(np.arange(0, 7, 2)))])


def test_a_deterministic_fit_can_go_on_at_random(deterministic):
    more = {"backend": "ssa", "options": {"until": 10, "runs": 400}}
    result = cm.study(resumed(deterministic, outcomes={"days": "integral(X)"}, **more), workers=1)
    alive = round(60 * math.exp(-1.2))
    assert abs(result.X_final - alive * math.exp(-0.8)) < 4.5 * result.X_final_se
    assert abs(result.days - alive * -math.expm1(-0.8) / 0.2) < 4.5 * result.days_se


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"options": {"until": 5}}, "data end at t = 6"),
        ({"backend": "final-size", "options": {}}, "cannot continue"),
        ({"outcomes": {"o": "integral(X, 2, 8)"}}, "begins before the fit's last observation"),
        ({"scenarios": {"staged": {"stages": {"death": 2}}}}, "other strata or stages"),
    ],
)
def test_what_cannot_be_resumed_is_refused(deterministic, more, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        read_study(resumed(deterministic, **{"options": {"until": 10}} | more))


def test_a_scenario_that_sets_an_initial_count_gets_a_warning(deterministic):
    with pytest.warns(cm.CompartmentalWarning, match="initial count of 'X'"):
        read_study(resumed(deterministic, options={"until": 9}, scenarios={"more": {"X": 70}}))


def test_a_stochastic_fit_goes_on_from_the_state_that_the_data_show(tmp_path, monkeypatch):
    """Every death is seen a day later, so each path has the data as its past."""
    monkeypatch.setattr("compartmental.fitting.results.ensemble._MOST_FILTERS", 5)
    monkeypatch.setattr("compartmental.fitting.results.predictions._MOST_FILTERS", 5)
    counts = [0, 8, 12, 11, 8]
    series = {"incidence": "death", "delay": 1, "noise": "none"}
    model = DECAY | {"stages": {"death": 2}}
    more = {"backend": "ssa", "particles": 300, "estimate": {"k": [0.25, 0.35]}, "starts": 1}
    with pytest.warns():
        fitted(tmp_path, counts, series, model, method="posterior", max_iterations=20, **more)
    study = resumed(
        tmp_path,
        10,
        backend="ssa",
        options={"until": 7, "runs": 2},
        series={"deaths": {"incidence": "death", "delay": 1, "every": 1}},
        outcomes={"left": "at(X, 4)"},
        quantiles=[0, 1],
    )
    result = cm.study(study, workers=1)
    assert (result.left == 21).all()
    assert result.deaths[:5].values.T.tolist() == [counts, counts]
    assert (np.ptp(result.deaths[5:].values, axis=1) > 0).all()


def test_the_genealogy_of_particles_is_the_same_after_pruning(monkeypatch):
    monkeypatch.setattr("compartmental.fitting.likelihoods.genealogy._MOST_NUMBERS", 25)
    random = np.random.default_rng(0)
    genealogy = Genealogy(10)
    paths = np.zeros((10, 0, 1))
    for _ in range(12):
        rows = random.random((10, 1))
        genealogy.record(rows)
        genealogy.follow_resampling(ancestors := random.integers(10, size=10))
        paths = np.hstack([paths, rows[:, None]])[ancestors]
    assert (genealogy.lines(np.arange(10)) == paths).all()


def test_a_walk_goes_on_as_an_autoregression_about_its_mean():
    walk = FittedWalk("R0[0-4]", 0, 7, "log", "2 * s[0-4]", "0.5", "2")
    draws = {"R0[0-4](0)": np.full(4000, 3.0), "R0[0-4](7)": np.full(4000, 8.0)}
    draws["s[0-4]"] = np.full(4000, 0.1)
    steps = walk.continued(draws, 28, np.random.default_rng(0))
    assert list(steps) == [f"R0[0-4]({time})" for time in (0, 7, 14, 21)]
    last = np.log(steps["R0[0-4](21)"])
    assert last.mean() == pytest.approx(math.log(2 * 4**0.25), abs=0.016)
    assert last.std() == pytest.approx(0.2 * math.sqrt(1.25), abs=0.012)


GROWTH = {
    "parameters": {"k": 0.5},
    "compartments": {"S": 1990, "I": 10, "R": 0},
    "reactions": {"death": "S -> I @ k * S * I / N", "recovery": "I -> R @ 0.25 * I"},
    "infected": ["I"],
}
WALK = {
    "k": {
        "prior": {"distribution": "lognorm", "s": 0.3, "scale": 0.5},
        "walk": {"every": 4, "sd": "s", "persistence": 0.7, "mean": 0.4},
    },
    "s": {"between": [0.1, 0.3]},
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*(outbreak|converge|effective|bound)")
@pytest.mark.parametrize(
    ("backend", "more"),
    [
        ("ode", {"method": "posterior"}),
        ("ode", {}),
        ("ssa", {"method": "posterior", "particles": 300, "ess": 100}),
        ("ode", {"method": "laplace", "estimate": WALK}),
        ("ssa", {"method": "posterior", "estimate": WALK, "particles": 300, "ess": 100}),
    ],
    ids=["posterior", "maximum-likelihood", "filter", "walk", "filtered walk"],
)
def test_with_no_change_a_study_agrees_with_the_forecast(tmp_path, backend, more):
    counts = [0, 0, 3, 2, 6, 4, 9, 7, 14, 13, 22, 24]
    series = {"incidence": "death", "reporting": 0.5, "delay": 2, "noise": "poisson"}
    forecast = {"until": 22, "quantiles": [0.1, 0.5, 0.9]}
    fit = fitted(tmp_path, counts, series, GROWTH, backend=backend, forecast=forecast, **more)
    levels = [0.04, 0.16, 0.41, 0.59, 0.84, 0.96]  # each level less and plus about 4 sd
    study = resumed(
        tmp_path, 600, backend=backend, series={"deaths": series | {"every": 1}}, quantiles=levels
    )
    expected = fit.forecast.pivot(index="time", columns="quantile", values="value").to_numpy()

    def agrees(**changes):
        result = cm.study(study | changes, workers=1).deaths.sel(time=slice(13, 22)).values
        return ((result[:, ::2] - 1 <= expected) & (expected <= result[:, 1::2] + 1)).all()

    assert agrees()
    if backend == "ode":
        slower = {"interventions": {"measure": {"from": 12, "scale": {"k": 0.7}}}}
        assert not agrees(model={"extends": study["model"], **slower})
