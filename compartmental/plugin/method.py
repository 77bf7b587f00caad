"""Methods of inference: what a method is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from compartmental.expressions.evaluation import Array


class Target(Protocol):
    """The posterior density of a fit, which is all that a method needs to know about it.

    A *value* is an unknown in the units of the fit file. A *point* is a vector of unconstrained
    coordinates, one for each unknown, and every point maps to values within the bounds. Arrays of
    points or values have one row for each case, and one column for each of `names`.
    """

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the unknowns."""

    @property
    def is_noisy(self) -> bool:
        """Whether the likelihood is an unbiased Monte Carlo estimate, as in a particle filter.

        The random numbers depend on the point, so evaluating one point twice gives one result.
        """

    @property
    def has_gradient(self) -> bool:
        """Whether `gradient` is available."""

    def values(self, points: Array) -> Array:
        """Transform unconstrained `points`, with any leading axes.

        Returns:
            The values of the unknowns, in an array of the same shape.
        """

    def points(self, values: Array) -> Array:
        """Transform `values` of the unknowns, with any leading axes.

        Returns:
            The unconstrained points, in an array of the same shape.
        """

    def log_density(self, points: Array) -> Array:
        """Evaluate the posterior at each row of `points`. Many rows in one call may be faster.

        Returns:
            The sum of the log-likelihood, the log prior and the log Jacobian of the transform. It
            is -inf where the model cannot be run or the data are impossible.
        """

    def log_likelihood(self, points: Array) -> Array:
        """Evaluate the likelihood alone at each row of `points`.

        Returns:
            Its logarithm, with every constant.
        """

    def gradient(self, points: Array) -> tuple[Array, Array]:
        """Differentiate `log_density` exactly at each row of `points`.

        Returns:
            The log-densities, and their gradients with respect to the points.

        Raises:
            CompartmentalError: If `has_gradient` is false.
        """

    def draw_prior(self, count: int, seed: int) -> Array:
        """Make `count` independent draws from the prior, with random numbers chosen by `seed`.

        Returns:
            The draws, as points.
        """

    def starts(self, count: int, seed: int) -> Array:
        """Choose up to `count` starting points, with random numbers chosen by `seed`.

        Returns:
            Points with a finite density: the file's guess, then the best of some scattered points.

        Raises:
            CompartmentalError: If no such point is found. It names the data row that is the cause.
        """

    def warn(self, kind: str, message: str, remedy: str = "", name: str = "") -> None:
        """Add a warning to the fit. It is shown in the terminal and stored with the results.

        Args:
            kind: A short label with hyphens, such as `not-converged`.
            message: What is wrong, in lower case and without a full stop.
            remedy: What the user can do, in full sentences.
            name: The unknown that the warning is about, if it is about one.
        """


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The keys of a fit file that control its method. A method uses those that apply to it."""

    method: str = "maximum-likelihood"
    """The name of the method."""
    is_posterior: bool = False
    """Whether the method gives draws. It is not a key: it follows from `method`."""
    seed: int = 0
    """The seed from which the method must derive all its random numbers."""
    starts: int = 5
    """The number of searches."""
    max_iterations: int | None = None
    """The limit on the steps of one search or chain. None leaves it to the method."""
    intervals: bool = True
    """Whether a method that gives estimates should also give intervals."""
    level: float = 0.95
    """The probability level of the intervals."""
    particles: int | None = None
    """The size of a particle filter, if the file gives one."""
    chains: int = 4
    """The number of independent Markov chains."""
    ess: int = 400
    """The effective sample size that each unknown should reach."""
    draws: int = 2000
    """The number of draws to store, in all chains together."""


@dataclass(frozen=True, kw_only=True)
class Inference:
    """The result of a method, as values and not as points. It has `draws` or `estimates`."""

    draws: Array | None = None
    """By chain, draw and unknown, with equal weights and without the warm-up. The fit computes
    medians, intervals and diagnostics from them, and thins them to the number in its file."""
    independent: bool = False
    """Whether the draws are independent, so that R-hat and the effective sample size are left out.
    """
    sample_stats: Mapping[str, Array] = field(default_factory=dict)
    """Arrays by chain and draw, for the group of that name in `posterior.nc`."""
    estimates: Array | None = None
    """The best value of each unknown."""
    intervals: Array | None = None
    """With `estimates`: a row for each unknown, with the lower and upper ends of its interval."""
    profiles: Sequence[tuple[str, float, float]] = ()
    """Rows for `profiles.csv`: a name, a value, and the highest log-likelihood with that value."""
    record: Mapping[str, Any] = field(default_factory=dict)
    """Further entries for `fit.json`."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """A way to estimate the unknowns of a fit. Only the first three fields are required."""

    name: str
    """What users write after `method:`."""
    summary: str
    """One line for `compartmental list`."""
    run: Callable[[Target, FitSettings], Inference]
    """`(target, settings)` gives the result."""
    gives: Literal["draws", "estimates"] = "draws"
    """Which of those two fields its `Inference` has."""
    accepts_noise: bool = False
    """Whether it is valid for a target that `is_noisy`. If not, such a fit is refused."""
    needs_gradient: bool = False
    """Whether a fit without a gradient is refused."""
