"""Write a compartmental model once; solve it, simulate it and analyse it exactly."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from compartmental.errors import CompartmentalError, CompartmentalWarning

if TYPE_CHECKING:
    from compartmental.analysis.equilibrium import equilibrium
    from compartmental.analysis.markov.chain import MarkovChain, markov_chain
    from compartmental.analysis.outbreak import outbreak_probability
    from compartmental.analysis.reproduction import reproduction_number
    from compartmental.fitting.api import fit
    from compartmental.fitting.backtests.run import backtest
    from compartmental.fitting.likelihood import log_likelihood
    from compartmental.loading import load
    from compartmental.plots.result.figure import plot
    from compartmental.results.files import long_table
    from compartmental.running import run
    from compartmental.spec.model import Model, loads
    from compartmental.studies.run import study
    from compartmental.workflow.series.result import series

# Each name is imported on first use, so that the command line starts quickly.
_HOMES = {
    "MarkovChain": "analysis.markov.chain",
    "Model": "spec.model",
    "backtest": "fitting.backtests.run",
    "equilibrium": "analysis.equilibrium",
    "fit": "fitting.api",
    "load": "loading",
    "loads": "spec.model",
    "log_likelihood": "fitting.likelihood",
    "long_table": "results.files",
    "markov_chain": "analysis.markov.chain",
    "outbreak_probability": "analysis.outbreak",
    "plot": "plots.result.figure",
    "reproduction_number": "analysis.reproduction",
    "run": "running",
    "series": "workflow.series.result",
    "study": "studies.run",
}

__all__ = [
    "CompartmentalError",
    "CompartmentalWarning",
    "MarkovChain",
    "Model",
    "backtest",
    "equilibrium",
    "fit",
    "load",
    "loads",
    "log_likelihood",
    "long_table",
    "markov_chain",
    "outbreak_probability",
    "plot",
    "reproduction_number",
    "run",
    "series",
    "study",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("compartmental-models")
    if name not in _HOMES:
        raise AttributeError(f"module 'compartmental' has no attribute '{name}'")
    with import_module("compartmental.interrupts").safe_interrupts():
        return getattr(import_module(f"compartmental.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
