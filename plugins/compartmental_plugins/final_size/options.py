"""The options of `final-size`."""

from __future__ import annotations

from dataclasses import dataclass

from compartmental.plugin import Options, option


@dataclass(frozen=True, kw_only=True)
class FinalSizeOptions(Options):
    duration: bool = option(True, "Whether to compute the expected duration as well.")
    peak: bool = option(False, "Whether to compute the distribution of the peak as well.")
    floor: float = option(
        1e-20, "States at most this probable are trimmed; 0 keeps the tails.", least=0, most=0.01
    )
    tolerance: float = option(
        1e-12, "With cycles, stop when this much probability remains.", least=1e-290, most=0.1
    )
    threads: int | None = option(None, "Threads; by default one for each core.", least=1, most=4096)
    max_work: float = option(3e12, "Transitions that may be followed.", least=1, most=1e18)
    max_memory: float | None = option(None, "GB allowed; by default half the machine's.", above=0)
