"""The geometry of voxel grids: slices, displacements, and moving an image with gaps."""

import numpy as np
from scipy import ndimage

from bidsapp.methods.arrays import Bools, Floats

__all__ = ["mean_displacement", "resample_volume", "slice_frame"]


def resample_volume(
    volume: Floats, to_voxels: Floats, shape: tuple[int, ...], *, linear: bool
) -> Floats:
    """Resample a volume that has gaps onto another grid.

    Parameters
    ----------
    volume : array (x, y, z)
        NaN marks missing data.
    to_voxels : array (4, 4)
        From the new grid's voxel indices to those of `volume`.
    shape : tuple of int
        The new grid's.
    linear : bool
        Whether to interpolate linearly, or else to take the nearest voxel.

    Returns
    -------
    array
        In the new shape: the weighted mean of the known neighbours, where they have over half of
        the weight. Elsewhere, and beyond the volume, it is NaN.
    """
    known = np.isfinite(volume)
    total, weight = (
        ndimage.affine_transform(part, to_voxels, 0, shape, order=int(linear), mode="grid-constant")
        for part in (np.where(known, volume, 0), known.astype(float))
    )
    return np.where(weight > 0.5, total / np.maximum(weight, 0.5), np.nan)


def slice_frame(affine: Floats, axis: int, index: int) -> tuple[Floats, Floats, str]:
    """Give a slice, which may be oblique, orthonormal axes as near as can be to the world's.

    Parameters
    ----------
    affine : array (4, 4)
        From the volume's voxel indices to the world, in mm.
    axis, index : int
        The voxel axis that the slice cuts, and its place on that axis.

    Returns
    -------
    plane : array (3, 3)
        From the slice's two indices to its own two axes, in mm.
    frame : array (4, 4)
        From those two axes and the distance from the slice to the world. It keeps distances.
    names : str
        The world axes that are nearest to the slice's two, such as "xy".
    """
    steps = np.delete(affine[:3, :3], axis, axis=1)
    corner = affine[:3, 3] + index * affine[:3, axis]
    normal = np.cross(*steps.T) / np.linalg.norm(np.cross(*steps.T))
    kept = np.delete(np.arange(3), np.abs(normal).argmax())
    # Project two world axes onto the slice, and take the orthonormal pair that is nearest to them.
    projected = (np.eye(3) - np.outer(normal, normal))[:, kept]
    left, _, right = np.linalg.svd(projected, full_matrices=False)
    basis = left @ right
    plane, frame = np.eye(3), np.eye(4)
    plane[:2] = basis.T @ np.column_stack([steps, corner])
    frame[:3] = np.column_stack([basis, normal, normal * (normal @ corner)])
    return plane, frame, "".join("xyz"[i] for i in kept)


def mean_displacement(transform: Floats, region: Bools, affine: Floats) -> float:
    """Measure how far an affine transform moves a region's voxels, on average.

    Parameters
    ----------
    transform : array (3, 3) or (4, 4)
        Homogeneous, in mm.
    region : plane or volume of bool
        The voxels.
    affine : array (3, 3) or (4, 4)
        From the region's voxel indices to mm.

    Returns
    -------
    float
        The mean of `|T(s) - s|` over the voxels' centres s, in mm.

    Examples
    --------
    >>> shift = np.array([[1, 0, 3], [0, 1, 4], [0, 0, 1]])
    >>> mean_displacement(shift, np.ones((2, 2), dtype=bool), np.eye(3))
    5.0
    """
    points = np.argwhere(region) @ affine[:-1, :-1].T + affine[:-1, -1]
    moved = points @ transform[:-1, :-1].T + transform[:-1, -1]
    return float(np.linalg.norm(moved - points, axis=1).mean())
