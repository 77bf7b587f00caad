"""Run Markov chains in chunks, until they agree and hold enough information."""

from __future__ import annotations

from typing import Protocol

from compartmental.fitting.diagnostics import diagnose, share_reached
from compartmental.plugin.method import FitSettings, Inference
from compartmental.progress import steady_progress

_DRAWS_PER_EFFECTIVE_DRAW = 5
"""The diagnostics use at least this many draws for each of `ess`, so thinning cannot limit them."""


class Sampler(Protocol):
    """Several independent Markov chains, which can be extended."""

    steps: int
    """The number of steps that each chain has taken."""
    most_steps: int
    """The limit on `steps` if the file has no `max_iterations`."""

    def next_chunk(self, share: float) -> int:
        """How many more steps to take, given the share of the target that has been reached."""

    def advance(self, steps: int, later: int) -> None:
        """Extend every chain. `later` is about how many tasks will follow."""

    def result(self, count: int) -> Inference:
        """Up to `count` draws of each chain, without the warm-up."""

    def is_long_enough(self) -> bool:
        """Whether the chains are long enough for their diagnostics to be trusted."""


def run_chains(sampler: Sampler, settings: FitSettings) -> Inference:
    """Sample until every unknown meets the target in `settings`, or the steps run out."""
    most = max(settings.max_iterations or sampler.most_steps, 12)
    count = -(-max(settings.draws, _DRAWS_PER_EFFECTIVE_DRAW * settings.ess) // settings.chains)
    share = 0.0
    with steady_progress("sampling", 1) as report:
        while True:
            steps = min(sampler.next_chunk(share), most - sampler.steps)
            sampler.advance(steps, later=int(10 * settings.chains * (1 - min(share, 1))))
            result = sampler.result(count)
            if sampler.steps >= most:
                return result
            assert result.draws is not None
            share = share_reached(diagnose(result.draws), settings)
            if share >= 1 and sampler.is_long_enough():
                return result
            report(min(max(share, sampler.steps / most), 1))
