"""Noise on measurements that are not counts."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from compartmental_plugins.noise.counts import NoiseArray


def normal(observed: NoiseArray, expected: NoiseArray, sd: NoiseArray) -> NoiseArray:
    sd = np.where(sd < np.inf, sd, np.nan)
    return -0.5 * ((observed - expected) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def normal_quantile(share: float, expected: NoiseArray, sd: NoiseArray) -> NoiseArray:
    from scipy import special

    return expected + special.ndtri(share) * sd


def log_normal(observed: NoiseArray, expected: NoiseArray, sd: NoiseArray) -> NoiseArray:
    """`expected` is the median, and `sd` that of the logarithm."""
    logs = normal(np.log(observed), np.log(expected), sd) - np.log(observed)
    return np.where(observed > 0, logs, -np.inf)


def draw_log_normal(random: Generator, expected: NoiseArray, sd: NoiseArray) -> NoiseArray:
    return np.maximum(expected, 0) * np.exp(random.normal(np.zeros_like(expected), sd))


def log_normal_quantile(share: float, expected: NoiseArray, sd: NoiseArray) -> NoiseArray:
    return np.maximum(expected, 0) * np.exp(normal_quantile(share, np.zeros(()), sd))
