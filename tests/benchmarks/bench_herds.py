"""1,600 herds with 466,692 scheduled rows on `ssa`, beside a Numba loop for that model alone."""

import csv
import statistics
import time

import numba
import numpy as np

import compartmental as cm
from tests.benchmarks.harness import DATA, Figure, seconds
from tests.herds import herds_text

FOLDER = DATA / "livestock"
DAYS = 1457
RUNS = 20
EXIT, BIRTH, TRADE = range(3)


@numba.njit
def one_run(head, schedule, beta, gamma):
    """Simulate each herd on its own for a day, and then apply that day's rows."""
    counts = np.zeros((len(head), 3), np.int64)
    counts[:10, 1] = 5
    counts[:, 0] = head - counts[:, 1]
    row = 0
    for day in range(1, DAYS + 1):
        for herd in range(len(head)):
            s, i, r = counts[herd, 0], counts[herd, 1], counts[herd, 2]
            t = 0.0
            while i > 0:
                infection = beta * s * i / (s + i + r)
                total = infection + gamma * i
                t += np.random.exponential(1.0) / total
                if t > 1:
                    break
                if np.random.random() * total < infection:
                    s, i = s - 1, i + 1
                else:
                    i, r = i - 1, r + 1
            counts[herd, 0], counts[herd, 1], counts[herd, 2] = s, i, r
        while row < len(schedule) and schedule[row, 0] == day:
            kind, herd, destination = schedule[row, 1], schedule[row, 2], schedule[row, 3]
            for _ in range(schedule[row, 4]):
                if kind == BIRTH:
                    counts[herd, 0] += 1
                    continue
                s, i, r = counts[herd, 0], counts[herd, 1], counts[herd, 2]
                pick = np.random.random() * (s + i + r)
                compartment = 0 if pick < s else 1 if pick < s + i else 2
                counts[herd, compartment] -= 1
                if kind == TRADE:
                    counts[destination, compartment] += 1
            row += 1
    return counts


def read_tables():
    kinds = {"exit": EXIT, "birth": BIRTH, "trade": TRADE}
    with (FOLDER / "herds.csv").open() as file:
        head = [int(row["cattle"]) for row in csv.DictReader(file)]
    with (FOLDER / "events.csv").open() as file:
        schedule = [
            (int(day), kinds[event], int(herd) - 1, int(dest or 0) - 1, int(n))
            for day, event, herd, dest, n in list(csv.reader(file))[1:]
        ]
    return np.array(head), np.array(schedule)


def measure():
    if not FOLDER.exists():
        return
    model = cm.loads(herds_text(FOLDER))
    head, schedule = read_tables()
    jobs = (
        lambda: cm.run(model, "ssa", runs=RUNS, record="summary", threads=1),
        lambda: [one_run(head, schedule, 0.16, 0.01) for _ in range(RUNS)],
    )
    times = [[], []]
    for _ in range(4):
        for job, own in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            own.append((time.perf_counter() - start) / RUNS)
    ours, plain = (statistics.median(own[1:]) for own in times)
    yield Figure(
        "1,600 herds with 466,692 scheduled rows, `ssa`, a run",
        seconds(ours),
        f"a Numba loop for that model alone: {seconds(plain)}",
        f"{ours / plain:.2f} times its time",
        "at most 1.2 times",
        ours <= 1.2 * plain,
    )
