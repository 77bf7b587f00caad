import math
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import compartmental as cm
from compartmental.compiler.codegen import inlining
from compartmental.plugin import compile_model
from compartmental_plugins import chain_binomial
from compartmental_plugins.chain_binomial.options import ChainBinomialOptions
from tests.agreement import law_agrees, mean_agrees
from tests.plugins.stepping import birth_death, immigration_death, model, moments_agree


def chain(subject, **options):
    return cm.run(subject, "chain-binomial", seed=1, **options)


def test_exits_compete_as_a_multinomial():
    exits = model(
        {"S": 10, "A": 0, "B": 0, "C": 0}, "S -> A @ S", "S -> B @ 0 * S", "S -> C @ 3 * S"
    )
    result = chain(exits, times=[0.25], dt=0.25, runs=20_000)
    leaves = -math.expm1(-1)
    for name, p in {"S": 1 - leaves, "A": leaves / 4, "C": 3 * leaves / 4}.items():
        assert law_agrees(result[name], stats.binom(10, p).pmf(range(11)))
        assert not law_agrees(result[name], stats.binom(10, 1.05 * p).pmf(range(11)))
    assert not result.B.any()


def test_a_source_is_poisson_and_newcomers_stay_for_their_first_step():
    result = chain(immigration_death(0, 3, 100), times=[1], dt=1, runs=5000)
    assert law_agrees(result.X, stats.poisson(3).pmf(range(30)))


def test_a_catalyst_gives_the_reed_frost_chain():
    """Everyone infectious recovers after one step, and each contact escapes with chance q."""
    household = model({"S": 2, "I": 1}, "S + I -> 2 I @ S * I", "I -> @ 1000 * I", infected=["I"])
    result = chain(household, until=5, dt=1, runs=20_000, record="summary")
    q = math.exp(-1)
    assert law_agrees(result.final_size - 1, [q**2, 2 * (1 - q) * q**2, (1 - q) ** 2 * (1 + 2 * q)])
    assert set(result.duration.values) == {1, 2, 3}


@pytest.mark.parametrize("rule", ["2 A -> C", "A + B -> C", "2 A -> A"])
def test_a_reaction_that_takes_several_is_refused_by_name(rule):
    binding = cm.Model.from_dict(
        {"compartments": {"A": 9, "B": 9, "C": 0}, "reactions": {"bind": f"{rule} @ A * B"}}
    )
    with pytest.raises(cm.CompartmentalError, match=r"(?s)'bind'.*several individuals.*tau-leap"):
        chain(binding, until=1)


def test_weak_order_one():
    def error(dt):
        sample = chain(birth_death(10**10, 3, 1), times=[1], dt=dt, runs=20).X
        return float(sample.mean()) - 1e10 * math.exp(2)

    assert 0.9 < math.log2(error(0.02) / error(0.01)) < 1.1


def test_the_default_output_falls_on_whole_steps():
    np.testing.assert_allclose(chain("sir", until=6, dt=2).time, [0, 2, 4, 6])
    np.testing.assert_allclose(chain("sir", until=30, dt=0.3).time[:3], [0, 1.2, 2.4])
    np.testing.assert_allclose(chain("sir", until=30, dt=0.1).time, range(31))


def test_outputs_on_whole_steps_do_not_change_the_path():
    fine, coarse = (chain("sir", until=30, dt=0.25, step=step, runs=20) for step in (0.25, 5))
    np.testing.assert_array_equal(fine.I.sel(time=coarse.time), coarse.I)


def test_an_output_inside_a_step_splits_it_with_a_warning():
    with pytest.warns(cm.CompartmentalWarning, match="t = 0.3 falls inside a step of dt = 1"):
        result = chain(birth_death(1000, 0, 1), times=[0.3, 1], dt=1, runs=500)
    left = math.exp(-0.3)
    assert moments_agree(result.X[:, 0], 1000 * left, 1000 * left * (1 - left))
    assert mean_agrees(result.X[:, 1], 1000 / math.e)


def test_a_step_that_stretches_a_stay_gets_a_warning():
    staged = cm.Model.from_dict({"extends": "sir", "stages": {"recovery": 4}})
    stay = 4 / -math.expm1(-1)
    with pytest.warns(cm.CompartmentalWarning, match=rf"'I' is {stay:.3g}, where its rates mean 4"):
        chain(staged, dt=1)
    chain(staged, dt=0.18)
    with pytest.warns(cm.CompartmentalWarning, match="'I' is 1.58, where its rates mean 1"):
        chain("sir", dt=1, set={"gamma": 1})


MIXED = """
extends: sir
parameters:
  N: 20000
  I0: 2
  mu: {times: [0, 10], values: [0.03, 0.01]}
reactions:
  infection: S -> I @ beta * (1 + 0.2 * sin(t)) * S * I / N
  death: I -> @ mu * I
  birth: -> S @ 0.003 * S
noise: {infection: 0.3}
events:
  jab: {every: 7.25, move: S -> R, share: 0.01}
"""
TRIGGER = "interventions: {alert: {when: I > 300, lasts: 4.4, scale: {beta: 0.5}}}"


@pytest.mark.parametrize(
    ("more", "options"),
    [
        ("", {"dt": 0.5}),
        pytest.param(TRIGGER, {"dt": 0.5, "read_time": "start"}, marks=pytest.mark.long),
        (TRIGGER, {}),
    ],
)
def test_a_run_depends_on_the_seed_and_its_number_alone(more, options):
    subject, options = cm.loads(MIXED + more), options | {"until": 40, "step": 5}
    whole = chain(subject, runs=70, threads=1, **options)
    assert 0 < (whole.final_size > 1000).mean() < 1
    for first, runs, threads in ((3, 1, 1), (50, 20, 3)):
        part = chain(subject, runs=runs, first_run=first, threads=threads, **options)
        xr.testing.assert_equal(part, whole.isel(run=slice(first, first + runs)))


def test_rates_from_each_frame_give_the_paths_of_inlined_ones(monkeypatch):
    inlined = chain(cm.loads(MIXED), runs=70, dt=0.5, until=40)
    monkeypatch.setattr(inlining, "_MOST_WORK", 0)
    xr.testing.assert_equal(chain(cm.loads(MIXED), runs=70, dt=0.5, until=40), inlined)


def test_vectorised_powers_give_the_paths_of_the_library_s(monkeypatch):
    """The bases pass through 0 and below it, and one power is rounded where it is an integer."""
    powers = cm.loads("""
parameters: {k: 2}
compartments: {X: 30, A: 0, B: 0, C: 0}
reactions:
  - X -> @ 0.4 * X^0.9
  - -> A @ (X - 10)^k
  - -> B @ if(X > 5, (X - 5)^1.5, 0)
  - -> C @ 100 * floor(X^0.5)
""")
    inlined = chain(powers, runs=70, dt=0.5, until=30)
    assert inlined.X.min() == 0
    monkeypatch.setattr(inlining, "_MOST_WORK", 0)
    xr.testing.assert_equal(chain(powers, runs=70, dt=0.5, until=30), inlined)


def test_sir_has_the_law_of_its_discrete_chain():
    """The law after 6 steps, by multiplying out the two binomials of each."""
    law, counts = {(11, 1): 1.0}, np.arange(13)
    for _ in range(6):
        law, before = Counter(), law
        for (s, i), mass in before.items():
            infected = stats.binom.pmf(counts[: s + 1], s, -math.expm1(-0.9 * i / 12))
            recovered = stats.binom.pmf(counts[: i + 1], i, -math.expm1(-0.25))
            for (new, gone), chance in np.ndenumerate(np.outer(infected, recovered)):
                law[s - new, i + new - gone] += mass * chance
    expected = np.bincount([13 * s + i for s, i in law], list(law.values()))
    for beta, agrees in {0.9: True, 0.93: False}.items():
        result = chain("sir", set={"N": 12, "beta": beta}, dt=1, times=[6], runs=50_000)
        assert law_agrees(13 * result.S + result.I, expected) == agrees


def test_particles_have_their_own_parameters_and_fail_alone():
    network = compile_model(birth_death(50, 0, 1))
    stepper = chain_binomial.stepper(network, ChainBinomialOptions(dt=0.5, until=1))
    runs = stepper.start(network.frames({"death": np.resize([1, -1, 3], 9000)}), 1)
    stepper.advance(runs, 1)
    np.testing.assert_array_equal(runs.failed, np.resize([False, True, False], 9000))
    assert "is negative (-50)" in str(stepper.error(runs, 1))
    left = runs.frames[:, network.state_slots]
    for first, rate in ((0, 1), (2, 3)):
        assert law_agrees(left[first::3], stats.binom(50, math.exp(-rate)).pmf(range(51)))


@pytest.mark.parametrize("most_work", [0, 600])
def test_a_reaction_needs_its_catalyst_whatever_its_rate(most_work, monkeypatch):
    monkeypatch.setattr(inlining, "_MOST_WORK", most_work)
    with pytest.warns(cm.CompartmentalWarning, match="stays positive"):
        drain = model({"X": 3, "Y": 0}, "X + Y -> 2 Y @ 5", "-> Y @ 0 * X")
    assert (chain(drain, dt=1, until=3, runs=9).X == 3).all()
