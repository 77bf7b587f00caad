"""Methods of inference from plug-ins: what they are given, and what is asked of their results."""

import json
import re

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import compartmental as cm
from compartmental.plugin import Inference, Method
from compartmental.plugin.registry import discover
from tests.conftest import ROOT
from tests.fitting.test_posterior import COUNTS, GAMMA, arrivals
from tests.fitting.test_samplers import has_quantiles


@pytest.fixture
def fit_with(monkeypatch, tmp_path):
    def fit(run, source=(), out=None, **declared):
        registry = discover()
        method = Method(name="mine", summary="-", run=run, **declared)
        monkeypatch.setitem(registry.methods, "mine", method)
        monkeypatch.setitem(registry.origins, "method mine", "theirs 1.2")
        return cm.fit(arrivals(tmp_path, method="mine", forecast=None) | dict(source), out)

    return fit


def test_the_target_is_the_posterior_with_every_constant(fit_with, tmp_path):
    def quadrature(target, settings):
        assert target.names == ("rate",) and not target.is_noisy
        points = np.linspace(-12, 6, 400)[:, None]
        assert target.points(target.values(points)) == approx(points)
        weights = np.exp(target.log_density(points))
        best = target.values(points)[:, 0] @ weights / weights.sum()
        evidence = np.trapezoid(weights, points[:, 0])
        target.warn("rough", "this is a grid", "Refine it.", "rate")
        return Inference(estimates=np.array([best]), record={"evidence": evidence})

    with pytest.warns(cm.CompartmentalWarning, match="this is a grid"):
        fit = fit_with(quadrature, out=tmp_path / "out", gives="estimates")
    assert fit.estimates["rate"] == approx(GAMMA.mean()) and not fit.intervals
    record = json.loads((tmp_path / "out" / "fit.json").read_text())
    evidence = stats.poisson.pmf(COUNTS, 1).prod() * stats.gamma.pdf(1, 2) / GAMMA.pdf(1)
    assert record["evidence"] == approx(evidence, rel=1e-5)
    assert record["versions"]["theirs"] == "1.2" and record["warnings"][0]["kind"] == "rough"


@pytest.mark.long
def test_the_method_of_the_manual_finds_a_conjugate_posterior(fit_with):
    page = (ROOT / "docs" / "method-plugins.md").read_text()
    example = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), example)
    (method,) = example["compartmental_methods"]()
    draws = fit_with(method.run).draws["rate"]
    assert has_quantiles(draws, GAMMA.cdf) and not has_quantiles(1.2 * draws, GAMMA.cdf)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "did not return an `Inference`"),
        (Inference(estimates=np.ones(1)), "returned no `draws`"),
        (Inference(draws=np.ones((20, 1))), r"the shape \(20, 1\), and not \(any, any, 1\)"),
        (Inference(draws=np.full((2, 20, 1), np.nan)), "NaN in `draws`"),
        (Inference(draws=np.full((2, 20, 1), -1.0)), "must be values, not points"),
    ],
)
def test_a_result_that_breaks_the_contract_is_refused(fit_with, result, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        fit_with(lambda target, settings: result)


@pytest.mark.parametrize(
    ("declared", "message"),
    [({}, "cannot use the noisy"), ({"accepts_noise": True, "needs_gradient": True}, "a gradient")],
)
def test_a_method_is_refused_a_target_that_it_cannot_handle(fit_with, declared, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        fit_with(lambda target, settings: None, {"backend": "ssa"}, **declared)
