"""Jumps, pulses, triggers and switches, which every method must find whatever the output grid."""

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import solve_ivp

import compartmental as cm
from compartmental.plugin import compile_model
from compartmental_plugins.ode import OdeOptions, batch

approx = pytest.approx
ADAPTIVE = [{}, {"method": "LSODA"}, pytest.param({"method": "RK45"}, marks=pytest.mark.long)]
adaptive = pytest.mark.parametrize("options", ADAPTIVE, ids=str)
every_method = pytest.mark.parametrize(
    "options", [*ADAPTIVE, {"method": "rk4", "dt": 0.011}], ids=str
)

SIR = """
parameters: {beta: 0.5, cap: 10, seen: -1}
compartments: {S: 99, I: 1, R: 0}
variables: {seen_at: seen}
reactions:
  infection: S -> I @ %s * S * I / 100
  recovery: I -> R @ 0.25 * I
infected: [I]
"""
PEAK = 100 - 50 * (1 + np.log(99 / 50))


def solve(text, **options):
    return cm.run(cm.loads(text), "ode", max_steps=20_000, **options)


def filling(rate, more=""):
    return f"compartments: {{X: 0}}\ncontinuous: [X]\nreactions:\n  fill: -> X @ {rate}\n{more}"


def sir_reaches(level):
    """When I first reaches a level, and S then."""
    s = optimize.brentq(lambda s: 100 - s + 50 * np.log(s / 99) - level, 50, 99, xtol=1e-14)
    wait = solve_ivp(
        lambda s, t: -200 / (s * (100 - s + 50 * np.log(s / 99))),
        (99, s),
        [0],
        rtol=1e-12,
        atol=1e-13,
    )
    return wait.y[0, -1], s


@pytest.mark.parametrize(
    ("values", "peak", "day"),
    [
        ({}, 15.845157765, 87.575369),
        ({"alpha": 0.2}, 40.593899368, 38.755902),
        ({"t_open": 80}, 26.494084498, None),
        ({"t_open": 120}, 15.845157765, 87.575369),
        ({"alpha": 0.112623648}, 20, None),
        ({"t_open": 96.543321}, 20, None),
    ],
)
def test_the_distancing_sheet(values, peak, day):
    result = cm.run("distancing", "ode", set=values, record="summary")
    assert result.peak == approx(peak, rel=1e-7)
    assert day is None or result.peak_time == approx(day, rel=1e-7)


@every_method
def test_a_square_pulse_is_not_stepped_over(options):
    text = filling("if(t >= 1 and t < 1.5, 3000, 0)", "  decay: X -> @ 0.1 * X\ninfected: [X]")
    result, height = solve(text, times=[30], **options), 30_000 * -np.expm1(-0.05)
    assert [result.peak, result.peak_time] == approx([1463.117, 1.5], rel=1e-6)
    assert result.X.item() == approx(height * np.exp(-2.85), rel=1e-7)


@adaptive
@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("exp(-((t - 50) / 0.05) ^ 2)", 0.05 * np.sqrt(np.pi)),
        ("0.001 * t + exp(-((t - 73.3) / 0.001) ^ 2)", 5 + 0.001 * np.sqrt(np.pi)),
        ("1 - exp(-((t - 31) / 0.05) ^ 2)", 100 - 0.05 * np.sqrt(np.pi)),
        ("max(0, 1 - ((t - 60) / 9) ^ 2)", 12),
        ("max(0, t - 90)", 50),
        ("t * exp(-t)", 1),
    ],
)
def test_a_smooth_pulse_is_not_stepped_over(rate, total, options):
    assert solve(filling(rate), times=[100], **options).X.item() == approx(total, rel=1e-6)


def test_kinks_in_time_cost_no_accuracy():
    result = solve("compartments: {X: 1}\nreactions: [X -> @ 0.05 * abs(sin(t)) * X]", times=[100])
    assert result.X.item() == approx(np.exp(-0.05 * (63 + np.cos(100))), rel=1e-8)


def test_a_kink_in_the_state_costs_little_accuracy():
    network = compile_model(cm.loads(filling("min(X + 1, cap)", "parameters: {cap: 2}")))
    caps = np.linspace(2, 100, 2000)
    paths = batch(network, network.frames({"cap": caps}), OdeOptions(times=[6.0]))
    np.testing.assert_allclose(paths.states[:, -1, 0] + 1, caps * (7 - np.log(caps)), rtol=1e-6)


def test_a_train_of_narrow_pulses():
    result = solve(filling("exp(-(sin(pi * t / 7) / 0.001) ^ 2)"), times=[700])
    assert result.X.item() == approx(100 * 0.007 / np.sqrt(np.pi), rel=1e-6)


@every_method
@pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
def test_a_stretch_can_be_one_float_long(options):
    more = "events: {a: {at: [3, 3.0000000000000004], set: {X: X + 10}}}"
    result = solve(filling("if(t == 2, 1e6, 1)", more), times=[2, 3, 4], **options)
    np.testing.assert_allclose(result.X, [2, 13, 24], rtol=1e-9)


@every_method
@pytest.mark.parametrize(("how", "total"), [("step", 1 + 6 + 2), ("linear", 2 + 5 + 2)])
def test_a_table_is_followed(how, total, options):
    more = f"parameters: {{k: {{times: [0, 1, 3], values: [1, 3, 2], interpolate: {how}}}}}"
    assert solve(filling("k", more), times=[4], **options).X.item() == approx(total, rel=1e-8)


def test_a_jump_at_the_horizon_is_not_felt_before_it():
    assert solve(filling("if(t >= 5, 1e30, 1)"), times=[5]).X.item() == approx(5)


def test_events_count_for_the_peak_and_the_duration():
    events = "events: {seed: {at: 3, set: {I: 80}}, cure: {at: 5, set: {I: 0}}}"
    result = solve(SIR % "0.1" + events, times=[3, 5])
    assert result.I.values.tolist() == [80, 0]
    assert (result.peak, result.peak_time, result.duration) == (80, 3, 5)


@every_method
@pytest.mark.parametrize("test", ["I > cap", "I == cap", "floor(I) >= cap", "cap - I <= 0 * t"])
def test_a_trigger_is_located(test, options):
    events = f"events: {{note: {{when: {test}, once: true, set: {{seen: t}}}}}}"
    result = solve(SIR % "beta" + events, times=[100], **options)
    assert result.seen_at.item() == approx(sir_reaches(10)[0], rel=1e-7)


@every_method
@pytest.mark.parametrize(("gap", "count"), [(1e-6, 1), (-1e-6, 0)])
def test_a_trigger_that_is_true_for_a_moment_fires(gap, count, options):
    events = "events: {note: {when: I > cap, set: {seen: seen + 1}}}"
    result = solve(SIR % "beta" + events, set={"cap": PEAK - gap, "seen": 0}, times=[60], **options)
    assert result.seen_at.item() == count


@adaptive
def test_a_trigger_of_time_and_a_still_state_fires_each_time(options):
    text = """
        compartments: {X: 0.999, hits: 0}
        events: {hit: {when: sin(t) > X, set: {hits: hits + 1}}}
    """
    assert solve(text, times=[200 * np.pi], **options).hits.item() == 100


def test_an_output_at_the_instant_of_a_trigger_shows_the_state_after_it():
    result = solve(filling("1", "events: {reset: {when: X >= 3, set: {X: 0}}}"), times=range(20))
    np.testing.assert_allclose(result.X, np.arange(20) % 3, atol=1e-9)


@every_method
def test_a_switch_that_holds_the_infected_at_a_cap_slides_along_it(options):
    start, s = sir_reaches(10)
    end = start + (s - 50) / 2.5
    times = [start + 1, end - 0.01, 200]
    result = solve(SIR % "if(I > cap, 0.1, beta)", times=times, **options)
    np.testing.assert_allclose(result.I[:2], 10, rtol=1e-8)
    np.testing.assert_allclose(result.S[:2], [s - 2.5, 50.025], rtol=1e-7)
    last = optimize.brentq(lambda s: 60 - s + 50 * np.log(s / 50), 1, 50)
    assert [result.S[-1], result.peak, result.peak_time] == approx([last, 10, start], rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("if(X > 2, -1, 1)", [1, 2, 2, 2]),
        ("if(X > 2, -1, 0) + if(X < 2, 1, 0)", [1, 2, 2, 2]),
        ("t / 4 - (X > 0)", [0, 0, 1 / 8, 9 / 8]),
        ("if(X > t ^ 2 / 8, 0, 1)", [1 / 8, 9 / 8, 3, 5]),
        ("if(X > 2, 3 * (t > 4) - 1, 1)", [1, 2, 4, 8]),
        ("if(X > 2, -1, 4 - t)", [2, 2, 1.5, -2.5]),
    ],
)
def test_a_slide_starts_and_ends_where_it_should(rate, expected):
    np.testing.assert_allclose(solve(filling(rate), times=[1, 3, 5, 7]).X, expected, atol=1e-7)


def test_a_slide_follows_a_table():
    more = "parameters: {cap: {times: [0, 4, 6, 7], values: [1, 3, 3, 9], interpolate: linear}}"
    result = solve(filling("if(X > cap, -1, 1)", more), times=[1, 3, 5, 8])
    np.testing.assert_allclose(result.X, [1, 2.5, 3, 5], atol=1e-7)


def test_chatter_that_cannot_be_resolved_stops_the_run():
    with pytest.raises(cm.CompartmentalError, match="ever faster at t = 2,"):
        solve(filling("1 - 2 * floor(X / 2)"), until=7)


def test_a_test_guards_a_root():
    result = solve(filling("1", "  out: X -> X @ if(X < 1, sqrt(1 - X), 0)"), times=[3])
    assert result.out.item() == approx(2 / 3, rel=1e-7)


BALL = """
compartments: {x: 0.5, v: 0}
continuous: [x, v]
reactions: [-> x @ v, -> v @ -1]
events: {bounce: {when: x < 0, set: {v: -%g * v}}}
"""


@every_method
def test_a_ball_bounces(options):
    result = solve(BALL % 0.5, times=[1.5, 2.25, 2.625], **options)
    np.testing.assert_allclose(result.x, [1 / 8, 1 / 32, 1 / 128], rtol=1e-6)


@every_method
@pytest.mark.parametrize(("kept", "end"), [(0.5, "3"), (0.9, "19"), (0.2, "1.5")])
def test_endless_bounces_stop_the_run_and_do_not_fall_through_the_floor(kept, end, options):
    with pytest.raises(cm.CompartmentalError, match=f"ever faster at t = {end},"):
        solve(BALL % kept, until=30, **options)


def test_an_event_sees_zero_where_a_count_has_undershot_by_the_solver_s_error():
    """By t = 50, S is about exp(-50) of a person, which an `atol` lets dip below 0."""
    model = cm.loads("""
parameters: {b: 1.5}
compartments: {S: 1e5, I: 1e5 / 3, R: 0, V: 0}
reactions:
  infection: S -> I @ b * S * I / 1e5
  recovery: I -> R @ 0.031 * I
stages: {recovery: 3}
events:
  protect: {at: 50, move: S -> V, share: 0.5}
  follow: {at: 50, move: R -> V, share: S / 1e5}
""")
    for b in (1.5, 2, 2.5, 3):
        moved = cm.run(model, "ode", until=60, atol=1e-6, set={"b": b}).V
        assert 0 <= moved.min() <= moved.max() < 1e-4
