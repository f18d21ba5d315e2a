"""The search for each location's ARMA(1,1) model, by restricted maximum likelihood (REML).

Candidates are compared in single precision, which is twice as quick. Where rounding could have
decided between two, they are compared again in double, so the choice is that of double precision.
The estimates under the chosen model are always in double.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from bidsapp.methods import _recursions
from bidsapp.methods._arma import Candidates, make_filters, whitened_factor
from bidsapp.methods._projection import Projection, exact_projection, quick_projection
from bidsapp.methods.arrays import Floats, Ints, group_indices, slices
from bidsapp.methods.design import Design
from bidsapp.methods.linalg import Decomposition

# Locations tried at once: few enough that their series stay in the cache for all candidates.
_TILE = 256
# A sum of n squares is rounded by about sqrt(n) / 2 machine epsilons. Two candidates are told
# apart only if they differ by this many times sqrt(n) of them.
_MARGIN = 8
# The quick projection repays its making from this many locations for each regressor in a run.
_MANY = 1000


class _Tile(NamedTuple):
    """Some locations, and their `series` (kept time, member)."""

    members: Ints
    series: Floats


def _tiles(data: Floats, groups: Sequence[Ints]) -> list[list[_Tile]]:
    """Copy each group of columns into contiguous tiles."""
    pieces = [[members[part] for part in slices(len(members), _TILE)] for members in groups]
    bounds = np.cumsum([0, *(len(piece) for piece in chain(*pieces))])
    flat = _recursions.gather(data, np.concatenate(groups), bounds)
    series = (part.reshape(len(data), -1) for part in np.split(flat, len(data) * bounds[1:-1]))
    return [[_Tile(piece, next(series)) for piece in own] for own in pieces]


class RemlSearch:
    """Minimises (n - p) log(y'Py) + log|R| + log|X' R^-1 X| over a noise model's candidates.

    y'Py is the whitened residual sum of squares. For each candidate, `parameters` holds (a, b),
    and `factors` the F of `whitened_factor`. Every method takes least-squares residuals (kept
    time, location), which hold all that REML needs. The number of `locations` to come changes only
    the speed.
    """

    def __init__(
        self, candidates: Candidates, design: Design, ols: Decomposition, locations: int
    ) -> None:
        self.parameters, self._lattice, self._stride = candidates
        self._is_coarse = (self._lattice % self._stride == 0).all(axis=1)
        self.filters = make_filters(self.parameters, design)
        count = len(self.parameters)
        self.factors = np.empty((count, *ols.factor.shape))
        penalties = np.empty(count)
        for model in range(count):
            self.factors[model], penalties[model] = whitened_factor(self.filters, model, ols)
        self._matrix = design.matrix[design.keep]
        self._exact = self._quick = exact_projection(design, self.filters, self.factors)
        if locations >= _MANY * self._exact.weights[0].shape[1]:
            # LAPACK's SVD now and then fails on weights of so low a rank. The exact ones serve.
            with suppress(np.linalg.LinAlgError):
                self._quick = quick_projection(self._exact, self.parameters[:, 1], ols)
        # y'Py times this is least where the criterion is, and needs no logarithm.
        self._handicaps = np.exp((penalties - penalties[0]) / (len(ols.basis) - ols.rank))

    def _compare(
        self, projection: Projection, models: Ints, tiles: Sequence[_Tile], choice: Ints
    ) -> Ints:
        """Put the best of `models` in `choice`, and give the locations where that is in doubt.

        The arithmetic is in the precision of the tiles.
        """
        kind, filters = tiles[0].series.dtype, self.filters
        recursion = [x[models].astype(kind) for x in (filters.decay, filters.gain, filters.scale)]
        projection, handicaps = projection.select(models, kind), self._handicaps[models]
        margin = _MARGIN * math.sqrt(len(self._matrix)) * float(np.finfo(kind).eps)
        doubtful = []
        for members, series in tiles:
            coordinates = projection.apply(series)
            explained = np.einsum("grv,grv->gv", coordinates, coordinates)
            squares = _recursions.whitened_squares(series, *recursion)
            best, in_doubt = _recursions.least(squares, explained, handicaps, margin)
            choice[members] = models[best]
            doubtful.append(members[in_doubt])
        return np.concatenate(doubtful)

    def _about(self, model: int, stride: int) -> Ints:
        """List a model, and the candidates about it that a pass at this `stride` tries."""
        steps = np.abs(self._lattice - self._lattice[model]).max(axis=1)
        near = np.flatnonzero((steps > 0) & (steps <= 2 * stride) & ~self._is_coarse)
        return np.append(model, near[(self._lattice[near] % stride == 0).all(axis=1)])

    def choose(self, residuals: Floats, squares: Floats) -> Ints:
        """Give each location's row of `parameters`. `squares` are its residuals' sum of squares."""
        # Series of unit length stay within the range of single precision.
        rough = _recursions.in_single(residuals, 1 / np.sqrt(np.where(squares > 0, squares, 1.0)))
        choice = np.empty(len(squares), np.intp)

        def search(candidates: Sequence[Ints], groups: Sequence[Ints]) -> None:
            for models, tiles in zip(candidates, _tiles(rough, groups), strict=True):
                doubtful = self._compare(self._quick, models, tiles, choice)
                if len(doubtful):
                    self._compare(self._exact, models, _tiles(residuals, [doubtful])[0], choice)

        search([np.flatnonzero(self._is_coarse)], [np.arange(len(choice))])
        stride = self._stride
        while stride := stride // 2:
            best_so_far, groups = zip(*group_indices(choice), strict=True)
            search([self._about(model, stride) for model in best_so_far], groups)
        return choice

    def refit(self, residuals: Floats, choice: Ints) -> Iterator[tuple[int, Ints, Floats, Floats]]:
        """Fit by generalised least squares under the chosen models, a few locations at a time.

        Yields
        ------
        model : int
            The row of `parameters` that these locations share.
        members : array of int (member,)
            The locations.
        corrections : array (p, member)
            What prewhitening adds to their least-squares coefficients.
        whitened : array (kept time, member)
            Their whitened residuals.
        """
        models, groups = zip(*group_indices(choice), strict=True)
        for model, tiles in zip(models, _tiles(residuals, groups), strict=True):
            for members, series in tiles:
                corrections = self.factors[model].T @ self._exact.apply_one(model, series)
                series -= self._matrix @ corrections
                yield model, members, corrections, self.filters.whiten(model, series)
