import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.sparse.linalg import matrix_power

import compartmental as cm
from compartmental.analysis.markov import enumeration
from compartmental.native import StateSpace


def chain_of(name, full=False, bounds=None, **values):
    return cm.markov_chain(cm.load(name).with_values(**values), full=full, bounds=bounds)


def size_law(chain, population):
    sizes = population - chain.states[chain.absorbing, 0]
    return np.bincount(sizes, chain.absorption_probabilities())


def test_the_dissertations_order_and_matrices():
    chain = chain_of("sir", full=True, N=3)
    pairs = [(3, 0), (2, 0), (1, 0), (0, 0), (2, 1), (1, 1), (0, 1), (1, 2), (0, 2), (0, 3)]
    assert chain.columns == ("S", "I", "R")
    assert chain.states.tolist() == [[s, i, 3 - s - i] for s, i in pairs]
    assert (chain.start, chain.absorbing.tolist()) == (4, [0, 1, 2, 3])
    jumps = np.zeros((10, 10))
    for k, (s, i) in enumerate(pairs[4:], 4):
        jumps[pairs.index((s, i - 1)), k] = 0.25 * i
        if s:
            jumps[pairs.index((s - 1, i + 1)), k] = 0.5 * s * i / 3
    exits = jumps.sum(axis=0)
    np.testing.assert_allclose(chain.generator.toarray(), jumps - np.diag(exits))
    embedded = jumps / np.where(exits, exits, 1) + np.diag(exits == 0)
    np.testing.assert_allclose(chain.embedded.toarray(), embedded)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 12, 30])
def test_state_counts_and_longest_paths(n):
    full, siqr = chain_of("siqr", full=True, N=n), chain_of("siqr", N=n)
    assert len(full) == len(siqr) + 1 == (n + 1) * (n + 2) * (n + 3) // 6
    assert full.states[[0, 1, n + 1, -1], :3].tolist() == [
        [n, 0, 0], [n - 1, 0, 0], [n - 1, 1, 0], [0, 0, n],
    ]  # fmt: skip
    assert full.start == n + 1
    assert full.longest_path() == siqr.longest_path() == 3 * n - 1
    sir = chain_of("sir", full=True, N=n)
    assert (len(sir), sir.longest_path()) == ((n + 1) * (n + 2) // 2, 2 * n - 1)


@pytest.mark.parametrize("n", [3, 10, 20])
def test_the_published_matrix_power_agrees_with_final_size(n):
    chain = chain_of("siqr", full=True, N=n)
    column = matrix_power(chain.embedded, 3 * n - 1)[:, [n + 1]].toarray().ravel()
    exact = cm.run("siqr", "final-size", set={"N": n}, floor=0).probability
    np.testing.assert_allclose(column[1 : n + 1], exact.sel(size=range(1, n + 1)), rtol=1e-12)
    assert not column[n + 1 :].any()
    assert matrix_power(chain.embedded, 3 * n - 2)[n + 1 :, [n + 1]].sum() > 0


def test_siqr_values():
    small, large = chain_of("siqr", N=3), chain_of("siqr", N=30)
    np.testing.assert_allclose(size_law(small, 3), [0, 3 / 7, 36 / 175, 64 / 175], rtol=1e-14)
    assert small.hitting_time() == pytest.approx(106070326 / 5919375, rel=1e-14)
    assert len(large) == 5455
    assert size_law(large, 30) @ np.arange(31) == pytest.approx(11.698150186308, rel=1e-12)
    assert large.hitting_time("I + Q == 0") == pytest.approx(35.270637735434, rel=1e-12)
    np.testing.assert_allclose(size_law(large, 30), size_law(chain_of("sir", N=30), 30))


def test_seir_values():
    chain = chain_of("seir", N=30)
    assert size_law(chain, 30) @ np.arange(31) == pytest.approx(11.698150186308, rel=1e-12)
    assert chain.hitting_time() == pytest.approx(28.111207290404, rel=1e-12)


@pytest.mark.parametrize(
    ("immune", "large", "mean", "mode", "duration"),
    [
        (233, 0.655039381993, 135.248039158, 208, 62.4536174),
        (0, 0.832236697237, 183.613642776, 221, 57.9838166565),
    ],
)
def test_ilha_grande(immune, large, mean, mode, duration):
    chain = chain_of("ilha_grande", R=immune)
    law = size_law(chain, 221)
    assert (law[11:].sum(), law @ np.arange(222)) == pytest.approx((large, mean), rel=1e-11)
    assert law[1] == pytest.approx(1 / (1 + 6 * 220 / (221 + immune)), rel=1e-14)
    assert 11 + law[11:].argmax() == mode
    assert chain.hitting_time() == pytest.approx(duration, rel=1e-9)


def test_rio_at_a_thousand():
    chain = chain_of("rio_covid", N=1000)
    assert size_law(chain, 1000)[101:].sum() == pytest.approx(0.645789101286, rel=1e-11)
    assert chain.hitting_time() == pytest.approx(117.448143238, rel=1e-11)


@pytest.mark.parametrize(
    ("n", "time"), [(20, 31.2107142209089), (100, 62678430.2243544), (300, 2.13030740606912e24)]
)
def test_sis_extinction(n, time):
    chain = chain_of("sis", N=n)
    assert chain.hitting_time("I == 0") == pytest.approx(time, rel=1e-13)
    assert chain.longest_path() == math.inf


def test_a_time_beyond_floats_is_refused():
    chain = chain_of("sis", N=5000)
    with pytest.raises(cm.CompartmentalError, match="cannot be computed accurately"):
        chain.hitting_time()
    assert chain.absorption_probabilities().tolist() == [1]
    # The quasi-stationary mean is N (1 - 1/R0) - 1/(R0 - 1), to order 1/N.
    assert chain.quasi_stationary() @ chain.states[:, 1] == pytest.approx(2499, abs=0.01)


def test_a_two_dimensional_class_against_many_digits():
    chain = chain_of("sirs", N=7, beta=400, gamma=0.01, omega=30)
    jumps = chain.generator.toarray()[1:, 1:]
    with mpmath.workdps(80):
        matrix = mpmath.matrix(jumps.T.tolist())
        for k, column in enumerate(chain.generator.toarray().T[1:]):
            matrix[k, k] = -mpmath.fsum(column[column > 0])
        expected = float(mpmath.lu_solve(matrix, -mpmath.ones(len(jumps), 1))[chain.start - 1])
    assert expected > 1e20
    assert chain.hitting_time() == pytest.approx(expected, rel=1e-13)


def test_a_series_of_classes_against_a_dense_solve():
    model = cm.loads("extends: sirs\nparameters: {N: 8}\nreactions: {death: I -> @ 0.1 * I}")
    chain = cm.markov_chain(model)
    assert np.count_nonzero(np.bincount(chain.classes) > 1) == 7
    generator, goal = chain.generator.toarray(), chain.where("S + I + R <= 4")
    way = ~goal & chain.where("I > 0")
    inverse, start = np.linalg.inv(-generator[np.ix_(way, way)]), way[: chain.start].sum()
    arrivals = generator[np.ix_(goal, way)].sum(axis=0) @ inverse
    assert chain.hitting_probability("S + I + R <= 4") == pytest.approx(arrivals[start], rel=1e-12)
    expected = (arrivals @ inverse)[start] / arrivals[start]
    assert chain.hitting_time("S + I + R <= 4", conditional=True) == pytest.approx(expected)


def test_gamblers_ruin():
    rules = "reactions: [X -> 2 X @ sign(X), X -> @ sign(X)]"
    chain = cm.markov_chain(cm.loads("compartments: {X: 3}\n" + rules), bounds={"X": 20})
    assert chain.hitting_time("X >= 10") == math.inf
    assert chain.hitting_probability("X >= 10") == pytest.approx(0.3)
    assert chain.hitting_time("X >= 10", conditional=True) == pytest.approx((100 - 9) / 6)
    assert chain.hitting_time("X == 0 or X == 10") == pytest.approx(3 * 7 / 2)
    assert (chain.hitting_time("X < 5"), chain.hitting_probability("X < 5")) == (0, 1)
    assert (chain.hitting_time("X > 20"), chain.hitting_probability("X > 20")) == (math.inf, 0)
    with pytest.raises(cm.CompartmentalError, match="can never be met"):
        chain.hitting_time("X > 20", conditional=True)


def test_a_tiny_probability_keeps_its_digits():
    model = cm.loads("compartments: {X: 1}\nreactions: [X -> 2 X @ X, X -> @ 4 * X]")
    chain = cm.markov_chain(model, bounds={"X": 600})
    expected = float(Fraction(3, 4**200 - 1))
    assert chain.hitting_probability("X == 200") == pytest.approx(expected, rel=1e-12, abs=0)
    with pytest.raises(cm.CompartmentalError, match="cannot be computed accurately"):
        chain.hitting_probability("X == 600")


def test_a_stationary_law_wider_than_floats():
    model = cm.loads("compartments: {X: 0}\nreactions: [-> X @ 2000, X -> @ X]")
    chain = cm.markov_chain(model, bounds={"X": 4000})
    expected = stats.poisson.pmf(chain.states[:, 0], 2000)
    np.testing.assert_allclose(chain.stationary(), expected, rtol=1e-9, atol=1e-290)
    assert (len(chain.recurrent), len(chain.absorbing), chain.hitting_probability()) == (4001, 0, 0)


def test_the_long_run_law_mixes_the_closed_classes():
    model = cm.loads("""
compartments: {A: 1, B: 0, C: 0, D: 0}
reactions: [A -> B @ A, A -> D @ 3 * A, B -> C @ B, C -> B @ 4 * C]
""")
    chain = cm.markov_chain(model)
    a, b, c, d = (chain.index({name: 1}) for name in "ABCD")
    np.testing.assert_allclose(chain.stationary()[[a, b, c, d]], [0, 0.2, 0.05, 0.75])
    assert chain.absorption_probabilities() == pytest.approx([0.75])
    assert sorted(chain.recurrent) == sorted([b, c, d])
    assert chain.classes[a] < chain.classes[b] == chain.classes[c] != chain.classes[d]


def test_a_closed_network_is_multinomial():
    model = cm.loads("""
compartments: {A: 12, B: 0, C: 0}
reactions: [A -> B @ A, B -> C @ 2 * B, C -> A @ 3 * C]
""")
    chain = cm.markov_chain(model)
    expected = stats.multinomial.pmf(chain.states, 12, np.array([6, 3, 2]) / 11)
    np.testing.assert_allclose(chain.stationary(), expected, rtol=1e-12)


@pytest.mark.parametrize(("name", "n"), [("sis", 20), ("sirs", 12)])
def test_quasi_stationary_law_is_the_leading_eigenvector(name, n):
    chain = chain_of(name, N=n)
    alive = chain.where("I > 0")
    values, vectors = np.linalg.eig(chain.generator.toarray()[np.ix_(alive, alive)])
    leading = vectors[:, values.real.argmax()].real
    law = chain.quasi_stationary()
    np.testing.assert_allclose(law[alive], leading / leading.sum(), atol=1e-12)
    assert not law[~alive].any()


def test_quasi_stationary_law_finds_a_class_that_is_seldom_entered():
    model = cm.loads("""
compartments: {A: 1, B: 0}
reactions: [A -> @ A, A -> B @ 1e-40 * A, B -> @ 0.5 * B]
""")
    chain = cm.markov_chain(model)
    assert chain.quasi_stationary()[chain.index({"B": 1})] == pytest.approx(1)


def test_quasi_stationary_refusals():
    with pytest.raises(cm.CompartmentalError, match="fails at the start"):
        chain_of("sis", N=5).quasi_stationary("I > 1")
    twins = cm.loads("compartments: {A: 1, B: 0}\nreactions: [A -> B @ A, B -> @ B]")
    with pytest.raises(cm.CompartmentalError, match="did not settle"):
        cm.markov_chain(twins).quasi_stationary()


def test_strata_stages_and_variables():
    model = cm.loads("""
dimensions: {age: [child, adult]}
compartments: {"I[age]": [1, 0], "R[age]": [0, 2]}
variables: {share: I / N}
reactions:
  recovery[a in age]: I[a] -> R[a] @ 0.25 * I[a]
stages: {recovery: 3}
""")
    chain = cm.markov_chain(model)
    assert (len(chain), chain.longest_path()) == (4, 3)
    assert chain.index({"I[child] (stage 1)": 1}) == chain.index(chain.states[chain.start])
    for condition in ("R[child] == 1", "share < 0.1", "sum(R[a] for a in age) == N"):
        assert chain.hitting_time(condition) == pytest.approx(4)


def test_the_full_space_of_a_weighted_law_and_of_bounds():
    dimers = cm.loads("compartments: {A: 5, B: 1}\nreactions: [2 A -> B @ A * (A - 1)]")
    assert len(cm.markov_chain(dimers)) == 3
    states = cm.markov_chain(dimers, full=True).states
    assert sorted(states.tolist()) == [[1, 3], [3, 2], [5, 1], [7, 0]]
    chain = chain_of("sir_vital", full=True, bounds={"S + I + R": 6}, N=4, I0=1)
    assert len(chain) == math.comb(9, 3)
    np.testing.assert_allclose(chain.generator.sum(axis=0), 0, atol=1e-15)


def test_a_model_without_reactions():
    chain = cm.markov_chain(cm.loads("compartments: {X: 2}"))
    assert (len(chain), chain.longest_path(), chain.hitting_time()) == (1, 0, 0)
    assert chain.stationary().tolist() == chain.embedded.toarray()[0].tolist() == [1]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("distancing", {}, "event 'reopen'"),
        ("seasonal_seir", {}, "depend on time"),
        ("sir", {"max_states": 5049}, "past 5,049 states"),
        ("rio_covid", {"full": True}, "max_states"),
        ("rio_covid", {"max_memory": 0.01}, "max_memory"),
        ("sir_vital", {"max_states": 1000}, "bounds="),
        ("sir_vital", {"full": True}, "is infinite"),
        ("sir", {"max_states": 0}, "at least 1"),
        ("sir", {"bounds": {"N": 5}}, "not a compartment or a sum"),
        ("sir", {"bounds": {"S * I": 500}}, "not a compartment or a sum"),
        ("sir", {"bounds": {"S": 5}}, "starts at 99"),
        ("sir", {"bounds": {"I": 2.5}}, "Give an integer"),
        ("sir", {"bounds": {"i": 5}}, "Did you mean 'I'"),
        ("sir", {"bounds": 5}, "must map"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.markov_chain(model, **options)


def test_exactly_the_limit_on_states_is_allowed():
    assert len(cm.markov_chain("sir", max_states=5150)) == 5150
    with pytest.raises(cm.CompartmentalError, match="max_states"):
        cm.markov_chain("sir", max_states=5149)


@pytest.mark.parametrize("name", ["rio_covid", "sir_vital", "hospital_overflow", "regions"])
def test_a_huge_chain_is_refused_without_listing_it(name, monkeypatch):
    monkeypatch.delattr(StateSpace, "explore")
    with pytest.raises(cm.CompartmentalError, match="max_states"):
        cm.markov_chain(name, max_states=200_000)


def test_an_early_refusal_counts_no_state_twice_and_none_out_of_reach(monkeypatch):
    monkeypatch.setattr(enumeration, "_QUICKLY_LISTED", 0)
    assert len(cm.markov_chain("sir", max_states=5150)) == 5150
    model = cm.loads("""
        compartments: {X: 0, Y: 0}
        reactions: ["-> X @ X != 7", "-> 2 X @ X < 3", "-> Y @ 1"]
    """)
    assert len(cm.markov_chain(model, bounds={"Y": 4}, max_states=40)) == 8 * 5


def test_a_negative_rate_names_its_state():
    model = cm.loads("compartments: {X: 0}\nreactions: {grow: -> X @ 2.5 - X}")
    with pytest.raises(cm.CompartmentalError, match="'grow' is negative .* X = 3"):
        cm.markov_chain(model)


@pytest.mark.parametrize(
    ("condition", "message"),
    [("t > 3", "depends on time"), ("J > 3", "unknown name"), ("I", "neither true"), (20, "text")],
)
def test_bad_conditions(condition, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        chain_of("sir", N=4).hitting_time(condition)


@pytest.mark.parametrize(
    ("state", "message"),
    [({"I": 1}, "4 states have"), ([4, 0, 0], "no state has"), ([1, 2], "3 counts")],
)
def test_bad_states(state, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        chain_of("sir", N=4).index(state)
