"""Clusters and their threshold-free enhancement in a volume. Each sign is clustered apart."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods._neighbours import Lattice
from bidsapp.methods.arrays import Bools, Floats, Ints, unmasked
from bidsapp.methods.errors import MethodError

__all__ = ["Clusters", "find_clusters", "tfce"]

_MOST_STEPS = 1e6


@dataclass(frozen=True, eq=False)
class Clusters:
    """Clusters, the largest first. `labels` numbers them from 1 in the volume, and is 0 elsewhere.

    A cluster's mass is the sum of its values' excess over the threshold (Bullmore et al. 1999).
    `peaks` (cluster, 3) holds the voxels of greatest magnitude.
    """

    labels: Ints
    sizes: Ints
    masses: Floats
    peaks: Ints


def _prepared(volume: ArrayLike, connectivity: int) -> tuple[Floats, Bools, Lattice]:
    values = np.asarray(unmasked(volume), dtype=float)
    if values.ndim != 3 or np.isinf(values).any():
        raise MethodError(
            f"The volume has shape {values.shape}; give three dimensions of finite values or NaN."
        )
    known = ~np.isnan(values)
    return values, known, Lattice.of(np.argwhere(known), connectivity)


def find_clusters(volume: ArrayLike, threshold: float, *, connectivity: int = 6) -> Clusters:
    """Find the connected voxels above `threshold`, and those below its negative.

    `connectivity` is 6 for faces, 18 with edges too, and 26 with corners.

    >>> find_clusters([[[3.0, 4.0, -5.0, 0.0]]], 2).sizes.tolist()
    [2, 1]
    """
    if not threshold >= 0:
        raise MethodError(f"The threshold is {threshold}; give a magnitude of 0 or more.")
    values, known, lattice = _prepared(volume, connectivity)
    beyond, found, sizes, masses = lattice.cluster(values[known], threshold)
    ranking = np.lexsort((-masses, -sizes))
    ranks, voxels = np.argsort(ranking)[found], np.argwhere(known)[beyond]
    labels = np.zeros(values.shape, dtype=int)
    labels[tuple(voxels.T)] = ranks + 1
    by_height = np.argsort(-np.abs(values[known][beyond]), kind="stable")
    peaks = voxels[by_height[np.unique(ranks[by_height], return_index=True)[1]]]
    return Clusters(labels, sizes[ranking], masses[ranking], peaks)


def tfce(
    volume: ArrayLike,
    *,
    connectivity: int = 6,
    extent: float = 0.5,
    height: float = 2.0,
    step: float | None = None,
) -> Floats:
    """Give the threshold-free cluster enhancement of Smith and Nichols (2009), with its sign.

    It is the integral of size(h)^extent h^height dh from 0 to the voxel's magnitude, where size(h)
    counts the voxels of its cluster at the threshold h. The integral is exact, unless `step` asks
    for the sum over multiples of that step which other programs take. NaN stays NaN.

    >>> tfce([[[3.0, 3.0, 3.0, 3.0, -3.0]]]).tolist()
    [[[18.0, 18.0, 18.0, 18.0, -9.0]]]
    """
    values, known, lattice = _prepared(volume, connectivity)
    inside = values[known]
    if not (extent >= 0 and height >= 0):
        raise MethodError(f"The powers are {extent} and {height}; neither may be negative.")
    if step is not None and not step > np.abs(inside).max(initial=0) / _MOST_STEPS:
        raise MethodError(f"The step {step} is too small. Give None for the exact integral.")
    order, enhanced = lattice.enhance(inside, extent, height, step)
    inside[order] = np.copysign(enhanced, inside[order])
    result = np.full(values.shape, np.nan)
    result[known] = inside
    return result
