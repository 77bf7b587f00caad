"""Draw the steps of random walks: for a forecast, and in the particles of a filter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartmental.compiler.network import Network, structure_of
from compartmental.expressions.evaluation import Array
from compartmental.fitting.priors.coordinates import Known, StepCoordinate
from compartmental.fitting.unknowns import Unknown
from compartmental.spec.changes import settable
from compartmental.spec.model import definition_of
from compartmental.times import time_tolerance


def draw_step(step: Unknown, known: Known, random: np.random.Generator) -> Array:
    """One value of a step for each value in `known` of the step before it."""
    shares = random.random(np.shape(known[step.previous]))
    return np.asarray(StepCoordinate(step).quantile(shares, known))


@dataclass(frozen=True)
class HiddenSteps:
    """The steps that each particle of a filter draws for itself: all but the first of each walk.

    They are stored in the particle's frame, so resampling copies the whole path so far.
    """

    unknowns: Sequence[Unknown]
    """All the unknowns of the fit, these steps among them."""

    @cached_property
    def steps(self) -> list[Unknown]:
        return sorted((each for each in self.unknowns if each.previous), key=lambda x: x.time or 0)

    def slots(self, network: Network) -> dict[str, int]:
        """Where a frame holds each value of the walks."""
        blocks = structure_of(network).program.blocks
        slots = {}
        for each in self.unknowns:
            if each.walk:
                name, index = settable(definition_of(network.model), each.key)
                position = np.ravel_multi_index(index, blocks[name].shape)
                slots[each.key] = blocks[name].offset + int(position)
        return slots


class ParticleWalks:
    """Draws the hidden steps during one pass of a filter, each just before it is needed."""

    def __init__(
        self, hidden: HiddenSteps, slots: Mapping[str, int], values: Mapping[str, float], seed: int
    ) -> None:
        self.steps = hidden.steps
        self.slots = slots
        self.values = values
        self.random = np.random.default_rng([seed, 2])
        self.drawn = 0

    def draw_until(self, time: float, frames: Array) -> None:
        """Give each particle, which is a row of `frames`, the steps that begin by this time."""
        for step in self.steps[self.drawn :]:
            if (step.time or 0) > time + time_tolerance(time):
                return
            known = {**self.values, step.previous: frames[:, self.slots[step.previous]]}
            frames[:, self.slots[step.key]] = draw_step(step, known, self.random)
            self.drawn += 1

    def paths(self, frames: Array) -> Array:
        """By particle and step."""
        return frames[:, [self.slots[step.key] for step in self.steps]]
