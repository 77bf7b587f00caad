"""Descriptions and figures summarise a model that has many strata."""

import numpy as np
import pytest
import xarray as xr

import compartmental as cm
from compartmental.plots.study.fan_charts import fan_charts
from compartmental.studies.run import run_study
from compartmental.views import measures
from compartmental.views.description import describe


def towns(count):
    """Each town's number of cases rises with its label."""
    return cm.Model.from_dict(
        {
            "dimensions": {"town": {"size": count}},
            "compartments": {"S[town]": 5000, "I[town]": np.arange(1, count + 1)},
            "reactions": {
                "infection[p in town]": "S[p] -> I[p] @ 2 * S[p] * I[p] / N[p]",
                "recovery[p in town]": "I[p] -> S[p] @ I[p]",
            },
            "infected": ["I"],
        }
    )


def test_show_leaves_out_what_would_be_slow_and_says_so(monkeypatch):
    rows = dict(describe(towns(3))["Epidemic"].rows)
    assert float(rows["reproduction number R0"]) == pytest.approx(2)
    for slow in ("outbreak_probability", "number_at", "equilibrium"):
        monkeypatch.setattr(measures, slow, None)
    sections = describe(towns(1500))
    assert sections["Epidemic"].rows == [["infected", "I"]]
    assert "1,500 infected states and 3,000 reactions" in sections["Epidemic"].notes[0]
    assert "3,000 states" in sections["Equilibria"].rows[0][1]


def test_a_plot_shows_the_strata_with_the_highest_peaks():
    model = towns(60)
    decay = xr.DataArray([1, 0.5], {"time": [0.0, 1.0]})
    cases = decay * xr.DataArray(model.compartments["I"], {"town": [*model.dimensions["town"]]})
    paths = {"S": 5000 - cases, "I": cases, "infection": 0 * cases, "recovery": 0 * cases}
    result = xr.Dataset(paths, attrs={"model": model.to_yaml()})

    (ax,) = (ax for ax in cm.plot(result).axes if ax.get_title("left") == "infected by town")
    assert [line.get_label() for line in ax.lines] == [str(k) for k in range(60, 52, -1)]
    assert ax.get_title("right").startswith("the 8 highest peaks of 60")

    axes = cm.plot(result, "I", by="town").axes
    assert [ax.lines[0].get_ydata()[0] for ax in axes] == list(range(60, 48, -1))
    assert axes[1].get_title("right") == "rank 2 of 60 by peak"


@pytest.mark.long
def test_a_study_charts_the_strata_with_the_highest_peaks():
    series = {"ill[p in town]": {"prevalence": "I[p]", "every": 0.5}}
    study = {"model": towns(30), "options": {"until": 1}, "series": series}
    (chart,) = fan_charts(run_study(study, None, None, 1).results)
    assert [ax.get_title() for ax in chart.figure.axes] == [str(k) for k in range(30, 6, -1)]
    assert "Of 30 strata, these 24 have the highest peaks" in chart.caption
