"""A model from `stratify` beside the same model written by hand."""

import numpy as np

import compartmental as cm
from tests.benchmarks.harness import Figure, median_times, seconds

AGES = 16
CONTACTS = np.random.default_rng(0).uniform(0, 2 / AGES, (AGES, AGES))
PARAMETERS = {"N": 160_000, "I0": 320, "C[age, age]": CONTACTS, "beta[strain]": [0.5, 0.6]}
DERIVED = {
    "extends": "seir",
    "stratify": {"age": {"size": AGES, "mixing": "C"}, "strain": {"size": 2, "only": ["E", "I"]}},
    "parameters": PARAMETERS,
}
BY_HAND = {
    "dimensions": {"age": {"size": AGES}, "strain": {"size": 2}},
    "parameters": PARAMETERS | {"gamma": 0.25, "sigma": 0.2},
    "compartments": {"S[age]": 9980, "I[age, strain]": 10, "R[age]": 0, "E[age, strain]": 0},
    "reactions": {
        "infection[a in age, k in strain]": (
            "S[a] -> E[a, k] @ beta[k] * S[a] * sum(C[a, b] * I[b, k] / N[b] for b in age)"
        ),
        "recovery[a in age, k in strain]": "I[a, k] -> R[a] @ gamma * I[a, k]",
        "onset[a in age, k in strain]": "E[a, k] -> I[a, k] @ sigma * E[a, k]",
    },
    "infected": ["E", "I"],
    "until": 200,
}
RUNS = {
    "ode": {"rtol": 1e-10},
    "ssa": {"runs": 4, "seed": 1, "threads": 1},
    "chain-binomial": {"runs": 2, "seed": 1, "threads": 1},
}


def measure():
    models = [cm.Model.from_dict(each) for each in (DERIVED, BY_HAND)]
    sizes = [float(cm.run(model)["final_size"]) for model in models]
    assert np.isclose(*sizes, rtol=1e-9)
    for backend, options in RUNS.items():
        jobs = [lambda m=model, b=backend, o=options: cm.run(m, b, **o) for model in models]
        derived, by_hand = median_times(*jobs, repeats=9)
        yield Figure(
            f"SEIR in {AGES} ages and 2 strains from `stratify`, on `{backend}`",
            seconds(derived),
            f"{seconds(by_hand)}, written by hand",
            f"{derived / by_hand:.2f} times the time",
            "at most 1.1 times",
            derived <= 1.1 * by_hand,
        )
