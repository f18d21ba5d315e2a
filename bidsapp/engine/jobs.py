"""What every stage is made of: a plan, which is a list of jobs."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import stem
from bidsapp.messages import Notice, silenced, warn
from bidsapp.methods.arrays import Mapper
from bidsapp.options.running import Running
from bidsapp.options.stage import StageOptions
from bidsapp.report.blocks import Section

Item = TypeVar("Item")
Result = TypeVar("Result")


def _with_warnings(function: Callable[[Item], Result], item: Item) -> tuple[Result, list[Notice]]:
    with silenced() as notices:
        return function(item), notices


@dataclass(frozen=True)
class Context:
    """What a running job may use.

    Attributes
    ----------
    root : Path
        The output folder.
    running : Running
        The flags on how to run, such as the random seed.
    threads : int
        The job's share of the cores. BLAS is held to one thread, so use these, or `map`.
    cluster : callable or None
        What `map` hands its work to under `--scheduler`.
    memory : int
        The bytes that the job's process may take: its share of `--mem`, or of what is free.
    """

    root: Path
    running: Running
    threads: int
    cluster: Mapper | None = None
    memory: int = sys.maxsize

    @property
    def wants_report(self) -> bool:
        """Whether the job should give its section of the report."""
        return not self.running.no_report

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Apply `function` to independent items side by side. Both must be picklable.

        Results come in the items' order. So do the warnings, which become the job's own.
        """
        work = partial(_with_warnings, function)
        with ThreadPoolExecutor(self.threads) as pool:
            for result, notices in (self.cluster or pool.map)(work, items):
                for notice in notices:
                    warn(notice.text, notice.about)
                yield result


@dataclass(frozen=True)
class Job:
    """One unit of work, whose files are written together.

    Attributes
    ----------
    stage : str
        The name of the stage that it belongs to.
    entities : mapping
        The BIDS entities that tell it from the stage's other jobs.
    work : callable
        Picklable. It gives its section of the report, or None under `--no-report`. Under
        `--dry-run` it prints what it would do, and writes nothing.
    inputs : tuple of Path
        Every file that it reads. While they and the flags stay the same, it is skipped.
    memory : int
        An estimate of the bytes of its data.
    removes_leftovers : bool
        Whether files that it wrote last time, and no longer writes, are removed.
    first : bool
        Whether it is a group's job whose files the step's other jobs read, such as a template. It
        is done before them, and must not depend on which participants are selected, so that the
        tasks of a job array share it.
    adapts : bool
        Whether it can do with less than `memory`. It then keeps within `Context.memory`, or says
        itself that it cannot.
    decisions : tuple
        What planning settled from files that are not among `inputs`, such as a reference level from
        other participants' events. If its `repr` changes, the job is done again. So it holds no set
        or array, and nothing that changes when an ordinary participant is added or not selected.
    """

    stage: str
    entities: Mapping[str, str]
    work: Callable[[Context], Section | None]
    inputs: tuple[Path, ...]
    memory: int = 0
    removes_leftovers: bool = False
    first: bool = False
    adapts: bool = False
    decisions: tuple[object, ...] = ()

    @property
    def participant(self) -> str | None:
        """The participant's label, or None for a job of the group.

        A participant's job goes to a worker whole. A group's stays, and shares out by `map`.
        """
        return self.entities.get("sub")

    @property
    def key(self) -> str:
        """The name of its record, and of its stored section of the report."""
        return f"{self.stage}_{stem(self.entities)}"

    @property
    def name(self) -> str:
        """What the log calls it."""
        of_data = ("sub", "ses", "task", "run", "hemi", "atlas", "feature")
        shown = (*of_data, "node", "label", "contrast", "term")
        parts = (f"{key}-{self.entities[key]}" for key in shown if key in self.entities)
        return " ".join([self.stage, *parts])

    @property
    def page(self) -> str:
        """The report that it contributes to."""
        return f"sub-{self.participant}" if self.participant else "group"


@dataclass(frozen=True)
class Step:
    """Jobs that are planned together, once those of the steps before are done.

    A stage is one step, and a model file has one for each node.
    """

    stage: str
    plan: Callable[[Study], list[Job]]
    options: StageOptions


def fail(error: Exception, _: Context) -> None:
    """The work of a job whose plan went wrong, so that the others go on."""
    raise error
