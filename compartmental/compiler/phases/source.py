"""The source of the functions that run a model's phases, forwards and backwards."""

from __future__ import annotations

from compartmental.compiler.phases.instructions import Phase
from compartmental.compiler.phases.model import Phases
from compartmental.compiler.phases.rates import BRANCHES, flow
from compartmental.compiler.phases.reverse import PhaseWriter, Storage
from compartmental.spec.definition import TIME


class PhaseSource:
    """Writes the functions. The frame must begin with the time and the states."""

    def __init__(self, phases: Phases) -> None:
        self.phases = phases
        self.n_local = 0
        """The length of `w` and `v`, the arrays for the intermediate values of the flows."""
        self._entries: dict[bytes, int] = {}
        self._local: dict[str, Storage] = {}
        blocks = phases.layout.blocks
        for name in phases.states:
            self._local[name] = Storage("x", "out", blocks[name].offset - 1)
            self._local[flow(name)] = Storage("k", "k", blocks[name].offset - 1)
        # The time comes last, so that the others are aligned.
        for name in reversed(phases.in_velocity):
            if name not in self._local:
                self._local[name] = Storage("w", "v", self.n_local)
                self.n_local += blocks[name].size

    def logged(self, numbered: list[Phase], backwards: bool) -> str:
        """A function that runs the phase of the number `slot`. `table[0]` is the end of the log."""
        lines = ["def function(f, g, table, slot):", "    p = table[0]"]
        for number, phase in enumerate(numbered):
            writer = PhaseWriter(self.phases.layout, self.phases.active, {}, self._entries)
            writer.emitter.depth = 2
            if backwards:
                writer.backward(phase)
            else:
                writer.forward(phase)
            if writer.lines:
                lines += [f"    if slot == {number}:", *writer.lines]
        return "\n".join([*lines, "    table[0] = p", ""])

    def velocity(self) -> str:
        """The kernels `velocity` and `pull_back` of `native.gradient.inlined`."""
        size, time = self.n_local, self._local[TIME].offset
        flows = {flow(name) for name in self.phases.states}
        intermediate = [
            each for each in self.phases.velocity if getattr(each, "target", "") not in flows
        ]
        start = [f"    w = local_array({size}, spare)", f"    w[{time}] = t"]
        lines = [
            "@kernel(inline=True)",
            "def velocity(f, spare, t, x, k):",
            *start,
            *self._local_lines([*self.phases.velocity, *self.phases.branches], backwards=False),
            f"    return w[{self._local[BRANCHES].offset}]",
            "@kernel(inline=True)",
            "def pull_back(f, g, spare, t, x, k, out):",
            *start,
            *self._local_lines(intermediate, backwards=False),
            f"    v = local_array({size}, advanced(spare, {size}))",
            f"    for i in range({size}):",
            "        v[i] = -0.0",
            f"    for i in range({self.phases.n_states}):",
            "        out[i] = -0.0",
            *self._local_lines(self.phases.velocity, backwards=True),
            f"    return v[{time}]",
        ]
        return "\n".join([*lines, ""])

    def _local_lines(self, phase: Phase, backwards: bool) -> list[str]:
        writer = PhaseWriter(self.phases.layout, self.phases.active, self._local, self._entries)
        writer.emitter.depth = 1
        if backwards:
            writer.emitter.prefix = "a"
            writer.backward(phase)
        else:
            writer.forward(phase)
        return writer.lines
