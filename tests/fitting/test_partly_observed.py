"""Outbreaks that were seen in part, each from a fit file in outbreaks/ and its published table.

The values come from independent programs: a forward algorithm and quadrature for Abakaliki,
quadrature for the school, and pomp, pypomp and dust2 for Consett and London.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from pytest import approx
from scipy import special, stats

import compartmental as cm
from compartmental.fitting.objective import Objective
from compartmental.fitting.optimise import iterated_filtering
from compartmental.fitting.read.fit_file import read_fit
from tests.agreement import FALSE_ALARM, mean_agrees

long = pytest.mark.long
CONSETT = [3.788053, 0.05785164, 0.5884615]


@pytest.fixture
def outbreak(shared_data, tmp_path):
    """Gives the path of a fit file beside its data, with any keys replaced."""
    shutil.copytree(shared_data / "outbreaks", tmp_path, dirs_exist_ok=True)

    def write(name, **changes):
        text = (Path(__file__).parent / "outbreaks" / f"{name}.yaml").read_text()
        (tmp_path / "fit.yaml").write_text(
            yaml.safe_dump(yaml.safe_load(text) | changes, sort_keys=False)
        )
        return tmp_path / "fit.yaml"

    return write


def repeats(file, point, count):
    """The least change of a point gives a filter new random numbers."""
    return cm.log_likelihood(file)(np.array(point) * (1 + 1e-13 * np.arange(count)[:, None]))


def moments_agree(draws, expected, size):
    """Each mean and standard deviation, for a sample that is worth `size` independent draws."""
    limit = stats.norm.isf(FALSE_ALARM / 2) / np.sqrt(size)
    return all(
        abs(draws[name].mean() - mean) < limit * sd
        and abs(draws[name].std() / sd - 1) < limit * np.sqrt(stats.kurtosis(draws[name]) + 2) / 2
        for name, (mean, sd) in expected.items()
    )


def test_abakaliki_exactly(outbreak):
    assert cm.log_likelihood(outbreak("abakaliki"))([0.12, 0.1]) == approx(-62.322328, abs=1e-6)


@long
def test_abakaliki_by_filter(outbreak):
    ratios = np.exp(
        repeats(outbreak("abakaliki", backend="ssa", particles=5000), [0.12, 0.1], 200) + 62.322328
    )
    assert mean_agrees(ratios, 1) and not mean_agrees(ratios, 2)


@pytest.mark.parametrize("backend", ["master", "ssa"])
@long
def test_abakaliki_maximum(outbreak, backend):
    data = {
        "file": "abakaliki_removal_days.csv",
        "time": "day",
        "rows": "count",
        "from": 1,
        "to": 90,
    }
    estimate = {"R0": [0.1, 10], "gamma": [0.01, 1]}
    more = {"method": None, "set": {"beta": "R0 * gamma"}, "starts": 3}
    fit = cm.fit(outbreak("abakaliki", backend=backend, data=data, estimate=estimate, **more))
    print(fit, fit.intervals)
    if backend == "master":
        assert fit.log_likelihood == approx(-64.20300, abs=1e-5)
        assert fit.estimates == approx({"R0": 1.1683, "gamma": 0.08608}, rel=2e-4)
        assert fit.intervals["R0"] == approx((0.687, 2.001), abs=1.5e-3)
    else:
        exact = cm.log_likelihood(outbreak("abakaliki", data=data, estimate=estimate, **more))
        assert exact(fit.estimates) > -64.203 - 0.5
        assert fit.intervals["R0"] == approx((0.687, 2.001), rel=0.15)


@long
@pytest.mark.parametrize("backend", ["master", "ssa"])
def test_abakaliki_posterior(outbreak, backend):
    draws = cm.fit(outbreak("abakaliki", backend=backend, starts=2)).draws.eval("R0 = beta / gamma")
    print(draws.describe())
    expected = {"beta": (0.1102, 0.0226), "gamma": (0.0834, 0.0204), "R0": (1.376, 0.352)}
    assert moments_agree(draws, expected, 400)
    assert not moments_agree(draws, {"gamma": (0.1, 0.0316)}, 400)  # its prior


def test_the_schools_posterior(outbreak):
    draws = cm.fit(outbreak("school")).draws.eval("R0 = beta / gamma")
    expected = {"beta": (1.7349, 0.0529), "gamma": (0.5420, 0.0454), "phi": (0.1375, 0.0748)}
    assert moments_agree(draws, expected | {"R0": (3.222, 0.276)}, 400)
    assert not moments_agree(draws, {"phi": (1 / 11.974, 0.0748)}, 400)  # the likeliest value


def test_consett(outbreak):
    ratios = np.exp(repeats(outbreak("consett", particles=2000), CONSETT, 12) + 104.34)
    assert mean_agrees(ratios, 1, 0.05) and not mean_agrees(ratios, 1.5, 0.05)


@long
@pytest.mark.parametrize(
    ("keys", "expected"),
    [({"options": {"dt": "1/70"}}, -115.1), ({"backend": "ssa", "options": None}, -117.5)],
)
def test_consett_with_a_finer_step(outbreak, keys, expected):
    logs = repeats(outbreak("consett", particles=10_000, **keys), CONSETT, 8)
    print(logs)
    assert special.logsumexp(logs) - np.log(8) == approx(expected, abs=0.5)


@long
def test_consett_maximum_is_on_the_ridge_and_belongs_to_its_step(outbreak):
    start = {
        "beta": {"between": [1, 80], "guess": 15},
        "rho": [0.01, 1],
        "eta": {"between": [0.02, 1], "guess": 0.06},
    }
    with pytest.warns(cm.CompartmentalWarning, match="depends on the step"):
        fit = cm.fit(outbreak("consett", estimate=start, intervals=False))
    print(fit)
    assert fit.log_likelihood > -104.6
    assert fit.estimates["beta"] * fit.estimates["eta"] == approx(2.2, abs=0.15)


@long
def test_consett_far_from_the_top_the_user_is_told(outbreak):
    far = cm.log_likelihood(outbreak("consett", set={"gamma": 0.5}, particles=100_000))
    with pytest.warns(cm.CompartmentalWarning, match="not converged with 100,000 particles"):
        far([15, 0.5, 0.06])


@long
def test_london(outbreak):
    logs = repeats(outbreak("london"), [56.8], 2)
    print(logs)
    assert abs(logs.mean() + 3801) < 2 * stats.norm.isf(FALSE_ALARM / 2) / np.sqrt(2)


@long
@pytest.mark.parametrize("is_shaped", [True, False])
def test_a_search_follows_consetts_ridge_only_with_shaped_steps(outbreak, monkeypatch, is_shaped):
    if not is_shaped:
        monkeypatch.setattr(iterated_filtering, "_FULL_SHAPE_SPREAD", np.inf)
    setup = read_fit(outbreak("consett"))
    objective = Objective(setup.likelihood, setup.unknowns)
    far = objective.points(np.array([60, 0.6, 0.04]))
    ends = [iterated_filtering.climb(objective, far, [], 60, 0.3, 5, [k]) for k in range(9)]
    assert (np.median([end["cost"] for end in ends]) < 105) == is_shaped
