"""What a fit gives."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from compartmental.files.writing import write_text
from compartmental.fitting.estimate import Estimate
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.results import output, tables
from compartmental.fitting.results.derived import derive
from compartmental.fitting.results.ensemble import ensemble, has_ensemble
from compartmental.fitting.results.hub import hub_table, quantile_forecast
from compartmental.fitting.results.models import fitted_model, whole_model
from compartmental.fitting.results.posterior_file import write_posterior
from compartmental.fitting.results.predictions import PredictedRows, Predictions
from compartmental.fitting.results.report import plot_fit, report
from compartmental.plots.figures import save_figure
from compartmental.results.files import write_netcdf
from compartmental.spec.model import Model
from compartmental.workflow.output_folder import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """Estimates with their intervals, the fitted model, and the data beside what it expects.

    Attributes:
        estimates: By name: the values of highest likelihood, or a posterior's medians.
        intervals: By name: profile-likelihood intervals, or a posterior's central ones.
        log_likelihood: The log-likelihood at the estimates.
        aic: Twice the number of unknowns, minus twice `log_likelihood`.
        observations: The number of observations that were fitted.
        warnings: Reasons not to trust the fit, each with a `kind` and the `name` of any unknown.
    """

    def __init__(self, setup: Setup, found: Estimate) -> None:
        self._setup, self._found = setup, found
        self.estimates = found.estimates
        self.intervals = found.estimated_intervals
        self.log_likelihood = found.log_likelihood
        self.warnings = tuple(found.warnings)
        self.aic: float = found.aic
        self.observations: int = setup.likelihood.count

    @cached_property
    def model(self) -> Model:
        """The model with the estimates in it."""
        return fitted_model(self._setup, self._found.values)

    @cached_property
    def whole_model(self) -> Model:
        """`model` if its initial counts are integers, or else the nearest fit in which they are."""
        return whole_model(self._setup, self._found.values) or self.model

    @property
    def predictions(self) -> pd.DataFrame:
        """Each observation beside its expected value and the band for a new one."""
        return tables.predictions_table(self._setup, self._predictions.panels)

    @property
    def profiles(self) -> pd.DataFrame:
        """The points that were visited on the way to each interval."""
        return pd.DataFrame(self._found.profiles, columns=["name", "value", "log_likelihood"])

    @property
    def draws(self) -> pd.DataFrame | None:
        """A posterior's draws, chain after chain, with a column for each unknown; else None."""
        if not (draws := self._found.draws) or not self._setup.settings.is_posterior:
            return None
        return output.draws_table(draws, list(self.estimates))

    @property
    def forecast(self) -> pd.DataFrame | None:
        """Quantiles of the rows to come, as in forecast.csv; None if the file asks for none."""
        if not self._setup.forecast:
            return None
        return tables.quantile_table(self._setup, self._predictions.forecasts)

    @property
    def forecast_samples(self) -> pd.DataFrame | None:
        """Whole trajectories of the forecast; None unless the file gives their `samples`."""
        forecast = self._setup.forecast
        if not forecast or not forecast.samples:
            return None
        return tables.sample_table(self._setup, self._predictions.forecasts, forecast.samples)

    @property
    def nowcast(self) -> pd.DataFrame | None:
        """Quantiles of the final counts of the last rows; None if no series has `truncation`."""
        if not self._setup.has_nowcast:
            return None
        return tables.quantile_table(self._setup, self._predictions.nowcasts)

    @property
    def derived(self) -> pd.DataFrame | None:
        """Quantiles of each `derived` quantity over time; None if the file has none."""
        return tables.quantile_table(self._setup, self._derived) if self._setup.derived else None

    @property
    def weekday(self) -> pd.DataFrame | None:
        """The seven factors of each series with `weekday: estimate`; None if there is none."""
        return tables.weekday_table(self._setup, self._found)

    @property
    def hub(self) -> pd.DataFrame | None:
        """The forecast as a hubverse table, as in hub.csv; None if the file has no `hub`."""
        hub, calendar = self._setup.hub, self._setup.calendar
        if not hub or not calendar:
            return None
        return hub_table(hub, map(quantile_forecast, self._predictions.forecasts), calendar)

    def plot(self) -> Figure:
        """Draw the data against the fit, with any nowcast, forecast and derived quantities.

        Returns:
            A Matplotlib figure.
        """
        return plot_fit(self._predictions, self._derived, self.model)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the results.

        Args:
            folder: The output folder. Only files that an earlier fit wrote there are replaced.

        Returns:
            The files that were written.
        """
        setup, found = self._setup, self._found
        out = output.checked_folder(setup, folder)
        writers: dict[str, Callable[[Path], None]] = {
            "estimates.csv": partial(write_table, output.estimates_table(setup, found)),
            output.MODEL: partial(output.write_model, setup, self.model),
        }
        if self.whole_model is not self.model:
            writers[output.WHOLE_MODEL] = partial(output.write_model, setup, self.whole_model)
        writers["fit.png"] = partial(save_figure, self.plot())
        writers["predictions.csv"] = partial(write_table, self.predictions)
        if found.profiles:
            writers["profiles.csv"] = partial(write_table, self.profiles)
        if self.draws is not None:
            writers["draws.csv"] = partial(write_table, self.draws)
            writers["posterior.nc"] = partial(write_posterior, setup, found)
        if found.draws and found.forecast_keys:
            later = [key for key in found.draws.keys if key in found.forecast_keys]
            writers[output.LATER_STEPS] = partial(
                write_table, output.draws_table(found.draws, later)
            )
        if has_ensemble(setup, found):
            writers[output.ENSEMBLE] = partial(write_netcdf, ensemble(setup, found))
        for name, is_written in output.prediction_files(setup).items():
            if is_written:
                writers[name] = partial(write_table, getattr(self, name.removesuffix(".csv")))
        page = report(self._predictions, self._derived, self.model)
        writers["report.html"] = partial(write_text, text=page)
        writers[output.RECORD] = partial(output.write_record, setup, found)
        output.publish(out, writers)
        return [out.path / name for name in writers]

    @cached_property
    def _predictions(self) -> Predictions:
        return Predictions(self._setup, self._found)

    @cached_property
    def _derived(self) -> list[PredictedRows]:
        return derive(self._setup, self._found)

    def __repr__(self) -> str:
        shown = list(self.estimates.items())[:12]
        values = ", ".join(f"{name} = {value:.5g}" for name, value in shown)
        if len(shown) < len(self.estimates):
            values += ", ..."
        return f"<Fit {self._setup.name}: {values}; log-likelihood {self.log_likelihood:.3f}>"
