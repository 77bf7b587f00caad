"""Dimensions with one stratum for each row of a table, and moves that draw from a group."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import compartmental as cm
from compartmental.compiler import event_dependencies
from compartmental.compiler.network import compile_model

ROUTES = "home,work,rate\nnorth,south,0.1\nsouth,east,0.3\nnorth,east,0.05\neast,north,0.2\n"
TRAVEL = """
dimensions:
  town: [north, south, east, west]
  routes: {rows: routes.csv}
groups: {people: [S, I]}
compartments:
  S[town]: [100, 50, 0, 7]
  I[town]: [10, 0, 5, 0]
variables:
  inflow[a in town]: sum(k.rate * S[k.home] for k in routes if k.work == a)
reactions:
  travel[X in people, k in routes]: X[k.home] -> X[k.work] @ k.rate * X[k.home]
until: 5
"""
GENERATOR = np.array([[-0.15, 0, 0.2, 0], [0.1, -0.3, 0, 0], [0.05, 0.3, -0.2, 0], [0, 0, 0, 0]])


def load(folder, text=TRAVEL, routes=ROUTES):
    (folder / "routes.csv").write_text(routes)
    (folder / "model.yaml").write_text(text)
    return cm.load(folder / "model.yaml")


def herds(rows, move="cattle[k.herd] -> cattle[k.dest]", **more):
    event = {"at": "k.day", "move": move, "count": "k.n"}
    columns = dict(
        zip(("day", "herd", "dest", "n"), map(list, zip(*rows, strict=True)), strict=True)
    )
    return cm.Model.from_dict(
        {
            "dimensions": {"herd": ["a", "b", "c"], "trades": {"rows": {"columns": columns}}},
            "groups": {"cattle": ["S", "I"]},
            "compartments": {"S[herd]": [6, 0, 0], "I[herd]": [4, 0, 0]},
            "events": {"sale[k in trades]": event} | more.pop("events", {}),
            "until": 3,
        }
        | more
    )


def test_travel_along_rows_follows_the_matrix_exponential(tmp_path):
    result = cm.run(load(tmp_path))
    expected = linalg.expm(5 * GENERATOR) @ [100, 50, 0, 7]
    np.testing.assert_allclose(result["S"][-1], expected, rtol=1e-7)
    np.testing.assert_allclose(result["inflow"][-1], GENERATOR.clip(0) @ expected, rtol=1e-7)
    assert result["travel"].dims == ("time", "people", "routes")


def test_a_sum_over_matching_rows_is_the_same_in_compiled_code(tmp_path):
    text = TRAVEL.split("reactions:")[0] + "reactions:\n  gain[a in town]: -> I[a] @ inflow[a]"
    model = load(tmp_path, text)
    inflow = GENERATOR.clip(0) @ [100, 50, 0, 7]
    np.testing.assert_allclose(cm.run(model, until=2)["gain"][-1], 2 * inflow)
    # `inflow` of south reads only S of north.
    assert compile_model(model).influence[[1]].nonzero()[1].tolist() == [0]


def test_a_model_with_rows_stands_alone_when_it_is_written(tmp_path):
    spelled = ROUTES.replace(",", ";").replace(".", ",")
    for routes in (spelled, spelled + spelled.split("\n", 1)[1] * 100):
        model = load(tmp_path, routes=routes)
        again = cm.loads(model.to_yaml())
        assert again == model
        state = np.arange(8.0)
        np.testing.assert_array_equal(
            compile_model(again).rates(state), compile_model(model).rates(state)
        )
        assert len(model.to_yaml()) < 1000
    assert not model.parameters


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("suoth,east,0.1", "'suoth' in column 'home' is not a label of town"),
        ("south,,0.1", "an empty cell in column 'work'"),
        ("south,east,fast", "'fast' in column 'rate' is not a number"),
        ("south,east,", "a value is missing in column 'rate'"),
    ],
)
def test_a_bad_row_is_reported_with_its_file_and_line(tmp_path, line, message):
    with pytest.raises(cm.CompartmentalError, match=rf"routes\.csv:6: {message}"):
        load(tmp_path, routes=ROUTES + line + "\nnorth,east,1\n")


def test_a_bad_rate_is_reported_with_its_line(tmp_path):
    network = compile_model(load(tmp_path, routes=ROUTES + "west,east,-1\n"))
    with pytest.raises(cm.CompartmentalError, match=r"routes\.csv:6: the rate of 'travel\[S, 5\]'"):
        network.propensities(network.initial())


def test_a_bad_count_is_reported_with_its_line(tmp_path):
    text = TRAVEL + 'events:\n  go[k in routes]: {at: 1, move: "S[k.home] ->", count: k.rate}'
    with pytest.raises(cm.CompartmentalError, match=r"routes\.csv:6: `count` of event 'go' is -1"):
        load(tmp_path, text, ROUTES + "east,west,-1\n")
    with pytest.raises(
        cm.CompartmentalError, match=r"routes\.csv:2: at t = 1, event 'go' moves 0.1"
    ):
        cm.run(load(tmp_path, text), "ssa")


@pytest.mark.long
def test_columns_hold_dates_and_are_compared_with_labels(tmp_path):
    text = """
    start: 2024-01-01
    dimensions: {routes: {rows: routes.csv}}
    parameters: {level: 0}
    compartments: {X: 0}
    variables: {shown: level}
    events:
      dose[k in routes if k.kind == "first"]: {at: k.date, move: "-> X", count: k.doses_given}
      note[k in routes]: {at: k.date, set: {level: 10 * level + k.doses_given}}
    """
    rows = "date,kind,doses given\n14/01/2024,first,3\n02/01/2024,first,1\n02/01/2024,second,2\n"
    model = load(tmp_path, text, rows)
    for each in (model, cm.loads(model.to_yaml())):
        result = cm.run(each, times=[0, 1, 12, 13])
        assert result["X"].values.tolist() == [0, 1, 1, 4]
        assert result["shown"].values.tolist() == [0, 12, 12, 123]
    level = compile_model(model).settings_at([0, 1, 13])[:, 0]
    assert level.tolist() == [0, 12, 123]


@pytest.mark.parametrize("backend", ["ode", "discrete", "ssa", "chain-binomial", "tau-leap"])
def test_the_rows_of_one_instant_fire_in_the_order_of_the_file(backend):
    model = herds([(2, "c", "a", 1), (1, "a", "b", 10), (1, "b", "c", 10)])
    result = cm.run(model, backend, times=[1, 2]).squeeze()
    np.testing.assert_allclose(result["S"] + result["I"], [[0, 0, 10], [1, 0, 9]])
    np.testing.assert_allclose(result["I"].sum("herd"), 4)


def test_a_shortfall_is_reported_once_with_its_total():
    model = herds([(1, "b", "c", 2), (1, "a", "b", 13), (2, "b", "c", 10)])
    with pytest.warns(cm.CompartmentalWarning, match="come to 5 in all") as caught:
        result = cm.run(model, "ssa", runs=3)
    assert len(caught) == 1
    assert (result["S"][:, -1] == [0, 0, 6]).all()


def test_a_group_is_drawn_without_replacement():
    model = herds([(1, "a", "b", 5)])
    moved = cm.run(model, "ssa", runs=4000, seed=1, times=[1])["I"][:, 0, 1].values
    found = np.bincount(moved, minlength=6)
    assert stats.chisquare(found[:5], 4000 * stats.hypergeom.pmf(range(5), 10, 4, 5)).pvalue > 1e-4
    assert stats.chisquare(found, 4000 * stats.binom.pmf(range(6), 5, 0.4)).pvalue < 1e-4
    assert cm.run(model, times=[1])["I"][0, 1] == pytest.approx(2)
    exact = cm.run(model, "master", times=[1])
    assert exact["I_sd"][0, 1] == pytest.approx(stats.hypergeom.std(10, 4, 5))


@pytest.mark.long
def test_those_who_move_with_a_group_keep_their_stage():
    more = {"reactions": {"death[h in herd]": "I[h] -> @ I[h]"}, "stages": {"death": 3}}
    result = cm.run(herds([(1, "a", "b", 3)], **more), times=[2])
    assert result["I"].sum() == pytest.approx(4 * stats.gamma.sf(2, 3, scale=1 / 3), rel=1e-6)
    assert result["I"][0, 1] > 0


@pytest.mark.long
def test_a_count_is_drawn_across_the_dimensions_that_a_move_leaves_out():
    model = cm.loads("""
    dimensions: {age: [young, old]}
    compartments: {"S[age]": [30, 10], "V[age]": 0}
    events: {dose: {at: 1, move: S -> V, count: 8}}
    """)
    np.testing.assert_allclose(cm.run(model, times=[1])["V"][0], [6, 2])
    result = cm.run(model, "ssa", runs=20, seed=1, times=[1])
    assert (result["V"].sum("age") == 8).all()
    assert (result["S"] + result["V"] == [30, 10]).all()


@pytest.mark.parametrize(
    ("move", "message"),
    [
        ("-> cattle[k.dest]", "not clear where in cattle"),
        ("cattle[k.herd] -> cattle", "needs one subscript for each of: herd"),
        ("S[k.farm] ->", "has no column 'farm'"),
    ],
)
def test_a_move_must_say_where_each_individual_goes(move, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        herds([(1, "a", "b", 1)], move)


def test_a_trigger_sees_each_row_of_an_instant():
    """Herd b is full only between two rows. The many rows make events follow what they change."""
    rows = [(1, "a", "b", 10), (1, "b", "a", 10)] * 20
    alarm = {"alarm[h in herd]": {"when": "cattle[h] > 9", "set": {"seen[h]": "seen[h] + 1"}}}
    more = {"parameters": {"seen[herd]": 0}, "variables": {"shown[h in herd]": "seen[h]"}}
    result = cm.run(herds(rows, events=alarm, **more), times=[1])
    assert result["shown"][0].values.tolist() == [21, 20, 0]


def test_a_run_holds_nothing_for_each_row_and_can_be_resumed():
    def shuttle(count):
        return herds(
            [(3 * (k + 1) / count, *("ab", "ba")[k % 2], 1 + (k == 0)) for k in range(count)]
        )

    sizes = {len(compile_model(shuttle(count)).frame(compact=True)) for count in (300, 3000)}
    assert len(sizes) == 1
    model = shuttle(300)
    later = cm.run(model, resume=cm.run(model, until=1.5))
    np.testing.assert_allclose(later["S"][-1], cm.run(model)["S"][-1])
    np.testing.assert_allclose((later["S"] + later["I"])[-1], [9, 1, 0])


@pytest.mark.long
def test_many_dated_events_fire_in_order_of_time_in_every_case():
    events = {f"e{k}": {"at": f"abs({k} - shift)", "set": {"X": f"2 * X + {k}"}} for k in range(40)}
    model = cm.Model.from_dict(
        {"parameters": {"shift": 0}, "compartments": {"X": 0}, "events": events, "until": 40}
    )
    for shift in (0, 20):
        expected = 0
        for k in sorted(range(40), key=lambda k, shift=shift: abs(k - shift)):
            expected = 2 * expected + k
        assert cm.run(model, set={"shift": shift})["X"][-1] == expected


@pytest.mark.parametrize("idle_rows", [0, 50])
@pytest.mark.long
def test_an_intervention_may_run_over_rows(tmp_path, idle_rows):
    text = """
    dimensions: {town: [north, south], routes: {rows: routes.csv}}
    parameters: {"rate[town]": 1}
    compartments: {"X[town]": 1}
    reactions: {"decay[a in town]": "X[a] -> @ rate[a] * X[a]"}
    interventions:
      closure[k in routes]: {from: k.first, to: k.last, scale: {"rate[k.town]": k.factor}}
    """
    rows = "town,first,last,factor\nsouth,1,3,0.5\nsouth,2,4,0\n" + "north,5,6,2\n" * idle_rows
    model = load(tmp_path, text, rows)
    np.testing.assert_allclose(cm.run(model, until=4)["X"][-1], [math.exp(-4), math.exp(-1.5)])


def test_following_the_changes_fires_what_refreshing_everything_fires(monkeypatch):
    """Triggers read variables, totals and derived parameters, and set off one another."""
    random = np.random.default_rng(2)
    rows = [(random.integers(1, 3), *random.choice(list("abc"), 2), 3) for _ in range(60)]
    events = {
        "crowded[h in herd]": {"when": "load[h] > 1", "set": {"limit[h]": "limit[h] + 0.5"}},
        "relief[h in herd]": {"when": "twice[h] > 9", "move": "I[h] -> S[h]", "share": 0.5},
        "restock": {"when": "I < 3.5 and S > 0", "move": "-> I[a]", "count": "load[b]"},
        "cull[k in trades]": {"at": 2.5, "move": "cattle[k.dest] ->", "count": "load[k.dest] / 9"},
    }
    more = {
        "parameters": {"limit[herd]": 4, "twice[h in herd]": "2 * limit[h]"},
        "variables": {"load[h in herd]": "cattle[h] / limit[h]"},
    }
    results = []
    for fewest in (1, 10**6):
        monkeypatch.setattr(event_dependencies, "_FEWEST_FIRINGS", fewest)
        with pytest.warns(cm.CompartmentalWarning, match="fewer individuals"):
            results.append(cm.run(herds(rows, events=events, **more)))
    assert results[0]["I"][-1].sum() != pytest.approx(4)
    for name in ("S", "I", "load"):
        np.testing.assert_allclose(results[0][name], results[1][name], atol=1e-9)
