"""The edges as people-by-people matrices, to which Pearson's r of any two effects reduces.

An effect is a weighted sum of people's edges, b = a Y. With G the Gram matrix of the centred
edges, the covariance of two effects is a1 G a2'. The edges themselves are never copied whole.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import eigh

from bidsapp.methods.arrays import Floats
from bidsapp.methods.nulledge._similarity import standardise

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_PEOPLE_AT_ONCE = 1024
_EDGES_AT_ONCE = 2048


def _slices(count: int, width: int) -> list[slice]:
    return [slice(start, start + width) for start in range(0, count, width)]


def _blocks(edges: Floats) -> Iterator[tuple[slice, Floats]]:
    for columns in _slices(edges.shape[1], _EDGES_AT_ONCE):
        yield columns, np.asarray(edges[:, columns], dtype=float)


def combine_people(loadings: Floats, edges: Floats) -> Floats:
    """Give loadings (..., people) times edges (people, edge), in double precision."""
    flat = loadings.reshape(-1, len(edges))
    maps = np.empty((len(flat), edges.shape[1]))
    for columns, block in _blocks(edges):
        maps[:, columns] = flat @ block
    return maps.reshape(*loadings.shape[:-1], -1)


def score_people(maps: Floats, edges: Floats) -> Floats:
    """Give maps (..., edge) times the transposed edges, in double precision."""
    return np.sum([maps[..., columns] @ block.T for columns, block in _blocks(edges)], axis=0)


def _tile(task: tuple[list[tuple[Floats, Floats]], Floats | None]) -> Floats:
    """The Gram matrix of one group of people, or between two: each its edges and their means."""
    groups, weights = task
    total = np.zeros((len(groups[0][0]), len(groups[-1][0])))
    for columns in _slices(groups[0][0].shape[1], _EDGES_AT_ONCE):
        parts = [edges[:, columns] - means[:, None] for edges, means in groups]
        if weights is not None:
            parts = [part * np.sqrt(weights[columns]) for part in parts]
        total += parts[0] @ parts[-1].T
    return total


def _gram(edges: Floats, means: Floats, weights: Floats | None, mapper: Mapper) -> Floats:
    groups = _slices(len(edges), _PEOPLE_AT_ONCE)
    pairs = list(combinations_with_replacement(groups, 2))
    tasks = (
        ([(edges[rows], means[rows]) for rows in ([a] if a == b else [a, b])], weights)
        for a, b in pairs
    )
    gram = np.empty((len(edges), len(edges)))
    for (a, b), tile in zip(pairs, mapper(_tile, tasks), strict=True):
        gram[a, b], gram[b, a] = tile, tile.T
    return gram


def without(vectors: Floats, basis: Floats) -> Floats:
    """Remove from vectors (..., n) what the orthonormal columns of `basis` (n, k) span."""
    flat = vectors.reshape(-1, len(basis))
    return (flat - (flat @ basis) @ basis.T).reshape(vectors.shape)


def products(loadings: Floats, gram: Floats) -> Floats:
    """Give the inner products (..., k, k) of the maps that loadings (..., k, people) make."""
    mapped = (loadings.reshape(-1, len(gram)) @ gram).reshape(loadings.shape)
    return mapped @ loadings.mT


@dataclass(frozen=True, eq=False)
class Space:
    """`nuisance` is an orthonormal basis (people, rank) of the intercept and the covariates."""

    edges: Floats
    nuisance: Floats
    weights: Floats | None
    mapper: Mapper

    @cached_property
    def means(self) -> Floats:
        """Each person's mean edge."""
        return self.edges.mean(axis=1, dtype=float)

    @cached_property
    def gram(self) -> Floats:
        """G: the weighted inner products of people's edges, each centred on its weighted mean."""
        if self.weights is None:
            return _gram(self.edges, self.means, None, self.mapper)
        means = score_people(self.weights / self.weights.sum(), self.edges)
        return _gram(self.edges, means, self.weights, self.mapper)

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The squared singular values, falling, and U of the edges' thin decomposition."""
        people, count = self.edges.shape
        if self.weights is None:
            raw = self.gram.copy()
        else:
            raw = _gram(self.edges, self.means, None, self.mapper)
        for row, mean in zip(raw, self.means, strict=True):
            row += count * mean * self.means
        # This driver needs no workspace of the matrix's size, and the transpose spares a copy.
        values, vectors = eigh(raw.T, overwrite_a=True, check_finite=False, driver="evr")
        del raw
        used = slice(None, -min(people, count) - 1, -1)
        return np.maximum(values[used], 0), np.ascontiguousarray(vectors[:, used])

    def score_map(self, values: Floats) -> Floats:
        """The inner products (people,) of the edges with a map, centred and of unit length."""
        unit = standardise(values, self.weights)
        return score_people(unit if self.weights is None else unit * self.weights, self.edges)
