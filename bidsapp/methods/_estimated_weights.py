"""Fixed effects over maps whose variances, and so whose weights, have few degrees of freedom."""

import numpy as np

from bidsapp.methods._sample import BlockFit
from bidsapp.methods._weighted import ROUNDING, estimable
from bidsapp.methods.arrays import Floats


def excess_variance(leverages: Floats, dof: Floats) -> Floats:
    """The share that each row adds to its part of a variance, because its weight is estimated.

    A row whose variance came out low by chance gets too much weight, and also makes the result
    look more precise than it is (Meier 1953).
    """
    return 4 * (1 - leverages) / dof


def fixed_effects_test(basis: Floats, fit: BlockFit, rows: Floats, own_dof: Floats) -> Floats:
    """Give F, the denominator's degrees of freedom, and the first row's effect and variance."""
    result, ok = np.full((4, len(fit.dof)), np.nan), estimable(rows, fit.lost)
    effects, roots = fit.coefficients[ok] @ rows.T, np.sqrt(fit.weights[ok])
    row_dof = np.where(fit.present, own_dof, np.inf)[ok]
    # What a standard deviation of each row does to the coefficients (location, coefficient, row).
    pulls = fit.covariance[ok] @ basis.T * roots[:, None]
    leverages = roots * np.einsum("vjn,nj->vn", pulls, basis)
    parts = rows @ pulls
    covariance = parts * (1 + excess_variance(leverages, row_dof))[:, None] @ parts.mT
    whitened = np.linalg.solve(covariance, effects[..., None])[..., 0]
    sizes = (parts**2).sum(axis=1)
    used = sizes > ROUNDING * sizes.sum(axis=1, keepdims=True)
    result[0, ok] = (effects * whitened).sum(axis=1) / len(rows)
    result[1, ok] = np.where(used, row_dof, 0).sum(axis=1)
    result[2, ok], result[3, ok] = effects[:, 0], covariance[:, 0, 0]
    return result
