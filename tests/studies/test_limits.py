"""Studies at the edges: too large, with ancient dates, failed points, or no Graphviz."""

import sys

import numpy as np
import pytest
import xarray

import compartmental as cm
from compartmental.plots.study.points import sweeps
from compartmental.results.files import write_netcdf
from compartmental.studies.read.study import read_study
from compartmental.studies.run import run_study


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"options": {"runs": 10**12}}, "1,000,000,000,000 runs on 'ssa'.*memory"),
        (
            {"options": {"runs": 10**6}, "sweep": {"beta": {"from": 1, "to": 2, "count": 10**5}}},
            "100,000,000,000 runs in all.*disk",
        ),
        (
            {"max_points": 10**10, "sweep": {"beta": {"from": 1, "to": 2, "count": 10**10}}},
            "10,000,000,000 values.*memory",
        ),
    ],
)
def test_an_impossible_size_is_refused_when_the_file_is_read(more, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        read_study({"model": "sir", "backend": "ssa", **more})


@pytest.mark.parametrize(
    "start", ["1666-06-18", pytest.param("2300-06-18", marks=pytest.mark.long)]
)
def test_files_with_distant_dates_open_in_xarray(start, tmp_path, no_report):
    model = {"extends": "sir", "start": start, "until": 20}
    write_netcdf(cm.run(cm.Model.from_dict(model)), tmp_path / "run.nc")
    cm.study({"model": model, "series": {"ill": {"prevalence": "I"}}}, tmp_path)
    for name in ("run.nc", "results.nc"):
        with xarray.open_dataset(tmp_path / name) as stored:
            assert stored["date"].sel(time=2).item() == start.replace("18", "20")


def test_a_sweep_of_two_names_is_drawn_without_its_failed_points():
    model = {"extends": "sir", "parameters": {"x": 0, "y": 0}}
    model["compartments"] = {"S": "99 * (1 - x - y)", "R": "99 * (x + y)"}
    shares = [0, 0.4, 0.8]
    results = run_study(
        {"model": model, "sweep": {"x": shares, "y": shares}}, None, None, 1
    ).results
    sizes = results.mean("final_size").reshape(3, 3)
    assert np.isnan(sizes).sum() == 3  # where S would be negative
    along_x = next(sweeps(results))
    drawn = along_x.figure.axes[0].lines[0].get_ydata()
    assert drawn == pytest.approx([sizes[0].mean(), sizes[1, :2].mean(), sizes[2, 0]])
    assert "failed are left out" in along_x.caption


def test_a_report_is_written_without_pygraphviz(tmp_path, monkeypatch, no_images):
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    monkeypatch.delitem(sys.modules, "compartmental.plots.diagram", raising=False)
    from compartmental.plots.diagram import diagram

    cm.study({"model": "sir"}, tmp_path)
    assert "diagram needs pygraphviz" in (tmp_path / "report.html").read_text()
    with pytest.raises(cm.CompartmentalError, match="pip install pygraphviz"):
        diagram(cm.load("sir"))
