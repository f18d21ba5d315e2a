"""The edges as participant-by-participant matrices, to which Pearson's r of two effects reduces.

An effect is a weighted sum of participants' edges, b = a Y. With G the Gram matrix of the centred
edges, the covariance of two effects is a1 G a2'. The edges themselves are never copied whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import eigh

from bidsapp.methods.arrays import Floats, Mapper, slices
from bidsapp.methods.nulledge._similarity import standardise

_PARTICIPANTS_AT_ONCE = 1024
_EDGES_AT_ONCE = 2048


def _blocks(edges: Floats) -> Iterator[tuple[slice, Floats]]:
    for columns in slices(edges.shape[1], _EDGES_AT_ONCE):
        yield columns, np.asarray(edges[:, columns], dtype=float)


def combine_edges(loadings: Floats, edges: Floats) -> Floats:
    """Give loadings (..., participant) times edges (participant, edge), in double precision."""
    flat = loadings.reshape(-1, len(edges))
    maps = np.empty((len(flat), edges.shape[1]))
    for columns, block in _blocks(edges):
        maps[:, columns] = flat @ block
    return maps.reshape(*loadings.shape[:-1], -1)


def score_edges(maps: Floats, edges: Floats) -> Floats:
    """Give maps (..., edge) times the transposed edges, in double precision."""
    return np.sum([maps[..., columns] @ block.T for columns, block in _blocks(edges)], axis=0)


def _tile(task: tuple[list[tuple[Floats, Floats]], Floats | None]) -> Floats:
    """The Gram matrix within one group of participants, or between two, from edges and means."""
    groups, weights = task
    total = np.zeros((len(groups[0][0]), len(groups[-1][0])))
    for columns in slices(groups[0][0].shape[1], _EDGES_AT_ONCE):
        parts = [edges[:, columns] - means[:, None] for edges, means in groups]
        if weights is not None:
            parts = [part * np.sqrt(weights[columns]) for part in parts]
        total += parts[0] @ parts[-1].T
    return total


def _gram(edges: Floats, means: Floats, weights: Floats | None, mapper: Mapper) -> Floats:
    """Put G together from tiles, which `mapper` may compute side by side."""
    groups = slices(len(edges), _PARTICIPANTS_AT_ONCE)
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
    """Give the inner products (..., k, k) of the maps of loadings (..., k, participant)."""
    mapped = (loadings.reshape(-1, len(gram)) @ gram).reshape(loadings.shape)
    return mapped @ loadings.mT


@dataclass(frozen=True, eq=False)
class Space:
    """The edges (participant, edge), with the costly matrices that all tests of them share.

    `nuisance` is an orthonormal basis (participant, rank) of the intercept and the covariates.
    """

    edges: Floats
    nuisance: Floats
    weights: Floats | None
    mapper: Mapper

    @cached_property
    def means(self) -> Floats:
        """Each participant's mean edge."""
        return self.edges.mean(axis=1, dtype=float)

    @cached_property
    def gram(self) -> Floats:
        """G: the weighted inner products of participants' edges, less their weighted means."""
        if self.weights is None:
            return _gram(self.edges, self.means, None, self.mapper)
        means = score_edges(self.weights / self.weights.sum(), self.edges)
        return _gram(self.edges, means, self.weights, self.mapper)

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The squared singular values, falling, and U of the edges' thin decomposition."""
        participants, count = self.edges.shape
        if self.weights is None:
            raw = self.gram.copy()
        else:
            raw = _gram(self.edges, self.means, None, self.mapper)
        for row, mean in zip(raw, self.means, strict=True):
            row += count * mean * self.means
        # This driver needs no workspace of the matrix's size, and the transpose spares a copy.
        values, vectors = eigh(raw.T, overwrite_a=True, check_finite=False, driver="evr")
        del raw
        used = slice(None, -min(participants, count) - 1, -1)
        return np.maximum(values[used], 0), np.ascontiguousarray(vectors[:, used])

    def score_map(self, values: Floats) -> Floats:
        """The edges' inner products (participant,) with a map, centred and of unit length."""
        unit = standardise(values, self.weights)
        return score_edges(unit if self.weights is None else unit * self.weights, self.edges)
