"""Let one of SciPy's integrators take the steps, in the form that the driver inspects."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import integrate, sparse

from compartmental.native import Floats, System, system_of
from compartmental.plugin import Network, require_memory
from compartmental_plugins.ode import workspace
from compartmental_plugins.ode.options import OdeOptions
from compartmental_plugins.ode.rhs import jacobian_rows, trial_rhs
from compartmental_plugins.ode.switching import Conditions
from compartmental_plugins.ode.workspace import DEGREE, NEXT, NOW, OdeWorkspace, Scalars

_RTOL = 1e-10
"""Tighter than the native default, because multistep methods pile up more error."""
_NATIVE_STEPS = 50
_LARGEST_DENSE = 200
_COLUMNS_AT_ONCE = 128

_NODES = (1 - np.cos(np.pi * np.arange(1, DEGREE + 1) / DEGREE)) / 2
_FACTORS = np.where(np.arange(DEGREE) % 2, 1 - _NODES[:, None], _NODES[:, None])
_TO_TERMS = np.linalg.inv(np.cumprod(_FACTORS, axis=1))


class Integrator:
    def __init__(
        self,
        network: Network,
        work: OdeWorkspace,
        ode: Scalars,
        conditions: Conditions | None,
        options: OdeOptions,
    ) -> None:
        self.work, self.ode, self.conditions, self.options = work, ode, conditions, options
        self.y, self.k = work.y[:, : work.size], work.k[:, : work.size]
        self.name: str = options.method
        if self.name == "auto":
            self.name = "LSODA" if work.size <= _LARGEST_DENSE else "BDF"
        self.is_implicit = self.name in ("LSODA", "BDF", "Radau")
        self.system: System = system_of(network, tangent=self.is_implicit)
        self.is_dense = self.name == "LSODA" or work.size <= _LARGEST_DENSE
        if self.is_implicit and self.is_dense:
            remedy = "The methods `BDF` and `Radau` keep it sparse."
            require_memory(24.0 * work.size**2, options.max_memory, "the Jacobian", remedy)
        self.solver: Any = None
        self.finite = True

    def step(self) -> None:
        """Take one step. Where SciPy cannot, the native method takes the next few: it either gets
        past the trouble or finds what to tell the user."""
        ode = self.ode
        self.finite = True
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            if ode["is_cut"]:
                self._start()
            try:
                self.solver.step()
            except (ValueError, RuntimeError):  # a matrix that is not finite, or singular
                self.finite = False
            if self.finite and self.solver.status != "failed" and self._store_step():
                ode["phase"] = workspace.STEPPED
                ode["is_cut"] = False
                ode["is_dense"] = True
            else:
                ode["native_steps"] = _NATIVE_STEPS

    def _start(self) -> None:
        ode = self.ode
        y = self.y[NOW]
        scale = self.work.scale[: self.work.size]
        t = float(ode["t"])
        end = float(ode["end"])
        rtol = self.options.rtol or _RTOL
        h = min(ode["h"], end - t)
        scale += np.where(y == 0, rtol * 1e-3 * h * np.abs(self.k[workspace.FIRST]), 0)
        self.solver = getattr(integrate, self.name)(
            self._derivative,
            t,
            y.copy(),
            end,
            rtol=rtol,
            atol=scale,  # SciPy keeps this very array, which the driver keeps up to date
            first_step=min(max(1e-4 * h, 1e-13 * t), end - t),
            **({"jac": self._jacobian} if self.is_implicit else {}),
        )

    def _store_step(self) -> bool:
        ode, solver = self.ode, self.solver
        h = solver.t - ode["t"]
        if not (h > 1e-14 * solver.t and np.isfinite(solver.y).all()):
            return False
        values = solver.dense_output()(ode["t"] + h * _NODES).T
        values[-1] = self.y[NEXT] = solver.y
        self.work.dense[:, : self.work.size] = _TO_TERMS @ (values - self.y[NOW])
        self._derivative(solver.t, solver.y)
        ode["reached"], ode["h"] = solver.t, h if solver.t < ode["end"] else max(h, ode["h"])
        return self.finite

    def _derivative(self, t: float, y: Floats) -> Floats:
        self.y[workspace.TRIAL] = y
        if trial_rhs(self.system, self.work, self.ode, self.conditions, float(t)):
            return self.k[workspace.LAST].copy()
        self.finite = False
        return np.zeros_like(y)

    def _jacobian(self, t: float, y: Floats) -> Any:
        self._derivative(t, y)
        system = self.system
        size = self.work.size
        change = np.zeros(system.size)
        parts = []
        for first in range(0, system.n_states, _COLUMNS_AT_ONCE):
            columns = np.empty((min(_COLUMNS_AT_ONCE, system.n_states - first), size))
            jacobian_rows(system, self.work, change, first, columns)
            parts.append(columns if self.is_dense else sparse.csr_array(columns))
        by_counts = (system.n_channels, size)
        if self.is_dense:
            return np.vstack([*parts, np.zeros(by_counts)]).T
        return sparse.vstack([*parts, sparse.csr_array(by_counts)], format="csr").T
