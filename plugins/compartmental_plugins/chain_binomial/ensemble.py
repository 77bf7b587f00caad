"""The stepper of `chain-binomial`, which takes its runs in blocks."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from compartmental.native import (
    Integers,
    Results,
    Run,
    Runs,
    Stepper,
    TriggerWatch,
    private,
    system_of,
)
from compartmental.plugin import Network
from compartmental_plugins.chain_binomial.block import Block, simulate
from compartmental_plugins.chain_binomial.options import ChainBinomialOptions
from compartmental_plugins.chain_binomial.plan import MODEL, READ, make_plan
from compartmental_plugins.chain_binomial.sampler_rows import LANES

_MOST_CELLS = 2**17
"""Runs are started in batches of about this many numbers, which stay in the processor's cache."""


class BlockStepper(Stepper):
    together = LANES

    def __init__(self, network: Network, options: ChainBinomialOptions) -> None:
        events, steps = options.max_events, options.max_steps
        super().__init__(network, options, None, max_events=events, max_steps=steps)
        TriggerWatch.of(network)  # it adds code to the system
        self._system, self._threads = system_of(network), threading.local()
        self._plan = make_plan(network, self._system, options)

    def advance(self, runs: Runs, until: float) -> None:
        self.require_can_advance(runs, until)
        go_on, target = self._on_this_thread()
        target.times[0] = until
        go_on(target, runs.rows, -1, 0, np.zeros(2, np.int64))

    def fill(self, results: Results, first: int, last: int, control: Integers) -> None:
        frame, options, lanes = self.network.frame(whole=True), self.options, self._plan.lanes
        batch = max(_MOST_CELLS // len(frame) // lanes, 1) * lanes
        go_on = self._on_this_thread()[0]
        for start in range(first, last, batch):
            part = slice(start, min(start + batch, last))
            frames = results.frames[part]
            if not len(frames):
                frames = np.broadcast_to(frame, (part.stop - start, len(frame)))
            runs = self.start(frames, options.seed or 0, options.first_run + start)
            go_on(results, runs.rows, start, start - first, control)
            if control[0]:
                return
            for row in runs.failed.nonzero()[0].tolist():
                raise self.error(runs, row, options.first_run + start + row)
            results.peak[part], results.peak_time[part], results.duration[part] = runs.rows.T[:3]

    def _on_this_thread(self) -> tuple[Callable[..., None], Results]:
        """`simulate` with this thread's memory, and results that hold an `advance`'s one time."""
        if not hasattr(self._threads, "own"):
            plan, nothing = self._plan, np.zeros((0, 0))
            lanes = private(plan.size)
            rows = lanes.ctypes.data + 8 * np.array([READ, MODEL, plan.inputs, plan.rates])
            block = Block(lanes, np.append(rows, 8 * plan.stride))
            run = Run.of(self._system, self.options.until or math.inf)
            target = Results(nothing, np.zeros(1), nothing, nothing, nothing, *np.zeros((3, 0)))
            watch = TriggerWatch.of(self.network)
            self._threads.own = partial(simulate, self._system, run, plan, block, watch), target
        own: tuple[Callable[..., None], Results] = self._threads.own
        return own
