"""Running jobs: in this process, in processes within the cores and memory allowed, or on Dask."""

from collections.abc import Iterator, Sequence

from bidsapp.engine.jobs import Job
from bidsapp.engine.local import count_workers, in_processes
from bidsapp.engine.task import Outcome, Task, perform
from bidsapp.messages import Notice, log
from bidsapp.options.stage import StageOptions


def dispatch(
    jobs: Sequence[Job], options: StageOptions, warnings: Sequence[Notice]
) -> Iterator[Outcome]:
    """Do the jobs, yielding each outcome as it comes. `warnings` are those of their planning."""
    tasks, running = [Task.of(job, options, warnings) for job in jobs], options.running
    if running.scheduler and not running.dry_run:
        from bidsapp.engine.cluster import on_cluster

        yield from on_cluster(tasks, options)
        return
    workers = count_workers(jobs, running) if jobs else 1
    if workers == 1 or running.dry_run or not all(job.participant for job in jobs):
        yield from (perform(task, running.nprocs) for task in tasks)
    else:
        log.info("%d jobs, %d at a time", len(jobs), workers)
        yield from in_processes(tasks, workers, running.nprocs // workers)
