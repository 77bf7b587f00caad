"""Writes simulated_daily_cases.csv. The outbreak is invented, and no real data are used.

A city of a million has an SEIR epidemic whose R0 falls from 1.7 to 1.1 during February. A fifth
of the onsets are reported, three days later on average, and fewer at weekends than on weekdays.
"""

from pathlib import Path

import numpy as np

PEOPLE, LATENT, INFECTIOUS = 1_000_000, 3, 4
DAYS, STEPS = 77, 20
REPORTED, DISPERSION = 0.2, 100
WEEKDAY = np.array([1.3, 1.15, 1.1, 1.05, 1.0, 0.75, 0.65])  # from Monday, as is the first day


def r0(day: float) -> float:
    return float(np.interp(day, [28, 49], [1.7, 1.1]))


def outbreak(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The reports of each day, and the true Rt at its end."""
    susceptible, exposed, infectious = PEOPLE - 700, 300, 400
    reports, rt = np.zeros(DAYS), []
    for step in range(1, DAYS * STEPS + 1):
        day = step / STEPS
        force = r0(day) / INFECTIOUS * infectious / PEOPLE
        infections = random.binomial(susceptible, force / STEPS)
        onsets = random.binomial(exposed, 1 / LATENT / STEPS)
        recoveries = random.binomial(infectious, 1 / INFECTIOUS / STEPS)
        susceptible -= infections
        exposed += infections - onsets
        infectious += onsets - recoveries
        # A gamma delay with mean 3 and standard deviation 1.5.
        arrivals = day - 0.5 / STEPS + random.gamma(4, 0.75, onsets)
        reports += np.histogram(arrivals, np.arange(DAYS + 1))[0]
        if step % STEPS == 0:
            rt.append(r0(day) * susceptible / PEOPLE)
    expected = REPORTED * reports * np.resize(WEEKDAY, DAYS)
    return random.poisson(expected * random.gamma(DISPERSION, 1 / DISPERSION, DAYS)), np.array(rt)


if __name__ == "__main__":
    cases, rt = outbreak(np.random.default_rng(1))
    dates = np.datetime64("2030-01-07") + np.arange(DAYS)
    lines = ["# Simulated by simulate.py; these are not real cases.", "date,cases,true_rt"]
    lines += [f"{dates[day]},{cases[day]},{rt[day]:.3f}" for day in range(7, DAYS)]
    Path(__file__).with_name("simulated_daily_cases.csv").write_text("\n".join(lines) + "\n")
