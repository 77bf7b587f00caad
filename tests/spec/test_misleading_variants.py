"""Variants that would silently give a wrong number get a warning or a refusal."""

import numpy as np
import pytest

import compartmental as cm

ENDEMIC = """
start: 2020-01-01
parameters: {beta: 0.4, begins: 2005-01-01}
compartments: {S: 9990, I: 10}
reactions: [S -> I @ beta * S * I / N, I -> S @ 0.2 * I]
interventions: {control: {from: begins, scale: {beta: 0.75}}}
initial: equilibrium
"""
WATER = """
compartments: {S: 9999, I: 1, R: 0, W1: 0, W2: 0}
reactions:
  infection: S -> I @ S * (W1 + W2) / 1e6
  recovery: I -> R @ I / 5
  shed: -> W1 @ 10 * I
  age: W1 -> W2 @ 5 * W1
  decay: W2 -> @ W2 / 30
infected: [I, W1, W2]
"""
LOCKDOWN = """
extends: sir
parameters: {opens: 40}
interventions: {lockdown: {from: 20, to: opens, scale: {beta: 0.5}}}
"""


def two_moves(first, second, time=1):
    return f"""
    compartments: {{H: 1000, Sick: 0, D: 0}}
    events:
      first: {{every: 1, move: {first}, share: 0.5, snapshot: true}}
      second: {{at: {time}, every: 1, move: {second}, share: 0.5, snapshot: true}}
    """


def boosting(more):
    return f"extends: sirs\nstages: {{waning: 3}}\n{more}"


def treatment(rate, stages=3):
    return f"""
    parameters: {{beds: 5}}
    compartments: {{I: 100, R: 0}}
    variables: {{in_bed: "min(I, beds)"}}
    reactions: {{treat: "I -> R @ {rate}"}}
    stages: {{treat: {stages}}}
    """


MISLEADING = {
    "a count that leaves N behind": (
        "extends: seir\ncompartments: {S: 9999}",
        "'N' is 100.*10,000",
    ),
    "fewer people than N": ("extends: sir\ncompartments: {S: 9}", "add up to 10\n"),
    "a new compartment of people": (
        "extends: sir\ncompartments: {V: 50}\nreactions: [V -> S @ V]",
        "with the new 'V'",
    ),
    "an equilibrium before an old intervention": (ENDEMIC, "in force since 2005-01-01"),
    "a reservoir of two states": (WATER + "groups: {N: [S, I, R]}", "count 'W[12]' as people"),
    "a continuous reservoir": (WATER + "continuous: [W1, W2]", "such as 'infection'"),
    "chained snapshots": (two_moves("H -> Sick", "Sick -> D"), "Put 'second' above 'first'"),
    "snapshots of one source": (two_moves("H -> Sick", "H -> D", 3), "a share of H as event"),
    "a boost by a reaction": (boosting("reactions: {boost: R -> R @ R}"), "'boost' has no effect"),
    "a boost by a move": (boosting("events: {boost: {at: 1, move: R -> R}}"), "has no effect"),
    "a period that ends too soon": (LOCKDOWN.replace("40", "10"), r"`to` \(10\) comes before"),
    "repeats that end too soon": (
        "extends: sir\nevents: {dose: {at: 30, every: 7, until: 14, move: S -> R}}",
        r"`until` \(14\) comes before",
    ),
}
CORRECT = {
    "N with its counts": "extends: seir\nparameters: {N: 10_000}\ncompartments: {S: 9999}",
    "the immune left out": "extends: sir\ncompartments: {S: 0.3 * N}",
    "another species": "extends: sir\ncompartments: {M: 5000}\nreactions: [M -> @ M]",
    "an intervention that begins with the run": ENDEMIC.replace("2005", "2020"),
    "a reservoir that is not listed": WATER.replace("[I, W1, W2]", "[I]\ncontinuous: [W1, W2]"),
    "snapshots in the safe order": two_moves("Sick -> D", "H -> Sick"),
    "snapshots at different times": two_moves("H -> Sick", "Sick -> D", 0.5),
    "a loop that is counted": boosting("reactions: {test: R -> R @ R}\nvariables: {cost: test}"),
    "a period of length 0": LOCKDOWN.replace("40", "20"),
    "a capacity without stages": treatment("in_bed", 1),
    "a capacity that is never reached": treatment("min(I, 1e9)"),
    "a rate per head that falls": treatment("0.1 * I + in_bed"),
    "an infection with stages": treatment("I * R / (I + R)"),
}


@pytest.mark.parametrize("name", MISLEADING)
def test_a_misleading_model_gets_a_warning(name):
    text, message = MISLEADING[name]
    with pytest.warns(cm.CompartmentalWarning, match=message):
        cm.loads(text)


@pytest.mark.parametrize("name", CORRECT)
def test_a_correct_model_gets_none(name, recwarn):
    cm.loads(CORRECT[name])
    assert not recwarn.list


@pytest.mark.parametrize(
    ("text", "key", "value", "message"),
    [
        ("extends: seir", "S", 9999, "'N' is 100"),
        (LOCKDOWN, "opens", 10, "comes before"),
        (ENDEMIC.replace("2005", "2021") + "until: 9", "begins", -5, "since 2019-12-27"),
    ],
)
def test_a_new_value_gets_the_same_warning(text, key, value, message, tmp_path):
    model = cm.loads(text)
    with pytest.warns(cm.CompartmentalWarning, match=message):
        model.with_values(**{key: value})
    for change in ({"scenarios": {"new": {key: value}}}, {"sweep": {key: [99, value]}}):
        with pytest.warns(cm.CompartmentalWarning, match=message) as caught:
            cm.study({"model": model, "outcomes": {"most": "max(I)"}, **change}, workers=1)
        assert len(caught) == 1


@pytest.mark.parametrize(
    "rate", ["min(I, 5)", "in_bed", "if(I > 5, 5, I)", "5 * I / (1 + I)", "5 * (1 - exp(-I))"]
)
def test_stages_on_a_capacity_are_refused(rate):
    with pytest.raises(cm.CompartmentalError, match="'treat' cannot have stages.*at most 5,"):
        cm.loads(treatment(rate))


def test_a_capacity_that_a_new_value_brings_is_refused():
    unlimited = cm.loads(treatment("in_bed").replace("beds: 5", "beds: .inf"))
    with pytest.raises(cm.CompartmentalError, match="at most 7,"):
        unlimited.with_values(beds=7)


def herd(event, force="0.02 * phi"):
    return cm.loads(f"""
    parameters: {{phi: 0, beta: 0.3, dose: 2 * phi}}
    compartments: {{S: 100, I: 10}}
    reactions: {{infection: S -> I @ ({force}) * S, recovery: I -> S @ 0.1 * I}}
    events: {{daily: {{every: 1, {event}}}}}
    infected: [I]
    """)


@pytest.mark.parametrize(
    "model",
    [
        herd("set: {phi: 0.9 * phi + I / N}"),
        herd("set: {phi: I / N}", "beta * I / N + dose"),
        herd("move: S -> I, share: 0.2 * I / N"),
    ],
)
def test_there_is_no_reproduction_number_where_an_event_transmits(model):
    for function in (cm.reproduction_number, cm.outbreak_probability):
        with pytest.raises(cm.CompartmentalError, match="event 'daily'"):
            function(model)


def test_an_event_that_responds_to_the_cases_leaves_the_reproduction_number():
    model = herd("set: {beta: 0.3 * exp(-I)}", "beta * I / N")
    assert cm.reproduction_number(model) == pytest.approx(3)


@pytest.mark.parametrize("backend", ["ode", "ssa", "discrete"])
def test_an_event_that_repeats_without_end_is_refused_by_name(backend):
    text = "compartments: {X: 0}\nevents: {drip: {every: 1e-9, move: -> X}}\n"
    with pytest.raises(cm.CompartmentalError, match="'drip' would fire 1e.11 times"):
        cm.loads(text + "until: 100")
    with pytest.raises(cm.CompartmentalError, match="'drip' would fire 1e.10 times"):
        cm.run(cm.loads(text), backend, until=10)
    assert np.isfinite(cm.loads(text.replace("move", "until: 1e-6, move") + "until: 100").until)
