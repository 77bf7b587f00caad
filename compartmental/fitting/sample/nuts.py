"""Tune and run chains of the No-U-Turn sampler, whose transitions are in `native.inference`.

The chains start from the Laplace approximation, in the coordinates of its whitening. The warm-up
has several rounds. After each, one metric and one step size are fitted to all the chains together.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.fitting.diagnostics import evenly_spaced
from compartmental.fitting.laplace.approximation import Approximation
from compartmental.fitting.laplace.whitening import Whitening, fit_whitening
from compartmental.fitting.sample.metric import Metric, fit_metric
from compartmental.fitting.target import FitTarget
from compartmental.fitting.work import Data
from compartmental.native.inference.nuts import (
    MOST_DOUBLINGS,
    STATISTICS,
    ChainState,
    SamplerMaps,
    transition,
)
from compartmental.plugin.method import FitSettings, Inference

_METRIC_ROUNDS = (40, 60)
"""The steps in each round of warm-up that ends with a new metric."""
_TUNING_STEPS = 40
"""The steps in a round that tunes only the step size."""
_TRANSIENT_STEPS = 10
_ACCEPTANCE_RATE = 0.9
"""The step size is tuned to this."""
_REDUCTIONS = (0.7, 0.7, 0.5, 0.5)
"""The factors on the step size, one for each time that too many transitions diverge."""
_MOST_DIVERGENT = 0.002
"""The share of the transitions that may diverge without a warning."""
_SHORTEST_CHUNK = 100


class NutsSampler:
    """A `chains.Sampler`. Its `steps` do not count the warm-up, which `warm_up` runs."""

    most_steps = 5000

    def __init__(
        self, target: FitTarget, approximation: Approximation, settings: FitSettings
    ) -> None:
        self.target = target
        self.settings = settings
        root = approximation.root
        self.whitening = fit_whitening(target, approximation.mode.point, root @ root.T)
        self.metric = Metric.identity(len(root))
        self.step_size = 0.5 * len(root) ** -0.25
        self.reductions = list(_REDUCTIONS)
        self.steps = 0
        self.rounds = 0
        """How many times the chains have been extended, which keeps their seeds distinct."""
        self.gradients = 0
        self.too_stiff = 0
        self.whitened = self._starts(approximation)
        """The current state of each chain."""
        self.chunks: list[Data] = []

    def _starts(self, approximation: Approximation) -> Array:
        """Draws of the approximation, moved to each mode in turn and kept where they are likely."""
        size = len(self.target.keys)
        modes = np.array([approximation.mode.point, *(x for x, _ in approximation.rivals)])
        modes = modes[np.arange(self.settings.chains) % len(modes)]
        centres = self.whitening.whitened(self.target, modes)
        lowest = self.target.gradient(modes)[0] - 20 - 5 * size
        moves = np.random.default_rng(self.settings.seed).standard_normal(centres.shape)
        for _ in range(60):
            logs = self.target.gradient(self.whitening.points(self.target, centres + moves))[0]
            if (logs > lowest).all():
                break
            moves[~(logs > lowest)] *= 0.7
        return np.asarray(centres + moves)

    def warm_up(self, longest_useful: float = math.inf) -> bool:
        """Tune the metric and the step size.

        Returns:
            False if it gave up, because the mean length of a trajectory passed `longest_useful`.
        """
        draws = gradients = np.zeros((self.settings.chains, 0, len(self.target.keys)))
        for steps in _METRIC_ROUNDS:
            found = self._run(steps, is_tuning=True)
            if found["n_steps"][:, steps // 2 :].mean() > longest_useful:
                return False
            draws = np.concatenate([draws, found["whitened"]], axis=1)
            gradients = np.concatenate([gradients, found["gradients"]], axis=1)
            self.metric = fit_metric(draws[:, _TRANSIENT_STEPS:], gradients[:, _TRANSIENT_STEPS:])
        self._run(_TUNING_STEPS, is_tuning=True)
        return True

    def next_chunk(self, share: float) -> int:
        """At first enough for `draws`, and then a little more than the diagnostics ask for."""
        if not self.steps:
            return max(-(-self.settings.draws // self.settings.chains), _SHORTEST_CHUNK)
        return int(self.steps * np.clip(1.1 / max(share, 1e-9) - 1, 0.2, 2))

    def advance(self, steps: int, later: int) -> None:
        """If too many transitions diverge, the step size is reduced to follow a sharper curvature.

        The earliest chunks with larger steps then count as warm-up, until few enough of the
        remaining transitions are divergent.
        """
        wanted = self.steps + steps
        allowed = _MOST_DIVERGENT * wanted * self.settings.chains
        while self.steps < wanted:
            count = min(wanted - self.steps, max(_SHORTEST_CHUNK, self.steps // 5))
            chunk = self._run(count, is_tuning=False, later=later)
            del chunk["gradients"]
            chunk["step_size"] = np.full(chunk["lp"].shape, self.step_size)
            self.chunks.append(chunk)
            self.steps += count
            recent = self._joined("diverging")[self._joined("step_size") == self.step_size]
            if self.reductions and recent.sum() > max(_MOST_DIVERGENT * recent.size, 1):
                self.step_size *= self.reductions.pop(0)
            while (
                self.chunks
                and self.chunks[0]["step_size"][0, 0] > self.step_size
                and self._joined("diverging").sum() > allowed
            ):
                self.steps -= self.chunks.pop(0)["lp"].shape[1]

    def result(self, count: int) -> Inference:
        kept = evenly_spaced(self.steps, count)
        whitened = self._joined("whitened")[:, kept]
        points = self.whitening.points(self.target, whitened.reshape(-1, whitened.shape[-1]))
        statistics = {name: self._joined(name)[:, kept] for name in (*STATISTICS, "step_size")}
        for name, kind in (("n_steps", int), ("tree_depth", int), ("diverging", bool)):
            statistics[name] = statistics[name].astype(kind)
        record = {
            "sampler": "NUTS",
            "steps": self.steps,
            "gradients": self.gradients,
            "step_size": self.step_size,
            "divergences": int(self._joined("diverging").sum()),
        }
        draws = self.target.values(points).reshape(whitened.shape)
        return Inference(draws=draws, sample_stats=statistics, record={"sampling": record})

    def is_long_enough(self) -> bool:
        return True

    def warn(self) -> None:
        """Warn the target of what R-hat and the effective sample size cannot show."""
        if self._diverges():
            diverging = self._joined("diverging")
            message = (
                f"{diverging.sum():,.0f} of {diverging.size:,} transitions diverged, so the draws "
                "may miss a part of the posterior"
            )
            remedy = (
                "The density changes abruptly somewhere, or the model cannot be run there. Rule "
                "that region out with bounds or priors, or tighten the backend's tolerance."
            )
            self.target.warn("divergences", message, remedy)
        if self.too_stiff:
            message = (
                f"the sampler left out {self.too_stiff:,} points at which the model was too stiff "
                "to be differentiated"
            )
            self.target.warn("too-stiff", message, "Rule out the fastest rates with bounds.")

    def _diverges(self) -> bool:
        diverging = self._joined("diverging")
        return bool(diverging.sum() > _MOST_DIVERGENT * diverging.size)

    def _joined(self, name: str) -> Array:
        return np.concatenate([chunk[name] for chunk in self.chunks], axis=1)

    def _run(self, steps: int, is_tuning: bool, later: int = 20) -> Data:
        """Extend every chain. Return the arrays of `nuts_steps`, with the chain as first axis."""
        self.rounds += 1
        common = {
            "whitening": vars(self.whitening),
            "metric": vars(self.metric),
            "step_size": self.step_size,
            "steps": steps,
            "is_tuning": is_tuning,
        }
        tasks = [
            common | {"start": start, "seed": [self.settings.seed, chain, self.rounds]}
            for chain, start in enumerate(self.whitened)
        ]
        results = self.target.work.map(nuts_steps, self.target, tasks, later=later)
        found = {name: np.array([each[name] for each in results]) for name in results[0]}
        self.whitened = found["whitened"][:, -1]
        self.gradients += int(found["n_steps"].sum())
        if is_tuning:
            self.step_size = float(np.exp(np.log(found["step_size"]).mean()))
        else:
            self.too_stiff += int(found["too_stiff"].sum())
        return found


class NutsChain:
    """One chain in native code."""

    def __init__(
        self, target: FitTarget, whitening: Whitening, metric: Metric, seed: Sequence[int]
    ) -> None:
        size = len(target.keys)
        self.random = np.random.default_rng(seed)
        scratch = ("whitened", "offsets", "means", "precisions", "adjoints")
        arrays = vars(whitening) | vars(metric) | {name: np.zeros(size) for name in scratch}
        maps = SamplerMaps(**{name: np.ascontiguousarray(each) for name, each in arrays.items()})
        prior = target.traced_prior
        dispersions = prior.recorder.tape(whitening.log_dispersions(target, prior.known))
        self.state = ChainState(
            position=np.zeros(size),
            gradient=np.zeros(size),
            momentum=np.zeros(size),
            statistics=np.zeros(len(STATISTICS)),
            stream=self.random.integers(1, 2**64, 4, np.uint64),
            positions=np.zeros((3, size)),
            gradients=np.zeros((3, size)),
            momenta=np.zeros((2, size)),
            first_momenta=np.zeros((MOST_DOUBLINGS + 2, size)),
            last_momenta=np.zeros((MOST_DOUBLINGS + 2, size)),
            momentum_sums=np.zeros((MOST_DOUBLINGS + 2, size)),
        )
        self.density = target.density
        self._arguments = (
            maps,
            dispersions,
            self.density.tape,
            self.density.likelihood,
            self.state,
        )

    def move_to(self, position: Array) -> float:
        """Put the chain at a position, and return the log-density there."""
        self.state.position[:] = position
        transition(*self._arguments, 0.0, 0)
        return float(self.state.statistics[0])

    def step(self, step_size: float) -> None:
        self.random.standard_normal(out=self.state.momentum)
        transition(*self._arguments, step_size, MOST_DOUBLINGS)


def nuts_steps(
    target: FitTarget,
    *,
    whitening: Data,
    metric: Data,
    start: Array,
    step_size: float,
    steps: int,
    is_tuning: bool,
    seed: Sequence[int],
) -> Data:
    """Advance one chain from the whitened coordinates `start`.

    If it `is_tuning`, the step size adapts by stochastic approximation.

    Returns:
        By step: the `whitened` coordinates, their `gradients`, and each of `STATISTICS`. Also the
        tuned `step_size`, and the number of points that were `too_stiff`.
    """
    linear = Metric(**metric)
    chain = NutsChain(target, Whitening(**whitening), linear, seed)
    chain.move_to(linear.positions(start))
    too_stiff_before = chain.density.too_stiff
    positions = np.empty((steps, len(start)))
    gradients = np.empty((steps, len(start)))
    statistics = np.empty((steps, len(STATISTICS)))
    log_step_sizes = np.full(steps + 1, math.log(step_size))
    accepted = STATISTICS.index("acceptance_rate")
    for step in range(steps):
        chain.step(math.exp(log_step_sizes[step]))
        positions[step] = chain.state.position
        gradients[step] = chain.state.gradient
        statistics[step] = chain.state.statistics
        if is_tuning:
            change = 2 * (statistics[step, accepted] - _ACCEPTANCE_RATE) / (step + 1) ** 0.5
            log_step_sizes[step + 1] = log_step_sizes[step] + change
    return dict(zip(STATISTICS, statistics.T, strict=True)) | {
        "whitened": linear.whitened(positions),
        "gradients": linear.whitened_gradients(gradients),
        "step_size": math.exp(log_step_sizes[steps // 2 :].mean()),
        "too_stiff": chain.density.too_stiff - too_stiff_before,
    }
