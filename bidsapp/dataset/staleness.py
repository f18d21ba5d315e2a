"""Which results are stale, and so stay out of every group test.

A result is stale if it, or anything of the same participant that it was made from, is older than a
job that failed, or comes from a participant or run that has left the study. Nothing is deleted.
"""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from bidsapp.dataset.ancestry import Ancestry, TracedFile, Tracer
from bidsapp.dataset.exclusions import excluded_runs
from bidsapp.dataset.job_records import outdated_outputs
from bidsapp.dataset.layout import BidsFile, participants_in
from bidsapp.dataset.lineage import may_be_one_scan, scan_of
from bidsapp.dataset.study import Study, find_datasets
from bidsapp.dataset.variable_files import listed_participants
from bidsapp.errors import MissingInputError, listing
from bidsapp.messages import warn

_IMAGE = re.compile(r"_bold[._](?!.*mask\.).*[ng]ii")
# The kinds of file that stand for a run. Its masks, confounds and sidecars do not.
_KINDS = (
    _IMAGE,
    re.compile(r"_events\.tsv$"),
    re.compile(r"_(atlas|seg)-.*_timeseries\.tsv$"),
    re.compile(r"_statmap\..*[ng]ii"),
)
# The kinds that hold a run's data. Events may be shared by several runs.
_DATA = re.compile(rf"{_IMAGE.pattern}|_(atlas|seg)-.*_timeseries\.|_(statmap|relmat)\.")


def _kind(source: TracedFile) -> re.Pattern[str] | None:
    return next((kind for kind in _KINDS if kind.search(source.name)), None)


def _file_names(root: Path, who: str) -> list[str]:
    patterns = ("func/*", "ses-*/func/*", "*.tsv", "ses-*/*.tsv")
    return [path.name for pattern in patterns for path in (root / who).glob(pattern)]


class _Judge:
    """Judges files together, since what the others rest on shows which dataset is which."""

    def __init__(self, study: Study, files: Sequence[BidsFile]) -> None:
        datasets = find_datasets(study.selection)  # a stage may have narrowed the study's
        self._given = [each.root for each in datasets]
        self._raw = [each.root for each in datasets if each.raw]
        self._labels = study.participants
        self.trace = cache(Tracer(self._given, study.selection.bids_dir).trace)
        self._inputs_from: dict[Path, list[TracedFile]] = defaultdict(list)
        for file in files:
            for source in self.trace(TracedFile.of(file)).inputs:
                self._inputs_from[source.root].append(source)
        # Each of these is asked about many files, and looks at the disk once.
        self.reason = cache(self._reason)
        self._outdated = cache(outdated_outputs)
        self._names = cache(_file_names)
        self._folders = cache(lambda root: {f"sub-{label}" for label in participants_in(root)})
        self._raw_of_peers = cache(self._find_raw_of_peers)
        self._listed = cache(lambda root: listed_participants(root, self._labels) or set())
        self._holds = cache(self._holds_any)
        self._copies = cache(self._find_copies)

    def _reason(self, source: TracedFile) -> str | None:
        """Say why a file is stale, in words that follow "stale results", or give None."""
        ancestry = self.trace(source)
        for result in ancestry.results:
            if job := self._outdated(result.root, result.who).get(result.inner):
                return f"from before the last run of {job}, which failed or did not finish"
        for origin in ancestry.inputs:
            if why := self._left_its_dataset(origin):
                return why
        return self._left_the_raw_dataset(source.who, ancestry)

    def _holds_any(self, root: Path, kind: re.Pattern[str], part: str = "") -> bool:
        """Whether anybody has a file of this kind, with `part` in its name."""
        names = (name for who in self._folders(root) for name in self._names(root, who))
        return any(part in name and kind.search(name) for name in names)

    def _find_copies(self, root: Path) -> list[Path]:
        """The given datasets that are the one which lay at `root`, perhaps moved or copied."""
        if root in self._given:
            return [root]
        inners = [source.inner for source in self._inputs_from[root]]
        return [
            given
            for given in self._given
            if any(os.path.lexists(given / inner) for inner in inners)
        ]

    def _lacks(self, root: Path, source: TracedFile) -> str | None:
        """Say that a source has left the dataset at `root`, or give None.

        A dataset that has nobody's files of a kind has been archived, and shows nothing.
        """
        if os.path.lexists(root / source.inner):
            return None
        if self._folders(root) and source.who not in self._folders(root):
            return f"from {source.who}, who is no longer in {root}"
        kind = _kind(source)
        if kind is None or not self._holds(root, kind):
            return None
        versions = (name for name in self._names(root, source.who) if kind.search(name))
        if scan_of(source.name) in map(scan_of, versions):  # in another space or format
            return None
        return f"from {source.name}, which is no longer in {root}"

    def _left_its_dataset(self, source: TracedFile) -> str | None:
        """Say that a source is in no copy of its dataset, or give None."""
        roots = self._copies(source.root)
        if not roots and source.in_place:
            roots = [source.root]
        reasons = [self._lacks(root, source) for root in roots]
        return reasons[0] if reasons and all(reasons) else None

    def _left_the_raw_dataset(self, who: str, ancestry: Ancestry) -> str | None:
        """The raw dataset says who and which runs are in the study, though no result names it."""
        homes = [root for root in self._raw if (root / who).is_dir()]
        if homes:
            return self._run_not_in(homes, who, ancestry)
        # Other tools' results are often shared with only a part of the raw data.
        from_images = ancestry.results and _IMAGE in map(_kind, ancestry.inputs)
        label = who.removeprefix("sub-")
        if not from_images and any(label in self._listed(root) for root in self._raw):
            return None
        if root := self._raw_of_peers(frozenset(source.root for source in ancestry.inputs)):
            return f"from {who}, who is not in the raw dataset {root}"
        return None

    def _find_raw_of_peers(self, origins: frozenset[Path]) -> Path | None:
        """Give the raw dataset of those with the same origins. One with none is another site's."""
        peers = {source.who for root in origins for source in self._inputs_from[root]}
        if len(peers) < 2:
            peers = {f"sub-{label}" for label in self._labels}
        return next((root for root in self._raw if peers & self._folders(root)), None)

    def _run_not_in(self, homes: Sequence[Path], who: str, ancestry: Ancestry) -> str | None:
        """Name a source whose run none of the raw datasets `homes` has, or give None."""
        images = [name for root in homes for name in self._names(root, who) if _IMAGE.search(name)]
        if not images:
            return None
        for source in ancestry.inputs:
            if not any(may_be_one_scan(source.name, image) for image in images):
                task = f"_task-{scan_of(source.name).get('task')}_"  # a tool may have renamed it
                if self._holds(homes[0], _IMAGE, task):
                    return f"from {source.name}, whose run is not in the raw dataset {homes[0]}"
        return None


def stale_reasons(study: Study, files: Sequence[BidsFile]) -> dict[BidsFile, str]:
    """Say why each stale file is so, in words that follow "stale results"."""
    judge = _Judge(study, files)
    return {file: why for file in files if (why := judge.reason(TracedFile.of(file)))}


def _warn_of_references(judge: _Judge, files: Sequence[BidsFile]) -> None:
    """Only warn of a stale reference: a registered map is still its participant's own data."""
    borrowed = {source for file in files for source in judge.trace(TracedFile.of(file)).borrowed}
    if gone := sorted({source.who for source in borrowed if judge.reason(source)}):
        warn(
            f"The maps were registered to a reference that includes {listing(gone)}, whose results "
            "are stale. Run the register stage again for a reference without them."
        )


def _warn_of_unlisted(study: Study, files: Sequence[BidsFile]) -> None:
    """Only warn of a row missing from participants.tsv: it is too common to mean an exclusion."""
    root = study.selection.bids_dir
    listed = listed_participants(root, study.participants)
    if not listed:
        return
    if unlisted := sorted({file.entities["sub"] for file in files} - listed):
        warn(
            f"{root / 'participants.tsv'} does not list {listing(f'sub-{x}' for x in unlisted)}. "
            "Their data are still in the study, so only a test that needs its columns omits them. "
            "To leave them out of every test, choose the others with --participant-label.",
            about=unlisted,
        )


def _from_excluded_runs(
    study: Study, judge: _Judge, files: Sequence[BidsFile]
) -> dict[BidsFile, str]:
    """Say which files hold data of a run that `--exclude-runs` leaves out."""
    runs = {}
    for file in files if study.selection.exclude_runs else ():
        sources = judge.trace(TracedFile.of(file)).inputs
        runs[file] = [source.name for source in sources if _DATA.search(source.name)]
    rules = excluded_runs(study, [name for names in runs.values() for name in names])
    return {
        file: f"from {name}, which --exclude-runs {rules[name]} leaves out"
        for file, names in runs.items()
        for name in names
        if name in rules
    }


def without_stale(study: Study, files: Sequence[BidsFile]) -> list[BidsFile]:
    """Give the files that are not stale. The others are listed, and noted in `study.stale`."""
    judge = _Judge(study, files)
    excluded = _from_excluded_runs(study, judge, files)
    current, stale = [], defaultdict(list)
    for file in files:
        if why := judge.reason(TracedFile.of(file)) or excluded.get(file):
            stale[file.entities["sub"], why].append(file.path.name)
        else:
            current.append(file)
    for (label, why), names in stale.items():
        study.stale.setdefault(label, why)
        warn(
            f"Stale results of sub-{label} are left out: {listing(names, 10)}. They are {why}.",
            about=[label],
        )
    if stale and not current:
        label, why = next(iter(stale))
        raise MissingInputError(
            f"Every selected result in {files[0].dataset.root} is stale, such as those "
            f"of sub-{label}, {why}. Run the participant level again."
        )
    _warn_of_references(judge, current)
    _warn_of_unlisted(study, current)
    return current
