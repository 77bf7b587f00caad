"""The options of `ode`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from compartmental import CompartmentalError
from compartmental.plugin import PathOptions, option

DEFAULT_RTOL = 1e-9
MethodName = Literal["auto", "rk4", "LSODA", "BDF", "Radau", "DOP853", "RK45", "RK23"]


@dataclass(frozen=True, kw_only=True)
class OdeOptions(PathOptions):
    method: MethodName = option("auto", "The integrator: `auto`, `rk4` or one of SciPy's.")
    rtol: float | None = option(None, "The relative error of a step.", least=1e-13, most=0.1)
    atol: float | None = option(None, "The count under which errors are ignored.", above=0)
    dt: float | None = option(None, "The step of `rk4`.", above=0)
    max_steps: int = option(1_000_000, "The most steps in one solution.", least=1, most=2**53)

    def __post_init__(self) -> None:
        if self.method != "rk4":
            if self.dt is not None:
                raise CompartmentalError(
                    f"the method '{self.method}' chooses its own steps, and has no use for `dt`",
                    "For fixed steps set `method` to `rk4`. `step` is the spacing of the output.",
                )
        elif self.rtol is not None or self.atol is not None:
            raise CompartmentalError(
                "the method 'rk4' takes fixed steps, and has no use for `rtol` or `atol`",
                "Leave them out; a smaller `dt` gives a smaller error.",
            )
        elif self.dt is None:
            raise CompartmentalError(
                "the method 'rk4' needs `dt`", "Give a step well under the model's shortest wait."
            )
