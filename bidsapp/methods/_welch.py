"""Tests with a variance for each group of rows: Welch's, as Johansen (1980) generalised them.

The coefficients are those of (weighted) least squares. Each group's residuals give its variance,
and the contrast's covariance is the sum of what the groups contribute to it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods._compiled import compiled
from bidsapp.methods._weighted import LOST, leverages
from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.methods.errors import MethodError

# A group's variance needs about one degree of freedom; covariates take a little of it.
_LEAST_DOF = 0.5


def memberships(groups: ArrayLike | None, count: int) -> Floats:
    """Mark each group's rows (group, row)."""
    labels = np.asarray(groups)
    if labels.shape != (count,) or None in labels.tolist():
        raise MethodError(f"Unequal variances need `groups`, a label for each of the {count} rows.")
    names, sizes = np.unique(labels, return_counts=True)
    if sizes.min() < 2:
        raise MethodError(
            f"The variance group {str(names[sizes.argmin()])!r} has one member. Each group needs "
            "two or more; merge it with another, or assume equal variances."
        )
    return (labels == names[:, None]).astype(float)


# The loops below take one location's draws together. Draws are the last axis, so they vectorise.


@compiled
def _invert(matrices: Floats) -> None:
    """Invert positive definite matrices (q, q, draw) in place, by Gauss-Jordan elimination."""
    q, _, draws = matrices.shape
    factor = np.empty(draws)
    for pivot in range(q):
        for b in range(draws):
            factor[b] = 1 / matrices[pivot, pivot, b]
            matrices[pivot, pivot, b] = 1.0
        for j in range(q):
            for b in range(draws):
                matrices[pivot, j, b] *= factor[b]
        for i in range(q):
            if i == pivot:
                continue
            for b in range(draws):
                factor[b] = matrices[i, pivot, b]
                matrices[i, pivot, b] = 0.0
            for j in range(q):
                for b in range(draws):
                    matrices[i, j, b] -= factor[b] * matrices[pivot, j, b]


@compiled
def _add_uncertainty(
    total: Floats, precision: Floats, units: Floats, variance: Floats, dof: float, share: Floats
) -> None:
    """Add a group's term of Johansen's A: (tr S^2 + (tr S)^2) / (2 dof).

    S is the group's share of the covariance, `variance` `precision` `units`. `share` is workspace.
    """
    q, _, draws = precision.shape
    share[:] = 0.0
    for i in range(q):
        for j in range(q):
            for k in range(q):
                unit = units[k, j]
                for b in range(draws):
                    share[i, j, b] += precision[i, k, b] * unit
    weight = 0.5 / dof
    for i in range(q):
        for j in range(q):
            for b in range(draws):
                traces = share[i, j, b] * share[j, i, b] + share[i, i, b] * share[j, j, b]
                total[b] += weight * traces * variance[b] ** 2


@compiled
def _johansen(effects: Floats, variances: Floats, units: Floats, dof: Floats) -> Floats:
    """Give F and its denominator's degrees of freedom (2, location, draw)."""
    count, q, draws = effects.shape
    result = np.empty((2, count, draws))
    precision, workspace = np.empty((q, q, draws)), np.empty((q, q, draws))
    wald, uncertainty = np.empty(draws), np.empty(draws)
    for v in range(count):
        precision[:], wald[:], uncertainty[:] = 0.0, 0.0, 0.0
        for g in range(dof.shape[1]):
            for i in range(q):
                for j in range(q):
                    unit = units[v, g, i, j]
                    for b in range(draws):
                        precision[i, j, b] += unit * variances[v, g, b]
        _invert(precision)
        for i in range(q):
            for j in range(q):
                for b in range(draws):
                    wald[b] += effects[v, i, b] * precision[i, j, b] * effects[v, j, b]
        for g in range(dof.shape[1]):
            _add_uncertainty(
                uncertainty, precision, units[v, g], variances[v, g], dof[v, g], workspace
            )
        for b in range(draws):
            result[0, v, b] = wald[b] / (q + uncertainty[b] * (2 * (q - 1) / (q + 2)))
            result[1, v, b] = q * (q + 2) / 3 / uncertainty[b]
    return result


@dataclass(frozen=True, eq=False)
class Welch:
    """What a contrast's test needs of the design, for each location and group.

    `dof` (location, group) is the group's share of the residual degrees of freedom, and `units`
    (location, group, q, q) the contrast's covariance for each unit of the group's variance.
    """

    dof: Floats
    units: Floats
    testable: Bools

    @classmethod
    def of(
        cls, weights: Floats, members: Floats, basis: Floats, inverse: Floats, contrast: Floats
    ) -> "Welch":
        """`weights` is (location, row), 0 for a missing row, and `inverse` is that of X'WX."""
        projector = inverse @ basis.T
        dof = ((weights > 0) - leverages(weights, projector, basis)) @ members.T
        influence = (contrast @ projector) * np.sqrt(weights)[:, None]
        own_rows = (influence[..., member > 0] for member in members)
        units = np.stack([own @ own.mT for own in own_rows], axis=1)
        share = np.trace(units, axis1=2, axis2=3)
        needed = share > LOST * share.sum(axis=1, keepdims=True)
        testable = ~(needed & (dof < _LEAST_DOF)).any(axis=1)
        return cls(np.maximum(dof, _LEAST_DOF), np.ascontiguousarray(units), testable)

    def at(self, chosen: Bools | Ints) -> "Welch":
        """The same for some of the locations."""
        return Welch(self.dof[chosen], self.units[chosen], self.testable[chosen])

    def variances(self, squares: Floats) -> Floats:
        """Each group's variance, from its squared residuals (location, group, draw)."""
        floor = 1e-12 * squares.sum(axis=1, keepdims=True) + 1e-150
        return np.maximum(squares, floor) / self.dof[:, :, None]

    def test(self, effects: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """Give F and its denominator's degrees of freedom, for `effects` (location, q, draw)."""
        arrays = (np.ascontiguousarray(x) for x in (effects, variances, self.units, self.dof))
        f, dof = _johansen(*arrays)
        return f, dof
