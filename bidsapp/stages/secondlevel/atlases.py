"""The atlas that names peaks, and the template under the report's maps."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from bidsapp.dataset.atlases import atlas_file, read_atlas
from bidsapp.dataset.geometry import Grid
from bidsapp.dataset.images import open_image
from bidsapp.dataset.labels import Atlas
from bidsapp.dataset.templateflow import cached_atlas, find_atlas
from bidsapp.errors import AppError, DataError, UsageError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats


def choose_atlas(wish: str | None, space: str | None) -> Atlas | None:
    if wish == "none" or not (wish or space):
        return None
    if wish and (path := atlas_file(wish)):
        open_image(path)  # peaks are in volumes
        return read_atlas(path)
    if not space:
        raise UsageError(f"The maps name no space to find the atlas {wish!r} in. Give its image.")
    if wish:
        return find_atlas(space, wish)
    try:
        return cached_atlas(space)
    except AppError as error:
        warn(f"Peaks are not labelled. {error}")
        return None


def _sample(path: Path, places: Floats, order: int) -> Floats:
    """An image's values at (3, point) in millimetres, and 0 outside it."""
    image = open_image(path)
    if image.count != 1:
        raise DataError(f"{path} has {image.count} volumes. Give an image with one.")
    inverse, volume = np.linalg.inv(image.grid.affine), image.grid.volume(image.first())
    voxels = inverse[:3, :3] @ places + inverse[:3, 3:]
    return ndimage.map_coordinates(np.nan_to_num(volume), voxels, order=order, mode="grid-constant")


def names_at(atlas: Atlas | None, places: Floats) -> list[str | None]:
    """Name the region at each of (point, 3)."""
    if atlas is None or not len(places):
        return [None] * len(places)
    labels = _sample(atlas.path, places.T, 0).round().astype(int).tolist()
    return [atlas.name_of(label) if label else None for label in labels]


def template_on(grid: Grid, path: Path | None) -> Floats | None:
    """The template's T1w on the grid, flat."""
    if grid.layout or not path:
        return None
    voxels = np.array(np.unravel_index(np.arange(grid.size), grid.shape, order="F"))
    try:
        return _sample(path, grid.affine[:3, :3] @ voxels + grid.affine[:3, 3:], 1)
    except DataError as error:
        warn(f"The report's maps are not shown on the template. {error}")
        return None
