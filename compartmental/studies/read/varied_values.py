"""Warn of swept or sampled values that make a model mislead."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from compartmental.spec.advice.changes import advise_on_cases
from compartmental.spec.model import definition_of
from compartmental.studies.definition import Study
from compartmental.studies.read.sample import draw
from compartmental.studies.read.scenarios import target

_MOST_AXES_CHECKED = 6
_DRAWS_CHECKED = 32


def warn_of_varied_values(study: Study) -> None:
    """Give the warnings of `with_values` once, for the corners of the sweep and for the sample."""
    if not study.varied or len(study.sweep) > _MOST_AXES_CHECKED:
        return
    ends = (np.unique([values.min(), values.max()]) for values in study.sweep.values())
    count = min(study.draws, _DRAWS_CHECKED)
    drawn = (
        draw(replace(study.sample, draws=count, method="latin-hypercube"), 0)
        if study.sample
        else {}
    )
    *corners, rows = np.meshgrid(*ends, np.arange(count))
    cases = {key: each.ravel() for key, each in zip(study.sweep, corners, strict=True)}
    cases |= {key: each[rows.ravel()] for key, each in drawn.items()}
    for scenario in study.scenarios:
        own = {key: each for key, each in cases.items() if target(scenario.model, key)}
        advise_on_cases(definition_of(scenario.model), own)
