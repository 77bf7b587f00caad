"""Write a waiting time whose stages differ as two reactions, each with a rate for every stage.

The reaction of the file loses its `stages`, so that people can leave by it from any stage. A second
reaction, `#progress name`, takes them from each stage to the next. Both have the written rate times
a constant for the stage, so every backend runs them as it runs Erlang stages.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from compartmental.compiler.passes.stages import stage_loops
from compartmental.expressions.tree import Ref, multiply, over
from compartmental.spec.definition import Definition, Entries, Quantity


def progress_reaction(name: str) -> str:
    """The reaction that moves people on through the stages of another."""
    return f"#progress {name}"


def without_waiting_times(definition: Definition) -> Definition:
    """The same model, in which every entry of `stages` is a number of stages with equal rates."""
    if not definition.waiting_times:
        return definition
    loops = stage_loops(definition)
    parameters = dict(definition.parameters)
    reactions = dict(definition.reactions)
    stages = dict(definition.stages)
    for name, waiting_time in definition.waiting_times.items():
        chosen = waiting_time.chosen
        reaction = reactions[name]
        if chosen is None or chosen.is_erlang or reaction.source is None:
            continue
        # Another stratum may have more stages, and whoever comes from there keeps their stage.
        loop = loops[reaction.source.name]
        padding = (0, loop.size - chosen.stages)
        out = np.pad(chosen.out, padding, mode="edge")
        onward = np.pad(chosen.onward, padding) / chosen.stages  # `split` multiplies it back
        for own, role, rates in ((name, "out", out), (progress_reaction(name), "onward", onward)):
            parameters[f"#{role} {name}"] = Quantity((loop,), Entries(rates))
            factor = Ref(f"#{role} {name}", (over(loop),))
            reactions[own] = replace(reaction, rate=multiply(factor, reaction.rate))
        stages[progress_reaction(name)] = stages.pop(name)
    return replace(
        definition, parameters=parameters, reactions=reactions, stages=stages, waiting_times={}
    )
