"""How well each location's ARMA(1,1) model describes its noise, by 3dREMLfit's measures."""

from dataclasses import dataclass

import numpy as np

from bidsapp.methods._arma import make_filters, whitened_factor
from bidsapp.methods.arrays import Floats, group_indices
from bidsapp.methods.design import Design
from bidsapp.methods.linalg import decompose
from bidsapp.methods.regression import Fit

__all__ = ["NoiseSummary", "describe_noise"]

_BLOCK = 1024


@dataclass(frozen=True, eq=False)
class NoiseSummary:
    """The lag-1 correlation, the REML criterion, and a chi-square of the whitened residuals.

    The last two are 0 where there is no noise.
    """

    correlation: Floats
    criterion: Floats
    ljung_box: Floats
    ljung_box_dof: int


def _longest_lag(design: Design) -> int:
    shortest = min(design.run_lengths)
    extra = min(shortest // 8, round(3 * np.log(shortest)))
    return max(min(len(design.labels) + 2 + extra, shortest // 2), 3)


def _ljung_box(white: Floats, design: Design, longest: int) -> Floats:
    """Ljung and Box's (1978) statistic, over the pairs of kept time points within each run."""
    rows = np.flatnonzero(design.keep)
    rows = rows + longest * design.runs[rows]  # a gap after each run parts it from the next
    series, present = np.zeros((rows[-1] + 1, white.shape[1]), np.float32), np.zeros(rows[-1] + 1)
    norms = np.linalg.norm(white, axis=0)
    series[rows], present[rows] = white / np.where(norms > 0, norms, np.inf), 1.0
    total = np.zeros(white.shape[1])
    for lag in range(1, min(longest, rows[-1]) + 1):
        if (pairs := present[lag:] @ present[:-lag]) > 1:
            total += np.einsum("tv,tv->v", series[lag:], series[:-lag]) ** 2 / pairs
    return len(rows) * (len(rows) + 2) * total


def describe_noise(fit: Fit, data: Floats) -> NoiseSummary:
    """Describe the noise model of a `fit` to `data` (time, location)."""
    design, (a, b), longest = fit.design, fit.arma, _longest_lag(fit.design)
    matrix = design.matrix[design.keep]
    ols = decompose(matrix)
    volume = -np.linalg.slogdet(ols.factor @ ols.factor.T)[1]  # log |X'X|
    noisy = np.flatnonzero(fit.variance > 0)
    pairs, index = np.unique(a[noisy] + 1j * b[noisy], return_inverse=True)
    filters = make_filters(np.column_stack([pairs.real, pairs.imag]), design)
    criterion, whiteness = np.zeros((2, len(a)))
    for point, members in group_indices(index):
        voxels = noisy[members]
        squares = (len(matrix) - matrix.shape[1]) * np.log(fit.variance[voxels] * fit.dof)
        criterion[voxels] = squares + volume + whitened_factor(filters, point, ols)[1]
        for block in np.split(voxels, range(_BLOCK, len(voxels), _BLOCK)):
            residuals = data.take(block, axis=1)[design.keep] - matrix @ fit.coefficients[:, block]
            whiteness[block] = _ljung_box(filters.whiten(point, residuals), design, longest)
    correlation = (a + b) * (1 + a * b) / (1 + 2 * a * b + b**2)
    return NoiseSummary(correlation, criterion, whiteness, longest - 2)
