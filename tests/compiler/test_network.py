import numpy as np
import pytest

import compartmental as cm
from compartmental.compiler.codegen.source import ModelSource
from compartmental.compiler.network import compile_with, structure_of
from compartmental.plugin import compile_model


def network(text):
    return compile_model(cm.loads(text))


def test_siqr_by_hand():
    siqr = compile_model(cm.load("siqr"))
    change = [[-1, 0, 0, 0], [1, -1, -1, 0], [0, 0, 1, -1], [0, 1, 0, 1]]
    assert siqr.stoichiometry.toarray().tolist() == change
    assert siqr.infections.tolist() == [1, 0, 0, 0]
    np.testing.assert_allclose(siqr.rates([50, 20, 14, 16]), [5, 2, 3, 1])
    slopes = [[0.1, 0.25, 0, 0], [0, 0.1, 0, 0], [0, 0.15, 0, 0], [0, 0, 1 / 14, 0]]
    np.testing.assert_allclose(siqr.rate_slopes([50, 20, 14, 16]), slopes)
    assert (siqr.influence.toarray() == (np.array(slopes) != 0)).all()


@pytest.mark.parametrize(
    ("reactions", "laws"),
    [
        ("[A -> B @ A, B -> C @ B]", [[1, 1, 1]]),
        ("[2 A -> B @ A, -> C @ 1]", [[1, 2, 0]]),
        ("[A + B -> C @ A * B]", [[1, 0, 1], [0, 1, 1]]),
        ("[A -> B @ A, B -> 2 A @ B, C -> @ C]", np.zeros((0, 3))),
    ],
)
def test_conservation_laws_span_those_found_by_hand(reactions, laws):
    found = network(f"compartments: {{A: 1, B: 1, C: 1}}\nreactions: {reactions}")
    found = found.conservation_laws.toarray()
    assert len(found) == len(laws) == np.linalg.matrix_rank(np.vstack([found, laws, np.zeros(3)]))


@pytest.mark.parametrize(
    "rate",
    [
        "S * I / N",
        "2 / N * S * I",
        "S * (I / (S + I))",
        "S * I / M",
        "S * I * N ^ -1",
        "S * I * (1 / N + 2 / N)",
    ],
)
def test_an_empty_population_has_rate_zero(rate):
    empty = network(
        f"parameters: {{M: 0}}\ncompartments: {{S: 0, I: 0}}\nreactions: [S -> I @ {rate}]"
    )
    assert empty.propensities(empty.initial()).tolist() == [0]


@pytest.mark.parametrize(
    ("rate", "how"), [("1 / X", "infinite"), ("X - 1", "negative"), ("(X - X) / (Y - 2)", "NaN")]
)
def test_any_other_bad_rate_is_named(rate, how):
    bad = network(f"compartments: {{X: 0, Y: 2}}\nreactions: {{birth: -> X @ {rate}}}")
    with pytest.raises(cm.CompartmentalError, match=f"'birth' is .*{how}.* t = 3, where X = 0"):
        bad.propensities(bad.initial(), 3)


def test_a_reaction_needs_its_reactants():
    pairs = network("compartments: {X: 1, C: 0}\nreactions: [2 X -> @ X, X + C -> C @ X]")
    assert pairs.propensities([[1, 0], [2, 1]]).tolist() == [[0, 0], [2, 2]]


def test_stages_keep_the_mean_and_other_exits_compete():
    staged = network(
        "compartments: {E: 6, I: 0}\n"
        "reactions: {onset: E -> I @ E / 5, death: E -> @ 0.1 * E ^ 2}\n"
        "stages: {onset: 2}"
    )
    assert staged.initial().tolist() == [6, 0, 0]
    assert staged.stoichiometry.toarray().tolist() == [[-1, 0, -1, 0], [1, -1, 0, -1], [0, 1, 0, 0]]
    np.testing.assert_allclose(staged.rates([4, 1, 0]), [1.6, 0.4, 2, 0.5])
    assert staged.labels.by_reaction(np.array([9, 5, 1, 2])) == {"onset": 5, "death": 3}


def test_a_row_of_the_contact_matrix_is_the_person_infected():
    ages = network(
        """
        dimensions: {age: [child, adult]}
        parameters: {"C[age, age]": [[2, 1], [9, 3]]}
        compartments: {"S[age]": [900, 90], "I[age]": [0, 10]}
        reactions:
          infection[a in age]: S[a] -> I[a] @ S[a] * sum(C[a, b] * I[b] / N[b] for b in age)
        """
    )
    np.testing.assert_allclose(ages.rates(ages.initial()), [900 * 1 * 0.1, 90 * 3 * 0.1])


@pytest.mark.parametrize(("ring", "change"), [("false", [-1, -1, 2]), ("true", [2, -1, -1])])
def test_the_ends_of_a_dimension(ring, change):
    line = network(
        f"dimensions: {{d: {{size: 3, ring: {ring}}}}}\ncompartments:\n  X[d]: [1, 2, 3]\n"
        "reactions:\n  move[k in d]: X[k] -> X[k + 1] @ X[k]"
    )
    assert (line.stoichiometry @ line.rates(line.initial())).tolist() == change


def test_frames_are_what_with_values_gives():
    model = cm.load("sir")
    frames = compile_model(model).frames({"I0": [1, 5], "beta": [0.1, 0.2]})
    expected = compile_model(model.with_values(I0=5, beta=0.2)).frame()
    assert frames[1].tolist() == expected.tolist() != frames[0].tolist()
    with pytest.raises(cm.CompartmentalError, match="'S' is -1"):
        compile_model(model).frames({"I0": [1, 101]})


@pytest.mark.filterwarnings("ignore:.*the counts that were defined from it")
@pytest.mark.parametrize("values", [{"I0": 5, "beta": 0.0}, {"S": 7}, {"N": 40}, {"season": 2}])
def test_a_network_with_shared_structure_is_the_one_compiled_afresh(values):
    model = cm.loads(
        "extends: sir\nparameters: {season: {times: [0, 5], values: [1, 3]}, R0: beta / gamma}\n"
        "reactions: {infection: S -> I @ season * R0 * S * I / N}\nstages: {recovery: 2}"
    )
    compile_model(model).rates(compile_model(model).initial())
    shared, fresh = compile_with(model, values), compile_model(model.with_values(**values))
    assert shared.model == fresh.model and shared.features == fresh.features
    assert shared.frame().tolist() == fresh.frame().tolist()
    assert shared.rates(fresh.initial(), 6).tolist() == fresh.rates(fresh.initial(), 6).tolist()
    assert (shared.dependents != fresh.dependents).nnz == 0


def test_source_holds_no_name_or_value_of_the_user():
    def source(name, value):
        text = f"parameters: {{{name}: {value}}}\ncompartments: {{X: 1}}\n"
        program = structure_of(network(text + f"reactions: [X -> @ {name} * X / {value}]")).program
        return ModelSource(program).function("update")

    assert source("beta", 0.3) == source("import_os", 7)


@pytest.mark.parametrize("rings", [[1], [1, 1], [1, 2]])
def test_a_sparse_sum_is_the_whole_sum(rings):
    """Each case of the batch has its own matrix, with the same pattern or not."""
    patches = network(
        """
        dimensions: {p: {size: 20, ring: true}}
        parameters:
          k: 1
          W[a in p, b in p]: 2 * (a == b) * (a != "4") + (k - 1) * (b == "7") + (a > "18") * (b < "3")
        compartments: {"X[p]": 1}
        variables:
          v[a in p]: sum(W[a, b] * (X[b + 1] - X[a]) * sum(W[b, c] * X[c] for c in p) for b in p)
        """  # noqa: E501
    )
    states = np.random.default_rng(1).uniform(1, 9, (len(rings), 20))
    found = patches.variables(states, 0.0, patches.frames({"k": rings}), None)
    for k, x, values in zip(rings, states, found, strict=True):
        w = patches.model.with_values(k=k).parameters["W"]
        np.testing.assert_allclose(values, (w * (np.roll(x, -1) - x[:, None])) @ (w @ x))


def test_an_infinite_limit_does_not_spoil_a_slope():
    capped = network(
        "parameters: {cap: .inf}\ncompartments: {X: 3}\nreactions: ['X -> @ 2 * min(X, cap * N)']"
    )
    assert capped.rate_slopes([3.0]).tolist() == [[2]]


@pytest.mark.parametrize("size", ["N", "people"])
def test_an_empty_stratum_has_rate_zero_when_a_variable_divides_by_it(size):
    ages = network(
        f"""
        dimensions: {{age: [child, adult]}}
        parameters: {{"people[age]": [0, 10]}}
        compartments: {{"S[age]": [0, 8], "I[age]": [0, 2]}}
        variables:
          force[a in age]: 3 * I / {size}[a]
        reactions:
          infection[a in age]: S[a] -> I[a] @ 2 * force[a] * S[a]
        """
    )
    np.testing.assert_allclose(ages.propensities(ages.initial()), [0, 9.6])
    slope = 1.2 - 0.96 * (size == "N")
    np.testing.assert_allclose(ages.rate_slopes(ages.initial(), by=[0, 1]), [[0, 0], [0, slope]])


def test_a_compartment_called_n_leaves_the_totals_of_strata():
    prey = network(
        "dimensions: {d: [a]}\ncompartments: {N: 1, 'S[d]': 2}\nreactions: ['-> N @ N[a] + S[a]']"
    )
    assert prey.rates(prey.initial()).tolist() == [4]
