#!/usr/bin/env python3
"""boldalign's one entry: parse the command line, plan each stage's jobs, and dispatch them."""

import atexit
import gc
import os
import signal
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from bidsapp.cli.command import Command
from bidsapp.cli.parser import parse_command
from bidsapp.errors import AppError, InputOutputError, listing
from bidsapp.messages import Notice, collecting, log, start_logging, warn
from bidsapp.stages.registry import STAGES

if TYPE_CHECKING:
    from bidsapp.dataset.study import Study
    from bidsapp.engine.jobs import Step
    from bidsapp.engine.task import Outcome

__all__ = ["main"]

_AMPLE_MEMORY = 4 * 2**30


@contextmanager
def _environment(work_dir: Path | None) -> Iterator[None]:
    """Set up the libraries, here and in workers, before they load.

    BLAS gets one thread, which keeps results the same at any --nprocs. numba and matplotlib get a
    writable folder where the home folder is not one.
    """
    before, thresholds, interval = dict(os.environ), gc.get_threshold(), sys.getswitchinterval()
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    gc.set_threshold(200_000)  # collecting while the libraries load takes a third of their time
    # A thread that inflates a file needs the interpreter's lock every 2 ms, if only for a moment.
    sys.setswitchinterval(1e-4)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # nor need their objects be searched when the process ends
    with ExitStack() as stack:
        with suppress(ValueError):  # only the main thread may; then a scheduler's kill tidies up
            usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, usual)
        if not work_dir and not os.access(os.environ.get("HOME", ""), os.W_OK):
            work_dir = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="boldalign-")))
        if work_dir:
            os.environ.setdefault("HOME", str(work_dir))  # pybids fails to load without one
            os.environ.setdefault("NUMBA_CACHE_DIR", str(work_dir / "numba"))
            os.environ.setdefault("MPLCONFIGDIR", str(work_dir / "matplotlib"))
        try:
            yield
        finally:
            gc.freeze()  # makes all objects old, or the usual threshold would search them at once
            gc.unfreeze()
            gc.set_threshold(*thresholds)
            sys.setswitchinterval(interval)
            os.environ.clear()
            os.environ.update(before)


def _head_start(command: Command) -> AbstractContextManager[None]:
    """Begin on the runs of a lone first-level job, if there are a core and memory to spare."""
    from bidsapp.dataset.readahead import likely_runs, reading_ahead

    running = command.running
    reads_here = command.stages[0].name == "glm" and not (
        running.dry_run or running.scheduler or "reuse_fit" in command.flags
    )
    # No job counts the memory of a wrong guess, so --mem could not be kept.
    has_memory = not running.mem and running.memory_budget() >= _AMPLE_MEMORY
    if not (reads_here and has_memory and running.nprocs > 1):
        return nullcontext()
    return reading_ahead(likely_runs(command.selection)[: running.nprocs])


def _summarise(outcomes: Sequence["Outcome"]) -> int:
    """Close with what was done and what failed, and give the first failure's exit code."""
    failed = sorted((each for each in outcomes if each.error), key=lambda each: each.name)
    skipped = sum(each.skipped for each in outcomes)
    if len(outcomes) > 1:
        done = len(outcomes) - skipped - len(failed)
        log.info(
            "%d jobs: %d done, %d skipped, %d failed", len(outcomes), done, skipped, len(failed)
        )
        for each in failed:
            log.error("failed: %s: %s", each.name, each.error)
    return failed[0].exit_code if failed else 0


def _excusing_failures(study: "Study", outcomes: Sequence["Outcome"]) -> "Study":
    """A named participant whose job has just failed must not stop the others' next stage."""
    failed = {each.participant for each in outcomes if each.error}
    return replace(study, named=tuple(x for x in study.named if x not in failed))


def _steps(command: Command) -> Iterator[tuple["Step", list[Notice]]]:
    """Give each chosen stage's steps, with the warnings about a model file as a whole.

    A stage and its libraries are loaded only when its turn comes.
    """
    from bidsapp.engine.jobs import Step

    for stage in command.stages:
        if stage.with_model_file:
            from bidsapp.model_files.planning import stage_steps

            with collecting("") as notices:
                steps = stage_steps(stage.name, command)
            yield from ((step, notices) for step in steps)
        else:
            options = command.options(stage.options_type())
            yield Step(stage.name, partial(stage.planner(), options=options), options), []


def _run(command: Command) -> int:
    from bidsapp.dataset.study import open_study
    from bidsapp.derivatives.writer import check_output_folder, describe_dataset, recover_output
    from bidsapp.engine.dispatch import dispatch
    from bidsapp.report.pages import write_page

    root, running = command.selection.output_dir, command.running
    # A group's page leads with its main results, although they are computed last.
    order = sorted((stage.name for stage in STAGES), key=lambda name: name != "secondlevel")
    outcomes: list[Outcome] = []
    for stages, flags in command.idle_flags().items():
        meant = "--contrast" in flags and any(x.name == "secondlevel" for x in command.stages)
        warn(
            f"Only {' or '.join(stages)} uses {listing(flags)}, so here it has no effect. "
            + ("For a group's test, use --group-contrast." if meant else "Check --stages.")
        )
    if not running.dry_run:
        recover_output(root)
    for step, notices in _steps(command):
        with collecting("", notices) as warnings:
            for each in outcomes:
                if each.error and each.participant and each.stage == step.stage:
                    warn(
                        f"{each.name} failed, so any node that it feeds lacks it.",
                        about=[each.participant],
                    )
            study = _excusing_failures(open_study(command.selection), outcomes)
            check_output_folder(study)
            jobs = step.plan(study)
        if not running.dry_run:
            describe_dataset(study)
        waiting = Counter(job.page for job in jobs)
        for outcome in dispatch(jobs, step.options, warnings):
            outcomes.append(outcome)
            waiting[outcome.page] -= 1
            last = not waiting[outcome.page] and not running.dry_run
            if last and (page := write_page(root, outcome.page, order)) and not running.no_report:
                log.info("report: %s", page)
    return _summarise(outcomes)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv`, by default the process's own, and give the exit code."""
    start_logging(verbose=False)
    try:
        command = parse_command(argv)
        start_logging(command.running.verbose)
        with _environment(command.running.work_dir), _head_start(command):
            return _run(command)
    except AppError as error:
        log.error("error: %s", error)
        return error.exit_code
    except OSError as error:
        log.error("error: %s. Check the path, its permissions and the free space.", error)
        return InputOutputError.exit_code
    except KeyboardInterrupt:
        log.error("Interrupted. Finished results are kept.")
        return 130


if __name__ == "__main__":
    sys.exit(main())
