"""The events, confounds, mask and sidecars that go with one run's image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bidsapp.dataset.layout import (
    BidsFile,
    Dataset,
    nearest,
)
from bidsapp.dataset.study import Study
from bidsapp.errors import DataError
from bidsapp.messages import warn

NIFTI = (".nii", ".nii.gz")
# Files that differ in these are different scans.
SCAN = ("sub", "ses", "task", "acq", "ce", "dir", "run")


@dataclass(frozen=True)
class Run:
    """`sidecars` come from the image's own dataset, and `raw_sidecars` from the raw one.

    Where another derivative dataset has the confounds, `earlier_sidecars` are that one's.
    `fault` says why the run's files could not be told, for its own job to fail on.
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
            paths.append(self.confounds.path.with_suffix(".json"))
        return tuple(paths)

    def require_sound(self) -> None:
        if self.fault:
            raise DataError(self.fault)


def is_preprocessed(file: BidsFile) -> bool:
    return (
        not file.dataset.raw
        or file.suffix != "bold"
        or bool({"desc", "space"} & set(file.entities))
    )


def _tables(study: Study, dataset: Dataset, bold: BidsFile, suffix: str) -> list[BidsFile]:
    found = study.files(dataset, bold.entities["sub"], suffix)
    return [file for file in found if file.extension == ".tsv"]


def _without_lone_run(files: list[BidsFile], bold: BidsFile) -> list[BidsFile]:
    """Let an image with no run entity take the files of a task's only run."""
    same = [file for file in files if file.agrees_with(bold, ("ses", "task"))]
    own = [file for file in same if "sub" in file.entities] or same
    if "run" in bold.entities or {file.value("run") for file in own} != {"1"}:
        return files
    return [replace(f, entities={k: v for k, v in f.entities.items() if k != "run"}) for f in own]


def _offers(
    datasets: Sequence[Dataset], bold: BidsFile, candidates: Callable[[Dataset], list[BidsFile]]
) -> list[BidsFile]:
    """The file that each dataset has for this image."""
    found = (nearest(bold, _without_lone_run(candidates(each), bold)) for each in datasets)
    return [file for file in found if file]


def _events(study: Study, bold: BidsFile) -> BidsFile | None:
    found = _offers(study.datasets, bold, lambda each: _tables(study, each, bold, "events"))
    if len(found) > 1 and len({x.path.read_bytes() for x in found if x.path.is_file()}) > 1:
        warn(
            f"{found[0].path} is used for {bold.path.name}, and not {found[1].path}.",
            about=[bold.path],
        )
    return found[0] if found else None


def _companion(bold: BidsFile, files: list[BidsFile], desc: str) -> BidsFile | None:
    """The nearest file with this desc, among those made with the image."""
    wearing = replace(bold, entities={**bold.entities, "desc": desc})
    return nearest(wearing, _without_lone_run([f for f in files if f.value("desc") == desc], bold))


def run_of(study: Study, bold: BidsFile, siblings: Sequence[BidsFile]) -> Run:
    home, participant = bold.dataset, bold.entities["sub"]
    # Confounds belong to one scan, so they are not inherited by several.
    differing = [key for key in SCAN if any(not bold.agrees_with(f, [key]) for f in siblings)]
    confounds = _offers(
        sorted(study.datasets, key=lambda each: each is not home),
        replace(bold, entities={**bold.entities, "desc": "confounds"}),
        lambda dataset: [
            file
            for file in _tables(study, dataset, bold, "timeseries")
            if file.value("desc") == "confounds" and file.agrees_with(bold, ["sub", *differing])
            if is_preprocessed(bold) or dataset is home
        ],
    )
    masks = [
        file
        for file in study.files(home, participant, "mask")
        if file.extension in NIFTI and bold.extension in NIFTI and file.agrees_with(bold, ["space"])
    ]
    raw = [each for each in study.datasets if each.raw and each is not home]
    earlier = [x.dataset for x in confounds[:1] if x.dataset is not home and not x.dataset.raw]
    source = replace(bold, entities={**bold.entities, "desc": "preproc"})
    return Run(
        bold,
        study.sidecars(bold),
        study.sidecars(replace(bold, suffix="bold"), raw[0]) if raw else (),
        _events(study, bold),
        confounds[0] if confounds else None,
        _companion(bold, masks, "brain"),
        study.sidecars(source, earlier[0]) if earlier and bold.suffix == "bold" else (),
    )
