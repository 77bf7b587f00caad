"""A nowcast against the counts that were published later, and recovery of what was simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import compartmental as cm

pytestmark = pytest.mark.long
WALK = {
    "R0": {
        "prior": {"distribution": "lognorm", "s": 0.4, "scale": 1.2},
        "walk": {"every": 7, "sd": "s"},
    },
    "s": {"prior": {"distribution": "lognorm", "s": 0.5, "scale": 0.1}},
    "I0": {"prior": {"distribution": "lognorm", "s": 2, "scale": 5000}},
    "k": {"prior": {"distribution": "lognorm", "s": 1, "scale": 50}},
}
CUTS = ["2021-10-06", "2021-11-11", "2021-12-17", "2022-01-22", "2022-02-28"]


def quantile(table, level):
    return table[table["quantile"] == level]["value"].to_numpy()


def daily_probabilities(triangle):
    """The chain-ladder estimate of the wait, from the cells that are known."""
    so_far = triangle.cumsum(axis=1)
    growth = []
    for wait in range(1, triangle.shape[1]):
        known = ~np.isnan(so_far[:, wait])
        growth.append(so_far[known, wait].sum() / so_far[known, wait - 1].sum())
    cdf = np.maximum.accumulate(np.cumprod([1, *growth]))
    return np.diff(cdf, prepend=0) / cdf[-1]


def test_the_nowcast_of_german_admissions_is_closer_than_the_raw_counts(shared_data):
    table = pd.read_csv(shared_data / "outbreaks" / "germany_admissions_by_delay.csv")
    table = table[table.age_group == "00+"].set_index("reference_date").filter(regex=r"d\d")
    covered = []
    for cut in CUTS:
        rows = table.loc[:cut].tail(70)
        age = np.arange(len(rows))[::-1, None]
        triangle = np.where(np.arange(41) <= age, rows.to_numpy(float), np.nan)
        raw = np.nansum(triangle, axis=1)
        series = {"incidence": "infection", "reporting": 0.05, "weekday": "estimate"}
        series |= {"truncation": daily_probabilities(triangle).tolist()}
        series |= {"noise": "negative-binomial", "dispersion": "k"}
        data = {"file": pd.DataFrame({"date": rows.index, "admissions": raw})}
        data |= {"dates": "days", "start": rows.index[0], "as_of": cut}
        file = {"model": "sir", "set": {"N": 83e6, "gamma": 0.2, "beta": "R0 * gamma"}}
        file |= {"method": "laplace", "estimate": WALK, "data": data}
        with warnings.catch_warnings(action="ignore", category=cm.CompartmentalWarning):
            nowcast = cm.fit(file | {"series": {"admissions": series}}, workers=1).nowcast
        final = rows.sum(axis=1).to_numpy()[-14:]
        low, median, high = (quantile(nowcast, level)[-14:] for level in (0.025, 0.5, 0.975))
        errors = [np.abs(each - final).mean() for each in (median, raw[-14:])]
        covered.append(((low <= final) & (final <= high)).sum())
        print(
            f"{cut}: mean error {errors[0]:.0f}, raw {errors[1]:.0f}; {covered[-1]} of 14 covered"
        )
        assert errors[0] < errors[1]


def test_the_weekday_factors_the_delay_and_rt_are_recovered():
    days = 84
    people = 5e6
    factors = np.array([1.3, 1.15, 1.1, 1.05, 1.0, 0.8, 0.6])
    wait = stats.gamma(4, scale=1.5)

    def r0(t):
        return np.interp(t, [20, 35, 55, 70], [1.7, 0.8, 0.8, 1.3])

    def change(t, y):
        infections = r0(t) * 0.2 * y[0] * y[1] / people
        return -infections, infections - 0.2 * y[1]

    fine = np.linspace(0, days, 20 * days + 1)
    susceptible = integrate.odeint(change, [people - 5000, 5000], fine, tfirst=True, hmax=0.5)[:, 0]
    infections = -np.diff(susceptible)
    admitted = wait.cdf(np.arange(days + 1)[:, None] - fine[1:] + 0.025) @ infections
    means = {
        "cases": 0.3 * infections.reshape(days, 20).sum(axis=1) * np.resize(factors, days),
        "admissions": 0.1 * np.diff(admitted),
    }
    random = np.random.default_rng(1)
    counts = {name: random.poisson(random.gamma(200, mean / 200)) for name, mean in means.items()}
    noise = {"incidence": "infection", "noise": "negative-binomial", "dispersion": "k"}
    delay = {"distribution": "gamma", "mean": "m", "sd": "d"}
    vague = {"prior": {"distribution": "lognorm", "s": 1, "scale": 4}}
    file = {
        "model": {"extends": "sir", "start": "2030-01-07"},
        "set": {"N": people, "gamma": 0.2, "beta": "R0 * gamma"},
        "method": "laplace",
        "estimate": WALK | {"m": vague, "d": vague},
        "data": pd.DataFrame({"t": np.arange(1, days + 1)} | counts),
        "series": {
            "cases": noise | {"reporting": 0.3, "weekday": "estimate"},
            "admissions": noise | {"reporting": 0.1, "delay": delay},
        },
        "derived": {"Rt": "R0 * S / N", "general": "reproduction_number"},
    }
    fit = cm.fit(file, workers=1)
    print(fit.weekday, {name: (fit.estimates[name], fit.intervals[name]) for name in "md"})
    np.testing.assert_allclose(fit.weekday["factor"], factors, rtol=0.08)
    assert fit.estimates["m"] == pytest.approx(wait.mean(), rel=0.1)
    assert fit.estimates["d"] == pytest.approx(wait.std(), rel=0.2)
    midweek = np.arange(3, days, 7)
    truth = (r0(fine) * susceptible / people)[20 * midweek + 10]
    for name in ("Rt", "general"):
        errors = quantile(fit.derived[fit.derived.series == name], 0.5)[midweek] - truth
        print(name, "largest error", np.abs(errors).max())
        assert np.abs(errors).max() < 0.15
