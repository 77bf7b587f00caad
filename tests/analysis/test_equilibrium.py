import numpy as np
import pytest
from scipy.optimize import brentq

import compartmental as cm

PREDATOR = """
parameters: {K: 6}
compartments: {X: 1, Y: 1}
reactions:
  - X -> 2 X @ X
  - X -> @ X * X / K
  - X -> Y @ X * Y / (1 + X)
  - Y -> @ 0.5 * Y
"""
ALLEE = """
compartments: {X: 1}
reactions: [X -> 2 X @ 11 * X^2, X -> @ 10 * X + X^3]
"""
TREATED = """
dimensions: {art: [off, on]}
parameters: {births: 29}
compartments: {S: 999, "I[art]": [1, 0]}
reactions:
  birth: -> S @ births
  infection: S -> I[off] @ 0.6 * exp(-7 * I / N) * S * I / N
  aids[a in art]: I[a] -> @ 0.303 / 4 * I[a]
  death: S -> @ 0.018 * S
  death_I[a in art]: I[a] -> @ 0.018 * I[a]
stages: {aids: 4}
infected: [I]
until: 50
"""


@pytest.mark.parametrize(
    "values",
    [{}, {"beta": 0.27}, {"N": 1e6, "I0": 1, "mu": 1 / 25550, "beta": 1.25}],
    ids=["bundled", "near the threshold", "deep troughs"],
)
def test_the_endemic_state_of_sir_with_births(values):
    model = cm.load("sir_vital").with_values(**values)
    n, beta, gamma, mu = (model.parameters[name] for name in ("N", "beta", "gamma", "mu"))
    r0, found = beta / (gamma + mu), cm.equilibrium(model)
    s, i = n / r0, n * mu * (r0 - 1) / beta
    assert dict(found.state) == pytest.approx({"S": s, "I": i, "R": n - s - i}, rel=1e-11)
    expected = [*np.roots([1, mu * r0, mu * (gamma + mu) * (r0 - 1)]), -mu]
    np.testing.assert_allclose(np.sort(found.eigenvalues), np.sort_complex(expected), rtol=1e-7)
    assert found.stable


@pytest.mark.parametrize("beta", [0.1, 0.259, 0.261, 0.5])
def test_the_disease_free_state_is_unstable_exactly_above_the_threshold(beta):
    with pytest.warns(cm.CompartmentalWarning, match="add up to 1,300"):
        model = cm.load("sir_vital").with_values(beta=beta, R=300)
    found = cm.equilibrium(model, disease_free=True)
    assert dict(found.state) == pytest.approx({"S": 1000, "I": 0, "R": 0}, rel=1e-12)
    assert found.stable == (beta < 0.26)
    assert sorted(found.eigenvalues.real) == pytest.approx(sorted([-0.01, -0.01, beta - 0.26]))
    assert (cm.equilibrium(model).state["I"] == 0) == (beta < 0.26)


def test_eigenvalues_are_those_within_the_conservation_laws():
    found = cm.equilibrium("sis")
    assert dict(found.state) == pytest.approx({"S": 50, "I": 50}, rel=1e-12)
    assert found.eigenvalues == pytest.approx([-1]) and found.stable


def test_births_that_match_deaths_conserve_the_population():
    model = cm.loads("extends: sir_vital\nparameters: {N: null}\ncompartments: {S: 490}")
    found = cm.equilibrium(model)
    assert found.state["S"] == pytest.approx(500 * 0.52, rel=1e-11)
    assert len(found.eigenvalues) == 2 and found.stable


@pytest.mark.parametrize(("start", "end"), [(0.99, 0), (1.01, 10), (40, 10), (1, 1)])
def test_the_start_picks_one_of_several(start, end):
    found = cm.equilibrium(cm.loads(ALLEE).with_values(X=start))
    assert found.state["X"] == pytest.approx(end, rel=1e-12) and found.stable == (end != 1)


def test_strata_and_stages():
    stay = (1 - (0.303 / 0.321) ** 4) / 0.018
    p = brentq(lambda p: 0.6 * np.exp(-7 * p) * (1 - p) * stay - 1, 0, 1, xtol=1e-15)
    s = 29 / (0.018 + 0.6 * np.exp(-7 * p) * p)
    found = cm.equilibrium(cm.loads(TREATED))
    assert found.state["S"] == pytest.approx(s, rel=1e-11)
    assert found.state["I"] == pytest.approx([s * p / (1 - p), 0], rel=1e-11)


def test_a_quantity_that_may_be_negative():
    model = cm.loads("compartments: {T: 3}\ncontinuous: [T]\nreactions: [T -> @ 2 * (T + 5)]")
    found = cm.equilibrium(model)
    assert found.state["T"] == pytest.approx(-5) and found.eigenvalues == pytest.approx([-2])


def test_a_damped_oscillation_beside_a_cycle():
    """Rosenzweig and MacArthur's prey stay at 1 until K passes 3."""
    found = cm.equilibrium(cm.loads(PREDATOR).with_values(K=2.9))
    assert dict(found.state) == pytest.approx({"X": 1, "Y": 2 * (1 - 1 / 2.9)}, rel=1e-11)


@pytest.mark.parametrize(
    ("text", "disease_free", "message"),
    [
        (PREDATOR, False, "settles into a cycle"),
        (PREDATOR.replace("/ K", "* 0").replace("/ (1 + X)", ""), False, "settles into a cycle"),
        ("extends: sir", False, "continuum"),
        ("extends: regions", False, "continuum"),
        ("extends: sirs\nreactions: {v: 'S -> R @ if(S > 0, 5, 0)'}", False, "did not settle"),
        ("extends: seir", True, "continuum"),
        (TREATED.replace("@ births", "@ 0.05 * N"), False, "grows without end"),
        (TREATED.replace("@ births", "@ 0.02 * N"), False, "shrinks for ever"),
        ("extends: sis\ncompartments: {C: 0}\nreactions: {c: -> C @ I}", False, "C grows without"),
        ("extends: sis\nreactions: {trip: S -> I @ S / 100}", True, "no disease-free state"),
        (ALLEE, True, "who is infected"),
    ],
)
@pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
def test_models_with_no_one_steady_state(text, disease_free, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.equilibrium(cm.loads(text), disease_free=disease_free)
