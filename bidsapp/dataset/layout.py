"""The files of a study's datasets, indexed for the chosen participants only."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

from bidsapp.dataset.filenames import name_entities, name_extension, name_suffix, without_dots
from bidsapp.dataset.text import read_json
from bidsapp.errors import DataError

THIS_TOOL = "boldalign"
# File names carry their entities in this order.
ENTITY_ORDER = (
    *("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "chunk", "hemi"),
    *("space", "cohort", "atlas", "seg", "res", "den", "label", "from", "to", "mode"),
    *("feature", "node", "model", "contrast", "stat", "term", "desc"),
)
# Entities whose values are numbers, which may have leading zeros.
_INDEXED = ("run", "echo", "chunk", "res", "cohort")
# fMRIPrep before 1.2 had suffixes of its own, where later versions have a suffix and a desc.
_LEGACY = {
    "preproc": ("bold", "preproc"),
    "brainmask": ("mask", "brain"),
    "confounds": ("timeseries", "confounds"),
}
# A participant's folders other than func, and hidden files.
_UNUSED = re.compile(r"^/sub-[^/]+/(ses-[^/]+/)?(?!func(/|$)|ses-)[^/.]+(/|$)|/\.")


@dataclass(frozen=True)
class Dataset:
    """A BIDS dataset that a command reads or writes.

    Attributes
    ----------
    root : Path
        Its folder.
    name : str
        What the outputs' BIDS URIs call it. Empty for the output folder.
    raw : bool
        Whether it is raw data, and no derivative.
    tool : str or None
        The program that made it, if its description says.
    """

    root: Path
    name: str
    raw: bool
    tool: str | None = None


@dataclass(frozen=True)
class BidsFile:
    """A file of a dataset, with the parts of its name. Two are equal if their paths are."""

    path: Path
    dataset: Dataset = field(compare=False)
    entities: Mapping[str, str] = field(compare=False)
    suffix: str = field(compare=False)
    extension: str = field(compare=False)

    @property
    def uri(self) -> str:
        """Its BIDS URI, as a sidecar's `Sources` give it."""
        return f"bids:{self.dataset.name}:{self.path.relative_to(self.dataset.root).as_posix()}"

    @property
    def extras(self) -> dict[str, str]:
        """The further entities of its name, such as `proc`, which outputs' names do not carry."""
        named = name_entities(self.path.name)
        return {key: value for key, value in named.items() if key not in ENTITY_ORDER}

    def value(self, entity: str) -> str | None:
        """An entity's value in the form for comparing, where `run-01` equals `run-1`."""
        named = self.entities if entity in ENTITY_ORDER else self.extras
        return comparable(entity, named.get(entity))

    def agrees_with(self, other: "BidsFile", entities: Iterable[str]) -> bool:
        """Whether both files have the same value, or none, for each of these entities."""
        return all(self.value(entity) == other.value(entity) for entity in entities)


def comparable(entity: str, value: str | None) -> str | None:
    """Give an entity's value in the form for comparing, where `run-01` equals `run-1`."""
    if entity in _INDEXED and value is not None and value.isdecimal():
        return str(int(value))
    return value and without_dots(value)


def is_from_xcpd(file: BidsFile) -> bool:
    """Whether a file is in a dataset that XCP-D made."""
    return (file.dataset.tool or "").lower() in ("xcp_d", "xcp-d", "xcpd")


def _halfpipe_contrast(named: Mapping[str, str]) -> dict[str, str]:
    """Name a map of HALFpipe's by its task contrast, its seed or its dual regression component."""
    if "component" in named:
        return {"contrast": f"{named.get('map', '')}Component{named['component']}"}
    label = named.get("taskcontrast") or named.get("seed")
    return {"contrast": label} if label else {}


def _describe(path: Path, dataset: Dataset) -> BidsFile:
    """Parse a file's name, and give those of HALFpipe and of older fMRIPreps the usual form."""
    named = name_entities(path.name)
    entities = {key: named[key] for key in ENTITY_ORDER if key in named}
    suffix, extension = name_suffix(path.name), name_extension(path.name)
    # fMRIPrep 1.x ends its surfaces with .L.func.gii or hemi-L.func.gii.
    if extension.endswith(".func.gii") and not suffix:
        if extension != ".func.gii":
            entities["hemi"] = extension[1]
        suffix, extension = "bold", ".func.gii"
    if suffix in _LEGACY and "_bold_" in path.name:
        suffix, desc = _LEGACY[suffix]
        entities["desc"] = named.get("variant", desc)
    if suffix == "statmap" and "feature" in named:
        entities |= _halfpipe_contrast(named)
    if suffix == "regressors":
        suffix = "timeseries"
    return BidsFile(path, dataset, entities, suffix, extension)


def participants_in(root: Path) -> list[str]:
    """List the labels of the participants who have a folder in a dataset."""
    return sorted(path.name[4:] for path in root.glob("sub-*") if path.is_dir())


def _files_below(folder: Path, root: Path) -> Iterator[Path]:
    """Yield the functional files in a participant's folder. A link without content is one too."""
    for path in folder.iterdir():
        if _UNUSED.search(f"/{path.relative_to(root).as_posix()}"):
            continue
        if path.is_dir():
            yield from _files_below(path, root)
        else:
            yield path


def index_files(dataset: Dataset, participants: Iterable[str]) -> dict[str, list[BidsFile]]:
    """List each participant's functional files; those at the top of the dataset come under ''.

    A pybids layout lists the same, but takes longer to load than a small fit takes to run.
    """
    root = dataset.root
    # Each participant has a report at the top, which nobody inherits.
    shared = [path for path in root.glob("[!.]*.*") if path.suffix != ".html"]
    found = {"": [path for path in shared if not path.is_dir()]}
    for label in participants:
        if (root / f"sub-{label}").is_dir():
            found[label] = list(_files_below(root / f"sub-{label}", root))
    return {
        label: [_describe(path, dataset) for path in sorted(paths, key=str)]
        for label, paths in found.items()
    }


def anatomical_files(dataset: Dataset, participant: str, suffix: str) -> list[BidsFile]:
    """List a participant's files with this suffix in the anat folders, which are not indexed."""
    paths = (dataset.root / f"sub-{participant}").glob(f"**/anat/sub-*_{suffix}.*")
    return [_describe(path, dataset) for path in sorted(paths)]


def _specificity(target: BidsFile, file: BidsFile) -> tuple[int, int, int]:
    """Rank a file that applies to `target`: by its folder, then by the entities that they share."""
    shared = file.extras.keys() & target.extras.keys()
    return len(file.path.parts), len(file.entities) + len(shared), -len(file.extras)


def inherited(target: BidsFile, candidates: Iterable[BidsFile]) -> list[BidsFile]:
    """Give the files that apply to `target` by BIDS inheritance, the most specific last.

    Tools add extra entities as they please, so those count only where both names have them.
    """
    applying = [
        file
        for file in candidates
        if file.agrees_with(target, file.entities)
        and file.agrees_with(target, file.extras.keys() & target.extras.keys())
    ]
    return sorted(applying, key=partial(_specificity, target))


def nearest(target: BidsFile, candidates: Iterable[BidsFile]) -> BidsFile | None:
    """Give the most specific file that applies to `target`. A tie is an error."""
    files = inherited(target, candidates)
    if len(files) > 1 and _specificity(target, files[-2]) == _specificity(target, files[-1]):
        raise DataError(
            f"{files[-2].path} and {files[-1].path} both apply to {target.path.name}. Keep one."
        )
    return files[-1] if files else None


def read_metadata(sidecars: Iterable[BidsFile]) -> dict[str, Any]:
    """Merge sidecars; later ones win."""
    return {key: value for file in sidecars for key, value in read_json(file.path).items()}


def common_entities(files: Iterable[BidsFile], without: Iterable[str] = ()) -> dict[str, str]:
    """Give the entities on which all files agree, leaving out those in `without`."""
    first, *others = files
    return {
        key: value
        for key, value in first.entities.items()
        if key not in without and all(first.agrees_with(file, [key]) for file in others)
    }


@cache
def _validator() -> Any:
    from bids_validator import BIDSValidator

    return BIDSValidator()


def has_valid_name(file: BidsFile) -> bool:
    """Whether the BIDS schema allows this path in a raw dataset."""
    return bool(_validator().is_bids("/" + file.path.relative_to(file.dataset.root).as_posix()))
