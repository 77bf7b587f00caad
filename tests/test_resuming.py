"""A run that is resumed is the unbroken run: the same path, or the same law."""

import math

import pytest
import xarray
from scipy import stats

import compartmental as cm
from tests.agreement import law_agrees, mean_agrees

TOWNS = cm.loads("""
start: 2020-03-01
dimensions: {town: [north, south]}
parameters: {beta: 0.9, R0: 2, gamma: beta / R0}
compartments:
  S[town]: [60, 40]
  I[town]: [3, 0]
  R[town]: 0
reactions:
  infection[p in town]: S[p] -> I[p] @ beta * S[p] * I / 100
  recovery[p in town]: I[p] -> R[p] @ 0.3 * I[p]
variables: {shown: gamma}
stages: {recovery: 3}
events:
  ease: {at: [2, 5, 7], set: {R0: 1.1 * R0}}
  alarm: {when: infection > 12, once: true, set: {beta: 0.8 * beta}}
  jab[p in town]: {every: 2, move: "S[p] -> R[p]", share: 0.05}
  import: {at: 8, move: "-> I[south]", count: 2}
interventions:
  masks: {from: 3, to: 9, scale: {beta: 0.7}}
  breaker: {when: I > 8, lasts: 4, scale: {beta: 0.5}}
infected: [I]
until: 12
""")
DECAY = {"parameters": {"r": 0.2}, "compartments": {"X": 20}, "reactions": {"loss": "X -> @ r * X"}}


def decay(**sections):
    return cm.Model.from_dict(DECAY | sections)


@pytest.mark.parametrize(
    ("backend", "options"), [("ode", {"rtol": 1e-10}), ("discrete", {"dt": 0.25})]
)
@pytest.mark.parametrize("pause", [4, 5, 8])
def test_a_deterministic_run_equals_the_unbroken_one(backend, options, pause):
    whole = cm.run(TOWNS, backend, step=1, **options)
    first = cm.run(TOWNS, backend, until=pause, record="summary", **options)
    later = cm.run(TOWNS, backend, resume=first, step=1, **options)
    xarray.testing.assert_allclose(later, whole.sel(time=slice(pause, None)), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("backend", ["ssa", "tau-leap", "chain-binomial", "sde"])
def test_a_stochastic_run_has_the_law_of_the_unbroken_one(backend):
    options = {"seed": 1, "step": 1} | (
        {"dt": 0.05} if backend in ("sde", "chain-binomial") else {}
    )
    whole = cm.run(TOWNS, backend, runs=2000, **options | {"seed": 2})
    first = cm.run(TOWNS, backend, runs=2000, until=5, **options)
    later = cm.run(TOWNS, backend, resume=first, **options)
    for name in ("S", "I", "infection", "shown", "breaker"):
        xarray.testing.assert_allclose(later[name].sel(time=5), first[name].sel(time=5))

    def agrees(sample, other):
        return mean_agrees(sample, other.mean(), other.std() / math.sqrt(other.size))

    for name in ("final_size", "peak", "peak_time"):
        assert agrees(later[name], whole[name])
    assert agrees(later.I.sum("town")[:, 2], whole.I.sum("town").sel(time=7))
    assert agrees(later.breaker[:, 3], whole.breaker.sel(time=8))
    off = cm.run(TOWNS, backend, resume=first, set={"beta": 1.0}, **options)
    assert not agrees(off.final_size, whole.final_size)


def test_the_same_seed_gives_new_numbers():
    first = cm.run(decay(), "ssa", until=2, runs=20_000, seed=1)
    later = cm.run(decay(), "ssa", resume=first, times=[4], seed=1)
    assert law_agrees(later.X, stats.binom(20, math.exp(-0.8)).pmf(range(21)))
    assert (later.X + later.loss == 20).all()


def test_a_saved_result_and_a_choice_of_its_runs_go_on(tmp_path):
    first = cm.run(TOWNS, "ssa", until=5, runs=3000, first_run=10, seed=1)
    first.to_netcdf(tmp_path / "first.nc", engine="h5netcdf")
    with xarray.open_dataset(tmp_path / "first.nc") as saved:
        part = cm.run(TOWNS, "ssa", resume=saved.sel(run=slice(20, 29)), seed=1)
    assert part.equals(cm.run(TOWNS, "ssa", resume=first, seed=1).sel(run=slice(20, 29)))
    one = cm.run(TOWNS, "ssa", resume=first.sel(run=25), runs=4, seed=1)
    assert (one.S.sel(time=5) == first.S.sel(run=25, time=5).values).all()
    scattered = cm.run(TOWNS, "ssa", resume=first.sel(run=[40, 12]), seed=1)
    assert scattered.run.values.tolist() == [40, 12]


def test_the_model_may_change():
    first = cm.run(decay(events={"halve": {"at": 1, "set": {"r": "r / 2"}}}), until=2)
    left = 20 * math.exp(-0.3)

    def after_one(**sections):
        events = {"halve": {"at": 1, "set": {"r": "r / 2"}}} | sections.pop("events", {})
        return cm.run(decay(events=events, **sections), resume=first, until=3).X[-1].item()

    assert after_one() == pytest.approx(left * math.exp(-0.1))
    assert after_one(parameters={"r": 0.5}) == pytest.approx(left * math.exp(-0.5))
    assert after_one(events={"cull": {"at": 2, "set": {"X": 5}}}) == pytest.approx(5 / math.e**0.1)
    for start in (1, 2):
        surge = {"surge": {"from": start, "to": 2.5, "scale": {"r": 3}}}
        assert after_one(interventions=surge) == pytest.approx(left * math.exp(-0.2))
    with pytest.warns(cm.CompartmentalWarning, match="'cull' is due at t = 1.5, before"):
        late = after_one(events={"cull": {"at": 1.5, "set": {"X": 5}}})
    assert late == pytest.approx(left * math.exp(-0.1))
    with pytest.warns(cm.CompartmentalWarning, match="'r' goes back to its first value"):
        assert cm.run(decay(), resume=first, until=3).X[-1] == pytest.approx(left * math.exp(-0.2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"until": 3}, "ends at t = 5, so the run cannot end at 3"),
        ({"times": [4, 9]}, "cannot show t = 4"),
        ({"backend": "ssa"}, r"ends with S\[north\] = .* counts individuals"),
        (
            {"model": cm.Model.from_dict(TOWNS.to_dict() | {"stages": {"recovery": 2}})},
            "'I' is mis",
        ),
        (
            {"model": cm.Model.from_dict(TOWNS.to_dict() | {"start": "2020-02-01"})},
            "count from 2020-03-01",
        ),
        ({"resume": lambda r: r.sel(time=slice(0, 3))}, "shows the state at t = 3"),
        ({"resume": lambda r: r.assign(I=r.I * 2)}, "not the sum of its stages"),
        ({"resume": lambda r: r.assign_attrs(state="")}, "does not hold the stages"),
        ({"resume": lambda r: r.sel(town="north")}, "path of all of 'S'"),
        ({"resume": lambda r: r.I}, "not a complete result"),
    ],
)
def test_what_cannot_go_on_is_refused(change, message):
    first = change.get("resume", lambda r: r)(cm.run(TOWNS, until=5))
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.run(**{"model": TOWNS} | change | {"resume": first})


def test_a_backend_without_paths_refuses():
    with pytest.raises(cm.CompartmentalError, match="'master' cannot resume"):
        cm.run(decay(), "master", resume=cm.run(decay(), "ssa", until=1), until=2)


def test_a_parameter_that_an_event_will_set_still_follows_its_inputs():
    events = {"halve": {"at": 1, "set": {"k": "k / 2"}}, "stop": {"at": 5, "set": {"r": 0.01}}}
    model = decay(
        parameters={"k": 2, "g": 0.1, "r": "k * g", "other": 0},
        variables={"r_now": "r"},
        events=events,
    )

    def r_after(pause, **values):
        first = cm.run(model, until=pause)
        return cm.run(model, resume=first, until=pause + 1, set=values).r_now[-1].item()

    assert r_after(2, g=0.3) == r_after(6, g=0.3) == pytest.approx(1 * 0.3)
    assert r_after(2, other=1) == pytest.approx(1 * 0.1)
    assert r_after(6, other=1) == 0.01


def test_a_group_may_grow_and_a_formula_may_begin_to_read_its_count():
    def model(members, **sections):
        reactions = {f"loss[Z in ({members})]": "Z -> @ r * Z"}
        return decay(compartments={"X": 20, "Y": 10, "V": 5}, reactions=reactions, **sections)

    first = cm.run(model("X, Y"), until=2)
    end = cm.run(model("V, X, Y", variables={"lost": "loss"}), resume=first, until=3).isel(time=-1)
    lost = [-count * math.expm1(-0.2 * time) for count, time in ((5, 1), (20, 3), (10, 3))]
    assert end.loss.values == pytest.approx(lost)
    assert end.lost == pytest.approx(sum(lost))
    with pytest.raises(cm.CompartmentalError, match="'loss' runs over other dimensions"):
        cm.run(decay(compartments={"X": 20, "Y": 10, "V": 5}), resume=first, until=3)


def test_the_equilibrium_of_a_changed_model_plays_no_part():
    reactions = DECAY["reactions"] | {"birth": "-> X @ 2"}
    first = cm.run(decay(reactions=reactions, initial="equilibrium"), until=1)
    changed = decay(
        compartments={"X": 20, "V": 0},
        reactions=reactions | {"loss": "X -> V @ r * X"},
        initial="equilibrium",
    )
    second = cm.run(changed, resume=first, until=2)  # V grows without end, by 2 a day
    third = cm.run(changed, resume=second, until=3)
    assert [second.V[0], third.X[-1], third.V[-1]] == pytest.approx([0, 10, 4])


@pytest.mark.parametrize("change", [{"X": 50}, {"X0": 50}])
def test_a_new_initial_count_does_nothing_and_gets_a_warning(change):
    model = decay(parameters={"r": 0.2, "X0": 20}, compartments={"X": "X0"})
    with pytest.warns(cm.CompartmentalWarning, match="another initial count of 'X'"):
        later = cm.run(model, resume=cm.run(model, until=1), until=2, set=change)
    assert later.X[-1] == pytest.approx(20 * math.exp(-0.4), rel=1e-5)
