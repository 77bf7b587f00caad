"""Counts large enough for ranges to have room, and runs long enough for many windows."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import compartmental as cm
from compartmental.plugin import compile_model
from compartmental_plugins.ssa import ensemble
from tests.agreement import continuous_law_agrees, law_agrees, mean_agrees
from tests.plugins.ssa.test_laws import is_poisson, of_x, ssa


def test_an_outbreak_has_the_exact_laws_of_size_and_peak(engine):
    model = cm.load("sir").with_values(N=300, I0=10)
    exact = cm.run(model, "final-size", peak=True)
    sizes = exact.probability.reindex(size=range(301), fill_value=0)
    peaks = exact.peak_probability.reindex(peak=range(301), fill_value=0)
    result = ssa(model, until=1000, record="summary")
    assert law_agrees(result.final_size, sizes)
    assert law_agrees(result.peak, peaks)
    assert mean_agrees(result.duration, exact.expected_duration.item())
    assert not law_agrees(ssa(model, until=1000, set={"beta": 0.51}, record="summary").peak, peaks)


def test_a_dense_matrix_gives_the_means_of_its_linear_equation():
    """Cases beget cases in all groups and nobody runs out, so means are a matrix exponential."""
    contacts, start = np.random.default_rng(1).random((20, 20)) / 8, np.arange(20) * 5
    model = cm.Model.from_dict(
        {
            "dimensions": {"age": {"size": 20}},
            "parameters": {"C[age, age]": contacts, "k": 1},
            "compartments": {"I[age]": start},
            "variables": {"force[a in age]": "k * sum(C[a, b] * I[b] for b in age)"},
            "reactions": {
                "gain[a in age]": "-> I[a] @ force[a]",
                "loss[a in age]": "I[a] -> @ I[a]",
            },
            "interventions": {"calm": {"from": 0.5, "scale": {"k": 0.6}}},
        }
    )
    assert not ensemble.fits_in_lanes(compile_model(model))
    flows = (linalg.expm(0.5 * (k * contacts - np.eye(20))) for k in (0.6, 1))
    expected = np.linalg.multi_dot([*flows, start])
    cases = ssa(model, 2000, times=[1]).I[:, 0]
    assert mean_agrees(cases.sum("age"), expected.sum())
    assert all(mean_agrees(cases[:, k], expected[k]) for k in (0, 19))
    assert not mean_agrees(
        ssa(model, 2000, times=[1], set={"k": 1.01}).I.sum("age"), expected.sum()
    )


def test_equal_groups_with_dense_contacts_are_one_population():
    model = cm.loads("""
        dimensions: {age: {size: 20}}
        compartments:
          S[age]: 30
          I[age]: 1
        reactions:
          infection[a in age]: S[a] -> I[a] @ 0.5 * S[a] * sum(I[b] for b in age) / 620
          recovery[a in age]: I[a] -> @ 0.25 * I[a]
        infected: [I]
    """)
    sizes = ssa(model, 5000, until=1000, record="summary").final_size
    for beta, agrees in [(0.5, True), (0.51, False)]:
        exact = cm.run("sir", "final-size", set={"N": 620, "I0": 20, "beta": beta}).probability
        assert law_agrees(sizes, exact.reindex(size=range(621), fill_value=0)) == agrees


@pytest.mark.parametrize(
    ("hazard", "integral"),
    [("0.2 * (1 + sin(3 * t))", 0.8 + (1 - math.cos(12)) / 15), ("0.4 * mobility", 0.4 * 2.2)],
)
def test_survival_under_a_drifting_hazard_is_binomial(engine, hazard, integral):
    table = "parameters: {mobility: {times: [0, 2, 4], values: [1, 0.1, 1], interpolate: linear}}"
    left = ssa(of_x(f"X -> @ {hazard} * X", start=400, more=table), 5000, times=[4]).X
    assert law_agrees(left, stats.binom(400, math.exp(-integral)).pmf(range(401)))
    assert not law_agrees(left, stats.binom(400, math.exp(-1.01 * integral)).pmf(range(401)))


@pytest.mark.parametrize("test", ["X >= 500", "X == 500", "499.5 < X < 500.5"])
def test_a_trigger_on_a_large_count_fires_at_the_very_reaction(engine, test):
    more = (
        f"parameters: {{k: 100}}\nevents: {{halt: {{when: {test}, set: {{k: 0}}}}}}\ninfected: [X]"
    )
    result = ssa(of_x("-> X @ k", more=more), 2000, times=[99])
    assert (result.X == 500).all()
    assert continuous_law_agrees(result.peak_time, stats.gamma(500, scale=0.01).cdf)
    assert not continuous_law_agrees(result.peak_time, stats.gamma(505, scale=0.01).cdf)


@pytest.mark.parametrize("rate", ["300 - X", "if(X < 300, 1e9, 0)", "90000 - X ^ 2"])
def test_a_capacity_is_reached_and_then_costs_nothing(engine, rate):
    assert (ssa(of_x(f"-> X @ {rate}"), 20, times=[1e12]).X == 300).all()


def test_a_queue_at_its_capacity_has_erlangs_law(engine):
    left = ssa(of_x("-> X @ if(X < 100, 110, 0)", "X -> @ X", start=100), 5000, times=[4]).X
    for load, agrees in [(110, True), (113, False)]:
        weights = stats.poisson(load).pmf(range(101))
        assert law_agrees(left, weights / weights.sum()) == agrees


def test_many_events_in_one_run_are_each_met(engine):
    more = "parameters: {k: 0}\nevents: {rise: {at: 0, every: 0.01, set: {k: k + 1}}}"
    assert is_poisson(ssa(of_x("-> X @ k", more=more), 2000, times=[1]).X, 50.5)
