"""How alike two maps are."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from bidsapp.methods.arrays import Floats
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


def _ranks(values: Floats) -> Floats:
    """Ties share their mean rank. An unstable sort makes this much quicker than SciPy's."""
    order = np.argsort(values)
    ordered = values[order]
    bounds = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    ranks = np.empty(len(values))
    ranks[order] = np.repeat((bounds[:-1] + bounds[1:]) / 2, np.diff(bounds))
    return ranks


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
        first, second = _ranks(first), _ranks(second)
    terms = standardise(first, weights) * standardise(second, weights)
    return float(np.clip(terms.sum() if weights is None else terms @ weights, -1, 1))


def measure_against(
    held: Floats, similarity: Similarity, *, held_first: bool
) -> Callable[[Floats], float]:
    """Give the function that measures a map against `held`, which is ranked only once."""
    if similarity == "spearman":
        ranks = standardise(_ranks(held), None)
        return lambda other: float(standardise(_ranks(other), None) @ ranks)
    if held_first:
        return lambda other: measure(held, other, similarity)
    return lambda other: measure(other, held, similarity)
