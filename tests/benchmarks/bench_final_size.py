"""`final-size` against a hand-written loop and against Storm, and its cost on larger models.

Times are warm and go through `cm.run`. Both peers get the SIR model of `rio_covid` with a smaller
population, and their answers are checked against ours. The hand-written loop (sir_by_hand.py) uses
the same method and floor. Storm's time covers building the chain from a parsed PRISM program and
solving it with its default settings. Memory is the peak of a fresh process beyond its imports, with
the kernels in the disk cache.

Other courses of disease are timed against SIR's size in the same run. The groups are of equal size
and mix unequally, with one case to start. Their reach is the largest population tried whose work,
by the backend's own estimate, is within the default `max_work`.
"""

import math
import re
import tempfile
import time
from pathlib import Path

import numpy as np

import compartmental as cm
from compartmental_plugins.final_size.options import FinalSizeOptions
from tests.benchmarks.harness import Figure, in_fresh_process, median_times, seconds
from tests.benchmarks.sir_by_hand import sir_by_hand
from tests.plugins.final_size.twins import FIVE_PHASES

BETA, GAMMA = 2.83 / 14, 1 / 14
PRISM = """
ctmc
module sir
  s : [0..{n}] init {n} - 1;
  i : [0..{n}] init 1;
  <> s > 0 & i > 0 & i < {n} -> {beta!r} * s * i / {n} : (s' = s - 1) & (i' = i + 1);
  <> i > 0 -> {gamma!r} * i : (i' = i - 1);
endmodule
"""


def duration(population, threads):
    result = cm.run("rio_covid", "final-size", set={"N": population}, threads=threads)
    return float(result.expected_duration)


def against_the_hand_written_loop(population=1_000_000):
    found = {}
    duration(300_000, 2), sir_by_hand(10, BETA, GAMMA, 1e-20)
    one, two, peer = median_times(
        lambda: found.update(one=duration(population, 1)),
        lambda: found.update(two=duration(population, 2)),
        lambda: found.update(peer=sir_by_hand(population, BETA, GAMMA, 1e-20)[1]),
        repeats=2,
    )
    assert found["one"] == found["two"]
    assert math.isclose(found["one"], found["peer"], rel_tol=1e-9)
    work, baseline = f"SIR size and duration, N = {population:,}", f"by hand {seconds(peer)}"
    ratio, met = f"{one / peer:.2f} times its time", one <= 1.5 * peer
    yield Figure(f"{work}, one thread", seconds(one), baseline, ratio, "at most 1.5", met)
    yield Figure(f"{work}, two threads", seconds(two), baseline, f"{two / peer:.2f} times its time")


def against_storm(population=2_000):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "sir.prism")
        file.write_text(PRISM.format(n=population, beta=BETA, gamma=GAMMA))
        program = stormpy.parse_prism_program(str(file))
    properties, found = stormpy.parse_properties("T=? [F i = 0]", program), []

    def storm():
        chain = stormpy.build_model(program, properties)
        answer = stormpy.model_checking(chain, properties[0])
        found.append(float(answer.get_value(chain.initial_states[0])))

    (peer,), (ours,) = median_times(storm, repeats=1), median_times(lambda: duration(population, 1))
    assert math.isclose(found[0], duration(population, 1), rel_tol=1e-5)
    work, result = f"SIR expected duration, N = {population:,}", f"{peer / ours:,.0f} times faster"
    met = peer >= 200 * ours
    return Figure(work, seconds(ours), f"Storm {seconds(peer)}", result, "at least 200", met)


def cost(work, model, population, with_duration, most_mb=None):
    cm.run(model, "final-size", duration=with_duration)
    job = f"cm.run({model!r}, 'final-size', set={{'N': {population}}}, duration={with_duration})"
    report = in_fresh_process(job)
    used = f"{seconds(report['seconds'])}, {report['extra_mb']:.0f} MB"
    figure = Figure(f"{work}, N = {population:,}, fresh process", used)
    if most_mb:
        figure.target, figure.met = f"under {most_mb} MB", report["extra_mb"] < most_mb
    return figure


def size(model, population, **options):
    return cm.run(model, "final-size", set={"N": population}, duration=False, **options)


def against_sir(work, model, population, most):
    ours, sir = median_times(
        lambda: size(model, population, threads=1), lambda: size("sir", population, threads=1)
    )
    work, ratio = f"{work} size, N = {population:,}, one thread", f"{ours / sir:.2f} times its time"
    met = ours <= most * sir
    return Figure(work, seconds(ours), f"SIR {seconds(sir)}", ratio, f"at most {most}", met)


def seir_in_groups(groups):
    contacts = np.full((groups, groups), 0.3 / groups) + np.diag([0.35, 0.15, 0.25][:groups])
    force = "sum(C[a, b] * I[b] for b in g) * groups / N"
    return cm.Model.from_dict(
        {
            "dimensions": {"g": {"size": groups}},
            "parameters": {"N": 6, "groups": groups, "C[g, g]": contacts.tolist()},
            "compartments": {
                "S[g]": ["N / groups - 1", *["N / groups"] * (groups - 1)],
                "E[g]": 0,
                "I[g]": [1, *[0] * (groups - 1)],
                "R[g]": 0,
            },
            "reactions": {
                "infection[a in g]": f"S[a] -> E[a] @ S[a] * {force}",
                "onset[a in g]": "E[a] -> I[a] @ E[a] / 5",
                "recovery[a in g]": "I[a] -> R[a] @ I[a] / 4",
            },
            "infected": ["E", "I"],
        }
    )


def estimated_work(model, population):
    try:
        size(model, population, max_work=2.1e9)
    except cm.CompartmentalError as error:
        return float(re.search(r"about (\S+) transitions", str(error))[1])
    return 0


def once(job):
    start = time.perf_counter()
    result = job()
    assert result.lost_mass < 1e-9
    return seconds(time.perf_counter() - start)


def groups_reach(groups, population, tried):
    model, limit = seir_in_groups(groups), FinalSizeOptions().max_work
    size(model, 6)
    work = f"SEIR size, {groups} groups"
    yield Figure(f"{work}, N = {population:,}", once(lambda: size(model, population)))
    reach = max(n for n in tried if estimated_work(model, n) <= limit)
    yield Figure(f"{work}, reach", f"N = {reach:,}")


def peak_law(population=10_000):
    size("rio_covid", 100, peak=True)
    taken = once(lambda: size("rio_covid", population, peak=True))
    return Figure(f"SIR law of the peak, N = {population:,}", taken)


def measure():
    yield from against_the_hand_written_loop()
    yield against_storm()
    yield cost("SIR size and duration", "sir", 100_000, True, most_mb=200)
    yield cost("SIQR size", "siqr", 100_000, False)
    yield cost("SIQR size and duration", "siqr", 1_000, True)
    yield cost("SEIR size and duration", "seir", 5_000, True)
    yield against_sir("SEIR", "seir", 1_000_000, 1.2)
    yield against_sir("Five phases", cm.loads(FIVE_PHASES), 100_000, 8)
    five_stages = cm.loads("extends: sir\nstages: {recovery: 5}")
    yield against_sir("SIR with five stages", five_stages, 100_000, 8)
    yield from groups_reach(2, 2_000, (10_000, 15_000, 20_000, 30_000))
    yield from groups_reach(3, 90, (150, 210, 300, 450))
    yield peak_law()
