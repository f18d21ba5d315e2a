"""A map as a smooth surface: kriged once onto a finer grid, then read through a local spline."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.methods.registration import _kernels, _kriging
from bidsapp.methods.registration._geometry import move, spacing, translation, voxel_size

_FINENESS = {2: 4, 3: 2}
_PAD = 2


@dataclass(frozen=True, eq=False)
class Surface:
    """A map that can be read between its voxels.

    `values` is NaN where missing, and `affine` leads from its voxels to millimetres. `nodes` are
    spline coefficients on a grid `factor` times as fine. `range` is the kriging range in
    millimetres, or NaN.
    """

    values: Floats
    affine: Floats
    nodes: Floats
    factor: int
    range: float

    @cached_property
    def to_voxels(self) -> Floats:
        """The homogeneous matrix from millimetres to voxels."""
        return np.linalg.inv(self.affine)

    @cached_property
    def to_nodes(self) -> Floats:
        """The homogeneous matrix from millimetres to nodes."""
        return np.diag([*[self.factor] * self.values.ndim, 1]) @ self.to_voxels

    @cached_property
    def _interior(self) -> Bools:
        """Mark each cell whose corners all have data, by its first corner."""
        return ndimage.minimum_filter(np.isfinite(self.values), 2, mode="constant", origin=-1)

    @property
    def shape(self) -> tuple[int, ...]:
        """The nodes' shape along three axes; in a plane the third is 1."""
        return (*self.nodes.shape, 1)[:3]

    def read(self, points: Floats) -> tuple[Floats, Floats]:
        """Give the values and the gradients at `points` (..., axis), in millimetres."""
        count = self.values.ndim
        positions = np.zeros((3, points.size // count))
        positions[:count] = move(self.to_nodes, points.reshape(-1, count)).T
        spline = _kernels.read_spline(self.nodes.ravel("F"), *self.shape, positions)
        slopes = spline[1 : count + 1].T @ self.to_nodes[:-1, :-1]
        return spline[0].reshape(points.shape[:-1]), slopes.reshape(points.shape)

    def _flat(self, voxels: Floats) -> Ints:
        """Index the grid. What lies beyond it lands on the padding, which is missing."""
        axes = np.moveaxis(np.floor(voxels).astype(np.intp), -1, 0)
        return np.ravel_multi_index(tuple(axes), self.values.shape, mode="clip")

    def surrounds(self, points: Floats) -> Bools:
        """Whether the map has data on every side of each point."""
        return self._interior.ravel()[self._flat(move(self.to_voxels, points))]

    def nearest(self, points: Floats) -> tuple[Floats, Floats]:
        """Give the centre and the value of the voxel that holds each point."""
        voxels = np.floor(move(self.to_voxels, points) + 0.5)
        return move(self.affine, voxels), self.values.ravel()[self._flat(voxels)]

    def voxels(self, mask: Bools) -> Floats:
        """Give the positions (voxel, axis) of a mask's voxels, in millimetres."""
        return move(self.affine, np.argwhere(mask).astype(float))


def crop(values: Floats, affine: Floats, points: Floats, margin: float) -> tuple[Floats, Floats]:
    """Cut out the box within `margin` mm of `points`, and pad it with missing voxels."""
    inverse = np.linalg.inv(affine)
    voxels, reach = move(inverse, points), margin * np.linalg.norm(inverse[:-1, :-1], axis=1)
    first = np.maximum(np.floor(voxels.min(axis=0) - reach + 1e-6), 0).astype(int)
    last = np.ceil(voxels.max(axis=0) + reach - 1e-6).astype(int)
    box = values[tuple(slice(a, b + 1) for a, b in zip(first, last, strict=True))]
    return np.pad(box, _PAD, constant_values=np.nan), affine @ translation(first - float(_PAD))


def _coefficients(values: Floats) -> Floats:
    return np.asfortranarray(ndimage.spline_filter(values, 2, mode="mirror"))


def kriged_surface(values: Floats, affine: Floats) -> Surface:
    """The paper's interpolation (Eq. 5): a spline through the map kriged onto a finer grid."""
    length, factor = _kriging.estimate_range(values, affine), _FINENESS[values.ndim]
    fine = _kriging.refine(values, affine, length, factor)
    return Surface(values, affine, _coefficients(fine), factor, length)


def plain_surface(values: Floats, affine: Floats) -> Surface:
    """A spline through the voxels themselves, for work that needs many maps and less precision."""
    return Surface(values, affine, _coefficients(_kriging.fill_nearest(values)), 1, np.nan)


def spline_surface(values: Floats, affine: Floats) -> Surface:
    """A plain surface that also knows the map's kriging range, by which it is resampled.

    Kriging with an exponential kernel leaves a kink at each voxel, which whitening would magnify.
    """
    return replace(plain_surface(values, affine), range=_kriging.estimate_range(values, affine))


def blurred(surface: Surface, width: float) -> Surface:
    """Smooth a map by a Gaussian whose deviation is `width` voxels, with no change to its gaps."""
    known = np.isfinite(surface.values)
    widths = width * voxel_size(surface.affine) / spacing(surface.affine)
    total = ndimage.gaussian_filter(np.where(known, surface.values, 0), widths)
    share = ndimage.gaussian_filter(1.0 * known, widths)
    return plain_surface(np.where(known, total / np.maximum(share, 1e-9), np.nan), surface.affine)
