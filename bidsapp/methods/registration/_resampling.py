"""Carrying maps and series through a transform, onto the region's voxels."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from threadpoolctl import threadpool_limits

from bidsapp.methods.arrays import Bools, Floats, unmasked
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration._geometry import move
from bidsapp.methods.registration._kriging import neighbour_weights
from bidsapp.methods.registration._pair import check_grid


@dataclass(frozen=True, eq=False)
class Resampler:
    """A linear map from the floating grid to the reference's region; see `make_resampler`.

    `covered` marks the voxels that get a value. All others are NaN.
    """

    covered: Bools
    _kriging: Any
    _linear: Any

    def _apply(self, weights: Any, values: ArrayLike) -> Floats:
        data = np.asarray(unmasked(values))
        if data.shape != self.covered.shape:
            raise MethodError(
                f"The map has the shape {data.shape}, not {self.covered.shape}. "
                "Make a resampler for its own grid."
            )
        result = np.full(data.shape, np.nan)
        result[self.covered] = weights @ data.ravel()
        return result

    def effect(self, values: ArrayLike) -> Floats:
        """Krige a map, or one volume of a series. Its values are not multiplied by b."""
        return self._apply(self._kriging, values)

    def variance(self, values: ArrayLike) -> Floats:
        """Interpolate a variance map linearly, which keeps it positive."""
        return self._apply(self._linear, values)


def _rows(columns: Any, weights: Floats, size: int) -> Any:
    rows = np.broadcast_to(np.arange(len(columns))[:, None], columns.shape)
    used = np.abs(weights) > 1e-10
    return sparse.csr_array((weights[used], (rows[used], columns[used])), (len(columns), size))


def _linear_weights(positions: Floats, present: Bools) -> Any:
    steps = np.array(list(itertools.product((0, 1), repeat=present.ndim)))
    corners = np.floor(positions).astype(int)[:, None] + steps
    flat = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), present.shape, mode="clip")
    weights = (1 - np.abs(positions[:, None] - corners)).prod(axis=-1) * present.ravel()[flat]
    return _rows(flat, weights / weights.sum(axis=1, keepdims=True), present.size)


def make_resampler(
    transform: ArrayLike,
    present: ArrayLike,
    region: ArrayLike,
    affine: ArrayLike,
    kriging_range: float,
) -> Resampler:
    """Prepare to read maps at `transform` of each voxel of `region`, from the `present` voxels.

    A voxel that the transform carries into a missing one, or off the grid, gets no value.

    >>> ramp = np.arange(12.0).reshape(4, 3)
    >>> step = [[1, 0, 1], [0, 1, 0], [0, 0, 1]]
    >>> resampler = make_resampler(step, ramp >= 0, ramp >= 0, np.eye(3), 10.0)
    >>> resampler.effect(ramp)[:, 0].round(6).tolist()
    [3.0, 6.0, 9.0, nan]
    """
    mask, grid = check_grid(region, affine)
    known, matrix = np.asarray(present, dtype=bool), np.asarray(transform, dtype=float)
    fitting = known.shape == mask.shape and matrix.shape == grid.shape
    if not (fitting and np.isfinite(matrix).all() and 0 < kriging_range < np.inf):
        raise MethodError(
            f"Give `present` the region's shape {mask.shape}, a finite transform of the shape "
            f"{grid.shape}, and a finite kriging range above 0."
        )
    targets = move(matrix @ grid, np.argwhere(mask).astype(float))
    positions = move(np.linalg.inv(grid), targets)
    nearest = np.floor(positions + 0.5).astype(int)
    inside = ((nearest >= 0) & (nearest < mask.shape)).all(axis=1)
    inside[inside] = known[tuple(nearest[inside].T)]
    covered = np.zeros(mask.shape, dtype=bool)
    covered[mask] = inside
    if not inside.any():
        return Resampler(covered, *[sparse.csr_array((0, mask.size))] * 2)
    with threadpool_limits(1):
        points = move(grid, np.argwhere(known).astype(float))
        columns, weights = neighbour_weights(points, targets[inside], kriging_range)
    kriging = _rows(np.flatnonzero(known)[columns], weights, mask.size)
    return Resampler(covered, kriging, _linear_weights(positions[inside], known))
