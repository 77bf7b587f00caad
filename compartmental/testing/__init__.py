"""A conformance kit: check any backend against what it declares. It needs no test framework."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from compartmental.errors import CompartmentalError, suggest
from compartmental.plugin.contract import Backend
from compartmental.plugin.registry import discover
from compartmental.testing import accuracy_checks, contract_checks, feature_checks
from compartmental.testing.trial import NotApplicable, Trial

__all__ = ["CHECKS", "Report", "check_backend", "installed_backends"]

_CHECKS = {
    check.__name__: check
    for module in (contract_checks, accuracy_checks, feature_checks)
    for check in module.CHECKS
}
CHECKS = tuple(_CHECKS)
"""The names of the checks."""


@dataclass
class Report:
    """What `check_backend` did. Print it to read it."""

    passed: list[str] = field(default_factory=list)
    """The checks that ran and passed."""
    skipped: dict[str, str] = field(default_factory=dict)
    """The checks that do not apply to the backend, each with the reason."""

    def __str__(self) -> str:
        skipped = "".join(f"\nskipped {name}: {why}" for name, why in self.skipped.items())
        return f"passed: {', '.join(self.passed) or 'none'}{skipped}"


def installed_backends() -> dict[str, Backend]:
    """Find the backends of all installed plug-ins.

    Returns:
        Each backend by its name.
    """
    return discover().backends


def check_backend(backend: Backend | str, check: str | None = None, /, **options: Any) -> Report:
    """Check a backend against the contract, and against exact values for all that it declares.

    Args:
        backend: A `Backend`, which need not be installed, or the name of an installed one.
        check: One of `CHECKS`; by default all of them.
        **options: Options for each run, unless a check needs a value of its own. With them, a
            backend that is not `exact` must be within 3%. More `runs` detect smaller errors.

    Returns:
        The checks that passed, and those that were skipped because they do not apply.

    Raises:
        AssertionError: If any check fails. Its message lists every failure.
    """
    if check and check not in CHECKS:
        raise CompartmentalError(f"there is no check '{check}'", suggest(check, CHECKS, "checks"))
    trial = Trial(discover().backend(backend) if isinstance(backend, str) else backend, options)
    report = Report()
    failures = {}
    for name in [check] if check else CHECKS:
        try:
            _CHECKS[name](trial)
        except NotApplicable as reason:
            report.skipped[name] = str(reason)
        except Exception as error:
            error.add_note(f"in the check '{name}': {_CHECKS[name].__doc__}")
            failures[name] = error
        else:
            report.passed.append(name)
    if failures:
        raise AssertionError(_verdict(trial, failures)) from next(iter(failures.values()))
    return report


def _verdict(trial: Trial, failures: dict[str, Exception]) -> str:
    """The message: each distinct error with the checks that raised it, then the likely causes."""
    checks: dict[str, list[str]] = {}
    for name, error in failures.items():
        checks.setdefault(f"{type(error).__name__}: {error}", []).append(name)
    lines = [f"'{trial.backend.name}' does not conform:"]
    lines += [f"- {', '.join(names)}: {error}" for error, names in checks.items()]
    features = [name.replace("_", "-") for name in failures]
    if "decay" in failures and feature_checks.leaves_stale_rates(trial):
        lines.append("Its step leaves rates that do not fit the states: end it with `refresh`.")
    elif set(features) <= set(trial.backend.supports):
        lines.append(f"If it cannot honour {' or '.join(features)}, take that out of `supports`.")
    return "\n".join(lines)
