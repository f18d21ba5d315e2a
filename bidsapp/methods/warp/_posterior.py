"""The Gaussian-process prior of the velocity field, and the mode of its posterior."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.warp._features import Features
from bidsapp.methods.warp._kernels import mismatch
from bidsapp.methods.warp._space import MaskSpace

# Along each axis, the prior's components with less than this share of the largest variance are cut.
_TRUNCATION = 0.01


@dataclass(frozen=True)
class WarpPrior:
    """A zero-mean Gaussian process for the movement along each axis.

    Attributes
    ----------
    sd : float
        The standard deviation in mm. The prior's weight is its inverse square.
    length : float
        The length in mm over which movements are alike.

    Notes
    -----
    The covariance of two points at a distance d is

        sd^2 exp(-d^2 / (2 length^2))
    """

    sd: float = 2.0
    length: float = 8.0

    def __post_init__(self) -> None:
        if not (0 < self.sd < np.inf and 0 < self.length < np.inf):
            raise MethodError(f"{self} is not a prior. Give its sd and length in mm, above 0.")


def _along_axes(matrices: list[Floats], fields: Floats) -> Floats:
    """Multiply the three last axes of `fields` (3, x, y, z), each by its matrix."""
    along_x, along_y, along_z = matrices
    partial = along_y @ (fields @ along_z.T)
    result = along_x @ partial.reshape(3, fields.shape[1], -1)
    return result.reshape(3, len(along_x), len(along_y), len(along_z))


class PriorBasis:
    """The prior's eigenfunctions, which are products of one along each axis.

    A field's coefficients in them are independent and standard normal.
    """

    def __init__(self, space: MaskSpace, prior: WarpPrior) -> None:
        self._space, self._prior = space, prior
        self.variances: list[Floats] = []
        self._projections: list[Floats] = []
        for axis, size in enumerate(space.inside.shape):
            variances, vectors = np.linalg.eigh(self._covariance(axis, np.arange(size)))
            kept = variances > _TRUNCATION * variances.max()
            self.variances.append(variances[kept])
            self._projections.append(vectors[:, kept] / np.sqrt(variances[kept]))
        self.shape = (3, *map(len, self.variances))
        self.voxels_per_sd = (prior.sd / space.spacing).astype(np.float32)

    def _covariance(self, axis: int, positions: np.ndarray) -> Floats:
        steps = positions[:, None] - np.arange(self._space.inside.shape[axis])
        return np.exp(-0.5 * (steps * self._space.spacing[axis] / self._prior.length) ** 2)

    def matrices(self, positions: list[np.ndarray]) -> list[Floats]:
        """Give the eigenfunctions (position, coefficient) along each axis, also beyond the box."""
        return [
            (self._covariance(axis, at) @ self._projections[axis]).astype(np.float32)
            for axis, at in enumerate(positions)
        ]

    def on_grid(self, coefficients: Floats) -> Floats:
        """Give a field (x, y, z, 3) in voxels, on the whole grid."""
        space = self._space
        positions = [np.arange(n) - at for n, at in zip(space.shape, space.corner, strict=True)]
        fields = _along_axes(self.matrices(positions), coefficients.astype(np.float32))
        return np.ascontiguousarray(np.moveaxis(fields, 0, -1)) * self.voxels_per_sd


class WarpPosterior:
    """The posterior of a field's coefficients, given the features at the `chosen` voxels.

    With a `stride`, only every so many voxels along each axis are read, and stand for the others.
    """

    def __init__(
        self, space: MaskSpace, basis: PriorBasis, features: Features, chosen: Bools, stride: int
    ) -> None:
        chosen = chosen & (features.weights > 0) & ~(space.voxels % stride).any(axis=1)
        positions = [np.arange(0, size, stride) for size in space.inside.shape]
        self._basis, self._template = basis, features.template
        self._matrices = basis.matrices(positions)
        self._lattice = tuple(map(len, positions))
        self._places = np.ravel_multi_index(tuple(space.voxels[chosen].T // stride), self._lattice)
        self._maps = features.maps[chosen]
        self._weights = features.weights[chosen] * np.float32(stride**3)
        self._points = space.voxels[chosen].astype(np.float32)
        self.chosen = chosen

    def displacements(self, coefficients: Floats) -> Floats:
        """Give the field (voxel, 3) at the chosen voxels, in voxels."""
        fields = _along_axes(self._matrices, coefficients.astype(np.float32)).reshape(3, -1)
        return fields.take(self._places, axis=1).T * self._basis.voxels_per_sd

    def misfit(self, coefficients: Floats, offsets: Floats | float = 0.0) -> tuple[float, Floats]:
        """Give the negative log likelihood, and its slopes (voxel, 3) by the displacements."""
        at = np.ascontiguousarray(self._points + offsets + self.displacements(coefficients))
        slopes = np.empty_like(at)
        return mismatch(self._template, at, self._maps, self._weights, slopes), slopes

    def mode(self, start: Floats, iterations: int, offsets: Floats | float = 0.0) -> Floats:
        """Climb from the coefficients `start` by L-BFGS. `offsets` (voxel, 3) add to the field."""
        shape, transposed = self._basis.shape, [matrix.T for matrix in self._matrices]
        forces = np.zeros((3, np.prod(self._lattice)), dtype=np.float32)

        def objective(flat: Floats) -> tuple[float, Floats]:
            misfit, slopes = self.misfit(flat.reshape(shape), offsets)
            forces[:, self._places] = (slopes * self._basis.voxels_per_sd).T
            gradient = _along_axes(transposed, forces.reshape(3, *self._lattice))
            return misfit + 0.5 * float(flat @ flat), gradient.ravel() + flat

        options = {"maxiter": iterations, "maxcor": 5, "ftol": 1e-7}
        found = optimize.minimize(
            objective, start.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return found.x.reshape(shape)
