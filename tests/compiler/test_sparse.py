"""Parameters that are stored by their entries, and filters that remove channels."""

import numpy as np
import pytest
from scipy import linalg

import compartmental as cm
from compartmental.compiler.network import compile_model

SIZE = 60


def links(size=SIZE):
    """Each town sends to the next and to the first; town 2 sends to none."""
    found = {(a, (a + 1) % size): 0.1 + a / size for a in range(size)}
    found |= {(a, 0): 0.05 for a in range(3, size - 1)}
    return {pair: rate for pair, rate in found.items() if pair[0] != 1}


def matrix():
    full = np.zeros((SIZE, SIZE))
    full[tuple(zip(*links(), strict=True))] = list(links().values())
    return full


def model(size=SIZE, value=None, parameters=(), **sections):
    by_label = {}
    for (a, b), rate in links(size).items():
        by_label.setdefault(a + 1, {})[b + 1] = rate
    value = {"default": 0, "values": by_label} if value is None else value
    return cm.Model.from_dict(
        {
            "dimensions": {"r": {"size": size}},
            "parameters": {"c": 2, "M[r, r]": value, **dict(parameters)},
            "compartments": {"X[r]": np.arange(size), "Y[r]": 0},
            "until": 2,
        }
        | sections
    )


@pytest.mark.parametrize(
    "rate",
    [
        "sum(M[a, b] * X[b] for b in r)",
        "sum(M[b, a] * (X[b] - X[a]) / N[b] for b in r if b != a)",
        "sum(M[a, b] * X[b + 1] + c * M[b, a] for b in r)",
        "sum(K[a, b] * X[b] for b in r) + out[a]",
        "sum(M[a, b] * sum(M[b, d] * X[d] for d in r) for b in r)",
        "sum(M[b, d] * X[d] for b in r for d in r) + sum(M[3, b] for b in r)",
        "M[a, 1] + M[a, a + 1] + M[1, 2] + M[2, 1] + M[a, a]",
        "sum(exp(M[a, b]) * X[b] for b in r)",
    ],
)
def test_a_sparse_parameter_gives_the_rates_of_the_full_one(rate):
    derived = {"K[a in r, b in r]": "c * M[b, a]", "out[a in r]": "sum(K[a, b] for b in r)"}
    more = {"parameters": derived, "reactions": {"gain[a in r]": f"-> Y[a] @ {rate}"}}
    sparse, full = (compile_model(model(value=value, **more)) for value in (None, matrix()))
    states = np.random.default_rng(1).uniform(1, 2, (3, 2 * SIZE))
    np.testing.assert_allclose(sparse.rates(states), full.rates(states), rtol=1e-12)
    np.testing.assert_allclose(
        sparse.rate_slopes(states[0]), full.rate_slopes(states[0]), atol=1e-12
    )
    assert (len(sparse.frame()) < SIZE**2) == ("exp" not in rate)


def test_a_scaled_sparse_parameter_runs_in_compiled_code():
    scaled = model(
        reactions={"gain[a in r]": "-> Y[a] @ sum(M[a, b] * X[b] for b in r)"},
        interventions={"closure": {"from": 1, "scale": {"M": 0.25}}},
    )
    assert len(compile_model(scaled).frame()) < SIZE**2
    np.testing.assert_allclose(cm.run(scaled)["Y"][-1], 1.25 * matrix() @ np.arange(SIZE))


def test_a_file_of_links_is_never_filled_out(tmp_path):
    size = 4000
    rows = "".join(f"{a + 1},{b + 1},{rate}\n" for (a, b), rate in links(size).items())
    (tmp_path / "links.csv").write_text("home,work,rate\n" + rows)
    value = {"file": str(tmp_path / "links.csv"), "by": ["home", "work"], "default": 0}
    large = model(
        size, value, reactions={"gain[a in r]": "-> Y[a] @ sum(M[a, b] * X[b] for b in r)"}
    )
    again = compile_model(cm.loads(large.to_yaml()))
    assert again.rates(again.initial())[[0, 1, 5]] == pytest.approx([0.1, 0, (0.1 + 5 / size) * 6])
    assert again.influence.nnz == len(links(size))
    assert "M" in large.parameters


def test_listed_entries_vary_and_others_are_added():
    base = model(reactions={"gain[a in r]": "-> Y[a] @ sum(M[a, b] * X[b] for b in r)"})
    network = compile_model(base)
    assert [network.can_vary(key) for key in ("M[1, 2]", "M[2, 5]", "M")] == [True, False, False]
    frames = network.frames({"M[1, 2]": [3, 4]})
    assert [network.rates(network.initial(), frame=each)[0] for each in frames] == [3, 4]
    changed = base.with_values(**{"M[2, 5]": 2})
    assert compile_model(changed).rates(network.initial())[1] == 8
    assert changed.parameters["M"].sum() == pytest.approx(matrix().sum() + 2)


@pytest.mark.parametrize(
    ("key", "value"),
    [("", None), (" if M[p, q] > 0", None), (" if M[p, q] > 0", matrix())],
    ids=["sparse factor", "sparse filter", "full filter"],
)
def test_travel_has_a_channel_for_each_link(key, value):
    travel = {f"travel[p in r, q in r{key}]": "X[p] -> X[q] @ M[p, q] * X[p]"}
    network = compile_model(each := model(value=value, reactions=travel))
    assert network.n_channels == len(links())
    assert network.labels.channel(1) == "travel[3, 4]"
    result = cm.run(each)
    generator = matrix().T - np.diag(matrix().sum(axis=1))
    expected = linalg.expm(2 * generator) @ np.arange(SIZE)
    np.testing.assert_allclose(result["X"][-1], expected, rtol=1e-6, atol=1e-9)
    counts = result["travel"][-1].values
    np.testing.assert_allclose(counts.sum(0) - counts.sum(1), expected - np.arange(SIZE), atol=1e-5)


@pytest.mark.long
def test_a_filter_keeps_the_order_of_other_indices_and_of_stages():
    text = """
    dimensions: {age: [young, old], town: [a, b, c]}
    groups: {people: [S, I]}
    compartments: {"S[age, town]": [[1, 2, 3], [4, 5, 6]], "I[age, town]": 2}
    reactions:
      recovery[i in age, p in town]: I[i, p] -> @ I[i, p]
      travel[i in age, X in people, p in town, q in town FILTER]: X[i, p] -> X[i, q] @ RATE
    stages: {recovery: 2}
    """
    filtered = cm.loads(text.replace("FILTER", "if p < q").replace("RATE", "X[i, p]"))
    full = cm.loads(text.replace(" FILTER", "").replace("RATE", "if(p < q, 1, 0) * X[i, p]"))
    assert compile_model(filtered).n_channels == 12 + 2 * 3 * 3
    assert compile_model(filtered).labels.channel(12 + 6 + 7) == "travel[old, I, a, c] (stage 2)"
    np.testing.assert_allclose(*(cm.run(m, until=1)["travel"] for m in (filtered, full)), atol=1e-7)
