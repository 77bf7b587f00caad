"""Read a step's polynomial: output times, the peak, and the end of the infection."""

from __future__ import annotations

import math

from compartmental.native import Case, Floats, Results, System, kernel, record_output
from compartmental_plugins.ode.workspace import DEGREE, NEXT, NOW, OdeWorkspace, Scalars

_PEAK, _PEAK_TIME, _DURATION = range(3)
"""The items of `Case.epidemic`."""
_SCAN = 8
"""The number of parts of a step in which to look for a maximum."""


@kernel(inline=True)
def interpolate(work: OdeWorkspace, x: float, point: int) -> None:
    """Put the unknowns at the fraction `x` of the step in a row of `y`."""
    d = work.dense
    rest = 1 - x
    for i in range(work.size):
        tail = d[3, i] + x * (d[4, i] + rest * (d[5, i] + x * d[6, i]))
        change = d[0, i] + rest * (d[1, i] + x * (d[2, i] + rest * tail))
        work.y[point, i] = work.y[NOW, i] + x * change


@kernel(inline=True)
def reported(work: OdeWorkspace, ode: Scalars, state: int, value: float) -> float:
    """A state's value for output. A count that is below 0 by no more than the solver's error is
    reported as 0, so that a variable may take its root."""
    share = ode.undershoot if ode.clipped else ode.rtol
    slack = share * work.largest[state] + 10 * work.floor[state]
    return 0.0 if -slack < value < 0 and not work.signed[state] else value


@kernel(inline=True)
def record(
    system: System, case: Case, results: Results, work: OdeWorkspace, ode: Scalars, point: int
) -> None:
    """Store a row of `y` as the next output."""
    values = work.y[point]
    for i in range(system.n_states):
        values[i] = reported(work, ode, i, values[i])
    record_output(system, case, results, values, values[system.n_states :])


@kernel(inline=True)
def infected(work: OdeWorkspace, row: Floats) -> float:
    """The sum of a row over the infected states."""
    total = 0.0
    for i in work.infected:
        total += row[i]
    return total


@kernel(inline=True)
def _offer_peak(ode: Scalars, epidemic: Floats, value: float, t: float) -> bool:
    """A later maximum that matches the peak to within the solver's error does not move it."""
    if value > epidemic[_PEAK] + (0.0 if ode.climbing else 10 * ode.rtol * abs(epidemic[_PEAK])):
        epidemic[_PEAK], epidemic[_PEAK_TIME] = value, t
        return True
    return False


@kernel(inline=True)
def follow_infection(
    work: OdeWorkspace, ode: Scalars, epidemic: Floats, end: float, t_end: float
) -> None:
    """Update the peak and the duration over the step, as far as the fraction `end`."""
    curve = work.curve
    h = ode.reached - ode.t
    bulge = 0.0
    for k in range(DEGREE if ode.is_dense else 0):
        curve[k] = infected(work, work.dense[k])
        bulge += abs(curve[k]) / 4 if k else 0.0
    first = curve[DEGREE] = infected(work, work.y[NOW])
    last = infected(work, work.y[NEXT])
    if not ode.is_dense:
        ode.climbing = _offer_peak(ode, epidemic, last, t_end)
    elif first + max(curve[0], 0.0) + bulge > epidemic[_PEAK]:
        rising = _curve_at(curve, 0.0)[1] > 0
        for k in range(1, _SCAN + 1):
            was_rising = rising
            rising = _curve_at(curve, end * k / _SCAN)[1] > 0
            if was_rising and not rising:
                x = _fall(curve, True, end * (k - 1) / _SCAN, end * k / _SCAN)
                _offer_peak(ode, epidemic, _curve_at(curve, x)[0], ode.t + h * x)
                ode.climbing = False
        ode.climbing = _offer_peak(ode, epidemic, last, t_end)
    else:
        ode.climbing = False
    if math.isnan(epidemic[_DURATION]) and last < first:
        # Exponential decay never reaches 0, so a value within the solver's error of 0 is not the
        # end; unless the steps have shrunk to nothing, as they do where a root reaches 0.
        error = infected(work, work.floor) + h * infected(work, work.noise)
        if last <= 0 and first > 1000 * error:
            epidemic[_DURATION] = min(ode.t + h * _fall(curve, False, 0.0, end), t_end)
        elif last <= 1e-147 * len(work.infected) < first and h < 1e-7 * ode.t:
            epidemic[_DURATION] = t_end


@kernel(inline=True)
def _curve_at(curve: Floats, x: float) -> tuple[float, float]:
    """The number infected and its derivative."""
    value = derivative = 0.0
    for k in range(DEGREE - 1, -1, -1):
        value += curve[k]
        derivative, value = (
            (derivative * (1 - x) - value, value * (1 - x))
            if k % 2
            else (derivative * x + value, value * x)
        )
    return curve[DEGREE] + value, derivative


@kernel(inner=True)
def _fall(curve: Floats, of_derivative: bool, low: float, high: float) -> float:
    """Where the curve, or its derivative, stops being positive."""
    for _ in range(44):
        middle = (low + high) / 2
        value, derivative = _curve_at(curve, middle)
        low, high = (
            (middle, high) if (derivative if of_derivative else value) > 0 else (low, middle)
        )
    return high
