"""Intervals that hold when the residuals are correlated in space.

Eq. 13 counts each voxel as independent evidence. Here its draws keep their mean, and are stretched
(Shaby, 2014, the open-faced sandwich) to the mean's squared error as an estimator:

    (Z'J)^-1 Z'CZ (Z'J)^-T (t / z)^2 + d d',    d = (Z'J)^-1 Z'e.

e is the residuals and J their derivative. Z is the same derivative formed from the neighbours of
each voxel in the map that is not interpolated, so Z'e has mean 0 at the true transform, whatever
the prior and however interpolation smooths the noise. d, the step to the root of Z'e, is thus the
bias from those two. C is the residuals' covariance, and t / z allows for its being estimated.
"""

import numpy as np
from scipy import linalg, optimize, spatial, special

from bidsapp.methods.arrays import Floats, slices
from bidsapp.methods.registration._geometry import derivatives, jacobian, voxel_size
from bidsapp.methods.registration._model import RESOLUTION, PaperModel, Side
from bidsapp.methods.registration._photometry import limits
from bidsapp.methods.registration._settings import Settings

_MOST_VOXELS = 1200
_ROWS = 512
_FEWEST_DEGREES = 2.0


def _widths(points: Floats, voxel: float) -> list[float]:
    """Give white noise, then widths that double from a voxel to the region's radius."""
    radius = np.linalg.norm(points - points.mean(axis=0), axis=1).max()
    doublings = max(1, int(np.log2(radius / voxel)) + 1)
    return [voxel * 1e-3, *(voxel * 2.0 ** np.arange(doublings))]


def _kernel(squares: Floats, width: float) -> Floats:
    return np.exp(-np.minimum(squares / width**2, 100))


def _components(
    points: Floats, residuals: Floats, design: Floats, widths: list[float]
) -> tuple[Floats, Floats]:
    """Estimate the variance of each Gaussian kernel in C, and those estimates' covariance.

    The sums e'Ke are matched to their expectations after the fit has taken its share of the noise
    (Rao's MINQUE), with no variance below 0.
    """
    basis = linalg.orth(design / (np.linalg.norm(design, axis=0) + 1e-300))
    residuals = residuals - basis @ (basis.T @ residuals)
    squares = spatial.distance.cdist(points, points, "sqeuclidean")
    kernels = np.array([_kernel(squares, width) for width in widths])
    for kernel in kernels:
        kernel -= basis @ (basis.T @ kernel)
        kernel -= (kernel @ basis) @ basis.T
    flat = kernels.reshape(len(widths), -1)
    gram = flat @ flat.T
    gram += 1e-10 * np.diag(np.diag(gram))
    root = np.linalg.cholesky(gram)
    variances = optimize.nnls(root.T, np.linalg.solve(root, kernels @ residuals @ residuals))[0]
    active = np.flatnonzero(variances)
    products = kernels[active] @ np.tensordot(variances, kernels, 1)
    inverse = np.linalg.inv(gram[np.ix_(active, active)])
    spread = np.zeros(gram.shape)
    sums = 2 * np.einsum("aij,bji->ab", products, products)
    spread[np.ix_(active, active)] = inverse @ sums @ inverse
    return variances, spread


def _sandwiches(points: Floats, influence: Floats, widths: list[float]) -> Floats:
    """Give L K L' for each kernel, from the influence L (parameter, voxel) of each residual."""
    result = np.zeros((len(widths), len(influence), len(influence)))
    for rows in slices(len(points), _ROWS):
        squares = spatial.distance.cdist(points[rows], points, "sqeuclidean")
        for i, width in enumerate(widths):
            result[i] += influence[:, rows] @ (_kernel(squares, width) @ influence.T)
    return result


def squared_error(side: Side, q: Floats) -> Floats:
    """Estimate E (q - truth) (q - truth)' for one direction's estimate `q`."""
    points, (residuals, design) = side.points, side.linearise(q)
    affine = derivatives(q, points.shape[1], side.reverse)
    # The instruments Z, and the influence (Z'J)^-1 Z' of each residual on the estimate.
    slopes = side.slopes @ np.linalg.inv(affine[0, :, :-1])
    level = side.neighbours.mean(axis=(0, 1))
    instruments = np.column_stack([jacobian(slopes, points, affine[1:]), level])
    size = np.linalg.norm(instruments, axis=0) + 1e-12
    bread = (instruments / size).T @ (design / size) + 1e-9 * np.eye(len(q))
    influence = np.linalg.solve(bread, (instruments / size).T) / size[:, None]

    # C is estimated from the voxels nearest the centre, and scaled to the level of all.
    distances = np.linalg.norm(points - points.mean(axis=0), axis=1).round(6)
    near = distances <= np.sort(distances)[:_MOST_VOXELS][-1]
    widths = _widths(points[near], voxel_size(side.own.affine))
    variances, spread = _components(points[near], residuals[near], design[near], widths)
    pieces = _sandwiches(points, influence, widths)
    level = np.mean(residuals**2) / (np.mean(residuals[near] ** 2) + RESOLUTION**2)
    covariance = np.tensordot(variances * level, pieces, 1) + RESOLUTION**2 * pieces[0]

    diagonals = np.diagonal(pieces, axis1=1, axis2=2)
    uncertainty = np.einsum("ap,ab,bp->p", diagonals, spread, diagonals) + 1e-300
    degrees = np.maximum(2 * (variances @ diagonals) ** 2 / uncertainty, _FEWEST_DEGREES)
    widen = special.stdtrit(degrees, 0.975) / special.ndtri(0.975)  # Satterthwaite's t
    bias = influence @ residuals
    return covariance * np.outer(widen, widen) + np.outer(bias, bias)


def _power(matrix: Floats, exponent: float, most: float = np.inf) -> Floats:
    """Raise a symmetric matrix to a power, with its eigenvalues held to `most`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.clip(values, 1e-30, most) ** exponent) @ vectors.T


def calibrate(model: PaperModel, draws: Floats, settings: Settings) -> Floats:
    """Stretch unbounded draws (..., parameter) about their mean. phi is left as it is.

    Where the maps say nothing, the spread stops at that of the whole space that was searched.
    """
    flat, count = draws.reshape(-1, draws.shape[-1]).copy(), model.dimensions
    half = flat.shape[1] // 2
    units = np.r_[limits(count, settings), 2.0] / 2
    for i, side in enumerate(model.sides):
        part = flat[:, i * half : (i + 1) * half]
        mean = part.mean(axis=0)
        deviations = (part - mean) / units
        wanted = squared_error(side, mean) / np.outer(units, units)
        stretch = _power(np.cov(deviations.T), -0.5) @ _power(wanted, 0.5, most=1.0)
        part[:] = mean + deviations @ stretch * units
    return flat.reshape(draws.shape)
