"""How much memory the jobs may use."""

from contextlib import suppress
from pathlib import Path

import psutil

from bidsapp.options.stage import StageOptions

# What a process needs for Python and the libraries, before any data.
PROCESS_BYTES = 350 * 2**20


def memory_budget(options: StageOptions) -> int:
    """--mem, or else what is free within a container's or a scheduler's limit."""
    if options.running.mem:
        return options.running.mem
    limits = [psutil.virtual_memory().available]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
