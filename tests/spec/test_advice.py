"""Models that probably mislead get a warning with a remedy, and their sound neighbours get none."""

import math
import re
import warnings

import pytest

import compartmental as cm


def outbreak(*rules, infection="S -> I", more="", infected="I"):
    lines = [f"infection: {infection} @ 0.5 * S * I / N", "recovery: I -> R @ I / 4", *rules]
    return (
        "compartments: {S: 990, I: 10, R: 0, C: 0}\n"
        f"infected: [{infected}]\n{more}\nreactions:\n  " + "\n  ".join(lines)
    )


def phases(force, *rules, infected="E, I"):
    lines = ["infection: S -> E @ force * S", "latency: E -> P @ E", "recovery: I -> R @ I", *rules]
    return (
        "compartments: {S: 990, E: 10, P: 0, Q: 0, I: 0, R: 0}\n"
        f"variables: {{force: {force}}}\ninfected: [{infected}]\nreactions:\n  "
        + "\n  ".join(lines)
    )


def importing(rate, variables=""):
    return f"extends: sir\nvariables: {{{variables}}}\nreactions:\n  arrival: -> I @ {rate}"


def ageing(change, stages=3):
    return f"""
    dimensions: {{age: [young, old]}}
    compartments: {{"I[age]": 100}}
    reactions:
      recovery[a in age]: I[a] -> @ I[a]
    stages: {{recovery: {stages}}}
    events: {{birthday: {{at: 1, {change}}}}}
    """


def measures(*events):
    listed = "".join(f"  e{k}: {{{event}}}\n" for k, event in enumerate(events))
    return f"extends: sir\nparameters: {{R0: 2, beta: R0 * gamma}}\nevents:\n{listed}"


def by_stratum(change):
    return ageing(change, 1).replace("birthday", '"birthday[a in age]"')


IN_TURN = 'set: {"I[a]": "I[a] / 2 + I[a - 1] / 2"}'
SHIFT = 'set: {"I[a in age]": "I[a] / 2 + I[a - 1] / 2"}'
HALVE, VARIANT = "set: {beta: beta / 2}", "set: {R0: 3}"
ONSET = "onset: P -> I @ P"
MISLEADING = {
    "a gap in the infected": (phases("(P + I) / N", ONSET), "Add 'P': `infected: [E, P, I]`"),
    "a gap with a branch": (phases("P + Q + I", ONSET, "silent: P -> Q @ P"), "[E, P, Q, I]"),
    "a gap of two": (
        phases("(P + Q + I) / N", "on: P -> Q @ P", "onset: Q -> I @ Q"),
        "Add 'P' and 'Q'",
    ),
    "a counter": (outbreak(infection="S -> I + C"), "'infection' is that reaction's count"),
    "a counter written first": (outbreak(infection="S -> C + I"), "'C' is part of `N`"),
    "a counter with its own rule": (outbreak("tally: -> C @ I / 4"), "N: [S, I, R]"),
    "a counter that decays": (outbreak("out: C -> @ C", infection="S -> I + C"), "'C' is part"),
    "a reservoir in N": (outbreak("shed: I -> I + C @ I", "decay: C -> @ C"), "'C' is part"),
    "an infected reservoir": (
        outbreak("shed: -> C @ 2 * I", more="parameters: {N: 1000}", infected="I, C"),
        "their own reaction, such as 'infection'",
    ),
    "a shift of stages": (ageing(SHIFT), "`move: I[a - 1] -> I[a]`"),
    "a shift by label": (ageing('set: {"I[old]": "I[old] + I[young]"}'), "first stage"),
    "strata that read each other": (by_stratum(IN_TURN), "`snapshot: true`"),
    "strata that read their total": (by_stratum('set: {"I[a]": I / 2}'), "fire in turn"),
    "a wiped measure": (measures(f"at: 10, {HALVE}", f"at: 20, {VARIANT}"), "`interventions`"),
    "a wiped trigger": (measures(f"when: I > 9, {HALVE}", f"at: 20, {VARIANT}"), "is lost"),
    "a value that an intervention wipes": (
        measures("at: 10, set: {beta: 0.1}") + "interventions: {i: {to: 20, scale: {R0: 0.5}}}",
        "lost when intervention 'i'",
    ),
    "an instant": (importing("if(t == 5, 100, 0)"), "add an event"),
    "weekly instants": (importing("100 * (mod(t, 7) == 0)"), "single instants"),
    "an instant in a variable": (importing("on", "day: 7 * t, on: day == 5"), "`day == 5`"),
}
SOUND = {
    "no gap in the infected": phases("(P + I) / N", ONSET, infected="E, P, I"),
    "waning and importation": outbreak("waning: R -> S @ R", "import: S -> I @ 0.01 * S"),
    "relapse": outbreak("relapse: R -> I @ R"),
    "relapse and a total written out": phases(
        "(I + 1) / (S + E + P + I + R)", ONSET, "relapse: R -> I @ R", infected="E, P, I"
    ),
    "reinfected carriers": phases("(P + I) / N", "again: P -> I @ force * P"),
    "N is a parameter": outbreak(infection="S -> I + C", more="parameters: {N: 1000}"),
    "N is a group": outbreak(infection="S -> I + C", more="groups: {N: [S, I, R]}"),
    "a continuous counter": outbreak(infection="S -> I + C", more="continuous: [C]"),
    "deaths": outbreak("death: I -> C @ I"),
    "vaccinated births": outbreak("birth: -> C @ 0.01 * N", "death: C -> @ 0.01 * C"),
    "births with immunity": outbreak("birth: R -> R + C @ R", "waning: C -> S @ C"),
    "infected births": outbreak("birth: -> C @ I", "onset: C -> I @ C", infected="I, C"),
    "a fractional split": outbreak("split: I -> 0.8 R + 0.2 C @ I", infected="I, C"),
    "imported carriers": outbreak("arrival: -> C @ 1", "clearance: C -> @ C", infected="I, C"),
    "a split that rounds up": outbreak("split: I -> 0.2 C + 0.8 R @ I", infected="I, C"),
    "a shift without stages": ageing(SHIFT, 1),
    "strata with a snapshot": by_stratum(f"{IN_TURN}, snapshot: true"),
    "strata that read themselves": by_stratum('set: {"I[a]": "I[a] / 2"}'),
    "a move": ageing('move: "I[young] -> I[old]"'),
    "new cases": ageing('set: {"I[old]": "I[old] + 5"}'),
    "a measure after the variant": measures(f"at: 30, {HALVE}", f"at: 20, {VARIANT}"),
    "a variant that never comes": measures(f"at: 10, {HALVE}", f"at: .inf, {VARIANT}"),
    "a factor on top": measures(f"at: 9, {HALVE}")
    + "interventions: {i: {to: 20, scale: {beta: 2}}}",
    "a new value": measures("at: 10, set: {beta: 0.1}", f"at: 20, {VARIANT}"),
    "a whole day": importing("if(floor(t) == 5, 100, 0)"),
    "a weekday": importing("mod(day, 7) == 0", "day: floor(t)"),
    "a day by its remainder": importing("t - mod(t, 1) == 5"),
    "a level stretch": importing("max(0, t - 5) == 0"),
    "a count": importing("I == 0"),
}


@pytest.mark.parametrize("name", MISLEADING)
def test_a_misleading_model_gets_one_warning(name):
    text, message = MISLEADING[name]
    with pytest.warns(cm.CompartmentalWarning, match=re.escape(message)) as caught:
        cm.loads(text)
    (warning,) = caught
    assert re.match(r"<text>:\d+:\d+", str(warning.message))


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_model_gets_none(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cm.loads(SOUND[name])
    assert [str(each.message) for each in caught] == []


def test_a_group_called_n_keeps_a_counter_out_of_the_rates():
    """The size solves z = 1000 - 990 exp(-2 z / 1000)."""
    result = cm.run(cm.loads(SOUND["N is a group"]), "ode", until=400)
    assert float(result["final_size"]) == pytest.approx(800.204, abs=1e-2)


def test_with_a_snapshot_all_strata_see_the_state_before():
    model = cm.loads(SOUND["strata with a snapshot"]).with_values(I=[100, 0])
    assert cm.run(model, times=[1])["I"].values.ravel() == pytest.approx([50 / math.e] * 2, 1e-5)
