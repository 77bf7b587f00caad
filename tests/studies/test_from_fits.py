"""Studies whose sample is the folder of a fit."""

import json
import math

import pytest
from scipy.optimize import brentq

import compartmental as cm
from compartmental.studies.read.study import read_study


def folder_of(tmp_path, model, fixed, draws, backend="ode"):
    """What a study reads of a posterior fit with `set: fixed`."""
    fit = {"set": fixed, "series": {}}
    record = {"estimates": draws, "fit": fit, "model": model.to_yaml(), "backend": backend}
    (tmp_path / "fit.json").write_text(json.dumps(record))
    (tmp_path / "draws.csv").write_text(
        f"{','.join(draws)}\n{','.join(map(str, draws.values()))}\n"
    )
    return str(tmp_path)


def variant(**parameters):
    return cm.Model.from_dict({"extends": "sir", "name": "sir", "parameters": parameters})


def test_an_unknown_that_the_fit_tied_in_with_set_is_not_dropped(tmp_path):
    fitted = variant(ratio=4, beta="ratio * gamma")
    folder = folder_of(tmp_path, fitted, {"beta": "ratio * gamma"}, {"ratio": 4, "gamma": 0.25})
    with pytest.raises(
        cm.CompartmentalError, match="'beta' follow the unknown 'ratio'.*\n.*model.yaml"
    ):
        read_study({"model": "sir", "sample": {"from": folder}})
    read_study(
        {"model": "sir", "set": {"beta": 1}, "sample": {"from": folder, "columns": ["gamma"]}}
    )
    result = cm.study({"model": fitted, "sample": {"from": folder}})
    susceptible = fitted.compartments["S"]
    size = brentq(lambda z: 100 - z - susceptible * math.exp(-4 * z / 100), 50, 100)
    assert result.final_size.item() == pytest.approx(size, rel=1e-5)


def test_other_differences_from_the_fitted_model_get_a_warning(tmp_path):
    folder = folder_of(tmp_path, variant(gamma=0.1), {"gamma": 0.1}, {"beta": 0.3})
    with pytest.warns(cm.CompartmentalWarning, match="`set` gave 'gamma' another value"):
        read_study({"model": "sir", "sample": {"from": folder}})
    read_study({"model": "sir", "set": {"gamma": 0.2}, "sample": {"from": folder}})
    folder = folder_of(tmp_path, cm.load("seir"), {}, {"beta": 0.3, "sigma": 0.2})
    with pytest.warns(cm.CompartmentalWarning, match="nothing called 'sigma'"):
        read_study({"model": "sir", "sample": {"from": folder}})


def test_restarting_a_stochastic_fit_names_resume(tmp_path):
    folder = folder_of(tmp_path, cm.load("sir"), {}, {"beta": 0.3}, "ssa")
    with pytest.warns(cm.CompartmentalWarning, match="from time 0.*\n.*`resume: true`"):
        read_study({"model": "sir", "sample": {"from": folder}})
    read_study({"model": "sir", "sample": {"from": folder, "resume": False}})


def test_the_fitted_model_keeps_an_unknown_that_only_a_series_reads(tmp_path):
    (tmp_path / "cases.csv").write_text("t,cases\n1,30\n2,30\n3,30\n")
    clock = {"parameters": {"k": 100}, "compartments": {"X": 0}, "reactions": {"case": "-> X @ k"}}
    series = {"incidence": "case", "reporting": "share", "noise": "poisson"}
    fit = cm.fit(
        {
            "model": clock,
            "estimate": {"share": [0.01, 1]},
            "data": {"file": str(tmp_path / "cases.csv")},
            "series": {"cases": series},
            "intervals": False,
        }
    )
    assert fit.model.parameters["share"] == pytest.approx(0.3, rel=1e-4)
