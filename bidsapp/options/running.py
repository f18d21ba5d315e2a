"""How a command runs."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from dataclasses import dataclass, field
from pathlib import Path

from bidsapp.options import values
from bidsapp.resources import usable_resources


@dataclass(frozen=True)
class Running:
    """How a command runs. Only `random_seed` can change a result. `mem` is in bytes."""

    nprocs: int = field(default_factory=lambda: usable_resources().cores)
    mem: int | None = None
    work_dir: Path | None = None
    random_seed: int = 0
    scheduler: str | None = None
    redo: bool = False
    dry_run: bool = False
    no_report: bool = False
    verbose: bool = False

    def memory_budget(self) -> int:
        """Give the bytes that all jobs may use together: --mem, or else what is free."""
        return self.mem or usable_resources().memory


def _memory(text: str) -> int:
    match = re.fullmatch(r"(\d{1,12}\.?\d*) ?(?:([MGT])I?B?)?", text.upper(), re.ASCII)
    size = int(float(match[1]) * 1024 ** (2 + "MGT".index(match[2] or "M"))) if match else 0
    if size < 100 * 2**20:
        raise ArgumentTypeError(f"{text!r} is not a size of 100 MB or more; write 8G or 8000")
    return size


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of `Running`."""
    add = parser.add_argument_group("running").add_argument
    add(
        "--nprocs",
        "--n_cpus",
        "--n-cpus",
        "--nthreads",
        type=values.whole(1),
        metavar="N",
        help="cores to use in all (default: all that the scheduler or container allows)",
    )
    add(
        "--mem",
        "--mem_mb",
        "--mem-mb",
        type=_memory,
        metavar="SIZE",
        help="memory to plan within, in MB or as in 8G (default: what is free)",
    )
    add(
        "--work-dir",
        "-w",
        type=values.path,
        metavar="DIR",
        help="where to keep scratch files and caches (default: the temporary and home folders)",
    )
    add("--random-seed", type=values.whole(0), metavar="N", help="seeds every draw (default: 0)")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="hand the work to the Dask scheduler at this address, or in this scheduler file",
    )
    add("--redo", action="store_true", help="also do work that is unchanged since the last run")
    add(
        "--dry-run",
        action="store_true",
        help="show the inputs, the design and its efficiency, and write nothing",
    )
    add("--no-report", action="store_true", help="make no HTML report")
    add("--verbose", "-v", action="store_true", help="log each step")
