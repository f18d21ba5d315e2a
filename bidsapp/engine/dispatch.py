"""Running jobs: in this process, in processes within the cores and memory allowed, or on Dask."""

from collections.abc import Iterator, Sequence

from bidsapp.engine.jobs import Job
from bidsapp.engine.local import count_workers, in_processes
from bidsapp.engine.task import Outcome, Task, failure, make_tasks, perform
from bidsapp.errors import DataError
from bidsapp.messages import Notice, log
from bidsapp.options.stage import StageOptions
from bidsapp.resources import PROCESS_BYTES


def dispatch(
    jobs: Sequence[Job], options: StageOptions, warnings: Sequence[Notice]
) -> Iterator[Outcome]:
    """Do the jobs, yielding each outcome as it comes. `warnings` are those of their planning."""
    tasks = make_tasks([job for job in jobs if not job.first], options, warnings)
    for job in (job for job in jobs if job.first):
        # It inherits no warnings, since they depend on who is selected.
        (outcome,) = _side_by_side([Task(job, options, ())], options)
        yield outcome
        if outcome.error:  # the others would read the files of an earlier run
            error = DataError(f"It needs the results of {job.name}, which failed.")
            yield from (failure(task, error) for task in tasks)
            return
    yield from _side_by_side(tasks, options)


def _side_by_side(tasks: Sequence[Task], options: StageOptions) -> Iterator[Outcome]:
    jobs, running = [task.job for task in tasks], options.running
    if running.scheduler and not running.dry_run:
        from bidsapp.engine.cluster import on_cluster

        yield from on_cluster(tasks, options)
        return
    workers = count_workers(jobs, running) if jobs else 1
    if workers == 1 or running.dry_run or not all(job.participant for job in jobs):
        yield from (perform(task, running.nprocs) for task in tasks)
    else:
        log.info("%d jobs, %d at a time", len(jobs), workers)
        memory = (running.memory_budget() - PROCESS_BYTES) // workers  # this process takes its part
        yield from in_processes(tasks, workers, running.nprocs // workers, memory)
