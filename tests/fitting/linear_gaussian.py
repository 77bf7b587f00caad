"""A hand-written gradient for observations that are linear in the unknowns, with normal noise.

It lets the samplers be tested without compiling the gradient of a model. The fit itself checks at
its draws that this likelihood equals that of the file.
"""

from dataclasses import dataclass

import numpy as np
from numba import types
from scipy import stats

from compartmental.fitting.likelihoods.deterministic import PathLikelihood
from compartmental.native import FloatRows, Floats, Record, address_of
from compartmental.native.jit.pointers import record_reader


@dataclass(frozen=True)
class Workspace(Record):
    design: FloatRows
    seen: Floats
    constant: float
    exhausted: Floats


workspace_at = record_reader(Workspace)


def log_likelihood(values, out, address, unused):
    work = workspace_at(address)
    rows, size = work.design.shape
    for k in range(size):
        out[k] = 0.0
    out[size] = work.constant
    for row in range(rows):
        residual = work.seen[row]
        for k in range(size):
            residual -= work.design[row, k] * values[k]
        out[size] -= residual * residual / 2
        for k in range(size):
            out[k] += residual * work.design[row, k]


@dataclass
class LinearGradient:
    design: np.ndarray
    seen: np.ndarray
    sd: np.ndarray

    def __call__(self, values):
        residuals = self.seen - self.design @ values
        return stats.norm.logpdf(residuals, 0, self.sd).sum(), residuals / self.sd**2 @ self.design

    def native(self):
        constant = stats.norm.logpdf(0, 0, self.sd).sum()
        design = np.ascontiguousarray(self.design / self.sd[:, None])
        workspace = Workspace(design, self.seen / self.sd, constant, np.zeros(1))
        return address_of(log_likelihood, types.int64), workspace


def use_linear_gradient(monkeypatch, columns, seen, sd):
    """`columns` has, for each key that the rows depend on, its coefficient in each row."""
    seen = np.array(seen, float)

    def differentiate(self, keys):
        design = np.array([columns.get(key, 0 * seen) for key in keys], float).T
        return LinearGradient(design, seen, sd * np.ones(len(seen)))

    monkeypatch.setattr(PathLikelihood, "differentiate", differentiate)
