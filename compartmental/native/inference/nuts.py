"""One transition of the No-U-Turn sampler (Hoffman and Gelman 2014), with multinomial sampling and
the generalised U-turn criterion (Betancourt 2017).

The sampler has the identity as its mass matrix. Two maps take its *position* to a point of the
target: the metric, which is linear, and the whitening. `fitting/laplace/whitening.py` and
`fitting/sample/metric.py` explain them, and are their twins in NumPy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from compartmental.native.inference.density import LikelihoodCall, log_posterior
from compartmental.native.inference.tape import Tape, run_backward, run_forward
from compartmental.native.jit.intrinsics import copy, pointer_to
from compartmental.native.jit.kernel import kernel
from compartmental.native.jit.pointers import accumulate
from compartmental.native.jit.records import FloatRows, Floats, Integers, Record, Words
from compartmental.native.random.streams import uniform

MOST_DOUBLINGS = 10
STATISTICS = ("lp", "energy", "acceptance_rate", "n_steps", "tree_depth", "diverging")
"""What `transition` reports, under ArviZ's names."""
_DIVERGENT_ERROR = 1000.0
"""A trajectory has diverged if its energy has risen by this much."""


@dataclass(frozen=True)
class SamplerMaps(Record):
    """The arrays of a `Metric` and a `Whitening`, under the same names, and scratch space."""

    shift: Floats
    scales: Floats
    directions: FloatRows
    stretches: Floats
    order: Integers
    starts: Integers
    origin: Floats
    centre: Floats
    precision: Floats
    prior_precision: Floats
    reference: Floats
    matrix: FloatRows
    whitened: Floats
    offsets: Floats
    """The rotated coordinates, less `centre`."""
    means: Floats
    """Their conditional means, before shrinkage."""
    precisions: Floats
    """Their conditional precisions at the current dispersions."""
    adjoints: Floats


@dataclass(frozen=True)
class ChainState(Record):
    """A chain's position, and the workspace of its trajectories."""

    position: Floats
    gradient: Floats
    """Of the log-density at `position`."""
    momentum: Floats
    """Standard normal numbers, which the caller draws before each transition."""
    statistics: Floats
    stream: Words
    positions: FloatRows
    """Those of the trajectory's two ends, and then the candidate from the newest subtree."""
    gradients: FloatRows
    momenta: FloatRows
    first_momenta: FloatRows
    """A stack with a row for each subtree that is yet to be merged, as are the next two."""
    last_momenta: FloatRows
    momentum_sums: FloatRows


@kernel(inline=True)
def _row(rows: Any, index: int) -> Any:
    return pointer_to(rows[index])


@kernel(inner=True)
def _dot(first: Any, second: Any, start: int, stop: int) -> float:
    total = 0.0
    for k in range(start, stop):
        total = accumulate(total, first[k] * second[k])
    return total


@kernel(inner=True)
def _add_multiple(target: Any, factor: float, source: Any, start: int, stop: int) -> None:
    for k in range(start, stop):
        target[k] += factor * source[k]


@kernel(inner=True, compact=True)
def _stretch(maps: SamplerMaps, vector: Any) -> None:
    """Stretch a vector along the metric's orthonormal directions. This map is its own transpose."""
    size = len(maps.shift)
    for k in range(len(maps.stretches)):
        direction = _row(maps.directions, k)
        change = (pointer_to(maps.stretches)[k] - 1) * _dot(direction, vector, 0, size)
        _add_multiple(vector, change, direction, 0, size)


@kernel(inner=True, compact=True)
def _unwhiten(maps: SamplerMaps, dispersions: Tape, point: Any) -> float:
    """Fill `point` from `maps.whitened`, and return the variable part of the log Jacobian."""
    offsets = pointer_to(maps.offsets)
    log_jacobian = 0.0
    for block in range(len(maps.starts) - 1):
        start = pointer_to(maps.starts)[block]
        stop = pointer_to(maps.starts)[block + 1]
        log_dispersion = pointer_to(dispersions.values)[pointer_to(dispersions.outputs)[block]]
        growth = math.expm1(2 * (pointer_to(maps.reference)[block] - log_dispersion))
        for i in range(start, stop):
            usual = pointer_to(maps.precision)[i]
            precision = usual + growth * pointer_to(maps.prior_precision)[i]
            centre = pointer_to(maps.centre)[i]
            mean = centre + _dot(_row(maps.matrix, i), offsets, 0, start)
            noise = pointer_to(maps.whitened)[i] / math.sqrt(precision)
            offsets[i] = mean * usual / precision + noise - centre
            pointer_to(maps.means)[i] = mean
            pointer_to(maps.precisions)[i] = precision
            if precision != usual:
                log_jacobian -= 0.5 * math.log(precision / usual)
        for i in range(start, stop):
            axis = pointer_to(maps.order)[i]
            change = _dot(_row(maps.matrix, i), offsets, start, stop)
            point[axis] = pointer_to(maps.origin)[i] + change
            pointer_to(dispersions.values)[axis] = point[axis]
        if block == 0:
            run_forward(dispersions)
    return log_jacobian


@kernel(inner=True, compact=True)
def _unwhiten_backward(maps: SamplerMaps, dispersions: Tape, by_point: Any, out: Any) -> None:
    """Turn the gradient by the point into that by `maps.whitened`, with the Jacobian's part."""
    adjoints = pointer_to(maps.adjoints)
    for i in range(len(maps.adjoints)):
        adjoints[i] = 0.0
    for block in range(len(maps.starts) - 2, -1, -1):
        start = pointer_to(maps.starts)[block]
        stop = pointer_to(maps.starts)[block + 1]
        if block == 0:
            run_backward(dispersions)
        for i in range(start, stop):
            axis = pointer_to(maps.order)[i]
            adjoint = by_point[axis] + (pointer_to(dispersions.adjoints)[axis] if block == 0 else 0)
            _add_multiple(adjoints, adjoint, _row(maps.matrix, i), start, stop)
        by_log_dispersion = 0.0
        for i in range(start, stop):
            usual = pointer_to(maps.precision)[i]
            precision = pointer_to(maps.precisions)[i]
            out[i] = adjoints[i] / math.sqrt(precision)
            by_mean = adjoints[i] * usual / precision
            _add_multiple(adjoints, by_mean, _row(maps.matrix, i), 0, start)
            by_noise = out[i] * pointer_to(maps.whitened)[i]
            by_precision = -(by_mean * pointer_to(maps.means)[i] + 0.5 * (by_noise + 1)) / precision
            from_prior = precision - usual + pointer_to(maps.prior_precision)[i]
            by_log_dispersion -= 2 * from_prior * by_precision
        output = pointer_to(dispersions.outputs)[block]
        pointer_to(dispersions.adjoints)[output] += by_log_dispersion


@kernel(inner=True, compact=True)
def _log_density(
    maps: SamplerMaps,
    dispersions: Tape,
    prior: Tape,
    likelihood: LikelihoodCall,
    position: Any,
    gradient: Any,
) -> float:
    """The log-density at a position, up to a constant. It also fills in the gradient."""
    size = len(maps.shift)
    whitened = pointer_to(maps.whitened)
    copy(whitened, position, size)
    _stretch(maps, whitened)
    for k in range(size):
        whitened[k] = pointer_to(maps.shift)[k] + pointer_to(maps.scales)[k] * whitened[k]
    log_jacobian = _unwhiten(maps, dispersions, pointer_to(prior.values))
    log_density = log_posterior(prior, likelihood) + log_jacobian
    _unwhiten_backward(maps, dispersions, pointer_to(prior.adjoints), gradient)
    for k in range(size):
        gradient[k] *= pointer_to(maps.scales)[k]
    _stretch(maps, gradient)
    return log_density


@kernel(inner=True)
def _merge(chain: ChainState, level: int) -> bool:
    """Merge the subtree at `level` of the stack into the one below, and test for a U-turn.

    The merged tree is tested, and so is each half with the nearest state of the other half. Those
    further tests catch a turn that falls between the halves.
    """
    a_first = _row(chain.first_momenta, level - 1)
    a_last = _row(chain.last_momenta, level - 1)
    a_sum = _row(chain.momentum_sums, level - 1)
    b_first = _row(chain.first_momenta, level)
    b_last = _row(chain.last_momenta, level)
    b_sum = _row(chain.momentum_sums, level)
    size = len(chain.position)
    a_at_start = _dot(a_sum, a_first, 0, size)
    b_at_end = _dot(b_sum, b_last, 0, size)
    goes_on = (
        (a_at_start + _dot(b_sum, a_first, 0, size) > 0)
        & (b_at_end + _dot(a_sum, b_last, 0, size) > 0)
        & (a_at_start + _dot(b_first, a_first, 0, size) > 0)
        & (_dot(a_sum, b_first, 0, size) + _dot(b_first, b_first, 0, size) > 0)
        & (b_at_end + _dot(a_last, b_last, 0, size) > 0)
        & (_dot(b_sum, a_last, 0, size) + _dot(a_last, a_last, 0, size) > 0)
    )
    _add_multiple(a_sum, 1.0, b_sum, 0, size)
    copy(a_last, b_last, size)
    return not goes_on


@kernel(inline=True)
def _log_add(first: float, second: float) -> float:
    larger = first if first > second else second
    return larger + math.log1p(math.exp(-abs(first - second)))


@kernel(compact=True)
def transition(
    maps: SamplerMaps,
    dispersions: Tape,
    prior: Tape,
    likelihood: LikelihoodCall,
    chain: ChainState,
    step_size: float,
    most_doublings: int,
) -> None:
    """Move the chain to its next position, and fill in its `statistics`.

    With no doublings, this only evaluates the density and its gradient at the chain's position.
    Every later call relies on that having been done.
    """
    size = len(chain.position)
    position = pointer_to(chain.position)
    gradient = pointer_to(chain.gradient)
    momentum = pointer_to(chain.momentum)
    statistics = pointer_to(chain.statistics)
    if most_doublings == 0:
        statistics[0] = _log_density(maps, dispersions, prior, likelihood, position, gradient)
        return
    first_energy = 0.5 * _dot(momentum, momentum, 0, size) - statistics[0]
    statistics[1] = first_energy
    for end in range(2):
        copy(_row(chain.positions, end), position, size)
        copy(_row(chain.gradients, end), gradient, size)
        copy(_row(chain.momenta, end), momentum, size)
    copy(_row(chain.momentum_sums, 0), momentum, size)

    log_weight = acceptance = 0.0
    steps = depth = 0
    has_turned = has_diverged = False
    while depth < most_doublings and not has_turned:
        end = 1 if uniform(chain.stream) < 0.5 else 0
        step = step_size if end else -step_size
        q = _row(chain.positions, end)
        g = _row(chain.gradients, end)
        p = _row(chain.momenta, end)
        copy(_row(chain.first_momenta, 0), _row(chain.momenta, 1 - end), size)
        copy(_row(chain.last_momenta, 0), p, size)

        # Build a subtree as long as the trajectory so far, merging equal halves as they complete.
        subtree_weight = -math.inf
        candidate_density = candidate_energy = 0.0
        level = 0
        for leaf in range(1, (1 << depth) + 1):
            _add_multiple(p, 0.5 * step, g, 0, size)
            _add_multiple(q, step, p, 0, size)
            log_density = _log_density(maps, dispersions, prior, likelihood, q, g)
            _add_multiple(p, 0.5 * step, g, 0, size)
            steps += 1
            energy = 0.5 * _dot(p, p, 0, size) - log_density
            error = energy - first_energy
            if not error < _DIVERGENT_ERROR:
                has_diverged = True
                break
            acceptance += math.exp(-error) if error > 0 else 1.0
            subtree_weight = _log_add(subtree_weight, -error)
            if uniform(chain.stream) < math.exp(-error - subtree_weight):
                copy(_row(chain.positions, 2), q, size)
                copy(_row(chain.gradients, 2), g, size)
                candidate_density = log_density
                candidate_energy = energy
            level += 1
            copy(_row(chain.first_momenta, level), p, size)
            copy(_row(chain.last_momenta, level), p, size)
            copy(_row(chain.momentum_sums, level), p, size)
            completed = leaf
            while completed & 1 == 0 and not has_turned:
                has_turned = _merge(chain, level)
                level -= 1
                completed >>= 1
            if has_turned:
                break
        if has_turned or has_diverged:
            break

        # Favouring the new half over the old moves the chain further, and is still valid.
        if uniform(chain.stream) < math.exp(subtree_weight - log_weight):
            copy(position, _row(chain.positions, 2), size)
            copy(gradient, _row(chain.gradients, 2), size)
            statistics[0] = candidate_density
            statistics[1] = candidate_energy
        log_weight = _log_add(log_weight, subtree_weight)
        depth += 1
        has_turned = _merge(chain, level)
    statistics[2] = acceptance / steps
    statistics[3] = steps
    statistics[4] = depth
    statistics[5] = 1.0 if has_diverged else 0.0
