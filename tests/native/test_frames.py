"""The generated kernels against the NumPy interpreter, and both against sums written by hand."""

import numpy as np
import pytest

import compartmental as cm
from compartmental import native
from compartmental.compiler.network import structure_of
from compartmental.native import _bundled
from compartmental.plugin import compile_model

RICH = """
dimensions:
  age: [young, 75+]
  patch: {size: 20, ring: true}
parameters:
  beta: 0.3
  C[age, age]: [[2, 1], [9, 3]]
  W[p in patch, q in patch]: if(p == q, 1, 0) + if(q == "3", 0.5, 0)
  mobility: {times: [0, 10], values: [1, 0.5], interpolate: linear}
  contact: beta * mobility
compartments:
  S[age, patch]: 90
  I[age, patch]: [3, 1]
  R[age, patch]: 0
variables:
  force[a in age, p in patch]: sum(W[p, q] * sum(C[a, b] * I[b, q] / N[b, q] for b in age) for q in patch)
reactions:
  infection[a in age, p in patch]: S[a, p] -> I[a, p] @ contact * (1 + sin(t) ^ 2) * force[a, p] * S[a, p]
  recovery[a in age, p in patch]: I[a, p] -> R[a, p] @ min(I[a, p], 2.5) * exp(-I / N) + I[a, p]
  ageing[a in age, p in patch]: S[a, p] -> S[a + 1, p] @ 0.01 * S[a, p]
  travel[a in age, p in patch]: I[a, p] -> I[a, p - 1] @ if(mod(t, 7) < 5, 0.2, 0) * I[a, p]
stages: {recovery: 3}
infected: [I]
"""  # noqa: E501


def flat_ring(size):
    return cm.Model.from_dict(
        {
            "compartments": {f"{c}{k}": 10 + k for k in range(size) for c in "SI"},
            "reactions": [
                f"S{k} -> I{k} @ {0.1 + k} * S{k} * I{(k + 1) % size} / (S{k} + I{k})"
                for k in range(size)
            ],
        }
    )


@native.kernel
def refreshed(system, frame):
    native.refresh(system, frame)


@native.kernel
def slot_by_slot(system, frame, slots):
    for slot in slots:
        native.recompute(system, frame, slot)


@native.kernel
def changed(system, frame, change):
    native.differentiate(system, frame, change)


@native.kernel
def bounded(system, frame, bounds, start, end):
    native.bound(system, frame, bounds, start, end)


@native.kernel
def fired(system, frame, channel):
    native.fire(system, frame, channel, 1.0)


@native.kernel
def next_stop(system, frame, bounds, until, frozen):
    return native.next_stop(system, frame, bounds, until, frozen)


@native.kernel
def fire_events(system, frame, whole):
    return native.fire_events(system, frame, whole)


def random_frame(network, t=2.0):
    system = native.system_of(network, compute=True, tangent=True)
    frame = network.frame()
    frame[0] = t
    frame[network.state_slots] = np.random.default_rng(1).integers(1, 20, network.n_states)
    refreshed(system, frame)
    return system, frame


@pytest.fixture(scope="module", params=["rich", "flat"])
def network(request):
    return compile_model(cm.loads(RICH) if request.param == "rich" else flat_ring(9))


def test_rates_match_a_sum_written_by_hand():
    network = compile_model(cm.loads(RICH))
    _, frame = random_frame(network)
    S, I, R = network.labels.by_compartment(frame[network.state_slots]).values()
    W = np.eye(20)
    W[:, 2] += 0.5
    force = np.array([[2, 1], [9, 3]]) @ (I / (S + I + R)) @ W.T
    rates = network.labels.by_reaction(frame[network.rate_slots])
    np.testing.assert_allclose(rates["infection"], 0.3 * 0.9 * (1 + np.sin(2) ** 2) * force * S)
    np.testing.assert_allclose(rates["ageing"], [0.01 * S[0], np.zeros(20)])
    np.testing.assert_allclose(rates["travel"], 0.2 * I)


def test_native_rates_match_the_interpreter(network):
    _, frame = random_frame(network)
    expected = network.rates(frame[network.state_slots], 2.0)
    np.testing.assert_allclose(frame[network.rate_slots], expected, rtol=1e-13)


def test_scalar_formulas_match_the_interpreter(network):
    _, frame = random_frame(network)
    frame[network.state_slots] = network.initial()
    refreshed(native.system_of(network), frame)
    formulas = network.formulas()
    values = dict(enumerate(frame)) | formulas.constants
    plain = {
        "weigh": lambda a, b: b and a * b,
        "share": lambda a, b: a and a / b,
        "flag": float,
        "smaller": min,
        "np": np,
    }
    plain |= {"select": lambda test, a, b: a if test else b, "math": np, "v": values}
    for slot, formula in formulas.steps.items():
        values[slot] = eval(formula.source(lambda k: f"v[{k}]"), plain)
    got = [values[slot] for slot in range(network.rate_slots.start, network.rate_slots.stop)]
    np.testing.assert_allclose(got, network.propensities(network.initial(), 2.0), rtol=1e-13)


def test_dependents_are_all_that_a_firing_changes(network):
    system, frame = random_frame(network)
    for channel in range(0, network.n_channels, 7):
        fired(system, frame, channel)
        slot_by_slot(system, frame, network.dependents[:, [channel]].indices.astype(np.int64))
        whole = frame.copy()
        refreshed(system, whole)
        np.testing.assert_array_equal(frame, whole)


def test_fan_out_estimates_the_dependents(network):
    assert network.fan_out == pytest.approx(network.dependents.nnz / network.n_channels, rel=0.2)


def test_listed_slots_come_after_those_that_they_read():
    text = """
        compartments: {X: 0}
        variables: {late: 2 * early, early: "if(X > 0, X, 7)"}
        reactions: [-> X @ late]
    """
    network = compile_model(cm.loads(text))
    system, frame = random_frame(network)
    stale = frame.copy()
    for slots in (network.computed_slots, network.dependents.indices.astype(np.int64)):
        stale[network.computed_slots] = 0
        slot_by_slot(system, stale, slots)
        np.testing.assert_array_equal(stale, frame)


def test_slopes_match_finite_differences(network):
    system, frame = random_frame(network)
    state = frame[network.state_slots]
    steps = 1e-5 * np.eye(network.n_states)
    expected = (network.rates(state + steps, 2.0) - network.rates(state - steps, 2.0)).T / 2e-5
    np.testing.assert_allclose(network.rate_slopes(state, 2.0), expected, atol=1e-7)
    assert not (np.abs(expected) > 1e-7)[~network.influence.toarray()].any()
    change = np.zeros_like(frame)
    change[network.state_slots] = direction = np.linspace(-1, 1, network.n_states)
    changed(system, frame, change)
    np.testing.assert_allclose(change[network.rate_slots], expected @ direction, atol=1e-6)


@native.kernel
def enclosed(system, frame, bounds, slots):
    for slot in slots:
        _bundled.enclose(system, frame, bounds, slot)


@native.kernel
def next_kink(system, frame, bounds, until, frozen):
    return native.next_kink(system, frame, bounds, until, frozen)


def test_bounds_over_ranges_of_the_state_hold_every_rate_and_close_in(network):
    _, frame = random_frame(network)
    system, state = _bundled.system_with_enclose(network), frame[network.state_slots]
    for spread in (0.1, 0.0):
        ends = np.array([frame, frame])
        ends[:, network.state_slots] *= [[1 - spread], [1 + spread]]
        for end in ends:
            refreshed(system, end)
        bounds = ends.T.copy()
        enclosed(system, frame, bounds.ravel(), network.computed_slots)
        low, high = bounds[network.rate_slots].T
        shifts = np.random.default_rng(2).uniform(-spread, spread, (200, len(state)))
        rates = network.rates(state * (1 + shifts), 2.0)
        assert (low <= rates * (1 + 1e-14)).all() and (rates <= high * (1 + 1e-14)).all()
        assert (high - low <= (15 * spread + 1e-13) * high).all()


def test_kinks_are_found_only_when_asked_for():
    text = "compartments: {X: 5}\nreactions: ['X -> @ max(0, t - 2) * min(X, 4 * t)']"
    network = compile_model(cm.loads(text))
    system, frame = native.system_of(network), network.frame()
    refreshed(system, frame)
    bounds = np.zeros(3 * len(frame))
    assert next_stop(system, frame, bounds, 9.0, True) == 9
    assert next_kink(system, frame, bounds, 9.0, False) == pytest.approx(2, rel=1e-15)
    assert next_kink(system, frame, bounds, 9.0, True) == pytest.approx(1.25, rel=1e-15)


def test_a_function_that_was_not_asked_for_is_an_error():
    network = compile_model(cm.loads("compartments: {X: 1}\nreactions: [X -> @ X]"))
    system, frame = native.system_of(network), network.frame()
    with pytest.raises(RuntimeError):
        slot_by_slot(system, frame, network.computed_slots)
    with pytest.raises(RuntimeError):
        changed(system, frame, frame.copy())
    with pytest.raises(RuntimeError):
        enclosed(system, frame, np.zeros(3 * len(frame)), network.computed_slots)
    bounded(system, frame, bounds := np.zeros(3 * len(frame)), 0.0, 1.0)
    assert bounds[1] == 1


def test_code_does_not_grow_with_a_flat_model():
    from compartmental.compiler.codegen.source import ModelSource

    small, large = (
        ModelSource(structure_of(compile_model(flat_ring(n))).program) for n in (9, 200)
    )
    assert small.function("update").count("\n") == large.function("update").count("\n")


@pytest.mark.parametrize(
    "rate",
    [
        "2 + sin(3 * t) * cos(t) - tan(t / 9)",
        "exp(-(t - 2) ^ 2) / (1 + abs(t - 1.5)) + (t - 2) ^ 3 + 2 ^ -t",
        "if(t > 1 and not t >= 3 or t == 0, sqrt(t), max(t, 1, 2 - t)) * cosh(t - 2) + floor(t)",
        "t + exp(-(1 + t) / (X - X))",
    ],
)
@pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
def test_bounds_hold_every_value_and_close_in(rate):
    network = compile_model(cm.loads(f"compartments: {{X: 0}}\nreactions:\n  a: -> X @ {rate}"))
    system, frame = random_frame(network)
    bounds, slot = np.zeros(3 * len(frame)), network.rate_slots.start
    for start, end in [(0, 4), (0.4, 1.7), (1.9, 2.3), (2.6, 2.600001)]:
        bounded(system, frame, bounds, float(start), float(end))
        times = np.linspace(start, end, 500)
        rates = network.rates(np.zeros((500, 1)), times)
        assert (
            bounds[2 * slot] - 1e-14 <= rates.min() <= rates.max() <= bounds[2 * slot + 1] + 1e-14
        )
    assert bounds[2 * slot + 1] - bounds[2 * slot] < 1e-4


@pytest.mark.parametrize(
    ("test", "expected"),
    [
        ("t >= 1 and t < 1.5", [1, 1.5]),
        ("mod(t, 7) < 5", [5, 7]),
        ("sin(t) > 0.9999", np.array([0, 1, 2, 3]) // 2 * 2 * np.pi + np.pi / 2
         + np.arccos(0.9999) * np.array([-1, 1, -1, 1])),
        ("t == 3", [3, 3]),
        ("log(t - 5) > 0", [6]),
        ("sin(t) >= sin(t)", []),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")
def test_every_jump_in_time_is_a_stop(test, expected):
    network = compile_model(cm.loads(f"compartments: {{X: 0}}\nreactions:\n  a: -> X @ {test}"))
    system, frame = random_frame(network, t=0.0)
    stops = []
    while (stop := next_stop(system, frame, np.zeros(3 * len(frame)), 9.0, False)) < 9:
        stops.append(stop)
        frame[0] = stop
        refreshed(system, frame)
    np.testing.assert_allclose(stops, expected, rtol=1e-12)


def test_listed_times_are_stops_in_a_model_without_jumps():
    text = """
        parameters: {k: {times: [0, 4], values: [1, 2], interpolate: step}}
        compartments: {X: 0}
        reactions: [-> X @ k]
        events: {go: {at: 3, set: {X: 0}}}
    """
    for t, expected in [(0.0, 3), (3.0, 4), (4.0, 9)]:
        system, frame = random_frame(compile_model(cm.loads(text)), t)
        assert next_stop(system, frame, np.zeros(3 * len(frame)), 9.0, False) == expected


def after_events(text, t=0.0, whole=True):
    network = compile_model(cm.loads(text))
    system, frame = native.system_of(network), network.frame()
    frame[0] = t
    refreshed(system, frame)
    fire_events(system, frame, whole)
    native.raise_fault(network, frame)
    return frame[network.state_slots].tolist(), frame[network.rate_slots].tolist()


def test_an_event_sees_the_state_before_it_and_parameters_follow():
    states, rates = after_events(
        """
        parameters: {R0: 2, beta: R0 / 4}
        compartments: {A: 1, B: 5}
        reactions: [-> A @ beta]
        events:
          swap: {at: [3, 8], set: {A: B, B: A, R0: 1}}
          then: {when: A > 4, set: {B: B + 10}}
        """,
        t=3.0,
    )
    assert (states, rates) == ([5, 11], [0.25])


@pytest.mark.parametrize(("value", "stages"), [("E + 2", [7, 0, 0]), ("1", [1, 0, 0])])
def test_an_event_sets_the_total_of_stages(value, stages):
    text = f"""
        compartments: {{E: 5}}
        reactions: {{out: E -> @ E}}
        stages: {{out: 3}}
        events: {{go: {{at: 0, set: {{E: {value}}}}}}}
    """
    assert after_events(text)[0] == stages


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ("{a: {at: 0, set: {X: X - 9}}}", "event 'a' sets X to -4"),
        ("{a: {at: 0, set: {X: X / 2}}}", "event 'a' sets X to 2.5"),
        ("{a: {when: X > 1, set: {X: 0}}, b: {when: X < 1, set: {X: 5}}}", "keep triggering"),
    ],
)
def test_a_bad_event_is_named(events, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        after_events(f"compartments: {{X: 5}}\nevents: {events}")
