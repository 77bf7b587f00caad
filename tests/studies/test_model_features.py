"""Scenarios, sweeps and series over moves, repeats, interventions, groups, noise and equilibria."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import compartmental as cm
from tests.agreement import mean_agrees

HERD = {
    "parameters": {"mu": 0.1, "share": 0.1, "gap": 2, "sigma": 0},
    "groups": {"herd": ["S", "V"]},
    "compartments": {"S": 100, "V": 0},
    "reactions": {"death[X in herd]": "X -> @ mu * X"},
    "until": 9,
}
CAMPAIGN = {"events": {"campaign": {"every": "gap", "move": "S -> V", "share": "share"}}}


def test_a_sweep_over_a_repeated_move_with_series_by_member_of_a_group():
    series = {
        "dead[X in herd]": {"incidence": "death[X]", "every": 3},
        "alive[X in herd]": {"prevalence": "X / herd", "every": 9},
    }
    study = {"model": HERD, "scenarios": {"none": {}, "campaign": CAMPAIGN}, "series": series}
    sweep = {"share": [0.1, 0.5], "gap": [2, 4]}
    outcomes = {"most": "max(V)", "early": "count(death[V], 0, 3)"}
    result = cm.study(study | {"sweep": sweep, "outcomes": outcomes}).sel(quantile=0.5)
    on = result.sel(scenario="campaign")
    assert_allclose(on.alive.sel(time=9, herd="S"), (1 - on.share) ** (9 // on.gap), rtol=1e-6)
    early = 100 * on.share * (on.gap == 2) * (np.exp(-0.2) - np.exp(-0.3))
    assert_allclose([on.early, on.dead.sel(time=3, herd="V")], [early] * 2, rtol=1e-6)
    assert_allclose(on.most.sel(share=0.5, gap=2), 75 * np.exp(-0.4), rtol=1e-6)
    assert (result.most.sel(scenario="none") == 0).all()


def test_stacked_interventions_are_swept_and_scale_what_is_reported():
    model = HERD | {"interventions": {"first": {"from": "gap", "scale": {"mu": "share"}}}}
    second = {"interventions": {"second": {"when": "t >= 5", "lasts": 2, "scale": {"mu": 3}}}}
    series = {"rate": {"prevalence": "mu", "every": 3}}
    study = {"model": model, "scenarios": {"one": {}, "both": second}, "series": series}
    result = cm.study(study | {"sweep": {"gap": [1, 4], "share": [0.5]}}).squeeze()
    exposure = np.add.outer([0, 2], [1 + 4, 4 + 2.5])
    assert_allclose(result.S_final, 100 * np.exp(-0.1 * exposure), rtol=1e-6)
    assert_allclose(result.rate.sel(scenario="both", gap=4, quantile=0.5), [0.1, 0.1, 0.15, 0.05])


def test_a_scenario_adds_noise_to_a_rate():
    model = {"compartments": {"X": 100}, "reactions": {"loss": "X -> @ X"}, "until": 2}
    scenarios = {"calm": {}, "noisy": {"noise": {"loss": 0.5}}}
    study = {"model": model, "backend": "chain-binomial", "scenarios": scenarios, "seed": 1}
    calm, noisy = cm.study(study | {"options": {"runs": 2000}}).X_final_runs.values
    assert mean_agrees(noisy, 100 * 1.25**-8)
    assert not mean_agrees(calm, 100 * 1.25**-8)


@pytest.mark.parametrize("backend", ["ode", "ssa"])
def test_each_swept_value_starts_at_its_own_equilibrium(backend):
    reactions = {"arrive": "-> X @ k", "leave": "X -> @ X / 2"}
    model = {"parameters": {"k": 1}, "compartments": {"X": 0}, "reactions": reactions, "until": 1}
    study = {"model": model | {"stages": {"leave": 2}}, "backend": backend, "sweep": {"k": [5, 8]}}
    scenarios = {"empty": {}, "settled": {"initial": "equilibrium"}}
    result = cm.study(study | {"scenarios": scenarios, "outcomes": {"first": "at(X, 0)", "n": "N"}})
    assert_allclose([result["first"], result.n], [[[0, 0], [10, 16]]] * 2, rtol=1e-6)


LATE = {"incidence": "infection", "every": 14, "delay": {"distribution": "gamma", "a": 2}}
OUTBREAK = {"model": "sir", "set": {"N": 5000, "I0": 10, "beta": 0.2, "gamma": 0.05}, "seed": 1}


@pytest.mark.parametrize("entry", [LATE, LATE | {"stay": 2.5}, {"prevalence": "I"}])
def test_a_series_leaves_the_steps_of_a_given_dt_whole(entry):
    options = {"runs": 5, "dt": 2, "until": 56}
    study = OUTBREAK | {"backend": "chain-binomial", "options": options}
    alone = cm.run("sir", "chain-binomial", set=OUTBREAK["set"], seed=1, **options)
    assert (cm.study(study | {"series": {"x": entry}}).peak_runs == alone.peak).all()


def test_a_delay_spreads_the_reactions_of_a_step_evenly():
    """All 100 leave in the first step, of length 2, and each is reported after an Exp(1) wait."""
    model = {"compartments": {"X": 100}, "reactions": {"loss": "X -> @ 50 * X"}, "until": 4}
    series = {"seen": {"incidence": "loss", "every": 4, "delay": {"distribution": "expon"}}}
    study = {"model": model, "backend": "chain-binomial", "options": {"dt": 2}, "series": series}
    assert_allclose(cm.study(study).seen, 100 - 50 * (np.exp(-2) - np.exp(-4)), rtol=1e-5)


@pytest.mark.parametrize("backend", ["tau-leap", "sde"])
def test_a_highest_count_is_that_of_the_run_that_gives_the_series(backend):
    study = OUTBREAK | {"backend": backend, "options": {"runs": 5}, "series": {"cases": LATE}}
    result = cm.study(study | {"outcomes": {"most": "max(I)"}})
    assert_allclose(result.most_runs, result.peak_runs)


def test_backends_that_keep_their_paths_share_their_times():
    backends = {"ode": {}, "chain-binomial": {"dt": 0.3, "runs": 400}}
    study = {"model": HERD | {"until": 20}, "backend": backends, "options": {"record": "paths"}}
    with pytest.warns(cm.CompartmentalWarning, match="inside a step"):
        result = cm.study(study | {"seed": 1})
    # A mean of 400 binomial counts of 100 has a standard error of at most 0.25.
    assert_allclose(result.S_mean, [100 * np.exp(-0.1 * np.arange(21))] * 2, atol=1.25)
