"""What every stage is made of: a plan, which is a list of jobs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from bidsapp.dataset.study import Study
from bidsapp.derivatives.names import stem
from bidsapp.options.stage import StageOptions
from bidsapp.report.blocks import Section

Item = TypeVar("Item")
Result = TypeVar("Result")
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@dataclass(frozen=True)
class Context:
    """What a running job may use. BLAS is held to one thread; use `threads`, or `map`."""

    options: Any
    threads: int
    cluster: Mapper | None = None

    @property
    def root(self) -> Path:
        return self.options.selection.output_dir

    @property
    def wants_report(self) -> bool:
        return not self.options.running.no_report

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Do independent tasks side by side, giving results in order. All must be picklable."""
        if self.cluster:
            yield from self.cluster(function, items)
            return
        with ThreadPoolExecutor(self.threads) as pool:
            yield from pool.map(function, items)


@dataclass(frozen=True)
class Job:
    """One unit of work, whose files are written together.

    `work` must be picklable. It gives its section of the report, or None under `--no-report`; under
    `--dry-run` it prints what it would do and writes nothing. `inputs` are the files that it
    reads, and `memory` is an estimate of its data's bytes.
    """

    stage: str
    entities: Mapping[str, str]
    work: Callable[[Context], Section | None]
    inputs: tuple[Path, ...]
    memory: int = 0

    @property
    def key(self) -> str:
        return f"{self.stage}_{stem(self.entities)}"

    @property
    def name(self) -> str:
        shown = ("sub", "ses", "task", "run", "hemi", "atlas", "node", "label", "contrast", "term")
        parts = (f"{key}-{self.entities[key]}" for key in shown if key in self.entities)
        return " ".join([self.stage, *parts])

    @property
    def portable(self) -> bool:
        """A participant's job goes to a worker whole; a group's stays, and shares out by `map`."""
        return "sub" in self.entities

    @property
    def page(self) -> str:
        return f"sub-{self.entities['sub']}" if self.portable else "group"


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
