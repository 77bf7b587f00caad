"""`number`, `prod`, `min` and `max` over a dimension, and groups whose members differ in shape."""

import numpy as np
import pytest

import compartmental as cm

COUNTS = np.array([3.0, 5, 2])
FORMULAS = {
    "sum(number(a) * X[a] for a in dose)": 0.5 * 3 + 2 * 5 + 10 * 2,
    "prod(X[a] for a in dose)": 30,
    "prod(X[a] + number(b) for a in dose for b in dose if a == b)": 3.5 * 7 * 12,
    "min(X[a] for a in dose if number(a) < 5)": 3,
    "max(max(X[a], 4) - number(a) for a in dose)": 3.5,
    "max(Y for Y in both)": 10,
    "sum(min(X[b] for b in dose if b != a) for a in dose)": 2 + 2 + 3,
    "number + prod": 3,
}


def test_formulas_over_a_dimension():
    model = cm.Model.from_dict(
        {
            "dimensions": {"dose": [0.5, 2, 10]},
            "groups": {"both": ["X", "Z"]},
            "parameters": {"number": 1, "prod": 2},
            "compartments": {"X[dose]": COUNTS, "Z": 4},
            "variables": {f"v{k}": formula for k, formula in enumerate(FORMULAS)},
        }
    )
    assert cm.loads(model.to_yaml()) == model
    assert list(model.parameters) == ["number", "prod"]
    result = cm.run(model, until=1)
    assert [result[f"v{k}"].values[0] for k in range(len(FORMULAS))] == list(FORMULAS.values())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("number(a)", "the label 'young' of 'age' is not a number"),
        ("number(k)", "'k' is not one here"),
        ("number(a + 1)", "is the label of the index"),
        ("prod(x, y)", r"write `prod\(I\[b\] for b in age\)`"),
    ],
)
def test_an_invalid_formula_is_refused(formula, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.loads(f"dimensions: {{age: [young]}}\ncompartments:\n  X[a in age]: {formula}")


MIXED = """
dimensions: {age: [young, old], strain: [a, b, c]}
groups: {people: [S, I]}
compartments:
  S[age]: [100, 0]
  I[strain, age]: [[10, 0], [20, 0], [30, 0]]
"""


def test_one_rule_ages_compartments_of_different_shapes():
    model = cm.loads(f"""{MIXED}
reactions:
  ageing[X in people, a in age]: X[a] -> X[a + 1] @ X[a]
variables:
  aged: ageing[I, young]
""")
    result = cm.run(model, times=[0, 1], rtol=1e-10)
    end = result.isel(time=-1)
    moved = 1 - np.exp(-1)
    assert end["I"].sel(age="old").values == pytest.approx(moved * np.array([10, 20, 30]))
    assert end["ageing"].sel(age="young").values == pytest.approx(moved * np.array([100, 60]))
    assert float(end["aged"]) == pytest.approx(moved * 60)
    later = cm.run(model, resume=result, times=[2], rtol=1e-10)
    assert later["aged"].values[-1] == pytest.approx((1 - np.exp(-2)) * 60)


@pytest.mark.parametrize(
    "change",
    [
        'move: "X[a] -> X[a + 1]", share: 0.5',
        'snapshot: true, set: {"X[a]": "X[a] / 2 + X[a - 1] / 2"}',
    ],
)
def test_one_event_ages_compartments_of_different_shapes(change):
    model = cm.loads(f"{MIXED}events:\n  birthday[X in people, a in age]: {{at: 1, {change}}}")
    end = cm.run(model, until=2).isel(time=-1)
    assert end["I"].values.tolist() == [[5, 5], [10, 10], [15, 15]]
    assert end["S"].values.tolist() == [50, 50]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "pairs"),
    [
        ("households", {"H": "H", "prevalence": "prev"}),
        ("cholera", {"S": "S", "I": "I", "fresh": "BH", "old": "BL"}),
        ("tuberculosis", {"S": "S", "E": "E", "L": "L", "I": "I", "T": "T", "R": "R"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*as people")
def test_a_bundled_model_has_the_numbers_of_its_long_form(name, pairs, shared_data):
    long_form = cm.load(shared_data.parent / "models" / "awkward" / f"{name}.yaml")
    ours, theirs = (cm.run(each, rtol=1e-10, atol=1e-16) for each in (name, long_form))
    for own, other in pairs.items():
        leading = [dim for dim in ("time", "age") if dim in ours[own].dims]
        values = ours[own].transpose(*leading, ...)
        np.testing.assert_allclose(values, theirs[other], rtol=1e-6, atol=1e-12)
