"""Where features meet, every backend agrees with an independent twin, however it is written."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import compartmental as cm
from tests.agreement import law_agrees, mean_agrees
from tests.random_models import RENAMED, STYLES, UNTIL, Design, Twin

MANY = 100_000
"""People to a unit in a large population, which has about eight units."""
FINE = 1 / 1024
QUICK = 8
"""The number of designs in the quick tests."""
QUICK_ON = {"ode": QUICK, "discrete": QUICK, "sde": QUICK, "tau-leap": 2, "chain-binomial": 2}
"""The first three share a design's compiled rates. The others need its integer form."""


def seeds(few, many):
    return [*range(few), *(pytest.param(k, marks=pytest.mark.long) for k in range(few, many))]


def final(design, n, style, backend, suffix="", **options):
    """S, I and R at the horizon, summed over the groups. Each has a value for each run."""
    result = cm.run(cm.Model.from_dict(design.model(n, style)), backend, times=[UNTIL], **options)
    names = [RENAMED[name] if style == "renamed" else name for name in "SIR"]
    return np.array([result[name + suffix].sum("group").values.ravel() for name in names])


@cache
def small(design):
    return Twin(design).small_population()


@cache
def large(design):
    return Twin(design).large_population()


def follows_the_chain(design, expected, style, backend):
    options = {"dt": FINE, "runs": 2000} if backend == "chain-binomial" else {"runs": 20_000}
    options |= {"runs": 5000} if backend == "hybrid" else {}
    counts = final(design, 1, style, backend, seed=1, **options)
    return all(map(law_agrees, counts, small(expected)))


def follows_the_ode(design, expected, style, backend):
    """The twin's own error is up to 0.002 units. Steps of 1/1024 and chance add as much again."""
    options = {} if backend in ("ode", "discrete") else {"runs": 30, "seed": 1}
    options |= {"dt": FINE} if backend in ("discrete", "chain-binomial") else {}
    units = final(design, MANY, style, backend, **options) / MANY
    slack = {"ode": 0.002, "tau-leap": 0.02, "sde": 0.02}.get(backend, 0.01)
    return all(
        abs(sample.mean() - value) <= slack or (len(sample) > 1 and mean_agrees(sample, value))
        for sample, value in zip(units, large(expected), strict=True)
    )


@pytest.mark.parametrize("seed", seeds(1, 60))
def test_jumps_that_follow_a_flow_follow_the_markov_chain(seed):
    design = Design.draw(seed).whole()
    assert follows_the_chain(design, design, "clocked", "hybrid"), design


@pytest.mark.parametrize("backend", ["ssa", "tau-leap", "chain-binomial", "hybrid"])
@pytest.mark.parametrize("seed", seeds(1, 60))
def test_a_few_people_follow_the_markov_chain(seed, backend):
    design = Design.draw(seed).whole()
    assert follows_the_chain(design, design, STYLES[seed % 4], backend), design


@pytest.mark.parametrize("seed", seeds(1, 60))
def test_master_gives_the_means_of_the_markov_chain(seed):
    design = replace(Design.draw(seed).whole(), trigger=None)
    means = [law @ np.arange(len(law)) for law in small(design)]
    got = final(design, 1, STYLES[seed % 4], "master", "_mean").ravel()
    assert got == pytest.approx(means, rel=1e-5), design


@pytest.mark.parametrize("backend", ["ssa", "tau-leap", "chain-binomial"])
@pytest.mark.parametrize("seed", seeds(0, 8))
def test_models_written_over_rows_follow_the_markov_chain(seed, backend):
    design = Design.draw(seed).whole()
    assert follows_the_chain(design, design, "tabled", backend), design


def test_the_quick_designs_have_events_stages_and_strata():
    designs = [Design.draw(seed) for seed in range(QUICK)]
    assert len(set(designs)) >= 8
    assert sum(d.groups > 1 and d.stages > 1 and bool(d.event and d.trigger) for d in designs) >= 2
    assert {d.event for d in designs} >= {"faster", "vaccinate", "isolate", "seed"}
    assert {d.lockdown for d in designs} == {True, False}


@pytest.mark.parametrize(
    ("seed", "backend"),
    [
        pytest.param(seed, backend, marks=pytest.mark.long if seed >= quick else ())
        for backend, quick in QUICK_ON.items()
        for seed in range(60)
    ],
)
def test_many_people_follow_the_ode(seed, backend):
    design = Design.draw(seed)
    design = design.whole() if backend in ("tau-leap", "chain-binomial") else design
    assert follows_the_ode(design, design, STYLES[seed % 4], backend), design


@pytest.mark.parametrize("backend", ["ode", "discrete"])
@pytest.mark.parametrize("seed", seeds(0, 30))
def test_ways_of_writing_a_model_give_the_same_answers(seed, backend):
    design, options = Design.draw(seed), {"dt": 1 / 64} if backend == "discrete" else {}
    styles = (*STYLES, "tabled")
    plain, *others = (final(design, MANY, style, backend, **options) for style in styles)
    for other in others:
        assert other == pytest.approx(plain, rel=1e-6), design


ROWS = {"t": [0.5, 1, 1.75, UNTIL], "ill": [3, 2, 3, 1], "cases": [1, 1, 0, 0]}
"""Events and the ends of interventions fall on these times."""


def likelihood_ratios(design, expected, backend, count, **more):
    """Estimates of the likelihood of `ROWS`, over the twin's value."""
    fit = {
        "model": design.model(1),
        "backend": backend,
        "estimate": {"beta": [0.1, 9]},
        "data": pd.DataFrame(ROWS),
        "series": {
            "ill": {"prevalence": "I + 0.5", "noise": "poisson"},
            "cases": {"incidence": "infection", "noise": "poisson", "interval": "since-previous"},
        },
    }
    points = design.beta * (1 + 1e-13 * np.arange(count)[:, None])  # each gives new draws
    return np.exp(cm.log_likelihood(fit | more)(points)) / Twin(expected).likelihood(*ROWS.values())


@pytest.mark.parametrize(
    "backend",
    [
        "ssa",
        "hybrid",
        *(pytest.param(name, marks=pytest.mark.long) for name in ("tau-leap", "chain-binomial")),
    ],
)
@pytest.mark.parametrize("seed", seeds(1, 30))
def test_a_filter_gives_the_likelihood_of_the_markov_chain(seed, backend):
    design = Design.draw(seed).whole()
    more = {"particles": 150, "options": {"dt": FINE}} if backend == "chain-binomial" else {}
    assert mean_agrees(likelihood_ratios(design, design, backend, 40, **more), 1), design


@pytest.mark.parametrize("seed", seeds(1, 30))
def test_master_gives_the_likelihood_of_the_markov_chain(seed):
    design = replace(Design.draw(seed).whole(), trigger=None)
    assert likelihood_ratios(design, design, "master", 1) == pytest.approx(1, rel=1e-5), design


def test_the_checks_can_fail():
    design = Design.draw(0).whole()
    assert not follows_the_chain(design, replace(design, beta=3), "plain", "ssa")
    assert not mean_agrees(likelihood_ratios(design, replace(design, beta=3.5), "ssa", 40), 1)
    for backend in ("ode", "sde"):
        assert not follows_the_ode(design, replace(design, beta=2.6), "plain", backend)
