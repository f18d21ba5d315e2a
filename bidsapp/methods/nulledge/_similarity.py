"""How alike two maps are."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from bidsapp.methods.arrays import Floats, mid_ranks
from bidsapp.methods.errors import MethodError

Similarity: TypeAlias = Literal["pearson", "spearman"] | Callable[[Floats, Floats], float]


def correlation(inner: Floats) -> Floats:
    """Turn inner products (..., 2, 2) into correlations."""
    return inner[..., 0, 1] / np.sqrt(inner[..., 0, 0] * inner[..., 1, 1])


def standardise(values: Floats, weights: Floats | None) -> Floats:
    """Centre a map, and give it unit length under the weights."""
    centred = values - np.average(values, weights=weights)
    squares = centred**2 if weights is None else weights * centred**2
    return centred / np.sqrt(squares.sum())


def measure(
    first: Floats, second: Floats, similarity: Similarity, weights: Floats | None = None
) -> float:
    """Give the similarity of two maps (edge,). Only Pearson's r takes `weights`."""
    if callable(similarity):
        value = np.asarray(similarity(first.copy(), second.copy()))
        if value.shape or value.dtype.kind not in "iuf" or not np.isfinite(value):
            raise MethodError(f"The similarity function gave {value}; return one finite number.")
        return float(value)
    if similarity == "spearman":
        first, second = mid_ranks(first), mid_ranks(second)
    terms = standardise(first, weights) * standardise(second, weights)
    return float(np.clip(terms.sum() if weights is None else terms @ weights, -1, 1))


def measure_against(
    held: Floats, similarity: Similarity, *, held_first: bool
) -> Callable[[Floats], float]:
    """Give the function that measures a map against `held`, which is ranked only once."""
    if similarity == "spearman":
        ranks = standardise(mid_ranks(held), None)
        return lambda other: float(standardise(mid_ranks(other), None) @ ranks)
    if held_first:
        return lambda other: measure(held, other, similarity)
    return lambda other: measure(other, held, similarity)
