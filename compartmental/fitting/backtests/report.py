"""The report of a backtest."""

from __future__ import annotations

from compartmental.fitting.backtests.results import BacktestResults
from compartmental.fitting.read.fit_file import Setup
from compartmental.plots.figures import report_style
from compartmental.plots.fit.backtest import backtest_pictures
from compartmental.results.provenance import versions
from compartmental.workflow.report.page import render

SCORES_NOTE = (
    "WIS is the weighted interval score, in the units of the series; lower is better. The baseline "
    "repeats the last value, so a ratio below 1 beats it. Horizon 0 is the first row ahead."
)


def describe(results: BacktestResults) -> str:
    """The size of the backtest, in a line."""
    plan = results.plan
    dates = f"{len(plan.dates):,} dates from {plan.dates[0]} to {plan.dates[-1]}"
    if len(plan.dates) == 1:
        dates = plan.dates[0]
    places = f", for {len(plan.members):,} values of '{results.key}'" if results.key else ""
    return f"{len(results.scores):,} scored forecasts, made as of {dates}{places}"


def report(results: BacktestResults, example: Setup) -> str:
    """`example` is any one of the fits."""
    opened, scores = results.plan.opened, results.scores
    description = opened.document.entries.get("description")
    by_horizon = results.summary("horizon")
    by_horizon.notes.append(SCORES_NOTE)
    has_strata = scores["series"].str.contains("[", regex=False).any()
    place = results.key or ("series" if has_strata else "")
    with report_style():
        forecasts, *others = backtest_pictures(results)
        return render(
            __package__,
            title=f"Backtest of {example.name}",
            description=description.plain() if description else "",
            note=f"{describe(results)}.",
            warnings=results.warnings(),
            by_horizon=by_horizon,
            by_place=results.summary(place) if place else None,
            forecasts=forecasts,
            pictures=others,
            seed=example.settings.seed,
            versions=versions(),
            source=opened.text,
        )
