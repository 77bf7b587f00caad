"""Threads, limits and errors."""

import os
import re
import signal
import threading

import numpy as np
import pytest
import xarray as xr

import compartmental as cm
from compartmental_plugins.final_size import cost_estimate, records, solve, sweep
from compartmental_plugins.final_size.options import FinalSizeOptions
from compartmental_plugins.final_size.records import Status, Tally
from tests.plugins.final_size.twins import Toy


@pytest.fixture
def sweeps(monkeypatch):
    """The sweeps of the runs that follow, whose trial is cut short."""
    made, run = [], solve._run
    monkeypatch.setattr(solve, "_run", lambda found: (made.extend(found), run(found)))
    for module in (solve, cost_estimate):
        monkeypatch.setattr(module, "TRIAL", 1e8)
    monkeypatch.setattr(cost_estimate, "_TRIAL_SHARE", 0)
    return made


def refusal(model, match, **options):
    with pytest.raises(cm.CompartmentalError, match=match) as caught:
        cm.run(model, "final-size", **options)
    return str(caught.value)


@pytest.mark.parametrize(("name", "population"), [("seir", 700), ("siqr", 400)])
def test_threads_do_not_change_a_bit(name, population, monkeypatch):
    monkeypatch.setattr(sweep, "available_threads", lambda: 3)
    one, several = (cm.run(name, "final-size", set={"N": population}, threads=n) for n in (1, 3))
    xr.testing.assert_equal(one, several)


@pytest.mark.parametrize("seconds", [{1: 1.0, 4: 0.4}, {1: 1.0, 4: 3.0}])
def test_threads_are_kept_only_while_they_are_faster(seconds):
    team, used = sweep.ThreadTuner(4), []
    for _ in range(120):
        used.append(team.threads)
        team.report(sweep.PERIOD, seconds[team.threads])
    assert 5 < used.count(max(seconds, key=seconds.get)) < 15


def test_a_thread_with_an_outgrown_store_gets_no_work(sweeps):
    cm.run("sir", "final-size")
    old = sweeps[0].store
    for request in (Status.NEEDS_ROWS, Status.NEEDS_STATES, Status.NEEDS_SIZES):
        assert not np.shares_memory(records.enlarged(old, request, 5000).mailboxes, old.mailboxes)


@pytest.mark.parametrize(
    ("name", "dimensions"),
    [("sir", [1]), ("seir", [2]), ("siqr", [2, 1]), ("sis", [1]), ("sirs", [2]), ("si", [0, 0])],
)
def test_levels_have_no_more_dimensions_than_they_need(name, dimensions, sweeps, monkeypatch):
    monkeypatch.setattr(solve, "_MOST_LISTED", 1)
    cm.run(name, "final-size", set={"N": 5})
    assert [each.cost.layout.dimension for each in sweeps] == dimensions


def test_the_forecast_for_rio_is_right_and_within_the_default_limits(sweeps):
    message = refusal("rio_covid", "`ssa`.*`max_work`", max_work=1e11)
    estimate = float(re.search(r"about (\S+) transitions", message)[1])
    assert estimate == pytest.approx(2 * 8.6 * 17_366_189**1.5, rel=0.4)
    assert estimate < FinalSizeOptions().max_work / 1.5
    assert sweeps[0].store.tally[Tally.WORK] < 3e8


@pytest.mark.parametrize(
    ("name", "population", "options", "match"),
    [
        ("sir", 1e9, {}, r"about \S+ transitions.*\n.*`ssa`.*`max_work`"),
        ("seir", 1e9, {}, "the exact final size would take"),
        (
            "sir",
            1e6,
            {"peak": True},
            "the distribution of the peak would take.*2 dimensions\n.*Without `peak`",
        ),
        ("sir", 1e9, {"max_work": 1e18, "max_memory": 2}, r"about \S+ GB.*\n.*`ssa`.*`max_memory`"),
        ("seir", 200_000, {"max_memory": 0.001}, "`max_memory`"),
        ("sis", 100, {}, r'probability 0.489.*\n.*`ssa`.*hitting_time\("I == 0"\)'),
        ("sis", 300, {}, r'not falling.*\n.*markov_chain\(model\).hitting_time\("I == 0"\)'),
        ("sirs", 10_000, {}, "goes on with probability 0.5.*\n.*`ssa`"),
        ("sir_vital", 1000, {}, "goes on with probability.*\n.*`ssa`"),
    ],
)
def test_hopeless_work_is_refused_after_the_trial(name, population, options, match, sweeps):
    refusal(name, match, set={"N": population}, **options)
    assert max(each.store.tally[Tally.WORK] for each in sweeps) < 3e8


@pytest.mark.parametrize(
    "rules",
    [["-> I @ 1", "I -> @ I"], ["I -> 2 I @ 2 * I", "I -> @ I"], ["I -> 2 I @ I"]],
    ids=["importation for ever", "supercritical", "pure birth"],
)
def test_an_infinite_size_is_refused(rules, sweeps):
    refusal(Toy({"I": 1}, ["I"], rules).model(), "not falling", duration=False)


@pytest.mark.parametrize(
    ("name", "limit", "match"),
    [
        ("seir", {"max_work": 3e7}, "2 dimensions"),
        ("siqr", {"max_work": 3e7}, "2 dimensions"),
        ("seir", {"max_memory": 0.001}, "of memory"),
    ],
)
def test_the_size_is_given_where_the_duration_is_too_much(name, limit, match):
    with pytest.warns(cm.CompartmentalWarning, match=f"no `expected_duration`.*{match}") as caught:
        result = cm.run(name, "final-size", set={"N": 8000}, **limit)
    assert len(caught) == 1
    xr.testing.assert_equal(result, cm.run(name, "final-size", set={"N": 8000}, duration=False))


def test_a_refusal_names_the_condition_that_would_make_it_cheap():
    model = cm.loads("extends: seir\nreactions: {recovery: 'I -> R @ gamma * min(I, 5000)'}")
    condition = "one at a time.*the rate of 'recovery' is not a positive constant times I"
    refusal(model, f"2 dimensions\n.*\n.*{condition}", set={"N": 8000}, max_work=3e7)


def test_a_limit_that_is_met_can_be_raised():
    refusal("sir", "max_work", set={"N": 3000}, max_work=1e6)
    assert cm.run("sir", "final-size", set={"N": 3000}, max_work=1e7).lost_mass < 1e-15


def test_a_large_population_with_a_small_outbreak_is_cheap():
    result = cm.run("sir", "final-size", set={"N": 1e12, "beta": 0.125}, max_work=1e7)
    assert float(result.probability @ result["size"]) == pytest.approx(2, rel=1e-9)


def test_the_tolerance_bounds_what_a_cycle_leaves():
    result = cm.run("sis", "final-size", set={"N": 20}, tolerance=1e-4, duration=False)
    assert 1e-6 < result.lost_mass <= 1e-4
    assert float(result.probability.sum() + result.lost_mass) == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    ("rate", "fault"),
    [
        ("(3.5 - I) * I", r"negative \(-2\) where S = 96, I = 4\n"),
        ("I / (S - 97)", "infinite where S = 97, I = 3\n"),
        ("sqrt(2 - I) * I", r"not a number \(NaN\) where S = 97, I = 3\n"),
    ],
)
def test_a_bad_rate_names_the_reaction_and_the_state(rate, fault):
    # The rate of `fine` would hide a negative one in their sum, as the two have one effect.
    reactions = {"infection": "S -> I @ S * I", "fine": "I -> Q @ 9 * I", "odd": f"I -> @ {rate}"}
    model = {"compartments": {"S": 99, "I": 1, "Q": 0}, "reactions": reactions, "infected": ["I"]}
    refusal(cm.Model.from_dict(model), f"the rate of 'odd' is {fault}")


@pytest.mark.parametrize(
    ("values", "fault"),
    [({"gamma": -1}, "'recovery' is negative"), ({"beta": 1e308}, "'infection' is infinite")],
)
def test_a_bad_value_is_found_in_a_plain_rate(values, fault):
    refusal("sir", fault, set=values | {"I0": 20})


def test_time_and_events_are_refused_by_name():
    refusal("seasonal_seir", "depend on time")


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to itself")
def test_ctrl_c_stops_the_threads(sweeps, monkeypatch):
    review, sent = cost_estimate.CostEstimate.review, []

    def interrupt(self, store):
        if self.checkpoints[-1].work > 5e7 and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))
        review(self, store)

    monkeypatch.setattr(cost_estimate.CostEstimate, "review", interrupt)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        cm.run("rio_covid", "final-size")
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()
    assert not sweeps[0].finished


def test_a_result_repeats_from_its_attributes_and_sizes_are_whole():
    result = cm.run("ilha_grande", "final-size", floor=1e-9)
    again = cm.run(cm.loads(result.attrs["model"]), "final-size", floor=1e-9)
    xr.testing.assert_equal(result, again)
    np.testing.assert_array_equal(result["size"], np.arange(result.sizes["size"]), strict=True)
