"""The points and searches that gave no result, each named by its settings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.studies.results.arrays import StudyResults


@dataclass
class Failure:
    title: str
    examples: list[tuple[str, str]]
    """The settings of the first few, each with its cause."""
    count: int
    everywhere: bool

    def text(self) -> str:
        lines = [f"  {settings}: {why}" for settings, why in self.examples]
        if more := self.count - len(lines):
            lines.append(f"  and {more:,} more")
        return "\n".join([self.title, *lines])


def failures(results: StudyResults, most: int = 3) -> list[Failure]:
    study = results.study
    found = []
    groups = [("points failed", results.errors, study.points, study.grid, "")]
    for name, each in results.found.items():
        what = f"searches for '{name}' failed"
        groups.append((what, each.errors, int(each.searched.sum()), each.grid, each.search.vary))
    for what, errors, total, grid, vary in groups:
        if count := len(failed := np.argwhere(errors != "")):
            settings = {k: v for k, v in results.settings(grid).items() if k != vary}
            examples = [
                (_name(results, settings, *point), errors[tuple(point)]) for point in failed[:most]
            ]
            found.append(Failure(f"{count:,} of {total:,} {what}", examples, count, count == total))
    for goal in study.optimisations:
        optima = results.optima[goal.name]
        examples = [
            (", ".join(study.group_labels(group, goal.bounds)), each.error)
            for group, each in optima.items()
            if each.error
        ]
        if count := len(examples):
            title = f"{count:,} of {len(optima):,} searches for '{goal.name}' failed"
            found.append(Failure(title, examples[:most], count, count == len(optima)))
    return found


def _name(
    results: StudyResults, settings: dict[str, Array], method: int, scenario: int, case: int
) -> str:
    study = results.study
    parts = [study.methods[method].name]
    if name := study.scenarios[scenario].name:
        parts.append(f"scenario '{name}'")
    if study.sample:
        parts.append(f"draw {case % study.draws}")
    values = {key: each[scenario, case] for key, each in settings.items()}
    return ", ".join(
        parts
        + [
            f"{k} = {study.shown(k, v) if k in study.dated else f'{v:.9g}'}"
            for k, v in values.items()
            if not np.isnan(v)
        ]
    )
