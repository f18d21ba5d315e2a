"""Atlases, as label images, dlabel files or GIFTI labels, laid on the grid of the data."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np

from bidsapp.dataset.filenames import name_entities, name_stem, with_extension
from bidsapp.dataset.geometry import Grid, Layout, listed_grid
from bidsapp.dataset.images import Image
from bidsapp.dataset.labels import Atlas, atlas_name, label_names, most_specific_table
from bidsapp.dataset.masks import by_hemisphere
from bidsapp.dataset.structures import is_dense
from bidsapp.dataset.surfaces import CORTICES, cortical_vertices, open_data
from bidsapp.dataset.tables import read_table
from bidsapp.errors import DataError, UsageError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats, Ints
from bidsapp.options.values import path as given_path

MAX_PARCELS = 5000
_DLABEL = ".dlabel.nii"
LABEL_GII = ".label.gii"


@dataclass(frozen=True, eq=False)
class Parcellation:
    """An atlas on the grid of the data.

    Attributes
    ----------
    names : tuple of str
        The parcels' names, all different, in the order of their labels.
    parcels : (location,) int array
        Each location's place in `names`, or -1 if it is in no parcel.
    in_view : (parcel,) array
        The share of each parcel that the data's grid reaches.
    resampled : bool
        Whether the atlas was a volume on another grid.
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
    own = with_extension(image, ".tsv")
    if own.exists() or own.is_symlink():
        return own
    tables = {path: name_entities(path.name) for path in sorted(image.parent.glob("*_dseg.tsv"))}
    of_atlases = {path: named for path, named in tables.items() if {"atlas", "seg"} & set(named)}
    return most_specific_table(name_entities(image.name), of_atlases)


def _table_names(path: Path) -> dict[int, str]:
    table = read_table(path)
    if len(table) > MAX_PARCELS + 1:
        raise DataError(f"{path} has {len(table)} rows. Give at most {MAX_PARCELS} parcels.")
    column = "label" if table.find("name") is None and table.find("label") is not None else "name"
    return label_names(table, column)


def _labels(image: Image) -> Ints:
    if image.count != 1 and not image.path.name.endswith(_DLABEL):
        raise DataError(f"The atlas {image.path} has {image.count} volumes. Give one of labels.")
    values = np.nan_to_num(image.first(), posinf=-1, neginf=-1)
    if image.path.name.endswith(LABEL_GII):
        values[values == -1] = 0  # FreeSurfer's vertices with no label
    whole = np.rint(values)
    wrong = values[(np.abs(values - whole) > 1e-3) | (whole < 0) | (whole > 2**31)]
    if wrong.size:
        raise DataError(
            f"The atlas {image.path} holds {wrong[0]:g}, which is no label. Give an image of whole "
            "numbers, with 0 for the background."
        )
    return whole.astype(np.int64)


def _names(image: Image, values: Ints) -> dict[int, str]:
    """Name one file's labels by its table, or else by its own header. Empty if neither does."""
    path, table = image.path, label_table(image.path)
    present = [int(label) for label in np.unique(values) if label]
    names = {}
    if table:
        names = _table_names(table)
    elif image.grid.layout:
        stored: Any = nb.load(path)
        if path.name.endswith(LABEL_GII):
            own = {each.key: getattr(each, "label", "") for each in stored.labeltable.labels}
        else:
            first = getattr(stored.header.get_axis(0), "label", [{}])[0]
            own = {key: name for key, (name, _) in first.items()}
        names = {key: str(own[key] or key) for key in present if key in own}
    unnamed = [label for label in present if label not in names]
    if names and unnamed:
        raise DataError(
            f"{table or path} does not name the labels {listing(unnamed)} of {path.name}. Give "
            "each label a row, with its value in the image as its index."
        )
    return names


def _whole_hemisphere(side: str, count: int) -> Any:
    return nb.cifti2.BrainModelAxis.from_surface(np.arange(count), count, CORTICES[side])


def _hemisphere_files(path: Path) -> dict[str, Image]:
    """Open a GIFTI atlas and any twin, each under the hemisphere that its name or header gives."""
    images = {}
    for side, file in (by_hemisphere(path) or {"": path}).items():
        if file != path and not file.is_file():
            continue
        image = open_data(file)
        stated = next(iter(cortical_vertices(image.grid)), side)
        if not stated or side not in ("", stated):
            raise DataError(
                f"The name and header of the atlas {file} give no hemisphere, or different ones. "
                "Put the right one in its name, as hemi-L or hemi-R."
            )
        images[stated] = image
    return images


def _read_hemispheres(path: Path) -> tuple[Grid, Ints, dict[int, str]]:
    """Read a pair of GIFTI atlases as one on greyordinates. No parcel spans both hemispheres."""
    axes, parts = [], []
    named: dict[int, tuple[str, str]] = {}
    for side, image in _hemisphere_files(path).items():
        values = _labels(image)
        own, present = _names(image, values), np.unique(values[values > 0]).tolist()
        shift = max(named) if named.keys() & set(present) else 0
        for label in present:
            named[label + shift] = side, own.get(label, str(label))
        axes.append(_whole_hemisphere(side, len(values)))
        parts.append(np.where(values > 0, values + shift, 0))
    names = {label: name for label, (_, name) in named.items()}
    if len(set(names.values())) < len(set(named.values())):  # the hemispheres share a name
        names = {label: f"{side}_{name}" for label, (side, name) in named.items()}
    axis = sum(axes[1:], axes[0])
    return listed_grid(len(axis), Layout("cifti", axis)), np.concatenate(parts), names


def _read_labels(path: Path) -> tuple[Grid, Ints, dict[int, str]]:
    """Give an atlas's grid, each location's label, and the labels' names."""
    if path.name.endswith(LABEL_GII):
        return _read_hemispheres(path)
    image = open_data(path)
    if image.grid.layout and not path.name.endswith(_DLABEL):
        raise UsageError(
            f"--atlas {path} is neither a NIfTI volume nor a {_DLABEL} or {LABEL_GII} file. "
            "Give one."
        )
    values = _labels(image)
    return image.grid, values, _names(image, values)


def read_atlas(path: Path, fewest: int = 2) -> Atlas:
    """Check an atlas, and name its labels. One hemisphere's GIFTI file stands for the pair."""
    _, values, names = _read_labels(path)
    count = np.count_nonzero(np.unique(values))
    if not fewest <= count <= MAX_PARCELS:
        raise DataError(f"The atlas {path} has {count} labels. Give {fewest} to {MAX_PARCELS}.")
    if (maps := open_data(path).count) > 1:  # as Workbench's -cifti-parcellate does
        warn(
            f"The atlas {path.name} holds {maps} maps, and the first is used. For another, "
            "save it alone with wb_command -cifti-merge."
        )
    stem = name_stem(re.sub(r"^([LR]|[lr]h)\.|_?hemi-[LR]", "", path.name))
    name = atlas_name(name_entities(path.name)) or stem.removesuffix("_dseg")
    return Atlas(name, path, names)


def _labels_by_side(grid: Grid, values: Ints) -> dict[str, Ints]:
    """Divide a dlabel file's labels (location,) among L, R and "", as the brain stem is.

    Each side's copy is 0 outside that side's structures.
    """
    assert grid.layout
    left, right = (np.char.endswith(grid.layout.detail.name, end) for end in ("_LEFT", "_RIGHT"))
    return {"L": values * left, "R": values * right, "": values * ~(left | right)}


def _bilateral_labels(grid: Grid, values: Ints) -> list[int]:
    """List the labels (location,) of a dlabel file that lie in both hemispheres."""
    if not is_dense(grid):
        return []
    sides = _labels_by_side(grid, values)
    return [label for label in np.intersect1d(sides["L"], sides["R"]).tolist() if label]


def bilateral_parcels(atlas: Atlas) -> list[str]:
    """Name the labels of a dlabel file that lie in both hemispheres. Other atlases give none."""
    if not atlas.path.name.endswith(_DLABEL):
        return []
    grid, values, _ = _read_labels(atlas.path)
    return [atlas.name_of(label) for label in _bilateral_labels(grid, values)]


def _split_hemispheres(atlas: Atlas, grid: Grid, values: Ints) -> tuple[Atlas, Ints]:
    """Number and name a dlabel file's labels anew, as those of a pair of GIFTI files are."""
    names: dict[int, str] = {}
    renumbered = np.zeros_like(values)
    for side, own in _labels_by_side(grid, values).items():
        prefix = f"{side}_" if side else ""
        for label in np.unique(own[own > 0]).tolist():
            number = len(names) + 1
            names[number] = prefix + atlas.name_of(label)
            renumbered[own == label] = number
    return replace(atlas, names=names), renumbered


def _nearest(source: Grid, target: Grid, indices: Ints) -> Ints:
    """For voxels of `source`, the voxel of `target` at the same place in the world, or -1."""
    move = np.linalg.inv(target.affine) @ source.affine
    voxels = np.array(np.unravel_index(indices, source.shape, order="F"))
    # Rounding first keeps a point that is midway between voxels from going either way by chance.
    moved = np.round(move[:3, :3] @ voxels + move[:3, 3:], 4)
    nearest = np.floor(moved + 0.5).astype(np.int64)
    inside = ((nearest >= 0) & (nearest < np.array(target.shape)[:, None])).all(axis=0)
    flat = np.ravel_multi_index(tuple(nearest), target.shape, mode="clip", order="F")
    return np.where(inside, flat, -1)


def _greyordinates(axis: Any) -> list[tuple[Any, ...]]:
    """Vertices by their structure and number, and voxels by their place in the world."""
    affine = np.eye(4) if axis.affine is None else axis.affine
    places = np.round(axis.voxel @ affine[:3, :3].T + affine[:3, 3], 1).tolist()
    rows = zip(axis.name.tolist(), axis.vertex.tolist(), places, strict=True)
    return [(name, vertex) if vertex >= 0 else tuple(place) for name, vertex, place in rows]


def _match_greyordinates(atlas: Atlas, grid: Grid, data: Image) -> Ints:
    """For each greyordinate or vertex of the data, the same one of the atlas's `grid`, or -1."""
    axes: list[Any] = [each.layout and each.layout.detail for each in (grid, data.grid)]
    if isinstance(axes[1], str) and (sides := list(cortical_vertices(data.grid))):
        axes[1] = _whole_hemisphere(sides[0], data.grid.size)
    if not all(isinstance(axis, nb.cifti2.BrainModelAxis) for axis in axes):
        raise DataError(
            f"The atlas {atlas.path} does not fit {data.path}. A volume needs a label image, and "
            f"CIFTI or GIFTI a {_DLABEL} or {LABEL_GII}; choose the data with --space."
        )
    atlas_axis, data_axis = axes
    for name, count in atlas_axis.nvertices.items():
        if data_axis.nvertices.get(name, count) != count:
            raise DataError(
                f"{name} has {count} vertices in {atlas.path} and {data_axis.nvertices[name]} in "
                f"{data.path}. Give an atlas on the data's mesh."
            )
    places = {key: i for i, key in enumerate(_greyordinates(atlas_axis))}
    return np.array([places.get(key, -1) for key in _greyordinates(data_axis)])


def _unique_names(labels: Ints, atlas: Atlas) -> tuple[str, ...]:
    given = {label: atlas.name_of(label) for label in labels.tolist()}
    uses = Counter(given.values())
    if repeated := [name for name, count in uses.items() if count > 1]:
        warn(f"Labels that share a name have their number added to it: {listing(repeated)}.")
    return tuple(name if uses[name] == 1 else f"{name}_{label}" for label, name in given.items())


def lay_atlas(atlas: Atlas, data: Image, *, split: bool = False) -> Parcellation:
    """Give each location of the data its parcel. Volumes are resampled by nearest neighbour.

    With `split`, a dlabel file's label that lies in both hemispheres makes a parcel in each,
    unless it is the only label, and so a mask.
    """
    grid, values, _ = _read_labels(atlas.path)
    may_split = split and atlas.path.name.endswith(_DLABEL)
    if may_split and np.count_nonzero(np.unique(values)) > 1 and _bilateral_labels(grid, values):
        atlas, values = _split_hemispheres(atlas, grid, values)
    labelled = np.flatnonzero(values)
    # `sources` is the atlas's location at each of the data's, or -1. `reached` are the atlas's
    # locations that lie within the data's grid.
    resampled = False
    if grid.layout or data.grid.layout:
        sources = _match_greyordinates(atlas, grid, data)
        reached = sources[sources >= 0]
    elif difference := grid.difference(data.grid):
        warn(
            f"The atlas {atlas.path.name} is on another grid than the data ({difference}). It was "
            "resampled by nearest neighbour in world coordinates, which assumes the same space."
        )
        resampled = True
        sources = _nearest(data.grid, grid, np.arange(data.grid.size))
        reached = labelled[_nearest(grid, data.grid, labelled) >= 0]
    else:
        sources, reached = np.arange(len(values)), labelled
    labels = np.union1d(values[labelled], np.array(list(atlas.names), dtype=np.int64))
    places = np.where(values > 0, np.searchsorted(labels, values), -1)
    parcels = np.where(sources >= 0, places[sources], -1)
    if (parcels < 0).all():
        raise DataError(f"No parcel of {atlas.path} lies in {data.path}. Give one in its space.")
    # The first bin takes the background.
    seen = np.bincount(places[reached] + 1, minlength=len(labels) + 1)[1:]
    whole = np.bincount(places[labelled] + 1, minlength=len(labels) + 1)[1:]
    in_view = seen / np.maximum(whole, 1)
    return Parcellation(_unique_names(labels, atlas), parcels, in_view, resampled)
