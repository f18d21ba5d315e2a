"""The products of many series with the design, whitened in turn by each candidate ARMA model.

They are most of the work of the REML search. Most columns of a design are zero in all runs but
one, so they are taken run by run.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from bidsapp.methods._arma import ArmaFilters
from bidsapp.methods.arrays import Floats, Ints, group_indices
from bidsapp.methods.design import Design
from bidsapp.methods.linalg import Decomposition

# Weights that have decayed below this would be subnormal in single precision, which is slow.
_SUBNORMAL = 1e-25
# A share of the weights that is far below what single precision can hold.
_NEGLIGIBLE = 1e-9
# A series is wholly within one run if it has no more than this share of its length elsewhere.
_ELSEWHERE = 1e-13


@dataclass(frozen=True, eq=False)
class Projection:
    """Takes least-squares residuals y to F X' R^-1 y, with each model's F of `whitened_factor`.

    Attributes
    ----------
    spans : sequence of slice
        Each run's kept time points.
    weights : sequence of array (family, product, time)
        For each run, the series that y is multiplied with. The models of a family share them.
    families : array of int (model,)
        Each model's family.
    mixing : array (model, rank, product)
        From the runs' products, one after another, to the result.
    """

    spans: Sequence[slice]
    weights: Sequence[Floats]
    families: Ints
    mixing: Floats

    @property
    def cost(self) -> int:
        """The number of multiplications for one series."""
        return sum(weights.size for weights in self.weights) + self.mixing.size

    def select(self, models: Ints, dtype: DTypeLike) -> "Projection":
        """Give the projection for these models only, in this precision."""
        used, families = np.unique(self.families[models], return_inverse=True)
        weights = [each[used].astype(dtype, copy=False) for each in self.weights]
        mixing = self.mixing[models].astype(dtype, copy=False)
        return Projection(self.spans, weights, families, mixing)

    def apply(self, series: Floats) -> Floats:
        """Give the coordinates (model, rank, location) of `series` (kept time, location)."""
        products = []
        for span, weights in zip(self.spans, self.weights, strict=True):
            product = weights.reshape(-1, weights.shape[2]) @ series[span]  # all in one
            products.append(product.reshape(len(weights), -1, series.shape[1]))
        return self.mixing @ np.concatenate(products, axis=1)[self.families]

    def apply_one(self, model: int, series: Floats) -> Floats:
        """Give the coordinates (rank, location) under one model."""
        family, by_run = self.families[model], zip(self.spans, self.weights, strict=True)
        products = [weights[family] @ series[span] for span, weights in by_run]
        return self.mixing[model] @ np.concatenate(products)


def exact_projection(design: Design, filters: ArmaFilters, factors: Floats) -> Projection:
    """Make the projection in which each model has weights of its own.

    A run's part of the design is Q T, and its weights are Q' R^-1. The orthonormal Q keeps rounding
    small even if regressors are nearly collinear.
    """
    matrix, runs = design.matrix[design.keep], design.runs[design.keep]
    bases = np.zeros(matrix.shape)
    spans, weights, triangles = [], [], []
    for _, rows in group_indices(runs):
        span, columns = slice(rows[0], rows[-1] + 1), matrix[rows].any(axis=0)
        basis = np.linalg.qr(matrix[span, columns])[0]
        bases[span, : basis.shape[1]] = basis
        spans.append(span)
        weights.append(np.empty((len(factors), *basis.T.shape)))
        triangles.append(basis.T @ matrix[span])
    bases = bases[:, : max(map(len, triangles))]
    for model in range(len(factors)):
        weighted = filters.whiten_transposed(model, filters.whiten(model, bases))
        weighted[np.abs(weighted) < _SUBNORMAL] = 0.0
        for span, own in zip(spans, weights, strict=True):
            own[model] = weighted[span, : own.shape[1]].T
    return Projection(spans, weights, np.arange(len(factors)), factors @ np.vstack(triangles).T)


def _shared_weights(weights: Floats, families: Ints, basis: Floats) -> tuple[Floats, Floats]:
    """Factor one run's `weights` (model, product, time), given its rows of the design's `basis`.

    Returns
    -------
    shared : array (family, fewer, time)
        Orthonormal series for each family, padded with zeros.
    shares : array (model, product, fewer)
        What makes each model's weights from those, as far as residuals can tell.
    """
    # Residuals have no part along what the design fits within this run alone, such as its drift.
    directions, lengths, _ = np.linalg.svd(basis, full_matrices=False)
    fitted = directions[:, lengths > 1 - _ELSEWHERE]
    weights = weights - weights @ fitted @ fitted.T
    spanning = []
    for _, members in group_indices(families):
        _, sizes, rows = np.linalg.svd(np.vstack(weights[members]), full_matrices=False)
        spanning.append(rows[sizes > _NEGLIGIBLE])
    shared = np.zeros((len(spanning), max(1, *map(len, spanning)), weights.shape[2]))
    for family, rows in enumerate(spanning):
        shared[family, : len(rows)] = np.where(np.abs(rows) < _SUBNORMAL, 0.0, rows)
    return shared, weights @ shared[families].transpose(0, 2, 1)


def quick_projection(exact: Projection, b: Floats, ols: Decomposition) -> Projection:
    """Make a projection that is good to single precision, and takes fewer products if it can.

    Whatever a is, R^-1 is a weighted sum of the identity, of one matrix that depends only on b, and
    of a term for each end of a run or censored gap. So the models that share `b` (model,) need
    hardly more products together than each does alone.
    """
    _, families = np.unique(b, return_inverse=True)
    ends = np.cumsum([weights.shape[1] for weights in exact.weights])
    by_run = np.split(exact.mixing, ends[:-1], axis=2)
    weights, mixing = [], []
    for span, own, own_mixing in zip(exact.spans, exact.weights, by_run, strict=True):
        shared, shares = _shared_weights(own, families, ols.basis[span])
        weights.append(shared)
        mixing.append(own_mixing @ shares)
    quick = Projection(exact.spans, weights, families, np.concatenate(mixing, axis=2))
    return quick if quick.cost < exact.cost else exact
