"""The independent calculation: differences of the likelihood as the backends and SciPy give it."""

import warnings

import numpy as np
import yaml

import compartmental as cm
from compartmental.fitting.read.fit_file import read_fit


def likelihood_of(folder, model, series, point, data, **keys):
    """The likelihood of a fit with these series, whose unknowns are the keys of `point`."""
    rows = zip(*data.values(), strict=True)
    lines = [",".join(data), *(",".join(map(str, row)) for row in rows)]
    (folder / "data.csv").write_text("\n".join(lines) + "\n")
    fit = {
        "model": yaml.safe_load(model) if isinstance(model, str) else model,
        "estimate": {key: [value - 1e-2 * abs(value), value + 1] for key, value in point.items()},
        "data": str(folder / "data.csv"),
        "series": yaml.safe_load(series) if isinstance(series, str) else series,
    }
    with warnings.catch_warnings(action="ignore", category=cm.CompartmentalWarning):
        return read_fit(fit | keys, to_fit=False).likelihood


def by_differences(likelihood, point, step=1e-4):
    """The log-likelihood, and its gradient by central differences of fourth order."""
    values = np.array(list(point.values()), float)
    steps = step * np.where(values, np.abs(values), 1)
    moves = np.concatenate([k * np.diag(steps) for k in (1, -1, 2, -2)])
    terms = likelihood.terms(list(point), np.vstack([values, values + moves]))
    assert not terms.failures
    logs = terms.logs.sum(axis=1)
    up, down, far_up, far_down = logs[1:].reshape(4, -1)
    return logs[0], (8 * (up - down) - (far_up - far_down)) / (12 * steps)


def assert_same_gradient(likelihood, point, tolerance=1e-6, reference=None):
    """Each derivative is compared relative to its own size, and to a small part of the largest."""
    values = np.array(list(point.values()), float)
    log, gradient = likelihood.differentiate(list(point))(values)
    expected_log, expected = by_differences(reference or likelihood, point)
    assert np.isfinite(expected_log)
    np.testing.assert_allclose(log, expected_log, rtol=tolerance / 10)
    scales = np.where(values, np.abs(values), 1)
    floor = 1e-2 * np.abs(expected * scales).max() / scales
    errors = np.abs(gradient - expected) / np.maximum(np.abs(expected), floor)
    assert errors.max() < tolerance, list(zip(point, gradient, expected, strict=True))
    return gradient
