"""What does not depend on chance: the plain twin, reproducibility, limits and errors."""

import _thread
import math
import re
import threading
from contextlib import contextmanager

import mpmath
import numba
import numpy as np
import pytest
from numba.core import event

import compartmental as cm
from compartmental import native
from compartmental.native._bundled import minus_log
from compartmental.native.simulate import threads
from compartmental.plugin import compile_model
from compartmental_plugins.ssa import inlining, lanes, lockstep, tree, workspace
from tests.plugins.rings import ring
from tests.plugins.ssa.test_laws import EVENT, TOWNS, of_x, ssa

DRIFTING = TOWNS.replace("@ beta", "@ (1 + sin(2 * t)) * beta") + EVENT
GROWTH = "X -> 2 X @ 2 * X", "X -> @ X"


@native.kernel
def uniforms(stream, run, out):
    native.start_stream(stream, 1, run)
    for k in range(len(out)):
        out[k] = native.uniform(stream)


@native.kernel
def minus_logs(values):
    for k in range(len(values)):
        values[k] = minus_log(values[k])


@native.kernel
def chosen(nodes, rates, fraction):
    for channel, rate in enumerate(rates):
        tree.put(nodes, channel, rate)
    return tree.choose(nodes, fraction)[0]


def twin(network, run, times):
    """Gillespie's method as in a textbook: the time of each event, and the state after it."""
    numbers = np.zeros(2000)
    uniforms(np.zeros(4, np.uint64), run, numbers)
    path, changes = [(0.0, network.initial())], network.stoichiometry.toarray()
    for wait, pick in numbers.reshape(-1, 2):
        t, state = path[-1]
        sums = np.cumsum(network.propensities(state))
        if sums[-1] == 0 or (t := t - math.log(wait) / sums[-1]) > times[-1]:
            return map(np.array, zip(*path, strict=True))
        path.append((t, state + changes[:, np.searchsorted(sums, pick * sums[-1], "right")]))
    raise AssertionError("the twin ran out of numbers")


@pytest.mark.parametrize(
    "model", [cm.load("siqr").with_values(N=25), cm.loads(TOWNS)], ids=["siqr", "towns"]
)
def test_every_run_is_that_of_a_plain_twin(engine, model, monkeypatch):
    monkeypatch.setattr(workspace, "_SPREAD", 0)  # with no room in its ranges, it rejects nothing
    model = cm.loads(model.to_yaml())
    network, times = compile_model(model), np.arange(0, 21, 2.5)
    result = ssa(model, 70, times=times, threads=1)
    for run in range(0, 70, 3):
        instants, states = twin(network, run, times)
        shown = states[np.searchsorted(instants, times, "right") - 1]
        for name, expected in network.labels.by_compartment(shown).items():
            np.testing.assert_array_equal(result[name][run], expected)
        infected = states @ network.infected
        ended = np.nan if infected[-1] else instants[-1]
        np.testing.assert_allclose(
            [result.peak[run], result.peak_time[run], result.duration[run]],
            [infected.max(), instants[infected.argmax()], ended],
            rtol=1e-12,
        )


def test_the_logarithm_is_right_to_rounding():
    rng, edges = np.random.default_rng(1), [2.0**-53, 0.5, math.sqrt(0.5), 1 - 2.0**-53]
    values = np.concatenate([edges, rng.random(3000), 2 ** rng.uniform(-53, 0, 1000)])
    minus_logs(found := values.copy())
    with mpmath.workdps(40):
        errors = [abs(y + mpmath.log(x)) / math.ulp(y) for x, y in zip(values, found, strict=True)]
    assert max(errors) < 2.5


def test_rounding_never_chooses_a_rate_of_zero():
    rng = np.random.default_rng(1)
    for rates in rng.random((3000, 20)) * (rng.random((3000, 20)) < 0.3):
        for fraction in (2.0**-53, 1 - 2.0**-53) if rates.any() else ():
            assert rates[chosen(np.zeros(tree.tree_size(20)), rates, fraction)] > 0


@pytest.mark.parametrize("text", [TOWNS, TOWNS + EVENT, DRIFTING], ids=["plain", "event", "drift"])
def test_a_run_depends_on_the_seed_and_its_number_alone(engine, text):
    model = cm.loads(text.replace("[4, 3]", "[40, 30]").replace("/ 4", "/ 40"))
    whole = ssa(model, 301, until=12, step=0.5, threads=1)
    assert whole.equals(ssa(model, 301, until=12, step=0.5, threads=3))
    for first, runs in [(0, 1), (170, 1), (77, 130)]:
        part = ssa(model, runs, until=12, step=3, first_run=first)
        assert part.equals(whole.sel(run=part.run, time=part.time))
    assert ssa(model, 301, times=[3.5]).I.equals(whole.I.sel(time=[3.5]))
    summary = ssa(model, 301, until=12, record="summary")
    assert summary.duration.equals(whole.duration)
    np.testing.assert_array_equal(summary.S_final, whole.S[:, -1])
    assert not whole.equals(cm.run(model, "ssa", runs=301, until=12, step=0.5, seed=2))


def test_a_run_that_goes_ahead_of_the_others_changes_none():
    values = {"set": {"N": 800_000}, "until": 200, "step": 50, "threads": 1}
    whole = ssa("sir", 12, **values)
    assert (whole.infection + whole.recovery).max() > lockstep._TRUSTED_EVENTS
    for run in range(12):
        assert ssa("sir", 1, first_run=run, **values).equals(whole.sel(run=[run]))


def test_the_dependency_graph_changes_no_bit(monkeypatch):
    model = ring("ring", 30)
    monkeypatch.setattr(workspace, "_SPREAD", 0)
    with_graph = ssa(model, 1, until=25)
    monkeypatch.setattr(workspace, "_MOST_EDGES", 0)
    assert ssa(ring("ring", 30), 1, until=25).equals(with_graph)


def test_new_values_compile_nothing():
    for model in (cm.loads(TOWNS), cm.loads(DRIFTING)):
        ssa(model, 1, until=3)
        with event.install_recorder("numba:compile") as recorder:
            ssa(model, 99, until=7, set={"beta": 0, "S[a]": 50, "C[a, b]": 0}, max_events=999)
        assert not recorder.buffer


def test_a_divisor_of_zero_compiles_nothing():
    ssa("sir", 1)
    with event.install_recorder("numba:compile") as recorder:
        assert (ssa("sir", 2, set={"N": 0, "I0": 0}).final_size == 0).all()
    assert not recorder.buffer


def test_the_loops_over_lanes_are_vectorised():
    network = compile_model(cm.load("siqr"))
    sweep = native.specialise(lanes.sweep, **inlining.Inlined(network, None).kernels()).py_func
    compiled = numba.cfunc(
        "void(CPointer(f8), CPointer(f8), CPointer(i8), i8)", error_model="numpy"
    )
    code = compiled(sweep).inspect_llvm()
    assert re.search(r"xor <\d+ x i64>", code), "the generator"
    assert len(re.findall(r"fdiv <\d+ x double>", code)) >= 2, "the logarithm and the time"


def test_after_extinction_it_returns_with_zeros(engine):
    result = ssa(of_x("X -> @ X", start=5, more="infected: [X]"), 9, times=[0, 100, 1e300])
    assert (result.X == [5, 0, 0]).all()
    assert (result.duration < 100).all()


def test_nothing_need_happen(engine):
    assert (ssa(of_x(start=3), 2, until=5).X == 3).all()
    assert (ssa(of_x("X -> @ X", start=3), 2, times=[0]).X == 3).all()
    nobody = ssa("sir", 2, set={"I0": 0})
    assert (nobody.duration == 0).all() and (nobody.peak == 0).all()


def test_a_reaction_cannot_fire_without_its_reactants(engine):
    result = ssa(of_x("2 X -> @ 3 * X", start=7), 50, times=[100])
    assert (result.X == 1).all()


def test_growth_stops_at_a_limit_that_can_be_raised(engine):
    model = of_x(*GROWTH, start=5)
    with pytest.raises(cm.CompartmentalError, match=r"(?s)limit of 9,000 events.*X = .*max_events"):
        ssa(model, 200, until=100, max_events=9000)
    assert ssa(model, 20, until=8, max_events=900_000).X.max() > 9000


def test_growth_stops_at_the_default_limit():
    with pytest.raises(cm.CompartmentalError, match="run 0 passed the limit of 100,000,000"):
        ssa(of_x(*GROWTH, start=5), 1000, until=100, threads=1)


def test_the_limit_is_exact(engine):
    model = of_x("X -> @ X", start=5000)
    assert (ssa(model, 70, times=[99], max_events=5000).X == 0).all()
    with pytest.raises(cm.CompartmentalError, match="run 0 passed the limit of 4,999"):
        ssa(model, 70, times=[99], max_events=4999)


def test_the_earliest_run_to_fail_is_the_one_reported(engine):
    model, messages = of_x(*GROWTH, start=1), set()
    for runs, count in [(40, 1), (500, 1), (500, 3)]:
        with pytest.raises(cm.CompartmentalError) as caught:
            ssa(model, runs, until=4, max_events=500, threads=count)
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.parametrize(
    ("rate", "message"),
    [("2.5 - X", r"negative \(-0.5\)"), ("1 / (3 - X)", "infinite"), ("sqrt(2.5 - X)", "not a n")],
)
def test_a_bad_rate_names_the_reaction_the_time_and_the_state(engine, rate, message):
    model = cm.loads(f"compartments: {{X: 0}}\nreactions:\n  grow: -> X @ {rate}")
    with pytest.raises(cm.CompartmentalError, match=f"'grow' is {message}.* at t = .*X = 3"):
        ssa(model, 5, until=100)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("1 / (5 - t)", "infinite at t = 5,"),
        ("exp(-sqrt(t - t))", "no upper bound on the rates"),
        ("sqrt(4 - t)", r"not a number \(NaN\) at t = 4,"),
        ("1e-9 * ((t - 40) ^ 2 - 0.01)", "negative .* at t = 39.9"),
    ],
)
def test_a_rate_that_goes_bad_between_reactions_is_reported(engine, rate, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        ssa(of_x(f"-> X @ {rate}"), 1, until=100)


def test_rates_that_overflow_together_are_reported(engine):
    with pytest.raises(cm.CompartmentalError, match="too large to add up"):
        ssa(of_x("X -> @ 1e308 * X", "X -> @ 1e308 * X", start=1), 1, until=1)


def test_a_count_beyond_exact_floats_is_refused(engine):
    model = of_x(start=1, more="events: {boom: {at: [1, 2], set: {X: X * 1e10}}}")
    with pytest.raises(cm.CompartmentalError, match=r"'X' reaches 2\^53"):
        ssa(model, 1, until=3)


def test_progress_shows_within_one_run_and_ctrl_c_ends_it(engine, monkeypatch):
    seen = []

    @contextmanager
    def interrupt_on_progress(label, total):
        def report(done):
            if done > 0 and not seen:
                seen.append(done / total)
                _thread.interrupt_main()

        yield report

    monkeypatch.setattr(threads, "progress", interrupt_on_progress)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        ssa(of_x("-> X @ 1", "X -> @ X"), 1, until=1e9, record="summary", max_events=2**53)
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()
    assert 0 < seen[0] < 1
