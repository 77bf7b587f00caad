import subprocess
import sys

import mpmath
import numpy as np
import pytest
from scipy.optimize import brentq

import compartmental as cm

VECTOR = """
parameters: {a: 0.3, b: 0.5, c: 0.4, r: 0.1, mu: 0.125, H: 1000, M: 8000}
compartments: {Sh: H - 2, Ih: 2, Sv: M - 3, Iv: 3}
reactions:
  - Sh -> Ih @ a * b * Iv * Sh / H
  - Sv -> Iv @ a * c * Sv * Ih / H
  - Ih -> Sh @ r * Ih
  - Iv -> Sv @ mu * Iv
infected: [Ih, Iv]
"""
AGES = """
dimensions: {age: [child, adult]}
parameters:
  C[age, age]: [[2, 1], [9, 3]]
compartments: {"S[age]": [900, 90], "E[age]": 0, "I[age]": [0, 10], "R[age]": [100, 0]}
reactions:
  infection[a in age]: S[a] -> E[a] @ 0.1 * S[a] * sum(C[a, b] * I[b] / N[b] for b in age)
  onset[a in age]: E[a] -> I[a] @ E[a]
  recovery[a in age]: I[a] -> R[a] @ 0.2 * I[a]
stages: {onset: 2}
infected: [E, I]
"""
VACCINE = """
parameters: {leak: 0.25}
compartments: {S: 40, V: 50, I: 10, R: 0}
reactions: [S -> I @ 4 * S * I / N, V -> I @ leak * 4 * V * I / N, I -> R @ I]
infected: [I]
"""


def sir(infection="beta * S * I / N", recovery="gamma * I", more=""):
    return cm.loads(
        f"extends: sir\nreactions:\n  infection: S -> I @ {infection}\n"
        f"  recovery: I -> R @ {recovery}\n{more}"
    )


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize(
    ("name", "number", "probability"),
    [
        ("ilha_grande", 6 * 221 / 454, 1 - 454 / (6 * 221)),
        ("rio_covid", 2.83, 1 - 1 / 2.83),
        ("siqr", 2, 0.5),
        ("seir", 2, 0.5),
        ("sis", 2, 0.5),
        ("sir_vital", 0.5 / 0.26, 1 - 0.52**10),
        ("seasonal_seir", 2.4, 1 - 2.4**-100),
        ("distancing", 2, 0.5),
        ("si", np.inf, 1),
    ],
)
def test_bundled_models(name, number, probability):
    assert cm.reproduction_number(name) == pytest.approx(number, rel=1e-13)
    assert cm.outbreak_probability(name) == pytest.approx(probability, rel=1e-13)


def test_another_disease_free_state():
    naive = {"S": 221, "R": 0}
    assert cm.reproduction_number("ilha_grande", naive) == pytest.approx(6)
    assert cm.outbreak_probability("ilha_grande", naive) == pytest.approx(5 / 6)
    expected = radius(0.5 * np.array([[2 * 0.9, 0.9 * 1000 / 40], [9 * 0.04, 3]]))
    assert cm.reproduction_number(cm.loads(AGES), {"S[adult]": 40}) == pytest.approx(expected)


def test_three_first_cases():
    assert cm.outbreak_probability(cm.load("sir").with_values(I0=3)) == pytest.approx(0.875)
    assert cm.outbreak_probability(cm.load("sir").with_values(I0=0)) == 0


def test_polymod(shared_data):
    folder = shared_data / "contacts" / "polymod_uk"
    table = np.loadtxt(folder / "contact_matrix_scaled.csv", str, delimiter=",", quotechar='"')
    people = np.loadtxt(folder / "population.csv", str, delimiter=",", quotechar='"')
    model = cm.loads(f"""
dimensions: {{age: [young, middle, old]}}
parameters:
  C[age, age]: {table[1:, 1:].astype(float).tolist()}
  risk[age]: [1, 0.5, 0.5]
compartments: {{"S[age]": {people[1:, 1].astype(int).tolist()}, "I[age]": 0, "R[age]": 0}}
reactions:
  infection[a in age]: S[a] -> I[a] @ 1.5 * risk[a] * S[a] * sum(C[a, b] * I[b] for b in age)
  recovery[a in age]: I[a] -> R[a] @ I[a]
infected: [I]
""")
    assert cm.reproduction_number(model) == pytest.approx(1.171758, abs=1e-6)


def test_strata_return_their_own_cases():
    matrix = 0.5 * np.array([[2 * 900 / 1000, 900 / 100], [9 * 100 / 1000, 3]])
    assert cm.reproduction_number(cm.loads(AGES)) == pytest.approx(radius(matrix), rel=1e-13)


def test_travellers_return_to_the_place_where_they_are():
    model = cm.loads("""
dimensions: {p: [here, there]}
parameters: {"b[p]": [0.1, 0.002]}
compartments: {"S[p]": [10, 20], "E[p]": 0, "I[p]": [5, 0]}
reactions:
  infection[x in p]: S[x] -> E[x] @ b[x] * S[x] * I[x]
  onset[x in p]: E[x] -> I[x] @ E[x]
  death[x in p]: I[x] -> @ I[x]
  travel[x in p, y in p]: I[x] -> I[y] @ 0.5 * I[x]
infected: [E, I]
""")
    matrix = np.diag([1.5, 0.04]) @ np.linalg.inv([[1.5, -0.5], [-0.5, 1.5]])
    assert cm.reproduction_number(model) == pytest.approx(radius(matrix), rel=1e-13)


@pytest.mark.parametrize(("leak", "to_vaccinated"), [(0, 0), (0.25, 12.5 / 52.5), (1, 5 / 9)])
def test_several_susceptible_compartments_share_as_they_share_incidence(leak, to_vaccinated):
    expected = 4 * (50 - 10 * to_vaccinated + leak * (50 + 10 * to_vaccinated)) / 100
    model = cm.loads(VACCINE).with_values(leak=leak)
    assert cm.reproduction_number(model) == pytest.approx(expected, rel=1e-13)


def test_vector_borne():
    by_host, by_vector = 0.3 * 0.4 * 8 / 0.1, 0.3 * 0.5 / 0.125
    host = (by_vector + 1) / (by_vector * (by_host + 1))  # Bartlett's extinction probabilities
    vector = (by_host + 1) / (by_host * (by_vector + 1))
    model = cm.loads(VECTOR)
    assert cm.reproduction_number(model) == pytest.approx((by_host * by_vector) ** 0.5)
    assert cm.outbreak_probability(model) == pytest.approx(1 - host**2 * vector**3, rel=1e-13)


def test_stages_change_the_outbreak_probability_but_not_the_number():
    model = sir(more="stages: {recovery: 4}")
    dies_out = brentq(lambda q: (1 + 2 * (1 - q) / 4) ** -4 - q, 0, 0.9, xtol=1e-15)
    assert cm.reproduction_number(model) == pytest.approx(2)
    assert cm.outbreak_probability(model) == pytest.approx(1 - dies_out, rel=1e-12)


def test_death_competes_from_every_latent_stage():
    model = cm.loads("extends: seir\nreactions: {death: E -> @ 0.1 * E}\nstages: {onset: 3}")
    assert cm.reproduction_number(model) == pytest.approx(2 * (0.6 / 0.7) ** 3)


def test_cases_that_come_in_pairs():
    model = cm.loads("extends: sir\nreactions: {infection: 2 S -> 2 I @ 0.25 * I * S / N}")
    assert cm.reproduction_number(model) == pytest.approx(2)
    assert cm.outbreak_probability(model) == pytest.approx(1 - (5**0.5 - 1) / 2)


@pytest.mark.parametrize(
    ("rate", "number"),
    [
        ("0.01 * S * I", 4),
        ("beta * S * (1 - exp(-I / N))", 2),
        ("beta * S * I / (N + 3 * I)", 2),
        ("if(I > 0, beta * S * I / N, 0)", 2),
        ("max(0, beta * S * I / N)", 2),
        ("beta * S * I^2 / N", 0),
        ("beta * S * I^1.05 / N", 0),
    ],
)
def test_forms_of_incidence(rate, number):
    assert cm.reproduction_number(sir(rate)) == pytest.approx(number, abs=1e-14)


def test_isolation_for_life_is_not_an_endless_infection():
    model = cm.load("siqr").with_values(gamma=0)
    assert cm.reproduction_number(model) == pytest.approx(2)
    assert cm.outbreak_probability(model) == pytest.approx(0.5)
    assert cm.outbreak_probability(model.with_values(beta=0.2)) == 0


def test_lifelong_carriers():
    model = cm.loads("""
compartments: {S: 99, I: 1, C: 0, R: 0}
reactions: [S -> I @ 0.01 * S * C / N, I -> C @ 0.2 * I, I -> R @ 0.8 * I]
infected: [I, C]
""")
    assert cm.reproduction_number(model) == np.inf
    assert cm.outbreak_probability(model) == pytest.approx(0.2)


def test_a_strain_that_is_absent_cannot_break_out():
    model = cm.loads("""
compartments: {S: 99, A: 1, B: 0}
reactions: [S -> A @ 0.5 * S * A / N, S -> B @ 3 * S * B / N, A -> S @ A, B -> S @ B]
infected: [A, B]
""")
    assert cm.reproduction_number(model) == pytest.approx(3)
    assert cm.outbreak_probability(model) == 0


@pytest.mark.parametrize("excess", [1e-3, 1e-6, 1e-9])
def test_near_the_threshold(excess):
    beta = 0.25 * (1 + excess)
    with mpmath.workdps(40):
        expected = float(1 - 0.25 / mpmath.mpf(beta))
    found = cm.outbreak_probability(cm.load("seir").with_values(beta=beta))
    assert found == pytest.approx(expected, rel=1e-14 / excess, abs=0)


@pytest.mark.parametrize("beta", [0, 0.1, 0.25 - 1e-12, 0.25])
def test_no_outbreak_at_or_below_the_threshold(beta):
    assert cm.outbreak_probability(cm.load("siqr").with_values(beta=beta)) == 0


@pytest.mark.parametrize("function", [cm.reproduction_number, cm.outbreak_probability])
@pytest.mark.parametrize(
    ("text", "state", "message"),
    [
        ("compartments: {X: 1}", None, "needs to know who is infected"),
        ("extends: sir\nreactions: {trip: S -> I @ 0.01 * S}", None, "'trip' can happen while"),
        ("extends: seir\ninfected: [I]", None, "'onset' can happen while"),
        ("extends: sir\nreactions: {infection: S -> I @ S * I^0.9}", None, "no finite derivative"),
        ("extends: siqr\nreactions: {release: Q -> R @ I + Q}", None, "nobody to remove"),
        ("extends: sir", {"I": 2}, "must be free of disease"),
        ("extends: sir", {"beta": 2}, "is a parameter"),
        ("extends: sir", {"s": 2}, "Did you mean 'S'"),
        ("extends: sir", [99, 0, 0], "must map compartments"),
    ],
)
@pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
def test_undefined(function, text, state, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        function(cm.loads(text), state)


def test_an_outbreak_needs_whole_cases():
    with pytest.raises(cm.CompartmentalError, match="needs whole cases"):
        cm.outbreak_probability(cm.load("sir").with_values(N=1, I0=0.01))


def test_1728_compartments():
    contacts = np.random.default_rng(1).uniform(size=(16, 16))
    model = cm.loads(f"""
dimensions: {{age: {{size: 16}}, place: {{size: 27, ring: true}}}}
parameters: {{"C[age, age]": {contacts.tolist()}}}
compartments:
  S[age, place]: 999
  E[age, place]: 0
  I[age, place]: 1
  R[age, place]: 0
reactions:
  infection[a in age, p in place]: >
    S[a, p] -> E[a, p] @ 0.05 * S[a, p] * sum(C[a, b] * I[b, p] / N[b, p] for b in age)
  onset[a in age, p in place]: E[a, p] -> I[a, p] @ E[a, p]
  travel[a in age, p in place]: I[a, p] -> I[a, p + 1] @ 0.1 * I[a, p]
  recovery[a in age, p in place]: I[a, p] -> R[a, p] @ 0.2 * I[a, p]
infected: [E, I]
""")
    assert cm.reproduction_number(model) == pytest.approx(radius(contacts) / 4, rel=1e-12)
    assert cm.outbreak_probability(model) == pytest.approx(1)


def test_neither_loads_numba():
    code = (
        "import sys, compartmental as cm; cm.reproduction_number('seir');"
        "cm.outbreak_probability('seir'); sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("backend", ["ode", "ssa"])
def test_effective_number_when_the_total_holds_the_cases(backend):
    options = {"runs": 5, "seed": 1} if backend == "ssa" else {}
    result = cm.run("ilha_grande", backend, **options)
    found = cm.reproduction_number(result)
    assert found.dims == result.S.dims
    np.testing.assert_allclose(found, 6 * result.S / 454, rtol=1e-8)
    assert cm.reproduction_number(result.sel(time=30)).values == pytest.approx(found.sel(time=30))


def test_effective_number_with_strata_and_stages():
    result = cm.run(cm.loads(AGES), until=40, step=4)
    contacts = np.array([[2, 1], [9, 3]]) / [1000, 100]
    expected = [radius(0.5 * s[:, None] * contacts) for s in result.S.values]
    np.testing.assert_allclose(cm.reproduction_number(result), expected, rtol=1e-8)
    shuffled = result.sortby("age")
    np.testing.assert_allclose(cm.reproduction_number(shuffled), expected, rtol=1e-8)
    with pytest.raises(cm.CompartmentalError, match="only part of 'S'"):
        cm.reproduction_number(result.sel(age=["child"]))


def test_effective_number_uses_the_rates_of_the_moment():
    result = cm.run(sir("beta * S * I / (N + 3 * I)", "min(gamma * I, 1)"), until=40)
    s, i = result.S, result.I
    expected = 0.5 * s / (100 + 3 * i) / np.minimum(0.25, 1 / i)
    np.testing.assert_allclose(cm.reproduction_number(result), expected, rtol=1e-8)


def test_effective_number_follows_tables_and_scheduled_events():
    model = sir(
        "contact * mobility * S * I / N",
        more="""
parameters: {contact: 2 * beta, mobility: {times: [0, 20], values: [1, 0.5], interpolate: linear}}
events:
  halve: {at: [5, 10], set: {beta: beta / 2}}
  campaign: {at: 7, set: {S: S / 2}}
""",
    )
    result = cm.run(model, until=20)
    t = result.time
    expected = 4 * 0.5 ** (1.0 * (t >= 5) + (t >= 10)) * (1 - t / 40) * result.S / 100
    np.testing.assert_allclose(cm.reproduction_number(result), expected, rtol=1e-8)


def test_a_triggered_parameter_must_be_recorded():
    events = "events: {lockdown: {when: I > 5, set: {beta: 0.1}}}\n"
    with pytest.raises(cm.CompartmentalError, match="beta_now: beta"):
        cm.reproduction_number(cm.run(sir(more=events)))
    result = cm.run(sir(more=events + "variables: {beta_now: beta}"))
    assert set(result.beta_now.values) == {0.5, 0.1}
    np.testing.assert_allclose(cm.reproduction_number(result), result.beta_now * result.S / 25)


def test_results_without_paths_are_refused():
    paths = cm.run("sir")
    for result in (cm.run("sir", record="summary"), paths.assign_coords(beta=0.4), paths[["S"]]):
        with pytest.raises(cm.CompartmentalError, match="this result"):
            cm.reproduction_number(result)
    with pytest.raises(cm.CompartmentalError, match="holds its own model"):
        cm.reproduction_number("sir", paths)
