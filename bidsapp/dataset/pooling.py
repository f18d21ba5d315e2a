"""Which datasets serve a stage that needs everyone's results of an earlier one."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from bidsapp.dataset.layout import BidsFile, Dataset
from bidsapp.dataset.study import Study
from bidsapp.errors import listing
from bidsapp.messages import warn


def _origin(dataset: Dataset) -> tuple[str | None, str | None]:
    """The tool that made a dataset, and its node if it is one of FitLins's."""
    return dataset.tool, dataset.root.name if dataset.root.name.startswith("node-") else None


def _warn_of_unused(used: Iterable[BidsFile], passed: Sequence[BidsFile]) -> None:
    """Name the participants and sessions of the tasks in use that only the `passed` files have."""
    sessions = defaultdict(set)
    for file in used:
        sessions[file.value("task"), file.value("sub")].add(file.value("ses"))
    tasks = {task for task, _ in sessions}
    lost = {}
    for file in passed:
        session = file.value("ses")
        in_use = sessions[file.value("task"), file.value("sub")]
        # A result with no session is of all sessions.
        covered = in_use and (session is None or in_use & {session, None})
        if file.value("task") in tasks and not covered:
            name = " ".join(f"{k}-{v}" for k, v in file.entities.items() if k in ("sub", "ses"))
            lost[name] = file.entities["sub"]
    if lost:
        warn(
            f"The results of {listing(sorted(lost))} in {passed[0].dataset.root} are not used. It "
            "shares participants with a dataset that comes first, so it may be another analysis. "
            "If it is the same one, copy both into one folder.",
            about=lost.values(),
        )


def pool(study: Study, offers: Callable[[Dataset], list[BidsFile]]) -> list[BidsFile]:
    """Take what the first dataset offers that offers anything, and the rest of the same study.

    The rest is each later dataset of the same tool that holds only other participants or tasks, as
    when every job has an output folder of its own. So no group mixes pipelines.

    Parameters
    ----------
    study : Study
        Its datasets are asked in their order.
    offers : callable
        Gives a dataset's results.

    Returns
    -------
    list of BidsFile
        The results, in the order of the study's participants.
    """
    pooled: list[BidsFile] = []
    taken: set[tuple[str | None, str | None]] = set()
    for dataset in study.datasets:
        if pooled and (dataset.raw or _origin(dataset) != _origin(pooled[0].dataset)):
            continue
        files = offers(dataset)
        own = {(file.value("sub"), file.value("task")) for file in files}
        if taken & own:
            _warn_of_unused(pooled, files)
        else:
            pooled += files
            taken |= own
    places = {label: i for i, label in enumerate(study.participants)}
    return sorted(pooled, key=lambda file: places[file.entities["sub"]])
