"""Read a distribution of `scipy.stats` from a file: a prior, a sampled value or a delay."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from scipy import special

from compartmental.errors import suggest
from compartmental.files.nodes import Node
from compartmental.spec.numbers import read_number
from compartmental.workflow.opening import require_keys

EXAMPLE = "{distribution: uniform, low: 0.1, high: 0.3}"
BY_MOMENTS = ("gamma", "lognorm", "weibull_min", "norm")
"""The families that can be given by `mean` and `sd`."""
_OTHER_NAMES = {
    "normal": "norm",
    "lognormal": "lognorm",
    "triangular": "triang",
    "exponential": "expon",
    "binomial": "binom",
    "weibull": "weibull_min",
}


@dataclass(frozen=True)
class WrittenDistribution:
    """A distribution whose keys have been checked, but whose values have not been read."""

    key: str
    """The name of whatever has this distribution, for messages."""
    name: str
    """The name of the family in `scipy.stats`."""
    arguments: dict[str, Node]
    node: Node

    def frozen(self, values: Mapping[str, float]) -> Any:
        """The SciPy distribution with these values of `arguments`, or an error if it has none."""
        try:
            with warnings.catch_warnings(action="ignore"):
                distribution = scipy_family(self.name)(**scipy_arguments(self.name, values))
                is_valid = np.isfinite(distribution.ppf([0.25, 0.75])).all()
        except (ValueError, TypeError, ArithmeticError, RuntimeError):
            is_valid = False
        if "sd" in values:
            is_valid = is_valid and values["sd"] > 0 and (self.name == "norm" or values["mean"] > 0)
            remedy = "`sd` must be above 0, and so must `mean` unless the distribution is norm."
        else:
            remedy = (
                "`high` must be above `low`, and `scale` above 0; "
                f"the manual of scipy.stats.{self.name} gives the range of each."
            )
        if not is_valid:
            self.node.fail(f"{self.name} cannot take these values for '{self.key}'", remedy)
        return distribution


def read_distribution(key: str, node: Node, start: date | None = None) -> Any:
    """Read a distribution whose arguments are numbers, or dates counted from `start`.

    Returns:
        The frozen SciPy distribution.
    """
    written = read_written_distribution(key, node)
    arguments = written.arguments.items()
    return written.frozen({name: read_number(each, f"`{name}`", start) for name, each in arguments})


def read_written_distribution(key: str, node: Node) -> WrittenDistribution:
    """Check the family and the keys of a distribution. The caller reads the values."""
    from scipy import stats

    what = f"the distribution of '{key}'"
    entries = node.as_mapping(what).entries
    require_keys(node, entries, ("distribution",), f"'{key}'", EXAMPLE)
    name = entries["distribution"].as_text("`distribution`")
    kinds = stats.rv_continuous | stats.rv_discrete
    families = {each: family for each, family in vars(stats).items() if isinstance(family, kinds)}
    if name not in families:
        entries["distribution"].fail(
            f"scipy.stats has no distribution called '{name}'",
            suggest(_OTHER_NAMES.get(name.lower(), name), families, "distributions"),
        )
    family = families[name]
    required = tuple(family.shapes.replace(",", " ").split()) if family.shapes else ()
    optional = ("loc", "scale") if isinstance(family, stats.rv_continuous) else ("loc",)
    if entries.keys() & {"mean", "sd"}:
        _check_moments(name, node, entries, (*required, *optional))
        allowed = required = ("mean", "sd")
    elif name == "uniform" and not entries.keys() & {"loc", "scale"}:
        allowed = required = ("low", "high")
    else:
        allowed = (*required, *optional)
    arguments = dict(node.as_fields(what, ("distribution", *allowed)))
    example = ", ".join(f"{argument}: ..." for argument in required)
    require_keys(node, arguments, required, what, f"{{distribution: {name}, {example}}}")
    del arguments["distribution"]
    return WrittenDistribution(key, name, arguments, node)


def _check_moments(
    name: str, node: Node, entries: Mapping[str, Node], scipy_keys: tuple[str, ...]
) -> None:
    listed = ", ".join(f"`{key}`" for key in scipy_keys)
    if name not in BY_MOMENTS:
        node.fail(
            f"{name} does not take `mean` and `sd`",
            f"Give its arguments in SciPy ({listed}), or use one of: {', '.join(BY_MOMENTS)}.",
        )
    if mixed := [key for key in scipy_keys if key in entries]:
        entries[mixed[0]].fail(
            f"`{mixed[0]}` cannot be combined with `mean` or `sd`",
            f"Give either `mean` and `sd`, or the arguments in SciPy ({listed}).",
        )


def scipy_family(name: str) -> Any:
    from scipy import stats

    return getattr(stats, name)


def scipy_arguments(name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Convert `mean` and `sd`, or `low` and `high`, to the arguments that SciPy takes.

    The values may be numbers, arrays, or any objects that support NumPy's functions.
    """
    if name == "uniform" and "low" in values:
        return {"loc": values["low"], "scale": values["high"] - values["low"]}
    if "sd" not in values:
        return dict(values)
    mean, sd = values["mean"], values["sd"]
    if name == "norm":
        return {"loc": mean, "scale": sd}
    variation = np.divide(sd, mean)
    if name == "gamma":
        return {"a": 1 / (variation * variation), "scale": sd * variation}
    log_ratio = np.log1p(variation * variation)  # log(E[X²] / E[X]²)
    if name == "lognorm":
        return {"s": np.sqrt(log_ratio), "scale": mean * np.exp(-0.5 * log_ratio)}
    inverse_shape = _weibull_inverse_shape(log_ratio)
    return {"c": 1 / inverse_shape, "scale": mean * np.exp(-special.gammaln(1 + inverse_shape))}


def _weibull_inverse_shape(log_ratio: Any) -> Any:
    """Solve log Γ(1 + 2y) - 2 log Γ(1 + y) = `log_ratio` for y.

    This is Newton's method on logarithmic axes, with a derivative that is within 4% of the true
    one. A fixed number of iterations suffices, so the result can be differentiated.
    """
    y = np.sqrt(log_ratio) * (math.sqrt(6) / math.pi)
    for _ in range(10):
        reached = special.gammaln(1 + 2 * y) - 2 * special.gammaln(1 + y)
        y = y * np.exp(np.log(log_ratio / reached) / (1 + 1 / (1 + 1.3 * y)))
    return y
