"""The stepper of `chain-binomial`, which takes its runs in blocks."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from compartmental.native import Integers, Results, Runs, Stepper, system_of
from compartmental.native._bundled import private
from compartmental.plugin import Network
from compartmental_plugins.chain_binomial.block import BlockMemory, simulate
from compartmental_plugins.chain_binomial.options import ChainBinomialOptions
from compartmental_plugins.chain_binomial.plan import MODEL, READ, StepPlan, make_plan
from compartmental_plugins.chain_binomial.sampler_rows import LANES

_MOST_CELLS = 2**17
"""Runs are started in batches of about this many numbers, which stay in the processor's cache."""


class BlockStepper(Stepper):
    _runs_at_once = LANES

    def __init__(self, network: Network, options: ChainBinomialOptions) -> None:
        plan = self._plan = make_plan(network, system_of(network), options)
        limits: dict[str, Any] = {"max_events": options.max_events, "max_steps": options.max_steps}
        super().__init__(network, options, None, partial(_block, plan), **limits)

    def advance(self, runs: Runs, until: float) -> None:
        self._require_can_advance(runs, until)
        target = self._thread_memory(runs.frames).target
        target.times[0] = until
        self._simulate(target, runs, -1, 0, np.zeros(2, np.int64))

    def _fill(self, results: Results, first: int, last: int, control: Integers) -> None:
        frame = self.network.frame(whole=True, compact=True)
        options = self.options
        lanes = self._plan.lanes
        batch = max(_MOST_CELLS // max(len(frame), results.frames.shape[1]) // lanes, 1) * lanes
        for start in range(first, last, batch):
            part = slice(start, min(start + batch, last))
            frames = results.frames[part]
            if not len(frames):
                frames = np.broadcast_to(frame, (part.stop - start, len(frame)))
            runs = self.start(frames, options.seed or 0, options.first_run + start)
            self._simulate(results, runs, start, start - first, control)
            if control[0]:
                return
            if runs.failed.any():
                row = int(runs.failed.argmax())
                raise self.error(runs, row, options.first_run + start + row)
            results.peak[part], results.peak_time[part], results.duration[part] = runs.rows.T[:3]

    def _simulate(
        self, results: Results, runs: Runs, first: int, done: int, control: Integers
    ) -> None:
        own: Any = self._thread_memory(runs.frames)
        simulate(
            own.system,
            own.run,
            self._plan,
            own.workspace,
            own.watch,
            results,
            runs.rows,
            first,
            done,
            control,
        )


def _block(plan: StepPlan) -> BlockMemory:
    lanes = private(plan.size)
    rows = lanes.ctypes.data + 8 * np.array([READ, MODEL, plan.inputs, plan.rates])
    return BlockMemory(lanes, np.append(rows, 8 * plan.stride))
