"""Single maps and masks, which must lie on the grid of the data that they go with."""

from pathlib import Path

import numpy as np

from bidsapp.dataset.geometry import require_same_grid
from bidsapp.dataset.images import Image
from bidsapp.dataset.surfaces import open_data
from bidsapp.errors import DataError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats


def read_map(path: Path, like: Image, remedy: str) -> Floats:
    """Read an image of one volume, flat, that must be on the grid of `like`."""
    image = open_data(path)
    require_same_grid(image.grid, like.grid, (path, like.path), remedy)
    own, theirs = image.grid.layout, like.grid.layout
    if own and theirs and own.detail is None and theirs.detail:
        warn(f"{path.name} names no hemisphere, so it is used for any. Put hemi-L or hemi-R in it.")
    image.require_one_volume()
    return image.matrix()[0]


def read_mask(path: Path, like: Image) -> Bools:
    """Read a mask, flat, on the grid of `like`. Every finite value but 0 is inside it."""
    values = read_map(path, like, "Resample the mask to that grid, or give another with --mask.")
    mask = np.isfinite(values) & (values != 0)
    if not mask.any():
        raise DataError(f"The mask {path} is empty. Give another with --mask.")
    return mask
