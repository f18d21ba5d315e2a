"""The credible region of the transform: the dense part of the posterior's draws."""

import itertools

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, spatial

from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.registration._geometry import move, to_matrix, translation
from bidsapp.methods.registration._pair import check_grid

_MOST_DRAWS = 1000
_LEAST_NEIGHBOURS = 5


def densest(draws: Floats, level: float = 0.95) -> Ints:
    """Index the draws (draw, parameter) in DBSCAN's largest cluster, among 1,000 evenly spaced.

    The radius is the smallest at which that cluster holds the share `level` of them.
    """
    from sklearn.cluster import DBSCAN  # type: ignore[import-untyped, unused-ignore]

    kept = np.arange(0, len(draws), -(-len(draws) // _MOST_DRAWS))
    centred = draws[kept] - draws[kept].mean(axis=0)
    whitened = np.linalg.svd(centred, full_matrices=False)[0] * np.sqrt(len(kept))
    distances = spatial.distance.cdist(whitened, whitened)

    def cluster(radius: float) -> Ints:
        method = DBSCAN(radius, min_samples=_LEAST_NEIGHBOURS, metric="precomputed")
        labels = method.fit_predict(distances)
        return kept[labels == np.bincount(labels[labels >= 0], minlength=1).argmax()]

    # Double the radius until it is enough, then bisect.
    low, high = 0.0, 1.0
    while len(members := cluster(high)) < level * len(kept):
        low, high = high, 2 * high
    for _ in range(8):
        middle = (low + high) / 2
        fewer = cluster(middle)
        if len(fewer) >= level * len(kept):
            members, high = fewer, middle
        else:
            low = middle
    return members


def credible_transforms(draws: Floats, dimensions: int) -> Floats:
    """Give the matrices of the densest unbounded geometric `draws` (draw, parameter)."""
    return np.array([to_matrix(q, dimensions) for q in draws[densest(draws)]])


def covered_share(transforms: ArrayLike, region: ArrayLike, affine: ArrayLike) -> Floats:
    """Give each voxel the share of some transforms that carry a region onto it.

    For a registration's `credible` transforms, the voxels above 0 are the credible region.

    Parameters
    ----------
    transforms : array (draw, D + 1, D + 1)
        Homogeneous matrices in millimetres, for a grid of D dimensions.
    region : array of bool (x, y) or (x, y, z)
        The voxels that are carried.
    affine : array (3, 3) or (4, 4)
        From the grid's voxels to millimetres.

    Returns
    -------
    array (x, y) or (x, y, z)
        From 0 to 1, on the region's grid.

    Examples
    --------
    >>> step = [[1, 0, 1], [0, 1, 0], [0, 0, 1]]
    >>> covered_share([np.eye(3), step], [[1], [1], [0], [0]], np.eye(3)).ravel().tolist()
    [0.5, 1.0, 0.5, 0.0]
    """
    mask, grid = check_grid(region, affine)
    matrices = np.linalg.inv(grid) @ np.asarray(transforms, dtype=float) @ grid
    voxels, padded, counts = np.argwhere(mask), np.pad(mask, 1), np.zeros(mask.shape)
    ends = np.column_stack([voxels.min(axis=0) - 0.5, voxels.max(axis=0) + 0.5])
    corners = np.array(list(itertools.product(*ends)))
    for matrix in matrices:
        moved = move(matrix, corners)
        first, last = np.clip([moved.min(axis=0), moved.max(axis=0) + 1], 0, mask.shape).astype(int)
        box = counts[tuple(map(slice, first, last))]
        if box.size:
            back = np.linalg.inv(matrix) @ translation(first)
            back[:-1, -1] += 1
            box += ndimage.affine_transform(padded.view(np.uint8), back, 0, box.shape, order=0)
    return counts / len(matrices)
