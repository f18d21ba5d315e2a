"""The cores and the memory that this process may use."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

# What a process needs for Python and the libraries, before any data.
PROCESS_BYTES = 350 * 2**20


@dataclass(frozen=True)
class Resources:
    """A number of cores, and memory in bytes."""

    cores: int
    memory: int


def keep_freed_memory() -> None:
    """Have the C library reuse the memory of arrays that a loop makes and drops again and again.

    glibc hands such memory back to the system, which must then clear it anew, unless it has once
    freed a larger block. It counts blocks of up to 32 MB. This one is never touched, so it is free.
    """
    bytes(31 * 2**20)


def _control_groups(root: Path) -> list[Path]:
    """List the folders of this process's control groups, and of all those above them.

    SLURM limits the job's group, and runs the process in one of a step or task below it. In a
    container, the limit is on the topmost folder.
    """
    mount, folders = root / "sys/fs/cgroup", []
    with suppress(OSError, ValueError):  # only Linux has them
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)  # version 2 names no controller
            own = PurePosixPath(name.lstrip("/"))
            folders += [mount / controllers / group for group in (own, *own.parents)]
    return folders


def _numbers(folder: Path, *names: str) -> list[int]:
    """Read the numbers in a group's files. There are none if it sets no limit."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):  # version 2 writes "max" for no limit
        return []
    return [] if -1 in numbers else numbers


def usable_resources(root: Path = Path("/")) -> Resources:
    """Find what is free within the CPU affinity, and a container's or a SLURM job's limits.

    `root` is the folder that holds `proc` and `sys`.
    """
    import psutil  # here, so that --help need not load it

    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    memory = psutil.virtual_memory().available
    for group in _control_groups(root):
        limit = _numbers(group, "memory.max") or _numbers(group, "memory.limit_in_bytes")
        memory = min([memory, *limit])
        share = _numbers(group, "cpu.max")
        if share := share or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            quota, period = share
            cores = min(cores, math.ceil(quota / period))
    return Resources(cores, memory)
