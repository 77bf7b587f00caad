"""Draw each channel's advance, and keep the states at or above zero.

Clipping a state would create individuals, and clipping a draw would shift its mean. So each state
shares what it holds among the channels that might draw on it, and a channel whose share is too
small for a normal draw takes a two-point one with the same mean and variance.
"""

from __future__ import annotations

import math

from compartmental.native import Floats, Run, System, kernel, normal, uniform

_DEVIATIONS = 5
_ROUNDING = 1e-13


@kernel(compact=True)
def move(system: System, run: Run, means: Floats, cover: Floats, change: Floats) -> None:
    """Advance each channel by a random amount whose variance is its mean."""
    frame = run.frame
    first = system.first_state
    last = system.first_state + system.n_states
    _find_cover(system, run, means, cover)
    for slot in range(first, system.first_rate):
        change[slot] = 0
    for channel in range(system.n_channels):
        if means[channel] > 0:
            entries = range(system.changed[channel], system.changed[channel + 1])
            ahead = behind = math.inf
            for k in entries:
                if system.changed_by[k] < 0:
                    ahead = min(ahead, cover[system.changed[k]])
                else:
                    behind = min(behind, cover[system.changed[k]])
            amount = _draw(run, means[channel], ahead, behind)
            run.counts[channel] += amount
            for k in entries:
                change[system.changed[k]] += amount * system.changed_by[k]
    for slot in range(first, last):
        left = frame[slot] + change[slot]
        frame[slot] = 0.0 if left <= _ROUNDING * frame[slot] else left


@kernel(inline=True)
def _reach(mean: float) -> tuple[float, float]:
    """How far a normal draw can take a channel forwards, and backwards."""
    spread = _DEVIATIONS * math.sqrt(mean)
    return mean + spread, max(spread - mean, 0.0)


@kernel(inline=True)
def _find_cover(system: System, run: Run, means: Floats, cover: Floats) -> None:
    """For each state, what it holds over the most that normal draws could take from it."""
    for slot in range(system.first_state, system.first_rate):
        cover[slot] = 0
    for channel in range(system.n_channels):
        forwards, backwards = _reach(means[channel])
        for k in range(system.changed[channel], system.changed[channel + 1]):
            by = system.changed_by[k]
            cover[system.changed[k]] += -by * forwards if by < 0 else by * backwards
    for slot in range(system.first_state, system.first_rate):
        is_drawn_on = slot < system.first_state + system.n_states and cover[slot] > 0
        cover[slot] = run.frame[slot] / cover[slot] if is_drawn_on else math.inf


@kernel(inline=True)
def _draw(run: Run, mean: float, ahead: float, behind: float) -> float:
    forwards, backwards = _reach(mean)
    high = forwards * ahead
    low = -backwards * behind if backwards else 0.0
    if ahead >= 1 and (behind >= 1 or backwards == 0):
        return min(max(mean + math.sqrt(mean) * normal(run.stream), low), high)
    if mean >= high:
        return high
    # Two points with this mean have the variance down * up. If both ends bind, it falls short.
    up = min(mean / min(math.sqrt(mean), mean - low), high - mean)
    down = min(mean / up, mean - low)
    if uniform(run.stream) * (down + up) < down:
        return min(mean + up, high)
    return max(mean - down, low)
