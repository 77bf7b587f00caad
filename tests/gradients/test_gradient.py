"""The compiled gradient of a likelihood, through each feature of a model and of a series."""

import pickle

import numpy as np
import pytest

from compartmental.fitting.likelihoods.base import NoGradient
from tests.gradients.differences import assert_same_gradient, by_differences, likelihood_of

METHODS = {
    "rk4": {"backend": "ode", "options": {"method": "rk4", "dt": 0.4}},
    "discrete": {"backend": "discrete", "options": {"dt": 0.5}},
    "adaptive": {"backend": "ode", "options": {"rtol": 1e-11}},
}
DAYS = {"day": [2, 4, 6, 8, 10, 12], "y": [3, 0, 9, 14, 11, 7], "z": [5, 8, 12, 9, 6, 4]}

EVERYTHING = """
dimensions: {age: [young, old]}
parameters:
  R0: 2.1
  gamma: 0.3
  beta: R0 * gamma * mobility
  "C[age, age]": [[1, 0.4], [0.3, 0.8]]
  "people[age]": [300, 500]
  "seeds[a in age]": first * people[a] / 100
  first: 1.2
  low: 0.6
  turn: 5.3
  mobility: {times: [0, turn, 9.1], values: [1, low, 0.9 * low], interpolate: linear}
  imports: {times: [0, 3.3, turn + 1], values: [0.1, first / 2, 0]}
  closing: 2.7
  effect: 0.5
  uptake: 0.2
  doses: 11
  campaign: 1.3
  switch: 7.7
  season: 0.2
  seen: 0.4
  k: 8
compartments:
  "S[a in age]": people[a] - E[a]
  "E[a in age]": seeds[a]
  "I[age]": 2
  "R[age]": 0
  V: 0
reactions:
  "infection[a in age]": >-
    S[a] -> E[a] @ beta * (1 + season * sin(t)) * if(t < switch, 1, 0.7) * if(mod(t, 7) < 5, 1, 0.8)
    * S[a] * sum(C[a, b] * I[b] / N[b] for b in age)
  "onset[a in age]": E[a] -> I[a] @ 0.6 * E[a]
  "recovery[a in age]": I[a] -> R[a] @ gamma * I[a]
  arrival: -> I[young] @ imports
stages: {onset: 3}
interventions:
  closure: {from: closing, to: closing + 3.9, scale: {"C[young, young]": effect}}
events:
  "vaccinate[a in age]": {at: campaign, every: 3.1, until: 9, move: "S[a] -> V", share: uptake}
  "trace[a in age]": {at: 4.1, move: "E[a] -> E[a + 1]", count: doses / 10}
  faster: {at: turn + 3, set: {gamma: gamma * (1 + V / 1000), "S[old]": "S[old] + doses"}}
"""
EVERYTHING_SERIES = """
y:
  incidence: onset
  delay: {distribution: gamma, a: 2, scale: 0.5}
  reporting: seen * (1 + 0.01 * t)
  noise: negative-binomial
  dispersion: k
z: {prevalence: "I[old] * gamma + 0.01 * R", noise: normal, sd: "sqrt(1 + seen * expected)"}
"""
EVERYTHING_POINT = {
    "R0": 2.3,
    "gamma": 0.28,
    "C[young, old]": 0.5,
    "people[old]": 450,
    "seeds[young]": 5,
    "first": 1.1,
    "low": 0.7,
    "turn": 5.33,
    "closing": 2.73,
    "effect": 0.45,
    "uptake": 0.15,
    "doses": 9,
    "campaign": 1.37,
    "switch": 7.73,
    "season": 0.3,
    "seen": 0.5,
    "k": 6,
}
SIR = """
parameters: {beta: 0.9, gamma: 0.3, p: 0.5, s: 2}
compartments: {S: 200, I: 3, R: 0}
reactions: {infection: S -> I @ beta * S * I / N, recovery: I -> R @ gamma * I}
"""


@pytest.mark.parametrize("method", METHODS)
def test_strata_stages_tables_interventions_and_events(tmp_path, method):
    arguments = EVERYTHING, EVERYTHING_SERIES, EVERYTHING_POINT, DAYS
    likelihood = likelihood_of(tmp_path, *arguments, **METHODS[method])
    gradient = assert_same_gradient(likelihood, EVERYTHING_POINT)
    assert (gradient != 0).all()


@pytest.mark.long
def test_every_noise_family_and_a_mean_over_each_period(tmp_path):
    series = """
    a: {column: y, incidence: infection, reporting: p, noise: poisson}
    b: {column: z, prevalence: p * R / N, noise: binomial, trials: 20}
    c: {column: y, incidence: recovery, noise: rounded-normal, sd: s}
    d: {column: z, prevalence: I, noise: log-normal, sd: s / 4}
    e:
      column: y
      incidence: infection
      reporting: p * if(t < 3, 1, 0.5)
      read_time: average
      noise: negative-binomial
      dispersion: 1e7 * s
    f: {column: z, incidence: recovery, stay: 3, history: steady, noise: poisson}
    """
    point = {"beta": 0.8, "gamma": 0.35, "p": 0.6, "s": 2.5, "I": 4}
    likelihood = likelihood_of(tmp_path, SIR, series, point, DAYS, **METHODS["rk4"])
    assert_same_gradient(likelihood, point)
    gradient = pickle.loads(pickle.dumps(likelihood.differentiate(list(point))))
    for wrong in ({"I": -1}, {"p": -0.1}, {"s": -1}):
        log, derivatives = gradient(np.array(list((point | wrong).values()), float))
        assert log == -np.inf and not derivatives.any()


@pytest.mark.long
@pytest.mark.parametrize("beta", [0.9, 0.305, 0.2])
def test_an_equilibrium_has_an_implicit_derivative(tmp_path, beta):
    model = """
    parameters: {beta: 0.9, gamma: 0.3, mu: 0.002, waning: 0.01, people: 900}
    compartments: {S: people, I: 3, R: 0}
    groups: {all: [S, I, R]}
    initial: equilibrium
    reactions:
      infection: S -> I @ beta * S * I / N
      recovery: I -> R @ gamma * I
      loss: R -> S @ waning * R
      birth: -> S @ mu * N
      "death[X in all]": X -> @ mu * X
    events: {seeding: {at: 1.1, move: -> I, count: 5}}
    """
    point = {"beta": beta, "gamma": 0.29, "mu": 0.003, "waning": 0.02, "people": 800}
    series = "y: {incidence: infection, noise: poisson}"
    likelihood = likelihood_of(tmp_path, model, series, point, DAYS, **METHODS["rk4"])
    assert_same_gradient(likelihood, point, 1e-5)


@pytest.mark.long
def test_an_entry_of_a_sparse_matrix_that_is_zero_has_a_derivative(tmp_path):
    model = {
        "dimensions": {"town": {"size": 20}},
        "parameters": {"M[town, town]": (np.eye(20) + np.eye(20, k=1) / 2).tolist()},
        "compartments": {"S[town]": 100, "I[town]": np.arange(20.0).tolist()},
        "reactions": {
            "infection[a in town]": "S[a] -> I[a] @ S[a] * sum(M[a, b] * I[b] for b in town) / 300",
            "recovery[a in town]": "I[a] -> @ I[a] / 4",
        },
        "stages": {"recovery": 3},
    }
    point = {"M[3, 11]": 0.0, "M[3, 3]": 1.0}
    series = "y: {incidence: 'infection[3]', noise: poisson}"
    likelihood = likelihood_of(tmp_path, model, series, point, DAYS, **METHODS["rk4"])
    assert assert_same_gradient(likelihood, point).all()


@pytest.mark.long
def test_a_stratified_model_with_a_log_normal_wait(tmp_path):
    model = """
    extends: seir
    stratify: {age: {labels: [child, adult], split: [0.3, 0.7], mixing: C}}
    parameters: {"C[age, age]": [[2, 1], [0.25, 1.5]], "gamma[age]": [0.3, 0.25]}
    stages: {onset: {distribution: lognorm, cv: 0.6}, recovery: {cv: 1.2}}
    events: {"trace[a in age]": {at: 3.3, move: "E[a] -> R[a]", share: 0.3}}
    """
    point = {"beta": 0.9, "sigma": 0.3, "gamma[adult]": 0.2, "C[child, adult]": 1.1, "I0": 4}
    series = """
    y: {incidence: "onset[adult]", noise: poisson}
    z: {incidence: recovery, noise: poisson}
    """
    likelihood = likelihood_of(tmp_path, model, series, point, DAYS, **METHODS["rk4"])
    assert assert_same_gradient(likelihood, point).all()


@pytest.mark.long
def test_links_from_a_table_a_sparse_matrix_and_many_dated_events(tmp_path):
    links = [f"{k + 1},{(k + 1) % 30 + 1},{0.01 * (k % 5 + 1)}" for k in range(30)]
    (tmp_path / "links.csv").write_text("\n".join(["home,work,rate", *links]))
    file = str(tmp_path / "links.csv")
    model = {
        "dimensions": {"town": {"size": 30}, "routes": {"rows": file}},
        "parameters": {
            "beta": 0.5,
            "speed": 1,
            "day": 2,
            "M[town, town]": {"file": file, "default": 0},
        },
        "compartments": {"S[town]": 100, "I[town]": np.arange(30.0).tolist()},
        "reactions": {
            "infection[a in town]": "S[a] -> I[a] @ beta * S[a] "
            "* (I[a] + sum(M[a, b] * I[b] for b in town)) / N[a]",
            "travel[k in routes]": "I[k.home] -> I[k.work] @ speed * k.rate * I[k.home]",
        },
        "events": {
            "cull[a in town]": {"at": "day + number(a) / 7", "move": "I[a] ->", "share": 0.5}
        },
    }
    point = {"beta": 0.3, "speed": 2, "day": 2.11}
    series = "y: {incidence: 'infection[3]', noise: poisson}"
    likelihood = likelihood_of(tmp_path, model, series, point, DAYS, **METHODS["adaptive"])
    assert assert_same_gradient(likelihood, point).all()


@pytest.mark.long
@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_an_adaptive_gradient_is_accurate_where_the_solution_is_at_rest(tmp_path, rtol):
    """X stays at 50, so error control alone would take one step to each row of the data."""
    model = """
    parameters: {inflow: 100, rate: 2}
    compartments: {X: 50}
    reactions: {arrival: -> X @ inflow, exit: X -> @ rate * X}
    """
    point = {"inflow": 100, "rate": 2, "X": 50}
    data = {"day": [1, 4, 20, 40], "y": [60, 41, 55, 70]}
    series = "y: {prevalence: X, noise: normal, sd: 1}"
    likelihood = likelihood_of(tmp_path, model, series, point, data, options={"rtol": rtol})
    _, gradient = likelihood.differentiate(list(point))(np.array([100.0, 2, 50]))
    residuals, left = np.array(data["y"]) - 50, np.exp(-2.0 * np.array(data["day"]))
    exact = np.array([(1 - left) / 2, -25 * (1 - left), left]) @ residuals
    np.testing.assert_allclose(gradient, exact, rtol=20 * rtol)


@pytest.mark.long
def test_stops_that_coincide_keep_their_own_derivatives(tmp_path):
    model = """
    parameters: {a: 3, b: 3, k: {times: [0, 3], values: [1, 5]}, m: 1, n: 1}
    compartments: {X: 0}
    reactions: {arrival: -> X @ k + m + n}
    events: {one: {at: a, set: {m: 3}}, two: {at: b, set: {n: 8}}}
    """
    point = {"a": 3, "b": 3}
    series = "y: {prevalence: X, noise: normal, sd: 1}"
    likelihood = likelihood_of(tmp_path, model, series, point, {"day": [4, 5], "y": [26, 41]})
    # X(4) = 9 + 16 and X(5) = 41, so only the first row has a residual, of 1.
    np.testing.assert_allclose(likelihood.differentiate(["a", "b"])(np.full(2, 3.0))[1], [-2, -7])
    np.testing.assert_allclose(by_differences(likelihood, point)[1], [-2, -7], rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("events: {stop: {when: I > 20, set: {beta: 0}}}", "event 'stop' is triggered"),
        ("variables: {x: 'if(I > 20, 1, 2)'}", "a condition on the state"),
        ("variables: {x: round(10 * beta)}", "`round` rounds"),
        ("variables: {x: 'if(t < 5 * beta, 1, 2)'}", "jumps at a time that depends"),
        ("events: {dose: {every: 5 * beta, move: S -> R, share: 0.1}}", "repeats of event 'dose'"),
    ],
)
def test_a_likelihood_that_may_jump_has_no_gradient(tmp_path, change, reason):
    series = {"y": {"prevalence": "x * I" if "x:" in change else "I", "noise": "poisson"}}
    likelihood = likelihood_of(tmp_path, SIR + change, series, {"beta": 0.8}, DAYS)
    with pytest.raises(NoGradient, match=reason):
        likelihood.differentiate(["beta"])


@pytest.mark.parametrize(
    ("keys", "reason"),
    [({"backend": "ssa"}, "'ssa' has none"), ({"options": {"method": "BDF"}}, "these options")],
)
def test_other_backends_and_stiff_methods_have_no_gradient(tmp_path, keys, reason):
    series = "y: {prevalence: I, noise: poisson}"
    with pytest.raises(NoGradient, match=reason):
        likelihood_of(tmp_path, SIR, series, {"beta": 0.8}, DAYS, **keys).differentiate(["beta"])


@pytest.mark.long
def test_a_stiff_model_has_no_gradient(tmp_path):
    model = SIR.replace("recovery:", "mixing: S -> R @ 1e6 * (S - 50 * R), recovery:")
    series = "y: {prevalence: I, noise: poisson}"
    with pytest.raises(NoGradient, match="stiff"):
        likelihood_of(tmp_path, model, series, {"beta": 0.8}, DAYS).differentiate(["beta"])
