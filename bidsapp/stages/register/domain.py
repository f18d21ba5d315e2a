"""Where registration happens: the region, in the whole volume or in one slice of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from bidsapp.dataset.geometry import Grid, Locations
from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.lineage import content_mark
from bidsapp.dataset.templateflow import find_atlas, template_space
from bidsapp.errors import DataError, UsageError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.methods.grids import resample_volume, slice_frame
from bidsapp.options.values import path as given_path
from bidsapp.stages.register.options import CENTRE

_FORMS = "X,Y,Z,RADIUS in mm, a mask file, or a TemplateFlow ATLAS:LABEL"


@dataclass(frozen=True)
class Roi:
    """A `sphere` (x, y, z, radius), or an image: its voxels of one `label`, or all but 0."""

    description: str
    sphere: tuple[float, ...] = ()
    path: Path | None = None
    label: int | None = None


def _sphere(text: str) -> Roi | None:
    try:
        numbers = tuple(float(word) for word in text.split(","))
    except ValueError:
        return None
    if len(numbers) != 4 or not all(map(math.isfinite, numbers)) or numbers[3] <= 0:
        raise UsageError(
            f"--roi {text!r} is not X,Y,Z,RADIUS. Give four numbers, the last above 0."
        )
    x, y, z, radius = numbers
    return Roi(f"sphere of {radius:g} mm radius at ({x:g}, {y:g}, {z:g})", numbers)


def read_roi(text: str, entities: dict[str, str]) -> Roi:
    """Resolve `--roi`. The maps' `entities` name the template in which to find an atlas."""
    if not text:
        raise UsageError(f"register matches one region of the maps. Give it with --roi: {_FORMS}.")
    if sphere := _sphere(text):
        return sphere
    if text.endswith((".nii", ".nii.gz")):
        path = given_path(text)
        open_image(path)
        return Roi(f"mask {path.name} (content {content_mark(path)})", path=path)
    name, _, label = text.rpartition(":")
    if not name:
        raise UsageError(f"--roi {text!r} is none of {_FORMS}. A mask ends in .nii or .nii.gz.")
    space = template_space(entities)
    if not space:
        raise UsageError(f"The maps name no template space for the atlas {name}. Give a mask.")
    atlas = find_atlas(space, name)
    index = atlas.index(label)
    description = f"label {atlas.name_of(index)} of the atlas {atlas.name}"
    return Roi(description, path=atlas.path, label=index)


def _onto(values: Floats, image: Image, like: Image, linear: bool) -> Floats:
    values = np.where(np.isfinite(values) & (values != 0), values, np.nan)
    difference = image.grid.difference(like.grid)
    if not difference:
        return values
    warn(
        f"{image.path.name} is on another grid than the maps ({difference}). It was resampled in "
        "world coordinates, which assumes the same space."
    )
    to_voxels = np.linalg.inv(image.grid.affine) @ like.grid.affine
    volume = resample_volume(image.grid.volume(values), to_voxels, like.grid.shape, linear=linear)
    return volume.ravel("F")


def read_onto(path: Path, like: Image, *, linear: bool) -> Floats:
    """Read one volume, flat, on the grid of `like`, with NaN where it is 0 or does not reach."""
    image = open_image(path)
    image.require_one_volume()
    return _onto(image.first(), image, like, linear)


def read_volumes_onto(image: Image, like: Image, count: int) -> Iterator[Floats]:
    """Read the first `count` volumes as `read_onto` does one, interpolating linearly."""
    return (_onto(frame, image, like, True) for frame in image.frames(0, count))


def mask_locations(grid: Grid, mask: Bools) -> Locations:
    """Give the places in an image of the voxels of `mask` (x, y, z), in the order of `x[mask]`."""
    return Locations(grid, grid.volume(np.arange(grid.size))[mask])


def _inside(roi: Roi, like: Image) -> Bools:
    if roi.path:
        values = like.grid.volume(read_onto(roi.path, like, linear=False))
        if roi.label is None and len(np.unique(values[np.isfinite(values)])) > 1:
            warn(
                f"{roi.path.name} is not binary, and every voxel that is not 0 is in the region. "
                "Threshold it first if you mean a part."
            )
        return np.isfinite(values) if roi.label is None else values == roi.label
    points = apply_affine(like.grid.affine, np.moveaxis(np.indices(like.grid.shape), 0, -1))
    return np.linalg.norm(points - roi.sphere[:3], axis=-1) <= roi.sphere[3]


@dataclass(frozen=True, eq=False)
class Domain:
    """The array that the method sees, which is the whole volume or one slice of it.

    Attributes
    ----------
    roi : Roi
        What the region was made from.
    grid : Grid
        That of the maps.
    voxels : plane or volume of int
        Each element's place in a flat image.
    region : plane or volume of bool
        Where the maps are matched and resampled.
    affine : array (3, 3) or (4, 4)
        From the array's indices to the domain's own axes, in mm.
    frame : array (4, 4)
        From those axes to the world's. It is the identity for a volume.
    axes : str
        The world axes that are nearest to the domain's, such as "xy".
    description : str
        What messages and sidecars call the region.
    """

    roi: Roi
    grid: Grid
    voxels: Ints
    region: Bools
    affine: Floats
    frame: Floats
    axes: str
    description: str

    def take(self, flat: NDArray[Any]) -> NDArray[Any]:
        """Cut the domain's array out of a flat image."""
        return flat[self.voxels]

    def locations(self, mask: Bools) -> Locations:
        """Give the places in the image of the array's elements in `mask`, for writing."""
        return Locations(self.grid, self.voxels[mask])

    def as_field(self, matrix: Floats) -> Floats:
        """Give a transform as each voxel's displacement (x, y, z, 3) in the world's mm."""
        voxels = np.moveaxis(np.indices(self.grid.shape), 0, -1)
        points = apply_affine(self.grid.affine, voxels)
        return apply_affine(self.to_world(matrix), points) - points

    @property
    def region_in_volume(self) -> Bools:
        """The region as a mask (x, y, z) of the whole grid, also if it lies in one slice."""
        return self.grid.volume(self.locations(self.region).frame(np.array(True), False, bool))

    def to_world(self, matrix: Floats) -> Floats:
        """Give a transform as 4 x 4 in the world. A slice's keeps the distance from the slice."""
        kept, full = [*range(self.region.ndim), 3], np.eye(4)
        full[np.ix_(kept, kept)] = matrix
        return self.frame @ full @ np.linalg.inv(self.frame)


def whole_domain(grid: Grid, region: Bools, mask: Path | None) -> Domain:
    """Give the domain of a warp, whose `region` is `--mask` or else where there are data."""
    roi = Roi("voxels that have data")
    if mask:
        roi = Roi(f"mask {mask.name} (content {content_mark(mask)})", path=mask)
    voxels = grid.volume(np.arange(grid.size))
    return Domain(roi, grid, voxels, region, grid.affine, np.eye(4), "xyz", roi.description)


def _choose_slice(text: str, grid: Grid, centre: Floats) -> tuple[int, int]:
    """Give the voxel axis that the slice cuts, and its index."""
    if text.isdecimal():
        axis, index = 2, int(text)
    else:
        name, _, position = ("z", "", centre[2]) if text == CENTRE else text.partition("=")
        world, point = "xyz".index(name), centre.copy()
        point[world] = float(position)
        # The voxel axis that is most nearly parallel to the world's.
        axis = int(np.abs(grid.affine[world, :3] / grid.spacing).argmax())
        index = round(apply_affine(np.linalg.inv(grid.affine), point)[axis])
    if not 0 <= index < grid.shape[axis]:
        raise UsageError(
            f"--register-slice {text} is outside the maps, whose slices are 0 to "
            f"{grid.shape[axis] - 1}. Give an index, or a position in mm as in z=54."
        )
    return axis, index


def make_domain(roi: Roi, which: str | None, like: Image) -> Domain:
    """Place the region on the grid of `like`, in the volume or in the slice of `--register-slice`.

    An image of one slice is registered in 2D without being asked.
    """
    grid, inside = like.grid, _inside(roi, like)
    if not inside.any():
        raise DataError(f"The {roi.description} holds no voxel of {like.path}. Check --roi.")
    voxels = grid.volume(np.arange(grid.size))
    if which in (None, CENTRE) and 1 in grid.shape:
        axis, index = grid.shape.index(1), 0
    elif which is None:
        return Domain(roi, grid, voxels, inside, grid.affine, np.eye(4), "xyz", roi.description)
    else:
        centre = roi.sphere[:3] or apply_affine(grid.affine, np.argwhere(inside).mean(axis=0))
        axis, index = _choose_slice(which, grid, np.array(centre))
    if not inside.take(index, axis).any():
        reached = np.argwhere(inside)[:, axis]
        raise UsageError(
            f"--register-slice {which} is slice {index}, and the {roi.description} lies in the "
            f"slices {reached.min()} to {reached.max()}. Choose one of those."
        )
    description = f"{roi.description}, in slice {index} of the {'ijk'[axis]} axis"
    cut: Any = (*[slice(None)] * axis, index)
    affine, frame, axes = slice_frame(grid.affine, axis, index)
    return Domain(roi, grid, voxels[cut], inside[cut], affine, frame, axes, description)
