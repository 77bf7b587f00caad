"""Refuse a fit that its method cannot do, and warn of the keys that the method ignores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from compartmental.errors import CompartmentalError, warn
from compartmental.files.nodes import Node
from compartmental.fitting.likelihoods.base import Likelihood, as_noisy
from compartmental.fitting.unknowns import Unknown
from compartmental.plugin.method import FitSettings
from compartmental.spec.model import definition_of


def check_method(
    settings: FitSettings,
    likelihood: Likelihood,
    unknowns: Sequence[Unknown],
    fields: Mapping[str, Node],
) -> None:
    """`fields` holds the keys of the fit file, for the places of the messages."""
    method = likelihood.solver.registry.methods[settings.method]
    if likelihood.is_noisy and not method.accepts_noise:
        fields["method"].fail(
            f"the method '{method.name}' cannot use the noisy likelihood of a particle filter",
            "Use `method: posterior`, or another `backend`.",
        )
    if settings.is_posterior:
        if not settings.intervals:
            fields["intervals"].fail("a posterior always has intervals", "Remove `intervals`.")
        return
    remedy = "Use `method: posterior`" + ("." if likelihood.is_noisy else " or `method: laplace`.")
    for each in unknowns:
        if each.is_latent:
            what = "follows a walk" if each.walk else "has a prior that reads other unknowns"
            message = f"'{each.target}' {what}, which `method: {method.name}` cannot estimate"
            raise CompartmentalError(message, remedy, each.place)
    if method.name == "maximum-likelihood":
        _check_maximum_likelihood(likelihood, unknowns, fields)


def _check_maximum_likelihood(
    likelihood: Likelihood, unknowns: Sequence[Unknown], fields: Mapping[str, Node]
) -> None:
    for each in unknowns:
        if not each.is_bounded:
            raise CompartmentalError(
                f"maximum likelihood ignores the prior of '{each.key}', so it needs finite bounds",
                "Add `method: posterior`, or give `between`.",
                each.place,
            )
        if likelihood.is_noisy and not as_noisy(likelihood).can_walk([each.key]):
            raise CompartmentalError(
                f"iterated filtering cannot estimate '{each.key}', which cannot differ by particle",
                "Estimate a plain parameter or `reporting` instead, or use `method: posterior`.",
                each.place,
            )
    for each in {each.place: each for each in unknowns if each.prior}.values():
        message = f"maximum likelihood takes no account of the prior of '{each.key}'"
        warn(message, "Add `method: posterior`, or remove the prior.", each.place)
    if likelihood.is_noisy and definition_of(likelihood.model).starts_at_equilibrium:
        warn(
            "iterated filtering seeks the equilibrium of every particle in every pass, which can "
            "take hours",
            "Use `method: posterior`, which seeks one for each filter, or write the initial counts "
            "as formulas.",
            fields["backend"].place if "backend" in fields else None,
        )
