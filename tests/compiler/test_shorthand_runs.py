"""Groups, filters, counts, shared waits, noise and equilibria, as the backends get them."""

from typing import get_args

import numpy as np
import pytest
from scipy import stats

import compartmental as cm
from compartmental.compiler.network import written_initial
from compartmental.plugin import Feature, compile_model
from tests.agreement import law_agrees, mean_agrees
from tests.spec.test_shorthand import EVERYTHING

FATALITY = cm.loads("""
parameters: {f: 0.3, D: 5}
compartments: {I: 6, R: 0, Dead: 0}
reactions:
  recover: I -> R @ (1 - f) * I / D
  die: I -> Dead @ f * I / D
stages: {recover: 4, die: 4}
until: 60
""")


@pytest.mark.parametrize("backend", ["ode", "discrete", "master"])
def test_a_shared_wait_kills_its_share(backend):
    result = cm.run(FATALITY, backend, times=[4, 60])
    dead = result["Dead_mean" if backend == "master" else "Dead"]
    assert dead[1] == pytest.approx(0.3 * 6, rel=1e-5)
    if backend != "discrete":
        assert dead[0] == pytest.approx(0.3 * 6 * stats.gamma.cdf(4, 4, scale=5 / 4), rel=1e-5)


@pytest.mark.parametrize("backend", ["ssa", "tau-leap", "chain-binomial", "sde"])
def test_a_shared_wait_kills_its_share_at_random(backend):
    size = 6000 if backend == "sde" else 6
    result = cm.run(FATALITY, backend, set={"I": size}, runs=500, seed=1, record="summary")
    dead = result["Dead_final"] / size
    assert mean_agrees(dead, 0.3) and not mean_agrees(dead, 0.37)
    assert backend == "sde" or (result["die_final"] == result["Dead_final"]).all()


def test_strata_of_one_compartment_may_have_different_stages():
    model = cm.loads("""
    dimensions: {age: [young, old]}
    compartments: {"I[age]": 1}
    reactions: {short: "I[young] -> @ I[young]", long: "I[old] -> @ I[old]"}
    stages: {short: 2, long: 4}
    """)
    result, done = cm.run(model, times=[1.5]), stats.gamma.cdf(1.5, [2, 4], scale=[1 / 2, 1 / 4])
    np.testing.assert_allclose([result["short"][0], result["long"][0]], done, 1e-5)
    np.testing.assert_allclose(result["I"][0], 1 - done, 1e-5)


def test_groups_and_filters_are_what_they_stand_for():
    model = cm.loads("""
    dimensions: {town: [a, b]}
    groups: {people: [S, E]}
    parameters: {"mu[people]": [0.1, 0.2], "gap[town, town]": [[0, 2], [4, 0]]}
    compartments: {"S[town]": [10, 30], "E[town]": [20, 0], "Z[town]": [8, 0]}
    variables: {"lost[p in town]": "death[p, E]", alive: people}
    reactions:
      death[p in town, X in people]: X[p] -> @ mu[X] * X[p]
      travel[p in town, q in town if p != q]: Z[p] -> Z[q] @ Z[p] / gap[p, q]
      leave[p in town]: E[p] -> @ 0 * E[p]
    stages: {leave: 2}
    """)
    result = cm.run(model, times=[3]).isel(time=0)
    dead = np.array([[10, 20], [30, 0]]) * (1 - np.exp([-0.3, -0.6]))
    assert result["death"].dims == ("town", "people")
    np.testing.assert_allclose(result["death"], dead, 1e-5)
    np.testing.assert_allclose(result["lost"], dead[:, 1], 1e-5)
    assert result["alive"] == pytest.approx(60 - dead.sum(), rel=1e-5)
    assert result["Z"][1] == pytest.approx(16 / 3 * (1 - np.exp(-0.75 * 3)), rel=1e-5)
    assert compile_model(model).labels.channel(4) == "death[b, E] (stage 1)"


COUNTED = cm.loads("""
dimensions: {age: [young, old]}
compartments: {"E[age]": [3, 2], R: 0}
variables: {everyone: N, so_far: onset}
reactions:
  onset[a in age]: E[a] -> R @ E[a]
  echo: R -> R @ onset[old]
stages: {onset: 2}
""")


def test_a_count_is_read_in_formulas_and_is_not_people():
    """`echo` integrates the count of onsets, each of which comes after an Erlang wait of mean 1."""
    done = stats.gamma(2, scale=0.5).cdf
    result = cm.run(COUNTED, times=[1, 20])
    assert set(result.data_vars) == {"E", "R", "everyone", "so_far", "onset", "echo"}
    np.testing.assert_allclose(result["so_far"], 5 * done([1, 20]), 1e-5)
    np.testing.assert_allclose(result["everyone"], 5)
    assert result["echo"][1] == pytest.approx(2 * 19, rel=1e-5)
    exact = cm.run(COUNTED, "master", times=[1, 20])
    np.testing.assert_allclose(exact["so_far_mean"], 5 * done([1, 20]), 1e-5)
    runs = cm.run(COUNTED, "ssa", times=[1, 20], runs=2000, seed=1)
    assert (runs["so_far"] == runs["onset"].sum("age")).all()
    assert law_agrees(runs["so_far"][:, 0], stats.binom.pmf(range(6), 5, done(1)))
    assert not law_agrees(runs["so_far"][:, 0], stats.binom.pmf(range(6), 5, done(0.9)))


def test_noise_is_read_from_the_frame_and_is_a_feature_of_its_own():
    model = cm.loads("""
    parameters: {sigma: 0.2}
    compartments: {A: 1, B: 1}
    reactions: {birth: -> A @ 1, "death[X in (A, B)]": X -> @ X}
    noise: {death: 2 * sigma}
    until: 1
    """)
    network = compile_model(model)
    (noise,) = network.noise
    assert noise.channels.tolist() == [1, 2]
    assert network.frames({"sigma": [0.1, 0.3]})[:, noise.slot].tolist() == [0.2, 0.6]
    assert not {"noise", "moves"} & set(get_args(Feature))
    for backend in ("ssa", "master"):
        with pytest.raises(cm.CompartmentalError, match=r"noise on a rate \(reaction 'death'\)"):
            cm.run(model, backend)


ENDEMIC = cm.loads("""
parameters: {beta: 0.7, gamma: 0.2}
compartments: {S: 99, I: 1}
variables: {cases: infection}
reactions:
  infection: S -> I @ beta * S * I / N
  recovery: I -> S @ gamma * I
stages: {recovery: 3}
events: {vaccinate: {at: 0, set: {beta: 0}}}
initial: equilibrium
""")


def test_a_run_starts_at_the_equilibrium_of_its_own_values():
    network = compile_model(ENDEMIC)
    assert written_initial(network).tolist() == [99, 1, 0, 0, 0]
    betas = np.array([0.7, 0.4, 0.7])
    states = network.frames({"beta": betas})[:, network.state_slots]
    np.testing.assert_allclose(states[:, 0], 100 * 0.2 / betas, 1e-9)
    np.testing.assert_allclose(states[:, 1:4].T, [(100 - 20 / betas) / 3] * 3, 1e-9)
    assert not states[:, 4].any()
    # 28.57 and three times 23.81: each to the nearest would make 101 people.
    assert network.initial(whole=True).tolist() == [28, 24, 24, 24, 0]
    assert cm.run(ENDEMIC, "ssa", times=[0, 1])["I"][0, 0] == 72


def test_stage_shares_spread_the_initial_count():
    model = cm.loads("""
    compartments: {I: 8}
    reactions: {recovery: I -> @ I}
    stages: {recovery: 2}
    stage_shares: {I: [0.25, 0.75]}
    """)
    assert compile_model(model).initial().tolist() == [2, 6]
    with pytest.raises(cm.CompartmentalError, match="stage_shares"):
        cm.run(model, "ssa", set={"I": 7}, until=1)


@pytest.mark.long
def test_everything_at_once_agrees_between_backends():
    model = cm.loads(EVERYTHING.replace("noise: {infection: 0.1, death: 1/20}", ""))
    exact = cm.run(model, "ssa", runs=300, seed=1, record="summary")["final_size"]
    leaped = cm.run(model, "tau-leap", runs=300, seed=2, record="summary")["final_size"]
    assert mean_agrees(leaped, exact.mean(), exact.std() / np.sqrt(300))
    assert cm.run(model)["final_size"] > 0


def test_an_equilibrium_in_shares_of_the_population_is_not_rounded_to_one_person():
    model = cm.loads("extends: sis\ninitial: equilibrium").with_values(N=1, I0=0.01)
    with pytest.raises(cm.CompartmentalError, match="not a whole number"):
        cm.run(model, "ssa")
