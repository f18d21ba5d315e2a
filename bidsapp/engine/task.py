"""One job, from recognising that it is already done to reporting that it failed."""

import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass, is_dataclass, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bidsapp.dataset.filenames import name_entities
from bidsapp.dataset.job_records import read_record
from bidsapp.derivatives import records
from bidsapp.derivatives.writer import tracking
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import AppError, DataError, InputOutputError
from bidsapp.messages import Notice, collecting, inform, log, start_logging, warn, warnings_so_far
from bidsapp.methods.arrays import Mapper
from bidsapp.methods.errors import MethodError
from bidsapp.options.stage import StageOptions, own_values
from bidsapp.report.pages import has_section, mark_section, store_section
from bidsapp.resources import keep_freed_memory


@dataclass(frozen=True)
class Task:
    """A job with all that another process needs to do it.

    `inherited` holds the warnings from its planning that concern it.
    """

    job: Job
    options: StageOptions
    inherited: tuple[str, ...]

    def outcome(self, **result: Any) -> "Outcome":
        """Give the job's outcome, without its work, which is large."""
        job = self.job
        return Outcome(job.stage, job.participant, job.name, job.page, **result)


def make_tasks(jobs: Sequence[Job], options: StageOptions, notices: Sequence[Notice]) -> list[Task]:
    """Make each job's task, given all the warnings of their step's planning.

    A participant's job takes no warning that is only about other participants.
    """
    concerning = defaultdict(list)  # the warnings' numbers by participant, or by None if about all
    for i, notice in enumerate(notices):
        about = notice.about
        labels = {name_entities(x.name).get("sub") if isinstance(x, Path) else x for x in about}
        for label in labels if labels and None not in labels else [None]:
            concerning[label].append(i)
    tasks = []
    for job in jobs:
        numbers: Sequence[int] = range(len(notices))
        if job.participant:
            numbers = sorted(concerning[None] + concerning[job.participant])
        tasks.append(Task(job, options, tuple(notices[i].text for i in numbers)))
    return tasks


@dataclass(frozen=True)
class Outcome:
    """How a job ended. The first four fields are the job's, and `warnings` those of its work."""

    stage: str
    participant: str | None
    name: str
    page: str
    warnings: tuple[str, ...] = ()
    skipped: bool = False
    error: str | None = None
    exit_code: int = 0


def _explain(error: Exception) -> tuple[str, int]:
    if isinstance(error, AppError):
        return str(error), error.exit_code
    if isinstance(error, MethodError):
        return str(error), DataError.exit_code
    if isinstance(error, OSError):
        return f"{error}. Check the path, permissions and free space.", InputOutputError.exit_code
    if isinstance(error, MemoryError | BrokenProcessPool) or type(error).__name__ == "KilledWorker":
        remedy = "Lower --nprocs, or use a smaller --mask."
        return f"The job ran out of memory or was killed. {remedy}", 1
    log.debug("Traceback of the fault", exc_info=error)
    return f"A fault in boldalign: {error!r}. Run again with -v, and report the traceback.", 1


def _outdate(task: Task) -> None:
    """Until this job succeeds, mark its earlier section, and keep its results out of groups."""
    job, root = task.job, task.options.selection.output_dir
    if task.options.running.dry_run:
        return
    mark_section(root, job.page, job.key, outdated=True)
    if job.participant:
        records.note_failure(root, job.page, job.key, job.name, job.stage, job.entities)


def failure(task: Task, error: Exception) -> Outcome:
    """Report a failure. Earlier results stand only if their inputs and options were the same."""
    job, root, (message, code) = task.job, task.options.selection.output_dir, _explain(error)
    with suppress(AppError, OSError):
        mark = records.fingerprint(job.inputs, _settings(task))
        if not records.is_current(root, read_record(root, job.page, job.key), mark):
            _outdate(task)
    log.error("error: %s: %s", job.name, message)
    return task.outcome(error=message, exit_code=code)


def _settings(task: Task) -> str:
    """The options, and the decisions of planning, that can change this job's results."""
    options, job = task.options, task.job
    values = own_values(options)
    for part in vars(options).values():
        if is_dataclass(part) and part not in (options.running, options.selection):
            values |= own_values(part)
    # A flag that repeats its default can still override a model file, or a stage's own default.
    given = sorted(options.given & values.keys())
    selection, inherited = options.selection, task.inherited
    if job.participant or job.first:  # whoever else is selected, its results are the same
        selection, inherited = replace(selection, participant_label=()), ()
    return repr([selection, values, given, options.running.random_seed, inherited, job.decisions])


def _do(task: Task, context: Context) -> bool:
    """Do the job unless it is done already, and tell which."""
    job, root, running = task.job, context.root, task.options.running
    if running.dry_run:
        job.work(context)
        return False
    began, mark = time.monotonic(), records.fingerprint(job.inputs, _settings(task))
    earlier = read_record(root, job.page, job.key)
    reported = running.no_report or job.first or has_section(root, job.page, job.key)
    current = records.is_current(root, earlier, mark)
    if current and reported and not running.redo:
        for message in earlier["warnings"]:
            warn(message)
        inform("unchanged since the last run, so skipped")
        if earlier.pop("failed", None):
            records.write_record(root, job.page, job.key, earlier)
        records.note_success(root, job.page, job.key, earlier["outputs"])
        mark_section(root, job.page, job.key, outdated=False)
        return True
    if not current:
        _outdate(task)  # beforehand, since a job that is killed can note nothing
    with tracking() as outputs:
        section = job.work(context)
    states = records.states_of(root, outputs)
    if job.removes_leftovers:
        records.remove_outputs(
            root, job.page, None, {k: v for k, v in earlier["outputs"].items() if k not in states}
        )
    warnings = warnings_so_far()
    store_section(root, job.page, job.key, section, warnings, job.stage)
    record = {
        "fingerprint": mark if job.inputs else None,
        "stage": job.stage,
        "entities": job.entities,
        "outputs": states,
        "leftovers": {k: v for k, v in records.all_outputs(earlier).items() if k not in states},
        "warnings": warnings,
    }
    records.write_record(root, job.page, job.key, record)
    records.note_success(root, job.page, job.key, states)
    inform(f"done in {time.monotonic() - began:.1f} s")
    return False


def perform(task: Task, threads: int, mapper: Mapper | None = None, memory: int = 0) -> Outcome:
    """Do one job. Its failure is reported and returned, so that the others go on.

    `memory` is this process's share, in bytes. By default it has the whole budget.
    """
    job, root, running = task.job, task.options.selection.output_dir, task.options.running
    start_logging(running.verbose)
    keep_freed_memory()
    try:
        with collecting(job.name, map(Notice, task.inherited)) as notices, threadpool_limits(1):
            context = Context(root, running, threads, mapper, memory or running.memory_budget())
            skipped = _do(task, context)
    except Exception as error:
        return failure(task, error)
    return task.outcome(
        warnings=tuple(x.text for x in notices[len(task.inherited) :]), skipped=skipped
    )
