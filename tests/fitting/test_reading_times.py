"""When the formulas of a series are read, and when a particle filter weighs a row."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, special, stats

import compartmental as cm
from compartmental.fitting.read.fit_file import read_fit
from tests.agreement import mean_agrees
from tests.fitting.clock import CLOCK
from tests.fitting.independent import DEATH


def fit_file(model, columns, series, estimate, data=(), **more):
    data = {"file": pd.DataFrame(columns), **dict(data)}
    return {"model": model, "estimate": estimate, "data": data, "series": {"y": series}} | more


def test_a_week_that_ends_as_reporting_changes_keeps_the_old_value():
    weeks = pd.date_range("2025-01-05", periods=6, freq="7D").strftime("%Y-%m-%d")
    columns = {"date": weeks, "y": [140] * 3 + [560] * 3}
    series = {"incidence": "case", "reporting": "if(t < 2025-01-26, early, late)"}
    series |= {"noise": "poisson"}
    common = CLOCK | {"start": "2025-01-05"}, columns
    rest = {"early": [0, 1], "late": [0, 1]}, {"dates": "sunday-weeks"}
    with pytest.warns(cm.CompartmentalWarning, match="read_time: average"):
        cm.log_likelihood(fit_file(*common, series, *rest))
    file = fit_file(*common, series | {"read_time": "average"}, *rest, intervals=False, starts=1)
    assert cm.fit(file, workers=1).estimates == approx({"early": 0.2, "late": 0.8}, rel=1e-4)


def test_a_published_week_takes_its_own_number_of_tests(shared_data):
    path = shared_data / "published" / "SARITestsDetectionsPositivity.csv"
    where = {"countryname": "Belgium", "pathogen": "Influenza", "pathogentype": "Influenza"}
    where |= {"pathogensubtype": "total", "age": "total"}
    table = pd.read_csv(path).query(" and ".join(f"{k} == '{v}'" for k, v in where.items()))
    weeks = table.pivot(index="yearweek", columns="indicator", values="value")
    weeks = weeks.loc["2025-W01":"2025-W10"]
    file = {"file": str(path), "time": "yearweek"}
    tests = file | {"column": "value", "where": where | {"indicator": "tests"}}
    model = CLOCK | {"start": "2024-12-30", "parameters": {"k": 100, "tests": tests}}
    data = file | {
        "where": where | {"indicator": "detections"},
        "from": "2025-W01",
        "to": "2025-W10",
    }
    series = {"column": "value", "prevalence": "p", "noise": "binomial", "trials": "tests"}
    fit = {"model": model, "estimate": {"p": [0, 1]}, "data": data}
    with pytest.warns(cm.CompartmentalWarning, match="`trials` of 'y' is read at the end"):
        cm.log_likelihood(fit | {"series": {"y": series}})
    ours = cm.log_likelihood(fit | {"series": {"y": series | {"read_time": "average"}}})
    assert ours([0.4]) == approx(stats.binom.logpmf(weeks.detections, weeks.tests, 0.4).sum())


def test_beds_of_an_endemic_disease_are_full_from_the_start():
    model = {"extends": "sis", "parameters": {"N": 10_000, "beta": 0.4, "gamma": 0.2}}
    model |= {"initial": "equilibrium"}
    series = {"incidence": "infection", "stay": 10, "reporting": "rho", "noise": "poisson"}
    common = model, {"t": range(1, 31), "y": 500}
    with pytest.warns(cm.CompartmentalWarning, match="history: steady"):
        cm.log_likelihood(fit_file(*common, series, {"rho": [0, 1]}))
    cm.log_likelihood(fit_file(*common, series | {"history": "none"}, {"rho": [0, 1]}))
    ours = cm.log_likelihood(fit_file(*common, series | {"history": "steady"}, {"rho": [0, 1]}))
    assert ours([0.05]) == approx(30 * stats.poisson.logpmf(500, 500))


def test_the_matrix_of_a_delay_grows_with_the_rows():
    def entries(rows):
        series = {"incidence": "case", "noise": "poisson"}
        series |= {"delay": {"distribution": "gamma", "a": 4, "scale": 2}}
        file = fit_file(CLOCK, {"t": range(1, rows + 1), "y": 100}, series, {"k": [1, 200]})
        return read_fit(file).likelihood.observations[0].weights.nnz

    assert entries(3000) < 12 * entries(300)


def filtered(columns, series, count=40, start=60, estimate=(), **more):
    """Independent estimates of the likelihood of deaths at the rate 0.2, by a particle filter."""
    model = DEATH | {"compartments": {"X": start}}
    point = {"mu": 0.2} | dict(estimate)
    bounds = {key: [0.01, 9] for key in point}
    file = fit_file(model, columns, {"incidence": "death"} | series, bounds, backend="ssa", **more)
    return np.exp(read_fit(file, to_fit=False).likelihood.repeats(point, count))


def test_a_filter_weighs_a_delayed_row_as_soon_as_it_is_determined():
    counts = np.array([11, 9, 7, 6, 5, 4, 4, 2, 3, 2])
    left = 60 - np.append(0, counts[:-1].cumsum())
    exact = stats.binom.logpmf(counts, left, -np.expm1(-0.2)).sum()
    assert exact == approx(-16.339, abs=1e-3)
    columns = {"t": range(8, 18), "y": counts}
    estimates = filtered(columns, {"delay": 7, "noise": "none"})
    assert mean_agrees(estimates, np.exp(exact))
    assert not mean_agrees(estimates, 1.3 * np.exp(exact))


@pytest.mark.parametrize(
    ("series", "estimate", "mean"),
    [
        (
            {"delay": 1.3, "stay": {"distribution": "expon", "scale": 2}},
            {},
            lambda death, t: 9 * np.exp(-(t - 1.3 - death) / 2) * (t - 1.3 > death),
        ),
        pytest.param(
            {"delay": {"distribution": "expon", "scale": "m"}},
            {"m": 2.0},
            lambda death, t: (
                9 * -np.diff(np.exp(-np.maximum([t - 2 - death, t - death], 0) / 2))[0]
            ),
            marks=pytest.mark.long,
        ),
        pytest.param(
            # Reporting reads the state at the time of the report, when the person is dead.
            {"delay": 1, "reporting": "(1 + X) / 2", "read_time": "average"},
            {},
            lambda death, t: 4.5 * (t - 2 < death + 1 < t),
            marks=pytest.mark.long,
        ),
    ],
    ids=["delay and stay", "estimated delay", "state"],
)
def test_a_filter_follows_the_waits_of_one_death(series, estimate, mean):
    """The likelihood is an integral over the time of that death."""
    times = [2, 4, 6]
    seen = [0, 4, 2] if "reporting" not in series else [0, 4, 0]

    def density(death):
        means = np.array([mean(death, t) for t in times])
        logs = special.xlogy(seen, means) - means - special.gammaln(np.add(seen, 1))
        return 0.2 * np.exp(-0.2 * death + logs.sum())

    exact = integrate.quad(density, 0, 6, points=[0.7, 1, 2, 2.7, 3, 4, 4.7])[0]
    series = series | {"incidence": "9 * death", "noise": "poisson"}
    estimates = filtered({"t": times, "y": seen}, series, 10, 1, estimate, particles=20_000)
    assert estimates.mean() == approx(exact, rel=0.04)


@pytest.mark.long
def test_a_filter_averages_a_prevalence_along_each_particles_own_history():
    """One person is seen alive for a fraction of each of two rows, and exactly at time 1."""
    alive = {"prevalence": "X", "noise": "normal", "sd": 0.2, "read_time": "average"}
    early = {
        "prevalence": "X",
        "noise": "none",
        "data": {"file": pd.DataFrame({"t": [1], "z": [1]})},
    }
    file = fit_file(
        DEATH | {"compartments": {"X": 1}}, {"t": [2, 4], "y": [0.7, 0.1]}, alive, {"mu": [0.01, 3]}
    )
    file |= {"backend": "ssa", "particles": 20_000, "series": {"y": alive, "z": early}}

    def density(death):
        shares = np.clip([death / 2, death / 2 - 1], 0, 1)
        return 0.5 * np.exp(-0.5 * death) * stats.norm.pdf([0.7, 0.1], shares, 0.2).prod()

    exact = integrate.quad(density, 1, 60, points=[2, 4])[0]
    estimates = np.exp(read_fit(file, to_fit=False).likelihood.repeats({"mu": 0.5}, 5))
    assert estimates.mean() == approx(exact, rel=0.04)


def test_the_exact_chain_averages_a_formula_that_is_constant_within_each_row():
    def likelihood(change):
        series = {"incidence": "death", "noise": "poisson", "read_time": "average"}
        series |= {"reporting": f"if(t < {change}, 0.5, 1)"}
        model = DEATH | {"compartments": {"X": 1}}
        file = fit_file(
            model, {"t": [1, 2], "y": [1, 0]}, series, {"mu": [0.01, 3]}, backend="master"
        )
        return cm.log_likelihood(file)

    assert likelihood(1)([0.2]) == approx(np.log(-np.expm1(-0.2)) + stats.poisson.logpmf(1, 0.5))
    assert "changes within the row" in likelihood(0.5).explain([0.2])


def test_a_walk_changes_over_a_run_as_a_table_does():
    def read(**series):
        walk = {"rho": {"between": [0, 1], "walk": {"every": 2.3, "sd": 0.1}}}
        series = {"incidence": "case", "noise": "poisson"} | series
        file = fit_file(CLOCK, {"t": [4, 8], "y": 100}, series, walk, method="posterior")
        return read_fit(file).likelihood

    with pytest.raises(cm.CompartmentalError, match="cannot weigh a reaction's count"):
        read(incidence="rho * case")
    with pytest.raises(cm.CompartmentalError, match="not a constant parameter"):
        read(delay="rho")
    with pytest.warns(cm.CompartmentalWarning, match="read_time: average"):
        read(reporting="rho")
    keys = [f"rho({time})" for time in (0, 2.3, 4.6, 6.9)]
    likelihood = read(reporting="rho", read_time="average")
    (rows,) = likelihood.simulate(keys, np.array([[0.1, 0.2, 0.4, 0.8]]), 1, 0)
    assert rows.expected[0] == approx([23 + 34, 12 + 92 + 88])


def test_a_reporting_that_the_state_takes_above_1_is_warned_of():
    series = {"incidence": "case", "noise": "poisson", "reporting": "X / 150"}
    file = fit_file(CLOCK, {"t": [1, 2, 3], "y": 100}, series, {"k": [1, 200]})
    likelihood = read_fit(file).likelihood
    likelihood.check_estimate({"k": 49.0})
    with pytest.warns(cm.CompartmentalWarning, match="reaches 2,"):
        likelihood.check_estimate({"k": 100.0})
