"""Events that repeat and events that move people, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import compartmental as cm
from compartmental.plugin import compile_model
from tests.agreement import law_agrees, mean_agrees

COUNTING = ["ssa", "tau-leap", "chain-binomial"]
REAL = ["ode", "discrete", "sde"]
HERD = cm.loads("""
parameters: {period: 1, last: 5}
compartments: {S: 4, V: 0}
events:
  dose: {every: period, until: last, move: S -> V, share: 0.1}
until: 8
""")
VACCINATED = 1 - 0.9**5


def ensemble(model, backend, runs=4000, **options):
    return cm.run(model, backend, runs=runs, seed=1, **options)


def last(result, name):
    return result[name].isel(time=-1).values


@pytest.mark.parametrize("backend", COUNTING)
def test_five_moves_of_a_tenth_are_binomial(backend):
    vaccinated = last(ensemble(HERD, backend), "V")
    assert mean_agrees(vaccinated, 1.638)
    assert law_agrees(vaccinated, stats.binom.pmf(range(5), 4, VACCINATED))
    assert not law_agrees(vaccinated, stats.binom.pmf(range(5), 4, 1 - 0.9**4))


@pytest.mark.parametrize("backend", REAL)
def test_five_moves_of_a_tenth_are_a_plain_fraction(backend):
    assert last(cm.run(HERD, backend), "V") == pytest.approx(4 * VACCINATED)


def test_five_moves_of_a_tenth_in_the_master_equation():
    result = cm.run(HERD, "master")
    assert last(result, "V_mean") == pytest.approx(4 * VACCINATED)
    assert last(result, "V_sd") == pytest.approx(np.sqrt(4 * VACCINATED * (1 - VACCINATED)))


def test_frames_vary_the_period_and_the_end():
    network = compile_model(HERD)
    frames = network.frames({"period": [1, 2, 0.5], "last": [5, 7, 1]})
    for frame, (period, end) in zip(frames, [(1, 5), (2, 7), (0.5, 1)], strict=True):
        fresh = compile_model(HERD.with_values(period=period, last=end))
        assert frame.tolist() == fresh.frame().tolist()
    with pytest.raises(cm.CompartmentalError, match="`every` of event 'dose' is 0"):
        network.frames({"period": [1, 0]})


@pytest.mark.parametrize("backend", ["ssa", "master"])
@pytest.mark.parametrize(
    ("timing", "expected"),
    [
        ("every: 0.1", [0, 3, 7, 21]),
        ("every: 0.7", [0, 0, 1, 3]),
        ("at: 0, every: 0.1, until: 0.3", [1, 4, 4, 4]),
        ("at: [0, 0.05], every: 1", [1, 2, 2, 6]),
        ("at: 0.3, every: .inf", [0, 1, 1, 1]),
        pytest.param(
            "at: 0.7, every: 1, until: 0.5",
            [0, 0, 0, 0],
            marks=pytest.mark.filterwarnings("ignore:.*does not fire where its `until`"),
        ),
    ],
)
def test_repeats_fall_on_the_times_as_they_are_written(backend, timing, expected):
    model = cm.loads(f"""
    parameters: {{k: 0}}
    compartments: {{X: 0}}
    events: {{tick: {{{timing}, set: {{X: X + 1, k: k + 1}}}}}}
    """)
    times = [0, 0.3, 0.7, 2.1]
    result = cm.run(model, backend, times=times)
    assert result["X" if backend == "ssa" else "X_mean"].values.ravel().tolist() == expected
    assert compile_model(model).settings_at(times).ravel().tolist() == expected


def test_a_hundred_thousand_repeats_need_no_list():
    model = cm.loads("compartments: {X: 0}\nevents: {tick: {every: 0.001, set: {X: X + 1}}}")
    assert last(cm.run(model, "ssa", until=100), "X") == 100_000


TOWNS = """
dimensions: {town: [a, b, c], age: {size: 3}}
groups: {people: [S, I]}
parameters: {"m[town]": [0, 0.2, 0.3]}
compartments: {"S[age]": [10, 20, 30], "I[age]": [1, 2, 3], "X[town]": [6, 0, 0], D: 7, W: 0}
events:
  birthday[Y in people, a in age]: {at: 1, move: "Y[a] -> Y[a + 1]"}
  leave[q in town if q != a]: {at: 1, move: "X[a] -> X[q]", share: "m[q]"}
  stock: {at: 1, set: {D: D - 2}}
  clinic: {every: 1, move: D -> W, count: D - 2 + 2 * (t > 1) + 5 * (t > 1)}
until: 2
"""


@pytest.mark.parametrize("backend", ["ssa", "sde"])
def test_all_strata_see_the_state_before_the_event(backend):
    result = ensemble(cm.loads(TOWNS), backend, times=[1, 2])
    assert (last(result, "S") == [0, 10, 50]).all() and (last(result, "I") == [0, 1, 5]).all()
    assert (result["W"] == [3, 5]).all() and (result["D"] == [2, 0]).all()
    towns = last(result, "X")
    if backend == "sde":
        np.testing.assert_allclose(towns[0], [3, 1.2, 1.8])
        return
    for counts, chance in zip(towns.T, [0.5, 0.2, 0.3], strict=True):
        assert law_agrees(counts, stats.binom.pmf(range(7), 6, chance))
    assert not law_agrees(towns[:, 2], stats.binom.pmf(range(7), 6, 0.8 * 0.3))


STAGED = """
dimensions: {age: [young, old]}
parameters: {k: 0}
compartments: {"I[age]": [12, 0], R: 0}
reactions:
  recovery[a in age]: I[a] -> R @ 0.25 * I[a]
stages: {recovery: 4}
events:
  shift: {at: 3, move: "I[young] -> I[old]", HOW}
until: 5
"""


@pytest.mark.parametrize("backend", ["ode", "ssa"])
@pytest.mark.parametrize("how", ["share: 0.5", "count: 2"])
def test_whoever_moves_within_a_compartment_keeps_their_stage(backend, how):
    model, stays = cm.loads(STAGED.replace("HOW", how)), stats.gamma(4).sf
    young = np.arange(13)
    moved = {"share: 0.5": young / 2, "count: 2": np.minimum(young, 2)}[how]
    if backend == "ode":
        old = (6 * stays(3) if how == "share: 0.5" else 2) * stays(5) / stays(3)
        np.testing.assert_allclose(last(cm.run(model), "I"), [12 * stays(5) - old, old], 1e-5)
        return
    left = last(ensemble(model, backend), "I")
    assert law_agrees(left.sum(axis=1), stats.binom.pmf(young, 12, stays(5)))
    moved = moved @ stats.binom.pmf(young, 12, stays(3))
    assert mean_agrees(left[:, 1], moved * stays(5) / stays(3))
    assert not mean_agrees(left[:, 1], moved * stays(2))


SEEDED = cm.loads("""
compartments: {S: 5, E: 0, I: 0}
reactions: {recovery: I -> @ I}
events:
  seed: {at: 10, move: "-> E", count: 2}
  more: {at: 10, move: S -> E, count: 1}
  onset: {at: 11, move: E -> I}
infected: [E, I]
until: 40
""")


@pytest.mark.parametrize("backend", [*COUNTING, *REAL])
def test_a_move_into_infected_counts_and_starts_the_outbreak(backend):
    result = cm.run(SEEDED, backend)
    assert result["final_size"] == 3 and not result["duration"] <= 11
    assert backend == "sde" or (result["peak"] == 3 and result["peak_time"] == 10)


def test_the_duration_of_a_seeded_outbreak_has_its_law():
    duration = ensemble(SEEDED, "ssa")["duration"]
    assert mean_agrees(duration, 11 + 1 + 1 / 2 + 1 / 3)
    assert not mean_agrees(duration, 11 + 1 + 1 / 2)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("e: {at: 1, move: S -> V, share: S}", "event 'e' moves a share of 4"),
        ("e: {at: 1, move: S -> V, count: S / 8}", r"(?s)moves 0.5 people.*round"),
        ("e: {at: 1, move: S -> V, count: 1 - S}", "moves -3 people"),
        ("e[k in two]: {at: 1, move: S -> V, share: 0.6}", "add up to more than 1"),
    ],
)
def test_a_move_that_cannot_be_made_is_an_error(event, message):
    text = f"dimensions: {{two: [x, y]}}\ncompartments: {{S: 4, V: 0}}\nevents:\n  {event}"
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.run(cm.loads(text), "ssa", until=2)


def test_ageing_by_group_follows_its_filter_and_an_intervention_of_the_same_instant():
    model = cm.loads("""
    dimensions: {age: [young, middle, old]}
    groups: {people: [S, I]}
    parameters: {"up[age]": [0.5, 0.25, 1], k: 1}
    compartments: {"S[age]": [80, 40, 0], "I[age]": [16, 0, 8]}
    reactions: {"recovery[a in age]": "I[a] -> @ 0 * I[a]"}
    stages: {recovery: 2}
    events:
      birthday[X in people, a in age if a != middle]:
        {every: 1, until: 2, move: "X[a] -> X[a + 1]", share: "k * up[a]"}
    interventions: {half: {from: 2, scale: {k: 0.5}}}
    """)
    # Half of the young move, and then a quarter of the rest. The old have nowhere to go.
    end = cm.run(cm.loads(model.to_yaml()), "ode", until=3).isel(time=-1)
    assert end.S.values.tolist() == [30, 90, 0]
    assert end.I.values.tolist() == [6, 10, 8]
