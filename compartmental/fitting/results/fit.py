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
from compartmental.fitting.likelihoods.base import Panel
from compartmental.fitting.read.fit_file import Setup
from compartmental.fitting.results import output
from compartmental.fitting.results.models import fitted_model, whole_model
from compartmental.fitting.results.predictions import (
    Simulated,
    forecast_table,
    panels_at_estimate,
    predictions_table,
    simulate,
)
from compartmental.fitting.results.report import plot_fit, report
from compartmental.plots.figures import save_figure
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
        self.estimates = found.values
        self.intervals = found.intervals
        self.log_likelihood = found.log_likelihood
        self.warnings = tuple(found.warnings)
        self.aic: float = found.aic
        self.observations: int = setup.likelihood.count

    @cached_property
    def model(self) -> Model:
        """The model with the estimates in it."""
        return fitted_model(self._setup, self.estimates)

    @cached_property
    def whole_model(self) -> Model:
        """`model` if its initial counts are integers, or else the nearest fit in which they are."""
        return whole_model(self._setup, self.estimates) or self.model

    @property
    def predictions(self) -> pd.DataFrame:
        """Each observation beside its expected value and the band for a new one."""
        return predictions_table(self._setup, self._panels)

    @property
    def profiles(self) -> pd.DataFrame:
        """The points that were visited on the way to each interval."""
        return pd.DataFrame(self._found.profiles, columns=["name", "value", "log_likelihood"])

    @property
    def draws(self) -> pd.DataFrame | None:
        """A posterior's draws, chain after chain, with a column for each unknown; else None."""
        if not (draws := self._found.draws) or not self._setup.settings.is_posterior:
            return None
        return pd.DataFrame(draws.rows, columns=list(draws.keys))

    @property
    def forecast(self) -> pd.DataFrame | None:
        """Quantiles of the rows to come, as in forecast.csv; None if the file asks for none."""
        return forecast_table(self._setup, self._simulated) if self._setup.forecast else None

    def plot(self) -> Figure:
        """Draw the data against the fit, with the band and any forecast.

        Returns:
            A Matplotlib figure.
        """
        forecasts = self._simulated if self._setup.forecast else []
        return plot_fit(self._setup, self.model, self._panels, forecasts)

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
            writers["posterior.nc"] = partial(output.write_posterior, found)
        if setup.forecast:
            writers["forecast.csv"] = partial(write_table, self.forecast)
        page = report(
            setup, found, self.model, self._panels, self._simulated if setup.forecast else []
        )
        writers["report.html"] = partial(write_text, text=page)
        writers[output.RECORD] = partial(output.write_record, setup, found)
        output.publish(out, writers)
        return [out.path / name for name in writers]

    @cached_property
    def _simulated(self) -> list[Simulated]:
        return simulate(self._setup, self._found)

    @cached_property
    def _panels(self) -> list[Panel]:
        panels = panels_at_estimate(self._setup, self._found)
        return panels or [each.panel(self._setup.settings.level) for each in self._simulated]

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.5g}" for name, value in self.estimates.items())
        return f"<Fit {self._setup.name}: {values}; log-likelihood {self.log_likelihood:.3f}>"
