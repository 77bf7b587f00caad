"""The source of the functions that run a model's phases, forwards and backwards."""

from __future__ import annotations

from compartmental.compiler.codegen.reverse import PhaseWriter
from compartmental.compiler.phases.instructions import Phase, Product
from compartmental.compiler.phases.model import Phases


class PhaseSource:
    """Writes the functions. The layout must have been arranged with `Phases.in_velocity` first."""

    def __init__(self, phases: Phases) -> None:
        self.phases = phases
        self.n_local = sum(phases.layout.blocks[name].size for name in phases.in_velocity)
        """The length of each of the two local arrays."""
        self._entries: dict[Product, int] = {}

    def logged(self, numbered: list[Phase], backwards: bool) -> str:
        """A function that runs the phase of the number `slot`. `table[0]` is the end of the log."""
        lines = ["def function(f, g, table, slot):", "    p = table[0]"]
        for number, phase in enumerate(numbered):
            writer = PhaseWriter(self.phases.layout, self.phases.active, (), self._entries)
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
        n_states, n_local = self.phases.n_states, self.n_local
        start = [
            f"    w = local_array({n_local}, spare)",
            "    w[0] = t",
            f"    for i in range({n_states}):",
            "        w[1 + i] = x[i]",
            *self._local_lines(backwards=False),
        ]
        lines = [
            "@kernel(inline=True)",
            "def velocity(f, spare, t, x, k):",
            *start,
            f"    for i in range({n_states}):",
            f"        k[i] = w[{1 + n_states} + i]",
            "@kernel(inline=True)",
            "def pull_back(f, g, spare, t, x, k, out):",
            *start,
            f"    v = local_array({n_local}, advanced(spare, {n_local}))",
            f"    for i in range({n_local}):",
            "        v[i] = -0.0",
            f"    for i in range({n_states}):",
            f"        v[{1 + n_states} + i] = k[i]",
            *self._local_lines(backwards=True),
            f"    for i in range({n_states}):",
            "        out[i] = v[1 + i]",
            "    return v[0]",
        ]
        return "\n".join([*lines, ""])

    def _local_lines(self, backwards: bool) -> list[str]:
        phases = self.phases
        writer = PhaseWriter(phases.layout, phases.active, set(phases.in_velocity), self._entries)
        writer.emitter.depth = 1
        if backwards:
            writer.emitter.prefix = "a"
            writer.backward(phases.velocity)
        else:
            writer.forward(phases.velocity)
        return writer.lines
