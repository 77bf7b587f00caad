"""Exact stochastic simulation beside rebop, libroadrunner and GillesPy2's C++ solver.

Every job is one thread, warm, and keeps each compartment at 101 times in every run. Ours goes
through `cm.run`, and keeps the counts of the reactions and the epidemic quantities as well. Peers
get the model in their fastest form (mass action with a constant population), and are built before
the clock starts. Jobs take turns, and the least of a few wall times counts. A peer's mean outcome
must agree with ours, or the benchmark fails.

A first run is timed in a new process, from after the imports to the result, for each tool.
"""

import math
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import compartmental as cm
from tests.agreement import mean_agrees
from tests.benchmarks.harness import Figure, in_fresh_process, median_times, seconds
from tests.plugins.rings import COUPLING, FORMS, PEOPLE, ring

UNTIL, TIMES = 200.0, 101
ILHA_GRANDE = {"S": 220, "I": 1, "R": 233}, 12 / 19 / 454, 2 / 19


def ours(model, runs, threads=1):
    return cm.run(model, "ssa", until=UNTIL, step=2, runs=runs, seed=1, threads=threads)


def rebop_runs(solver, initial, runs, **options):
    return [solver.run(initial, UNTIL, TIMES - 1, rng=k, **options) for k in range(runs)]


def rebop_sir(initial, contact, recovery):
    import rebop

    solver = rebop.Gillespie()
    solver.add_reaction(contact, ["S", "I"], ["I", "I"])
    solver.add_reaction(recovery, ["I"], ["R"])
    return lambda runs: [run["R"].values[-1] for run in rebop_runs(solver, initial, runs)]


def gillespy_model(initial, contact, recovery):
    import gillespy2 as g

    model = g.Model("sir")
    model.add_species([g.Species(name, count, mode="discrete") for name, count in initial.items()])
    model.add_parameter([g.Parameter("contact", contact), g.Parameter("recovery", recovery)])
    model.add_reaction(g.Reaction("infects", {"S": 1, "I": 1}, {"I": 2}, rate="contact"))
    model.add_reaction(g.Reaction("recovers", {"I": 1}, {"R": 1}, rate="recovery"))
    model.timespan(np.linspace(0, UNTIL, TIMES))
    return model


def gillespy_sir(*sir):
    import gillespy2

    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)  # for scons
    solver = gillespy2.SSACSolver(model=gillespy_model(*sir))
    return lambda runs: [run["R"][-1] for run in solver.run(number_of_trajectories=runs, seed=1)]


def roadrunner_sir(initial, contact, recovery):
    import libsbml
    import roadrunner

    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    place = model.createCompartment()
    place.setId("place"), place.setSize(1)
    for name, count in initial.items():
        species = model.createSpecies()
        species.setId(name), species.setCompartment("place"), species.setInitialAmount(count)
        species.setHasOnlySubstanceUnits(True)
    for source, sink, rate in [("S", "I", f"{contact} * S * I"), ("I", "R", f"{recovery} * I")]:
        reaction = model.createReaction()
        reaction.setId(source + sink), reaction.setReversible(False)
        reaction.createReactant().setSpecies(source), reaction.createProduct().setSpecies(sink)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(rate))
    solver = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    solver.setIntegrator("gillespie")
    solver.integrator.variable_step_size, solver.integrator.seed = False, 1
    solver.timeCourseSelections = ["time", *initial]

    def one():
        solver.reset()
        return solver.simulate(0, UNTIL, TIMES)

    return lambda runs: [path[-1, 3] for path in [one() for _ in range(runs)]]


def rebop_ring(size):
    import rebop

    solver, contact = rebop.Gillespie(), 0.5 / PEOPLE
    for p in range(size):
        solver.add_reaction(contact, [f"S{p}", f"I{p}"], [f"I{p}", f"I{p}"])
        for q in ((p - 1) % size, (p + 1) % size):
            solver.add_reaction(contact * COUPLING, [f"S{p}", f"I{q}"], [f"I{p}", f"I{q}"])
        solver.add_reaction(0.25, [f"I{p}"], [f"R{p}"])
    initial = {f"{c}{p}": n for p in range(size) for c, n in (("S", PEOPLE - 1), ("I", 1))}
    return lambda runs: [
        sum(run[f"R{p}"].values[-1] for p in range(size))
        for run in rebop_runs(solver, initial, runs, sparse=True)
    ]


def recovered(result):
    last = result.isel(time=-1)
    parts = [last[name] for name in result if name[0] == "R"]
    return sum(part.values.reshape(result.sizes["run"], -1).sum(axis=1) for part in parts)


def race(models, peers, runs, repeats=2):
    """The seconds that each of our models takes, and then each peer."""
    outcomes = {}

    def keep(peer):
        outcomes[peer] = peer(runs)

    jobs = [partial(ours, model, runs) for model in models] + [partial(keep, p) for p in peers]
    times = median_times(*jobs, repeats=repeats)
    for sample in (recovered(ours(model, max(runs, 16))) for model in models):
        for theirs in outcomes.values():
            error = sample.std(ddof=1) / math.sqrt(len(theirs))
            assert mean_agrees(sample, np.mean(theirs), error), "the tools disagree"
    return times


def faster(work, time, peer, peer_time, target):
    ratio = peer_time / time
    shown = seconds(time), f"{peer} {seconds(peer_time)}", f"{ratio:.3g} times as fast"
    return Figure(work, *shown, f"{target:g} times", ratio >= target)


def large_outbreak():
    model = cm.load("sir").with_values(N=100_000, I0=10)
    peer = rebop_sir({"S": 99_990, "I": 10}, 0.5 / 100_000, 0.25)
    time, peer_time = race([model], [peer], 256)
    yield faster("SIR, N = 100,000, 10 cases, 256 runs", time, "rebop", peer_time, 5)
    jobs = (partial(ours, model, 2048, threads) for threads in (1, 2))
    one, two = median_times(*jobs, repeats=10)  # two cores are quiet together less often than one
    assert ours(model, 2048, 1).equals(ours(model, 2048, 2)), "threads change the result"
    yield faster("the same, 2,048 runs on two threads, same bits", two, "one thread", one, 1.8)
    model = model.with_values(N=10_000_000)
    peer = rebop_sir({"S": 9_999_990, "I": 10}, 0.5 / 10_000_000, 0.25)
    time, peer_time = race([model], [peer], 1)
    yield faster("SIR, N = 10,000,000, a single run", time, "rebop", peer_time, 1.5)


def small_outbreak():
    makers = {"libroadrunner": roadrunner_sir, "GillesPy2": gillespy_sir, "rebop": rebop_sir}
    model, peers = cm.load("ilha_grande"), [make(*ILHA_GRANDE) for make in makers.values()]
    trial = race([], peers, 300, repeats=1)
    name, peer = list(makers)[np.argmin(trial)], peers[np.argmin(trial)]
    time, peer_time = race([model], [peer], 10_000, repeats=3)
    yield faster("ilha_grande, 10,000 runs, fastest of three peers", time, name, peer_time, 15)
    for name, time in zip(makers, trial, strict=True):
        yield Figure("ilha_grande, a run, from 300", "", f"{name} {seconds(time / 300)}")


def rings():
    *times, peer_time = race([ring(form, 200) for form in FORMS], [rebop_ring(200)], 2)
    for form, time in zip(FORMS, times, strict=True):
        yield faster(f"ring of 200 SIR patches ({form}), 2 runs", time, "rebop", peer_time, 1)


def growth_of_cost():
    sizes, results = (20, 200, 500), {}

    def job(model, size):
        results[size] = ours(model, 2000 // size)

    for form in FORMS:
        times = median_times(*(partial(job, ring(form, size), size) for size in sizes))
        costs = np.divide(times, [2 * recovered(results[size]).sum() for size in sizes])
        allowed = math.log(2 * sizes[-1]) / math.log(2 * sizes[0])
        yield Figure(
            f"an event, with 20, 200 and 500 patches ({form})",
            ", ".join(map(seconds, costs)),
            result=f"grows {costs[-1] / costs[0]:.2f} times",
            target=f"log(reactions), {allowed:.2f} times",
            met=costs[-1] / costs[0] <= allowed,
        )


def first_runs():
    setup = "import gillespy2; from tests.benchmarks.bench_ssa import gillespy_sir, ILHA_GRANDE"
    peer = in_fresh_process("gillespy_sir(*ILHA_GRANDE)(1)", setup)["seconds"]
    with tempfile.TemporaryDirectory() as cache:
        for name, work in [("ilha_grande", "an empty cache"), ("seir", "a new model")]:
            time = in_fresh_process(f"cm.run('{name}', 'ssa')", cache=cache)["seconds"]
            yield faster(f"first run, {work}", time, "GillesPy2 build and run", peer, 1)


def memory():
    job = "cm.run('ilha_grande', 'ssa', runs=1_000_000, record='summary')"
    report = in_fresh_process(job)
    used = report["extra_mb"]
    work, time = "a million ilha_grande summaries, all cores", seconds(report["seconds"])
    yield Figure(work, time, "", f"{used:.0f} MB beyond the imports", "300 MB", used < 300)


def measure():
    for part in (large_outbreak, small_outbreak, rings, growth_of_cost, first_runs, memory):
        yield from part()
