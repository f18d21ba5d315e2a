"""The singular value decomposition (SVD) behind the least-squares solutions of these methods.

Attributes
----------
RANK_TOLERANCE : float
    Singular values up to this share of the largest count as zero. It is 1e-7, as in 3dDeconvolve.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.methods.arrays import Floats

__all__ = ["RANK_TOLERANCE", "Decomposition", "column_norms", "decompose"]

RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Decomposition:
    """A matrix X (n, p), reduced to its rank r. Make one with `decompose`.

    Attributes
    ----------
    basis : array (n, r)
        Orthonormal columns that span those of X.
    factor : array (r, p)
        The matrix with `basis = X @ factor.T`.

    Notes
    -----
    The least-squares coefficients of data y, and their covariance under white noise of variance s2:

        b = factor' basis' y
        cov(b) = s2 factor' factor
    """

    basis: Floats
    factor: Floats

    @property
    def rank(self) -> int:
        """The number of linearly independent columns of X."""
        return self.basis.shape[1]

    def pseudoinverse(self) -> Floats:
        """Give the matrix that turns data into least-squares coefficients.

        Returns
        -------
        array (p, n)
            If X is rank deficient, it picks the solution that is shortest once X's columns are
            scaled to unit length.
        """
        return self.factor.T @ self.basis.T

    def covariance(self) -> Floats:
        """Give the coefficients' covariance under white noise of unit variance.

        Returns
        -------
        array (p, p)
            The inverse of X'X, or a generalised inverse if X is rank deficient.
        """
        return self.factor.T @ self.factor

    def residuals(self, data: Floats) -> Floats:
        """Regress the columns of X out of data.

        Parameters
        ----------
        data : array (n,) or (n, location)
            One or more series.

        Returns
        -------
        array
            The least-squares residuals, in the shape and units of `data`.
        """
        return data - self.basis @ (self.basis.T @ data)


def column_norms(matrix: Floats) -> Floats:
    """Measure the Euclidean length of each column.

    Parameters
    ----------
    matrix : array (n, p)
        Finite numbers.

    Returns
    -------
    array (p,)
        The lengths, with 1 for an all-zero column, so that the matrix can be divided by them.
    """
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def decompose(matrix: Floats) -> Decomposition:
    """Take the SVD with columns scaled to unit length, so that units do not decide the rank.

    Parameters
    ----------
    matrix : array (n, p)
        Finite numbers. Columns may be collinear or all zero; a zero column gets a coefficient of 0.

    Returns
    -------
    Decomposition
        The directions whose singular values exceed `RANK_TOLERANCE` times the largest.

    Notes
    -----
    With D the diagonal matrix of the columns' lengths:

        X D^-1 = U S V',    basis = U,    factor = S^-1 V' D^-1

    Examples
    --------
    Two copies of a constant have rank 1, and regressing them out removes the mean:

    >>> constant = decompose(np.ones((3, 2)))
    >>> constant.rank, constant.residuals(np.array([1.0, 2.0, 6.0])).round(6).tolist()
    (1, [-2.0, -1.0, 3.0])
    """
    norms = column_norms(matrix)
    left, singular, right = np.linalg.svd(matrix / norms, full_matrices=False)
    used = singular > RANK_TOLERANCE * singular.max(initial=0.0)
    factor = right[used] / singular[used, None] / norms
    factor[:, ~matrix.any(axis=0)] = 0.0
    return Decomposition(np.ascontiguousarray(left[:, used]), factor)
