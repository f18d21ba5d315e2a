"""The family of transforms (Eq. 6), as parameters and as homogeneous matrices."""

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.registration import _kernels


def parameter_names(dimensions: int) -> tuple[str, ...]:
    """Name the forward parameters, the reverse ones and phi."""
    axes = "xyz"[:dimensions]
    turns = ["rotation"] if dimensions == 2 else [f"rotation_{axis}" for axis in axes]
    half = [*(f"{kind}_{axis}" for kind in ("shift", "scale") for axis in axes), *turns, "b"]
    return (*half, *(f"reverse_{name}" for name in half), "phi")


def _kinds(dimensions: int, size: int) -> tuple[Bools, Bools]:
    """Mark the positive parameters and the angles, among the first `size`."""
    names = parameter_names(dimensions)[:size]
    angles = np.array(["rotation" in name for name in names])
    return ~angles & np.array(["shift" not in name for name in names]), angles


def constrain(q: Floats, dimensions: int) -> Floats:
    """Turn unbounded parameters (..., parameter) into millimetres, factors and radians."""
    positive, angles = _kinds(dimensions, q.shape[-1])
    result = np.array(q)
    result[..., positive] = np.exp(q[..., positive])
    result[..., angles] = np.tanh(q[..., angles] / 2) * np.pi / 2
    return result


def unconstrain(values: Floats, dimensions: int) -> Floats:
    """Turn millimetres, factors and radians (..., parameter) into unbounded parameters."""
    positive, angles = _kinds(dimensions, values.shape[-1])
    result = np.array(values)
    result[..., positive] = np.log(values[..., positive])
    unit = np.clip(values[..., angles] * 2 / np.pi, -1 + 1e-12, 1 - 1e-12)
    result[..., angles] = 2 * np.arctanh(unit)
    return result


def mean_parameters(draws: Floats, dimensions: int) -> Floats:
    """Average unbounded draws (chain, draw, parameter) in millimetres, factors and radians."""
    return unconstrain(constrain(draws, dimensions).mean(axis=(0, 1)), dimensions)


def derivatives(q: Floats, dimensions: int, reverse: bool = False) -> Floats:
    """Give [A theta], then its derivative by each geometric parameter."""
    matrices = _kernels.matrices(np.ascontiguousarray(q), dimensions, reverse)
    return matrices[:, :dimensions, [*range(dimensions), 3]]


def to_matrix(q: Floats, dimensions: int, reverse: bool = False) -> Floats:
    """Give the homogeneous matrix of the unbounded geometric parameters that `q` starts with."""
    result = np.eye(dimensions + 1)
    result[:-1] = derivatives(q, dimensions, reverse)[0]
    return result


def from_matrix(matrix: Floats, reverse: bool = False) -> Floats:
    """Give the unbounded geometric parameters of a matrix of the family."""
    dimensions = len(matrix) - 1
    linear = matrix[:-1, :-1].T if reverse else matrix[:-1, :-1]
    scales = np.linalg.norm(linear, axis=0)
    if dimensions == 2:
        angles = np.array([np.arctan2(linear[1, 0], linear[0, 0])])
    else:
        angles = Rotation.from_matrix(linear / scales).as_euler("xyz")
    return unconstrain(np.concatenate([matrix[:-1, -1], scales, angles]), dimensions)


def move(matrix: Floats, points: Floats) -> Floats:
    """Apply one homogeneous matrix, or a stack of them, to `points` (point, axis)."""
    return points @ np.swapaxes(matrix[..., :-1, :-1], -1, -2) + matrix[..., None, :-1, -1]


def voxel_centres(affine: Floats, mask: Bools) -> Floats:
    """Give the positions (voxel, axis) of a mask's voxels, in the order of `values[mask]`."""
    return move(affine, np.argwhere(mask).astype(float))


def translation(shift: Floats) -> Floats:
    """The homogeneous matrix that adds `shift`."""
    result = np.eye(len(shift) + 1)
    result[:-1, -1] = shift
    return result


def deformation(matrix: Floats) -> Floats:
    """The constraint of Eq. 14 and 15: |I - A|^2 + |I - A^-1|^2."""
    linear = matrix[..., :-1, :-1]
    identity = np.eye(linear.shape[-1])
    return ((identity - linear) ** 2 + (identity - np.linalg.inv(linear)) ** 2).sum(axis=(-1, -2))


def spacing(affine: Floats) -> Floats:
    """A voxel's length along each axis, in millimetres."""
    return np.linalg.norm(affine[:-1, :-1], axis=0)


def voxel_size(affine: Floats) -> float:
    """The side of a cube that has a voxel's volume."""
    return float(abs(np.linalg.det(affine)) ** (1 / (len(affine) - 1)))


def homogeneous(points: Floats) -> Floats:
    """Add a column of ones to `points` (point, axis)."""
    return np.column_stack([points, np.ones(len(points))])


def jacobian(slopes: Floats, points: Floats, rates: Floats) -> Floats:
    """Differentiate Y(T s) by the parameters, from Y's `slopes` and the matrix's `rates`."""
    outer = slopes[:, :, None] * homogeneous(points)[:, None, :]
    return outer.reshape(len(points), -1) @ rates.reshape(len(rates), -1).T
