"""The arrays that a caller gives, checked."""

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, as_floats, unmasked
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import decompose

_FEWEST_EDGES = 3


def _numbers(values: ArrayLike, name: str) -> Floats:
    try:
        return as_floats(values)
    except (TypeError, ValueError) as error:
        raise MethodError(
            f"{name} must be numbers ({error}); code categories as 0 and 1."
        ) from None


def as_columns(
    values: ArrayLike, name: str, length: int | None, of: str = "participants"
) -> Floats:
    """Give a vector or a matrix as finite columns (length, k)."""
    array = _numbers(values, name)
    if array.ndim not in (1, 2) or length not in (None, len(array)):
        raise MethodError(f"{name} does not fit the {length} {of}: its shape is {array.shape}.")
    if lacking := np.count_nonzero(~np.isfinite(array)):
        raise MethodError(f"{name} has {lacking} values that are not finite; drop those {of}.")
    return array[:, None] if array.ndim == 1 else array


def as_vector(values: ArrayLike, name: str, length: int, of: str = "participants") -> Floats:
    """Give one finite number for each of so many participants, or edges."""
    columns = as_columns(values, name, length, of)
    if columns.shape[1] != 1:
        raise MethodError(f"{name} has {columns.shape[1]} columns; give one.")
    return columns[:, 0]


def as_edges(values: ArrayLike) -> Floats:
    """Floating-point edges stay in their own precision, and are not copied."""
    floating = isinstance(values, np.ndarray) and values.dtype.kind == "f"
    edges = np.asarray(unmasked(values)) if floating else _numbers(values, "edges")
    if edges.ndim != 2 or edges.shape[1] < _FEWEST_EDGES or not len(edges):
        raise MethodError(
            f"edges has the shape {edges.shape}; give a row for each participant and a column "
            f"for each of {_FEWEST_EDGES} or more edges."
        )
    least, most = edges.min(axis=0), edges.max(axis=0)
    finite = np.isfinite(least) & np.isfinite(most)
    if not finite.all():
        raise MethodError(
            f"{(~finite).sum()} edges are not finite in someone, such as column "
            f"{finite.argmin()}; drop those edges or those participants."
        )
    if (least == most).all():
        raise MethodError("The edges do not vary between participants; give each one's own.")
    return edges


def as_weights(values: ArrayLike, count: int) -> Floats:
    """Check the weights of `count` edges, and scale them to a mean of 1."""
    weights = as_vector(values, "weights", count, "edges")
    if weights.min() < 0 or np.count_nonzero(weights) < _FEWEST_EDGES:
        raise MethodError(
            f"The weights run from {weights.min():g} to {weights.max():g}; none may be negative, "
            f"and {_FEWEST_EDGES} or more must be positive."
        )
    return weights / weights.mean()


def nuisance_basis(covariates: Floats) -> Floats:
    """An orthonormal basis of the intercept and the covariates, which may repeat each other."""
    shifted = covariates - covariates[:1]  # exactly zero for a constant
    return decompose(np.column_stack([np.ones(len(covariates)), shifted])).basis
