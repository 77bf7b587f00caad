"""The memory and cores that this process may use, and a check that work fits in memory."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from compartmental.errors import CompartmentalError

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def machine_memory() -> float:
    """The usable memory in bytes: the physical memory, or a lower cgroup or process limit."""
    limits = [_physical_memory()]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def available_cores() -> int:
    """The cores that this process may run on, or fewer if a cgroup limits its CPU time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_cpu_quotas()])


@cache
def _cpu_quotas() -> list[int]:
    quotas = []
    for folder in _cgroup_folders("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        numbers = [number for name in files for number in _numbers(folder / name)]
        if len(numbers) == 2 and min(numbers) > 0:
            quotas.append(math.ceil(numbers[0] / numbers[1]))
    return quotas


def _physical_memory() -> int:
    with suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    import psutil  # only here, since it is slow to import

    return int(psutil.virtual_memory().total)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """The folders of this process's Linux control groups (version 1 or 2) and of their parents."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text(errors="surrogateescape").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top = _CGROUPS / controller if controllers else _CGROUPS
                own = PurePosixPath(path.lstrip("/"))
                yield from (top / group for group in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """The numbers in a file; an empty list if it is absent or says `max`."""
    with suppress(OSError, ValueError):
        return [int(word) for word in file.read_text().split()]
    return []


def require_memory(needed: float, max_memory: float | None, what: str, remedy: str) -> None:
    """Refuse work that would not fit in memory.

    Args:
        needed: The memory that the work needs, in bytes.
        max_memory: The limit in GB, or None for half of the machine's memory.
        what: A description of the work, for the message.
        remedy: How the user can make it smaller.

    Raises:
        CompartmentalError: It is over the limit.
    """
    limit = machine_memory() / 2 if max_memory is None else max_memory * 1e9
    if needed > limit:
        raise CompartmentalError(
            f"{what} would take about {needed / 1e9:,.3g} GB of memory, "
            f"over the limit of {limit / 1e9:,.3g} GB",
            f"{remedy} The option `max_memory` (in GB) raises the limit.",
        )
