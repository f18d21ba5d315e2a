"""The events, confounds, mask and sidecars that go with one run's image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.layout import THIS_TOOL, BidsFile, Dataset, common_entities, nearest
from bidsapp.dataset.study import Study
from bidsapp.errors import DataError
from bidsapp.messages import warn

NIFTI = (".nii", ".nii.gz")
# Files that differ in these are different scans.
SCAN = ("sub", "ses", "task", "acq", "ce", "dir", "run")
# The desc of what the register stage has moved, and of what is made from that.
REGISTERED = "registered"


@dataclass(frozen=True)
class Run:
    """One run's image, and the files that go with it.

    Attributes
    ----------
    bold : BidsFile
        The image, surface or table of parcel series.
    sidecars, raw_sidecars : tuple of BidsFile
        Its sidecars in its own dataset and in the raw one, the most specific last.
    events, confounds, mask : BidsFile or None
        Its events table, confounds table and brain mask.
    earlier_sidecars : tuple of BidsFile
        Where another derivative dataset has the confounds, the sidecars of that one's image.
    fault : str or None
        Why the run's files are ambiguous, for its own job to fail on.
    """

    bold: BidsFile
    sidecars: tuple[BidsFile, ...]
    raw_sidecars: tuple[BidsFile, ...]
    events: BidsFile | None
    confounds: BidsFile | None
    mask: BidsFile | None
    earlier_sidecars: tuple[BidsFile, ...] = ()
    fault: str | None = None

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that a stage may read for this run."""
        files = (self.bold, self.events, self.confounds, self.mask)
        sidecars = (*self.sidecars, *self.raw_sidecars, *self.earlier_sidecars)
        paths = [file.path for file in (*files, *sidecars) if file]
        if self.confounds:
            paths.append(sidecar_path(self.confounds.path))
        return tuple(paths)

    def require_sound(self) -> None:
        """Raise the run's `fault`, if it has one."""
        if self.fault:
            raise DataError(self.fault)


def is_preprocessed(file: BidsFile) -> bool:
    """Whether a file is anything but a raw dataset's BOLD image with no desc and no space."""
    return (
        not file.dataset.raw
        or file.suffix != "bold"
        or bool({"desc", "space"} & set(file.entities))
    )


def is_registered(file: BidsFile) -> bool:
    """Whether the register stage wrote this run, which is then NaN wherever it has no data."""
    return file.dataset.tool == THIS_TOOL and file.value("desc") == REGISTERED


def _tables(study: Study, dataset: Dataset, bold: BidsFile, suffix: str) -> list[BidsFile]:
    files = study.files(dataset, bold.entities["sub"], suffix)
    return [file for file in files if file.extension == ".tsv"]


def _with_desc(file: BidsFile, desc: str) -> BidsFile:
    """Give a file another desc, so that those with that desc apply to it by inheritance."""
    return replace(file, entities={**file.entities, "desc": desc})


def _without_lone_run(files: list[BidsFile], bold: BidsFile) -> list[BidsFile]:
    """Let an image with no run entity take the files of a task's only run."""
    same = [file for file in files if file.agrees_with(bold, ("ses", "task"))]
    own = [file for file in same if "sub" in file.entities] or same
    if "run" in bold.entities or {file.value("run") for file in own} != {"1"}:
        return files
    return [replace(file, entities=common_entities([file], without=["run"])) for file in own]


def _nearest_to(bold: BidsFile, candidates: list[BidsFile]) -> BidsFile | None:
    return nearest(bold, _without_lone_run(candidates, bold))


def _events(study: Study, bold: BidsFile) -> BidsFile | None:
    """Take the events of the first dataset that has any, and warn if a later one's differ."""
    offers = (_nearest_to(bold, _tables(study, each, bold, "events")) for each in study.datasets)
    files = list(filter(None, offers))
    if len(files) > 1 and len({x.path.read_bytes() for x in files if x.path.is_file()}) > 1:
        warn(
            f"{files[0].path} is used for {bold.path.name}, and not {files[1].path}.",
            about=[bold.path],
        )
    return files[0] if files else None


def _confounds(study: Study, bold: BidsFile, siblings: Sequence[BidsFile]) -> BidsFile | None:
    """Take the confounds of the image's own dataset, or else of the first other that has any."""
    # Confounds belong to one scan, so they are not inherited by several.
    differing = [key for key in SCAN if not all(bold.agrees_with(x, [key]) for x in siblings)]
    datasets = [bold.dataset]
    if is_preprocessed(bold):
        datasets += [dataset for dataset in study.datasets if dataset is not bold.dataset]
    offers = []
    for dataset in datasets:
        tables = [
            file
            for file in _tables(study, dataset, bold, "timeseries")
            if file.value("desc") == "confounds" and file.agrees_with(bold, ["sub", *differing])
        ]
        offers.append(_nearest_to(_with_desc(bold, "confounds"), tables))
    return next(filter(None, offers), None)


def _brain_mask(study: Study, bold: BidsFile) -> BidsFile | None:
    """Take the brain mask that was made with a volume. A surface or registered run has none."""
    if bold.extension not in NIFTI or is_registered(bold):
        return None
    masks = [
        file
        for file in study.files(bold.dataset, bold.entities["sub"], "mask")
        if file.extension in NIFTI and file.value("desc") == "brain"
        if file.agrees_with(bold, ["space"])
    ]
    return _nearest_to(_with_desc(bold, "brain"), masks)


def run_of(study: Study, bold: BidsFile, siblings: Sequence[BidsFile]) -> Run:
    """Find the files that go with an image. `siblings` are the participant's images of the task."""
    home = bold.dataset
    confounds = _confounds(study, bold, siblings)
    raw = [dataset for dataset in study.datasets if dataset.raw and dataset is not home]
    raw_sidecars = study.sidecars(replace(bold, suffix="bold"), raw[0]) if raw else ()
    earlier_sidecars: tuple[BidsFile, ...] = ()
    earlier = confounds.dataset if confounds else home
    if earlier is not home and not earlier.raw and bold.suffix == "bold":
        earlier_sidecars = study.sidecars(_with_desc(bold, "preproc"), earlier)
    events, mask = _events(study, bold), _brain_mask(study, bold)
    return Run(bold, study.sidecars(bold), raw_sidecars, events, confounds, mask, earlier_sidecars)
