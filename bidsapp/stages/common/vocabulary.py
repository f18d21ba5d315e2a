"""The conditions of each task in the study, to tell a misspelt name from one that someone lacks."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from bidsapp.dataset.events import conditions_of
from bidsapp.dataset.runs import RunSet, find_run_sets
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import read_table
from bidsapp.errors import AppError, MissingInputError, UsageError, listing, suggestion
from bidsapp.messages import silenced, warn
from bidsapp.options.regression import RegressionOptions
from bidsapp.stages.common.conditions import assignments, response_of


class Vocabulary:
    """Starts from the selected runs' events, and reads everyone's only if a name is not there."""

    def __init__(self, study: Study, column: str, run_sets: Sequence[RunSet] = ()) -> None:
        self._study, self._column, self._whole = study, column, False
        self._read: set[Path] = set()
        self.tasks: dict[str, set[str]] = {each.entities["task"]: set() for each in run_sets}
        self.fault: AppError | None = None
        for each in run_sets:
            self._add(each.entities["task"], (run.events.path for run in each.runs if run.events))

    @property
    def names(self) -> set[str]:
        return {name for names in self.tasks.values() for name in names}

    def _add(self, task: str, paths: Iterable[Path]) -> None:
        for path in sorted(set(paths) - self._read):
            self._read.add(path)
            try:
                with silenced():  # the job that uses a file reports on it
                    self.tasks[task].update(
                        filter(None, conditions_of(read_table(path), self._column))
                    )
            except AppError as error:
                self.fault = self.fault or error

    def widen(self) -> bool:
        """Add the other participants' conditions, unless that has been done."""
        if self._whole:
            return False
        self._whole = True
        for dataset in self._study.datasets:
            for folder in ("", "sub-*/func/", "sub-*/ses-*/func/"):
                for path in dataset.root.glob(f"{folder}*_events.tsv"):
                    with suppress(IndexError, KeyError):  # of no selected task
                        self._add(re.findall(r"task-([^_]+)", path.name)[0], [path])
        return True

    def require(self, names: Collection[str], flag: str) -> None:
        if set(names) - self.names:
            self.widen()
        for name in sorted(set(names) - self.names):
            raise self.fault or UsageError(
                f"{flag} names the condition {name!r}{suggestion(name, self.names)}, which no "
                f"events file has. The conditions are {listing(sorted(self.names))}."
            )


def tasks_with_events(run_sets: Sequence[RunSet]) -> set[str]:
    """Runs whose files could not be told count too, so that their job fails on that."""
    return {x.entities["task"] for x in run_sets if any(run.events or run.fault for run in x.runs)}


def require_task_runs(study: Study, run_sets: Sequence[RunSet]) -> None:
    having = {each.entities["sub"] for each in run_sets}
    study.require_named(having, "run of a task with events", "add their events.tsv files.")


def find_task_runs(study: Study, model: RegressionOptions) -> tuple[list[RunSet], Vocabulary]:
    """Find the runs of the tasks that have events, and check the model's flags against them."""
    found = find_run_sets(study)
    tasks = tasks_with_events(found)
    if not tasks:
        raise MissingInputError(
            f"No events.tsv applies to {found[0].runs[0].bold.path}. Give the raw dataset, which "
            "has the events, as BIDS_DIR, and the preprocessed one with --derivatives."
        )
    if restful := sorted({each.entities["task"] for each in found} - tasks):
        warn(f"These tasks have no events, and are left out: {listing(restful)}.")
    run_sets = [each for each in found if each.entities["task"] in tasks]
    require_task_runs(study, run_sets)
    vocabulary = Vocabulary(study, model.condition_column, run_sets)
    if vocabulary.fault and not vocabulary.names:
        vocabulary.widen()  # a fault that others lack is for the participant's job to fail on
    if vocabulary.fault and not vocabulary.names:
        raise vocabulary.fault
    vocabulary.require(model.ignore_condition, "--ignore-condition")
    for flag, items in (("--hrf", model.hrf), ("--modulate", model.modulate)):
        vocabulary.require([name for name, _ in assignments(items) if name is not None], flag)
    named = [name for name, _ in assignments(model.hrf)]
    if len(set(named)) < len(named):
        raise UsageError(
            f"--hrf gives one condition two responses: {listing(model.hrf)}. Keep one."
        )
    for name in named:
        response_of(name, model)
    return run_sets, vocabulary
