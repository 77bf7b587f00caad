"""`ssa` on networks of many independent parts."""

import math

import numpy as np
import pytest
from scipy import stats

import compartmental as cm
from compartmental.compiler.network import compile_model
from compartmental_plugins.ssa.parts.workspace import has_suitable_parts
from tests.agreement import law_agrees, mean_agrees
from tests.herds import herds_text

SIZE = 40


def regions(size=SIZE, **sections):
    """In each region, 20 infected individuals recover independently at rate 1."""
    return cm.Model.from_dict(
        {
            "dimensions": {"r": {"size": size}} | sections.pop("dimensions", {}),
            "groups": {"people": ["I", "R"]},
            "parameters": {"gamma[r]": 1},
            "compartments": {"I[r]": 20, "R[r]": 0},
            "reactions": {"recovery[a in r]": "I[a] -> R[a] @ gamma[a] * I[a] * N[a] / N[a]"},
            "events": {"never[a in r]": {"when": "R[a] > 1000", "set": {"gamma[a]": 0}}},
            "infected": ["I"],
            "until": 1,
        }
        | sections
    )


def simulate(model, **options):
    assert has_suitable_parts(compile_model(model))
    return cm.run(model, "ssa", seed=1, **{"runs": 100} | options)


def test_independent_parts_have_their_own_distribution_whatever_the_outputs():
    result = simulate(regions(), times=[1])
    left = result["I"].values.ravel()
    assert law_agrees(left, stats.binom.pmf(range(21), 20, math.exp(-1)))
    assert not law_agrees(left, stats.binom.pmf(range(21), 20, math.exp(-1.1)))
    np.testing.assert_array_equal(simulate(regions(), step=0.1)["I"][:, -1], result["I"][:, 0])


@pytest.mark.long
def test_parts_that_read_a_common_total_are_not_independent():
    shared = regions(reactions={"recovery[a in r]": "I[a] -> R[a] @ I[a] * I / N"})
    assert not has_suitable_parts(compile_model(shared))
    watched = regions(interventions={"care": {"when": "I < 500", "scale": {"gamma": 2}}})
    assert not has_suitable_parts(compile_model(watched))


def test_each_part_has_its_own_triggers_and_deadlines():
    """The first recovery, after 1 / 20 on average, stops the others for a time of 5."""
    pause = {"pause[a in r]": {"when": "R[a] == 1", "lasts": 5, "scale": {"gamma[a]": 0}}}
    result = simulate(regions(interventions=pause), until=6, times=[4, 6])
    assert (result["R"][:, 0] == 1).all()
    assert (result["pause"][:, 0] == 1).all()
    # The recoveries then go on as if nothing had happened, a time of 5 later.
    assert law_agrees(
        result["I"][:, 1].values.ravel(), stats.binom.pmf(range(21), 20, math.exp(-1))
    )


@pytest.mark.parametrize(
    "more",
    [{}, pytest.param({"other": {"at": 0.1, "set": {"R[1]": "R[1]"}}}, marks=pytest.mark.long)],
)
def test_rows_move_individuals_between_parts(more):
    """Odd regions stand still until half of their 20 move to the next, which has none."""
    sources = list(range(1, SIZE, 2))
    counts = [[1] * 10, [10], [2, 8]]
    rows = [(a, a + 1, n) for a in sources for n in counts[a % 3]]
    columns = dict(zip(("home", "dest", "n"), map(list, zip(*rows, strict=True)), strict=True))
    trade = {"at": 0.5, "move": "people[k.home] -> people[k.dest]", "count": "k.n"}
    model = regions(
        dimensions={"trades": {"rows": {"columns": columns}}},
        parameters={"gamma[r]": [0, 1] * (SIZE // 2)},
        compartments={"I[r]": [5, 0] * (SIZE // 2), "R[r]": [15, 0] * (SIZE // 2)},
        events={"trade[k in trades]": trade} | more,
    )
    result = simulate(model, times=[0.5, 1])
    assert (result["I"] + result["R"] == 10).all()
    arrived = result["I"][:, 0, 1::2].values.ravel()
    assert law_agrees(arrived, stats.hypergeom.pmf(range(6), 20, 5, 10))
    assert not law_agrees(arrived, stats.binom.pmf(range(11), 10, 0.25))
    assert mean_agrees(result["I"][:, 1, 1::2].values.ravel(), 2.5 * math.exp(-0.5))


@pytest.mark.long
def test_rows_that_bring_cases_count_towards_the_peak_and_the_final_size():
    columns = {"day": [30] * SIZE, "town": list(range(1, SIZE + 1)), "n": [16, 30] * (SIZE // 2)}
    seeding = {"seed[k in seeds]": {"at": "k.day", "move": "-> I[k.town]", "count": "k.n"}}
    model = regions(dimensions={"seeds": {"rows": {"columns": columns}}}, events=seeding)
    result = simulate(model, until=31, runs=3, record="summary")
    assert (result["peak"] == 23 * SIZE).all()
    assert (result["peak_time"] == 30).all()
    assert (result["final_size"] == 43 * SIZE).all()
    assert result["duration"].isnull().all()


@pytest.mark.long
def test_an_invalid_rate_in_one_part_is_named():
    model = regions(reactions={"recovery[a in r]": "I[a] -> R[a] @ I[a] * (1.5 - R[a])"})
    with pytest.raises(cm.CompartmentalError, match=r"the rate of 'recovery\[\d+\]' is negative"):
        simulate(model)


@pytest.mark.long
def test_herds_with_a_schedule_agree_with_an_independent_program(shared_data):
    """The reference values are means of 1,000 runs, with the standard deviation of one run."""
    model = cm.loads(herds_text(shared_data / "livestock"))
    result = simulate(model, runs=200, times=[0, 365, 1457]).sum("herd")
    assert (result["S"] + result["I"] + result["R"] == [196_168, 196_209, 196_162]).all()
    for name, day, mean, sd in (
        ("I", 365, 56_144, 5474),
        ("R", 365, 42_868, 6003),
        ("I", 1457, 9243, 206),
        ("R", 1457, 166_382, 479),
    ):
        found = result[name].sel(time=day).values
        assert mean_agrees(found, mean, sd / math.sqrt(1000))
        assert found.std() == pytest.approx(sd, rel=0.25)
