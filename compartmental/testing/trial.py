"""One backend under test, and how close its answers must be."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from compartmental.compiler.features import AnyFeature
from compartmental.plugin.contract import Backend
from compartmental.plugin.registry import Registry
from compartmental.running import Job, option_names, prepare
from compartmental.spec.model import Model, loads

if TYPE_CHECKING:
    from xarray import Dataset

RUNS = 2000
_STANDARD_ERRORS = 4.5  # a false alarm about once in 150,000 comparisons
_EXACT, _APPROXIMATE = 1e-5, 0.03
_FINE_STEP = 1 / 256


class NotApplicable(Exception):
    """A check does not apply to this backend, for the reason given."""


def require(holds: object, complaint: str) -> None:
    """An `assert` that `python -O` keeps."""
    if not holds:
        raise AssertionError(complaint)


def skip_unless(applies: object, reason: str) -> None:
    if not applies:
        raise NotApplicable(reason)


@dataclass(frozen=True)
class Trial:
    backend: Backend
    options: dict[str, Any]

    def needs_output_over_time(self, *features: AnyFeature) -> None:
        """Skip the check unless the backend has output over time, and these features."""
        for feature in features:
            skip_unless(feature in self.backend.supports, f"it does not support `{feature}`")
        skip_unless(self.backend.gives != "size-law", "it has no output over time")

    def job(self, model: Model | str, **options: Any) -> Job:
        """Prepare a run, leaving out the kit's options that the backend does not take."""
        backend = self.backend
        usual: dict[str, Any] = {"runs": RUNS, "seed": 1, "until": 2, "step": 1}
        usual |= {} if backend.exact else {"dt": _FINE_STEP}
        taken = {*option_names(backend), *self.options}
        values = {k: v for k, v in (usual | self.options | options).items() if k in taken}
        registry = Registry({backend.name: backend}, origins={backend.name: ""})
        return prepare(
            loads(model) if isinstance(model, str) else model, backend.name, values, registry
        )

    def run(self, model: Model | str, **options: Any) -> Dataset:
        return self.job(model, **options).run()

    def expect(self, what: str, got: ArrayLike, wanted: ArrayLike, error: ArrayLike = 0) -> None:
        """Require `got` to be close to `wanted`. `error` is its standard error, if it has one."""
        slack = (_EXACT if self.backend.exact else _APPROXIMATE) * np.abs(wanted) + 1e-7
        close = np.abs(np.subtract(got, wanted)) <= slack + _STANDARD_ERRORS * np.asarray(error)
        require(np.all(close), f"{what} is {np.asarray(got)}, and should be {np.asarray(wanted)}")

    def expect_mean(self, result: Dataset, name: str, wanted: ArrayLike) -> None:
        """Check the mean of `name` at the last output time."""
        values = result[f"{name}_mean" if self.backend.gives == "moments" else name]
        values = values.isel(time=-1, missing_dims="ignore")
        error: ArrayLike = 0
        if "run" in values.dims:
            error = values.std("run").values / np.sqrt(values.sizes["run"])
            values = values.mean("run", skipna=False)
        self.expect(f"the mean of {name}", values.values, wanted, error)

    def expect_sd(self, result: Dataset, name: str, wanted: float) -> None:
        """Check the sd, at the last output time, of a count that is close to normal."""
        if self.backend.gives == "moments":
            self.expect(f"the sd of {name}", result[f"{name}_sd"].values[-1], wanted)
        elif self.backend.stochastic:
            sd = result[name].isel(time=-1).values.std(ddof=1)
            self.expect(f"the sd of {name}", sd, wanted, wanted / np.sqrt(2 * result.sizes["run"]))

    def expect_cdf(self, result: Dataset, name: str, at_most: dict[float, float]) -> None:
        """Check the CDF, where `at_most` gives P(name <= x). The thin tails are skipped."""
        sample = result[name].values
        for x, probability in at_most.items():
            if 0.02 < probability < 0.98:
                error = np.sqrt(probability * (1 - probability) / len(sample))
                self.expect(f"P({name} <= {x})", np.mean(sample <= x), probability, error)
