"""Landmarks, and the transforms that carry one set onto another (Algorithm 1, steps 2 to 5)."""

import itertools

import numpy as np
from scipy import ndimage

from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.registration._geometry import deformation, move, spacing, voxel_size
from bidsapp.methods.registration._surface import Surface

MOST_LANDMARKS = 20
# No more correspondences than this are kept at any step, which bounds the search.
MOST_MATCHES = 1000
_WINDOW = 4  # voxels to each side, for the local mean
_ABOVE = 0.15  # Bradley and Roth's fraction
_PROCRUSTES_STEPS = 10


def find_landmarks(surface: Surface) -> Floats:
    """Give the regional maxima that pass an adaptive threshold, strongest first, in millimetres.

    A voxel passes if it exceeds its window's mean by 15% of the window's mean magnitude (Bradley
    and Roth, 2007). A maximum has data in all 8 or 26 neighbours, so a mask's edge makes none.
    """
    present = np.isfinite(surface.values)
    values = np.where(present, surface.values, 0.0)
    window = 2 * np.ceil(_WINDOW * voxel_size(surface.affine) / spacing(surface.affine) - 1e-6) + 1
    share, total = (
        ndimage.uniform_filter(x, window.astype(int), mode="constant")
        for x in (present.astype(float), values + _ABOVE * np.abs(values))
    )
    highest = ndimage.maximum_filter(np.where(present, values, np.inf), 3)
    labels, _ = ndimage.label(
        (values == highest) & (values > 0) & (values * share > total), np.ones([3] * values.ndim)
    )
    voxels = np.argwhere(labels)
    voxels = voxels[np.unique(labels[tuple(voxels.T)], return_index=True)[1]]  # one for a plateau
    voxels = voxels[np.argsort(-values[tuple(voxels.T)], kind="stable")]
    return move(surface.affine, voxels + _offsets(values, voxels))


def _offsets(values: Floats, voxels: Ints) -> Floats:
    """Place each peak within its voxel, by a parabola along each axis."""
    result = np.zeros(voxels.shape)
    for axis, step in enumerate(np.eye(values.ndim, dtype=int)):
        before, middle, after = (values[tuple((voxels + k * step).T)] for k in (-1, 0, 1))
        result[:, axis] = (after - before) / np.maximum(2 * (2 * middle - before - after), 1e-12)
    return result


def procrustes(source: Floats, targets: Floats) -> Floats:
    """Fit rotation x diag(scales) and a shift from `source` (point, axis) to each of `targets`.

    This alternates between the best rotation and the best scales (Awange, Bae and Claessens, 2008),
    from the scales of the best affine map.
    """
    centred, means = source - source.mean(axis=0), targets.mean(axis=1)
    cross = np.swapaxes(targets - means[:, None], 1, 2) @ centred
    moments = centred.T @ centred
    ridge = 1e-6 * np.trace(moments) * np.eye(len(moments))  # an axis without spread keeps scale 1
    cross, moments = cross + ridge, moments + ridge
    scales = np.linalg.norm(cross @ np.linalg.inv(moments), axis=1)
    for _ in range(_PROCRUSTES_STEPS):
        left, _, right = np.linalg.svd(cross * scales[:, None])
        left[:, :, -1] *= np.sign(np.linalg.det(left @ right))[:, None]
        rotations = left @ right
        scales = np.maximum((rotations * cross).sum(axis=1) / np.diag(moments), 1e-3)
    result = np.tile(np.eye(len(moments) + 1), (len(targets), 1, 1))
    result[:, :-1, :-1] = rotations * scales[:, None]
    result[:, :-1, -1] = means - result[:, :-1, :-1] @ source.mean(axis=0)
    return result


def _assignments(query: Floats, floating: Floats, stretch: float, slack: float) -> Ints:
    """Assign landmarks to the query's one at a time, dropping what no allowed transform can give.

    A transform changes the vector d between two landmarks by at most |I - A| |d|.
    """
    chosen, strain = np.arange(len(floating))[:, None], np.zeros(len(floating))
    for k in range(1, len(query)):
        wanted = query[k] - query[:k]
        offered = floating[None, :, None] - floating[chosen][:, None]
        change = np.linalg.norm(offered - wanted, axis=-1)
        change /= stretch * np.linalg.norm(wanted, axis=-1) + slack
        fresh = (chosen[:, None] != np.arange(len(floating))[:, None]).all(axis=-1)
        rows, added = np.nonzero(fresh & (change <= 1).all(axis=-1))
        strain = strain[rows] + (change[rows, added] ** 2).sum(axis=-1)
        best = np.argsort(strain, kind="stable")[:MOST_MATCHES]
        chosen, strain = np.column_stack([chosen[rows], added])[best], strain[best]
    return chosen


def match_landmarks(
    query: Floats, floating: Floats, voxel: float, max_deformation: float
) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    """Give the transforms that satisfy Eq. 14, and the two sets of landmarks that each joins.

    The strongest D + 2 of the query are tried, and each D + 1 of them in case one has no partner.
    """
    dimensions = query.shape[1]
    query, floating = query[: dimensions + 2], floating[:MOST_LANDMARKS]
    matrices, pairs = [np.empty((0, dimensions + 1, dimensions + 1))], []
    for size in (dimensions + 2, dimensions + 1):
        for subset in itertools.combinations(query, size):
            source = np.array(subset)
            targets = floating[_assignments(source, floating, np.sqrt(max_deformation), 2 * voxel)]
            fitted = procrustes(source, targets)
            errors = move(fitted, source) - targets
            back = errors @ np.swapaxes(np.linalg.inv(fitted[:, :-1, :-1]), 1, 2)
            close = (errors**2 + back**2).sum(axis=(1, 2)) <= 2 * size * voxel**2
            kept = close & (deformation(fitted) < max_deformation)
            matrices.append(fitted[kept])
            pairs += [(source, target) for target in targets[kept]]
    return np.concatenate(matrices), pairs
