"""Check what a method returned, and turn it into an `Estimate`."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.fitting.diagnostics import diagnose, evenly_spaced, warn_of_chains
from compartmental.fitting.estimate import Draws, Estimate
from compartmental.fitting.target import FitTarget
from compartmental.plugin.method import FitSettings, Inference


def summarise(target: FitTarget, settings: FitSettings, result: Inference) -> Estimate:
    """The estimates are the medians if the method gives draws."""
    if not isinstance(result, Inference):
        _refuse(settings, "did not return an `Inference`")
    count = len(target.keys)
    record = dict(result.record)
    draws = None
    intervals: Array | None = None
    if settings.is_posterior:
        draws = stored_draws(target, settings, result)
        shares = [0.5, (1 - settings.level) / 2, (1 + settings.level) / 2]
        quantiles = np.quantile(np.reshape(np.asarray(result.draws), (-1, count)), shares, axis=0)
        estimates = quantiles[0]
        intervals = quantiles[1:].T
        if draws.diagnostics:
            record["sampling"] = {**record.get("sampling", {}), **draws.diagnostics}
    else:
        estimates = _checked(settings, "estimates", result.estimates, (count,))
        if result.intervals is not None:
            intervals = _checked(settings, "intervals", result.intervals, (count, 2))
    ends = [] if intervals is None else intervals.tolist()
    return Estimate(
        values=dict(zip(target.keys, estimates.tolist(), strict=True)),
        intervals={key: (low, high) for key, (low, high) in zip(target.keys, ends, strict=False)},
        log_likelihood=float(target.likelihood.terms(target.keys, estimates[None]).logs.sum()),
        warnings=list(target.warnings),
        record=record,
        profiles=list(result.profiles),
        draws=draws,
        is_prior=settings.method == "prior",
    )


def stored_draws(target: FitTarget, settings: FitSettings, result: Inference) -> Draws:
    """Diagnose the draws, warn the target of any shortfall, and thin them to `settings.draws`."""
    values = _checked(settings, "draws", result.draws, (-1, -1, len(target.keys)))
    chains, length, _ = values.shape
    statistics = {
        name: _checked(settings, f"sample_stats['{name}']", each, (chains, length))
        for name, each in result.sample_stats.items()
    }
    low, high = np.array([(each.low, each.high) for each in target.unknowns]).T
    slack = 1e-12 * np.abs(values)
    if not ((low - slack <= values) & (values <= high + slack)).all():
        _refuse(settings, "returned draws outside the bounds; they must be values, not points")
    diagnostics = {}
    if not result.independent:
        found = diagnose(values)
        warn_of_chains(target, found, settings)
        diagnostics = found.by_name(target.keys)
    kept = evenly_spaced(length, -(-settings.draws // chains))
    statistics = {name: each[:, kept] for name, each in statistics.items()}
    return Draws(target.keys, values[:, kept], diagnostics, statistics)


def _checked(
    settings: FitSettings, field: str, value: Array | None, shape: tuple[int, ...]
) -> Array:
    """The field as an array. In `shape`, -1 stands for any length."""
    if value is None:
        _refuse(settings, f"returned no `{field}`")
    array = np.asarray(value)
    fits = [wanted in (-1, size) for wanted, size in zip(shape, array.shape, strict=False)]
    if array.ndim != len(shape) or not all(fits) or not array.size:
        wanted = ", ".join("any" if size < 0 else str(size) for size in shape)
        _refuse(settings, f"returned `{field}` with the shape {array.shape}, and not ({wanted})")
    if np.isnan(array).any():
        _refuse(settings, f"returned NaN in `{field}`")
    return array


def _refuse(settings: FitSettings, what: str) -> NoReturn:
    raise CompartmentalError(
        f"the method '{settings.method}' {what}", "This is an error in the plug-in that offers it."
    )
