"""What a deterministic backend declares so that fits can differentiate its paths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """How a backend steps through time. The core then compiles those steps with their adjoint.

    Attributes:
        method: `euler` and `rk4` take steps that end at the multiples of `dt` and at each event or
            jump. `dop853` is adaptive, and stands for any method that solves the ODE to `rtol`.
        dt: The step of a fixed-step method.
        rtol: The relative error that is allowed in an adaptive step.
        atol: The count under which errors are ignored. By default it follows the initial counts.
        max_steps: The most adaptive steps in one solution.
    """

    method: Literal["euler", "rk4", "dop853"]
    dt: float | None = None
    rtol: float = 1e-9
    atol: float | None = None
    max_steps: int = 1_000_000

    def __post_init__(self) -> None:
        if (self.dt is None) != (self.method == "dop853"):
            raise ValueError("give `dt` for `euler` and `rk4`, and only for those")
