"""The time to 400 effective draws of the German deaths' worst unknown, on one thread.

Each time is that of the whole warm-up, plus that of sampling scaled to an effective size of 400.
Compilation is left out on both sides. NumPyro runs four chains in turn inside compiled loops, on
the tuned JAX program of `jax_germany`. For "our metric" it gets the covariance of our finished
draws and starts from four of them, which is more than our own sampler has.
"""

import statistics
import time

import numpy as np

from compartmental.fitting.diagnostics import diagnose
from compartmental.fitting.laplace.approximation import approximate
from compartmental.fitting.laplace.newton import SmoothDensity
from compartmental.fitting.read.fit_file import read_fit
from compartmental.fitting.sample.nuts import NutsSampler
from compartmental.fitting.target import FitTarget
from tests.benchmarks.harness import DATA, Figure, in_fresh_process, seconds
from tests.fitting.test_many_unknowns import source
from tests.gradients import germany

LONG = True
STEPS = 500


def ours(seed, clock=time.perf_counter):
    """The time, and the draws of the logarithms."""
    setup = read_fit(source(DATA, seed=seed))
    target = FitTarget(setup.likelihood, setup.unknowns)
    assert target.has_gradient
    start = clock()
    found = approximate(target, SmoothDensity(target.gradient), setup.settings)
    sampler = NutsSampler(target, found, setup.settings)
    sampler.warm_up()
    middle, warm_up_gradients = clock(), sampler.gradients
    sampler.advance(STEPS, 0)
    end = clock()
    result = sampler.result(STEPS)
    # Chunks that were discarded for their divergences count as warm-up.
    kept = result.sample_stats["n_steps"].sum() / (sampler.gradients - warm_up_gradients)
    spare = kept * (1 - 400 / diagnose(result.draws).ess.min())
    return end - start - spare * (end - middle), np.log(result.draws)


def numpyro(seed, draws, given_metric, clock=time.perf_counter):
    """The time, and the draws of the logarithms."""
    from tests.benchmarks.jax_germany import deaths_by_rk4, gammaln, jax, jnp

    # isort: split
    from numpyro.infer.hmc import hmc

    counts = germany.deaths(DATA)

    def potential(logs):
        beta, (s, i0, k) = jnp.exp(logs[:52]), jnp.exp(logs[52:])
        mean = jnp.diff(deaths_by_rk4(beta, i0), prepend=0)
        ways = gammaln(counts + k) - gammaln(k)
        likelihood = (ways - counts * jnp.log1p(k / mean) - k * jnp.log1p(mean / k)).sum()
        normals = (logs[np.array([0, 53, 54])] - np.log([0.5, 1e4, 30])) / np.array([0.5, 1.5, 1])
        squares = (normals**2).sum() + (jnp.diff(logs[:52]) ** 2).sum() / s**2 + (s / 0.3) ** 2
        return squares / 2 + 50 * logs[52] - likelihood

    initialise, step = hmc(potential, algo="NUTS")
    warm_up = 140 if given_metric else 1000
    options = {"dense_mass": True}
    if given_metric:
        covariance = np.cov(draws.reshape(-1, 55).T)
        options |= {"inverse_mass_matrix": covariance, "adapt_mass_matrix": False, "step_size": 0.2}
    states = [
        initialise(jnp.array(start), warm_up, rng_key=jax.random.key(4 * seed + chain), **options)
        for chain, start in enumerate(draws[:, -1])
    ]

    def timed(states, length):
        def run(state):
            return jax.lax.scan(lambda x, _: (step(x), x.z), state, length=length)

        compiled = jax.jit(run).lower(states[0]).compile()
        start = clock()
        results = jax.block_until_ready([compiled(state) for state in states])
        return clock() - start, [each[0] for each in results], np.array([x[1] for x in results])

    warming, states, _ = timed(states, warm_up)
    sampling, _, own = timed(states, STEPS)
    return warming + sampling * 400 / diagnose(own).ess.min(), own


def measure(seeds=3):
    ours(0)
    runs = [ours(seed) for seed in range(seeds)]
    own = statistics.median(elapsed for elapsed, _ in runs)
    for how, given_metric, target in (
        ("given our metric", True, 1.5),
        ("its own warm-up", False, 8),
    ):
        times = []
        for seed, (_, draws) in enumerate(runs):
            elapsed, theirs = numpyro(seed, draws, given_metric)
            distances = (theirs.mean(axis=(0, 1)) - draws.mean(axis=(0, 1))) / draws.std(
                axis=(0, 1)
            )
            assert np.abs(distances).max() < 0.5
            times.append(elapsed)
        other = statistics.median(times)
        yield Figure(
            "German deaths, 400 effective draws with warm-up",
            seconds(own),
            f"NumPyro, {how}, {seconds(other)}",
            f"{other / own:.2f} times as fast",
            f"{target} times",
            other / own >= target,
        )
    for work, content in (
        ("the Laplace approximation, 55 unknowns", "source(DATA, method='laplace')"),
        ("the posterior by age, 63 unknowns", "source(DATA, 'germany_by_age')"),
        ("the posterior with a daily walk, 367 unknowns", "daily(DATA)"),
    ):
        setup = (
            "import compartmental as cm\n"
            "from tests.benchmarks.harness import DATA\n"
            "from tests.fitting.test_many_unknowns import daily, source\n"
            f"content = {content}\n"
            "cm.fit(content | {'method': 'laplace'}, workers=1)"
        )
        job = "report['warnings'] = len(cm.fit(content, workers=1).warnings)"
        found = in_fresh_process(job, setup)
        result = f"{found['peak_mb']:.0f} MB; {found['warnings']} warnings"
        yield Figure(f"German deaths, {work}", seconds(found["seconds"]), result=result)
