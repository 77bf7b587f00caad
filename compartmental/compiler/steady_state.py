"""The steady state that a model's ODE leads to, with NumPy and SciPy alone.

The ODE is integrated until it is clear which of several steady states it approaches. Newton's
method then gives that state to rounding error.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from compartmental.compiler.structure import Structure
from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array

_MOST_STEPS = 30_000
_MOST_STATES = 4_000
_GROWTH_LIMIT = 1e15
_ROUNDING = 1e-10
_FOLLOW_IT = "Run the model to see what it does."


@dataclass(frozen=True)
class Ode:
    """The ODE dx/dt = change @ rates(x), in the states marked `moving`; the others stay 0."""

    change: sparse.csc_array
    rates: Callable[[Array], Array]
    derivatives: Callable[[Array], Array]
    moving: Array

    @staticmethod
    def of(structure: Structure, frame: Array) -> Ode:
        """The ODE with the parameters of a frame, at time 0. Counts of reactions are held fixed."""
        moving = ~structure.counters
        columns = np.arange(len(structure.counters))
        change = sparse.csc_array(sparse.diags_array(1.0 * moving) @ structure.stoichiometry)
        rates = partial(structure.rates.values, frame, 0.0, settings=None)
        derivatives = partial(
            structure.rates.derivatives, frame, 0.0, settings=None, columns=columns
        )
        return Ode(change, rates, derivatives, moving)

    def whole(self, x: Array) -> Array:
        """The full state vector, from the values of the moving states."""
        state = np.zeros(len(self.moving))
        state[self.moving] = x
        return state

    def velocity(self, x: Array) -> Array:
        return (self.change @ self.rates(self.whole(x)))[self.moving]

    def jacobian(self, x: Array) -> Array:
        return (self.change @ self.derivatives(self.whole(x))[:, self.moving])[self.moving]

    def conservation_laws(self, visited: list[Array]) -> Array:
        """Orthonormal rows: the weighted sums that never change.

        They are found from the rates, so births at `mu * N` and deaths at `mu` conserve N too.
        """
        size = np.abs(visited).max() or 1
        elsewhere = size * np.random.default_rng(0).uniform(0.1, 1, (2, len(visited[0])))
        columns = []
        for x in (*visited, *elsewhere):
            state = self.whole(x)
            by_channel = np.column_stack(
                [self.derivatives(state)[:, self.moving], self.rates(state)]
            )
            by_channel = np.where(np.isfinite(by_channel), by_channel, 0)
            gross = (abs(self.change) @ np.abs(by_channel)).max(axis=0)
            columns.append((self.change @ by_channel)[self.moving] / np.where(gross, gross, 1))
        _, strengths, directions = np.linalg.svd(np.linalg.qr(np.hstack(columns).T, mode="r"))
        return directions[strengths < 1e-12]

    def eigenvalues(self, x: Array, laws: Array) -> Array:
        """The eigenvalues of the Jacobian restricted by the conservation `laws`.

        They are sorted by decreasing real part. Parts within rounding error of 0 are set to 0.
        """
        basis = linalg.null_space(laws) if len(laws) else np.eye(len(x))
        jacobian = self.jacobian(x)
        if not np.isfinite(jacobian).all():
            raise CompartmentalError(
                "the stability of the steady state is undefined: a rate has no finite derivative",
                "Look for a root, or a power below 1, of a count that is 0.",
            )
        values = np.linalg.eigvals(basis.T @ jacobian @ basis).astype(complex)
        noise = _ROUNDING * np.abs(values).max(initial=np.abs(np.diag(jacobian)).max(initial=0))
        for part in (values.real, values.imag):
            part[np.abs(part) <= noise] = 0
        return np.sort(values)[::-1]


def steady_state(structure: Structure, frame: Array, start: Array) -> Array:
    """Find the steady state that a state leads to.

    Args:
        structure: The compiled model whose ODE is solved.
        frame: The frame that holds its parameters.
        start: The state to start from.

    Returns:
        The steady state. It is unstable only if `start` is already steady, or if what would grow
        is absent from `start`, as the infection is when nobody is infected.

    Raises:
        CompartmentalError: If the model cycles, grows without end, does not settle, or has a
            continuum of steady states.
    """
    ode = Ode.of(structure, frame)
    signed = structure.among(structure.written.continuous)
    change, rates = ode.change, ode.rates
    if len(start) > _MOST_STATES:
        raise CompartmentalError(
            f"a steady state is found for at most {_MOST_STATES:,} states, not {len(start):,}",
            "Use fewer strata or stages, or run the model until it settles.",
        )
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")
        first = rates(start)
        if (np.abs(change @ first) <= 1e-14 * (abs(change) @ np.abs(first))).all():
            return start.copy()
        ode = replace(ode, moving=_ever_filled(change, rates, start) | signed)
        names = [structure.labels.state(int(k)) for k in np.flatnonzero(ode.moving)]
        return ode.whole(_settle(ode, start[ode.moving], signed[ode.moving], names))


def continuum_error() -> CompartmentalError:
    return CompartmentalError(
        "the model has a continuum of steady states, or is exactly at a threshold",
        "Where it ends depends on the way there, as with an epidemic that burns out. Run it to "
        "see where; or add births or waning immunity, if the infection should persist.",
    )


def _ever_filled(change: sparse.csc_array, rates: Callable[[Array], Array], start: Array) -> Array:
    """The states that hold anyone at the start, and those that can be filled from them."""
    filled = start != 0
    size = np.abs(start).sum() or 1
    while True:
        probes = (np.where(filled, np.maximum(start, x * size), 0) for x in (1e-9, 1))
        gains = [abs(change) @ (np.abs(rates(probe)) > 0) > 0 for probe in probes]
        if not (new := np.any(gains, axis=0) & ~filled).any():
            return filled
        filled |= new


def _settle(ode: Ode, start: Array, signed: Array, names: list[str]) -> Array:
    size = np.abs(start).max() or 1
    laws = None
    for times, path in _follow(ode, start, signed):
        x = path[-1]
        largest = np.abs(path).max(axis=0)
        if np.abs(x).max() > _GROWTH_LIMIT * size:
            if (x * ode.velocity(x))[np.abs(x).argmax()] < 0:
                break  # the ODE says that it shrinks, so the growth is the solver's error
            raise CompartmentalError(
                f"there is no steady state: {names[np.abs(x).argmax()]} grows without end",
                "Balance what enters it with what leaves: births with deaths, say. For a running "
                "total, such as the dead, use the count of its reaction instead of a compartment.",
            )
        if laws is None:
            laws = ode.conservation_laws([x])
        waves = _Oscillation.of(times, path)
        root = _newton(ode, waves.centre if waves else x, laws, laws @ start, signed)
        values = np.ones(1) if root is None else ode.eigenvalues(root, laws)
        is_near = root is not None and np.allclose(x / largest, root / largest, 0.01, 1e-6)
        if root is not None and (values.real <= 0).all():
            is_at_rest = (np.ptp(path[times >= times[-1] / 10], axis=0) < 1e-6 * largest).all()
            if (is_near or is_at_rest) and (values == 0).any():
                raise continuum_error()
            if (values.real < 0).all() and (is_near or (waves and waves.is_dying_down)):
                return root
        if waves and waves.is_repeating and not (is_near and (values.real < 0).all()):
            raise CompartmentalError(
                f"there is no steady state to reach: the model settles into a cycle, in which "
                f"{names[waves.state]} peaks every {waves.period:.4g}",
                _FOLLOW_IT,
            )
        if np.abs(x).max() < 1e-30 * size:
            raise CompartmentalError(
                "there is no steady state but extinction: the whole population shrinks for ever",
                "Make births constant, or equal to all the deaths, those from the disease too.",
            )
    raise CompartmentalError(
        "the model did not settle into a steady state",
        f"It may be chaotic, or be held at a threshold where a rate switches. {_FOLLOW_IT}",
    )


def _follow(ode: Ode, start: Array, signed: Array) -> Iterator[tuple[Array, Array]]:
    """Integrate the ODE, and yield the times and states so far at growing intervals.

    Counts are integrated as logarithms, so that cases survive the trough between two epidemics.
    """
    from scipy.integrate import LSODA

    size = np.abs(start).max() or 1
    floor_rate = np.where(signed, 0, 1e-100 * size)  # keeps a logarithm from falling for ever

    def counts(y: Array) -> Array:
        return np.where(signed, y * size, np.exp(np.clip(y, -600, 300)))

    def velocity(t: float, y: Array) -> Array:
        x = counts(y)
        return (ode.velocity(x) + floor_rate) / np.where(signed, size, x)

    def jacobian(t: float, y: Array) -> Array:
        unit = np.where(signed, size, x := counts(y))
        return ode.jacobian(x) * unit / unit[:, None] - np.diag(velocity(t, y) * ~signed)

    least = 1e-6 * np.abs(start[start != 0]).min(initial=size)
    first = np.where(signed, start / size, np.log(np.maximum(start, least)))
    solver = LSODA(velocity, 0, first, 1e40, rtol=1e-9, atol=1e-6, jac=jacobian)
    times, path = [0.0], [counts(first)]
    due = 100.0
    while solver.status == "running" and len(times) < _MOST_STEPS:
        solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            break
        if len(times) > 1000 and solver.t < 1.001 * times[-1000]:
            break  # it is stuck where a rate switches
        times.append(solver.t)
        path.append(counts(solver.y))
        is_extreme = not 1e-31 < np.abs(path[-1]).max() / size <= _GROWTH_LIMIT
        if len(times) > due or is_extreme:
            due *= 1.3
            yield np.array(times), np.array(path)
    yield np.array(times), np.array(path)


@dataclass(frozen=True)
class _Oscillation:
    """The last three waves of an oscillation, seen in one state."""

    state: int
    heights: Array
    """The height of each wave, from its peak down to the next trough."""
    period: float
    centre: Array
    """The mean of every state over the last wave."""

    @staticmethod
    def of(times: Array, path: Array) -> _Oscillation | None:
        recent = path[len(path) // 2 :]
        state = int(np.argmax(np.ptp(recent, axis=0) / np.abs(path).max(axis=0)))
        rising = np.diff(path[:, state]) > 0
        peaks = 1 + np.flatnonzero(rising[:-1] & ~rising[1:])[-4:]
        if len(peaks) < 4 or peaks[-1] < len(path) // 2:
            return None
        waves = [slice(a, b + 1) for a, b in pairwise(peaks)]
        heights = np.array([np.ptp(path[wave, state]) for wave in waves])
        if heights.min() < 1e-4 * np.abs(path[waves[-1], state]).max():
            return None  # the solver's own error
        period = float(np.ptp(times[waves[-1]]))
        centre = np.trapezoid(path[waves[-1]], times[waves[-1]], axis=0) / period
        return _Oscillation(state, heights, period, centre)

    @property
    def is_repeating(self) -> bool:
        return bool(np.ptp(self.heights) < 1e-3 * self.heights[-1])

    @property
    def is_dying_down(self) -> bool:
        """Whether Aitken's extrapolation of the heights is near 0, unlike for a limit cycle."""
        before, last = -np.diff(self.heights)
        if min(before, last) < 0.01 * self.heights[-1]:
            return False
        return bool(last >= before or last**2 / (before - last) > 0.7 * self.heights[-1])


def _newton(ode: Ode, x: Array, laws: Array, totals: Array, signed: Array) -> Array | None:
    """The steady state near `x` that has these totals, or None if the method finds none."""
    unit = np.where(signed, np.abs(x).max() or 1, x)
    # Each conservation law makes one state's equation redundant, and replaces it.
    replaced = linalg.qr(laws * unit, mode="r", pivoting=True)[1][: len(laws)] if len(laws) else []
    for _ in range(40):
        matrix, residual = ode.jacobian(x), ode.velocity(x)
        matrix[replaced], residual[replaced] = laws, laws @ x - totals
        sizes = np.maximum(np.abs(matrix * unit).max(axis=1), np.abs(residual))
        sizes[sizes == 0] = 1
        if not np.isfinite(sizes).all():
            return None
        scaled = matrix * unit / sizes[:, None]
        step = linalg.lstsq(scaled, residual / sizes, cond=1e-13, lapack_driver="gelsy")[0]
        x = x - step * unit
        if (x < -0.5 * unit)[~signed].any():
            return None
        x = np.where(signed | (x > 1e-12 * unit), x, 0)
        if np.abs(step).max() < _ROUNDING:
            return x if np.abs(residual / sizes).max() < 1e-8 else None
    return None
