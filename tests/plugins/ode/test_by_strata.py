"""Strata that never interact are solved one at a time."""

import numpy as np
import pytest

import compartmental as cm
from compartmental.compiler.network import compile_model
from compartmental.compiler.separation import separation

SIZE = 50
RATES = np.linspace(0.5, 1, SIZE)


def growth(rate="k[a] * I[a]", **sections):
    """Each stratum grows from 1 until it reaches 10, and then decays at rate 1."""
    turn = {"when": "I[a] >= 10", "set": {"k[a]": 0, "fall[a]": 1}}
    return cm.Model.from_dict(
        {
            "dimensions": {"r": {"size": SIZE}},
            "parameters": {"k[r]": RATES, "fall[r]": 0, "M[r, r]": 1},
            "compartments": {"I[r]": 1},
            "reactions": {
                "birth[a in r]": f"I[a] -> 2 I[a] @ {rate}",
                "death[a in r]": "I[a] -> @ fall[a] * I[a]",
            },
            "events": {"turn[a in r]": turn} | sections.pop("events", {}),
            "infected": ["I"],
            "until": 6,
        }
        | sections
    )


def exact(times):
    turns = np.log(10) / RATES
    times = np.asarray(times)[:, None]
    return np.where(times < turns, np.exp(RATES * times), 10 * np.exp(turns - times))


def test_paths_and_the_peak_of_their_total_are_those_of_the_closed_form():
    model = growth()
    assert separation(compile_model(model), SIZE) is not None
    result = cm.run(model)
    np.testing.assert_allclose(result["I"], exact(result["time"]), rtol=1e-7)
    turns = np.log(10) / RATES  # the total is convex between them
    totals = exact(turns).sum(axis=1)
    assert result["peak"] == pytest.approx(totals.max(), rel=1e-7)
    assert result["peak_time"] == pytest.approx(turns[totals.argmax()], rel=1e-7)
    later = cm.run(model, resume=cm.run(model, until=3))
    np.testing.assert_allclose(later["I"][-1], exact([6])[0], rtol=1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {"rate": "k[a] * I[a] / I"},
        {"rate": "k[a] * I[a + 1]"},
        {"rate": "k[1] * I[a]"},
        {"rate": "if(a == 3, 2, 1) * I[a]"},
        {"rate": "M[a, a] * I[a]"},
        {"events": {"all[a in r]": {"when": "I[a] > 5", "set": {"fall": 1}}}},
        {"events": {"seed[a in r]": {"at": 1, "move": "-> I[a]"}}},
    ],
)
def test_strata_that_interact_or_jump_are_solved_together(changes):
    assert separation(compile_model(growth(**changes)), SIZE) is None
