"""Which datasets serve a stage that needs everyone's results of an earlier one."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from bidsapp.dataset.layout import BidsFile, Dataset
from bidsapp.dataset.study import Study
from bidsapp.errors import listing
from bidsapp.messages import warn

Item = TypeVar("Item")


def _origin(dataset: Dataset) -> tuple[str | None, str | None]:
    """The tool that made a dataset, and its node if it is one of FitLins's."""
    return dataset.tool, dataset.root.name if dataset.root.name.startswith("node-") else None


def _warn_of_unused(used: Iterable[BidsFile], passed: Sequence[BidsFile]) -> None:
    """Name the people and sessions of the tasks in use that only the `passed` files have."""
    sessions = defaultdict(set)
    for file in used:
        sessions[file.value("task"), file.value("sub")].add(file.value("ses"))
    tasks, lost = {task for task, _ in sessions}, {}
    for file in (x for x in passed if x.value("task") in tasks):
        have, own = sessions[file.value("task"), file.value("sub")], file.value("ses")
        if not have or not (own is None or have & {own, None}):
            name = " ".join(f"{k}-{v}" for k, v in file.entities.items() if k in ("sub", "ses"))
            lost[name] = file.entities["sub"]
    if lost:
        warn(
            f"The results of {listing(sorted(lost))} in {passed[0].dataset.root} are not used. It "
            "shares people with a dataset that comes first, so it may be another analysis. If it "
            "is the same one, copy both into one folder.",
            about=lost.values(),
        )


def pool(
    study: Study, offers: Callable[[Dataset], list[Item]], file_of: Callable[[Item], BidsFile]
) -> list[Item]:
    """Take what the first dataset offers that offers anything, and the rest of the same study.

    That is each later dataset of the same tool that holds only other people or tasks, as when every
    job has an output folder of its own. So no group mixes pipelines.
    """
    found: list[Item] = []
    taken: set[tuple[str | None, str | None]] = set()
    for dataset in study.datasets:
        first = file_of(found[0]).dataset if found else None
        if first and (dataset.raw or _origin(dataset) != _origin(first)):
            continue
        offered = offers(dataset)
        files = [file_of(each) for each in offered]
        if taken & (own := {(file.value("sub"), file.value("task")) for file in files}):
            _warn_of_unused(map(file_of, found), files)
        else:
            found += offered
            taken |= own
    places = {label: i for i, label in enumerate(study.participants)}
    return sorted(found, key=lambda each: places[file_of(each).entities["sub"]])
