import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import compartmental as cm
from compartmental.plugin import compile_model
from compartmental_plugins.master import compartmental_backends

(BACKEND,) = compartmental_backends()


def of_x(*rules, start=0, more=""):
    return cm.loads(f"compartments: {{X: {start}}}\nreactions: {list(rules)}\n{more}")


def transition(model, starts, ends, spans, **options):
    return BACKEND.transition(compile_model(model), starts, ends, spans, BACKEND.options(**options))


def sir_by_hand(n, beta, gamma, importation=0.0):
    states = [(s, i) for s in range(n + 1) for i in range(n + 1 - s)]
    generator = np.zeros((len(states), len(states)))
    for k, (s, i) in enumerate(states):
        for target, rate in (
            ((s - 1, i + 1), s * (beta * i / n + importation)),
            ((s, i - 1), gamma * i),
        ):
            if rate:
                generator[states.index(target), k] += rate
                generator[k, k] -= rate
    return np.array(states), generator, np.eye(len(states))[states.index((n - 1, 1))]


def assert_poisson(result, means, atol):
    expected = stats.poisson.pmf(result.X_count.values, np.array(means)[:, None])
    np.testing.assert_allclose(result.X_law, expected, rtol=0, atol=atol)
    np.testing.assert_allclose(result.X_mean, means, rtol=10 * atol, atol=atol)


def test_sir_against_the_matrix_exponential():
    states, generator, start = sir_by_hand(12, 0.5, 0.25)
    times = [0, 0.01, 3, 20, 500]
    laws = np.array([linalg.expm(generator * t) @ start for t in times])
    result = cm.run("sir", "master", set={"N": 12}, times=times)
    mean = laws @ states[:, 1]
    for found, expected in [
        (result.I_mean, mean),
        (result.I_sd**2, laws @ states[:, 1] ** 2 - mean**2),
        (result.S_law, laws @ (states[:, :1] == np.arange(12))),
        (result.extinct, laws @ (states[:, 1] == 0)),
        (result.duration_cdf, result.extinct),
        (result.infection_mean, 11 - laws @ states[:, 0]),
        (result.final_size_mean, 12 - laws @ states[:, 0]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


def test_the_duration_law_has_the_reference_mean():
    result = cm.run("seir", "master", set={"N": 30}, until=250, step=0.5)
    mean = integrate.simpson(1 - result.duration_cdf, x=result.time)
    assert mean == pytest.approx(28.111207290404, rel=1e-5)
    assert result.final_size_mean[-1] == pytest.approx(11.698150186308, rel=1e-9)


def test_under_importation_the_duration_is_the_first_extinction():
    states, generator, start = sir_by_hand(6, 0.5, 0.25, importation=0.05)
    model = cm.loads("extends: sir\nparameters: {N: 6}\nreactions: {trip: S -> I @ 0.05 * S}")
    result, free = cm.run(model, "master", times=[8]), states[:, 1] == 0
    assert result.extinct == pytest.approx(free @ linalg.expm(8 * generator) @ start)
    assert result.duration_cdf == pytest.approx(free @ linalg.expm(8 * generator * ~free) @ start)
    assert result.duration_cdf > result.extinct + 0.05


def test_an_event_at_the_start_can_bring_the_first_cases():
    model = cm.loads("extends: sir\nparameters: {I0: 0}\nevents: {seed: {at: 0, set: {I: 1}}}")
    result = cm.run(model, "master", times=[0])
    assert (result.duration_cdf, result.extinct) == (0, 0)


def test_an_open_population_needs_no_bounds():
    times = np.array([0.1, 1, 10])
    result = cm.run(of_x("-> X @ 1000", "X -> @ X"), "master", times=times)
    assert_poisson(result, 1000 * -np.expm1(-times), 1e-11)
    assert result.lost_mass.max() < 1e-10


def test_the_states_follow_a_law_that_moves():
    model = of_x("X -> @ X", start=10**6)
    result = cm.run(model, "master", times=[0.03], max_states=15_000)
    law = stats.binom(10**6, math.exp(-0.03))
    np.testing.assert_allclose(result.X_law[0], law.pmf(result.X_count), rtol=0, atol=1e-11)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-13])
def test_lost_mass_is_what_is_missing(tolerance):
    result = cm.run(of_x("-> X @ 40"), "master", times=[2], tolerance=tolerance)
    missing = stats.poisson.pmf(result.X_count, 80) - result.X_law[0]
    assert missing.min() > -1e-14
    assert missing.sum() - 1e-13 <= result.lost_mass <= tolerance


def test_a_tolerance_of_zero_keeps_the_far_tail():
    result = cm.run(of_x("-> X @ 1"), "master", times=[1], tolerance=0)
    assert result.X_law[0, 100] == pytest.approx(stats.poisson.pmf(100, 1), rel=1e-12, abs=0)


def test_what_passes_a_bound_is_lost():
    with pytest.warns(cm.CompartmentalWarning, match="passed `bounds`"):
        result = cm.run(of_x("-> X @ 3"), "master", times=[1, 2], bounds={"X": 5})
    np.testing.assert_allclose(result.lost_mass, stats.poisson.sf(5, [3, 6]))
    np.testing.assert_allclose(result.X_law[1], stats.poisson.pmf(range(6), 6))


def test_strata_stages_and_variables():
    model = cm.loads("""
dimensions: {age: [child, adult]}
parameters: {"gamma[age]": [0.5, 0.2]}
compartments: {"I[age]": [3, 2], "R[age]": 0}
variables: {load: I, "later[a in age]": "t + R[a]"}
reactions:
  recovery[a in age]: I[a] -> R[a] @ gamma[a] * I[a]
stages: {recovery: 3}
infected: [I]
""")
    result = cm.run(model, "master", times=[4]).isel(time=0)
    law = stats.binom([3, 2], stats.gamma.sf(4, 3, scale=1 / np.array([1.5, 0.6])))
    assert result.I_law.dims == ("age", "I_count")
    np.testing.assert_allclose(result.I_law.T, law.pmf(np.arange(4)[:, None]), atol=1e-12)
    np.testing.assert_allclose(result.I_sd, law.std())
    np.testing.assert_allclose(result.recovery_mean, [3, 2] - law.mean())
    np.testing.assert_allclose(result.later_mean, 4 + result.R_mean)
    assert result.load_sd == pytest.approx(law.var().sum() ** 0.5)
    assert result.extinct == pytest.approx(law.pmf(0).prod())


@pytest.mark.parametrize(
    ("rate", "until", "mean"),
    [
        ("2 * t", 3, 9),
        ("1 + sin(t)", 30, 31 - math.cos(30)),
        ("2 * t + 5 * exp(-((t - 3) / 0.01)^2)", 10, 100 + 0.05 * math.pi**0.5),
        ("500 * exp(-((t - 7.3) / 0.002)^2)", 50, math.pi**0.5),
        ("if(t > 1 and t <= 1.001, 3000, 0)", 30, 3),
        ("max(0, 2 - t)", 5, 2),
        ("sqrt(t)", 4, 16 / 3),
    ],
)
def test_rates_that_depend_on_time(rate, until, mean):
    assert_poisson(cm.run(of_x(f"-> X @ {rate}"), "master", times=[until]), [mean], 1e-6)


@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        ("0.002 * max(0, t - 2)", 0.001 * 98**2),
        ("0.002 * max(0, t - 2 * X)", 0.001 * 98**2),
        ("0.05 * min(1, t / 0.3)", 5 - 0.0075),
        ("0.002 * abs(t - 99)", 0.001 * (99**2 + 1)),
        ("0.05 + 0.0004 * max(0, 1 - abs(t - 41.3))", 5.0004),
    ],
)
def test_a_kink_in_time_is_a_stop(rate, hazard):
    result = cm.run(of_x(f"X -> @ ({rate}) * X", start=1), "master", times=[100])
    assert result.X_mean.item() == pytest.approx(math.exp(-hazard), rel=1e-7)


def test_a_pulse_with_decay():
    model = of_x("-> X @ if(t >= 1 and t < 1.5, 3000, 0)", "X -> @ 0.1 * X")
    top = 30_000 * -math.expm1(-0.05)
    assert_poisson(cm.run(model, "master", times=[1.5, 30]), [top, top * math.exp(-2.85)], 1e-11)


def test_seasonal_sir_against_an_ode_solver():
    states, infection, start = sir_by_hand(8, 1, 0)
    recovery = sir_by_hand(8, 0, 0.25)[1]
    law = integrate.solve_ivp(
        lambda t, p: (0.5 * (1 + math.cos(t)) * infection + recovery) @ p,
        (0, 20), start, "DOP853", rtol=1e-12, atol=1e-14,
    ).y[:, -1]  # fmt: skip
    rule = "S -> I @ beta * (1 + cos(t)) * S * I / N"
    model = cm.loads(f"extends: sir\nparameters: {{N: 8}}\nreactions: {{infection: {rule}}}")
    for rtol, error in ((1e-7, 1e-7), (1e-10, 1e-10)):
        result = cm.run(model, "master", times=[20], rtol=rtol)
        np.testing.assert_allclose(result.S_law[0], np.bincount(states[:, 0], law)[:8], 0, error)


def test_a_loose_tolerance_does_not_stall_the_steps():
    model = of_x("-> X @ 20 * (1 + sin(t))", "X -> @ X")
    mean = 20 * (1 + (math.sin(9) - math.cos(9)) / 2) - 10 * math.exp(-9)
    assert_poisson(cm.run(model, "master", times=[9], tolerance=0.01), [mean], 1e-5)


@pytest.mark.parametrize(("how", "mean"), [("step", 2 + 5 * 3 + 0), ("linear", 6 + 7.5 + 0)])
def test_tables(how, mean):
    table = f"parameters: {{k: {{times: [0, 2, 5], values: [1, 5, 0], interpolate: {how}}}}}"
    assert_poisson(cm.run(of_x("-> X @ k", more=table), "master", times=[9]), [mean], 1e-7)


def test_a_test_of_both_time_and_state():
    # The second arrival can come only from t = 0.97 on, and there is never a third.
    model = of_x("-> X @ if(t >= 0.97 * X, 1, 0)")
    result = cm.run(model, "master", times=[1])
    two = -math.expm1(-0.03) - 0.03 * math.exp(-1)
    np.testing.assert_allclose(result.X_law[0], [1 / math.e, 1 - 1 / math.e - two, two], atol=1e-9)


def test_timed_events_set_parameters_and_counts():
    more = """
parameters: {k: 1, twice: 2 * k}
variables: {pace: twice}
events:
  seed: {at: 0, set: {X: 4}}
  faster: {at: 1, set: {k: 3}}
  cull: {at: 2, set: {X: floor(X / 2)}}
"""
    result = cm.run(of_x("-> X @ twice", more=more), "master", times=[0, 1, 2])
    before = np.arange(80)
    after = np.bincount((before + 4) // 2, stats.poisson.pmf(before, 8))
    np.testing.assert_allclose(result.X_mean[:2], [4, 6])
    np.testing.assert_allclose(result.pace_mean, [2, 6, 6])
    np.testing.assert_allclose(result.X_law[2, :20], after[:20], atol=1e-12)


def test_an_event_that_cannot_happen_in_a_likely_state_is_an_error():
    more = "events: {take: {at: 1, set: {X: X - 1}}}"
    with pytest.raises(cm.CompartmentalError, match="event 'take' sets X to -1"):
        cm.run(of_x("-> X @ 5", more=more), "master", until=2)
    result = cm.run(of_x("-> X @ 30", more=more), "master", times=[2])
    assert result.X_mean == pytest.approx(59)


def test_a_fast_transient_finishes():
    model = cm.loads("compartments: {A: 20, B: 0}\nreactions: [A -> B @ 1e9 * A, B -> @ B]")
    result = cm.run(model, "master", times=[1])
    assert result.B_mean == pytest.approx(20 / math.e / (1 - 1e-9), rel=1e-10)


def test_a_stiff_chain_with_few_states_finishes():
    model = cm.loads("""
compartments: {A: 15, B: 0}
reactions: {on: A -> B @ 1e12 * A, off: B -> A @ 3e12 * B, loss: B -> @ B}
""")
    result = cm.run(model, "master", until=8, step=2).isel(time=slice(1, None))
    left = np.exp(-result.time.values / 4)  # a quarter of the time is spent in B
    expected = stats.binom.pmf(result.A_count.values, 15, 0.75 * left[:, None])
    np.testing.assert_allclose(result.A_law, expected, rtol=1e-9)
    np.testing.assert_allclose(result.loss_mean, 15 * (1 - left), rtol=1e-10)
    np.testing.assert_allclose(result.on_mean, 3e12 * 15 * (1 - left), rtol=1e-10)


def test_an_endemic_infection_over_a_very_long_time():
    # After its first days, SIS dies out at the one rate that gives the reference mean time.
    result = cm.run("sis", "master", times=[1e3, 1e8])
    first, last = 1 - result.duration_cdf.values
    assert last == pytest.approx(first * math.exp(-1e8 * first / 62678430.2243544), rel=1e-4)


def test_a_stiff_open_population_finishes_within_bounds():
    model = of_x("-> X @ 1e6", "X -> @ 1e6 * X")
    result = cm.run(model, "master", times=[1e3], bounds={"X": 40})
    assert_poisson(result, [1], 1e-12)
    with pytest.warns(cm.CompartmentalWarning, match="passed `bounds`"):
        lost = cm.run(model, "master", times=[1e3], bounds={"X": 15}).lost_mass
    flux = 1e6 * stats.poisson.pmf(15, 1)
    assert 0.9 * 1e3 * flux < lost < 1e3 * flux


def test_a_model_without_reactions():
    assert cm.run(cm.loads("compartments: {X: 2}"), "master", until=5).X_mean[-1] == 2


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (of_x("X -> 2 X @ 2 * X", "X -> @ X", start=5), {"max_work": 1e9}, "max_work"),
        (of_x("-> X @ 1e12", "X -> @ 1e12 * X"), {"max_work": 1e8}, "max_work"),
        ("seasonal_seir", {"max_work": 1e9}, "max_work"),
        (of_x("-> X @ 1e300"), {}, "max_work"),
        (of_x("-> X @ 100"), {"max_states": 50}, "max_states"),
        (of_x("-> X @ 100"), {"max_memory": 1e-4}, "max_memory"),
        (of_x("-> X @ 2.5 - X"), {}, "negative"),
        (of_x("-> X @ 2 - t"), {}, "negative"),
        (of_x("-> X @ 1000"), {"bounds": {"X": 1}}, "all the probability"),
        (of_x("-> X @ 1"), {"target": {"Y": 1}}, "no count called 'Y'"),
        (of_x("-> X @ 1"), {"target": {}}, "no count for 'X'"),
        (of_x("-> X @ 1", start=0.5), {}, "not a whole number"),
        (of_x("-> X @ 1", more="events: {e: {when: X > 3, set: {X: 0}}}"), {}, "event 'e'"),
        (
            of_x("-> X @ k", more="parameters: {k: 1}\nevents: {e: {at: 1, set: {k: X}}}"),
            {},
            "'k' depend on the path",
        ),
        (of_x("-> X @ 1", more="dimensions: {X_count: [a]}"), {}, "Rename the dimension"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.run(model, "master", until=100, **options)


def test_a_law_that_is_spreading_past_the_limit_is_refused_early():
    # Memory would be the refusal instead, if states went on being found until it was certain.
    with pytest.raises(cm.CompartmentalError, match="max_work"):
        cm.run("sir_vital", "master", max_memory=0.6)


def test_the_eyam_likelihood(shared_data):
    rows = np.loadtxt(shared_data / "outbreaks" / "eyam_1666.csv", delimiter=",", skiprows=1)
    model = cm.loads("""
compartments: {S: 254, I: 7, R: 0}
reactions: [S -> I @ 0.019601 * S * I, I -> R @ 3.20376 * I]
""")
    spans = np.column_stack([rows[:-1, 0], rows[1:, 0]])
    # The limit is far below the 34,453 states of the village.
    found = transition(model, rows[:-1, 1:], rows[1:, 1:], spans, max_states=2500)
    assert np.log(found).sum() == pytest.approx(-40.517992, abs=1e-6)


def test_transitions_against_the_matrix_exponential():
    states, generator, start = sir_by_hand(7, 0.5, 0.25)
    ends = np.column_stack([states, 7 - states.sum(axis=1)])
    model = cm.load("sir").with_values(N=7)
    found = transition(model, [[6, 1, 0]] * len(ends), ends, [[1, 4]] * len(ends))
    np.testing.assert_allclose(found, linalg.expm(3 * generator) @ start, rtol=1e-9, atol=1e-17)


@pytest.mark.parametrize("end", [0, 30, 150])
def test_tiny_transitions_keep_their_digits(end):
    with mpmath.workdps(30):
        mean = 2 * -mpmath.expm1(-3)
        expected = float(mpmath.exp(-mean) * mean**end / mpmath.factorial(end))
    found = transition(of_x("-> X @ 2", "X -> @ X"), [[0]], [[end]], [[0, 3]])
    assert found == pytest.approx([expected], rel=1e-9, abs=0)


def test_tiny_transitions_when_rates_drift():
    model = of_x("X -> @ (1 + sin(t)) * X", start=40)
    law = stats.binom(40, math.exp(-(3 + math.cos(1) - math.cos(4))))
    found = transition(model, [[40]] * 2, [[1], [35]], [[1, 4]] * 2)
    assert found == pytest.approx(law.pmf([1, 35]), rel=1e-5, abs=0)


def test_transitions_know_the_events_before_and_within_their_span():
    more = """
parameters: {k: 1}
events:
  faster: {at: 1, set: {k: 3}}
  cull: {at: [2, 5], once: true, set: {X: 0}}
"""
    spans = [[0, 1.5], [1, 1.5], [1.5, 3], [2, 6]]
    found = transition(of_x("-> X @ k", more=more), [[2]] * 4, [[4], [4], [1], [9]], spans)
    assert found == pytest.approx(stats.poisson.pmf([2, 2, 1, 7], [2.5, 1.5, 3, 12]))


def test_impossible_and_instant_transitions():
    starts, ends = [[5, 1, 0]] * 4, [[6, 0, 0], [5, 1, 1], [5, 1, 0], [4, 2, 0]]
    spans = [[0, 1], [0, 1], [2, 2], [2, 2]]
    assert transition(cm.load("sir"), starts, ends, spans).tolist() == [0, 0, 1, 0]
    with pytest.raises(cm.CompartmentalError, match="fractional"):
        transition(cm.load("sir"), [[5, 1, 0]], [[4.5, 1, 0]], [[0, 1]])
    with pytest.raises(cm.CompartmentalError, match="runs backwards"):
        transition(cm.load("sir"), [[5, 1, 0]], [[5, 1, 0]], [[2, 1]])


def test_a_state_of_the_wrong_parity_is_never_reached():
    model = of_x("-> 2 X @ 1 + sin(t)", "2 X -> @ X / 10")
    assert transition(model, [[0]], [[3]], [[0, 2]]).tolist() == [0]


def test_the_target_option():
    result = cm.run(of_x("-> X @ 1"), "master", times=[0, 1, 50], target={"X": 60})
    np.testing.assert_allclose(result.probability, stats.poisson.pmf(60, [0, 1, 50]), rtol=1e-9)
