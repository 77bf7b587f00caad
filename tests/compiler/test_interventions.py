"""Interventions, on models whose paths are known in closed form."""

import numpy as np
import pytest

import compartmental as cm
from compartmental.plugin import compile_model
from tests.agreement import mean_agrees

# Arrivals at the rate `flow`, so that the mean of X is its integral.
DATED = cm.loads("""
parameters:
  opens: 4
  half: 0.5
  base: 2
  level: {times: [0, 7], values: [1, 3]}
  flow: base * level
compartments: {X: 0}
variables: {flow_now: flow}
reactions: {arrival: -> X @ flow}
events:
  double: {at: 3, set: {base: 2 * base}}
interventions:
  first: {from: 1, to: opens, scale: {base: half}}
  second: {from: 2, scale: {flow: 0.25}}
  third: {to: 0.5, scale: {level: 3}}
  past: {from: -9, to: -2, scale: {base: 100}}
until: 8
""")
TIMES = [0, 0.5, 1, 2, 3, 4, 7, 8]
FLOW = np.array([6, 2, 1, 0.25, 0.5, 1, 3, 3])
ARRIVED = np.append(0, np.cumsum(FLOW[:-1] * np.diff(TIMES)))


@pytest.mark.parametrize("backend", ["ode", "discrete", "ssa", "tau-leap", "chain-binomial", "sde"])
def test_factors_stack_on_the_file_tables_and_events(backend):
    chance = {} if backend in ("ode", "discrete") else {"runs": 2000, "seed": 1}
    start = 1000 if backend == "sde" else 0
    result = cm.run(DATED, backend, times=TIMES, set={"X": start}, **chance)
    assert (result["flow_now"] == FLOW).all()
    assert (result["first"] == [0, 0, 1, 1, 1, 0, 0, 0]).all() and not result["past"].any()
    if chance:
        arrived = result["X"][:, -1] - start
        assert mean_agrees(arrived, ARRIVED[-1]) and not mean_agrees(arrived, ARRIVED[-1] + 0.5)
    else:
        np.testing.assert_allclose(result["X"], ARRIVED)


def test_dated_interventions_in_the_master_equation():
    np.testing.assert_allclose(cm.run(DATED, "master", times=TIMES)["X_mean"], ARRIVED, 1e-6)


def test_frames_vary_times_and_factors():
    network = compile_model(DATED)
    frames = network.frames({"opens": [4, 0.5], "half": [0.5, 0.1], "base": 3})
    with pytest.warns(cm.CompartmentalWarning, match="comes before its `from`"):
        changed = DATED.with_values(opens=0.5, half=0.1, base=3)
    assert frames[1].tolist() == compile_model(changed).frame().tolist()
    assert not cm.run(changed)["first"].any()
    with pytest.raises(cm.CompartmentalError, match="`scale` of intervention 'first' is -1"):
        network.frames({"half": [1, -1]})


def test_strata_of_interventions_and_of_what_they_scale():
    model = cm.loads("""
    dimensions: {age: [young, old], town: [north, south]}
    parameters: {"C[age, age]": 1, "shuts[town]": [1, 2], "k[town]": 1, all: 1}
    compartments: {X: 0}
    variables: {"C_now[a in age, b in age]": "C[a, b]", "k_now[p in town]": "k[p]", all_now: all}
    interventions:
      school: {from: 1, scale: {"C[young, young]": 2}}
      within[a in age]: {from: 2, scale: {"C[a, a]": 3}}
      row: {from: 2, scale: {"C[old, b in age]": 5}}
      local[p in town]: {from: "shuts[p]", scale: {"k[p]": 7, all: 11}}
    """)
    result = cm.run(model, times=[0, 1, 2])
    assert result["C_now"].values.reshape(3, 4).tolist() == [[1] * 4, [2, 1, 1, 1], [6, 1, 5, 15]]
    assert result["k_now"].values.tolist() == [[1, 1], [7, 1], [7, 7]]
    assert result["all_now"].values.tolist() == [1, 11, 121]
    assert result["local"].sel(town="south").values.tolist() == [0, 0, 1]


# X rises at the rate 2 - 1, and with the measure at the rate 0.5 - 1.
TRIGGERED = """
parameters: {rise: 2}
compartments: {X: 5}
reactions: [-> X @ rise - 1]
interventions:
  measure: {scale: {rise: 0.25}, TIMING}
"""


@pytest.mark.parametrize(
    ("timing", "periods"),
    [
        ("when: X > 7", [(2, 99)]),
        ("when: X > 7, stop: X < 6", [(2, 4), (5, 7), (8, 99)]),
        ("when: X > 7, lasts: 4", [(2, 6), (8, 99)]),
        ("when: X > 7, lasts: 1, stop: X < 6, to: 5.5", [(2, 3), (3.5, 4.5), (5, 5.5)]),
        ("when: X > 7, from: 6, lasts: 2", [(6, 8)]),
        ("when: t >= 0, stop: X < 4", [(0, 2)]),
        ("when: t >= 1, stop: t * 49 == 147.1", [(1, 147.1 / 49)]),
        ("when: X > 1, lasts: 3", [(0, 3)]),
    ],
)
def test_a_triggered_intervention_starts_and_ends(timing, periods):
    model, times = cm.loads(TRIGGERED.replace("TIMING", timing)), np.arange(0.25, 10, 0.5)
    result = cm.run(model, times=times)
    in_force = sum((start <= times) & (times < end) for start, end in periods)
    time_in_force = sum(np.clip(times, start, end) - start for start, end in periods)
    assert result["measure"].values.tolist() == in_force.tolist()
    np.testing.assert_allclose(result["X"], 5 + times - 1.5 * time_in_force, 1e-6)
    network = compile_model(model)
    settings = network.settings_at(times, {"measure": in_force})
    rates = network.rates(result["X"].values[:, None], times, settings=settings)
    assert rates[:, 0].tolist() == (1 - 1.5 * in_force).tolist()
    with pytest.raises(cm.CompartmentalError, match="intervention 'measure'"):
        cm.run(model, "master", until=1)


@pytest.mark.parametrize("backend", ["ssa", "tau-leap", "chain-binomial"])
def test_a_pause_that_the_first_arrival_triggers(backend):
    """Arrivals at the rate 1 stop for 2 once one has come, at a time T. To time 5 there are then
    1 + (3 - T)^+ of them on average, if T < 5."""
    model = cm.loads("""
    parameters: {flow: 1}
    compartments: {X: 0}
    reactions: {arrival: -> X @ flow}
    interventions: {pause: {when: arrival >= 1, lasts: 2, scale: {flow: 0}}}
    """)
    arrived = cm.run(model, backend, until=5, runs=3000, seed=2, record="summary")["X_final"]
    expected = 1 - np.exp(-5) + 2 + np.exp(-3)
    assert mean_agrees(arrived, expected) and not mean_agrees(arrived, expected + 0.25)


FILTERED = """
dimensions: {age: [child, adult, old]}
parameters: {"j[age]": 1, "k[age]": 1, "m[age]": 1}
compartments: {"X[age]": 0}
reactions:
  arrival[a in age]: -> X[a] @ j[a] * k[a] * m[a]
events:
  change: {at: 0, set: {"j[a in age if a == child]": 2, "j[a in age if a == old]": 3}}
interventions:
  both: {scale: {"k[a in age if a != old]": 5, "k[a in age if a != child]": 7}}
  dated[a in age if a != child]: {from: 1, to: 3, scale: {"m[a]": 0}}
  alert[a in age if a == child]: {when: t >= 1.5, scale: {"m[a]": 0}}
"""


def test_filters_combine_and_survive_yaml():
    model = cm.loads(FILTERED)
    for each in (model, cm.loads(model.to_yaml())):
        end = cm.run(each, until=2).isel(time=-1)
        assert end["X"].values == pytest.approx([2 * 5 * 1.5, 5 * 7, 3 * 7])
        assert end["dated"].values.tolist() == [0, 1, 1]
        assert end["alert"].values.tolist() == [1, 0, 0]
