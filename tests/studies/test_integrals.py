"""`integral`, `rate` and `baseline` in outcomes."""

import math

import numpy as np
import pytest

import compartmental as cm
from compartmental.studies.read.study import read_study

DECAY = {
    "parameters": {"k": 0.2},
    "compartments": {"X": 100},
    "reactions": {"death": "X -> @ k * X"},
    "until": 10,
}


def discounted(rate, first=0.0, last=10.0):
    """The integral of 100 exp(-rate t)."""
    return 100 * (math.exp(-rate * first) - math.exp(-rate * last)) / rate


EXPECTED = {
    "integral(X)": discounted(0.2),
    "integral(X, 1.5, 1 / k)": discounted(0.2, 1.5, 5),
    "integral(exp(-0.3 * t) * (X + 20 * rate(death)))": 5 * discounted(0.5),
    "integral(if(t < 2.3, X, 0))": discounted(0.2, 0, 2.3),
    "integral(-rate(death))": -0.2 * discounted(0.2),
    "integral(t)": 50,
    "at(rate(death), 5)": 20 * math.exp(-1),
    "max(rate(death))": 20,
}


def outcomes(formulas, model=DECAY, **more):
    named = {f"o{k}": formula for k, formula in enumerate(formulas)}
    result = cm.study({"model": model, "outcomes": named, "seed": 1, **more}, workers=1)
    return result, list(named)


def test_on_the_ode_solver_integrals_match_closed_forms_whatever_the_output_times():
    expected = EXPECTED | {"integral(sin(20 * t))": (1 - math.cos(200)) / 20}
    result, names = outcomes(expected, options={"step": 10})
    assert [result[n].item() for n in names] == pytest.approx([*expected.values()], rel=1e-5)


@pytest.mark.parametrize(
    "backend",
    [
        "ssa",
        pytest.param("tau-leap", marks=pytest.mark.long),
        pytest.param({"chain-binomial": {"dt": 0.01}}, marks=pytest.mark.long),
        pytest.param({"sde": {"dt": 0.01}}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_random_paths_give_the_same_means(backend):
    # The last term cannot be split into a function of time and one of the state.
    expected = EXPECTED | {"integral(min(X, 1000 + t))": discounted(0.2)}
    result, names = outcomes(expected, backend=backend, options={"runs": 128})
    for name, value in zip(names, expected.values(), strict=True):
        error = result[f"{name}_se"].item()
        assert result[name].item() == pytest.approx(value, abs=4.5 * error + 1e-2 * abs(value))


def test_on_ssa_each_run_is_exact_even_if_the_horizon_is_far():
    model = DECAY | {"compartments": {"X": 1}, "infected": ["X"], "until": 1e6}
    formulas = ["integral(X) - duration", "integral(rate(death))"]
    result, _ = outcomes(formulas, model, backend="ssa", options={"runs": 20})
    assert np.abs(result.o0_runs).max() < 1e-9
    assert (result.o1_runs == 1).all()


def test_a_map_is_summed_by_the_trapezoid_rule():
    result, _ = outcomes(["integral(1.03 ^ -t * X)", "integral(rate(death))"], backend="discrete")
    assert result.o0.item() == pytest.approx(np.trapezoid(100 * (0.8 / 1.03) ** np.arange(11)))
    assert result.o1.item() == pytest.approx(100 * (1 - 0.8**10))


def test_rates_with_strata_stages_groups_and_interventions():
    model = {
        "dimensions": {"age": ["young", "old"]},
        "parameters": {"k": 0.2, "w[age]": [1, 10], "mu": 0.1},
        "groups": {"others": ["Y", "Z"]},
        "compartments": {"X[age]": [100, 50], "Y": 10, "Z": 20},
        "reactions": {
            "death[a in age]": "X[a] -> @ k * X[a]",
            "loss[G in others]": "G -> @ mu * G",
        },
        "stages": {"death": 2},
        "interventions": {"stop": {"from": 5, "scale": {"mu": 0}}},
        "until": 200,
    }
    formulas = {
        # The Laplace transform of an Erlang waiting time.
        "integral(exp(-0.03 * t) * sum(w[a] * rate(death[a]) for a in age))": 600 * (4 / 4.3) ** 2,
        "integral(X[old])": 50 / 0.2,
        "integral(rate(loss))": 30 * (1 - math.exp(-0.5)),
        "integral(rate(loss[Z]))": 20 * (1 - math.exp(-0.5)),
        "integral(mu)": 0.5,
    }
    result, names = outcomes(formulas, model)
    assert [result[n].item() for n in names] == pytest.approx([*formulas.values()], rel=2e-4)
    with pytest.raises(cm.CompartmentalError, match="'death' has stages"):
        read_study({"model": model, "outcomes": {"most": "max(rate(death))"}})


def test_limits_may_be_swept_and_a_scenario_may_lack_the_reaction():
    more = {
        "scenarios": {"none": {}, "import": {"reactions": {"arrival": "-> X @ 3"}}},
        "sweep": {"end": [2, 7.3]},
    }
    model = DECAY | {"parameters": {"k": 0.2, "end": 1}}
    result, _ = outcomes(["integral(rate(arrival), 1, end)"], model, **more)
    assert result.o0.values == pytest.approx(np.array([[0, 0], [3, 18.9]]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("rate(death)", "Put it inside `integral`"),
        ("integral(rate(deth))", "Did you mean 'death'"),
        ("integral(X, 5)", "takes 1 or 3 arguments"),
        ("integral(X, 5, 2)", "run backwards"),
        ("integral(X, 0, 11)", "outside the run"),
        ("integral(baseline(X_final))", "cannot stand inside"),
        ("baseline(X)", "changes over a run"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        read_study({"model": DECAY, "outcomes": {"o": formula}})


def test_baseline_is_the_first_scenario_in_the_same_run():
    formulas = ["baseline(X_final) - X_final", "integral(X)", "baseline(o1)"]
    scenarios = {"slow": {}, "fast": {"k": 0.3}}
    result, _ = outcomes(formulas, backend="ssa", options={"runs": 20}, scenarios=scenarios)
    finals, times = result.X_final_runs.values, result.o1_runs.values
    assert finals[0].std() > 0
    assert (result.o0_runs.values == finals[0] - finals).all()
    assert (result.o2_runs.values == times[0]).all()


def test_baseline_is_paired_by_draw_and_is_not_varied_by_a_search():
    model = DECAY | {"parameters": {"k": 0.2, "X0": 100}, "compartments": {"X": "X0"}}
    halved = {"vary": "k", "between": [0, 1], "where": "X_final == baseline(X_final) / 2"}
    result, _ = outcomes(
        ["baseline(X_final) - X_final"],
        model,
        scenarios={"slow": {}, "fast": {"k": 0.3}},
        sample={"draws": 3, "parameters": {"X0": {"distribution": "uniform", "low": 1, "high": 9}}},
        find={"halved": halved},
    )
    assert result.o0[1].values == pytest.approx(result.X0.values * (math.exp(-2) - math.exp(-3)))
    assert result.halved.values == pytest.approx(0.2 + math.log(2) / 10, rel=1e-5)
