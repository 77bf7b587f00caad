"""The Markov chain beside Storm, and the master equation beside SciPy.

Building: both get SIR with N = 2,000 from one case as text, and make the sparse rate matrix of its
2,003,000 reachable states. Storm (stormpy) reads the PRISM language and is asked for no labels,
rewards or state values; we also sort the states and add the diagonal.

Master equation: the mean of I in SIR with N = 100 at 101 times. SciPy's `expm_multiply` is handed
our generator, and building that is not counted against it.

Transitions: the likelihood of the eight observed states of the Eyam plague. SciPy is handed
the generator of the states between each pair, again ready-made.

Forward algorithm: the likelihood of Abakaliki's daily removals. SciPy is handed each day's
generator over the states that agree with the data. Ours has been called before, as in a fit.
"""

import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import expm_multiply

import compartmental as cm
from compartmental.plugin import compile_model
from compartmental_plugins.master import compartmental_backends
from tests.benchmarks.harness import DATA, Figure, median_times, seconds

PRISM = """ctmc
const int N = 2000;
module sir
  s : [0..N] init N - 1;
  i : [0..N] init 1;
  <> s > 0 & i > 0 & i < N -> 0.5 * s * i / N : (s' = s - 1) & (i' = i + 1);
  <> i > 0 -> 0.25 * i : (i' = i - 1);
endmodule
"""
EYAM = """
compartments: {S: 254, I: 7, R: 0}
reactions: [S -> I @ 0.019601 * S * I, I -> R @ 3.20376 * I]
"""


def measure():
    yield building()
    yield over_time()
    if DATA.is_dir():
        yield transitions()
        yield forward()


def compared(work, ours, theirs, peer, **verdict):
    ratio = f"{theirs / ours:.3g} times as fast"
    return Figure(work, seconds(ours), f"{peer} {seconds(theirs)}", ratio, **verdict)


def building():
    import stormpy

    sizes = set()

    def ours():
        sizes.add(cm.markov_chain(cm.load("sir").with_values(N=2000)).generator.shape[0])

    def storm():
        program = stormpy.parse_prism_program(str(path))
        sizes.add(stormpy.build_model(program, options=stormpy.BuilderOptions()).nr_states)

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "sir.sm")).write_text(PRISM)
        mine, theirs = median_times(ours, storm, repeats=2)
    assert sizes == {2_003_000}
    work = "generator of SIR, 2,003,000 states"
    return compared(work, mine, theirs, "Storm", target="faster than Storm", met=mine < theirs)


def over_time():
    chain = cm.markov_chain("sir")
    start = 1.0 * (np.arange(len(chain)) == chain.start)

    def ours():
        return cm.run("sir", "master").I_mean

    def scipy():
        return expm_multiply(chain.generator, start, 0, 100, 101) @ chain.states[:, 1]

    np.testing.assert_allclose(ours(), scipy(), atol=1e-8)
    return compared("`master`, SIR, N = 100, 101 times", *median_times(ours, scipy), "SciPy")


def transitions():
    rows = np.loadtxt(DATA / "outbreaks" / "eyam_1666.csv", delimiter=",", skiprows=1)
    spans, states = np.column_stack([rows[:-1, 0], rows[1:, 0]]), rows[:, 1:].astype(int)
    model, (backend,) = cm.loads(EYAM), compartmental_backends()
    chain, pieces = cm.markov_chain(model), []
    for first, last, length in zip(states[:-1], states[1:], np.diff(rows[:, 0]), strict=True):
        low, high = np.minimum(first, last), np.maximum(first, last)
        kept = np.flatnonzero(((chain.states >= low) & (chain.states <= high))[:, [0, 2]].all(1))
        ends = [1.0 * (kept == chain.index(state)) for state in (first, last)]
        pieces.append((length * chain.generator[kept][:, kept], *ends))

    def ours():
        network = compile_model(model)
        return backend.transition(network, states[:-1], states[1:], spans, backend.options())

    def scipy():
        return [expm_multiply(generator, first) @ last for generator, first, last in pieces]

    np.testing.assert_allclose(ours(), scipy(), rtol=1e-8)
    return compared("`master`, the Eyam likelihood", *median_times(ours, scipy), "SciPy")


def forward():
    days = np.loadtxt(DATA / "outbreaks" / "abakaliki_removal_days.csv", int, skiprows=1)
    seen, (backend,) = np.bincount(days)[1:], compartmental_backends()
    model = cm.load("sir").with_values(N=120, S=118, I=1, R=1, beta=0.12, gamma=0.1)
    network, chain, removed = compile_model(model), cm.markov_chain(model), np.cumsum([1, *seen])
    counted, reset = np.tile([0, 1], (len(seen), 1, 1)), np.ones((len(seen), 1), bool)
    times, pieces = np.arange(1.0, len(seen) + 1), []
    follow = backend.forward(network, times, counted, seen[:, None], reset, backend.options())
    for before, after in pairwise(removed):
        kept = np.flatnonzero((chain.states[:, 2] >= before) & (chain.states[:, 2] <= after))
        pieces.append((kept, chain.generator[kept][:, kept], chain.states[kept, 2] == after))

    def weigh(k, states, counts, mass, frame):
        return np.where(counts[:, 0] == seen[k], 0, -np.inf)

    def ours():
        return follow(network.frame(), weigh).sum()

    def scipy():
        law = np.zeros(len(chain.states))
        law[chain.index([118, 1, 1])] = 1
        for kept, generator, agrees in pieces:
            law[kept] = expm_multiply(generator, law[kept]) * agrees
        return np.log(law.sum())

    np.testing.assert_allclose(ours(), scipy(), rtol=1e-8)
    return compared("`master`, the Abakaliki likelihood", *median_times(ours, scipy), "SciPy")
