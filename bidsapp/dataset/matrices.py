"""Parcel-by-parcel matrices: this app's, XCP-D's and giga_connectome's."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.dataset.companions import SCAN
from bidsapp.dataset.filenames import name_entities, name_suffix
from bidsapp.dataset.layout import BidsFile, Dataset, common_entities
from bidsapp.dataset.pooling import pool
from bidsapp.dataset.runs import VARIANTS, require_one_variant, without_concatenated
from bidsapp.dataset.staleness import without_stale
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import read_square, unguard
from bidsapp.errors import DataError, NothingSelectedError, listing
from bidsapp.methods.arrays import Floats

_SUFFIXES = ("relmat", "conmat")
_MEASURES = ("stat", "meas", "measure")
_ATLAS = ("atlas", "seg")
# Two triangles that differ by more than this share of the largest value are not one matrix.
_ASYMMETRY = 1e-3


@dataclass(frozen=True, eq=False)
class Matrix:
    """A file's `values` (parcels, parcels), NaN where it has n/a, and its parcels' `names`."""

    path: Path
    names: tuple[str, ...]
    values: Floats

    @property
    def numbered(self) -> bool:
        """Whether the parcels have only their positions for names, as giga_connectome's do."""
        return self.names == tuple(map(str, range(len(self.names))))

    def edges(self, names: Sequence[str]) -> Floats:
        """Give these parcels' upper triangle, row by row, with NaN for one that the file lacks."""
        places = {name: i for i, name in enumerate(self.names)}
        order = [places.get(name, -1) for name in names]
        padded = np.pad(self.values, (0, 1), constant_values=np.nan)  # place -1 is all NaN
        return padded[order][:, order][~np.tri(len(names), dtype=bool)]


@dataclass(frozen=True)
class MatrixSet:
    """One task and atlas: the entities that all its matrices share, and each participant's."""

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
    if triangle:
        below = np.tri(len(names), k=-1, dtype=bool)
        for half in (below, below.T):
            if not np.nan_to_num(values[half]).any():
                values[half] = values.T[half]
                break
    missing = np.isnan(values)
    known = np.where(missing, 0, values)
    differs = (np.abs(known - known.T) > _ASYMMETRY * np.abs(known).max()) | (missing != missing.T)
    if differs.any():
        i, j = np.argwhere(differs)[0]
        raise DataError(
            f"{path} is not symmetric: it has {values[i, j]:g} and {values[j, i]:g} between "
            f"{names[i]} and {names[j]}. Give a matrix of undirected edges."
        )
    return Matrix(path, names, values)


def atlas_of(file: BidsFile) -> str:
    """Give a file's atlas, which tools name by `atlas`, by `seg` or by both together."""
    return "".join(file.entities.get(key, "") for key in _ATLAS)


def correlation_files(dataset: Dataset, participant: str) -> Iterator[BidsFile]:
    """Find a participant's Pearson matrices.

    The folders are listed directly: an index of ten thousand participants would take minutes.
    """
    home = dataset.root / f"sub-{participant}"
    for folder in (home, *sorted(home.glob("ses-*"))):
        for path in sorted(folder.glob("func/sub-*mat.tsv")):
            entities = name_entities(path.name)
            suffix = name_suffix(path.name)
            measures = {entities.pop(key).lower() for key in _MEASURES if key in entities}
            is_matrix = suffix in _SUFFIXES and entities.get("sub") == participant
            if is_matrix and measures <= {"pearsoncorrelation"}:
                yield BidsFile(path, dataset, entities, suffix, ".tsv")


def _matrix_set(study: Study, files: list[BidsFile]) -> MatrixSet:
    if "desc" not in study.filters:  # XCP-D's shortened runs have a desc, and its whole ones none
        whole = [
            file for file in files if not re.fullmatch(r"\d+volumes", file.value("desc") or "")
        ]
        files = whole or files
    require_one_variant(files, {key: flag for key, flag in VARIANTS.items() if key not in _ATLAS})
    by_label = defaultdict(list)
    by_scan: dict[tuple[str | None, ...], BidsFile] = {}
    for file in files:
        by_label[file.entities["sub"]].append(file)
        other = by_scan.setdefault(tuple(map(file.value, SCAN)), file)
        if other is not file:
            raise DataError(f"{other.path} and {file.path} are the same run. Keep one.")

    entities = common_entities(files, without=("sub", "run", "desc", *_ATLAS))
    if atlas := atlas_of(files[0]):
        entities["atlas"] = atlas
    participants = {label: without_concatenated(own) for label, own in by_label.items()}
    return MatrixSet(entities, participants)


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
        files = [file for label in study.participants for file in correlation_files(dataset, label)]
        seen.extend(files)
        return [file for file in files if study.passes(file) and atlas in (None, atlas_of(file))]

    if chosen := pool(study, offers):
        return [_matrix_set(study, group) for group in _grouped(without_stale(study, chosen))]
    if seen:
        keys = [*study.filters, *(_ATLAS if atlas else ())]
        offered = {f"{key}-{f.entities[key]}" for f in seen for key in keys if key in f.entities}
        wanted = filter(
            None, [study.filters and study.describe_filters(), atlas and f"atlas-{atlas}"]
        )
        raise NothingSelectedError(
            f"No matrix{study.of_whom} matches {listing(wanted)}. "
            f"The matrices have {listing(sorted(offered))}."
        )
    return []
