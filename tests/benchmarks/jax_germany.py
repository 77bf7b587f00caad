"""The log-likelihood of the German deaths in JAX, with RK4 under `lax.scan` and with diffrax.

JAX is tuned as far as we know how: the state is in scalars, XLA may compile whole loops, and the
time is taken inside a compiled loop. Without those it looks many times slower than it is.
"""

import os

os.environ["XLA_FLAGS"] = (
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000 "
    "--xla_cpu_multi_thread_eigen=false"
)

import diffrax
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

jax.config.update("jax_enable_x64", True)
N = 83e6


def velocity(y, beta):
    s, e, i, first, second, _ = y
    infections = beta / N * s * i
    return (
        -infections,
        infections - e / 3,
        e / 3 - i / 5,
        0.01 * i / 5 - first / 7,
        (first - second) / 7,
        second / 7,
    )


def start(i0):
    return (N - 2 * i0, i0, i0, 0 * i0, 0 * i0, 0 * i0)


def deaths_by_rk4(beta, i0):
    def moved(y, k, h):
        return tuple(a + h * b for a, b in zip(y, k, strict=True))

    def day(y, rate):
        k1 = velocity(y, rate)
        k2 = velocity(moved(y, k1, 0.5), rate)
        k3 = velocity(moved(y, k2, 0.5), rate)
        k4 = velocity(moved(y, k3, 1.0), rate)
        y = moved(moved(moved(moved(y, k1, 1 / 6), k2, 1 / 3), k3, 1 / 3), k4, 1 / 6)
        return y, y[-1]

    return jax.lax.scan(day, start(i0), jnp.repeat(beta, 7))[1][6::7]


def deaths_by_diffrax(beta, i0):
    ends = 7.0 * jnp.arange(1, len(beta) + 1)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rates: velocity(y, rates[(t // 7).astype(int)])),
        diffrax.Dopri5(),
        0.0,
        ends[-1],
        1.0,
        start(i0),
        args=beta,
        saveat=diffrax.SaveAt(ts=ends),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-5, jump_ts=ends[:-1]),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=512),
        max_steps=512,
    )
    return solution.ys[-1]


def repeated_gradient(deaths_of, counts, repeats):
    """A compiled function that evaluates the log-likelihood and its gradient so many times."""

    def log_likelihood(values):
        mean, k = jnp.diff(deaths_of(values[:-2], values[-2]), prepend=0), values[-1]
        ways = gammaln(counts + k) - gammaln(k) - gammaln(counts + 1.0)
        return (ways - counts * jnp.log1p(k / mean) - k * jnp.log1p(mean / k)).sum()

    def again(_, last):
        values, log, gradient = last
        # Each evaluation depends on the last, so that none can be left out.
        values = values + 1e-300 * (gradient + log)
        return values, *jax.value_and_grad(log_likelihood)(values)

    compiled = jax.jit(lambda x: jax.lax.fori_loop(0, repeats, again, (x, 0.0, 0 * x)))
    return lambda values: jax.block_until_ready(compiled(values))[1:]
