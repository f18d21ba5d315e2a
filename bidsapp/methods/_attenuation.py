"""The regression of pairs' distances where participants differ in noise.

Independent noise multiplies all of a participant's correlations by one factor (Spearman 1904), so
under the null hypothesis r_ij = a_i a_j at each location. What that product leaves is tested.

The product is not the whole truth: its residuals spread more among noisy participants, and
synchronising matches some of their noise if that is smooth in space. So where the participants'
levels go with the variable, the slope has to exceed a margin instead of zero. The margin's
constants are empirical. They do not affect the level of the test among exchangeable participants,
because every permutation gets its margin by the same rule.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bidsapp.methods._distances import Pairs, Statistic
from bidsapp.methods.arrays import Floats, Ints

# Each step about halves the factors' error.
_STEPS = 16
# The share of a location's own gap that allows for the residuals' unequal spread.
_LOCAL_SHARE = 1 / 8
# Matched noise raises the slope widely, and at the borders of folds by this many times the mean.
_PEAK_TO_MEAN = 4


def _incidence(members: Ints, count: int) -> sparse.csc_array:
    """The matrix (participant, pair) that adds each pair to its `members` (pair, 1 or 2)."""
    starts = np.arange(len(members) + 1) * members.shape[1]
    entries = np.ones(members.size), members.ravel(), starts
    return sparse.csc_array(entries, shape=(count, len(members)))


def participant_means(values: Floats, pairs: Ints, count: int) -> Floats:
    """Average `values` (pair, location) by participant. Someone in no pair gets the mean of all."""
    partners = np.bincount(pairs.ravel(), minlength=count)
    mean = values.mean(axis=0)
    return mean + _incidence(pairs, count) @ (values - mean) / np.maximum(partners, 1)[:, None]


def attenuation_factors(r: Floats, pairs: Ints, count: int) -> Floats:
    """Fit r_ij = a_i a_j by least squares to `r` (pair, location). Give a (participant, location).

    The factors stay between 0 and 1. Noise cannot turn a correlation's sign, and negative factors
    would explain away two groups that are each other's opposite.
    """
    first, second = pairs.T
    as_first, as_second = _incidence(pairs[:, :1], count), _incidence(pairs[:, 1:], count)
    links = pairs.ravel(), pairs[:, ::-1].ravel()
    partners = sparse.csr_array((np.ones(pairs.size), links), shape=(count, count))
    factors = np.sqrt(np.clip(participant_means(r, pairs, count), 1e-3, 1))
    for _ in range(_STEPS):
        products = as_first @ (r * factors[second]) + as_second @ (r * factors[first])
        best = products / np.maximum(partners @ factors**2, 1e-12)
        # Everyone moves at once, so a whole step would overshoot.
        factors = (factors + np.clip(best, 0, 1)) / 2
    return factors


def unexplained(model: Pairs, distances: Floats) -> Floats:
    """What the factors, and then the model's levels and covariates, leave of distances 2 - 2 r."""
    factors = attenuation_factors(1 - distances / 2, model.pairs, len(model.x))
    expected = 2 - 2 * factors[model.pairs[:, 0]] * factors[model.pairs[:, 1]]
    return model.residuals(distances - expected)


@dataclass(frozen=True, eq=False)
class AttenuatedPairs:
    """`model`, with a factor for each participant and a margin.

    `mean_distances` and `mean_residuals` (pair,) are averages over all tested locations, and
    `nuisance` is an orthonormal basis of the covariates and the constant.
    """

    model: Pairs
    nuisance: Floats
    mean_distances: Floats
    mean_residuals: Floats
    draws_at_once = Pairs.draws_at_once

    @property
    def x(self) -> Floats:
        """What the covariates leave of the variable (participant,)."""
        return self.model.x

    def residuals(self, values: Floats) -> Floats:
        """Remove the factors, levels and covariates from distances (pair, location)."""
        return unexplained(self.model, values)

    def effect(self, residuals: Floats) -> Floats:
        """Give the slope (location,) of the `residuals`, with no margin taken off."""
        return self.model.effect(residuals)

    def _levels(self, distances: Floats) -> Floats:
        """Each participant's mean distance from their partners, adjusted for the covariates."""
        means = participant_means(distances, self.model.pairs, len(self.x))
        return means - self.nuisance @ (self.nuisance.T @ means)

    def _gap(self, levels: Floats, orders: Ints) -> Floats:
        """How far `levels` go with the permuted variable (draw, location), as a slope on pairs.

        For two equal groups, that is the slope at which the noisier participants would be as
        close to each other as they are to the rest. One standard error is taken off, so that
        chance differences cost little power.
        """
        count, columns = self.nuisance.shape
        slopes = self.x[orders] @ levels / (count * self.x.std())
        left = np.maximum((levels**2).mean(axis=0) - slopes**2, 0)
        errors = np.sqrt(left / (count - columns - 1))
        return np.maximum(np.abs(slopes) - errors, 0) / 2

    def statistic(self, residuals: Floats, distances: Floats) -> Statistic:
        """Rank by the t of the slope beyond the margin that each permutation's `_gap` sets."""
        local, overall = self._levels(distances), self._levels(self.mean_distances[:, None])

        def margin(orders: Ints, contrasts: Floats) -> Floats:
            squares = np.maximum((contrasts**2).sum(axis=1), 1e-30)
            mean_slope = np.maximum(contrasts @ self.mean_residuals / squares, 0)[:, None]
            matched_noise = np.minimum(self._gap(overall, orders), _PEAK_TO_MEAN * mean_slope)
            return np.maximum(matched_noise, _LOCAL_SHARE * self._gap(local, orders))

        return self.model.statistic(residuals, margin)
