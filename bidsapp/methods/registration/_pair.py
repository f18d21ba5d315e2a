"""Two maps made ready for registration: checked, cropped, centred on the region, and scaled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Bools, Floats, as_floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration._geometry import move, translation, voxel_centres, voxel_size
from bidsapp.methods.registration._surface import Surface, crop, kriged_surface

FEWEST_VOXELS = {2: 25, 3: 64}


@dataclass(frozen=True, eq=False)
class Frame:
    """A region on a grid. `affine` leads to millimetres from `centre`, the region's centroid."""

    region: Bools
    affine: Floats
    centre: Floats
    margin: float

    @cached_property
    def points(self) -> Floats:
        """The region's voxels (voxel, axis), in millimetres from its centre."""
        return voxel_centres(self.affine, self.region)

    def cut(self, values: Floats) -> tuple[Floats, Floats]:
        """Crop a map to within `margin` millimetres of the region. Give it with its new affine."""
        return crop(values, self.affine, self.points, self.margin)

    @property
    def cut_region(self) -> Bools:
        """The region on the grid that `cut` gives."""
        return self.cut(self.region.astype(float))[0] == 1

    def scaled(self, values: ArrayLike, name: str) -> tuple[Floats, float]:
        """Check a map, and give it with a root mean square of 1 in the region, and the divisor."""
        data = as_floats(values)
        if data.shape != self.region.shape:
            raise MethodError(
                f"The {name} has the shape {data.shape} and the region {self.region.shape}. "
                "Resample them to one grid."
            )
        present = np.isfinite(data)
        inside, needed = data[self.region & present], FEWEST_VOXELS[data.ndim]
        if len(inside) < needed:
            raise MethodError(
                f"The {name} has data in {len(inside)} of the region's {self.region.sum()} "
                f"voxels, and {needed} are needed. Enlarge the region, or move it into the data."
            )
        if np.ptp(inside) <= 1e-9 * np.abs(inside).max():
            raise MethodError(f"The {name} is constant in the region. Choose another region.")
        scale = float(np.sqrt(np.mean(inside**2)))
        return np.where(present, data / scale, np.nan), scale

    def to_world(self, matrix: Floats) -> Floats:
        """Restate transforms about the region's centre in the image's own coordinates."""
        return translation(self.centre) @ matrix @ translation(-self.centre)


def check_grid(region: ArrayLike, affine: ArrayLike) -> tuple[Bools, Floats]:
    """Give the region as a mask that is not empty, and its affine, which must be invertible."""
    mask, matrix = np.asarray(region, dtype=bool), np.asarray(affine, dtype=float)
    if mask.ndim not in (2, 3) or matrix.shape != (mask.ndim + 1,) * 2:
        raise MethodError(
            f"The region has the shape {mask.shape} and the affine {matrix.shape}. Give a plane "
            "with a 3 x 3 affine, or a volume with a 4 x 4 one."
        )
    if not np.isfinite(matrix).all() or not np.linalg.det(matrix):
        raise MethodError("The affine cannot be inverted. Give one from voxels to millimetres.")
    if not mask.any():
        raise MethodError("The region is empty. Give one that holds voxels of the maps.")
    return mask, matrix


def make_frame(region: ArrayLike, affine: ArrayLike, max_shift: float) -> Frame:
    """Centre the grid on the region, with a margin for a search of `max_shift` millimetres."""
    mask, matrix = check_grid(region, affine)
    voxels = np.argwhere(mask)
    if np.ptp(voxels, axis=0).min() < 2:
        raise MethodError(
            f"The region spans {(np.ptp(voxels, axis=0) + 1).tolist()} voxels, and 3 are needed "
            "along each axis. Enlarge it, or register one slice."
        )
    points = move(matrix, voxels.astype(float))
    centre = points.mean(axis=0)
    margin = max_shift + 0.25 * np.linalg.norm(points - centre, axis=1).max() + voxel_size(matrix)
    return Frame(mask, translation(-centre) @ matrix, centre, float(margin))


@dataclass(frozen=True, eq=False)
class Pair:
    """`region` is on the surfaces' grid. `ratio` turns b into the maps' own units."""

    reference: Surface
    floating: Surface
    region: Bools
    ratio: float = 1.0

    @cached_property
    def query(self) -> tuple[Floats, Floats]:
        """The region's voxels that the reference has: their positions and values."""
        used = self.region & np.isfinite(self.reference.values)
        return self.reference.voxels(used), self.reference.values[used]

    @property
    def dimensions(self) -> int:
        """2 for a plane, 3 for a volume."""
        return self.region.ndim

    def holds(self, points: Floats) -> Bools:
        """Whether each point lies in a voxel of the region."""
        voxels = np.floor(move(self.reference.to_voxels, points) + 0.5).astype(int)
        flat = np.ravel_multi_index(tuple(voxels.T), self.region.shape, mode="clip")
        return self.region.ravel()[flat]


def make_pair(
    reference: ArrayLike,
    floating: ArrayLike,
    frame: Frame,
    interpolate: Callable[[Floats, Floats], Surface] = kriged_surface,
) -> Pair:
    """Check, scale and crop both maps, and `interpolate` each."""
    fixed, fixed_scale = frame.scaled(reference, "reference map")
    moving, moving_scale = frame.scaled(floating, "floating map")
    surfaces = [interpolate(*frame.cut(values)) for values in (fixed, moving)]
    return Pair(surfaces[0], surfaces[1], frame.cut_region, fixed_scale / moving_scale)
