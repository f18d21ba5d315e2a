"""Parcel-by-parcel matrices: this app's, XCP-D's and giga_connectome's."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.dataset.filenames import name_entities, name_suffix
from bidsapp.dataset.layout import BidsFile, Dataset, common_entities
from bidsapp.dataset.pooling import pool
from bidsapp.dataset.runs import VARIANTS, require_one_variant
from bidsapp.dataset.staleness import without_stale
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import read_square, unguard
from bidsapp.errors import DataError, NothingSelectedError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats

_SUFFIXES = ("relmat", "conmat")
_MEASURES = ("stat", "meas", "measure")
_SCAN = ("ses", "acq", "ce", "dir", "run")
_ATLAS = ("atlas", "seg")
# Two triangles that differ by more than this share of the largest value are not one matrix.
_ASYMMETRY = 1e-3


@dataclass(frozen=True, eq=False)
class Matrix:
    """`values` is NaN where the file has n/a."""

    path: Path
    names: tuple[str, ...]
    values: Floats

    @property
    def numbered(self) -> bool:
        """Whether the parcels have only their positions for names, as giga_connectome's do."""
        return self.names == tuple(map(str, range(len(self.names))))

    def edges(self, names: Sequence[str]) -> Floats:
        """The upper triangle, row by row, for these parcels; NaN for one that the file lacks."""
        places = {name: i for i, name in enumerate(self.names)}
        order = [places.get(name, -1) for name in names]
        padded = np.pad(self.values, (0, 1), constant_values=np.nan)
        return padded[order][:, order][~np.tri(len(names), dtype=bool)]


@dataclass(frozen=True)
class MatrixSet:
    """Each person's matrices of one task and atlas."""

    entities: dict[str, str]
    participants: dict[str, list[BidsFile]]


def read_matrix(path: Path, *, triangle: bool = False, parcels: Sequence[str] = ()) -> Matrix:
    """Read a symmetric matrix. With `triangle`, one half may be all n/a or 0.

    The expected `parcels` reveal the guarded names of a result that was copied without its sidecar.
    """
    names, values = read_square(path)
    bare = tuple(map(unguard, names))
    if len(set(bare) & set(parcels)) > len(set(names) & set(parcels)):
        names = bare
    if all(re.fullmatch(r"\d+\.0", name) for name in names):  # numbers saved as floats
        names = tuple(name.removesuffix(".0") for name in names)
    matrix, below = Matrix(path, names, values), np.tri(len(names), k=-1, dtype=bool)
    for half in (below, below.T) if triangle else ():
        if not np.nan_to_num(values[half]).any():
            values[half] = values.T[half]
            break
    known = np.where(np.isnan(values), 0, values)
    differs = np.abs(known - known.T) > _ASYMMETRY * np.abs(known).max()
    if (differs := differs | (np.isnan(values) != np.isnan(values.T))).any():
        i, j = np.argwhere(differs)[0]
        raise DataError(
            f"{path} is not symmetric: it has {values[i, j]:g} and {values[j, i]:g} between "
            f"{matrix.names[i]} and {matrix.names[j]}. Give a matrix of undirected edges."
        )
    return matrix


def atlas_of(file: BidsFile) -> str:
    return "".join(file.entities.get(key, "") for key in _ATLAS)


def without_concatenated(files: Sequence[BidsFile]) -> list[BidsFile]:
    """Leave out XCP-D's files of several runs joined, where the runs' own are there too."""

    def joins(whole: BidsFile, part: BidsFile) -> bool:
        lacking = set(part.entities) - set(whole.entities)
        return (
            bool(lacking) and lacking <= {"run", "dir"} and part.agrees_with(whole, whole.entities)
        )

    # This app joins no runs, so in its own output a file without a run is one more scan.
    kept = [x for x in files if not (x.dataset.name and any(joins(x, other) for other in files))]
    if len(kept) < len(files):
        warn(
            "Files with no run or dir in their names are taken for concatenated runs and left out, "
            "since the runs' own files are there."
        )
    return kept


def correlation_files(dataset: Dataset, participant: str) -> Iterator[BidsFile]:
    """List folders directly: an index of ten thousand people would take minutes to build."""
    home = dataset.root / f"sub-{participant}"
    for folder in (home, *sorted(home.glob("ses-*"))):
        for path in sorted(folder.glob("func/sub-*mat.tsv")):
            entities, suffix = name_entities(path.name), name_suffix(path.name)
            measures = {entities.pop(key).lower() for key in _MEASURES if key in entities}
            ours = suffix in _SUFFIXES and entities.get("sub") == participant
            if ours and measures <= {"pearsoncorrelation"}:
                yield BidsFile(path, dataset, entities, suffix, ".tsv")


def _matrix_set(study: Study, files: list[BidsFile]) -> MatrixSet:
    if "desc" not in study.filters:  # XCP-D's shortened runs have a desc, and its whole ones none
        files = [
            f for f in files if not re.fullmatch(r"\d+volumes", f.value("desc") or "")
        ] or files
    require_one_variant(files, {k: flag for k, flag in VARIANTS.items() if k not in _ATLAS})
    people = defaultdict(list)
    for file in files:
        people[file.entities["sub"]].append(file)
    for own in people.values():
        scans: dict[tuple[str | None, ...], BidsFile] = {}
        for file in own:
            if (other := scans.setdefault(tuple(map(file.value, _SCAN)), file)) is not file:
                raise DataError(f"{other.path} and {file.path} are the same run. Keep one.")
    entities = common_entities(files, without=("sub", "run", "desc", *_ATLAS))
    if atlas := atlas_of(files[0]):
        entities["atlas"] = atlas
    return MatrixSet(entities, {label: without_concatenated(own) for label, own in people.items()})


def _grouped(files: Iterable[BidsFile]) -> list[list[BidsFile]]:
    groups = defaultdict(list)
    for file in files:
        groups[file.value("task") or "", atlas_of(file), file.value("hemi") or ""].append(file)
    return [groups[key] for key in sorted(groups)]


def find_matrix_sets(study: Study, atlas: str | None = None) -> list[MatrixSet]:
    """Group the selected Pearson matrices by task and atlas."""
    seen: list[BidsFile] = []
    study = study.of_results()

    def offers(dataset: Dataset) -> list[BidsFile]:
        files = [x for label in study.participants for x in correlation_files(dataset, label)]
        seen.extend(files)
        return [f for f in files if study.passes(f) and atlas in (None, atlas_of(f))]

    if chosen := pool(study, offers, lambda file: file):
        current = without_stale(study, chosen, lambda file: file)
        return [_matrix_set(study, group) for group in _grouped(current)]
    if seen:
        keys = [*study.filters, *(_ATLAS if atlas else ())]
        offered = {f"{key}-{f.entities[key]}" for f in seen for key in keys if key in f.entities}
        wanted = [study.describe_filters()] * bool(study.filters) + [f"atlas-{atlas}"] * bool(atlas)
        raise NothingSelectedError(
            f"No matrix{study.of_whom} matches {listing(wanted)}. "
            f"The matrices have {listing(sorted(offered))}."
        )
    return []
