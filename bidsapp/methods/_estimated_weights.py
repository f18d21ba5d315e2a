"""Fixed effects over maps whose variances, and so whose weights, have few degrees of freedom."""

import numpy as np

from bidsapp.methods._sample import BlockFit
from bidsapp.methods._weighted import ROUNDING, estimable, leverages, wald_f
from bidsapp.methods.arrays import Floats


def excess_variance(leverage: Floats, dof: Floats) -> Floats:
    """The share that each row adds to its part of a variance, because its weight is estimated.

    A row whose variance came out low by chance gets too much weight, and also makes the result
    look more precise than it is (Meier 1953).
    """
    return 4 * (1 - leverage) / dof


def fixed_effects_test(basis: Floats, fit: BlockFit, contrast: Floats, own_dof: Floats) -> Floats:
    """Give F, its denominator's dof, and the first effect and its variance (4, location)."""
    result, ok = np.full((4, len(fit.dof)), np.nan), estimable(contrast, fit.lost)
    effects, roots = fit.coefficients[ok] @ contrast.T, np.sqrt(fit.weights[ok])
    row_dof = np.where(fit.present, own_dof, np.inf)[ok]
    # What a standard deviation of each row does to the coefficients (location, coefficient, row).
    pulls = fit.covariance[ok] @ basis.T * roots[:, None]
    inflation = 1 + excess_variance(leverages(roots, pulls, basis), row_dof)
    parts = contrast @ pulls
    covariance = parts * inflation[:, None] @ parts.mT
    sizes = (parts**2).sum(axis=1)
    used = sizes > ROUNDING * sizes.sum(axis=1, keepdims=True)
    dof = np.where(used, row_dof, 0).sum(axis=1)
    result[:, ok] = wald_f(effects, covariance), dof, effects[:, 0], covariance[:, 0, 0]
    return result
