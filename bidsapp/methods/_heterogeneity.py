"""The variance between participants, by REML, given the variance within each (Viechtbauer 2005).

Arrays are (location, row). A row that a location lacks has the effect 0 and an infinite variance.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.methods._weighted import grams, solve
from bidsapp.methods.arrays import Floats, Ints

_GRID = 12
_MOST_STEPS = 60
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class _Likelihood:
    """The restricted likelihood at `level` = log(1 + tau^2), for variances whose least is 1."""

    data: Floats
    variances: Floats
    basis: Floats
    lost: Floats

    def part(self, chosen: Ints) -> "_Likelihood":
        """The same for some of the locations."""
        return _Likelihood(self.data[chosen], self.variances[chosen], self.basis, self.lost[chosen])

    def _pieces(self, level: Floats) -> tuple[Floats, Floats, Floats]:
        """Give the weights, the residuals and tr P."""
        weights = 1 / (self.variances + np.expm1(level)[:, None])
        _, covariance, residuals = solve(self.data, weights, self.basis, self.lost)
        fitted = np.einsum("vij,vij->v", covariance, grams(weights * weights, self.basis))
        return weights, residuals, weights.sum(axis=1) - fitted

    def trace(self, level: Floats) -> Floats:
        """tr P, where P = W - W X (X'WX)^-1 X'W."""
        return self._pieces(level)[2]

    def slope(self, level: Floats) -> Floats:
        """log(y'PPy / tr P): of the sign of the likelihood's slope, and nearly straight."""
        weights, residuals, trace = self._pieces(level)
        scaled = weights * residuals
        squares = np.einsum("vi,vi->v", scaled, scaled)
        return np.log(np.maximum(squares, 1e-300)) - np.log(np.maximum(trace, 1e-300))

    def value(self, level: Floats) -> Floats:
        """Twice the log likelihood, up to a constant."""
        weights = 1 / (self.variances + np.expm1(level)[:, None])
        residuals = solve(self.data, weights, self.basis, self.lost)[2]
        volume = np.linalg.slogdet(grams(weights, self.basis) + self.lost)[1]
        spread = np.log(np.where(weights > 0, weights, 1.0)) - weights * residuals**2
        return spread.sum(axis=1) - volume


def _root(likelihood: _Likelihood, ends: Floats, slopes: Floats) -> Floats:
    """Close each bracket (2, location) by the Illinois method."""
    (old, new), (old_slope, new_slope) = ends.copy(), slopes.copy()
    active = np.arange(len(new))
    for _ in range(_MOST_STEPS):
        a, b, fa, fb = old[active], new[active], old_slope[active], new_slope[active]
        level = b - fb * (b - a) / (fb - fa)
        slope = likelihood.part(active).slope(level)
        crossed = (slope > 0) != (fb > 0)
        old[active], old_slope[active] = np.where(crossed, b, a), np.where(crossed, fb, fa / 2)
        new[active], new_slope[active] = level, slope
        active = active[(np.abs(slope) > _TOLERANCE) & (np.abs(level - b) > _TOLERANCE)]
        if not len(active):
            break
    return new


def _best_level(likelihood: _Likelihood, top: Floats) -> Floats:
    """Find every peak that a grid from 0 to `top` shows, and give the highest."""
    levels = np.linspace(0, 1, _GRID)[:, None] * top
    slopes = np.array([likelihood.slope(level) for level in levels])
    best = np.zeros(len(top))
    taken = slopes[0] <= 0
    falls = (slopes[:-1] > 0) & (slopes[1:] <= 0)
    while falls.any():  # each location's next bracket, in which the slope falls through 0
        at = np.flatnonzero(falls.any(axis=0))
        step = falls[:, at].argmax(axis=0)
        falls[step, at] = False
        pair = np.array([step, step + 1]), at
        peak = _root(likelihood.part(at), levels[pair], slopes[pair])
        rivals = np.flatnonzero(taken[at])  # those that have a peak already, or one at 0
        if len(rivals):
            part, earlier = likelihood.part(at[rivals]), best[at[rivals]]
            higher = part.value(peak[rivals]) > part.value(earlier)
            peak[rivals] = np.where(higher, peak[rivals], earlier)
        best[at], taken[at] = peak, True
    return best


def heterogeneity(
    data: Floats, variances: Floats, basis: Floats, lost: Floats, dof: Floats
) -> tuple[Floats, Floats]:
    """Give tau^2, and I^2 as Higgins and Thompson (2002) define it. Each `dof` must be positive."""
    present, unit = np.isfinite(variances), variances.min(axis=1, keepdims=True)
    likelihood = _Likelihood(data / np.sqrt(unit), variances / unit, basis, lost)
    residuals = solve(likelihood.data, present.astype(float), basis, lost)[2]
    spread = (residuals**2).sum(axis=1) / dof
    largest = np.where(present, likelihood.variances, 0).max(axis=1)
    # Beyond this bound the likelihood can only fall.
    top = np.log1p(1.01 * (spread + np.sqrt(spread * largest)))
    tau2 = np.expm1(_best_level(likelihood, top))
    typical = dof / np.maximum(likelihood.trace(np.zeros(len(top))), 1e-300)
    return tau2 * unit[:, 0], tau2 / (tau2 + typical)
