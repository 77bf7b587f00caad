"""Models with many places, rows or events, for tests and benchmarks of how costs grow."""

import numpy as np

TOWNS = """
dimensions:
  town: {file: towns.csv}
  age: [child, young, adult, old]
parameters:
  beta: 0.04
  sigma: 0.3
  gamma: 0.2
  people[town]: {file: towns.csv, column: people}
  C[age, age]: [[6, 2, 2, 1], [2, 5, 3, 1], [1, 2, 4, 1], [1, 1, 2, 2]]
  M[town, town]: {file: links.csv, by: [home, work], default: 0}
compartments:
  S[p in town, a in age]: people[p] - I[p, a]
  E[town, age]: 0
  I[p in town, a in age]: if(a == adult, 5, 0)
  R[town, age]: 0
variables:
  met[p in town, a in age]: I[p, a] / N[p, a] + sum(M[p, q] * I[q, a] / N[q, a] for q in town)
reactions:
  infection[p in town, a in age]: >
    S[p, a] -> E[p, a] @ beta * S[p, a] * sum(C[a, b] * met[p, b] for b in age)
  onset[p in town, a in age]: E[p, a] -> I[p, a] @ sigma * E[p, a]
  recovery[p in town, a in age]: I[p, a] -> R[p, a] @ gamma * I[p, a]
infected: [E, I]
until: 100
"""


def write_towns(folder, count):
    """SEIR in four ages and so many towns, each with ten invented links. Returns the path."""
    random = np.random.default_rng(count)
    people = random.integers(2000, 10_000, count)
    rows = (f"t{k},{size}\n" for k, size in enumerate(people))
    (folder / "towns.csv").write_text("town,people\n" + "".join(rows))
    links = (
        f"t{home},t{(home + 1 + step) % count},{random.uniform(0, 0.02):.4f}\n"
        for home in range(count)
        for step in random.choice(count - 1, 10, replace=False)
    )
    (folder / "links.csv").write_text("home,work,share\n" + "".join(links))
    (folder / "towns.yaml").write_text(TOWNS)
    return folder / "towns.yaml"


def regions(count, **sections):
    """SIR in so many independent regions, whose epidemics peak at different times."""
    return {
        "dimensions": {"r": {"size": count}} | sections.pop("dimensions", {}),
        "parameters": {"beta[r]": np.linspace(0.4, 0.8, count), "gamma": 0.2},
        "compartments": {"S[r]": 990, "I[r]": 10, "R[r]": 0},
        "reactions": {
            "infection[a in r]": "S[a] -> I[a] @ beta[a] * S[a] * I[a] / N[a]",
            "recovery[a in r]": "I[a] -> R[a] @ gamma * I[a]",
        },
        "infected": ["I"],
        "until": 100,
    } | sections


def lockdowns(count):
    """One triggered intervention in each region."""
    each = {"when": "I[a] > 100", "lasts": 14, "scale": {"beta[a]": 0.3}}
    return regions(count, interventions={"lockdown[a in r]": each})


def scheduled_rows(count):
    """So many moves between 100 regions, from a table."""
    random = np.random.default_rng(0)
    home, dest = random.integers(1, 101, (2, count))
    columns = {"day": random.integers(1, 100, count), "home": home, "dest": dest, "n": [1] * count}
    move = {"at": "k.day", "move": "people[k.home] -> people[k.dest]", "count": "k.n"}
    return regions(
        100,
        dimensions={"trips": {"rows": {"columns": columns}}},
        groups={"people": ["S", "I", "R"]},
        events={"trip[k in trips]": move},
    )


def named_moves(count):
    """So many moves between 100 regions, each written as an event at a time of its own."""
    events = {
        f"m{k}": {
            "at": 99 * (k + 1) / count,
            "move": f"R[{k % 100 + 1}] -> S[{k % 97 + 1}]",
            "count": 1,
        }
        for k in range(count)
    }
    return regions(100, events=events)
