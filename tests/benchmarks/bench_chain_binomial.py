"""`chain-binomial` against a NumPy loop that draws all runs at once with `Generator.binomial`.

Both take daily steps among 100,000 people from 10 cases, on one thread, and keep each day's states
and counts of reactions. The loop is also timed keeping the states alone, which is less output than
ours. Times are warm and go through `cm.run`. The mean numbers recovered must agree.
"""

from functools import partial

import numpy as np
import pandas as pd

import compartmental as cm
from tests.agreement import mean_agrees
from tests.benchmarks.harness import DATA, Figure, median_times, seconds

PEOPLE, CASES, GAMMA, SIGMA = 100_000, 10, 0.2, 0.25


def sir_in_numpy(runs, days, with_counts, beta):
    rng, kept = np.random.default_rng(1), np.empty((days + 1, 3, runs), np.int64)
    counts = np.zeros((days + 1, 2, runs), np.int64)
    kept[0] = [[PEOPLE - CASES], [CASES], [0]]
    for day in range(days):
        s, i, r = kept[day]
        infected = rng.binomial(s, -np.expm1(-beta / PEOPLE * i))
        recovered = rng.binomial(i, -np.expm1(-GAMMA))
        kept[day + 1] = s - infected, i + infected - recovered, r + recovered
        if with_counts:
            np.add(counts[day], (infected, recovered), out=counts[day + 1])
    return kept[-1, 2].copy()


def ages_in_numpy(runs, days, with_counts, contacts, people, cases):
    rng, kept = np.random.default_rng(1), np.zeros((days + 1, 4, runs, len(people)), np.int64)
    counts = np.zeros((days + 1, 3, runs, len(people)), np.int64)
    kept[0, 0], kept[0, 2], force = people - cases, cases, (contacts / people).T
    for day in range(days):
        s, e, i, r = kept[day]
        infected = rng.binomial(s, -np.expm1(-(i @ force)))
        ill, recovered = rng.binomial(e, -np.expm1(-SIGMA)), rng.binomial(i, -np.expm1(-GAMMA))
        kept[day + 1] = s - infected, e + infected - ill, i + ill - recovered, r + recovered
        if with_counts:
            np.add(counts[day], (infected, ill, recovered), out=counts[day + 1])
    return kept[-1, 3].sum(axis=1)


def compare(work, model, runs, days, peer):
    found = {}
    options = {"dt": 1, "until": days, "step": 1, "runs": runs, "seed": 1, "threads": 1}

    def recovered():
        result = cm.run(model, "chain-binomial", **options)
        return result.R.isel(time=-1).values.reshape(runs, -1).sum(axis=1)

    ours, theirs, leaner = median_times(
        lambda: found.update(ours=recovered()),
        lambda: found.update(theirs=peer(runs, days, True)),
        lambda: peer(runs, days, False),
        repeats=7,
    )
    sample, other = found["ours"], found["theirs"]
    assert mean_agrees(sample, other.mean(), other.std() / runs**0.5), "the two disagree"
    work, ratio = f"{work}, {runs:,} runs of {days} days", f"{theirs / ours:.2f} times faster"
    met = theirs >= 3 * ours
    yield Figure(work, seconds(ours), f"NumPy {seconds(theirs)}", ratio, "at least 3", met)
    peer, ratio = f"NumPy, states alone {seconds(leaner)}", f"{leaner / ours:.2f} times faster"
    yield Figure("the same", seconds(ours), peer, ratio)


def sir(beta=0.4):
    model = cm.load("sir").with_values(N=PEOPLE, I0=CASES, beta=beta, gamma=GAMMA)
    return compare("SIR", model, 10_000, 150, partial(sir_in_numpy, beta=beta))


def ages():
    folder = DATA / "contacts" / "brazil"
    contacts = 0.03 * np.loadtxt(folder / "contacts_matrix_all.csv", delimiter=",")
    people = pd.read_csv(folder / "population_16_groups.csv").iloc[:, -1].to_numpy()
    people, cases = np.round(people / people.sum() * PEOPLE), CASES * (np.arange(16) == 5)
    model = cm.Model.from_dict(
        {
            "dimensions": {"age": {"size": 16}},
            "parameters": {"K[age, age]": (contacts / people).tolist()},
            "compartments": {
                "S[age]": (people - cases).tolist(),
                "E[age]": 0,
                "I[age]": cases.tolist(),
                "R[age]": 0,
            },
            "reactions": {
                "infection[a in age]": "S[a] -> E[a] @ S[a] * sum(K[a, b] * I[b] for b in age)",
                "onset[a in age]": f"E[a] -> I[a] @ {SIGMA} * E[a]",
                "recovery[a in age]": f"I[a] -> R[a] @ {GAMMA} * I[a]",
            },
            "infected": ["E", "I"],
        }
    )

    peer = partial(ages_in_numpy, contacts=contacts, people=people, cases=cases)
    return compare("SEIR, Brazil's 16 ages", model, 1_000, 200, peer)


def measure():
    yield from sir()
    if DATA.is_dir():
        yield from ages()
