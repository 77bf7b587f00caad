"""Calendars, repeats, moves, interventions, groups, filters and defaults, as they are read."""

import datetime
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import compartmental as cm
from compartmental.files.nodes import from_python
from compartmental.plugin import compile_model
from compartmental.spec.calendar import to_time
from compartmental.spec.expansion import expanded
from compartmental.spec.model import Model, definition_of, extend
from compartmental.spec.values import Values, constants_in_order
from compartmental.times import Calendar

START = datetime.date(2020, 2, 1)
EVERYTHING = """
start: 2020-02-01
dimensions: {age: [young, old], town: {size: 3}}
groups: {ill: [E, I], people: [S, ill, R]}
parameters:
  t_open: 2020-06-01
  b1: 0.5
  beta: {times: [0, t_open - 7, 2020-07-01], values: [b1, b1 / 2, 0.3], interpolate: linear}
  warmth: {times: [2020-02-01, 2020-03-01], values: [1, 2]}
  C[age, age]: [[2, 1], [1, 2]]
  contact[a in age, b in age]: C[a, b] / spectral_radius(C)
  mu[people]: {I: 0.1, default: 0.01}
  seeds[town]: {values: {1: 5}, default: 0}
  near[p in town, q in town if p != q]: 1 / (1 + (p == q + 1))
compartments:
  S[age, town]: 100
  E[age, town]: 0
  I[a in age, p in town]: seeds[p]
  R[age, town]: 0
variables:
  fraction[X in (S, R)]: X / people
  burden: sum(mu[X] * X for X in people if X != S) + death
reactions:
  infection[a in age, p in town]: >
    S[a, p] -> E[a, p] @ beta * S[a, p] * sum(contact[a, b] * I[b, p] / people[b, p] for b in age)
  onset[a in age, p in town]: E[a, p] -> I[a, p] @ 0.7 * E[a, p]
  silent[a in age, p in town]: E[a, p] -> R[a, p] @ 0.3 * E[a, p]
  death[a in age, X in people, p in town]: X[a, p] -> @ mu[X] * X[a, p]
  travel[X in (S, R), a in age, p in town, q in town if near[p, q] > 0]:
    X[a, p] -> X[a, q] @ X[a, p]
events:
  birthday[X in people, a in age, p in town]:
    {every: 365, move: "X[a, p] -> X[a + 1, p]", share: 0.1}
  seed[p in town if p > 1]:
    {at: 2020-03-01, every: 7, until: t_open, move: "-> I[old, p]", count: 2}
  act: {when: infection > 500 and t < 2020-05-01, set: {b1: 0.1}}
interventions:
  lockdown: {from: 2020-03-15, to: t_open, scale: {beta: 0.4, "contact[young, young]": 0.2}}
  breaker[p in town]: {when: "I[p] > 50", lasts: 28, stop: "I[p] < 5", scale: {"seeds[p]": 0.5}}
stages: {onset: 3, silent: 3}
stage_shares: {E: {young: [1/2, 1/4, 1/4], old: [1, 0, 0]}}
noise: {infection: 0.1, death: 1/20}
infected: [ill]
until: 2020-08-31
"""


def value_at(model, name, times):
    definition = definition_of(model)
    values = Values(definition)
    values["t"] = np.array(times, float)
    return values.compute(constants_in_order(definition))[name] + np.zeros(len(times))


def test_every_new_key_survives_yaml_pickle_and_a_scenario():
    model = cm.loads(EVERYTHING)
    assert cm.loads(model.to_yaml()) == model == pickle.loads(pickle.dumps(model))
    assert extend(model, from_python({}, "scenario")) == model
    written = model.to_dict()
    assert written["until"] == "2020-08-31" and written["parameters"]["t_open"] == "2020-06-01"
    assert written["interventions"]["lockdown"]["from"] == "2020-03-15"
    assert "travel[X in (S, R), a in age, p in town, q in town if near[p, q] > 0]" in str(written)
    assert model.infected == ("E", "I")
    assert written["stage_shares"] == {"E": [[[0.5, 0.25, 0.25]] * 3, [[1, 0, 0]] * 3]}


def test_sections_merge_by_name_and_null_removes(tmp_path):
    (tmp_path / "base.yaml").write_text(EVERYTHING)
    (tmp_path / "top.yaml").write_text(
        "extends: base.yaml\nstart: 2020-01-01\ngroups: {ill: [I]}\nnoise: {death: null}\n"
        "interventions: {breaker: null, masks: {scale: {b1: 0.8}}}"
    )
    model = cm.load(tmp_path / "top.yaml")
    written = model.to_dict()
    assert list(written["interventions"]) == ["lockdown", "masks"]
    assert written["noise"] == {"infection": 0.1}
    assert written["groups"]["people"] == ["S", "I", "R"]
    assert model.parameters["t_open"] == 152


def test_a_date_is_the_days_since_the_start():
    model = cm.loads(EVERYTHING)
    assert (model.start, model.until, model.parameters["t_open"]) == (START, 212, 121)
    assert value_at(model, "warmth", [28, 29]).tolist() == [1, 2]
    assert cm.load("sir").start is None


@pytest.mark.parametrize(
    "day",
    [
        "2020-03-01",
        "2020/3/1",
        "2020–03–01",
        "2020-02-23 + 7",
        datetime.date(2020, 3, 1),
        datetime.datetime(2020, 3, 1),
        np.datetime64("2020-03-01", "ns"),
        pd.Timestamp("2020-03-01"),
        29,
    ],
    ids=repr,
)
def test_a_date_may_be_given_in_any_form(day):
    model = cm.loads("extends: sir\nstart: 2020-02-01\nparameters: {t0: 0}")
    assert model.with_values(t0=day).parameters["t0"] == to_time(day, START, "t0") == 29


def test_old_dates_and_times_of_day_are_not_arithmetic():
    model = cm.loads("extends: sir\nstart: 1666-06-18\nparameters: {t0: 1666-07-03T12:00}")
    assert model.parameters["t0"] == 15.5
    assert cm.loads(model.to_yaml()).parameters["t0"] == 15.5


def test_times_as_dates():
    dates = Calendar.of(START).dates([0, 29.5, -1, np.nan])
    expected = ["2020-02-01T00:00:00", "2020-03-01T12:00:00", "2020-01-31T00:00:00", "NaT"]
    assert [str(day) for day in dates] == expected
    assert [Calendar.of(START).day_text(time) for time in (29.9, np.inf)] == ["2020-03-01", "inf"]


def test_a_file_of_dates_counts_from_the_start_of_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.csv").write_text("date,m\n2020-02-11,1\n2020-02-21,3\n")
    model = cm.loads("extends: sir\nstart: 2020-02-01\nparameters: {m: {file: m.csv}}")
    assert value_at(model, "m", [10, 19.9, 20]).tolist() == [1, 1, 3]


@pytest.mark.parametrize("interpolate", ["step", "linear"])
@pytest.mark.parametrize("rows", [1, 2, 7])
def test_a_table_of_parameters_is_the_table_of_their_values(interpolate, rows):
    times, values = [3 * k + 1 for k in range(rows)], [(5 * k) % 7 + 1 for k in range(rows)]
    table = {"times": [f"{t} * one" for t in times], "values": [f"{v} * one" for v in values]}
    model = cm.Model.from_dict(
        {
            "parameters": {"one": 1, "b": table | {"interpolate": interpolate}},
            "compartments": {"X": "b"},
        }
    )
    at = np.arange(0, 25, 0.5)
    steps = np.array(values)[np.maximum(np.searchsorted(times, at, "right") - 1, 0)]
    expected = np.interp(at, times, values) if interpolate == "linear" else steps
    np.testing.assert_allclose(value_at(model, "b", at), expected, rtol=1e-14)
    assert model.with_values(one=2).compartments["X"] == 2 * values[0]


def test_the_first_time_of_a_table_may_be_defined_from_others():
    parameters = "{k: {times: [t0, 9], values: [1, 2]}, t0: t1 - 1, t1: t2 - 1, t2: 3}"
    model = cm.loads(f"extends: sir\nparameters: {parameters}")
    assert value_at(model, "k", [0, 9]).tolist() == [1, 2]
    with pytest.raises(cm.CompartmentalError, match="9 comes after 18"):
        compile_model(model).frames({"t2": [3, 20]})


def test_a_table_of_parameters_by_stratum():
    model = cm.loads(
        """
        dimensions: {d: [x, y, z]}
        parameters:
          k: 5
          b[d]: {times: [0, k], values: {x: [1, k], y: [2, 3]}, default: 2 * k}
        compartments: {X: 1}
        """
    )
    assert value_at(model, "b", [4, 5]).tolist() == [[1, 5], [2, 3], [10, 10]]
    assert cm.loads(model.to_yaml()) == model
    assert value_at(model.with_values(k=0), "b", [0])[:, 0].tolist() == [0, 3, 0]
    with pytest.raises(cm.CompartmentalError, match="-1 comes after 0"):
        model.with_values(k=-1)


def test_a_table_of_parameters_follows_events_and_takes_an_intervention():
    model = cm.loads(
        """
        parameters: {tc: 2, b: 0.1, k: {times: [0, tc, 4], values: [b, 0.3, 2 * b]}}
        compartments: {X: 5}
        reactions: {loss: X -> @ k * X}
        interventions: {half: {from: 1, scale: {k: 0.5}}}
        events: {end: {at: 4.5, set: {b: 0}}}
        """
    )
    hazard = 0.1 + (0.1 + 2 * 0.3 + 0.5 * 0.2) / 2
    assert float(cm.run(model, until=5)["X"][-1]) == pytest.approx(5 * np.exp(-hazard), rel=1e-7)
    with pytest.raises(cm.CompartmentalError, match="4 comes after 5"):
        compile_model(model).frames({"tc": [1, 5]})


def test_a_default_fills_the_strata_that_are_left_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "n.csv").write_text("d,n\nz,4\nx,2\n")
    model = cm.loads(
        """
        dimensions: {d: [x, y, z], kind: [default, other]}
        parameters:
          k: 7
          a[d]: {values: {y: 5}, default: 0}
          b[d, d]: {x: {y: 1}, default: k}
          c[d]: {file: n.csv, default: k + 1}
          e[kind]: {default: 1, other: 2}
        compartments: {X: 1}
        """
    ).with_values(k=8)
    found = {name: model.parameters[name].tolist() for name in "abce"}
    assert found == {
        "a": [0, 5, 0],
        "b": [[8, 1, 8], [8] * 3, [8] * 3],
        "c": [2, 9, 4],
        "e": [1, 2],
    }


def test_the_spectral_radius_follows_its_matrix():
    model = cm.loads(EVERYTHING)
    np.testing.assert_allclose(model.parameters["contact"], np.array([[2, 1], [1, 2]]) / 3)
    turned = model.with_values(C=[[0, 1], [4, 0]])
    np.testing.assert_allclose(turned.parameters["contact"], [[0, 0.5], [2, 0]])


def test_a_group_is_written_out_as_a_modeller_would():
    plain = Model(expanded(definition_of(cm.loads(EVERYTHING))))
    assert plain.reactions["death[I]"] == 'I[a, p] -> @ mu["I"] * I[a, p]'
    assert [name for name in plain.reactions if "travel" in name] == ["travel[S]", "travel[R]"]
    definition = definition_of(plain)
    assert [move.source.name for move in definition.events["birthday"].moves] == list("SEIR")
    assert list(definition.noise) == ["infection", *(f"death[{name}]" for name in "SEIR")]


def test_formulas_over_groups():
    definition = definition_of(cm.loads(EVERYTHING))
    values = Values(definition).compute(constants_in_order(definition))
    values["death"] = np.ones((2, 4, 3, 1))
    values.compute(["fraction", "burden"])
    assert values["fraction"][:, 0].tolist() == [600 / 610, 0]
    assert values["burden"][0] == 0.1 * 10 + 24
    assert values["near"][..., 0].tolist() == [[0, 1, 1], [0.5, 0, 1], [1, 0.5, 0]]


def test_no_new_word_is_reserved():
    words = "date every noise expected start groups move share count initial scale spectral_radius"
    model = cm.Model.from_dict(
        {
            "parameters": dict.fromkeys([*words.split(), "default", "loss"], 2),
            "compartments": {"X": " + ".join(words.split()) + " + default + loss"},
            "reactions": {"loss": "X -> @ loss * X"},
        }
    )
    assert model.compartments["X"] == 28


def test_a_label_in_quotes_is_neither_a_list_nor_a_filter():
    label = "a in (1, 2) if b"
    model = cm.Model.from_dict(
        {
            "dimensions": {"d": [label]},
            "compartments": {"X[d]": 1},
            "events": {"e": {"at": 1, "set": {f'X["{label}"]': 2}}},
        }
    )
    assert model.to_dict()["events"]["e"]["set"] == {f'X["{label}"]': 2}


def test_an_index_is_compared_with_a_label_that_is_a_number():
    model = cm.loads(
        """
        dimensions: {d: {size: 4}, year: [2019, 2021]}
        compartments:
          X[i in d]: (i == 1) + 10 * (i >= 3) + 100 * (2 != i)
          Y[y in year]: y == 2021
          Z[i in d]: sum(j == i + 1 for j in d) + 10 * sum(i - 1 > j for j in d)
        """
    )
    counts = {name: each.tolist() for name, each in model.compartments.items()}
    assert counts == {"X": [101, 0, 110, 110], "Y": [0, 1], "Z": [1, 1, 11, 20]}
    assert cm.loads(model.to_yaml()) == model
    assert model.with_values(**{"Z[2]": 7}).compartments["Z"].tolist() == [1, 7, 11, 20]


@pytest.mark.parametrize(
    "older", ["old: I[old] -> @ I[old]", "old[a in age if a > young]: I[a] -> @ I[a]"]
)
def test_strata_may_have_different_numbers_of_stages(older):
    model = cm.loads(
        f"""
        dimensions: {{age: [young, old]}}
        compartments: {{"I[age]": 1}}
        reactions:
          young: I[young] -> @ I[young]
          {older}
        stages: {{young: 2, old: 3}}
        """
    )
    left = cm.run(model, until=1)["I"].isel(time=-1)
    np.testing.assert_allclose(left, [(1 + 2) * np.exp(-2), (1 + 3 + 4.5) * np.exp(-3)], rtol=1e-6)


def test_the_micro_sign_is_the_letter_mu():
    micro, mu = "\u00b5", "\u03bc"
    model = cm.loads(f"parameters: {{{micro}: 1}}\ncompartments: {{X: 2 * {mu}}}")
    assert eval(f"model.with_values({micro}=4)", {"model": model}).compartments["X"] == 8


SIR = "extends: sir\n"
DATED = SIR + "start: 2020-02-01\n"
AGE = "dimensions: {d: [3, 1]}\nparameters: {'C[d, d]': 1}\ncompartments: {'X[d]': 1, Y: 1}\n"
MISTAKES = [
    (SIR + "until: 2020-03-01", "2:8", "`start: 2020-02-01`"),
    (SIR + "start: 1/2/2020\nuntil: 2020-03-01", "2:8", "year first"),
    (DATED + "until: 2020-02-30", "3:8", "no date 2020-02-30"),
    (DATED + "until: 01/03/2020", "3:8", "year, month and day"),
    (DATED + "until: 1 March 2020", "3:10", "'1 March 2020' is a date"),
    (DATED + "until: Mar 1, 2020", "3:12", "'Mar 1, 2020' is a date"),
    (DATED + "until: 2020-03", "3:8", "'2020-03' looks like a date"),
    (DATED + "until: 2020-01-01", "3:8", "after `start`"),
    (DATED + "events: {e: {at: 2020-01-01, move: -> I}}", "3:13", "at time -31 (2020-01-01)"),
    (DATED + "events: {e: {every: 2020-03-01, move: -> I}}", "3:13", "is the date 2020-03-01"),
    (SIR + "events: {e: {every: 0, move: -> I}}", "2:13", "`every` of event 'e' is 0"),
    (SIR + "events: {e: {every: I, move: -> I}}", "2:21", "`every` uses 'I'"),
    (SIR + "events: {e: {every: 1, when: I > 1, move: -> I}}", "2:30", "`every` or `when`"),
    (SIR + "events: {e: {at: 1, until: 5, move: -> I}}", "2:28", "goes with `every`"),
    (SIR + "events: {e: {at: 1, move: S -> V}}", "2:32", "'V' is not a compartment"),
    (SIR + "events: {e: {at: 1, move: 2 S -> R}}", "2:27", "at most one individual"),
    (SIR + "events: {e: {at: 1, move: S -> R @ 3}}", "2:34", "`share` or `count` says"),
    (SIR + "events: {e: {at: 1, move: S -> R, share: 10}}", "2:13", "from 0 to 1"),
    (SIR + "events: {e: {at: 1, move: S -> R, count: -1}}", "2:13", "turn the arrow"),
    (SIR + "events: {e: {at: 1, move: -> R, share: 1}}", "2:40", "nobody to take a share"),
    (SIR + "events: {e: {at: 1, move: S -> R, share: 1, count: 1}}", "2:52", "`share` or `count`"),
    (SIR + "events: {e: {at: 1, move: S -> R, set: {S: 1}}}", "2:41", "Make two events"),
    (SIR + "events: {e: {at: {from: 1, to: 2}, set: {beta: 1}}}", "2:18", "use `interventions`"),
    (SIR + "events: {e: {at: 1, to: 2, set: {beta: 1}}}", "2:21", "unknown key 'to'"),
    (SIR + "interventions: {i: {from: 1}}", "2:20", "scales nothing"),
    (SIR + "interventions: {i: {until: 1, scale: {beta: 0}}}", "2:21", "Write `to`"),
    (SIR + "interventions: {i: {from: 2, to: 1, scale: {beta: 0}}}", "2:34", "never in force"),
    (SIR + "interventions: {i: {lasts: 2, scale: {beta: 0}}}", "2:28", "goes with `when`"),
    (SIR + "interventions: {i: {scale: {S: 0}}}", "2:29", "scales parameters"),
    (SIR + "interventions: {i: {scale: {beta: -1}}}", "2:20", "`scale` of intervention 'i' is -1"),
    (SIR + "interventions: {i: {scale: {beta: I}}}", "2:35", "belongs in the rate"),
    (SIR + "interventions: {S: {scale: {beta: 0}}}", "2:17", "in both `compartments`"),
    (SIR + "stage_shares: {I: [1, 0]}", "2:19", "compartments that have stages"),
    (SIR + "stages: {recovery: 2}\nstage_shares: {I: [1, 1]}", "3:19", "2 shares that add up"),
    (SIR + "noise: {beta: 1}", "2:15", "`noise` names reactions"),
    (SIR + "noise: {infection: -1}", "", "`noise` of reaction 'infection' is -1"),
    (SIR + "initial: {S: 1}", "2:10", "go under `compartments`"),
    (SIR + "groups: {g: [S, V]}", "2:17", "'V' is not a compartment"),
    (SIR + "groups: {g: [S, I]}\nreactions: {r: g -> @ g}", "3:16", "Put `X in g` in the key"),
    (SIR + "groups: {g: [S]}\nparameters: {k: g}", "3:17", "its size at the start"),
    (SIR + "reactions:\n  r[X in (S, V)]: X -> @ X", "3:5", "'V' is not a compartment"),
    (SIR + "reactions:\n  r[X in (S), Y in (I)]: X -> Y @ X", "3:26", "both run over groups"),
    (SIR + "events:\n  e[X in (S, I)]: {when: X > 1, move: X ->}", "3:19", "all of its group"),
    (SIR + "parameters: {k: infection}", "2:17", "Move 'k' to `variables`"),
    (SIR + "parameters: {k: {times: [0, I], values: [1, 2]}}", "2:29", "Move 'k' to `variables`"),
    (SIR + "parameters: {k: spectral_radius(beta)}", "2:33", "square matrix"),
    (
        SIR + "reactions: {die: I -> @ I}\nstages: {recovery: 2, die: 3}",
        "2:18",
        "share one wait",
    ),
    (AGE + "reactions:\n  r[Z in (X, Y), a in d]: Z[a] -> @ Z[a]", "5:27", "'Y' has no strata"),
    (AGE + "reactions:\n  r[a in d if Y > 0]: X[a] -> @ X[a]", "5:15", "condition in the rate"),
    (
        AGE + "reactions:\n  r[a in d]: X[a] -> @ X[a]\n  s: X[1] -> @ X[1]\nstages: {r: 2, s: 3}",
        "6:6",
        "'r' divides 'X' into 2 stages",
    ),
    (AGE + "variables:\n  v[a in d]: a == 2", "5:14", "neither an index nor a label"),
    (AGE + "variables:\n  v[a in d]: a < 3", "5:14", "not rising numbers"),
    (
        AGE + "variables: {v: spectral_radius(C)}\ninterventions: {i: {scale: {C: 0}}}",
        "4:32",
        "a matrix that nothing changes",
    ),
    (SIR + "parameters: {k: {times: [j, 9], values: [1, 2]}, j: k}", "2:", "in terms of itself"),
    (SIR + "parameters: {k: {times: [j, 9], values: [1, 2]}, j: 0/0}", "2:53", "'j' is nan"),
    (DATED + "parameters: {births: 1200/12/30}", "3:22", "over 100 years from `start`"),
    (
        AGE + "reactions:\n  r[a in d]: X[a] -> @ X[a]\nstages:\n  r[a in d if a == 1]: 2",
        "7:3",
        "`stages` has no filter",
    ),
    (
        AGE + "events: {e: {at: 1, set: {'X[3]': 5, 'X[a in d if a == 1]': 6}}}",
        "4:38",
        "would undo the 'X' above",
    ),
    (
        SIR + "events:\n  e[X in (S, I)]: {at: 1, set: {R: R + X, X: 0}}",
        "3:33",
        "gives 'R' a value for each 'X'",
    ),
    (
        AGE + "events:\n  e[a in d]: {at: 1, move: 'X[a] ->', set: {Y: 'Y + X[a]'}}",
        "5:45",
        "gives 'Y' a value for each 'a'",
    ),
    (SIR + "variables: {v: 'delay(I, 7)'}", "2:17", "compartment with `stages`"),
    (SIR + "variables: {v: poisson(I)}", "2:16", "draws no random numbers"),
    (SIR + "variables: {v: max(I)}", "2:16", "an outcome of a study"),
]


@pytest.mark.parametrize(("text", "where", "message"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_mistake(text, where, message):
    with pytest.raises(cm.CompartmentalError, match=re.escape(message)) as caught:
        cm.loads(text)
    problem = next(p for p in caught.value.problems if message in str(p))
    assert problem.place and problem.remedy
    assert str(problem).startswith(f"<text>:{where}") or not where


@pytest.mark.parametrize(
    ("time", "setting", "message"),
    [
        ("9999-12-31", "dates: months", "out of range"),
        ("0001-01-01", "dates: sunday-weeks", "out of range"),
        ("5", "start: .inf", "`start` is infinite"),
    ],
)
def test_times_of_a_file_beyond_the_calendar(tmp_path, monkeypatch, time, setting, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "k.csv").write_text(f"time,k\n{time},1\n")
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.loads(DATED + f"parameters: {{k: {{file: k.csv, {setting}}}}}")
