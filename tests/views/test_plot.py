import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import compartmental as cm
from compartmental.plugin import TimeOptions, output_times
from compartmental.spec.bundled import bundled
from compartmental.views.aliasing import warn_of_aliasing

AGES = cm.loads("""
dimensions: {age: [0-4, São Paulo]}
compartments: {"I[age]": [3, 5]}
variables: {twice: 2 * I}
reactions: {"recovery[a in age]": "I[a] -> @ I[a]"}
infected: [I]
until: 2
""")


@pytest.fixture(scope="module")
def ages():
    return cm.run(AGES, step=0.25)


def drawn(figure):
    return {line.get_label(): line.get_xydata() for ax in figure.axes for line in ax.lines}


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(plt.Text))


def test_a_small_outbreak_in_a_large_population_fills_its_panels():
    result = cm.run("rio_covid", until=40)
    figure = cm.plot(result)
    for ax in figure.axes:
        (line,) = ax.lines
        assert np.ptp(line.get_ydata()) > 0.8 * np.ptp(ax.get_ylim())
    assert list(drawn(figure)) == ["I", "infections", "R"] and "S stays at about" in words(figure)
    np.testing.assert_allclose(drawn(figure)["infections"][:, 1], -np.diff(result.S), rtol=1e-5)


def test_the_series_that_are_named(ages):
    lines = drawn(cm.plot(ages, ["I[São Paulo]", "twice", "recovery", "cumulative(recovery[0-4])"]))
    t, middles = ages.time.values, ages.time.values[1:] - 0.125
    expected = {
        "I[São Paulo]": (t, 5 * np.exp(-t)),
        "twice": (t, 16 * np.exp(-t)),
        "recovery": (middles, -32 * np.diff(np.exp(-t))),
        "cumulative(recovery[0-4])": (t, -3 * np.expm1(-t)),
    }
    assert lines.keys() == expected.keys()
    for name, points in expected.items():
        np.testing.assert_allclose(lines[name].T, points, rtol=1e-6)


def test_panels_by_stratum_and_the_note_on_sums(ages):
    assert "summed over age" in words(cm.plot(ages, "I"))
    figure = cm.plot(ages, by="age")
    assert [ax.lines[0].get_ydata()[0] for ax in figure.axes] == [3, 5]
    assert "age: São Paulo" in words(figure) and "summed" not in words(figure)


def test_a_span_on_a_log_scale(ages):
    (ax,) = cm.plot(ages, "I", log=True, span=(1, None)).axes
    assert ax.get_xlim() == (1, 2) and ax.get_yscale() == "log"
    assert 8 / np.e < ax.get_ylim()[1] < 8


def test_dates_and_series():
    model = cm.loads("extends: sir\nstart: 2020-02-01")
    result = cm.run(model)
    (ax,) = cm.plot(result, "I", span=("2020-02-10", "2020-05-10")).axes
    ticks = {tick.get_text(): tick.get_position()[0] for tick in ax.get_xticklabels()}
    assert ax.get_xlim() == (9, 99) and ticks["Mar"] == 29 and ticks["Apr"] == 60
    weekly = cm.series(result, {"cases": {"incidence": "infection", "every": 7}})
    expected = np.diff(result.infection[::7])
    np.testing.assert_allclose(drawn(cm.plot(weekly))["cases"][:, 1], expected)
    named_alike = cm.series(result, {"I": {"prevalence": "I"}, "beds": {"prevalence": "I / 9"}})
    assert list(drawn(cm.plot(named_alike))) == ["I", "beds"]
    both = cm.plot(result.merge(weekly, join="outer", compat="override"), ["I", "cases"])
    np.testing.assert_allclose(drawn(both)["cases"][:, 1], expected)


def test_interventions_are_shaded():
    model = cm.loads("""
extends: sir
interventions:
  masks: {from: 2.5, to: 30, scale: {beta: 0.9}}
  alert: {when: t >= 49.5, lasts: 6, scale: {beta: 0.5}}
  never: {from: 500, scale: {beta: 0.5}}
""")
    figure = cm.plot(cm.run(model), "I")
    spans = {(p.get_x(), p.get_x() + p.get_width()) for p in figure.axes[0].patches}
    assert spans == {(2.5, 30), (50, 56)}
    assert "masks" in words(figure) and "never" not in words(figure)


def test_an_ensemble_is_its_median_and_its_bins_suit_the_runs():
    result = cm.run("sir", "ssa", runs=4000, seed=1, step=10)
    np.testing.assert_array_equal(drawn(cm.plot(result, "I"))["I"][:, 1], result.I.median("run"))
    bars = []
    for runs in (25, 4000):
        (ax,) = cm.plot(result.isel(run=slice(runs)), "final_size").axes
        heights = ax.patches[0].get_data().values
        bars.append(len(heights))
        assert heights.sum() == pytest.approx(1)
    assert bars[0] <= 10 and bars[1] >= 45


def test_the_exact_laws_of_size_and_peak():
    result = cm.run("sir", "final-size", peak=True, set={"N": 2})
    size, peak = cm.plot(result).axes
    assert (size.get_xlabel(), peak.get_xlabel()) == ("final size", "peak")
    assert peak.patches[0].get_data().values == pytest.approx([0.5, 0.5])


def test_a_notebook_gets_a_picture(ages):
    assert cm.plot(ages, "I")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "until"),
    [
        ("extends: seasonal_seir", 36500),
        ("compartments: {X: 1, Y: 0}\ncontinuous: [X, Y]\nreactions: [-> X @ Y, Y -> @ 4 * X]", 99),
    ],
)
def test_a_default_step_that_aliases_a_cycle_gets_a_warning(text, until):
    model = cm.loads(text)
    with pytest.warns(cm.CompartmentalWarning, match="default output step .* too long"):
        cm.plot(cm.run(model, until=until))
    cm.plot(cm.run(model, until=until, step=until / 99))
    cm.plot(cm.run(model, until=until / 20))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"series": "twise"}, "Did you mean 'twice'"),
        ({"series": "I[0-5]"}, "Did you mean '0-4'"),
        ({"series": "cumulative(I)"}, "not a reaction"),
        ({"series": {"a": {}}}, "names of series"),
        ({"series": 5}, "no series '5'"),
        ({"series": []}, "no path and no distribution"),
        ({"by": "aeg"}, "Did you mean 'age'"),
        ({"by": "age", "series": ["I", "twice"]}, "'twice' has no dimension"),
        ({"span": 3}, "two times"),
        ({"span": (2, 1)}, "end after it starts"),
        ({"span": (5, 9)}, "outside the result"),
        ({"span": ("2020-01-01", None)}, "start"),
    ],
)
def test_mistakes(ages, arguments, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.plot(ages, **arguments)


def test_only_strata_are_summed(ages):
    with pytest.raises(cm.CompartmentalError, match="varies along 'scenario'"):
        cm.plot(ages.expand_dims(scenario=["low", "high"]))


def test_a_long_table_has_each_value_once():
    result = cm.run(AGES, "ssa", runs=3, seed=1, step=1)
    table = cm.long_table(result)
    assert list(table) == ["name", "run", "time", "age", "value"]
    sums = table.groupby("name")["value"].sum()
    assert sums.to_dict() == pytest.approx({n: float(result[n].sum()) for n in result.data_vars})
    row = table.query("name == 'I' and run == 2 and time == 1 and age == 'São Paulo'")
    assert row["value"].item() == result.I.sel(run=2, time=1, age="São Paulo")
    assert table.query("name == 'peak'")["time"].isna().all()


@pytest.mark.parametrize("name", bundled())
def test_no_bundled_model_sets_a_cycle_that_its_default_step_aliases(name):
    model = cm.load(name)
    times = output_times(model, TimeOptions())
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_aliasing(model, xr.Dataset(coords={"time": times}))
    assert not caught
