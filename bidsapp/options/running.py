"""How a command runs."""

import re
from argparse import ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path

from bidsapp.options import values
from bidsapp.options.flags import flag
from bidsapp.resources import usable_resources


def _memory(text: str) -> int:
    match = re.fullmatch(r"(\d{1,12}\.?\d*) ?(?:([MGT])I?B?)?", text.upper(), re.ASCII)
    size = int(float(match[1]) * 1024 ** (2 + "MGT".index(match[2] or "M"))) if match else 0
    if size < 100 * 2**20:
        raise ArgumentTypeError(f"{text!r} is not a size of 100 MB or more; write 8G or 8000")
    return size


@dataclass(frozen=True)
class Running:
    """How a command runs. Only `random_seed` can change a result. `mem` is in bytes."""

    heading = "running"

    nprocs: int = flag(
        lambda: usable_resources().cores,
        "cores to use in all (default: all that the scheduler or container allows)",
        type=values.whole(1),
        metavar="N",
        aliases=["--n_cpus", "--n-cpus", "--nthreads"],
    )
    mem: int | None = flag(
        None,
        "memory to plan within, in MB or as in 8G (default: what is free)",
        type=_memory,
        metavar="SIZE",
        aliases=["--mem_mb", "--mem-mb"],
    )
    work_dir: Path | None = flag(
        None,
        "where to keep scratch files and caches (default: the temporary and home folders)",
        metavar="DIR",
        aliases=["-w"],
    )
    random_seed: int = flag(0, "seeds every draw (default: 0)", type=values.whole(0), metavar="N")
    scheduler: str | None = flag(
        None,
        "hand the work to the Dask scheduler at this address, or in this scheduler file",
        metavar="ADDRESS",
    )
    redo: bool = flag(False, "also do work that is unchanged since the last run")
    dry_run: bool = flag(False, "show the inputs, the design and its efficiency, and write nothing")
    no_report: bool = flag(False, "make no HTML report")
    verbose: bool = flag(False, "log each step", aliases=["-v"])

    def memory_budget(self) -> int:
        """Give the bytes that all jobs may use together: --mem, or else what is free."""
        return self.mem or usable_resources().memory
