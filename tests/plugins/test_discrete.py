"""The difference map against published values and loops written by hand."""

import numpy as np
import pytest

import compartmental as cm
from compartmental.plugin import compile_model
from compartmental_plugins.discrete import DiscreteOptions, batch


def iterate(text, **options):
    return cm.run(cm.loads(text), "discrete", **options)


def filling(rate, more=""):
    return f"compartments: {{X: 0}}\nreactions:\n  fill: -> X @ {rate}\n{more}"


@pytest.mark.parametrize(("alpha", "peak"), [(0.1, 16.037770863), (0.2, 41.614535458)])
def test_the_peaks_of_the_distancing_sheet(alpha, peak):
    result = cm.run("distancing", "discrete", set={"alpha": alpha})
    assert result.peak == pytest.approx(peak, rel=1e-9)
    assert result.peak_time == result.I.idxmax()
    assert result.final_size == pytest.approx(100 - result.S[-1].item(), rel=1e-12)
    assert np.isnan(result.duration)


@pytest.mark.parametrize(("beta", "dt"), [(0.5, 1), (3, 0.3)])
def test_si_is_the_logistic_map(beta, dt):
    result = cm.run("si", "discrete", set={"beta": beta}, dt=dt, step=dt, until=30 * dt)
    r, x = 1 + beta * dt, result.I.values * beta * dt / (100 * (1 + beta * dt))
    np.testing.assert_allclose(x[1:], r * x[:-1] * (1 - x[:-1]), rtol=1e-12)


def test_si_is_chaotic_at_a_long_step_and_is_not_clipped():
    with pytest.warns(cm.CompartmentalWarning, match="t = 4 drives 'S' below 0"):
        result = cm.run("si", "discrete", set={"beta": 2.9}, until=2000)
    x = result.I.values * 2.9 / 390
    np.testing.assert_allclose(x[1:], 3.9 * x[:-1] * (1 - x[:-1]), rtol=1e-9)
    assert np.log(np.abs(3.9 * (1 - 2 * x))).mean() > 0.4  # the Lyapunov exponent
    assert result.S.min() < -30


def test_the_beverton_holt_map_is_the_ode_sampled():
    result = iterate(
        """
        parameters: {lambda: exp(0.5)}
        compartments: {S: 99, I: 1}
        reactions: [S -> I @ N * lambda * I / (N + (lambda - 1) * I) - I]
        until: 30
        """
    )
    np.testing.assert_allclose(result.I, 100 / (1 + 99 * np.exp(-result.time / 2)), rtol=1e-12)


def test_the_error_is_of_first_order():
    exact = 100 / (1 + 99 * np.exp(-4))
    errors = [cm.run("si", "discrete", dt=dt, times=[8]).I.item() - exact for dt in (0.02, 0.01)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("test", ["t <= 0.9", "t < 0.9", "t == 0.9", "t > 0.9", "t >= 0.9"])
@pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
def test_a_step_takes_its_rates_from_its_start(test):
    expected = 0.3 * sum(eval(test, {"t": 3 * k / 10}) for k in range(10))
    result = iterate(filling(test), dt=0.3, times=[3])
    assert result.X.item() == pytest.approx(expected, rel=1e-12)


def test_outputs_between_steps_lie_on_the_step_and_leave_the_map_alone():
    whole = cm.run("sir", "discrete", until=10)
    between = cm.run("sir", "discrete", times=[0.25, 3, 7.5, 9.5])
    for name in ("I", "infection"):
        expected = np.interp(between.time, whole.time, whole[name])
        np.testing.assert_allclose(between[name], expected, rtol=1e-14)


def test_an_event_between_steps_cuts_one_step_in_two():
    result = iterate(
        """
        compartments: {X: 100}
        reactions: [X -> @ 0.2 * X]
        events: {double: {at: [1.5, 3], set: {X: 2 * X}}}
        infected: [X]
        """,
        times=[1, 1.5, 2, 3],
    )
    np.testing.assert_allclose(result.X, [80, 144, 129.6, 207.36])
    assert (result.peak, result.peak_time) == (pytest.approx(207.36), 3)


def test_a_pulse_between_steps_is_not_lost():
    result = iterate(filling("if(t >= 1.2 and t < 1.7, 3000, 0)"), until=30)
    assert result.X[-1] == pytest.approx(1500)


def test_a_trigger_is_tested_after_each_step():
    result = iterate(filling("2", "events: {empty: {when: X > 5, set: {X: 0}}}"), times=range(7))
    assert result.X.values.tolist() == [0, 2, 4, 0, 2, 4, 0]


@pytest.mark.parametrize(
    "test", ["X == 5", "X > 4.5 and X < 4.6", "abs(X - 5) < 0.01", "X * t == 12.5", "round(X) == 5"]
)
def test_a_trigger_that_is_passed_within_a_step_fires_at_its_end(test):
    more = f"events: {{jump: {{when: {test}, set: {{X: X + 100}}}}}}"
    assert iterate(filling("2", more), times=range(5)).X.values.tolist() == [0, 2, 4, 106, 108]


def test_a_full_hospital_turns_away_what_it_cannot_take():
    text = """
        compartments: {S: 996000, I: 4000, R: 0, H: 0, D: 0}
        reactions:
          - S -> I @ 0.5 * S * I / 1e6
          - I -> R @ 0.25 * I
          - I -> H @ if(H < 10000, 0.05 * I, 0)
          - I -> D @ if(H < 10000, 0, 0.05 * I)
          - H -> R @ H / 10
    """
    assert iterate(text, dt=0.01, times=[120]).D.item() == pytest.approx(63_065, rel=2e-3)
    assert cm.run(cm.loads(text), "ode", times=[120]).D.item() == pytest.approx(63_065, abs=1)


def test_a_parameter_that_an_event_sets_reaches_rates_and_variables():
    more = "parameters: {k: 1}\nvariables: {seen: k}\nevents: {go: {at: 2, set: {k: 5}}}"
    result = iterate(filling("k", more), times=range(4))
    assert (result.X.values.tolist(), result.seen.values.tolist()) == ([0, 1, 2, 7], [1, 1, 5, 5])


@pytest.mark.parametrize(("rate", "duration"), [("I", 1), ("min(I, 2)", 3), ("0.9 * I", np.nan)])
def test_the_duration_is_a_real_zero_and_not_an_underflow(rate, duration):
    text = f"compartments: {{I: 5}}\nreactions:\n  out: I -> @ {rate}\ninfected: [I]"
    np.testing.assert_equal(iterate(text, until=2000).duration.item(), duration)


def test_a_continuous_quantity_goes_negative_without_a_warning():
    assert iterate(filling("-1", "continuous: [X]"), times=[3]).X == -3


def test_a_model_with_no_reactions_runs_to_time_zero():
    assert iterate("compartments: {X: 3}", times=[0]).X == 3


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        ("sqrt(2 - t)", {}, r"'fill' is not a number \(NaN\) at t = 3, where X = 2.414"),
        ("1 + X ^ 2", {}, "'X' grows without bound"),
        ("1", {"dt": 1e-9}, "raise `max_steps`"),
    ],
)
def test_a_failure_is_explained(rate, options, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        iterate(filling(rate), until=50, **options)


def test_a_batch_gives_each_row_its_own_bits_and_survives_a_failure():
    network = compile_model(cm.load("sir"))
    betas = np.linspace(0.3, 0.9, 200)
    betas[7] = 1e9
    frames = network.frames({"beta": betas})
    paths = batch(network, frames, DiscreteOptions(dt=0.01, threads=2))
    assert list(paths.failures) == [7] and np.isnan(paths.states[7]).all()
    for row in (0, 8, 199):
        alone = batch(network, frames[[row]], DiscreteOptions(dt=0.01))
        np.testing.assert_array_equal(alone.states[0], paths.states[row])
        assert alone.peak_time[0] == paths.peak_time[row]


def test_an_event_that_empties_a_compartment_but_for_rounding_leaves_zero():
    model = cm.loads("""
compartments: {X: 1e5 / 3}
events:
  empty: {at: 1, set: {X: X - X / 3 * 2 - X / 3}}
""")
    starts = np.linspace(1000.1, 97000.7, 25)
    assert (starts - starts / 3 * 2 - starts / 3).min() < 0
    for start in starts:
        assert 0 <= cm.run(model, "discrete", times=[2], set={"X": start}).X.item() < 1e-9
