"""Waiting times by distribution, against SciPy and branching-process theory."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from scipy.linalg import expm

import compartmental as cm
from compartmental.spec.phase_type import approximate
from tests.agreement import mean_agrees

MEAN = 5.2


def target(distribution, cv):
    """The SciPy distribution with mean 1."""
    if distribution == "gamma":
        return stats.gamma(cv**-2, scale=cv**2)
    if distribution == "lognorm":
        return stats.lognorm(np.sqrt(np.log1p(cv**2)), scale=(1 + cv**2) ** -0.5)
    shape = optimize.brentq(
        lambda c: stats.weibull_min(c).std() / special.gamma(1 + 1 / c) - cv, 0.3, 9
    )
    return stats.weibull_min(shape, scale=1 / special.gamma(1 + 1 / shape))


def cohort(entry, more=""):
    return cm.loads(f"""
    parameters: {{spread: 2.8 / 5.2, k: 2}}
    compartments: {{E: 1000, I: 0}}
    reactions: {{onset: E -> I @ E / {MEAN}}}
    stages: {{onset: {entry}}}
    {more}
    """)


def latent(entry, stage="onset", **values):
    text = f"extends: seir\nstages: {{{stage}: {entry}}}"
    return cm.loads(text).with_values(**values)


QUICK = (1.3,)
SPREADS = [
    cv if cv in QUICK else pytest.param(cv, marks=pytest.mark.long)
    for cv in np.arange(30, 131, 5) / 100
]


@pytest.mark.parametrize("distribution", ["gamma", "lognorm", "weibull_min"])
@pytest.mark.parametrize("cv", SPREADS)
def test_the_stages_have_the_moments_and_nearly_the_cdf(distribution, cv):
    chosen = approximate(distribution, cv, 0.02)
    generator = np.diag(chosen.onward[:-1], 1) - np.diag(np.add(chosen.onward, chosen.out))
    dwell = np.linalg.inv(-generator)
    assert dwell[0].sum() == pytest.approx(1, rel=1e-11)
    assert 2 * (dwell @ dwell)[0].sum() - 1 == pytest.approx(cv**2, rel=1e-10)
    levels = np.linspace(0.001, 0.999, 300)
    cdf = 1 - expm(target(distribution, cv).ppf(levels)[:, None, None] * generator)[:, 0].sum(
        axis=1
    )
    assert np.abs(cdf - levels).max() == pytest.approx(chosen.distance, abs=1e-3)
    assert np.abs(cdf - levels).max() <= 0.02
    assert chosen.stages <= 1.6 / cv**2 + 4


LOGNORMAL = "{distribution: lognorm, cv: spread}"
TIMES = np.arange(0, 21, 2.0)


def test_a_cohort_leaves_by_the_distribution_and_follows_a_new_cv():
    model = cohort(LOGNORMAL)
    assert cm.loads(model.to_yaml()) == model
    for cv in (2.8 / 5.2, 1.3):
        result = cm.run(model, times=TIMES, set={"spread": cv})
        expected = target("lognorm", cv).cdf(TIMES / MEAN)
        assert result["onset"].values / 1000 == pytest.approx(expected, abs=0.02)
        assert result["I"].values == pytest.approx(result["onset"].values)


@pytest.mark.long
@pytest.mark.parametrize(
    ("backend", "options"),
    [("ssa", {}), ("tau-leap", {}), ("sde", {}), ("chain-binomial", {"dt": 0.002})],
)
def test_stochastic_backends_agree_with_the_ode(backend, options):
    model = cohort(LOGNORMAL)
    expected = cm.run(model, times=[0, 5])["I"].values[-1]
    ends = cm.run(model, backend, times=[0, 5], runs=100, seed=1, **options)["onset"].values[:, -1]
    assert mean_agrees(ends, expected)
    assert not mean_agrees(ends, cm.run(cohort(1), times=[0, 5])["I"].values[-1] - 100)


def test_a_sweep_changes_the_number_of_stages():
    study = {
        "model": cohort("k", "until: 4"),
        "sweep": {"k": [1, 3]},
        "outcomes": {"n": "I_final"},
    }
    expected = [1000 * stats.gamma(k, scale=MEAN / k).cdf(4) for k in (1, 3)]
    assert cm.study(study, workers=1)["n"].values.ravel() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("entry", ["{distribution: lognorm, cv: 1.3}", "{cv: 0.6}"])
def test_the_final_size_does_not_depend_on_the_latent_period(entry):
    exact = cm.run(latent(entry, N=30), "final-size")
    assert float(exact["size"] @ exact["probability"]) == pytest.approx(11.698150186308, rel=1e-10)


@pytest.mark.parametrize("cv", [0.5, 0.6, 1.3])
def test_the_outbreak_probability_of_a_gamma_infectious_period(cv):
    # The probability comes from a Laplace transform, whose error is at most that of the CDF.
    tolerance = approximate("gamma", cv, 0.02).distance + 1e-12
    # The number of secondary cases is negative binomial, with mean 2 and dispersion 1 / cv².
    expected = optimize.brentq(lambda p: 1 - p - (1 + 2 * p * cv**2) ** -(cv**-2), 0.01, 1)
    model = latent(f"{{cv: {cv}}}", "recovery")
    assert cm.outbreak_probability(model) == pytest.approx(expected, abs=tolerance)
    assert cm.reproduction_number(model) == pytest.approx(2)


@pytest.mark.long
def test_exits_share_a_wait_and_another_competes_with_it():
    model = cm.loads("""
    compartments: {I: 1, R: 0, D: 0, lost: 0}
    reactions: {recover: I -> R @ 0.7 * I, die: I -> D @ 0.3 * I, loss: I -> lost @ 0.5 * I}
    stages: {recover: &wait {distribution: lognorm, cv: 0.6}, die: *wait}
    """)
    end = cm.run(model, until=60).isel(time=-1)
    completed = integrate.quad(lambda t: np.exp(-t / 2) * target("lognorm", 0.6).pdf(t), 0, 60)[0]
    assert float(end["D"] / (end["D"] + end["R"])) == pytest.approx(0.3)
    assert float(end["D"] + end["R"]) == pytest.approx(completed, abs=0.002)


def test_show_gives_the_stages_and_the_distance():
    from compartmental.views.description import describe

    sections = describe(cohort("{cv: 0.6}"))
    assert (
        sections["Waiting times"].rows[0][1].startswith("gamma with cv 0.6: 3 stages, CDF within")
    )
    assert sections["Stays"].rows[0][1] == "5.2"


@pytest.mark.parametrize(
    ("entry", "more", "message"),
    [
        ("{mean: 5.2, sd: 2.8}", "", "The rate of the reaction gives the mean"),
        ("{distribution: lognormal, cv: 1}", "", "Did you mean 'lognorm'"),
        ("{cv: 0}", "", "`cv` of 'onset' cannot be 0"),
        ("{cv: t}", "", "`stages` uses 't'"),
        ("k", "events: {more: {at: 1, set: {k: 3}}}", "`stages` uses 'k'"),
        ("spread", "", "cannot be 0.538"),
    ],
)
def test_an_invalid_entry_is_refused(entry, more, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        cohort(entry, more)
