"""The samplers in vector lanes against SciPy's laws, and their functions against mpmath."""

import mpmath
import numpy as np
import pytest
from scipy import stats

from compartmental import native
from compartmental.native._bundled import pointer_to, private
from compartmental_plugins.chain_binomial import elementary, rejection, samplers
from compartmental_plugins.chain_binomial.sampler_rows import (
    DRAWN,
    LANES,
    PROBABILITY,
    ROW,
    SAMPLER_ROWS,
    SIZE,
)
from tests.agreement import continuous_law_agrees, law_agrees, mean_agrees
from tests.native.test_samplers import fits

LAWS = ["binomial", "poisson", "gamma"]


@native.kernel
def fill(sample, memory, distribution, sizes, chances):
    lanes = pointer_to(memory)
    for row in range(len(sample)):
        for lane in range(LANES):
            lanes[SIZE + lane], lanes[PROBABILITY + lane] = sizes[lane], chances[lane]
        if distribution == 0:
            samplers.draw_binomial(lanes, LANES, False)
        elif distribution == 1:
            samplers.draw_poisson(lanes, LANES)
        else:
            samplers.draw_gamma(lanes, LANES)
        for lane in range(LANES):
            sample[row, lane] = lanes[DRAWN + lane]


def draw(distribution, size, probability=0.0, count=400_000):
    sample, memory = np.empty((count // LANES, LANES)), private(SAMPLER_ROWS)
    memory[: 4 * ROW] = np.random.default_rng(1).integers(0, 2**64, 4 * ROW, np.uint64).view(float)
    fill(
        sample,
        memory,
        LAWS.index(distribution),
        np.zeros(LANES) + size,
        np.zeros(LANES) + probability,
    )
    return sample.ravel()


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3), (7, 0.5), (79, 0.5), (80, 0.5), (30, 0.9), (400, 0.1), (399, 0.1), (1000, 0.9999),
        (500, 0.7), (1e6, 0.2), (1e12, 3e-12), (1e12, 4e-11), (1e15, 5e-14), (8e9, 0.5),
    ],
)  # fmt: skip
def test_binomial(n, p):
    sample = draw("binomial", n, p)
    assert 0 <= sample.min() <= sample.max() <= n
    assert fits(sample, stats.binom(n, p))


@pytest.mark.parametrize("mean", [1e-4, 0.3, 4.5, 39.999, 40, 70.3, 1234.5, 1e6, 3e9])
def test_poisson(mean):
    assert fits(draw("poisson", mean), stats.poisson(mean))


@pytest.mark.parametrize("shape", [0.02, 0.355, 0.999, 1, 1.7, 40, 1e6, 1e14])
def test_gamma(shape):
    sample = draw("gamma", shape, count=100_000)
    distribution = (
        stats.gamma(shape, scale=1 / shape) if shape < 1e9 else stats.norm(1, shape**-0.5)
    )
    assert continuous_law_agrees(sample, distribution.cdf)
    assert not continuous_law_agrees(sample + 0.03 * (sample - 1), distribution.cdf)


def test_a_law_that_is_slightly_off_is_caught():
    assert not fits(draw("poisson", 40.1), stats.poisson(40))
    assert not fits(draw("binomial", 1000, 0.05), stats.poisson(50))
    assert not fits(draw("binomial", 100, 0.05), stats.poisson(5))


@pytest.mark.long
@pytest.mark.parametrize(("n", "p"), [(80, 0.5), (79, 0.5), (4000, 0.01), (1e5, 0.3)])
def test_binomial_and_poisson_in_large_samples(n, p):
    assert fits(draw("binomial", n, p, 20_000_000), stats.binom(n, p))
    assert fits(draw("poisson", n * p, count=20_000_000), stats.poisson(n * p))


def test_counts_near_the_last_exact_float_are_normal_and_use_every_integer():
    for sample, variance in ((draw("poisson", 1e15), 1e15), (draw("binomial", 4e15, 0.25), 7.5e14)):
        assert continuous_law_agrees(sample - 1e15, stats.norm(0, variance**0.5).cdf)
        assert law_agrees(sample % 8, np.full(8, 1 / 8))


def test_certain_outcomes():
    assert not draw("poisson", 0, count=LANES).any()
    assert not draw("poisson", 1e-300, count=LANES).any()
    assert not draw("binomial", 0, 0.5, LANES).any()
    assert not draw("binomial", 5, 0, LANES).any()
    assert (draw("binomial", 5, 1, LANES) == 5).all()
    assert (draw("gamma", np.inf, count=LANES) == 1).all()


@pytest.mark.parametrize("distribution", LAWS)
def test_a_lane_does_not_depend_on_the_others(distribution):
    sizes = np.resize([0, 0.4, 70, 90, 1e5], LANES).round(0 if distribution == "binomial" else 1)
    mixed = draw(distribution, sizes, 0.48, 20_000).reshape(-1, LANES)
    for lane in range(5):
        alike = draw(distribution, sizes[lane], 0.48, 20_000).reshape(-1, LANES)
        np.testing.assert_array_equal(mixed[:, lane], alike[:, lane])
    centred = alike - alike.mean()
    assert mean_agrees(centred[:, 1:] * centred[:, :-1], 0)
    assert mean_agrees(centred[1:] * centred[:-1], 0)


@native.kernel
def functions(a, b, x):
    return (
        elementary.log_ratio(a, b),
        *elementary.exponential(x),
        elementary.rough_log_ratio(a, b),
    )


def test_the_elementary_functions_keep_their_digits():
    rng = np.random.default_rng(1)
    with mpmath.workdps(40):
        for _ in range(400):
            a = 10 ** rng.uniform(-20, 20)
            b = a * (1 + 10 ** rng.uniform(-15, 3)) ** rng.choice([-1, 1])
            x = rng.choice([-1, 1]) * 10 ** rng.uniform(-18, 2.8)
            *found, rough = functions(a, b, x)
            expected = [mpmath.log(mpmath.mpf(a) / b), mpmath.exp(x), mpmath.expm1(x)]
            np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-15)
            assert abs(rough - expected[0]) < elementary.ROUGHNESS * min(1, abs(expected[0]))


def log_binomial(n, p, k):
    """Relative to the mode."""
    n, p, mode = mpmath.mpf(n), mpmath.mpf(p), np.floor((n + 1) * p)
    ways = mpmath.binomial(n, k) / mpmath.binomial(n, mode)
    return mpmath.log(ways) + (k - mode) * mpmath.log(p / (1 - p))


def log_poisson(mean, k):
    """Times sqrt(2 pi (k + 1))."""
    root = mpmath.log(2 * mpmath.pi * (k + 1)) / 2
    return k * mpmath.log(mean) - mean - mpmath.loggamma(k + 1) + root


@native.kernel
def series(n, p, k):
    return rejection.binomial_series(n, p, k), rejection.poisson_series(n * p, k)


@pytest.mark.parametrize(("n", "p"), [(32, 0.5), (80, 0.5), (133, 0.31), (1e4, 0.004), (1e9, 1e-3)])
def test_the_series_are_within_their_bounds(n, p):
    near = np.round(n * p + np.sqrt(n * p) * np.linspace(-8, 8, 101))
    with mpmath.workdps(40):
        for k in np.unique(np.clip([0, 1, 2, *near, n // 2, n - 1, n], 0, n)).tolist():
            exact = log_binomial(n, p, k), log_poisson(n * p, k)
            for (estimate, error), expected in zip(series(float(n), p, k), exact, strict=True):
                assert abs(estimate - expected) <= error + 1e-12 * max(1, abs(expected))


@native.kernel
def judge(memory, distribution):
    rejection._try(pointer_to(memory), 0, LANES, distribution)


@pytest.mark.parametrize("distribution", [rejection.BINOMIAL, rejection.POISSON])
def test_a_try_that_the_series_cannot_judge_is_judged_exactly(distribution):
    """Each try is put just under its probability, and then just over."""
    n, p, memory = 200.0, 0.21, private(SAMPLER_ROWS)

    def row(first):
        return memory[first : first + LANES]

    row(SIZE)[:], row(PROBABILITY)[:] = n if distribution == rejection.BINOMIAL else n * p, p
    row(rejection._U)[:], row(rejection._V)[:] = np.linspace(0.012, 0.988, LANES), 1e-30
    judge(memory, distribution)
    tries, hat = row(rejection._TRIED).copy(), 1e30 * row(rejection._ABOVE) / row(rejection._BELOW)
    logs = [
        log_binomial(n, p, k) if distribution == 0 else log_poisson(n * p, k)
        for k in tries.tolist()
    ]
    for factor, expected in (1 - 1e-10, tries), (1 + 1e-10, -1):
        row(rejection._V)[:] = factor * np.exp(np.array(logs, float)) / hat
        judge(memory, distribution)
        np.testing.assert_array_equal(row(rejection._TRIED), expected)
