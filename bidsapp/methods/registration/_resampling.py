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
from bidsapp.methods.registration._geometry import move, voxel_centres
from bidsapp.methods.registration._kriging import neighbour_weights
from bidsapp.methods.registration._pair import check_grid


@dataclass(frozen=True, eq=False)
class Resampler:
    """A linear map from the floating grid to the reference's region; see `make_resampler`.

    Attributes
    ----------
    covered : array of bool (x, y) or (x, y, z)
        The voxels that get a value. All others are NaN.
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
        """Krige a map, or one volume of a series. Its values are not multiplied by b.

        Parameters
        ----------
        values : array (x, y) or (x, y, z)
            On the floating map's grid.

        Returns
        -------
        array (x, y) or (x, y, z)
            On the same grid and in the same units, with NaN outside `covered`.
        """
        return self._apply(self._kriging, values)

    def variance(self, values: ArrayLike) -> Floats:
        """Interpolate a variance map linearly, which keeps it positive.

        Parameters
        ----------
        values : array (x, y) or (x, y, z)
            On the floating map's grid.

        Returns
        -------
        array (x, y) or (x, y, z)
            On the same grid and in the same units, with NaN outside `covered`.
        """
        return self._apply(self._linear, values)


def _rows(columns: Any, weights: Floats, size: int) -> Any:
    """Make a sparse matrix (target, size) of `weights` in their `columns` (target, neighbour)."""
    rows = np.broadcast_to(np.arange(len(columns))[:, None], columns.shape)
    used = np.abs(weights) > 1e-10
    return sparse.csr_array((weights[used], (rows[used], columns[used])), (len(columns), size))


def _linear_weights(positions: Floats, present: Bools) -> Any:
    """Weigh the present corners around each of `positions` (target, axis), given in voxels."""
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
    """Prepare to read maps where a transform carries each voxel of a region.

    Parameters
    ----------
    transform : array (3, 3) or (4, 4)
        From the reference to the floating map, in millimetres, as a `Registration` has it.
    present : array of bool (x, y) or (x, y, z)
        The floating map's voxels that have data.
    region : array of bool (x, y) or (x, y, z)
        The reference's voxels that are to get values.
    affine : array (3, 3) or (4, 4)
        From the grid's voxels to millimetres.
    kriging_range : float
        In millimetres: the second of a registration's `ranges`.

    Returns
    -------
    Resampler
        A voxel that the transform carries into a missing one, or off the grid, gets no value.

    Raises
    ------
    MethodError
        If the shapes do not match, or the transform or the range is not finite.

    Notes
    -----
    The weights are those of ordinary kriging from the 32 nearest voxels, with the covariance
    exp(-distance / `kriging_range`).

    Examples
    --------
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
    targets = voxel_centres(matrix @ grid, mask)
    positions = move(np.linalg.inv(grid), targets)
    nearest = np.floor(positions + 0.5).astype(int)
    inside = ((nearest >= 0) & (nearest < mask.shape)).all(axis=1)
    inside[inside] = known[tuple(nearest[inside].T)]
    covered = np.zeros(mask.shape, dtype=bool)
    covered[mask] = inside
    if not inside.any():
        return Resampler(covered, *[sparse.csr_array((0, mask.size))] * 2)
    with threadpool_limits(1):
        points = voxel_centres(grid, known)
        columns, weights = neighbour_weights(points, targets[inside], kriging_range)
    kriging = _rows(np.flatnonzero(known)[columns], weights, mask.size)
    return Resampler(covered, kriging, _linear_weights(positions[inside], known))
