"""The forward algorithm against closed forms, and the particle filter against both."""

import pickle
import re

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

import compartmental as cm
from compartmental import native
from compartmental.compiler import network
from compartmental.fitting.likelihoods import particles
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise.iterated_filtering import climb
from compartmental.fitting.optimise.noisy_profiles import adjusted_profile
from compartmental.fitting.read.fit_file import read_fit
from compartmental.native.simulate.resampling import choose_ancestors
from compartmental.plugin import Backend, EnsembleOptions, Noise
from compartmental.plugin.registry import discover
from tests.agreement import mean_agrees
from tests.fitting.independent import DEATH, DEATHS, deaths_log_likelihood

ARRIVALS = {
    "parameters": {"rate": 0},
    "compartments": {"X": 0},
    "reactions": {"arrival": "-> X @ rate"},
}


def deaths(table, backend, series=None, **more):
    series = {"y": {"incidence": "death", "noise": "none"} | (series or {})}
    file = table(t=[1, 2, 3, 4], y=DEATHS)
    fit = {"model": DEATH, "backend": backend, "estimate": {"mu": [0.01, 3]}, "data": file}
    return fit | {"series": series} | more


def estimates(source, point, count=60):
    """Independent estimates of the likelihood. The least change of a point gives new draws."""
    rows = np.array(point) * (1 + 1e-13 * np.arange(count)[:, None])
    return np.exp(cm.log_likelihood(source)(rows))


def test_exact_counts_have_the_binomial_chain(table):
    ours = cm.log_likelihood(deaths(table, "master"))
    assert ours([0.3]) == approx(deaths_log_likelihood(0.3), abs=1e-9)
    assert pickle.loads(pickle.dumps(ours))([0.3]) == ours([0.3])


def test_thinned_counts_are_multinomial_exactly_and_by_filter(table):
    series = {"noise": "binomial", "reporting": 0.8}
    chances = 0.8 * -np.diff(np.exp(-0.3 * np.arange(5)))
    exact = stats.multinomial.pmf([*DEATHS, 20 - sum(DEATHS)], 20, [*chances, 1 - chances.sum()])
    assert np.exp(cm.log_likelihood(deaths(table, "master", series))([0.3])) == approx(exact)
    sample = estimates(deaths(table, "ssa", series, particles=200), [0.3])
    assert mean_agrees(sample, exact) and not mean_agrees(sample, 1.3 * exact)


def random_fit(table, random):
    """SIRS in two groups, with stages, an event or births, and two series at times of their own."""
    model = {
        "dimensions": {"g": ["a", "b"]},
        "parameters": {"beta": 1, "gamma": random.uniform(0.3, 1), "wane": random.uniform(0, 0.5)},
        "compartments": {"S[g]": random.integers(2, 4, 2).tolist(), "I[g]": [1, 1], "R[g]": 0},
        "reactions": {
            "infection[k in g]": "S[k] -> I[k] @ beta * S[k] * I / N",
            "recovery[k in g]": "I[k] -> R[k] @ gamma * I[k]",
            "waning[k in g]": "R[k] -> S[k] @ wane * R[k]",
        },
    }
    model |= [
        {},
        {"stages": {"recovery": 2}},
        {"events": {"e": {"at": 1.2, "set": {"beta": "beta / 2"}}}},
    ][random.integers(3)]
    noise = [{"noise": "poisson"}, {"noise": "binomial", "reporting": 0.6}, {"noise": "none"}]
    cases = table(t=[1, 1, 2, 2], g=["a", "b"] * 2, y=random.integers(0, 2, 4))
    ill = table("ill.csv", t=[0.5, 2, 2], y=random.integers(0, 3, 3), n=[3, 4, 5])
    series = {
        "y[k in g]": {"incidence": "infection[k]", **noise[random.integers(3)]},
        "ill": {"column": "y", "data": {"file": ill, "rows": "replicates"}}
        | {"prevalence": "beta * I / N / 2", "noise": "binomial", "trials": "n"},
    }
    return {"model": model, "estimate": {"beta": [0.1, 2]}, "data": cases, "series": series}


@pytest.mark.parametrize("count", [3, pytest.param(40, marks=pytest.mark.long)])
def test_the_filter_is_unbiased_on_random_small_models(table, count):
    random, ratios = np.random.default_rng(0), []
    for _ in range(count):
        source, beta = random_fit(table, random), random.uniform(0.8, 1.8)
        exact = np.exp(cm.log_likelihood(source | {"backend": "master"})([beta]))
        ratios.append(estimates(source | {"backend": "ssa", "particles": 300}, [beta], 80) / exact)
        assert mean_agrees(ratios[-1], 1)
    assert mean_agrees(np.ravel(ratios), 1) and not mean_agrees(np.ravel(ratios), 1.15)


@pytest.mark.parametrize("backend", ["ssa", "chain-binomial", "tau-leap"])
def test_the_threads_change_no_number_and_the_seed_does(table, backend, monkeypatch):
    monkeypatch.setattr(particles, "_WORTH_A_THREAD", 1e-12)
    monkeypatch.setattr(
        "compartmental.fitting.likelihoods.particle_filter.available_cores", lambda: 8
    )

    def value(threads, seed=0):
        source = deaths(table, backend, options={"threads": threads}, particles=1001, seed=seed)
        return cm.log_likelihood(source)([0.3])

    assert value(1) == value(2) == value(7) != value(1, seed=1)
    assert value(1) == approx(deaths_log_likelihood(0.3), abs=0.6)


@pytest.mark.parametrize(("backend", "count"), [("ssa", 3), ("sde", 2.6)])
def test_an_estimated_count_is_rounded_only_where_individuals_are_counted(table, backend, count):
    series = {"y": {"prevalence": "X", "noise": "normal", "sd": 1}}
    source = deaths(table, backend, particles=5, set={"mu": 0}, estimate={"X": [0, 9]})
    ours = cm.log_likelihood(source | {"series": series})
    assert ours([2.6]) == approx(stats.norm.logpdf(DEATHS, count).sum())


def test_a_delay_is_followed_in_each_particle(table):
    """Arrivals at a constant rate, from 0 in the model's own file. The mean of a row is linear in
    them, so with wide normal noise the data are nearly normal about the delayed mean."""
    law, seen = stats.gamma(3, scale=0.7), np.array([20, 300, 450])
    means = np.diff([400 * integrate.quad(law.cdf, 0, t)[0] for t in (0, 1, 2, 3)])
    series = {"incidence": "arrival", "noise": "normal", "sd": 200}
    series["delay"] = {"distribution": "gamma", "a": 3, "scale": 0.7}
    source = {"model": ARRIVALS, "estimate": {"rate": [0, 999]}, "series": {"y": series}}
    source["data"] = table(t=[1, 2, 3], y=seen)
    exact = stats.norm.logpdf(seen, means, 200).sum()
    assert cm.log_likelihood(source)([400]) == approx(exact, abs=1e-4)
    assert cm.log_likelihood(source | {"backend": "ssa"})([400]) == approx(exact, abs=0.01)


@native.kernel
def binomial_deaths(system, run, end):
    """The exact step of pure death."""
    alive = run.frame[system.first_state]
    rate = native.propensity(system, run.frame, 0) / max(alive, 1)
    dead = native.binomial(run.stream, alive, -np.expm1(-rate * (end - run.frame[0])))
    run.frame[system.first_state] -= dead
    run.counts[0] += dead
    run.frame[0] = end
    native.refresh(system, run.frame)


def test_a_third_partys_backend_and_noise_work_in_a_filter(table, monkeypatch):
    def stepper(network, options):
        return native.Stepper(network, options, binomial_deaths)

    backend = Backend(
        name="theirs",
        summary="",
        options=EnsembleOptions,
        run=None,
        stochastic=True,
        stepper=stepper,
    )
    noise = Noise(
        name="near",
        summary="",
        log_density=lambda observed, expected, within: np.log(
            1.0 * (abs(observed - expected) < within)
        ),
        draw=lambda random, expected, within: expected,
        parameters={"within": ""},
    )
    monkeypatch.setitem(discover().backends, "theirs", backend)
    monkeypatch.setitem(discover().origins, "theirs", "theirs 1")
    monkeypatch.setitem(discover().noises, "near", noise)
    sample = estimates(deaths(table, "theirs", {"noise": "near", "within": 0.5}), [0.3])
    exact = np.exp(deaths_log_likelihood(0.3))
    assert mean_agrees(sample, exact) and not mean_agrees(sample, 1.2 * exact)


def test_resampling_gives_each_particle_its_share():
    weights, (lost, chosen) = np.array([0, 0.3, np.nan, 2.2, 0.5, 0]), np.zeros((2, 7), np.int64)
    counts = []
    for offset in (np.arange(1000) + 0.5) / 1000:
        mean, n_lost = choose_ancestors(weights, offset, lost, chosen)
        assert mean == approx(0.5) and not set(lost[:n_lost]) & set(chosen[:n_lost])
        ancestors = np.arange(6)
        ancestors[lost[:n_lost]] = chosen[:n_lost]
        counts.append(np.bincount(ancestors, minlength=6))
    assert np.mean(counts, axis=0) == approx([0, 0.6, 0, 4.4, 1, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("backend", "reason"),
    [("ssa", "expects 0 to .* in all 1,000 particles"), ("master", "no path that agrees")],
)
def test_a_likelihood_of_zero_names_its_row_and_reason(table, backend, reason):
    source = deaths(table, backend, starts=1) | {"data": table(t=[1, 2, 3], y=[5, 16, 0])}
    with pytest.raises(cm.CompartmentalError, match="data.csv:3: .*'y' is 16 at t = 2"):
        cm.fit(source)
    ours = cm.log_likelihood(source)
    assert ours([0.3]) == -np.inf and re.search(f"data.csv:3: .*{reason}", ours.explain([0.3]))


def test_a_filter_that_has_not_converged_is_warned_of(table):
    source = deaths(table, "ssa", {"noise": "normal", "sd": 0.3}, particles=20)
    with pytest.warns(cm.CompartmentalWarning, match="not converged with 20 particles"):
        cm.log_likelihood(source)([2.0])


def test_an_answer_that_moves_with_the_step_is_warned_of(table):
    source = {
        "model": {"extends": "sir", "parameters": {"N": 1e5, "I0": 100}},
        "estimate": {"beta": [0.1, 2]},
        "data": table(t=[2, 4, 6], y=[225, 506, 1139]),
        "series": {"y": {"prevalence": "I", "noise": "poisson"}},
        "backend": "discrete",
    }
    with pytest.warns(cm.CompartmentalWarning, match="depends on the step"):
        cm.fit(source | {"options": {"dt": 1}})
    assert not cm.fit(source | {"options": {"dt": 0.01}}).warnings


def test_a_noisy_profile_keeps_its_coverage_by_a_wider_interval():
    """The profile is -(x - m)² / 2 with m standard normal, so the exact interval is m ± 1.96."""
    random, x = np.random.default_rng(0), np.linspace(-3, 3, 20)
    exact = adjusted_profile(x, -(x**2) / 2, 0.95)
    assert (exact.low, exact.high, exact.cutoff) == approx((-1.96, 1.96, 1.9207), abs=0.013)
    noisy = [adjusted_profile(x, random.normal(-(x**2) / 2, 1), 0.95) for _ in range(25)]
    coverage = [stats.norm.cdf(each.high) - stats.norm.cdf(each.low) for each in noisy]
    assert np.median([each.cutoff for each in noisy]) > 1.96
    assert mean_agrees(coverage, 0.95) and not mean_agrees(coverage, 0.85)


def test_iterated_filtering_finds_the_exact_maximum_and_interval(table):
    exact, ours = (cm.fit(deaths(table, backend, starts=2)) for backend in ("master", "ssa"))
    assert exact.estimates["mu"] == approx(-np.log(1 - sum(DEATHS) / 53), rel=1e-4)
    assert deaths_log_likelihood(ours.estimates["mu"]) > exact.log_likelihood - 0.2
    assert ours.intervals["mu"] == approx(exact.intervals["mu"], rel=0.08)
    assert ours.log_likelihood == approx(exact.log_likelihood, abs=0.3)


@pytest.mark.long
def test_iterated_filtering_estimates_a_count_and_a_rate_that_an_event_changes(table):
    model = DEATH | {"events": {"worse": {"at": 2, "set": {"mu": "2 * mu"}}}}
    source = deaths(table, "ssa", {"noise": "poisson"}, model=model, intervals=False)
    source["estimate"], source["data"] = (
        {"mu": [0.01, 3], "X": [10, 500]},
        table(t=[1, 2, 3, 4], y=[26, 19, 25, 14]),
    )
    fit = cm.fit(source)
    exact = cm.log_likelihood(
        source | {"backend": "master", "method": "posterior", "intervals": True}
    )
    grid = [[mu, x] for mu in np.linspace(0.2, 0.4, 11) for x in range(85, 125, 4)]
    assert exact(fit.estimates) > exact(grid).max() - 0.3
    assert fit.whole_model.compartments["X"] == round(fit.estimates["X"])


def test_iterated_filtering_seeks_an_equilibrium_only_at_the_start_of_a_pass(table, monkeypatch):
    """Counts that stay at 400, where each leaves at the rate 0.5, need 200 arrivals a day."""
    solved, solve = [], network.move_to_equilibrium

    def counting(structure, frames):
        solved.append(len(frames))
        solve(structure, frames)

    monkeypatch.setattr(network, "move_to_equilibrium", counting)
    model = {
        "parameters": {"rate": 150},
        "compartments": {"X": 1},
        "reactions": {"arrival": "-> X @ rate", "leaving": "X -> @ 0.5 * X"},
        "initial": "equilibrium",
    }
    source = {
        "model": model,
        "backend": "ssa",
        "particles": 20,
        "estimate": {"rate": [10, 1000]},
        "data": table(t=range(1, 9), y=[400] * 8),
        "series": {"y": {"prevalence": "X", "noise": "poisson"}},
    }
    with pytest.warns(cm.CompartmentalWarning, match="`method: posterior`"):
        setup = read_fit(source)
    objective = Objective(setup.likelihood, setup.unknowns)
    found = climb(objective, objective.points(np.array([150.0])), [], 4, 0.3, 1, [0])
    assert objective.named(found["point"])["rate"] == pytest.approx(200, rel=0.1)
    assert solved.count(20) == 4
