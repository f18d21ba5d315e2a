"""Atlases, as label images or dlabel files, laid on the grid of the data."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np

from bidsapp.dataset.geometry import Grid
from bidsapp.dataset.images import Image
from bidsapp.dataset.layout import name_entities
from bidsapp.dataset.surfaces import open_data
from bidsapp.dataset.tables import read_table
from bidsapp.dataset.templateflow import Atlas
from bidsapp.errors import DataError, UsageError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats, Ints
from bidsapp.options.values import path as given_path

MAX_PARCELS = 5000
_DLABEL = ".dlabel.nii"


@dataclass(frozen=True, eq=False)
class Parcellation:
    """`parcels` gives each location of the data its place in `names`, or -1.

    `in_view` is the share of each parcel that the data's grid reaches.
    """

    names: tuple[str, ...]
    parcels: Ints
    in_view: Floats
    resampled: bool


def atlas_file(text: str) -> Path | None:
    """The path that `--atlas` gives, unless it is a name."""
    return given_path(text) if {".", "/"} & set(text) else None


def atlas_label(name: str) -> str:
    """An atlas's name as file names spell it."""
    return re.sub(r"[^A-Za-z0-9+]", "", name) or "custom"


def label_table(image: Path) -> Path | None:
    """The table of the image's own name, or else the most specific one that describes it."""
    own = image.with_name(image.name.partition(".")[0] + ".tsv")
    if own.exists() or own.is_symlink():
        return own
    entities = name_entities(image.name).items()
    fitting = [
        path
        for path in sorted(image.parent.glob("*_dseg.tsv"))
        if (theirs := name_entities(path.name)).items() <= entities
        and {"atlas", "seg"} & set(theirs)
    ]
    return max(fitting, key=lambda path: len(name_entities(path.name)), default=None)


def _table_names(path: Path) -> dict[int, str]:
    table = read_table(path)
    if len(table) > MAX_PARCELS + 1:
        raise DataError(f"{path} has {len(table)} rows. Give at most {MAX_PARCELS} parcels.")
    column = "label" if table.find("name") is None and table.find("label") is not None else "name"
    numbers, names = table.numbers("index"), table.texts(column)
    for row, number in enumerate(numbers):
        if not float(number).is_integer() or number in numbers[:row]:
            raise DataError(f"{table.place(row, 'index')} is no new whole number. Mend it there.")
    return {int(i): name or str(int(i)) for i, name in zip(numbers, names, strict=True) if i}


def _labels(image: Image) -> Ints:
    if image.count != 1:
        raise DataError(f"The atlas {image.path} has {image.count} volumes. Give one of labels.")
    values = np.nan_to_num(image.first(), posinf=-1, neginf=-1)
    whole = np.rint(values)
    if (wrong := values[(np.abs(values - whole) > 1e-3) | (whole < 0) | (whole > 2**31)]).size:
        raise DataError(
            f"The atlas {image.path} holds {wrong[0]:g}, which is no label. Give an image of whole "
            "numbers, with 0 for the background."
        )
    return whole.astype(np.int64)


def read_atlas(path: Path) -> Atlas:
    """Check an atlas, and name its labels: by its table, by its own header, or by number."""
    image = open_data(path)
    if image.grid.layout and not path.name.endswith(_DLABEL):
        raise UsageError(
            f"--atlas {path} is neither a NIfTI volume nor a {_DLABEL} file. Give one."
        )
    present = [int(label) for label in np.unique(_labels(image)) if label]
    if not 2 <= len(present) <= MAX_PARCELS:
        raise DataError(f"The atlas {path} has {len(present)} labels. Give 2 to {MAX_PARCELS}.")
    table, names = label_table(path), {}
    if table:
        names = _table_names(table)
    elif image.grid.layout:
        cifti: Any = nb.load(path)
        stored = getattr(cifti.header.get_axis(0), "label", [{}])[0]
        names = {key: str(stored[key][0]) for key in present if key in stored}
    if names and (unnamed := [label for label in present if label not in names]):
        raise DataError(
            f"{table or path} does not name the labels {listing(unnamed)} of {path.name}. Give "
            "each label a row, with its value in the image as its index."
        )
    entities = name_entities(path.name)
    parts = [entities[key] for key in ("atlas", "seg", "scale", "desc") if key in entities]
    return Atlas(":".join(parts) or path.name.partition(".")[0].removesuffix("_dseg"), path, names)


def _nearest(source: Grid, target: Grid, indices: Ints) -> Ints:
    """For voxels of `source`, the voxel of `target` at the same place in the world, or -1."""
    move = np.linalg.inv(target.affine) @ source.affine
    voxels = np.array(np.unravel_index(indices, source.shape, order="F"))
    # Rounding first keeps a point that is midway between voxels from going either way by chance.
    found = np.floor(np.round(move[:3, :3] @ voxels + move[:3, 3:], 4) + 0.5).astype(np.int64)
    inside = ((found >= 0) & (found < np.array(target.shape)[:, None])).all(axis=0)
    flat = np.ravel_multi_index(tuple(found), target.shape, mode="clip", order="F")
    return np.where(inside, flat, -1)


def _greyordinates(axis: Any) -> list[tuple[Any, ...]]:
    """Vertices by their structure and number, and voxels by their place in the world."""
    affine = np.eye(4) if axis.affine is None else axis.affine
    places = np.round(axis.voxel @ affine[:3, :3].T + affine[:3, 3], 1).tolist()
    return [
        (name, vertex) if vertex >= 0 else tuple(place)
        for name, vertex, place in zip(
            axis.name.tolist(), axis.vertex.tolist(), places, strict=True
        )
    ]


def _match_surfaces(atlas: Image, data: Image) -> tuple[Ints, Ints]:
    axes: list[Any] = [each.grid.layout and each.grid.layout.detail for each in (atlas, data)]
    if not all(isinstance(axis, nb.cifti2.BrainModelAxis) for axis in axes):
        raise DataError(
            f"The atlas {atlas.path} does not fit {data.path}. A volume needs a label image, and "
            f"a .dtseries.nii a {_DLABEL}; choose the data with --space."
        )
    for name, count in axes[0].nvertices.items():
        if axes[1].nvertices.get(name, count) != count:
            raise DataError(
                f"{name} has {count} vertices in {atlas.path} and {axes[1].nvertices[name]} in "
                f"{data.path}. Give an atlas on the data's mesh."
            )
    places = {key: i for i, key in enumerate(_greyordinates(axes[0]))}
    sources = np.array([places.get(key, -1) for key in _greyordinates(axes[1])])
    return sources, sources[sources >= 0]


def _unique_names(labels: Ints, names: Mapping[int, str]) -> tuple[str, ...]:
    given = {label: names.get(label, str(label)) for label in labels.tolist()}
    uses = Counter(given.values())
    if repeated := [name for name, count in uses.items() if count > 1]:
        warn(f"Labels that share a name have their number added to it: {listing(repeated)}.")
    return tuple(name if uses[name] == 1 else f"{name}_{label}" for label, name in given.items())


def lay_atlas(atlas: Atlas, data: Image) -> Parcellation:
    """Give each location of the data its parcel. Volumes are resampled by nearest neighbour."""
    image = open_data(atlas.path)
    values, resampled = _labels(image), False
    labelled = np.flatnonzero(values)
    if image.grid.layout or data.grid.layout:
        sources, reached = _match_surfaces(image, data)
    elif difference := image.grid.difference(data.grid):
        warn(
            f"The atlas {atlas.path.name} is on another grid than the BOLD ({difference}). It was "
            "resampled by nearest neighbour in world coordinates, which assumes the same space."
        )
        sources, resampled = _nearest(data.grid, image.grid, np.arange(data.grid.size)), True
        reached = labelled[_nearest(image.grid, data.grid, labelled) >= 0]
    else:
        sources, reached = np.arange(len(values)), labelled
    labels = np.union1d(values[labelled], np.array(list(atlas.names), dtype=np.int64))
    places = np.where(values > 0, np.searchsorted(labels, values), -1)
    parcels = np.where(sources >= 0, places[sources], -1)
    if (parcels < 0).all():
        raise DataError(f"No parcel of {atlas.path} lies in {data.path}. Give one in its space.")
    seen, whole = (
        np.bincount(places[each] + 1, minlength=len(labels) + 1)[1:] for each in (reached, labelled)
    )
    in_view = seen / np.maximum(whole, 1)
    return Parcellation(_unique_names(labels, atlas.names), parcels, in_view, resampled)
