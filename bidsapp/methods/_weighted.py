"""Least squares with other weights in each location. A weight of 0 leaves a row out.

Here locations come first: data and weights are (location, row). The design is always an
orthonormal basis (row, rank), so its cross-products are well conditioned.
"""

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Bools, Floats, Ints, as_floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import Decomposition, column_norms, decompose

# A direction of the basis that keeps less than this of its square among some rows is lost.
LOST = 1e-9
# Residuals below this share of the data's sum of squares are rounding errors.
ROUNDING = 1e-22


def grams(weights: Floats, basis: Floats) -> Floats:
    """X'WX (location, rank, rank)."""
    count, rank = basis.shape
    products = (basis[:, :, None] * basis[:, None, :]).reshape(count, rank * rank)
    return (weights @ products).reshape(len(weights), rank, rank)


def leverages(weights: Floats, projector: Floats, basis: Floats) -> Floats:
    """The hat matrix's diagonal (location, row), given `projector` = (X'WX)^-1 X'."""
    return weights * np.einsum("vjn,nj->vn", projector, basis)


def patterns(present: Bools) -> tuple[Bools, Ints]:
    """The distinct sets of rows that locations have, and each location's set."""
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return present[first], index


def lost_directions(present: Bools, basis: Floats) -> tuple[Floats, Ints]:
    """The projector on the coefficients that each location's rows say nothing of, and its rank."""
    distinct, index = patterns(present)
    values, vectors = np.linalg.eigh(grams(distinct.astype(float), basis))
    lost = values < LOST
    return ((vectors * lost[:, None]) @ vectors.mT)[index], lost.sum(axis=1)[index]


def inverse(gram: Floats, lost: Floats) -> Floats:
    """The pseudoinverse of X'WX, given the projector on its null space."""
    scale = np.trace(gram, axis1=1, axis2=2)[:, None, None]
    scale = np.where(scale > 0, scale, 1.0)
    filled = gram / scale + lost
    return ((1 / filled if filled.shape[1] == 1 else np.linalg.inv(filled)) - lost) / scale


def solve(
    data: Floats, weights: Floats, basis: Floats, lost: Floats
) -> tuple[Floats, Floats, Floats]:
    """Give the coefficients, their unscaled covariance, and the residuals, 0 in rows left out."""
    covariance = inverse(grams(weights, basis), lost)
    coefficients = np.einsum("vij,vj->vi", covariance, (weights * data) @ basis)
    return coefficients, covariance, (data - coefficients @ basis.T) * (weights > 0)


def checked_design(design: ArrayLike, count: int) -> Floats:
    """Give the design matrix (row, p), if it has `count` finite rows that are not all zero."""
    matrix = as_floats(design)
    if matrix.ndim != 2 or len(matrix) != count or not np.isfinite(matrix).all():
        raise MethodError(
            f"The design has shape {matrix.shape}; give {count} rows of finite numbers, one for "
            "each row of the effects."
        )
    if not matrix.any():
        raise MethodError("The design is empty or all zero. Give it at least an intercept.")
    return matrix


def basis_weights(design: Floats, parts: Decomposition, weights: ArrayLike) -> Floats:
    """Restate a contrast (q, rank) for the basis. The rows of an F contrast become orthonormal."""
    rows = np.atleast_2d(np.asarray(weights, dtype=float))
    if rows.ndim != 2 or rows.shape[1] != design.shape[1] or not np.isfinite(rows).all():
        raise MethodError(
            f"The weights have shape {rows.shape}; give {design.shape[1]} finite numbers in each "
            "row, one for each column of the design."
        )
    if not rows.any():
        raise MethodError("The weights are all zero. Give some column a weight.")
    restated, norms = rows @ parts.factor.T, column_norms(design)
    missed = np.linalg.norm((rows - restated @ parts.basis.T @ design) / norms, axis=1)
    if (missed > 1e-6 * np.linalg.norm(rows / norms, axis=1)).any():
        raise MethodError(
            "The design cannot estimate the contrast, since some of its columns determine others. "
            "Leave out a covariate that is constant or that the others determine."
        )
    return restated if np.ndim(weights) == 1 else decompose(restated.T).basis.T


def estimable(contrast: Floats, lost: Floats) -> Bools:
    """Whether each location's rows can estimate the contrast."""
    return np.einsum("qi,vij,qj->v", contrast, lost, contrast) < LOST * (contrast**2).sum()
