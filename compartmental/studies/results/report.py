"""What goes into a study's report."""

from __future__ import annotations

import json
import re

from compartmental.files.documents import to_yaml
from compartmental.plots.figures import report_style
from compartmental.plots.study import decisions, points, runs
from compartmental.plots.study.fan_charts import fan_charts
from compartmental.results.summary import Section
from compartmental.studies.definition import Study
from compartmental.studies.results.arrays import StudyResults
from compartmental.studies.results.dataset import all_versions
from compartmental.studies.results.failures import failures
from compartmental.studies.results.overview import answers, describe, overview
from compartmental.workflow.report.page import render

_MOST_ROWS, _ACROSS, _MOST_FAILURES = 60, 6, 20
_MEANINGS = {
    "final_size": "final_size is how many are ever infected.",
    "peak": "peak is the most who are infected at once, and peak_time is when.",
    "duration": "duration is the time until nobody is infected.",
}
_FIGURES = (
    runs.paths,
    runs.distributions,
    points.sweeps,
    points.differences,
    points.sensitivities,
)


@report_style()
def report(results: StudyResults) -> str:
    study = results.study
    model = study.scenarios[0].model
    return render(
        __package__,
        title=study.name,
        description=study.description,
        note=f"Model {model.name}. {describe(study)}.",
        study=study,
        failures=failures(results, _MOST_FAILURES),
        warnings=list(results.warnings)[:_MOST_FAILURES],
        answers=answers(results, _MOST_ROWS),
        decisions=[*decisions.trials(results), *decisions.cost_effectiveness(results)],
        tables=overview(results, _MOST_ROWS, _ACROSS),
        charts=list(fan_charts(results)),
        pictures=[picture for figures in _FIGURES for picture in figures(results)],
        model=model,
        meanings=[_MEANINGS[name] for name in results.headlines if name in _MEANINGS],
        scenarios=_scenarios(study),
        provenance=_provenance(results),
    )


def _scenarios(study: Study) -> dict[str, str]:
    """What each one changes. The document holds numbers as text, which YAML would quote."""
    return {
        each.name: re.sub(r"'([-+.\de]+)'", r"\1", to_yaml(each.changes)) if each.changes else ""
        for each in study.scenarios[:_MOST_ROWS]
        if each.name
    }


def _provenance(results: StudyResults) -> Section:
    study = results.study
    rows = []
    if study.is_random:
        rows.append(["seed", str(results.plan.seed)])
    if study.sample:
        rows.append(["sample", f"{study.draws:,} draws, {study.sample.method}"])
    for method in study.methods:
        options = (f"{k} = {json.dumps(v, default=str)[:200]}" for k, v in method.options.items())
        rows.append([method.name, ", ".join(options) or "default options"])
    rows.append(["versions", ", ".join(" ".join(each) for each in all_versions(study).items())])
    return Section([], rows)
