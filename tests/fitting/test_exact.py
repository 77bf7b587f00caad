"""The two exact likelihoods, against a matrix exponential and the household equations."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import compartmental as cm
from tests.fitting.independent import HOUSEHOLD, household_law, sir_move

STATES = {"t": [1, 2, 4.5, 5], "S": [7, 5, 2, 2], "I": [1, 2, 3, 1], "R": [0, 1, 3, 5]}
EXPECTED = np.log(
    sir_move((7, 1), (5, 2), 1, 1.3, 0.25, 8)
    * sir_move((5, 2), (2, 3), 2.5, 1.3, 0.25, 8)
    * sir_move((2, 3), (2, 1), 0.5, 1.3, 0.25, 8)
)


def chain(file, **more):
    fit = {"model": "sir", "set": {"N": 8}, "estimate": {"beta": [0.1, 5]}, "data": file}
    return fit | {"states": ["S", "I", "R"]} | more


def households(file, estimate=None, **keys):
    sizes = {"size": "ill", "columns": {"n": "people"}} | keys
    estimate = estimate or {"q": [0, 1], "beta": [0, 5]}
    return {"model": HOUSEHOLD, "estimate": estimate, "data": file, "final_sizes": sizes}


@pytest.mark.parametrize("states", [["R", "S", "I"], ["S", "I"], {"I": "ill", "R": "R"}])
def test_states_multiply_the_chances_of_their_moves(table, states):
    ours = cm.log_likelihood(chain(table(**STATES, ill=STATES["I"]), states=states))
    assert ours([1.3]) == approx(EXPECTED, abs=1e-8)
    assert pickle.loads(pickle.dumps(ours))([1.3]) == ours([1.3])


def test_a_row_with_no_state_is_passed_over(table):
    gappy = {name: [*column, 3 if name == "t" else "NA"] for name, column in STATES.items()}
    assert cm.log_likelihood(chain(table(**gappy)))([1.3]) == approx(EXPECTED, abs=1e-8)


def test_states_follow_the_clock_of_a_model_that_changes(table):
    model = {"extends": "sir", "events": {"closure": {"at": 1, "set": {"beta": 0.4}}}}
    file = table(**STATES | {"t": [0, 1, 3.5, 4]})
    later = sir_move((5, 2), (2, 3), 2.5, 0.4, 0.25, 8) * sir_move(
        (2, 3), (2, 1), 0.5, 0.4, 0.25, 8
    )
    expected = np.log(sir_move((7, 1), (5, 2), 1, 1.3, 0.25, 8) * later)
    assert cm.log_likelihood(chain(file, model=model))([1.3]) == approx(expected, abs=1e-8)


def test_pure_death_by_stratum_has_the_binomial_estimate_and_band(table):
    model = {
        "dimensions": {"age": ["0-9", "10+"]},
        "parameters": {"mu": 1},
        "compartments": {"X[age]": 1},
        "reactions": {"death[a in age]": "X[a] -> @ mu * X[a]"},
    }
    file = table(date=["2024-01-30", "2024-02-01"], young=[12, 5], old=[8, 3])
    states, estimate = {"X[10+]": "old", "X[0-9]": "young"}, {"mu": [0.01, 5]}
    fit = cm.fit(
        {"model": model, "estimate": estimate, "data": file, "states": states, "starts": 1}
    )
    assert fit.estimates["mu"] == approx(-np.log(8 / 20) / 2, rel=1e-4)
    assert fit.model.compartments["X"].tolist() == [12, 8]
    row = fit.predictions.set_index(["name", "time"]).loc["X[0-9]", 2]
    assert str(row.pop("date").date()) == "2024-02-01"
    assert row.tolist() == approx([5, 4.8, *stats.binom.interval(0.95, 12, 0.4)], rel=1e-4)
    assert len(fit.plot().axes) == 2


@pytest.mark.parametrize(
    ("columns", "more", "message"),
    [
        ({}, {"set": {}}, r"data.csv:2: S \+ I \+ R is 8 here, but the model keeps it at 100"),
        ({"R": [0, 1, 2, 5]}, {}, r"data.csv:4: S \+ I \+ R is 7 here"),
        ({"I": [1, "NA", 3, 1]}, {}, "data.csv:3: this row gives only a part of the state"),
        ({"I": [1, 2.5, 3, 1]}, {}, "data.csv:3: 2.5 in column 'I' is not a count"),
        ({"S": [7, 5, 6, 2], "I": [1, 2, 1, 1], "R": [0, 1, 1, 5]}, {}, "csv:4: the model cannot"),
        ({}, {"states": ["I"]}, "no column gives S, R"),
        ({}, {"states": ["S", "I"], "set": {"N": 7}}, "totals leave R = -1"),
        ({}, {"states": {"beta": "S"}}, "'beta' is not a compartment"),
        ({}, {"estimate": {"I0": [1, 3]}}, "cannot estimate 'I0': it sets initial counts"),
        ({}, {"model": {"extends": "sir", "stages": {"recovery": 2}}}, "has `stages`"),
        ({}, {"set": {"N": 8, "gamma": {"times": [0, 1], "values": [1, 2]}}}, "not at its time 0"),
        ({}, {"backend": "ode"}, "'ode' cannot give the probability .*\n.*can: master"),
    ],
)
def test_states_that_cannot_be_honoured_are_refused(table, columns, more, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.fit(chain(table(**STATES | columns), starts=1, **more))


def test_a_band_that_is_out_of_reach_does_not_cost_the_fit(table):
    file = table(t=[0, 0.01, 0.02], S=[300, 299, 299], I=[100, 101, 100])
    source = chain(file, states=["S", "I"], set={"N": 400}, options={"max_states": 100})
    fit = cm.fit(source | {"starts": 1, "intervals": False})
    with pytest.warns(cm.CompartmentalWarning, match="the data alone"):
        assert fit.predictions["expected"].isna().all() and len(fit.plot().axes) == 3


def test_final_sizes_by_household(table):
    file = table(people=[1, 3, 3, 4, 2, 9], ill=[1, 0, 3, 2, "NA", 4], homes=[5, 7, 2, 1, 1, 0])
    laws = {n: np.log(household_law(n, 0.7, 0.3)) for n in (1, 3, 4)}
    expected = 5 * laws[1][1] + 7 * laws[3][0] + 2 * laws[3][3] + laws[4][2]
    ours = cm.log_likelihood(households(file, count="homes"))
    assert ours([0.7, 0.3]) == approx(expected, abs=1e-10)
    assert pickle.loads(pickle.dumps(ours))([0.7, 0.3]) == ours([0.7, 0.3])
    assert ours([1, 0.3]) == -np.inf


def test_outbreaks_that_are_seen_only_from_a_size(table):
    law = household_law(4, 0.9, 0.3)
    ours = cm.log_likelihood(households(table(people=[4, 4], ill=[1, 3]), at_least=1))
    assert ours([0.9, 0.3]) == approx(np.log(law[1] * law[3] / (1 - law[0]) ** 2), abs=1e-10)


def test_a_very_unlikely_size_keeps_its_probability(table):
    ours = cm.log_likelihood(households(table(people=[6], ill=[6])))
    assert ours([0.999999, 0]) == approx(6 * np.log(1e-6), abs=1e-6)


def test_with_no_spread_at_home_the_fit_is_binomial(table):
    file = table(people=[2, 2, 2], ill=[0, 1, 2], homes=[25, 20, 5])
    source = households(file, {"q": [0, 1]}, count="homes") | {"set": {"beta": 0}, "starts": 1}
    fit = cm.fit(source)
    assert (fit.estimates["q"], fit.observations) == (approx(0.7, abs=1e-5), 50)
    chances, table = np.array([0.49, 0.42, 0.09]), fit.predictions
    assert table["expected"].tolist() == approx(50 * chances, abs=1e-3)
    assert np.array_equal([table["low"], table["high"]], stats.binom.interval(0.95, 50, chances))
    assert len(fit.plot().axes) == 1


@pytest.mark.parametrize(
    ("ill", "estimate", "keys", "message"),
    [
        ([1, 4], None, {}, "data.csv:3: the model cannot give this row at any"),
        ([1, -1], None, {}, "data.csv:3: -1 in column 'ill' is not a count"),
        ([1, 0], None, {"at_least": 1}, "data.csv:3: the size 0 is below `at_least`"),
        ([1, 2], {"n": [1, 5]}, {}, "both estimated and read from a column"),
        ([1, 2], {"I": [1, 5]}, {}, "not a whole number"),
        ([1, 2], None, {"columns": {"m": "people"}}, "cannot set 'm'"),
    ],
)
def test_final_sizes_that_cannot_be_honoured_are_refused(table, ill, estimate, keys, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.fit(households(table(people=[3, 3], ill=ill), estimate, **keys) | {"starts": 1})
