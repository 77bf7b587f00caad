"""`hybrid` against closed forms, `ode`, and a plain simulator that shares no code with it."""

import math
import random

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartmental as cm
from tests.agreement import FALSE_ALARM, continuous_law_agrees, law_agrees, mean_agrees

WATER = cm.loads("""
parameters: {beta: 0.25, gamma: 1, shedding: 2, decay: 1.5, K: 2}
compartments: {S: 12, I: 2, R: 0, W: 0.5}
continuous: [W]
infected: [I]
reactions:
  infection: S -> I @ beta * S * W / (1 + W / K)
  recovery: I -> R @ gamma * I
  shed: -> W @ shedding * I
  die_off: W -> @ decay * W
until: 4
""")


def hybrid(model, runs=1, **options):
    model = cm.loads(model) if isinstance(model, str) else model
    return cm.run(model, "hybrid", runs=runs, seed=1, **options)


def plain_water(draw, beta=0.25, until=4.0):
    """S, I and W at the horizon. Between jumps W has a closed form, and as W / (1 + W / K) is
    under K, the jumps can be thinned from a constant bound."""
    t, s, i, w = 0.0, 12, 2, 0.5
    while True:
        bound = beta * s * 2 + i
        wait = min(draw.expovariate(bound) if bound else math.inf, until - t)
        level = 2 * i / 1.5
        w = level + (w - level) * math.exp(-1.5 * wait)
        if wait == until - t:
            return s, i, w
        t += wait
        pick = draw.random() * bound
        if pick < i:
            i -= 1
        elif pick < i + beta * s * w / (1 + w / 2):
            s, i = s - 1, i + 1


def agrees_with_the_plain_simulator(result, beta=0.25):
    draw = random.Random(1)
    plain = np.array([plain_water(draw, beta) for _ in range(4000)]).T
    ours = (result[name].isel(time=-1).values for name in "SIW")
    return all(stats.ks_2samp(a, b).pvalue > FALSE_ALARM for a, b in zip(ours, plain, strict=True))


def test_a_reservoir_agrees_with_a_plain_simulator():
    result = hybrid(WATER, 4000, step=1)
    assert agrees_with_the_plain_simulator(result)
    assert not agrees_with_the_plain_simulator(result, beta=0.3)
    assert result.S.dtype == result.infection.dtype == np.int64
    np.testing.assert_allclose(result.W, 0.5 + result.shed - result.die_off, atol=1e-10)


def test_resumed_runs_keep_their_real_states_and_their_distribution():
    past = hybrid(WATER, 4000, until=1.5)
    later = cm.run(WATER, "hybrid", resume=past, until=4, seed=1)
    np.testing.assert_array_equal(later.W.isel(time=0), past.W.isel(time=-1))
    np.testing.assert_allclose(later.W, 0.5 + later.shed - later.die_off, atol=1e-10)
    assert agrees_with_the_plain_simulator(later)


def test_other_stochastic_backends_name_it_when_they_refuse():
    for backend in ("ssa", "tau-leap", "sde", "chain-binomial"):
        with pytest.raises(cm.CompartmentalError, match="Use one that can: .*hybrid"):
            cm.run(WATER, backend)


EXPOSURE = """
parameters: {b: 0.5}
compartments: {S: 20, I: 0, W: 3}
continuous: [W]
reactions:
  infection: S -> I @ b * S * W
  decay: W -> @ W
"""


def escape(t, b=0.5):
    return math.exp(-b * 3 * (1 - math.exp(-t)))


def test_jumps_follow_a_decaying_reservoir():
    result = hybrid(EXPOSURE, 3000, times=[1, 4])
    np.testing.assert_allclose(result.W, np.tile(3 * np.exp([-1, -4]), (3000, 1)), rtol=1e-7)
    for t in (1, 4):
        assert law_agrees(result.S.sel(time=t), stats.binom.pmf(range(21), 20, escape(t)))
    frozen = stats.binom.pmf(range(21), 20, math.exp(-1.5))
    assert not law_agrees(result.S.sel(time=1), frozen)


def test_a_particle_filter_gives_the_likelihood_of_a_closed_form():
    """Cases in successive periods are multinomial. W is observed too, and is not random."""
    times, cases, water = [0.5, 1, 2], [8, 4, 3], [1.7, 1.2, 0.4]
    fit = {
        "model": cm.loads(EXPOSURE).to_dict(),
        "backend": "hybrid",
        "estimate": {"b": [0.1, 2]},
        "data": pd.DataFrame({"t": times, "cases": cases, "water": water}),
        "series": {
            "cases": {"incidence": "infection", "noise": "none", "interval": "since-previous"},
            "water": {"prevalence": "W", "noise": "normal", "sd": 0.1},
        },
    }
    escapes = np.array([1, *map(escape, times)])
    exact = stats.multinomial.pmf([*cases, 5], 20, [*-np.diff(escapes), escapes[-1]])
    exact *= stats.norm.pdf(water, 3 * np.exp(np.negative(times)), 0.1).prod()
    points = 0.5 * (1 + 1e-13 * np.arange(30)[:, None])  # each gives new draws
    ratios = np.exp(cm.log_likelihood(fit)(points)) / exact
    assert mean_agrees(ratios, 1) and not mean_agrees(ratios, 1.3)


@pytest.mark.long
def test_jumps_that_add_to_a_flow_give_shot_noise():
    """Arrivals at rate 3 add 0.5 to W, which decays at rate 1. In the long run W has the mean
    3 x 0.5 and the variance 3 x 0.5^2 / 2 (Campbell's theorem)."""
    model = "compartments: {X: 0, W: 0}\ncontinuous: [W]\nreactions: [-> X + 0.5 W @ 3, W -> @ W]"
    level = hybrid(model, 3000, times=[15]).W.values.ravel()
    assert mean_agrees(level, 1.5) and mean_agrees((level - 1.5) ** 2, 0.375)


def test_a_trigger_on_the_flow_fires_at_its_instant():
    """W = 10 t exp(-t) peaks at 3.6788, so it is above 3.678 only from t = 0.9795 to 1.0208."""
    result = hybrid(
        """
parameters: {above_at: -1, equal_at: -1}
compartments: {A: 10, W: 0, X: 0}
continuous: [A, W]
infected: [W]
reactions: [A -> W @ A, W -> @ W]
events:
  above: {when: W > 3.678, set: {above_at: t}}
  equal: {when: A == 2, set: {equal_at: t, X: X + 1}}
variables: {first: above_at, second: equal_at}
""",
        times=[5],
    )
    t = result["first"].item()
    assert t < 1 and 10 * t * math.exp(-t) == pytest.approx(3.678, rel=1e-7)
    assert (result["second"].item(), result.X.item()) == (pytest.approx(math.log(5)), 1)
    assert (result.peak.item(), result.peak_time.item()) == pytest.approx((10 / math.e, 1))


def test_events_round_only_individuals():
    result = hybrid(
        """
compartments: {S: 30, V: 0, W: 2.5, Z: 0}
continuous: [W, Z]
events:
  vaccinate: {at: 1, move: S -> V, share: 0.3}
  pump: {at: 1, move: W -> Z, share: 0.3}
  dose: {at: 2, set: {W: W - 2}}
""",
        2000,
        times=[3],
    )
    assert law_agrees(result.V, stats.binom.pmf(range(31), 30, 0.3))
    np.testing.assert_allclose(
        [result.W.values.ravel(), result.Z.values.ravel()], [[-0.25] * 2000, [0.75] * 2000]
    )


@pytest.mark.long
def test_the_time_of_a_jump_has_the_distribution_of_its_hazard():
    """With W' = 1 from 0 and the rate W^2, the wait is Weibull with the shape 3."""
    model = """
compartments: {I: 1, W: 0}
continuous: [W]
infected: [I]
reactions: [-> W @ 1, I -> @ I * W^2]
"""
    waits = hybrid(model, 20_000, until=10, record="summary").duration
    assert continuous_law_agrees(waits, stats.weibull_min(3, scale=3 ** (1 / 3)).cdf)


HARD_FLOWS = {
    "narrow pulse": "-> W @ 1e-6 * exp(-((t - 5) / 0.01)^2)",
    "kink and switch": "-> W @ max(0, t - 1) * if(W < 4, 1, 0.1)",
    "drained by a root": "A -> W @ sqrt(A)",
    "drained by a switch": "A -> W @ if(A > 0, 0.7, 0)",
    "compared with time": "-> W @ if(W + 3 > t, 0.5, 2)",
    "rounded": "-> W @ 1 + floor(W / 3)",
}


@pytest.mark.long
@pytest.mark.parametrize("name", HARD_FLOWS)
def test_a_flow_agrees_with_ode(name):
    model = cm.loads(f"""
compartments: {{A: 2, W: 0, X: 0}}
continuous: [A, W]
reactions:
  flow: {HARD_FLOWS[name]}
  jump: -> X @ A
""")
    until = 5.9 if name == "compared with time" else 10
    ours, theirs = hybrid(model, 2000, times=[until]), cm.run(model, "ode", times=[until])
    np.testing.assert_allclose(ours.W, theirs.W.item(), rtol=2e-6)
    assert mean_agrees(ours.X, theirs.X.item())


@pytest.mark.long
@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        ("[W -> @ 1, -> X @ W]", "the rate of 'to_X' is negative"),
        ("['-> W @ if(W < 5, 10, 0)', W -> @ W]", "ever faster at t = 0.5877"),  # log(9 / 5)
        ("[-> W @ W^2]", "grows without bound at t = (1|0.9999)"),
        ("[-> W @ 100 * W]", "grows without bound"),
        ("[W -> @ 1, -> W @ 0 * log(W - 0.5)]", "is not a number .* at t = 0.5,"),
        ("[X -> 2 X @ 3 * X, W -> @ W]", "passed 10,000 reactions"),
    ],
)
def test_a_run_that_cannot_go_on_says_why(reactions, message):
    model = f"compartments: {{X: 5, W: 1}}\ncontinuous: [W]\nreactions: {reactions}"
    with pytest.raises(cm.CompartmentalError, match=message):
        hybrid(model, until=20, max_events=10_000)


@pytest.mark.long
def test_a_flow_s_count_can_be_read_and_resumed_with_strata_and_stages():
    model = cm.loads("""
dimensions: {site: [a, b]}
compartments: {"I[site]": [3, 5], "W[site]": 0, X: 0}
continuous: [W]
reactions:
  shed[s in site]: -> W[s] @ 0.3 * I[s]
  recovery[s in site]: I[s] -> @ I[s]
  notice: -> X @ shed
stages: {recovery: 3}
""")
    later = cm.run(model, "hybrid", resume=hybrid(model, 3000, until=0.7), until=3, seed=2)
    means = cm.run(model, "ode", until=3).isel(time=-1)  # the model is linear
    np.testing.assert_allclose(later.shed, later.W, rtol=1e-9)
    assert mean_agrees(later.X.isel(time=-1), means.X.item())
    assert mean_agrees(later.W.isel(time=-1).sel(site="b"), means.W.sel(site="b").item())


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
def test_cholera_s_outbreaks_approach_the_ode(shared_data):
    file = shared_data.parent / "models" / "awkward" / "cholera.yaml"
    if not file.exists():
        pytest.skip("the outside model of cholera is absent")
    model = cm.load(file).with_values(I=200, S=9800)
    ours, theirs = hybrid(model, 40, times=[10, 200]), cm.run(model, "ode", times=[10, 200])
    for name in ("S", "R", "BL"):
        ends = ours[name].sel(time=10).mean("run").item()
        assert ends == pytest.approx(theirs[name].sel(time=10).item(), rel=0.03)
    assert ours.infection[:, -1].mean() == pytest.approx(theirs.infection[-1].item(), rel=0.01)
