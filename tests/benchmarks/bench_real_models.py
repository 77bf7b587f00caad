"""What interventions, seasons and ages cost under `ssa`, for about 100,000 people.

The set-up is that of `bench_ssa`. A feature's cost is the time of an event with it over that of an
event without it, since a measure changes how many events there are. The measures are mild, so that
the outbreaks stay alike. rebop gets a mass-action reaction for each pair of groups, in the quicker
of its dense and sparse forms, and runs an intervention in two pieces.
"""

from functools import partial

import numpy as np
import pandas as pd

import compartmental as cm
from tests.agreement import mean_agrees
from tests.benchmarks.bench_ssa import TIMES, UNTIL, faster, ours, recovered
from tests.benchmarks.harness import DATA, Figure, median_race, median_times, seconds

PEOPLE, LATENT, INFECTIOUS, R0 = 100_000, 3, 5, 2.5
DAY, FACTOR = 50, 0.7
WEEKS = {"times": list(range(0, 200, 7)), "values": [0.5 - 0.001 * k for k in range(29)]}
DATED = {"masks": {"from": "2020-03-01", "to": "2020-05-01", "scale": {"beta": 0.9}}}
FEATURES = {
    "a timed event": ({"events": {"e": {"at": 30, "set": {"beta": 0.45}}}}, 1.5),
    "a weekly table": ({"parameters": {"beta": WEEKS}}, 1.5),
    "a dated intervention": ({"start": "2020-02-01", "interventions": DATED}, 1.5),
    "a trigger": ({"events": {"e": {"when": "I > 2000", "set": {"beta": 0.45}}}}, 2),
    "a seasonal rate": ({"season": "(1 + 0.2 * cos(2 * pi * t / 365))"}, 5),
}


def outbreak(name, season="", parameters=(), **sections):
    infection = cm.load(name).reactions["infection"]
    reactions = {"infection": f"{infection} * {season}"} if season else {}
    values = {"N": PEOPLE, "I0": 10, **dict(parameters)}
    return cm.Model.from_dict(
        {"extends": name, "parameters": values, "reactions": reactions, **sections}
    )


def costs(models, runs):
    """The seconds of one event in each model."""
    times = median_times(*(partial(ours, model, runs) for model in models), repeats=5)
    last = (ours(model, runs).isel(time=-1) for model in models)
    counts = [sum(end[n].sum() for n in m.reactions) for m, end in zip(models, last, strict=True)]
    return np.divide(times, counts)


def features():
    for name in ("sir", "seir"):
        models = [outbreak(name), *(outbreak(name, **more) for more, _ in FEATURES.values())]
        plain, *others = costs(models, 256)
        for (what, (_, most)), cost in zip(FEATURES.items(), others, strict=True):
            shown = f"{seconds(cost)} an event", f"without it {seconds(plain)}"
            ratio = f"{cost / plain:.2f} times its time"
            work = f"{name.upper()} with {what}, 256 runs"
            yield Figure(work, *shown, ratio, f"{most:g} times", cost / plain <= most)


def groups(contacts, people, measure=False):
    """SEIR in groups with a case in each, and the same as rebop's job."""
    rates = R0 / INFECTIOUS * contacts / max(abs(np.linalg.eigvals(contacts)))
    model = cm.Model.from_dict(
        {
            "dimensions": {"age": {"size": len(people)}},
            "parameters": {"C[age, age]": rates, "k": 1},
            "compartments": {"S[age]": people - 1, "E[age]": 0, "I[age]": 1, "R[age]": 0},
            "variables": {"force[a in age]": "k * sum(C[a, b] * I[b] / N[b] for b in age)"},
            "reactions": {
                "infection[a in age]": "S[a] -> E[a] @ force[a] * S[a]",
                "onset[a in age]": f"E[a] -> I[a] @ E[a] / {LATENT}",
                "recovery[a in age]": f"I[a] -> R[a] @ I[a] / {INFECTIOUS}",
            },
            "interventions": {"measure": {"from": DAY, "scale": {"k": FACTOR}}} if measure else {},
            "infected": ["E", "I"],
        }
    )
    pieces = [(DAY, 1), (UNTIL - DAY, FACTOR)] if measure else [(UNTIL, 1)]
    return model, partial(with_rebop, [(length, k * rates) for length, k in pieces], people)


def with_rebop(pieces, people):
    import rebop

    ages, solvers = range(len(people)), []
    for length, rates in pieces:
        solvers.append((length, solver := rebop.Gillespie()))
        for a in ages:
            solver.add_reaction(1 / LATENT, [f"E{a}"], [f"I{a}"])
            solver.add_reaction(1 / INFECTIOUS, [f"I{a}"], [f"R{a}"])
        for a, b in np.ndindex(rates.shape):
            solver.add_reaction(rates[a, b] / people[b], [f"S{a}", f"I{b}"], [f"E{a}", f"I{b}"])

    def run(seed, sparse):
        state = {f"{c}{a}": int(n) for a in ages for c, n in (("S", people[a] - 1), ("I", 1))}
        for k, (length, solver) in enumerate(solvers):
            steps = round((TIMES - 1) * length / UNTIL)
            path = solver.run(state, length, steps, rng=2 * seed + k, sparse=sparse)
            state = {name: int(path[name][-1]) for name in path}
        return sum(state[f"R{a}"] for a in ages)

    return run


def race_in_brazil(measure):
    """Our seconds and rebop's for 8 runs, in this process."""
    folder = DATA / "contacts" / "brazil"
    contacts = np.loadtxt(folder / "contacts_matrix_all.csv", delimiter=",")
    people = pd.read_csv(folder / "population_16_groups.csv").iloc[:, -1].to_numpy()
    model, peer = groups(contacts, np.round(people / people.sum() * PEOPLE), measure)
    run, runs = peer(), 8
    forms = median_times(partial(run, 0, False), partial(run, 0, True), repeats=1)
    sparse, theirs = bool(np.argmin(forms)), {}

    def job():
        theirs.update({seed: run(seed, sparse) for seed in range(runs)})

    times = median_times(partial(ours, model, runs), job, repeats=1)
    sample = recovered(ours(model, 64))
    error = sample.std(ddof=1) / np.sqrt(runs)
    assert mean_agrees(sample, np.mean([*theirs.values()]), error), "the tools disagree"
    return times


def brazil():
    for measure in (False, True):
        time, peer_time = median_race(__name__, f"race_in_brazil({measure})")
        work = f"SEIR, Brazil's 16 ages{', with an intervention' * measure}, 8 runs"
        yield faster(work, time, "rebop", peer_time, 25)


def dense_groups():
    sizes, rng = (2, 4, 8, 16, 32, 64), np.random.default_rng(1)
    models = [groups(rng.random((n, n)) + np.eye(n), np.full(n, PEOPLE // n))[0] for n in sizes]
    for runs in (64, 1):
        shown = ", ".join(map(seconds, costs(models, runs)))
        yield Figure(f"an event, with 2, 4, 8, 16, 32 and 64 dense groups, {runs} runs", shown)


def measure():
    yield from features()
    if DATA.is_dir():
        yield from brazil()
    yield from dense_groups()
