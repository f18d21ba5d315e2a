"""The singular value decomposition that every least-squares solution here rests on."""

from dataclasses import dataclass

import numpy as np

from bidsapp.methods.arrays import Floats

__all__ = ["RANK_TOLERANCE", "Decomposition", "column_norms", "decompose"]

# Singular values below this share of the largest count as zero, as in 3dDeconvolve.
RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Decomposition:
    """X (n, p) reduced to its rank r.

    `basis` (n, r) is orthonormal and spans X; `factor` (r, p) gives basis = X factor', so the
    coefficients are factor' basis' y and their unscaled covariance is factor' factor.
    """

    basis: Floats
    factor: Floats

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def pseudoinverse(self) -> Floats:
        return self.factor.T @ self.basis.T

    def residuals(self, data: Floats) -> Floats:
        return data - self.basis @ (self.basis.T @ data)


def column_norms(matrix: Floats) -> Floats:
    """Each column's length, with 1 for an all-zero column so that it can divide."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def decompose(matrix: Floats) -> Decomposition:
    """Take the SVD with columns scaled to unit length, so that units do not decide the rank."""
    norms = column_norms(matrix)
    left, singular, right = np.linalg.svd(matrix / norms, full_matrices=False)
    used = singular > RANK_TOLERANCE * singular.max(initial=0.0)
    factor = right[used] / singular[used, None] / norms
    factor[:, ~matrix.any(axis=0)] = 0.0
    return Decomposition(np.ascontiguousarray(left[:, used]), factor)
