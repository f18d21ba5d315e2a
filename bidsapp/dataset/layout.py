"""The files of a study's datasets, indexed by pybids for the chosen participants only."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from bidsapp.dataset.text import read_json
from bidsapp.errors import DataError

THIS_TOOL = "boldalign"
# File names carry their entities in this order.
ENTITY_ORDER = (
    *("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "chunk", "hemi"),
    *("space", "cohort", "atlas", "seg", "res", "den", "label", "from", "to", "mode"),
    *("node", "model", "contrast", "stat", "term", "desc"),
)
_INDEXED = ("run", "echo", "chunk", "res", "cohort")
# fMRIPrep before 1.2 had suffixes of its own, where later versions have a suffix and a desc.
_LEGACY = {
    "preproc": ("bold", "preproc"),
    "brainmask": ("mask", "brain"),
    "confounds": ("timeseries", "confounds"),
}
_UNUSED_FOLDERS = re.compile(r"^/sub-[^/]+/(ses-[^/]+/)?(?!func(/|$)|ses-)[^/.]+(/|$)|/\.")


@dataclass(frozen=True)
class Dataset:
    """`name` is what the outputs' BIDS URIs call it; it is empty for the output folder.

    `tool` is the one that made it, if its description says.
    """

    root: Path
    name: str
    raw: bool
    tool: str | None = None


@dataclass(frozen=True)
class BidsFile:
    path: Path
    dataset: Dataset = field(compare=False)
    entities: Mapping[str, str] = field(compare=False)
    suffix: str = field(compare=False)
    extension: str = field(compare=False)

    @property
    def uri(self) -> str:
        return f"bids:{self.dataset.name}:{self.path.relative_to(self.dataset.root).as_posix()}"

    def value(self, entity: str) -> str | None:
        """An entity's value in the form for comparing, where `run-01` equals `run-1`."""
        return comparable(entity, self.entities.get(entity))

    def agrees_with(self, other: "BidsFile", entities: Iterable[str]) -> bool:
        return all(self.value(entity) == other.value(entity) for entity in entities)


def name_entities(name: str) -> dict[str, str]:
    """All the entities in a file's name, also those that BIDS does not define."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", name))


def comparable(entity: str, value: str | None) -> str | None:
    if entity in _INDEXED and value is not None and value.isdecimal():
        return str(int(value))
    return value


@cache
def _entities() -> list[Any]:
    """Patterns that see the file's name only: pybids' own also match the folders above it."""
    from bids.layout.models import Entity

    patterns = {key: rf"[/\\_]{key}-([^_/\\.]+)[^/\\]*$" for key in ENTITY_ORDER}
    patterns["suffix"] = r"[/\\_]([a-zA-Z0-9]+)\.[^/\\]+$"
    patterns["extension"] = r"[/\\][^./\\]+(\.[^/\\]+)$"
    return [Entity(name, pattern) for name, pattern in patterns.items()]


def _describe(path: Path, dataset: Dataset, tags: dict[str, str]) -> BidsFile:
    suffix, extension = tags.pop("suffix", ""), tags.pop("extension", "")
    if (
        extension.endswith(".func.gii") and not suffix
    ):  # fMRIPrep 1.x: ...L.func.gii or hemi-L.func.gii
        tags |= {"hemi": extension[1]} if extension != ".func.gii" else {}
        suffix, extension = "bold", ".func.gii"
    if suffix in _LEGACY and "_bold_" in path.name:
        variant = re.search(r"_variant-([^_]+)", path.name)
        suffix, desc = _LEGACY[suffix]
        tags["desc"] = variant[1] if variant else desc
    return BidsFile(
        path, dataset, tags, "timeseries" if suffix == "regressors" else suffix, extension
    )


def participants_in(root: Path) -> list[str]:
    return sorted(path.name[4:] for path in root.glob("sub-*") if path.is_dir())


def index_files(dataset: Dataset, participants: Iterable[str]) -> dict[str, list[BidsFile]]:
    """List each participant's functional files; those at the top of the dataset come under ''."""
    wanted = [label for label in participants if (dataset.root / f"sub-{label}").is_dir()]
    if not wanted and not any(dataset.root.glob("*_events.tsv")):
        return {}
    from bids.layout import BIDSLayout, BIDSLayoutIndexer, parse_file_entities
    from bids.layout.models import BIDSFile

    folders = "|".join(re.escape(f"sub-{label}") for label in wanted) or "$^"
    others = re.compile(rf"^/(?!(?:{folders})(?:/|$))(?:[^/]+/|[^/.]+$)")
    indexer = BIDSLayoutIndexer(ignore=[others, _UNUSED_FOLDERS], index_metadata=False)
    # Each entity in a layout's configuration costs a transaction, so names are parsed afterwards.
    bare = {"name": "boldalign", "entities": [], "default_path_patterns": []}
    layout = BIDSLayout(dataset.root, validate=False, config=[bare], indexer=indexer)
    files: dict[str, list[BidsFile]] = defaultdict(list)
    for path in sorted(path for (path,) in layout.session.query(BIDSFile.path)):
        tags = parse_file_entities(f"/{Path(path).name}", _entities())
        file = _describe(Path(path), dataset, tags)
        top = file.path.parent == dataset.root
        files["" if top else file.path.relative_to(dataset.root).parts[0][4:]].append(file)
    return files


def inherited(target: BidsFile, candidates: Iterable[BidsFile]) -> list[BidsFile]:
    """Give the files that apply to `target` by BIDS inheritance, the most specific last."""
    found = [file for file in candidates if file.agrees_with(target, file.entities)]
    return sorted(found, key=lambda file: (len(file.path.parts), len(file.entities)))


def nearest(target: BidsFile, candidates: Iterable[BidsFile]) -> BidsFile | None:
    """Give the most specific file that applies to `target`."""
    found = inherited(target, candidates)
    ranks = [(len(file.path.parts), len(file.entities)) for file in found[-2:]]
    if len(ranks) == 2 and ranks[0] == ranks[1]:
        raise DataError(
            f"{found[-2].path} and {found[-1].path} both apply to {target.path.name}. Keep one."
        )
    return found[-1] if found else None


def read_metadata(sidecars: Iterable[BidsFile]) -> dict[str, Any]:
    """Merge sidecars; later ones win."""
    return {key: value for file in sidecars for key, value in read_json(file.path).items()}


def common_entities(files: Iterable[BidsFile], without: Iterable[str] = ()) -> dict[str, str]:
    """Give the entities on which all files agree."""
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
