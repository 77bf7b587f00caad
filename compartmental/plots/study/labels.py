"""The names of outcomes, scenarios and backends in figures."""

from __future__ import annotations

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from compartmental.plots.axes import COLOURS, date_axis, label

if TYPE_CHECKING:
    from compartmental.studies.definition import Study

MOST_COLOURS = len(COLOURS)
TAILS = (0.025, 0.975)
_TITLES = {"peak_time": "time of the peak"}


def outcome_label(name: str) -> str:
    return label(_TITLES.get(name, name.replace("_", " ")))


def time_axis(ax: Axes, study: Study) -> None:
    """Label the horizontal axis as time, with dates if the model has a calendar."""
    ax.set_xlabel("time")
    if study.model.start:
        date_axis(ax, study.model.start)


def group_label(study: Study, method: int, scenario: int) -> str:
    name = study.scenarios[scenario].name
    backend = study.methods[method].name if len(study.methods) > 1 or not name else ""
    return label(", ".join(filter(None, [name, backend])))
