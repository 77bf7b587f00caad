"""The size with one case at a time: its values, and the proof of its conditions."""

import math

import numpy as np
import pytest
import xarray as xr

import compartmental as cm
from compartmental.plugin import compile_model
from compartmental_plugins.final_size import one_case
from compartmental_plugins.final_size.independence import (
    NotIndependent,
    courses_of,
    prove_independence,
)
from compartmental_plugins.final_size.reduction import DenseNetwork
from tests.plugins.final_size.twins import (
    FIVE_PHASES,
    Toy,
    ball,
    brute_force,
    near_miss,
    random_course,
)

GROUPS = """
dimensions: {g: [a, b]}
parameters:
  n: 60
  C[g, g]: [[0.6, 0.1], [0.2, 0.35]]
compartments:
  S[g]: [n, 2 * n]
  I[g]: [0, 1]
  R[g]: 0
reactions:
  infection[i in g]: S[i] -> I[i] @ S[i] * sum(C[i, j] * I[j] / N[j] for j in g)
  recovery[i in g]: I[i] -> R[i] @ 0.25 * I[i]
infected: [I]
"""


def size(model, options=(), **values):
    return cm.run(model, "final-size", set=values, duration=False, **dict(options))


def unreduced(model, options=(), **values):
    def refuse(structure):
        raise NotIndependent("the test says so")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(one_case, "about_size", refuse)
        return size(model, options, **values)


def courses(model):
    structure = DenseNetwork(compile_model(model))
    return courses_of(prove_independence(structure), structure)


def seir(**reactions):
    rules = {
        "infection": "S -> E @ 0.5 * S * I / N",
        "onset": "E -> I @ E",
        "end": "I -> R @ I / 4",
    }
    compartments = {"S": 18, "E": 1, "I": 1, "J": 0, "R": 0, "D": 0}
    return cm.Model.from_dict(
        {
            "parameters": {"off": 0, "one": 1},
            "compartments": compartments,
            "variables": {"force": "0.5 * I / N", "alive": "S + E + I + J + R"},
            "reactions": rules | reactions,
            "infected": ["E", "I", "J"],
        }
    )


@pytest.mark.parametrize(("population", "mean"), [(12, 7.533493102235), (40, 25.533959118808)])
def test_five_phases_in_a_few_people(population, mean):
    result = size(cm.loads(FIVE_PHASES), N=population)
    assert float(result.probability @ result["size"]) == pytest.approx(mean, abs=1e-12)


@pytest.mark.parametrize(
    ("population", "expected"),
    [
        (1_000, (661.0524338, 0.7278125477, 907.6945221, 14.2239773)),
        (100_000, (66_180.94869, 0.7286633475, 90_824.56448, 141.124693)),
    ],
)
def test_five_phases_in_many(population, expected):
    law = size(cm.loads(FIVE_PHASES), N=population).probability.values
    sizes, large = np.arange(len(law)), law * (np.arange(len(law)) > population // 10)
    centre = large @ sizes / large.sum()
    spread = math.sqrt(large @ (sizes - centre) ** 2 / large.sum())
    assert (law @ sizes, large.sum(), centre) == pytest.approx(expected[:3], rel=1e-10)
    assert spread == pytest.approx(expected[3], rel=4e-9)  # as many digits as are given


def test_seir_is_sir_and_costs_the_same():
    options = {"max_work": 2e7}  # a little more than SIR needs
    latent, plain = size("seir", options, N=8000), size("sir", options, N=8000)
    np.testing.assert_allclose(latent.probability, plain.probability, rtol=1e-10)


def test_stages_follow_ball_into_the_far_tail():
    model = cm.loads("extends: seir\nstages: {recovery: 5, onset: 3}")
    expected = ball(117, 3, lambda k: (1 + k * 0.04 / 120 / 5) ** -5)
    assert expected[-1] < 1e-150
    law = size(model, {"floor": 0}, N=120, I0=3, beta=0.01).probability
    np.testing.assert_allclose(law[3:], expected, rtol=1e-10)


def test_many_first_cases_in_several_phases():
    """A first case in E, P, A or H is a case of SIR with its own law of pressure."""
    model = cm.loads(FIVE_PHASES).with_values(N=16, S=8, E=2, P=1, A=3, I=0, H=2)
    np.testing.assert_allclose(size(model).probability, unreduced(model).probability, rtol=1e-12)


@pytest.mark.parametrize("model", [FIVE_PHASES.replace("1000", "150"), GROUPS], ids=["one", "two"])
@pytest.mark.parametrize("floor", [1e-4, 1e-10])
def test_lost_mass_is_exactly_what_is_missing(model, floor):
    whole, trimmed = size(cm.loads(model), {"floor": 0}), size(cm.loads(model), {"floor": floor})
    missing = whole.probability - trimmed.probability.reindex_like(whole, fill_value=0)
    assert missing.min() > -1e-15
    assert 0 < missing.sum() == pytest.approx(float(trimmed.lost_mass), abs=1e-14)


@pytest.mark.parametrize("n", [30, pytest.param(200, marks=pytest.mark.long)])
def test_two_groups_agree_with_the_unreduced_sweep(n):
    found, expected = (way(cm.loads(GROUPS), n=n).probability for way in (size, unreduced))
    np.testing.assert_allclose(*xr.align(found, expected, join="outer", fill_value=0), 1e-10, 1e-14)


def test_groups_that_differ_only_in_susceptibility_need_one_queue():
    model = cm.loads(GROUPS.replace("[[0.6, 0.1], [0.2, 0.35]]", "[[0.5, 0.5], [0.2, 0.2]]"))
    assert len(courses(model.with_values(n=5)).queues) == 2  # as N[j] differs
    model = cm.loads(model.to_yaml().replace("N[j]", "N")).with_values(n=5)
    assert len(courses(model).queues) == 1
    np.testing.assert_allclose(size(model).probability, unreduced(model).probability, rtol=1e-12)


def test_groups_whose_cases_are_alike_share_a_queue():
    leaky = Toy(
        {"S": 4, "V": 3, "E": 0, "I": 1},
        ["E", "I"],
        ["S -> E @ S * I / 3", "V -> E @ 0.1 * V * I", "E -> I @ E", "I -> @ I"],
    )
    assert [queue.pools for queue in courses(leaky.model()).queues] == [[0, 1]]
    np.testing.assert_allclose(size(leaky.model()).probability, brute_force(leaky, 9)[0], 1e-12)


@pytest.mark.parametrize(
    "reactions",
    [
        {"infection": "S + I -> E + I @ I / (2 * N) * S"},
        {"infection": "S -> E @ force * S"},
        {"infection": "S -> E @ 0.5 * S * I / alive"},
        {"infection": "S -> E @ 0.5 * S * I / max(alive, 1)"},
        {"infection": "S -> E @ 0.5 * S * I / sqrt(alive) / sqrt(alive)"},
        {"infection": "S -> E @ 0.5 * S * I / (N - E - I - R - S + 20)"},
        {"infection": "S -> E @ S * I / N - 0.5 * I * S / N"},
        {"infection": "S -> E @ 0.5 * S * I ^ one / N / (1 + off * I)"},
        {"infection": "S -> E @ if(I >= 1 and S > 0, force * S, 0)"},
        {"infection": "S -> E @ if(E + I == 0, 0, max(0, force) * abs(S))"},
        {"infection": "S -> E @ if(not (I > 0 or E != 0), 0, force * S)"},
        {"infection": "S -> E @ 0.3 * force * S", "direct": "S -> I @ 0.7 * force * S"},
        {"end": "I -> R @ (I + E) * I / (E + I) / 4"},
        {"end": "I -> R @ I / 4", "die": "I -> D @ off * I", "wane": "R -> S @ off * R"},
        {"end": "I -> R @ I / 8", "isolate": "I -> J @ I / 8", "beds": "J -> R @ min(J, 2)"},
        {"end": "I -> R @ I / 4", "never": "J -> S @ J"},
    ],
    ids=str,
)
def test_the_conditions_are_proved_however_they_are_written(reactions):
    model = seir(**reactions)
    found = courses(model)
    (pool,), state = found.pools, found.pools[0].base + 18 * found.pools[0].per_person
    contact = compile_model(model).rates(state)[pool.channel]
    np.testing.assert_allclose(found.weights * contact, [[0.5 * 18 / 20]], rtol=1e-14)
    np.testing.assert_allclose(found.progress, [[0, 0.25]], rtol=1e-14)
    np.testing.assert_allclose(found.queues[0].entry, [1, 0], rtol=1e-14)


NOT_A_SUM = "'infection' is not a function of S times a weighted sum"


@pytest.mark.parametrize(
    ("reactions", "condition"),
    [
        ({"infection": "S -> E @ S * I / alive", "die": "I -> D @ I"}, NOT_A_SUM),
        ({"die": "I -> @ I"}, NOT_A_SUM),
        ({"infection": "S -> E @ S * I / (1 + 1e-18 * I)"}, NOT_A_SUM),
        ({"infection": "S -> E @ S * I ^ 0.99"}, NOT_A_SUM),
        ({"infection": "S -> E @ S * I * (I >= 2)"}, NOT_A_SUM),
        ({"infection": "S -> E @ S * I * (E > 0)"}, NOT_A_SUM),
        ({"infection": "S -> E @ S * I * (I / 3 > 0.3333333333333333)"}, NOT_A_SUM),
        ({"infection": "S -> E @ S * I * E"}, NOT_A_SUM),
        ({"infection": "S -> E @ S * (I + 1e-9)"}, "can infect when there are no cases"),
        ({"end": "I -> R @ min(I, 3)"}, "'end' is not a positive constant times I"),
        ({"end": "I -> R @ I * (1 + E)"}, r"times I \(it reads E\)"),
        ({"odd": "I -> R @ -0.1 * I"}, "'odd' is not a positive constant"),
        ({"jab": "S -> R @ S"}, "'jab' changes S"),
        ({"wane": "R -> S @ R"}, "'wane' changes S"),
        ({"end": "2 I -> 2 R @ I"}, "'end' does not move exactly one person"),
        ({"more": "S -> E @ S * S * E"}, "by E in 'more' does not depend on S in the same way"),
        ({"end": "I -> J @ I", "back": "J -> I @ J"}, "is infectious for ever"),
        (
            {"other": "S -> J @ S * J", "end": "I -> J @ I", "out": "J -> R @ J"},
            "depends on who infected it",
        ),
    ],
    ids=str,
)
def test_the_condition_that_fails_is_named(reactions, condition):
    with pytest.raises(NotIndependent, match=condition):
        courses(seir(**reactions))


def random_formula(rng, depth):
    if not depth or rng.random() < 0.15:
        return rng.choice(["S", "E", "I", "I", "(E + I)", "alive", "(N - R - S)", "0", "1", "2"])
    shapes = ["{} + {}", "{} - {}", "{} * {}", "{} * {} / {}", "{} ^ one", "abs({})", "not {}"]
    shapes += ["if({}, {}, {})", "min({}, {})", "max({}, {})", "{} and {}", "{} or {}"]
    shapes += [f"{{}} {sign} {{}}" for sign in ("<", "<=", ">", ">=", "==", "!=")]
    return f"({rng.choice(shapes).format(*(random_formula(rng, depth - 1) for _ in range(3)))})"


@pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
@pytest.mark.parametrize("count", [50, pytest.param(1500, marks=pytest.mark.long)])
def test_what_is_proved_of_a_random_formula_holds_in_every_state(count):
    rng, proved = np.random.default_rng(1), 0
    s, e, i = np.indices((8, 4, 4)).reshape(3, -1)
    states = np.column_stack([s, e, i, 0 * s, 20 - s - e - i, 0 * s])
    for _ in range(count):
        formula = f"S * {rng.choice(['I', '(E + I)', '1'])} * {random_formula(rng, 2)}"
        network = compile_model(seir(infection=f"S -> E @ {formula}"))
        try:
            cases = prove_independence(DenseNetwork(network))
        except NotIndependent:
            continue
        (pool,) = cases.pools
        contact = network.rates(pool.base + np.outer(s, pool.per_person))[:, pool.channel]
        found = network.rates(states)[:, pool.channel]
        if np.isfinite(contact).all():
            expected = contact * (states[:, cases.phases] @ cases.routes[0].sum(axis=1))
            np.testing.assert_allclose(found, expected, 1e-12, err_msg=formula)
            proved += 1
    assert count / 10 < proved < count * 0.9


def test_a_bad_rate_is_reported():
    with pytest.raises(cm.CompartmentalError, match=r"'infection' is negative .* S = 16, I = 1\n"):
        size(seir(infection="S -> E @ S * (S - 16.5) * I"))
    with pytest.raises(cm.CompartmentalError, match="'infection' is infinite where S = 16"):
        size(seir(infection="S -> E @ S * I / (S - 16)"))


def seeds(quick, count):
    return [k if k in quick else pytest.param(k, marks=pytest.mark.long) for k in range(count)]


def agrees_with_both_references(toy):
    model, count = toy.model(), sum(toy.start.values()) + 1
    found, whole = (
        way(model).probability.reindex(size=range(count), fill_value=0) for way in (size, unreduced)
    )
    np.testing.assert_allclose(found, whole, rtol=1e-11, atol=2e-12 * (whole.sum() < 1 - 1e-14))
    np.testing.assert_allclose(
        found,
        brute_force(toy, count)[0],
        rtol=1e-10,
        atol=2e-12 * (found.sum() < 1 - 1e-14) + 1e-17,
    )


@pytest.mark.parametrize("seed", seeds({0, 1}, 40))
def test_random_models_that_meet_the_conditions(seed):
    toy = random_course(seed)
    try:
        courses(toy.model())
    except NotIndependent as failure:
        assert "nobody can be infected" in str(failure)
    agrees_with_both_references(toy)


@pytest.mark.parametrize("seed", seeds({5}, 33))
def test_random_near_misses(seed):
    agrees_with_both_references(near_miss(seed))
