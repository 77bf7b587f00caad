"""Refuse a study whose results could not fit in memory or on a disk."""

from __future__ import annotations

import math

import numpy as np

from compartmental.files.nodes import Node
from compartmental.memory import machine_memory
from compartmental.studies.definition import Study

BYTES_A_VALUE = 160
"""For one outcome at one point: its mean, spread and differences, in the arrays and the tables."""
_BYTES_A_RUN = 64
"""For one outcome of one run, while the runs of a point are compared and sorted."""
_MOST_STORED = 1e12
"""The limit on the bytes that the journal holds for all the runs."""


def check_size(study: Study, max_points: int, fields: dict[str, Node]) -> None:
    node = fields.get("sweep") or fields.get("sample") or fields["model"]
    if study.points > max_points:
        node.fail(
            f"the study has {study.points:,} points, over the limit of {max_points:,}",
            "Use fewer values or draws, or raise the limit with `max_points`.",
        )
    outcomes = max(len(scope.columns) for scope in study.scopes.values())
    cells = sum(
        len(study.periods[name][0]) * math.prod(loop.size for loop in series.loops)
        for name, series in study.series.items()
    )
    needed = BYTES_A_VALUE * study.points * (outcomes + len(study.varied))
    needed += BYTES_A_VALUE * study.points // study.draws * cells * len(study.quantiles)
    grids = [method.times(study.model) for method in study.methods if method.keeps_paths]
    if not all(np.array_equal(grids[0], grid) for grid in grids):
        node.fail(
            "the backends that keep their paths have different output times",
            "Give `until`, `step` or `times` once, under `options`.",
        )
    if grids:
        needed += 3 * 8 * study.points * len(grids[0]) * len(study.model.compartments)
    require_room(needed, f"the results of {study.points:,} points", node)
    _check_runs(study, outcomes, cells, fields.get("options") or fields.get("backend") or node)


def require_room(needed: float, what: str, node: Node) -> None:
    if needed > machine_memory():
        node.fail(
            f"{what} would take about {needed / 1e9:,.3g} GB, more memory than this machine has",
            "Use fewer values or draws, or split the study.",
        )


def _check_runs(study: Study, outcomes: int, cells: int, node: Node) -> None:
    """The outcomes of a point's runs are in memory together, and those of all runs are stored."""
    for method in study.methods:
        if (needed := _BYTES_A_RUN * method.runs * outcomes) > machine_memory():
            node.fail(
                f"the outcomes of {method.runs:,} runs on '{method.name}' would take about "
                f"{needed / 1e9:,.0f} GB, more memory than this machine has",
                "Lower `runs`.",
            )
    runs = study.points // len(study.methods) * sum(method.runs for method in study.methods)
    if (stored := 8 * runs * (outcomes + cells)) > _MOST_STORED:
        node.fail(
            f"the study has {runs:,} runs in all, whose results would take about "
            f"{stored / 1e9:,.0f} GB of disk, over the limit of {_MOST_STORED / 1e9:,.0f} GB",
            "Lower `runs`, or use fewer values or draws.",
        )
