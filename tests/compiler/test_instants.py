"""Triggers that hold only at instants, most of which no float hits."""

import pytest

import compartmental as cm

PATH_BACKENDS = ["ode", "discrete", "ssa", "tau-leap", "sde", "chain-binomial"]
# Each trigger, with the number of its solutions for 0 <= t <= 9.95.
COMMON = {
    "mod(t, 1) == 8/12": 10,
    "sin(t) == 0.5": 4,
    "t * 49 == 1": 1,
    "mod(t, 1) * Y == 3.1": 10,
    "mod(t, 1) == 8/12 and Y > 5": 10,
    "mod(t, 1) == 8/12 and Y < 5": 0,
    "mod(t, 3) == 0 and t > 3": 2,
}
RARE = {
    "mod(t, 0.1) == 0": 100,
    "mod(t, 0.1) <= 0": 100,
    "mod(t + 2020, 1) == 0.3": 10,
    "8/12 <= mod(t, 1) <= 8/12": 10,
    "not mod(t, 1) != 8/12": 10,
    "t / 0.7 == floor(t / 0.7)": 15,
    "cos(2 * pi * t) == 1": 10,
    "sin(pi * t) ^ 2 == 0": 10,
    "tan(t) == 1": 3,
    "floor(t) == 2.5": 0,
    "mod(t, 1) == 1.5": 0,
    "harvest": 10,
    "season == 0.7": 10,
    "ramp == 0.3": 2,
    "mod(t, 1) == 8/12 and t <= 5/3": 2,
}


def firings(triggers, backend):
    model = cm.Model.from_dict(
        {
            "parameters": {
                "ramp": {"times": [1, 4, 8], "values": [0, 7, 0], "interpolate": "linear"}
            },
            "compartments": {"Y": 7} | {f"X{k}": 0 for k in range(len(triggers))},
            "variables": {"season": "mod(t, 1)", "harvest": "season == 8/12"},
            "events": {
                f"e{k}": {"when": when, "set": {f"X{k}": f"X{k} + 1"}}
                for k, when in enumerate(triggers)
            },
            "until": 9.95,
        }
    )
    result = cm.run(model, backend)
    assert set(result.data_vars) == {*model.compartments, "season", "harvest"}
    return {when: result[f"X{k}"].values.ravel()[-1] for k, when in enumerate(triggers)}


@pytest.mark.parametrize("backend", PATH_BACKENDS)
def test_an_equality_of_time_fires_at_each_solution(backend):
    assert firings(COMMON, backend) == COMMON


@pytest.mark.parametrize("backend", [pytest.param("ode", marks=pytest.mark.long), "ssa"])
def test_other_ways_to_hold_for_an_instant(backend):
    assert firings(RARE, backend) == RARE


def test_an_instant_that_a_float_hits_is_not_moved():
    model = cm.loads("""
    dimensions: {age: [young, old]}
    parameters: {"period[age]": [3, 0.7]}
    compartments: {"X[age]": 0}
    events:
      e[a in age]: {when: "mod(t, period[a]) == 0", set: {"X[a]": t}}
    until: 9.5
    """)
    young, old = cm.run(model)["X"].values[-1]
    assert young == 9
    assert old == pytest.approx(9.1, rel=1e-14)
