"""The forward algorithm, against closed forms and a dense twin written by hand."""

import itertools
import math

import numpy as np
import pytest
from scipy import linalg, stats

import compartmental as cm
from compartmental.plugin import compile_model
from compartmental_plugins.master import compartmental_backends

(BACKEND,) = compartmental_backends()
approx = pytest.approx


def prepare(model, times, channels, most=np.inf, reset=True, **options):
    """With one counter, which adds up these channels."""
    network, shape = compile_model(model), (len(times), 1)
    counted = np.zeros((*shape, network.n_channels), int)
    counted[..., channels] = 1
    most, reset = (np.broadcast_to(np.reshape(each, (-1, 1)), shape) for each in (most, reset))
    follow = BACKEND.forward(network, times, counted, most, reset, BACKEND.options(**options))
    return network, follow


def exactly(seen):
    return lambda k, states, counts, mass, frame: np.where(counts[:, 0] == seen[k], 0, -np.inf)


def likelihood(text, times, channels, seen):
    network, follow = prepare(cm.loads(text), times, channels, seen)
    return follow(network.frame(), exactly(seen))


def sir_twin(n, beta, gamma, times, weight):
    """The generator over (S, I, recoveries since the last observation), as a dense matrix."""
    states = [s for s in itertools.product(range(n + 1), repeat=3) if sum(s) <= n]
    place, generator = {s: k for k, s in enumerate(states)}, np.zeros((len(states), len(states)))
    for (s, i, c), k in place.items():
        for to, rate in (((s - 1, i + 1, c), beta * s * i / n), ((s, i - 1, c + 1), gamma * i)):
            if rate:
                generator[[place[to], k], k] += rate, -rate
    law, logs = np.eye(len(states))[place[n - 1, 1, 0]], []
    for k, span in enumerate(np.diff(times, prepend=0)):
        law = linalg.expm(span * generator) @ law * weight(k, *np.array(states).T[1:])
        logs.append(math.log(law.sum()))
        law = np.bincount([place[s, i, 0] for s, i, _ in states], law, len(law)) / law.sum()
    return logs


def test_noisy_incidence_and_prevalence_for_several_sets_of_values():
    times, reports, beds = [0, 1, 2.5, 6, 7], [0, 1, 0, 2, 0], [1, 0, 3, 1, 2]

    def weight(k, infected, count):
        return stats.binom.pmf(reports[k], count, 0.6) * stats.poisson.pmf(beds[k], infected)

    def weigh(k, states, counts, mass, frame):
        assert frame[0] == times[k] and mass.sum() == approx(1)
        with np.errstate(divide="ignore"):
            return np.log(weight(k, states[:, 1], counts[:, 0]))

    network, follow = prepare(cm.load("sir").with_values(N=7), times, [1])
    betas, gammas = [0, 0.5, 2, 0.5], [0.25, 0.25, 0.1, 0.25]
    found = [follow(frame, weigh) for frame in network.frames({"beta": betas, "gamma": gammas})]
    assert np.isfinite(found[0]).tolist() == [True, True, False, False, False]
    for k in (1, 2):
        assert found[k] == approx(sir_twin(7, betas[k], gammas[k], times, weight), abs=1e-9)
    np.testing.assert_array_equal(found[3], found[1])


def test_abakaliki(shared_data):
    days = np.loadtxt(shared_data / "outbreaks" / "abakaliki_removal_days.csv", int, skiprows=1)
    seen = np.bincount(days)[1:]
    model = cm.load("sir").with_values(N=120, S=118, I=1, R=1, beta=0.12, gamma=0.1)
    network, follow = prepare(model, np.arange(1.0, 77), [1], seen, max_states=3000)
    assert follow(network.frame(), exactly(seen)).sum() == approx(-62.322328, abs=1e-6)


def test_states_are_reused_between_sets_of_values():
    network, follow = prepare(cm.load("sir").with_values(N=9), [1, 2], [1], [0, 1])
    given = {}

    def weigh(k, states, *rest):
        assert given.setdefault(k, states) is states
        return exactly([0, 1])(k, states, *rest)

    first, second = (follow(frame, weigh) for frame in network.frames({"beta": [0.5, 0.7]}))
    assert (first != second).all()


@pytest.mark.parametrize(
    ("rate", "means"), [("2", [2, 2, 4]), ("2 * t", [1, 3, 12]), ("if(t < 3, 2, 5)", [2, 2, 7])]
)
def test_counts_far_in_the_tail_keep_their_digits(rate, means):
    text = f"compartments: {{X: 0}}\nreactions: ['-> X @ {rate}', 'X -> @ X']"
    found = likelihood(text, [1, 2, 4], [0], [3, 70, 0])
    assert found == approx(stats.poisson.logpmf([3, 70, 0], means), abs=1e-4 * ("*" in rate) + 1e-9)


def test_a_state_that_only_later_data_make_likely_is_not_dropped():
    # After 100 mean waits the one case is almost surely gone, and yet it is then seen.
    network, follow = prepare(cm.load("sir").with_values(beta=0, gamma=1), [50, 100, 101], [])

    def weigh(k, states, *rest):
        return np.where(states[:, 1] == 1, 0.0, -np.inf if k == 2 else 0.0)

    assert follow(network.frame(), weigh).sum() == approx(-101, abs=1e-9)


def test_an_open_population_with_noisy_reports():
    model = cm.loads("compartments: {X: 0}\nreactions: ['-> X @ 30', 'X -> @ X']")
    network, follow = prepare(model, [1, 2, 3], [0])
    seen = [12, 0, 45]
    found = follow(
        network.frame(), lambda k, _, c, *rest: stats.binom.logpmf(seen[k], c[:, 0], 0.5)
    )
    assert found == approx(stats.poisson.logpmf(seen, 15), abs=1e-9)


def test_strata_stages_and_a_timed_event():
    text = """
dimensions: {age: [child, adult]}
parameters: {"gamma[age]": [0.5, 0.2]}
compartments: {"I[age]": [3, 2], "R[age]": 0}
reactions:
  recovery[a in age]: I[a] -> R[a] @ gamma[a] * I[a]
stages: {recovery: 2}
events:
  care: {at: 1.5, set: {"gamma[child]": 1}}
  visit: {at: 2, set: {"R[adult]": 7}}
"""
    labels = compile_model(cm.loads(text)).labels
    last_stage_of_children = np.flatnonzero(
        [labels.by_reaction(row)["recovery"][0] for row in np.eye(4)]
    )
    found = likelihood(text, [1, 3], last_stage_of_children, [1, 1])
    gone = stats.gamma.cdf([0.5, 0.75 + 1.5], 2, scale=1 / 2)
    expected = stats.multinomial.logpmf([1, 1, 1], 3, np.diff([0, *gone, 1]))
    assert found.sum() == approx(expected, abs=1e-9)


def test_moves_on_the_day_of_an_observation_and_between_two():
    text = """
compartments: {X: 6, V: 0}
reactions: [X -> @ X]
events: {dose: {every: 0.5, move: X -> V, share: 0.25}}
"""
    half = math.exp(-0.5)
    first = (1 - half) * (1 + 0.75 * half)
    chances = [first, first * (0.75 * half) ** 2]
    expected = stats.multinomial.logpmf([2, 1, 3], 6, [*chances, 1 - sum(chances)])
    network, follow = prepare(cm.loads(text), [1, 2], [0], [2, 1])
    for _ in range(2):
        assert follow(network.frame(), exactly([2, 1])).sum() == approx(expected, abs=1e-9)


def test_a_counter_runs_on_until_it_is_reset():
    model = cm.loads("compartments: {X: 0}\nreactions: ['-> X @ 2', 'X -> @ X']")
    network, follow = prepare(model, [1, 3, 4], [0], [np.inf, 5, 1], [False, True, True])

    def weigh(k, states, counts, mass, frame):
        return exactly([0, 5, 1])(k, states, counts, mass, frame) if k else np.zeros(len(mass))

    assert follow(network.frame(), weigh)[2] == approx(stats.poisson.logpmf(1, 2))
    assert follow(network.frame(), weigh)[:2].sum() == approx(stats.poisson.logpmf(5, 6))


def test_impossible_data_and_fractions_of_an_individual():
    network, follow = prepare(cm.load("sir").with_values(N=3), [1, 2, 3], [1], [2, 2, 0])
    assert np.isfinite(follow(network.frame(), exactly([2, 2, 0]))).tolist() == [True, False, False]
    with pytest.raises(cm.CompartmentalError, match="not an integer"):
        follow(network.frames({"I0": [0.5]})[0], exactly([2, 2, 0]))
