"""A contrast's statistic in every location under many rearrangements, by Freedman and Lane (1983).

The design is an orthonormal basis whose last q columns are tested. The residuals of the other
columns are scaled to a sum of squares of 1, so a refit needs only their products with the
rearranged basis, which one matrix product gives for a tile of locations and a batch of draws.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bidsapp.methods._compiled import compiled
from bidsapp.methods._sample import Sample
from bidsapp.methods._weighted import LOST, estimable, grams, lost_directions, patterns, solve
from bidsapp.methods._welch import Welch
from bidsapp.methods.arrays import Bools, Floats, Ints, for_blocks, slices
from bidsapp.methods.distributions import f_to_p_z

_TILE = 1024
# The table that equates degrees of freedom has rows even in log(dof), from the greatest down to
# _LEAST_DOF, and columns even in t / (_BEND + t).
_ROWS, _COLUMNS, _BEND, _LEAST_DOF = 96, 1024, 4.0, 0.5


@compiled
def _close_gaps(products: Floats, data: Floats, present: Bools, basis: Floats, order: Ints) -> None:
    """Where a row was given the design of a missing row, follow the shuffle on to a present one.

    That turns a uniform shuffle of all rows into a uniform shuffle of the rows that are there.
    """
    giver = np.empty_like(order)
    for b in range(order.shape[0]):
        for i in range(order.shape[1]):
            giver[b, order[b, i]] = i
    for v in range(data.shape[0]):
        for gap in range(data.shape[1]):
            if present[v, gap]:
                continue
            for b in range(order.shape[0]):
                i, j = giver[b, gap], gap
                if present[v, i]:
                    while not present[v, j]:
                        j = order[b, j]
                    for k in range(basis.shape[1]):
                        products[v, k, b] += data[v, i] * (basis[j, k] - basis[gap, k])


def _products(
    data: Floats, present: Bools, columns: Floats, draws: Ints, flips: bool = False
) -> Floats:
    """Multiply the data by each rearrangement of `columns`, to give (location, column, draw)."""
    columns = np.ascontiguousarray(columns)
    order = draws.T[:, None]
    if flips:
        moved = columns[..., None] * order
    else:
        moved = columns[order, np.arange(columns.shape[1])[:, None]]
    products = (data @ moved.reshape(len(columns), -1)).reshape(len(data), -1, len(draws))
    if not flips:
        _close_gaps(products, data, present, columns, draws)
    return products


@compiled
def _moved(data: Floats, present: Bools, order: Ints) -> Floats:
    """Move each row's value to the row that `order` gives it, past gaps as in `_close_gaps`."""
    moved = np.zeros(data.shape)
    for v in range(data.shape[0]):
        for i in range(data.shape[1]):
            if present[v, i]:
                j = order[i]
                while not present[v, j]:
                    j = order[j]
                moved[v, j] = data[v, i]
    return moved


@compiled
def _statistics(products: Floats, factors: Floats, index: Ints, dof: Floats, q: int) -> Floats:
    """Give t, or the root of F, (location, draw)."""
    count, rank, draws = products.shape
    result = np.empty((count, draws))
    part, tested, left = np.empty(draws), np.empty(draws), np.empty(draws)
    for v in range(count):
        for b in range(draws):
            tested[b], left[b] = 0.0, 1.0
        for j in range(rank):
            for b in range(draws):
                part[b] = 0.0
            for k in range(rank):
                weight = factors[index[v], k, j]
                if abs(weight) > 0:
                    for b in range(draws):
                        part[b] += weight * products[v, k, b]
            counted = dof[v] / q if j >= rank - q else 0.0
            for b in range(draws):
                left[b] -= part[b] * part[b]
                tested[b] += counted * part[b] * part[b]
        for b in range(draws):
            size = np.sqrt(tested[b] / max(left[b], 1e-14))
            result[v, b] = -size if q == 1 and part[b] < 0 else size
    return result


@compiled
def _equate(values: Floats, rows: Floats, table: Floats) -> None:
    """Look values up in the table, at a row (location, 1 or draw) that may be fractional."""
    for v in range(values.shape[0]):
        if rows.shape[1] == 1 and rows[v, 0] == 0:
            continue
        for b in range(values.shape[1]):
            size, row = abs(values[v, b]), rows[v, min(b, rows.shape[1] - 1)]
            column = min(_COLUMNS * size / (_BEND + size), _COLUMNS - 1.0)
            i, j = min(int(row), _ROWS - 2), min(int(column), _COLUMNS - 2)
            near = table[i, j] + (column - j) * (table[i, j + 1] - table[i, j])
            far = table[i + 1, j] + (column - j) * (table[i + 1, j + 1] - table[i + 1, j])
            values[v, b] = np.copysign(near + (row - i) * (far - near), values[v, b])


@lru_cache(maxsize=8)
def _equivalents(q: int, top: float) -> Floats:
    """Tabulate the statistic at `top` degrees of freedom that has the same p as one with fewer."""
    share = np.arange(_COLUMNS) / _COLUMNS
    sizes = _BEND * share / (1 - share)
    z = [f_to_p_z(sizes**2, q, dof)[1] for dof in np.geomspace(top, _LEAST_DOF, _ROWS)]
    return np.array([np.interp(row, z[0], sizes) for row in z])


def _mean_squares(squares: Floats, present: Bools, members: Floats) -> Floats:
    """Give each group's mean of the `squares` (location, row), which is never quite 0."""
    means = squares @ members.T / np.maximum(present @ members.T, 1)
    return means + 1e-6 * means.max(axis=1, keepdims=True) + 1e-150


def _inverse_root(gram: Floats) -> Floats:
    """Give each matrix's symmetric inverse root, which is 0 in the directions that are lost."""
    values, vectors = np.linalg.eigh(gram)
    scales = np.where(values > LOST, values, np.inf) ** -0.5
    return (vectors * scales[:, None]) @ vectors.mT


def _orthonormalisers(gram: Floats, q: int) -> Floats:
    """Give T for which X T is orthonormal under the weights, with the tested part still last."""
    kept = gram.shape[1] - q
    factors = np.zeros(gram.shape)
    root = factors[:, :kept, :kept] = _inverse_root(gram[:, :kept, :kept])
    shared = root @ gram[:, :kept, kept:]
    own = factors[:, kept:, kept:] = _inverse_root(gram[:, kept:, kept:] - shared.mT @ shared)
    factors[:, :kept, kept:] = -root @ shared @ own
    return np.where(np.abs(factors) < 1e-14, 0.0, factors)


@dataclass(frozen=True, eq=False)
class Refits:
    """All that refitting needs, at the `columns` of the effects that can be tested.

    `data` (location, row) holds the weighted null residuals, and `factors[index]` each location's
    orthonormaliser. `table` is None where all locations have the same degrees of freedom.
    `members` marks the variance groups' rows, and `weights` are those of mixed effects.
    `mirrored` is like `data`, and stands in for a row whose sign is flipped.
    """

    columns: Ints
    data: Floats
    present: Bools
    basis: Floats
    q: int
    factors: Floats
    index: Ints
    dof: Floats
    members: Floats | None
    table: Floats | None
    weights: Floats | None
    mirrored: Floats | None

    def _standardised(self, at: slice, data: Floats) -> Floats:
        """The residuals, each in units of the deviation that its row's weight implies."""
        if self.weights is None:
            return data[at]
        return data[at] / np.sqrt(np.where(self.present[at], self.weights[at], 1))

    def _flipped(self, at: slice, draws: Ints, rows: Bools | slice) -> Floats:
        """Give X'Wy (location, column, draw) over some `rows`, under sign flips."""
        data, basis, signs = self.data[at][:, rows], self.basis[rows], draws[:, rows]
        if self.mirrored is not None:  # each row stands twice, and one of the two has the sign 0
            data, basis = np.hstack([data, self.mirrored[at][:, rows]]), np.vstack([basis, basis])
            signs = np.hstack([np.maximum(signs, 0), np.minimum(signs, 0)])
        return _products(data, self.present[at], basis, signs, flips=True)

    def _flipped_squares(self, at: slice, draws: Ints, members: Floats) -> Floats:
        """Give each group's y'Wy (location, group, 1 or draw), which only mirrored rows change."""
        squares = self._standardised(at, self.data) ** 2
        totals = (squares @ members.T)[..., None]
        if self.mirrored is None:
            return totals
        change = self._standardised(at, self.mirrored) ** 2 - squares
        flipped = (draws < 0).astype(np.int8)
        return totals + _products(change, self.present[at], members.T, flipped, flips=True)

    def _shuffled(self, at: slice, standardised: Floats, columns: Floats, draws: Ints) -> Floats:
        """Give X'Wy (location, column, draw). A residual takes the variance of the row it joins."""
        present = self.present[at]
        if self.weights is None:
            return _products(standardised, present, columns, draws)
        roots = np.sqrt(self.weights[at])
        products = [(_moved(standardised, present, order) * roots) @ columns for order in draws]
        return np.stack(products, axis=-1)

    def _sums(self, at: slice, draws: Ints, flips: bool) -> Floats:
        """Give X'Wy (location, column, draw), with y scaled to a sum of squares of 1."""
        if not flips:
            return self._shuffled(at, self._standardised(at, self.data), self.basis, draws)
        products = self._flipped(at, draws, slice(None))
        if self.mirrored is not None:
            squares = self._flipped_squares(at, draws, np.ones((1, len(self.basis))))
            products /= np.sqrt(np.maximum(squares, 1e-14))
        return products

    def _group_sums(self, at: slice, draws: Ints, flips: bool) -> tuple[list[Floats], Floats]:
        """Give each group's X'y (location, column, draw), and y'y (location, group, draw)."""
        assert self.members is not None
        if flips:
            products = [self._flipped(at, draws, own) for own in self.members > 0]
            return products, self._flipped_squares(at, draws, self.members)
        present, residuals = self.present[at], self._standardised(at, self.data)
        # A shuffled residual is rescaled from its own group's spread to that of the group it joins.
        spreads = np.sqrt(_mean_squares(residuals**2, present, self.members))
        standard = residuals / (spreads @ self.members)
        products = [
            spread[:, None, None] * self._shuffled(at, standard, self.basis * own[:, None], draws)
            for spread, own in zip(spreads.T, self.members, strict=True)
        ]
        squares = _products(standard**2, present, self.members.T, draws)
        return products, spreads[..., None] ** 2 * squares

    def _welch(self, at: slice, draws: Ints, flips: bool) -> tuple[Floats, Floats]:
        """Give the statistic with a variance for each group, and its degrees of freedom."""
        assert self.members is not None
        # Locations with the same rows and weights share what the test needs of the design.
        distinct, first, alike = np.unique(self.index[at], return_index=True, return_inverse=True)
        weights = (self.present if self.weights is None else self.weights)[at][first].astype(float)
        inverse = self.factors[distinct] @ self.factors[distinct].mT
        tested = np.eye(self.basis.shape[1])[-self.q :]
        welch = Welch.of(weights, self.members, self.basis, inverse, tested).at(alike)

        products, totals = self._group_sums(at, draws, flips)
        fitted = inverse[alike] @ sum(products)
        squares = np.empty((len(fitted), len(self.members), len(draws)))
        for group, own in enumerate(self.members > 0):
            # |y - Xb|^2 = y'y + b'(X'Xb - 2 X'y), within the group.
            gram = grams(weights[:, own], self.basis[own])[alike]
            change = np.einsum("vkb,vkb->vb", fitted, gram @ fitted - 2 * products[group])
            squares[:, group] = np.maximum(totals[:, group] + change, 1e-14)
        f, dof = welch.test(fitted[:, -self.q :], welch.variances(squares))
        size = np.sqrt(np.maximum(f, 0))
        return (np.copysign(size, fitted[:, -1]) if self.q == 1 else size), dof

    def statistics(self, draws: Ints, flips: bool) -> Floats:
        """Give t, or the root of F, (draw, location), as at the greatest degrees of freedom."""
        result, top = np.empty((len(draws), len(self.data)), np.float32), self.dof.max()
        for at in slices(len(self.data), _TILE):
            if self.members is not None:
                values, dof = self._welch(at, draws, flips)
            else:
                products = self._sums(at, draws, flips)
                values = _statistics(products, self.factors, self.index[at], self.dof[at], self.q)
                dof = self.dof[at, None]
            if self.table is not None:
                rows = np.log(top / np.clip(dof, _LEAST_DOF, top)) / np.log(top / _LEAST_DOF)
                _equate(values, rows * (_ROWS - 1), self.table)
            result[:, at] = values.T
        return result


def _null_fit(
    sample: Sample, mirrored: Floats | None, basis: Floats, q: int, at: slice
) -> tuple[Floats, list[Floats], Floats]:
    """Fit all but the tested columns. Give the weights, weighted residuals and full model's dof.

    The residuals are those of the effects and then, under the same weights, of any `mirrored` ones.
    The degrees of freedom are 0 where there can be no test.
    """
    rank = basis.shape[1]
    fit, tested = sample.fit(basis[:, : rank - q], at), np.eye(rank)[rank - q :]
    lost, missing = lost_directions(fit.present, basis)
    dof = fit.present.sum(axis=1) - rank + missing
    _, inverse, left = solve(fit.residuals, fit.present.astype(float), basis, lost)
    usable = estimable(tested, lost) & (fit.squares > 0)
    usable &= (left**2).sum(axis=1) > 1e-14 * (fit.residuals**2).sum(axis=1)
    residuals, precisions = fit.residuals, fit.weights
    if sample.members is not None:
        weights = fit.present.astype(float)
        usable &= Welch.of(weights, sample.members, basis, inverse, tested).testable
        # Refit by the groups' precisions. Otherwise a small, noisy group's error would be shared
        # out among the others' residuals, and the draws would understate it.
        variances = _mean_squares(fit.weights * residuals**2, fit.present, sample.members)
        precisions = fit.weights / (variances @ sample.members)
        residuals = solve(residuals, precisions, basis[:, : rank - q], fit.lost)[2]
    versions = [residuals]
    if mirrored is not None:
        change = (mirrored[:, at].astype(float) - sample.effects[:, at]).T
        change = np.where(np.isfinite(change), change, 0.0)
        versions.append(residuals + solve(change, precisions, basis[:, : rank - q], fit.lost)[2])
    unit = np.where(usable, fit.weights.max(axis=1), 1.0)[:, None]
    scale = np.sqrt(np.where(usable, fit.squares, 1.0)[:, None] * unit)
    weighted = [fit.weights * each / scale for each in versions]
    return fit.weights / unit, weighted, np.where(usable, dof, 0.0)


def prepare(sample: Sample, basis: Floats, q: int, mirrored: Floats | None = None) -> Refits:
    """Fit the model without the last `q` columns of `basis` (row, rank), ready for refitting.

    Under mixed effects the weights are that null model's, and stay the same in every draw.
    """
    count, size = sample.effects.shape
    data, dof = np.empty((1 if mirrored is None else 2, size, count)), np.empty(size)
    # Mixed effects give each location its own weights. Otherwise those with the same rows share.
    mixed = sample.estimator == "mixed"
    own_factors = np.empty((size if mixed else 0, basis.shape[1], basis.shape[1]))
    own_weights = np.empty((size, count)) if mixed else None

    def work(at: slice) -> None:
        weights, data[:, at], dof[at] = _null_fit(sample, mirrored, basis, q, at)
        if own_weights is not None:
            own_weights[at] = weights
            own_factors[at] = _orthonormalisers(grams(weights, basis), q)

    for_blocks(work, size, 2 * _TILE)
    columns = np.flatnonzero(dof > 0)
    present, dof = sample.present(slice(None))[columns], dof[columns]
    factors: Floats = own_factors
    index: Ints = columns
    if not mixed:
        distinct, index = patterns(present)
        factors = _orthonormalisers(grams(distinct.astype(float), basis), q)
    varies = len(dof) and (sample.members is not None or np.ptp(dof))
    table = _equivalents(q, dof.max()) if varies else None
    if len(columns) < size:
        data = data.take(columns, axis=1)
        own_weights = None if own_weights is None else own_weights[columns]
    members, other = sample.members, None if mirrored is None else data[1]
    return Refits(
        columns, data[0], present, basis, q, factors, index, dof, members, table, own_weights, other
    )
