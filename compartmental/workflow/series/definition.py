"""A series, and its values along recorded paths."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from compartmental.errors import CompartmentalError, Place, warn
from compartmental.expressions.evaluation import Array
from compartmental.expressions.tree import ONE, Expr, Loop
from compartmental.plugin.noise import Noise
from compartmental.spec.model import Model, definition_of
from compartmental.times import SAME_TIME
from compartmental.workflow.series.delays import NO_DELAY, Delay, merged, positions
from compartmental.workflow.series.recorded import RecordedPaths, counting

EXPECTED = "expected"
_MOST_PERIODS = 1_000_000
_SAME_LENGTH = 1e-6


@dataclass(frozen=True)
class Series:
    """Its methods take `ends`, the times of its values. An incidence also needs `starts`."""

    name: str
    label: str
    """What it shows, in words."""
    loops: tuple[Loop, ...]
    formula: Expr
    """A prevalence, or a weighted sum of reactions' counts."""
    is_incidence: bool
    reporting: Expr = ONE
    delay: Delay = NO_DELAY
    stay: Delay | None = None
    """With it, the series is not those reported in a period, but those who have not yet left."""
    every: float | None = None
    noise: str = ""
    noise_parameters: dict[str, Expr] = field(default_factory=dict)

    @property
    def formulas(self) -> list[Expr]:
        """Those that may read a parameter that changes, which `watching` must then record."""
        return [self.reporting, *self.noise_parameters.values()] + [self.formula] * (
            not self.is_incidence
        )

    @property
    def has_periods(self) -> bool:
        return self.is_incidence and self.stay is None

    def strata(self, model: Model) -> dict[str, list[str]]:
        """The labels along each of its dimensions. A repeated one is `town`, then `town_2`."""
        strata = {}
        for k, loop in enumerate(self.loops):
            repeat = 1 + sum(other.dimension == loop.dimension for other in self.loops[:k])
            dim = loop.dimension + f"_{repeat}" * (repeat > 1)
            strata[dim] = list(model.dimensions[loop.dimension])
        return strata

    def periods(self, output: Array, step: float | None = None) -> tuple[Array, Array]:
        """`ends` and `starts`: at each `every` up to the last output time, or else at those.

        `step` is their spacing, unless they were listed. A last period shorter than it is left out.
        """
        edges = output if output[0] == 0 or not self.has_periods else np.append(0.0, output)
        if step and self.has_periods and (np.diff(edges[-2:]) < step * (1 - _SAME_LENGTH)).any():
            edges = edges[:-1]
        if self.every:
            if output[-1] > _MOST_PERIODS * self.every:
                raise CompartmentalError(
                    f"the series '{self.name}' would have over {_MOST_PERIODS:,} values",
                    "Give it a longer `every`.",
                )
            count = int(output[-1] / self.every * (1 + SAME_TIME))
            multiples = [float(f"{k * self.every:.15g}") for k in range(count + 1)]
            edges = np.minimum(multiples, output[-1])
        return (edges[1:], edges[:-1]) if self.has_periods else (edges, edges)

    def warn_of_long_first_period(
        self, ends: Array, starts: Array, place: Place | None = None
    ) -> None:
        """Output times that begin late would make all that came before look like one report."""
        lengths = ends - starts
        if len(ends) > 2 and starts[0] == 0 and lengths[0] > 1.5 * lengths[1:].max():
            warn(
                f"the first value of '{self.name}' counts everything from time 0 to {ends[0]:g}, "
                f"and the next only a period of {lengths[1]:g}",
                "Give the series an `every`, or add earlier output `times`.",
                place,
            )

    def needs(self, ends: Array, starts: Array, dt: float | None = None) -> Array:
        """When to record the paths. `dt` is a backend's step, which an output would cut in two."""
        if not self.is_incidence:
            return ends
        if self.stay is None:
            return merged(ends, self.delay.needs(merged(ends, starts), dt))
        outer, inner = self._fixed_first(self.stay)
        return merged(ends, self.delay.needs(ends, dt), inner.needs(outer.needs(ends), dt))

    def _fixed_first(self, stay: Delay) -> tuple[Delay, Delay]:
        """The delay and the stay, a fixed one first: it only shifts the times of the other."""
        return (self.delay, stay) if self.delay.is_fixed else (stay, self.delay)

    def counted(self, counts: Array, grid: Array, ends: Array, starts: Array) -> Array:
        """An incidence before `reporting`, from `formula` by row, time of `grid` and strata."""
        reported = self.delay.reported(counts, grid, ends)
        if self.stay is None:
            return np.asarray(reported - self.delay.reported(counts, grid, starts))
        outer, inner = self._fixed_first(self.stay)
        times = merged(outer.needs(ends))
        left = outer.reported(inner.reported(counts, grid, times), times, ends)
        return np.asarray(reported - left)

    def expected(self, paths: RecordedPaths, ends: Array, starts: Array) -> Array:
        """By row, time and strata. `reporting` is read at the time of each value."""
        at = positions(paths.times, ends)
        if self.is_incidence:
            counts = paths.of(self.formula, self.loops, scope=counting(definition_of(paths.model)))
            values = self.counted(counts, paths.times, ends, starts)
        else:
            values = paths.of(self.formula, self.loops, at)
        if self.reporting == ONE:
            return values
        return np.asarray(values * paths.of(self.reporting, self.loops, at))

    def drawn(
        self,
        noise: Noise,
        expected: Array,
        paths: RecordedPaths,
        ends: Array,
        seed: int,
        runs: Array,
    ) -> Array:
        """The values with noise. Each row has a stream that only the seed and its run decide."""
        at, more = positions(paths.times, ends), dict(self.noise_parameters)
        more |= {"reporting": self.reporting} if "reporting" in noise.parameters else {}
        values = np.empty(expected.shape)
        parameters = {name: np.empty(expected.shape) for name in more}
        is_free = not definition_of(paths.model).quantity(EXPECTED)
        for name, formula in more.items():
            for stratum in np.ndindex(expected.shape[2:]):
                own = {EXPECTED: expected[:, :, *stratum]} if is_free else {}
                whole = paths.of(formula, self.loops, at, None, **own)
                parameters[name][:, :, *stratum] = whole[:, :, *stratum]
        # Differences of large running totals can leave an empty period just under 0.
        expected = np.where((expected < 0) & (expected > -1e-6), 0, expected)
        for row, run in enumerate(runs.tolist()):
            random = np.random.default_rng([seed, run, *self.name.encode()])
            try:
                values[row] = noise.draw(
                    random, expected[row], **{k: v[row] for k, v in parameters.items()}
                )
            except ValueError:
                raise CompartmentalError(
                    f"the series '{self.name}' cannot have {noise.name} noise where its values go "
                    f"from {expected[row].min():.6g} to {expected[row].max():.6g}",
                    "Check that its values and the noise's parameters are in range.",
                ) from None
        return values
