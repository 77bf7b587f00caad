"""The kit passes a correct backend that is unlike ours, and rejects subtly wrong ones."""

from dataclasses import replace

import numpy as np
import pytest

import compartmental as cm
from compartmental import native
from compartmental.plugin import compile_model
from compartmental.testing import check_backend, installed_backends
from compartmental.testing.reference import SirChain, sir_ode
from tests.testing.first_reaction import first_reaction

BACKENDS = installed_backends()


def test_the_reference_values_match_closed_forms():
    chain = SirChain(2, 1)  # the first case infects at the rate 4/3 and recovers at the rate 1
    assert np.bincount(chain.size, chain.distribution(50))[1:] == pytest.approx(
        [3 / 7, 36 / 175, 64 / 175]
    )
    assert chain.distribution(50)[chain.peak == 3].sum() == pytest.approx(4 / 7 * 2 / 5)
    assert chain.peaked_by(0, 50) == pytest.approx(3 / 7)
    assert SirChain(0, 3).over_by(1) == pytest.approx((1 - np.exp(-1)) ** 3)
    assert sir_ode(950, 50, 6)["peak"] == pytest.approx(1000 - 500 * (1 + np.log(950 / 500)))


@pytest.mark.parametrize(
    "runs", [400, pytest.param(20_000, marks=pytest.mark.long)], ids=["few", "many"]
)
def test_a_first_reaction_method_passes_though_its_runs_depend_on_the_grid(runs):
    assert {"summary", "small_outbreak"} <= set(check_backend(first_reaction(), runs=runs).passed)


@pytest.mark.parametrize(
    ("fault", "check", "complaint"),
    [
        ("waits too regular", "small_outbreak", r"P\(final_size"),
        ("fires past the output time", "decay", "the mean of X"),
        ("last time of the peak", "epidemic_quantities", "not the first time"),
        ("twins", "streams", "share their random numbers"),
    ],
)
def test_a_fault_in_the_algorithm_fails(fault, check, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_backend(first_reaction(fault), check, runs=1000)


def with_result(name, **changes):
    """An installed backend, with some values of its result replaced."""
    backend = BACKENDS[name]
    return replace(backend, run=lambda *job: backend.run(*job).assign(changes))


def with_model(name, change):
    """An installed backend that runs another model than it was given."""
    backend = BACKENDS[name]

    def run(network, options):
        return backend.run(compile_model(change(network.model)), options)

    return replace(backend, run=run)


@pytest.mark.parametrize(
    ("name", "quantity", "wrong", "check"),
    [
        ("ssa", "peak", lambda r: r.peak * 0 + 10**6, "epidemic_quantities"),
        ("ssa", "duration", lambda r: r.peak * 0 - 1, "epidemic_quantities"),
        ("ssa", "duration", lambda r: r.duration.fillna(r.time[-1].item()), "epidemic_quantities"),
        ("ssa", "duration", lambda r: r.duration * np.nan, "epidemic_quantities"),
        ("ssa", "duration", lambda r: np.ceil(r.duration), "small_outbreak"),
        ("ssa", "peak", lambda r: r.I.max("time"), "small_outbreak"),
        ("ssa", "peak_time", lambda r: r.I.idxmax("time"), "small_outbreak"),
        ("ssa", "final_size", lambda r: r.final_size - 1, "small_outbreak"),
        ("tau-leap", "peak", lambda r: r.I.max("time"), "large_outbreak"),
        ("ode", "peak", lambda r: r.peak * 1.001, "large_outbreak"),
        ("ode", "peak_time", lambda r: r.peak_time.round(2), "large_outbreak"),
        ("master", "I_sd", lambda r: np.sqrt(r.I_mean), "small_outbreak"),
    ],
)
def test_a_wrong_epidemic_quantity_fails(name, quantity, wrong, check):
    with pytest.raises(AssertionError, match=quantity.removesuffix("_sd")):
        check_backend(with_result(name, **{quantity: wrong}), check)


@pytest.mark.parametrize("name", ["ode", "ssa", "master"])
def test_a_rate_that_is_five_percent_off_fails(name):
    with pytest.raises(AssertionError, match="decay: .*the mean of X"):
        check_backend(with_model(name, lambda model: model.with_values(k=0.525)), "decay")


@pytest.mark.parametrize("name", ["ssa", "master", "final-size"])
def test_a_nonlinear_rate_that_is_off_by_one_person_fails(name):
    def without_oneself(model):
        rules = {k: rule.replace("/ N", "/ (N - 1)") for k, rule in model.reactions.items()}
        return cm.Model.from_dict(model.to_dict() | {"reactions": rules})

    with pytest.raises(AssertionError, match="small_outbreak"):
        check_backend(with_model(name, without_oneself), "small_outbreak")


@pytest.mark.parametrize("check", ["timed_events", "triggered_events"])
def test_claiming_events_and_ignoring_them_fails(check):
    def without_events(model):
        return cm.Model.from_dict(model.to_dict() | {"events": None})

    with pytest.raises(AssertionError, match="(?s)the mean of X.*out of `supports`"):
        check_backend(with_model("ode", without_events), check)


def test_a_trigger_in_state_and_time_that_is_seen_late_fails():
    def at_whole_times(model):
        return cm.loads(model.to_yaml().replace("t > 1 +", "floor(t) > 1 +"))

    with pytest.raises(AssertionError, match="time_of_firing"):
        check_backend(with_model("ssa", at_whole_times), "triggered_events")


@native.kernel
def step_without_refresh(system, run, end):
    run.frame[0] = min(end, run.frame[0] + 1 / native.propensity(system, run.frame, 0))
    native.fire(system, run.frame, 0, 1.0)


def test_a_step_that_leaves_its_frame_stale_is_told_so():
    def stepper(network, options):
        return native.Stepper(network, options, step_without_refresh)

    stale = replace(first_reaction(), stepper=stepper, run=lambda *job: stepper(*job).run())
    with pytest.raises(AssertionError, match="end it with `refresh`"):
        check_backend(stale, "decay")


def test_an_error_that_every_check_meets_is_given_once():
    with pytest.raises(AssertionError, match="layout, epidemic_quantities") as failure:
        check_backend(replace(first_reaction(), run=lambda network, options: 1 / 0))
    assert str(failure.value).count("ZeroDivisionError") == 1


def test_ignoring_the_number_of_the_first_run_fails():
    def run(network, options):
        return BACKENDS["ssa"].run(network, replace(options, first_run=0))

    with pytest.raises(AssertionError, match="first_run"):
        check_backend(replace(BACKENDS["ssa"], run=run), "streams")


def test_a_stepper_that_ignores_the_values_of_each_run_fails():
    def stepper(network, options):
        steps = BACKENDS["ssa"].stepper(network, options)
        start = steps.start
        steps.start = lambda frames, seed: start(frames[[0] * len(frames)], seed)
        return steps

    with pytest.raises(AssertionError, match="the mean of X"):
        check_backend(replace(BACKENDS["ssa"], stepper=stepper), "stepper")
