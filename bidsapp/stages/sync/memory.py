"""How many people may be in memory at once."""

from collections.abc import Sequence
from dataclasses import replace

from bidsapp.dataset.runs import RunSet
from bidsapp.engine.jobs import Context
from bidsapp.messages import inform
from bidsapp.methods._procrustes import precision
from bidsapp.resources import PROCESS_BYTES
from bidsapp.stages.common.series import series_bytes
from bidsapp.stages.sync.inputs import Person, Region
from bidsapp.stages.sync.options import SyncOptions


def _threads(options: SyncOptions, most: int, shared: int, each: int) -> int:
    budget = options.running.memory_budget()
    return max(min(most, (budget - PROCESS_BYTES - shared) // max(each, 1)), 1)


def planned_bytes(run_sets: Sequence[RunSet], options: SyncOptions) -> int:
    """Estimate a job's need from the person with most runs, over the brain that is transformed."""
    longest = max(run_sets, key=lambda each: len(each.runs))
    size = series_bytes(longest, None)
    return (2 + 3 * _threads(options, options.running.nprocs, 2 * size, 3 * size)) * size


def within_memory(context: Context, people: Sequence[Person], region: Region) -> Context:
    """Leave as many threads as fit. Each holds a person as read and two cleaned series."""
    width = len(region.folds)
    values = len(people[0].volumes) * width
    clean = values * precision(values).itemsize
    read = max(sum(len(scan.keep) for scan in each.offered[: len(each.scans)]) for each in people)
    threads = _threads(context.options, context.threads, 2 * clean, 4 * read * width + 2 * clean)
    if threads < context.threads:
        inform(f"memory allows {threads} of {context.threads} threads")
    return replace(context, threads=threads)
