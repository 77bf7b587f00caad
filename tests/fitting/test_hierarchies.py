"""NUTS and the Laplace approximation on walks and pooled strata, against exact posteriors."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray
from pytest import approx
from scipy import stats

import compartmental as cm
from compartmental.errors import Problem
from compartmental.fitting.driver import estimate
from compartmental.fitting.estimate import FitWarning
from compartmental.fitting.laplace.approximation import approximate
from compartmental.fitting.laplace.newton import SmoothDensity
from compartmental.fitting.laplace.whitening import fit_whitening
from compartmental.fitting.likelihoods.deterministic import PathLikelihood
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.results import summary
from compartmental.fitting.results.output import checked_folder
from compartmental.fitting.results.text_charts import text_charts
from compartmental.fitting.sample.metric import Metric
from compartmental.fitting.sample.nuts import NutsChain
from compartmental.fitting.target import FitTarget
from tests.conftest import ROOT
from tests.fitting.linear_gaussian import use_linear_gradient
from tests.fitting.test_samplers import (
    IDLE,
    Z,
    agrees_with_normals,
    calibration,
    has_quantiles,
    ridge,
    running_sums,
)

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS = list("ABCDEFGH")


def schools(effects=EFFECTS, errors=ERRORS, tau="halfcauchy", **more):
    """The eight schools of Rubin (1981)."""
    return {
        "model": IDLE | {"dimensions": {"school": SCHOOLS}},
        "method": "posterior",
        "estimate": {
            "theta[s in school]": {"prior": {"distribution": "norm", "loc": "mu", "scale": "tau"}},
            "mu": {"prior": {"distribution": "norm", "scale": 5}},
            "tau": {"prior": {"distribution": tau, "scale": 5}},
        },
        "data": pd.DataFrame({"t": 1, "school": SCHOOLS, "y": effects, "error": errors}),
        "series": {"y[s in school]": {"prevalence": "theta[s]", "noise": "normal", "sd": "error"}},
    } | more


def use_gradient_of_schools(monkeypatch, effects=EFFECTS, errors=ERRORS):
    columns = dict(zip((f"theta[{name}]" for name in SCHOOLS), np.eye(8), strict=True))
    use_linear_gradient(monkeypatch, columns, effects, errors)


def cdf_of_tau(errors):
    """With the effects and their mean integrated out, the data are jointly normal given tau."""
    taus = np.linspace(0, 10, 500) ** 2
    covariances = [25 + np.diag(errors**2 + tau**2) for tau in taus]
    density = [stats.multivariate_normal.pdf(EFFECTS, cov=each) for each in covariances]
    density *= stats.halfcauchy.pdf(taus, scale=5)
    below = np.append(0, np.cumsum(np.diff(taus) * (density[1:] + density[:-1])))
    return lambda tau: np.interp(tau, taus, below / below[-1])


@pytest.mark.parametrize(
    "gradient",
    ["hand-written", *(pytest.param(x, marks=pytest.mark.long) for x in ("compiled", None))],
)
def test_the_funnel_of_the_eight_schools(monkeypatch, gradient):
    if gradient == "hand-written":
        use_gradient_of_schools(monkeypatch)
    if gradient is None:
        monkeypatch.setattr(FitTarget, "has_gradient", False)
    fit = cm.fit(schools(starts=1), workers=1)
    assert fit._found.record["sampling"]["sampler"] == ("NUTS" if gradient else "emcee")
    cdf = cdf_of_tau(ERRORS)
    assert cdf([0.246, 2.749, 9.842]) == approx([0.05, 0.5, 0.95], abs=1e-3)
    tau = fit.draws["tau"]
    assert has_quantiles(tau, cdf) and not has_quantiles(tau[tau > 1], cdf)
    for key, mean in {"mu": 4.397, "tau": 3.598, "theta[A]": 6.212}.items():
        assert abs(fit.draws[key].mean() - mean) < Z * fit.draws[key].std() / np.sqrt(400)


def test_strong_data_need_no_other_parameterisation(monkeypatch):
    use_gradient_of_schools(monkeypatch, errors=ERRORS / 1000)
    _, found = estimate(read_fit(schools(errors=ERRORS / 1000, starts=1)))
    assert has_quantiles(found.draws.columns(["tau"]), cdf_of_tau(ERRORS / 1000))
    assert not found.warnings and found.draws.sample_stats["n_steps"].mean() < 15


def test_the_native_maps_of_nuts_equal_their_twins_in_numpy(monkeypatch):
    use_gradient_of_schools(monkeypatch, errors=ERRORS / 3)
    source = schools(errors=ERRORS / 3, starts=1)
    source["estimate"] |= {"k": {"between": [0, 9], "walk": {"every": 0.25, "sd": "tau * step"}}}
    source["estimate"] |= {"step": {"prior": {"distribution": "gamma", "a": 3, "scale": 0.01}}}
    setup = read_fit(source)
    target = FitTarget(setup.likelihood, setup.unknowns)
    found = approximate(target, SmoothDensity(target.gradient), setup.settings)
    whitening = fit_whitening(target, found.mode.point, found.root @ found.root.T)
    assert np.diff(whitening.starts).tolist() == [2, 8, 3, 2]
    random = np.random.default_rng(0)
    size = len(target.keys)
    directions = np.linalg.qr(random.standard_normal((size, 2)))[0].T
    metric = Metric(*random.uniform(0.2, 1, (2, size)), directions, np.array([0.5, 2]))
    moves = 1e-5 * np.eye(size)

    def points(positions):
        return whitening.points(target, metric.whitened(positions))

    def log_density(position):
        jacobian = (points(position + moves) - points(position - moves)) / 2e-5
        return target.gradient(points(position[None]))[0][0] + np.linalg.slogdet(jacobian)[1]

    chain = NutsChain(target, whitening, metric, [0])
    first, second = random.standard_normal((2, size))
    assert whitening.whitened(target, points(first[None]))[0] == approx(metric.whitened(first))
    differences = [(chain.move_to(first + x) - chain.move_to(first - x)) / 2e-5 for x in moves]
    change = chain.move_to(second) - chain.move_to(first)
    assert change == approx(log_density(second) - log_density(first), abs=1e-5)
    assert chain.state.gradient == approx(differences, abs=1e-5)


def test_nuts_in_thirty_dimensions(monkeypatch):
    source, exact = running_sums(starts=1)
    columns = {f"z{k}": 0.1 * np.tri(30)[:, k] for k in range(30)}
    use_linear_gradient(monkeypatch, columns, source["data"]["y"], 0.03)
    draws = cm.fit(source, workers=1).draws.values
    assert agrees_with_normals(draws, exact)
    assert not agrees_with_normals(draws + 0.33 * exact.std(), exact)


@pytest.mark.long
def test_a_narrow_curved_ridge_is_left_to_emcee_and_laplace_warns():
    fit = cm.fit(ridge(), workers=1)
    assert "ridge" in fit._found.record["sampling"]["why_not_nuts"]
    assert has_quantiles(fit.draws["gamma"], stats.uniform(0.05, 1.95).cdf)
    with pytest.warns(cm.CompartmentalWarning, match="the Laplace approximation is poor"):
        cm.fit(ridge(method="laplace"), workers=1)


def test_divergences_are_warned_of(monkeypatch):
    """Every step is made far too long, so every transition diverges and no chain moves."""
    use_linear_gradient(monkeypatch, {}, [0], 1)
    source = running_sums(1, starts=1, max_iterations=100, ess=10)[0]
    source["estimate"] = {"z0": {"prior": {"distribution": "norm"}}}
    source["series"]["y"] |= {"prevalence": "0 * z0", "sd": 1}
    source["data"]["y"] = 0
    setup = read_fit(source)
    real = NutsChain.step
    monkeypatch.setattr(NutsChain, "step", lambda chain, size: real(chain, 1e3))
    kinds = {each.kind for each in estimate(setup)[1].warnings}
    assert {"divergences", "chains-disagree"} <= kinds


STEPS = 12
SEEN = np.array([0.3, 0.9, 2.1, 1.7, 2.9, 3.8, 3.1, 2.2, 2.6, 1.1, 0.4, 0.9])


def walk(seen=SEEN, **more):
    """A linear walk towards 1, which is seen halfway through each step with noise of sd 0.3."""
    steps = {"every": 1, "sd": "s", "scale": "linear", "persistence": 0.8, "mean": 1}
    return {
        "model": IDLE | {"reactions": {"arrival": "-> X @ 1"}},
        "method": "posterior",
        "estimate": {
            "k": {"prior": {"distribution": "norm", "loc": 1, "scale": 2}, "walk": steps},
            "s": {"prior": {"distribution": "halfnorm"}},
        },
        "data": pd.DataFrame({"t": np.arange(len(seen)) + 0.5, "y": seen}),
        "series": {"y": {"prevalence": "k", "noise": "normal", "sd": 0.3}},
    } | more


def use_gradient_of_walk(monkeypatch, seen=SEEN):
    columns = {f"k({k})": column for k, column in enumerate(np.eye(len(seen)))}
    use_linear_gradient(monkeypatch, columns, seen, 0.3)


def exact_walk(seen, step):
    """The log evidence, the cdf of s and the cdf of one step, which may be after the data."""
    sds = np.linspace(0.004, 4, 500)
    count = max(len(seen), step + 1)
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    logs, means, variances = np.zeros((3, len(sds)))
    for k, sd in enumerate(sds):
        root = np.tril(0.8 ** np.abs(lags)) * np.append(2, np.full(count - 1, sd))
        prior = root @ root.T
        of_data = prior[: len(seen), : len(seen)] + 0.09 * np.eye(len(seen))
        logs[k] = stats.multivariate_normal.logpdf(seen - 1, cov=of_data)
        gain = np.linalg.solve(of_data, prior[: len(seen), step])
        means[k] = 1 + gain @ (seen - 1)
        variances[k] = prior[step, step] - gain @ prior[: len(seen), step]
    weights = np.exp(logs) * stats.halfnorm.pdf(sds)
    evidence = np.log(np.trapezoid(weights, sds))
    weights /= weights.sum()
    return (
        evidence,
        lambda sd: np.interp(sd, sds + 0.004, np.cumsum(weights)),
        lambda x: stats.norm.cdf(np.c_[x], means, np.sqrt(variances)) @ weights,
    )


@pytest.mark.parametrize("method", ["posterior", "laplace"])
def test_a_walk_and_its_forecast_have_their_exact_posterior(monkeypatch, method):
    use_gradient_of_walk(monkeypatch)
    source = walk(method=method, starts=1, forecast={"ahead": 3})
    setup, found = estimate(read_fit(source))
    assert not found.warnings and list(found.estimates)[-2:] == ["k(11)", "s"]
    for step in (5, 14):
        evidence, of_sd, of_step = exact_walk(SEEN, step)
        assert has_quantiles(found.draws.columns([f"k({step})"]), of_step)
    assert not has_quantiles(found.draws.columns(["k(11)"]), of_step)
    assert has_quantiles(found.draws.columns(["s"]), of_sd)
    if method == "laplace":
        assert found.record["laplace"]["log_evidence"] == approx(evidence, abs=0.05)
    assert [row[0] for row in summary.estimates(setup, found).rows] == ["k(11), last of 12", "s"]
    (chart,) = text_charts(setup, found)
    assert "".join(chart[1:]).count("*") == 60


def test_the_files_of_a_walk_by_stratum(monkeypatch, tmp_path):
    """Each town's walk is seen in a series of its own."""
    source = walk(SEEN[:3], method="laplace", starts=1, draws=200, forecast={"ahead": 1})
    source["model"] |= {"dimensions": {"town": ["a", "b"]}, "parameters": {"k[town]": 1}}
    source["estimate"]["k[x in town]"] = source["estimate"].pop("k")
    source["series"] = {"y[x in town]": source["series"]["y"] | {"prevalence": "k[x]"}}
    source["data"] = pd.DataFrame({"t": [0.5, 1.5, 2.5] * 2, "town": [*"aaabbb"], "y": SEEN[:6]})
    keys = [f"k[{town}]({k})" for town in "ab" for k in range(3)]
    use_linear_gradient(monkeypatch, dict(zip(keys, np.eye(6), strict=True)), SEEN[:6], 0.3)
    fit = cm.fit(source, tmp_path, workers=1)
    assert list(pd.read_csv(tmp_path / "draws.csv")) == ["s", *keys]
    assert list(pd.read_csv(tmp_path / "estimates.csv")["name"]) == ["s", *keys]
    assert list(pd.read_csv(tmp_path / "forecast_steps.csv")) == ["k[a](3)", "k[b](3)"]
    assert "Values that change over time" in (tmp_path / "report.html").read_text()
    stored = cm.load(tmp_path / "model.yaml").to_dict()["parameters"]["k[town]"]
    assert stored["values"]["b"][:3] == approx([fit.estimates[key] for key in keys[3:]])
    with xarray.open_datatree(tmp_path / "posterior.nc") as tree:
        steps = tree["posterior"]["k"]
        assert steps.dims == ("chain", "draw", "town", "time")
        assert steps.sel(town="b", time=1).values[0] == approx(fit.draws["k[b](1)"].values)
        expected = stats.norm.logpdf(SEEN[:6], fit.draws[keys], 0.3)
        assert tree["log_likelihood"]["y"].values[0] == approx(expected)
        assert tree["observed_data"]["y"].values == approx(SEEN[:6])
        noise = tree["posterior_predictive"]["y"].values[0] - fit.draws[keys].values
        assert noise.std() == approx(0.3, rel=Z / np.sqrt(2 * noise.size))


def test_the_stored_fit_with_a_walk_and_strata_opens(tmp_path):
    """The south has 928 of its counts, and the west 290."""
    samples = ROOT / "tests" / "samples"
    stored = shutil.copytree(samples / "regions", tmp_path / "regions")
    checked_folder(read_fit(samples / "regions.yaml"), stored)
    with xarray.open_dataset(stored / "posterior.nc", group="posterior") as posterior:
        rho = posterior["rho"]
        assert posterior["R0"]["time"].values.tolist() == [0, 7, 14, 21, 28]
        ratio = (rho.sel(region="south") / rho.sel(region="west")).median()
        assert ratio == approx(928 / 290, rel=0.1)
    assert list(pd.read_csv(stored / "forecast_steps.csv")) == ["R0(35)", "R0(42)"]
    assert len(cm.load(stored / "model.yaml").to_dict()["parameters"]["R0"]["times"]) == 7


@pytest.mark.parametrize("backend", ["ssa", pytest.param("chain-binomial", marks=pytest.mark.long)])
def test_a_filter_draws_the_walk_in_its_particles(backend):
    options = {"dt": 0.25} if backend == "chain-binomial" else {}
    source = walk(backend=backend, options=options, particles=4000)
    log_p = cm.log_likelihood(source)
    assert log_p.names == ("k(0)", "s")
    lags = np.subtract.outer(np.arange(STEPS), np.arange(STEPS))
    root = np.tril(0.8 ** np.abs(lags))[:, 1:]
    covariance = 0.9**2 * root @ root.T + 0.09 * np.eye(STEPS)
    exact = stats.multivariate_normal.logpdf(SEEN, 1 - 0.5 * 0.8 ** np.arange(STEPS), covariance)
    ratios = np.exp(log_p._likelihood.repeats({"k(0)": 0.5, "s": 0.9}, 12) - exact)
    error = Z * ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert abs(ratios.mean() - 1) < error < 0.4


@pytest.mark.long
def test_the_particles_walk_drives_the_rates():
    """Arrivals at a rate that walks on the log scale, against quadrature over its second step."""
    source = {
        "model": IDLE,
        "backend": "ssa",
        "particles": 20_000,
        "method": "posterior",
        "estimate": {"k": {"between": [0, 99], "walk": {"every": 1, "sd": 0.7}}},
        "data": pd.DataFrame({"t": [1, 2], "y": [4, 14]}),
        "series": {"y": {"incidence": "arrival", "noise": "none"}},
    }
    later = stats.lognorm(0.7, scale=5).expect(lambda rate: stats.poisson.pmf(14, rate))
    ratios = np.exp(cm.log_likelihood(source)._likelihood.repeats({"k(0)": 5}, 20))
    ratios /= stats.poisson.pmf(4, 5) * later
    assert abs(ratios.mean() - 1) < Z * ratios.std(ddof=1) / np.sqrt(20) < 0.2


@pytest.mark.long
def test_particle_mcmc_gives_a_walk_its_exact_posterior():
    source = walk(SEEN[:5], backend="ssa", particles=200, chains=2, starts=2, forecast={"ahead": 2})
    _, found = estimate(read_fit(source | {"ess": 200, "draws": 1000}))
    for step in (3, 6):
        _, of_sd, of_step = exact_walk(SEEN[:5], step)
        assert has_quantiles(found.draws.columns([f"k({step})"]), of_step, 200)
    assert has_quantiles(found.draws.columns(["s"]), of_sd, 200)
    assert not has_quantiles(found.draws.columns(["k(3)"]), of_step, 200)


QUICK = {"chains": 2, "starts": 1, "ess": 100, "draws": 400}


@pytest.mark.long
def test_a_hierarchical_model_is_calibrated():
    """Poisson counts in six towns, whose log-normal reporting fractions are cut at 1."""

    def simulate(random):
        mu = random.lognormal(np.log(0.3), 0.5)
        tau = abs(random.normal(0, 0.7))
        effects = stats.lognorm(tau, scale=mu)
        rho = effects.ppf(random.random(6) * effects.cdf(1))
        prior = {"distribution": "lognorm", "s": "tau", "scale": "mu"}
        source = {
            "model": IDLE | {"dimensions": {"town": SCHOOLS[:6]}, "parameters": {"k": 60}},
            "method": "posterior",
            "estimate": {
                "rho[x in town]": {"between": [0, 1], "prior": prior},
                "mu": {"prior": {"distribution": "lognorm", "s": 0.5, "scale": 0.3}},
                "tau": {"prior": {"distribution": "halfnorm", "scale": 0.7}},
            },
            "data": pd.DataFrame({"t": 1, "town": SCHOOLS[:6], "y": random.poisson(60 * rho)}),
            "series": {"y[x in town]": {"prevalence": "rho[x] * X", "noise": "poisson"}},
        }
        return source | QUICK, {"mu": mu, "tau": tau, "rho[A]": rho[0]}

    calibration(simulate, 100)


@pytest.mark.long
def test_a_walk_is_calibrated():
    """A birth and death process with a walk in its birth rate, whose mean has a closed form."""

    def simulate(random):
        sd = abs(random.normal(0, 0.2))
        rates = 0.5 * np.exp(np.cumsum(random.normal(0, [0.3, *[sd] * 7])))
        counts = random.poisson(30 * np.exp(np.cumsum(rates - 0.5)).clip(max=1e9))
        model = {"parameters": {"b": 0.5}, "compartments": {"X": 30}}
        first = {"distribution": "lognorm", "s": 0.3, "scale": 0.5}
        source = {
            "model": model | {"reactions": ["X -> 2 X @ b * X", "X -> @ 0.5 * X"]},
            "method": "posterior",
            "estimate": {
                "b": {"prior": first, "walk": {"every": 1, "sd": "s"}},
                "s": {"prior": {"distribution": "halfnorm", "scale": 0.2}},
            },
            "data": pd.DataFrame({"t": np.arange(1, 9), "y": counts}),
            "series": {"y": {"prevalence": "X", "noise": "poisson"}},
        }
        return source | QUICK, {"s": sd, "b(0)": rates[0], "b(7)": rates[7]}

    calibration(simulate, 100)


def test_a_search_and_its_profiles_use_the_gradient(monkeypatch):
    use_gradient_of_schools(monkeypatch)
    source = schools(method=None, starts=1, estimate={"theta[school]": [-90, 90]})
    solved = []
    real = PathLikelihood.terms
    monkeypatch.setattr(PathLikelihood, "terms", lambda *x: solved.append(x) or real(*x))
    fit = cm.fit(source, workers=1)
    assert list(fit.estimates.values()) == approx(EFFECTS, abs=0.01)
    assert fit.intervals["theta[A]"] == approx(stats.norm.interval(0.95, 28, 15), abs=0.05)
    assert len(solved) < 5
    log_p = cm.log_likelihood(source)
    assert log_p.gradient(np.zeros(8)) == approx(EFFECTS / ERRORS**2)
    assert np.isnan(log_p.gradient([np.full(8, 99)])).all()
    with pytest.raises(cm.CompartmentalError, match=r"there is no gradient: .*'ssa'"):
        cm.log_likelihood(source | {"backend": "ssa"}).gradient(np.zeros(8))


def test_laplace_needs_no_gradient_for_few_unknowns(monkeypatch):
    monkeypatch.setattr(FitTarget, "has_gradient", False)
    source, exact = running_sums(3, method="laplace", starts=1)
    assert agrees_with_normals(cm.fit(source, workers=1).draws.values, exact)


def test_a_gradient_that_disagrees_with_the_backend_is_warned_of(monkeypatch):
    use_gradient_of_schools(monkeypatch, effects=EFFECTS + 5)
    _, found = estimate(read_fit(schools(method="laplace", starts=1, draws=50)))
    assert "solvers-disagree" in {each.kind for each in found.warnings}


def test_many_warnings_of_one_kind_are_shown_as_one():
    kinds = {"a": "on-bound", "b": "slow", "c": "slow", "d": "slow"}
    warnings = [FitWarning(kind, name, Problem(f"about {name}")) for name, kind in kinds.items()]
    messages = [each.message for each in summary.grouped_warnings(warnings)]
    assert messages == ["about a", "about b; there are similar warnings about c, d"]


@pytest.mark.long
def test_the_prior_predictions_of_a_filter_ignore_the_data(tmp_path):
    """The last step has the mean 1, and the data would pull it to 50."""
    source = walk(np.full(4, 50.0), method="prior", backend="ssa", particles=100)
    source["model"]["reactions"] = {"arrival": "-> X @ 5"}
    source["series"]["z"] = {"column": "y", "prevalence": "X", "noise": "normal", "sd": 1}
    last = cm.fit(source, tmp_path, workers=1).predictions.groupby("name")["expected"].last()
    assert last.to_dict() == approx({"y": 1, "z": 17.5}, abs=Z * 2 / np.sqrt(200))
