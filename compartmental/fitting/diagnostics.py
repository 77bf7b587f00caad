"""Judge Markov chains by R-hat and the effective sample size (Vehtari and others 2021)."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.estimate import Diagnostics
from compartmental.fitting.target import FitTarget
from compartmental.plugin.method import FitSettings

_TAIL_SHARE = 0.5
"""The tail effective sample size must reach this share of `ess`."""


def diagnose(draws: Array) -> Diagnostics:
    """ArviZ's rank-normalised diagnostics of draws by chain, draw and unknown."""
    by_unknown = np.moveaxis(np.asarray(draws, float), -1, 0)
    return _diagnose(by_unknown.tobytes(), by_unknown.shape)


@lru_cache(maxsize=1)
def _diagnose(data: bytes, shape: tuple[int, ...]) -> Diagnostics:
    """The draws on which a sampler stops are diagnosed again by the fit, so the last is cached."""
    from arviz_stats.base import array_stats

    by_unknown = np.frombuffer(data).reshape(shape).copy()
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(by_unknown)
        bulk = array_stats.ess(by_unknown, method="bulk")
        tail = array_stats.ess(by_unknown, method="tail", prob=(0.05, 0.95))
    # R-hat is NaN for chains that never moved, which ArviZ credits with a full sample size.
    bulk, tail = (np.where(np.isfinite(r_hat), np.nan_to_num(each), 0) for each in (bulk, tail))
    return Diagnostics(np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf), bulk, tail)


def highest_r_hat(settings: FitSettings) -> float:
    """Chains that have mixed have an R-hat near 1 + chains / ESS. Twice that excess is allowed."""
    return float(np.clip(1 + 2 * settings.chains / settings.ess, 1.01, 1.05))


def share_reached(found: Diagnostics, settings: FitSettings) -> float:
    """How close the chains are to their target. It is 1 or more if `warn_of_chains` is silent."""
    return float(
        min(
            found.ess.min() / settings.ess,
            found.ess_tail.min() / (_TAIL_SHARE * settings.ess),
            (highest_r_hat(settings) - 1) / max(found.r_hat.max() - 1, 1e-9),
        )
    )


def warn_of_chains(target: FitTarget, found: Diagnostics, settings: FitSettings) -> None:
    """Warn of each unknown that falls short of the target at which sampling would have stopped."""
    limit = highest_r_hat(settings)
    least_tail = _TAIL_SHARE * settings.ess
    remedy = "Raise `max_iterations`."
    for axis, key in enumerate(target.keys):
        if found.r_hat[axis] > limit:
            message = (
                f"the chains disagree about '{key}': R-hat is {found.r_hat[axis]:.3f}, "
                f"and should be at most {limit:.3g}"
            )
            modes = "If the traces stay apart, rule out some of the modes with bounds or priors."
            target.warn("chains-disagree", message, f"{remedy} {modes}", key)
        elif found.ess[axis] < settings.ess:
            message = (
                f"the effective sample size of '{key}' is {int(found.ess[axis])}, "
                f"and should be at least {settings.ess}"
            )
            target.warn("not-converged", message, remedy, key)
        elif found.ess_tail[axis] < least_tail:
            message = (
                f"the interval of '{key}' is uncertain: its tail effective sample size is "
                f"{int(found.ess_tail[axis])}, and should be at least {least_tail:g}"
            )
            target.warn("not-converged", message, remedy, key)


def evenly_spaced(length: int, count: int) -> Array:
    """The indices of `count` evenly spaced items among `length`, or of all if there are fewer."""
    count = min(count, length)
    return np.arange(count) * length // count
