"""Cases in which `tau-leap` really leaps: `max_steps` is too small for exact steps to finish."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartmental as cm
from tests.agreement import continuous_law_agrees, law_agrees, mean_agrees
from tests.plugins.stepping import birth_death, immigration_death, model, moments_agree

CROWD = {"Crowd": 10**9}
ARRIVALS = "-> Crowd @ 1e6"
"""Added to a model of small counts, this makes every step a leap."""


def leap(subject, **options):
    return cm.run(subject, "tau-leap", **{"seed": 1, "max_steps": 5000} | options)


def test_rio_gives_the_outbreak_probability_peak_day_and_size():
    result = leap("rio_covid", runs=1000, until=1000, record="summary")
    large = result.final_size.values > 1_736_618
    assert mean_agrees(large, 0.646643)
    assert moments_agree(result.peak_time[large], 133.67, 9.81**2)
    assert mean_agrees(result.duration, 277.036593984)
    assert abs(result.final_size[large].mean() / 16_108_178.7544 - 1) < 1e-4
    assert abs(result.peak[large].mean() / 4_846_107.7 - 1) < 2e-4
    assert (result.S_final + result.I_final + result.R_final == 17_366_189).all()
    faster = leap("rio_covid", runs=100, record="summary", set={"beta": 1.05 * 2.83 / 14})
    assert not mean_agrees(faster.peak_time[faster.final_size > 1_736_618], 133.67)


def test_the_error_falls_as_the_square_of_the_tolerance():
    def error(tolerance):
        grown = leap(birth_death(10**11, 1, 0), times=[4], runs=20, tolerance=tolerance)
        return 1 - float(grown.X.mean()) / (1e11 * math.exp(4))

    assert 1.9 < math.log2(error(0.04) / error(0.02)) < 2.1


def test_small_counts_follow_the_exact_law():
    def sample(death):
        return leap(birth_death(10, 0, death), times=[1], runs=20_000).X

    law = stats.binom(10, math.exp(-1)).pmf(range(11))
    assert law_agrees(sample(1), law)
    assert not law_agrees(sample(1.05), law)


def test_the_peak_is_not_lost_between_leaps():
    """The chance that a falling random walk ever rises by k is (up / down)^k."""
    walk = model(
        {"X": 10**6},
        "-> X @ up",
        "X -> @ 1.01e5 * min(X, 1)",
        parameters={"up": 1e5},
        infected=["X"],
    )
    options = {"until": 5, "runs": 2000, "record": "summary", "max_steps": 200}
    assert mean_agrees(leap(walk, **options).peak - 10**6, 100)
    assert not mean_agrees(leap(walk, **options, set={"up": 0.995e5}).peak - 10**6, 100)
    rising = leap(birth_death(1000, 1, 0), until=3, runs=50, record="summary")
    assert (rising.peak == rising.X_final).all()


def test_birth_and_death():
    growth = math.exp(-0.5)
    sample = leap(birth_death(10_000, 0.1, 0.11), times=[50], runs=4000, max_steps=200).X
    assert moments_agree(sample, 10_000 * growth, 10_000 * 21 * growth * (1 - growth))


@pytest.mark.parametrize("batch", [1, 100])
def test_the_stationary_variance_of_immigration_and_death(batch):
    mean = 1e5 * batch
    sample = leap(immigration_death(mean, 1e5, 1, batch), until=8005, step=5, max_steps=10**6).X
    assert moments_agree(sample[0, 2:], mean, mean * (batch + 1) / 2)
    assert not moments_agree(sample[0, 2:], mean, 1.3 * mean * (batch + 1) / 2)


def test_dimerisation_agrees_with_the_master_equation():
    dimers = model({"P": 4000, "D": 0}, "2 P -> D @ 5e-5 * P * (P - 1) / 2", "D -> 2 P @ 0.05 * D")
    exact = cm.run(dimers, "master", times=[3, 20])
    sample = leap(dimers, times=[3, 20], runs=2000).D
    for k in range(2):
        assert moments_agree(sample[:, k], float(exact.D_mean[k]), float(exact.D_sd[k]) ** 2)


def test_a_steep_rate_at_equilibrium_keeps_its_variance():
    """The counts hardly change, yet they relax 500 times faster than they turn over."""
    steep = model({"X": 10**8}, "-> X @ 1e8", "X -> @ X * (X / 1e8) ^ 499")
    sample = leap(steep, times=[0.05], runs=1000).X
    assert moments_agree(sample, 1e8, 1e8 / 500)


def test_a_state_that_is_read_but_not_consumed_limits_the_leap():
    catalysed = model({"X": 10**6, "Y": 10**12}, "X -> 2 X @ X", "-> Y @ X ^ 3 / 1e15")
    made = leap(catalysed, times=[3], runs=20).Y - 10**12
    assert abs(made.mean() / (1000 * math.expm1(9) / 3) - 1) < 3e-3


def test_a_few_cases_die_out_exactly_among_leaps():
    mixed = model({"X": 2} | CROWD, "X -> 2 X @ X", "X -> @ X", ARRIVALS, infected=["X"])
    result = leap(mixed, until=3, runs=4000, record="summary")
    ended = result.duration.dropna("run")
    assert mean_agrees(result.duration.notnull(), (3 / 4) ** 2)
    assert continuous_law_agrees(ended, lambda t: (t / (1 + t) * 4 / 3) ** 2)
    assert moments_agree(result.X_final, 2, 12)
    assert moments_agree(result.Crowd_final - 10**9, 3e6, 3e6)


def test_a_rare_reaction_follows_a_rate_that_leaps():
    seeding = model({"X": 10**6, "Y": 0}, "X -> 2 X @ X", "-> Y @ X / 4e6")
    sample = leap(seeding, times=[2], runs=20_000, tolerance=0.1).Y
    assert law_agrees(sample, stats.poisson(math.expm1(2) / 4).pmf(range(20)))
    assert not mean_agrees(sample, 0.95 * math.expm1(2) / 4)


def test_a_rare_switch_ends_the_leap_at_its_own_time():
    switch = model({"G": 1} | CROWD, "G -> @ G", "-> Crowd @ 1e7 * G", infected=["G"])
    result = leap(switch, until=30, runs=500, record="summary")
    expected = 1e7 * result.duration
    assert continuous_law_agrees(
        (result.Crowd_final - 10**9 - expected) / expected**0.5, stats.norm.cdf
    )


def test_a_drifting_rate_at_small_counts_is_exact_among_leaps():
    wave = model({"X": 0} | CROWD, "-> X @ k * sin(t) ^ 2", ARRIVALS, parameters={"k": 1})
    law = stats.poisson(2 - math.sin(8) / 4).pmf(range(20))
    assert law_agrees(leap(wave, times=[4], runs=3000).X, law)
    assert not law_agrees(leap(wave, times=[4], runs=3000, set={"k": 1.1}).X, law)


def test_a_trigger_of_state_and_time_is_found_between_reactions():
    chase = model(
        {"X": 5, "Y": 1} | CROWD,
        "X -> @ X",
        ARRIVALS,
        events={"caught": {"when": "X < t", "set": {"Y": 0}}},
        infected=["Y"],
    )
    caught = leap(chase, until=6, runs=2000, record="summary").duration
    for t in (0.5, 1.01, 2.01):
        assert mean_agrees(caught < t, stats.binom(5, math.exp(-t)).cdf(math.floor(t)))


def test_a_capacity_that_a_rate_sets_is_not_overshot():
    filling = model({"X": 900} | CROWD, "-> X @ 1000 - X", ARRIVALS)
    result = leap(filling, times=[4, 20], runs=2000)
    assert result.X.max() == 1000
    assert law_agrees(1000 - result.X[:, 0], stats.binom(100, math.exp(-4)).pmf(range(101)))


def test_many_strata_at_small_counts_keep_the_exact_size_law():
    """Here rates are updated through the dependency graph."""
    patches = cm.loads("""
        dimensions: {patch: {size: 40}}
        compartments:
          S[patch]: 29
          I[patch]: 1
          R[patch]: 0
          Crowd: 1e9
        reactions:
          infection[p in patch]: S[p] -> I[p] @ 0.5 * S[p] * I[p] / 30
          recovery[p in patch]: I[p] -> R[p] @ 0.25 * I[p]
          arrival: -> Crowd @ 1e6
    """)
    sizes = leap(patches, times=[200], runs=100).R
    assert mean_agrees(sizes, 11.698150186308)
    exact = cm.run("sir", "final-size", set={"N": 30}).probability
    assert law_agrees(sizes, exact.reindex(size=range(31), fill_value=0))


@pytest.mark.long
@pytest.mark.parametrize("case", [1, 5, 7, 20, 21, 23, 28, 30, 31, 33, 37, 38])
def test_dsmts_by_the_rule_for_approximate_methods(shared_data, case):
    """Four times the suite's runs, so that sampling error alone does not reach 2%."""
    stem = shared_data / "dsmts" / f"{case:05}" / f"{case:05}"
    expected = pd.read_csv(f"{stem}-results.csv")[1:]
    result = cm.run(f"{stem}-sbml-l3v2.xml", "tau-leap", until=50, step=1, runs=40_000, seed=1)
    for name in (column.removesuffix("-mean") for column in expected if "-mean" in column):
        sample = result[name].values[:, 1:]
        np.testing.assert_allclose(sample.mean(axis=0), expected[f"{name}-mean"], rtol=0.02)
        np.testing.assert_allclose(sample.std(axis=0), expected[f"{name}-sd"], rtol=0.02)


def test_single_reactions_among_many_channels_have_the_exact_distribution():
    """Every channel is critical, and there are enough of them to be kept in a tree."""
    model = cm.Model.from_dict(
        {
            "dimensions": {"r": {"size": 150}},
            "parameters": {"k[r]": [0.5, 1, 2] * 50},
            "compartments": {"X[r]": 8},
            "reactions": {"decay[a in r]": "X[a] -> @ k[a] * X[a]"},
        }
    )
    left = cm.run(model, "tau-leap", times=[1], runs=40, seed=1)["X"].values[:, 0]
    for first, rate in enumerate((0.5, 1, 2)):
        assert law_agrees(left[:, first::3], stats.binom.pmf(range(9), 8, np.exp(-rate)))
    assert not law_agrees(left[:, ::3], stats.binom.pmf(range(9), 8, np.exp(-0.55)))
