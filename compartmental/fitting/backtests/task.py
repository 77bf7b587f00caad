"""One fit of a backtest and its forecast, as a task for any worker."""

from __future__ import annotations

import warnings
from dataclasses import asdict, dataclass, replace
from typing import cast

from compartmental.errors import CompartmentalError, CompartmentalWarning
from compartmental.fitting.backtests.plan import BacktestPlan, Refit
from compartmental.fitting.backtests.scores import baseline_quantiles
from compartmental.fitting.driver import estimate
from compartmental.fitting.likelihoods.base import as_noisy
from compartmental.fitting.likelihoods.series import SeriesLikelihood
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.results.hub import quantile_forecast
from compartmental.fitting.results.predictions import Predictions
from compartmental.plugin.registry import Registry
from compartmental.workflow.execution.tasks import TaskResult, explain


@dataclass(frozen=True)
class RefitTask:
    """It carries its rows of data, so a worker needs no file and cannot see a later row."""

    backend: str
    setup: Setup | None
    failure: str = ""
    """Why there is no `setup`."""
    reading_warnings: tuple[str, ...] = ()
    count = 1

    def perform(self, threads: int, registry: Registry) -> TaskResult:
        if self.setup is None:
            return TaskResult.failed(self, self.failure)
        likelihood = cast(SeriesLikelihood, self.setup.likelihood)
        if likelihood.is_noisy:
            as_noisy(likelihood).threads = threads
        elif hasattr(likelihood.options, "threads") and "threads" not in likelihood.solver.options:
            likelihood.options = replace(likelihood.options, threads=threads)
        setup, found = estimate(self.setup)
        forecasts = [quantile_forecast(each) for each in Predictions(setup, found).forecasts]
        return TaskResult(
            {
                "forecasts": [asdict(each) for each in forecasts],
                "baselines": [
                    baseline_quantiles(past.times, past.observed, len(forecast.ends))
                    for past, forecast in zip(likelihood.series, forecasts, strict=True)
                ],
                "start": setup.calendar and str(setup.calendar),
                "hub": setup.hub and asdict(setup.hub),
                "reading_warnings": self.reading_warnings,
                "fit_warnings": [(each.kind, str(each.problem)) for each in found.warnings],
            }
        )


def make_task(plan: BacktestPlan, refit: Refit, backend: str) -> RefitTask:
    """Read one fit. If that fails, the task reports why, and the other fits carry on."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CompartmentalWarning)
        try:
            setup = plan.read(refit)
        except CompartmentalError as error:
            place = error.problems[0].place
            return RefitTask(
                backend, None, f"{place}: {explain(error)}" if place else explain(error)
            )
    ours = [str(each.message) for each in caught if each.category is CompartmentalWarning]
    return RefitTask(backend, setup, reading_warnings=tuple(ours))
