"""Second-level statistics: linear models of effect maps, with a row for each person or run.

Effects are row-by-location matrices. Each location is fitted with the rows that are not NaN in it,
and has its own degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bidsapp.methods._estimated_weights import excess_variance, fixed_effects_test
from bidsapp.methods._sample import (
    Alternative,
    BlockFit,
    Estimator,
    Sample,
    checked_sample,
    direction_of,
)
from bidsapp.methods._weighted import basis_weights, checked_design, estimable
from bidsapp.methods._welch import Welch
from bidsapp.methods.arrays import Floats, Ints, Progress, for_blocks
from bidsapp.methods.distributions import f_to_p_z, t_to_p_z
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import decompose

__all__ = [
    "Alternative",
    "Combined",
    "Estimator",
    "GroupFit",
    "GroupTest",
    "combine_effects",
    "direction_of",
    "fit_group",
]

_BLOCK = 2048
# Stands in for infinite degrees of freedom.
_MOST_DOF = 1e9


@dataclass(frozen=True, eq=False)
class GroupTest:
    """A t test, with its effect and variance, or an F test, for which they are None.

    `dof` is the denominator's degrees of freedom in each location, and `numerator` the other. The
    statistic is NaN where the rows at hand cannot estimate the contrast, or do not vary.
    `alternative` says which effects a t test looks for. An F test has no direction.
    """

    statistic: Floats
    dof: Floats
    numerator: Floats
    effect: Floats | None
    variance: Floats | None
    alternative: Alternative = "two-sided"

    @cached_property
    def _p_z(self) -> tuple[Floats, Floats]:
        value, dof, is_t = self.statistic, np.minimum(self.dof, _MOST_DOF), self.effect is not None
        if is_t:
            p = 2 * special.stdtr(dof, -np.abs(value))
            z = np.copysign(special.ndtri(p / 2), value)
        else:
            p = special.fdtrc(self.numerator, dof, value)
            z = -special.ndtri(p)
        far = np.flatnonzero((p < 1e-250) | ((p > 0.999) & (not is_t)))
        pairs, index = np.unique([self.numerator[far], dof[far]], axis=1, return_inverse=True)
        for i, (above, below) in enumerate(pairs.T):
            at = far[index.ravel() == i]
            p[at], z[at] = t_to_p_z(value[at], below) if is_t else f_to_p_z(value[at], above, below)
        if is_t and (direction := direction_of(self.alternative)):
            p = np.where(direction * value > 0, p / 2, 1 - p / 2)
        return p, z

    @property
    def p(self) -> Floats:
        """For t, in the tail or tails of the `alternative`. For F, in the upper tail."""
        return self._p_z[0]

    @property
    def z(self) -> Floats:
        """The normal deviate with the same p in the same tail. For t it has the effect's sign."""
        return self._p_z[1]


@dataclass(frozen=True, eq=False)
class GroupFit:
    """A test for each contrast, and the `count` of rows in each location.

    `misfit` is each row's root mean square residual, in units of the residuals' own spread and
    allowing for its leverage: about 1 for a row like the others. With mixed effects, `tau2` is the
    variance between rows, and `i2` its share of the whole.
    """

    tests: tuple[GroupTest, ...]
    count: Ints
    misfit: Floats
    tau2: Floats | None
    i2: Floats | None


@dataclass(frozen=True, eq=False)
class Combined:
    """Several maps as one. `variance` is None if theirs were not given."""

    effect: Floats
    variance: Floats | None
    dof: Floats


def _dof_of_rows(dof: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    values = np.asarray(np.inf if dof is None else dof, dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape not in ((), (shape[0], 1), shape) or (values <= 0).any():
        raise MethodError(f"Give positive degrees of freedom for each of the {shape[0]} rows.")
    return np.broadcast_to(values, shape)


def combine_effects(
    effects: ArrayLike,
    variances: ArrayLike | None = None,
    dof: ArrayLike | None = None,
    *,
    effective_dof: bool = False,
) -> Combined:
    """Combine one person's maps (map, location) by fixed effects.

    Each location takes the maps that have it, weighted by inverse variance, or else equally. Their
    `dof`, given for each map or each value, are summed; unknown ones count as infinite.
    Set `effective_dof` for maps of the `spectral` noise model. Their variances have few degrees of
    freedom, so the result's variance must allow for the error of the weights (Meier 1953).

    >>> both = combine_effects([[1.0], [4.0]], [[1.0], [2.0]], [100, 120])
    >>> both.effect.tolist(), both.variance.round(3).tolist(), both.dof.tolist()
    ([2.0], [0.667], [220.0])
    """
    sample = checked_sample(effects, "ols" if variances is None else "fixed", variances, None)
    present = sample.present(slice(None)).T
    spread = 1.0 if sample.variances is None else sample.variances.astype(float)
    weights = 1 / np.where(present, spread, np.inf)
    total = np.where(present.any(axis=0), weights.sum(axis=0), np.nan)
    effect = (weights * np.where(present, sample.effects, 0)).sum(axis=0) / total
    own_dof, variance = _dof_of_rows(dof, present.shape), 1 / total
    if effective_dof:
        shares = weights / total
        excess = shares * excess_variance(shares, own_dof)
        variance *= 1 + np.where(present, excess, 0).sum(axis=0)
    summed = np.where(present, own_dof, 0).sum(axis=0)
    return Combined(effect, None if variances is None else variance, summed)


def _sphericity(residuals: Floats, repeats: int) -> Floats:
    """The epsilon of Greenhouse and Geisser (1959), from orthonormal contrasts' residuals."""
    people = residuals.reshape(len(residuals), -1, repeats)
    spread = people.mT @ people
    squares = np.maximum((spread**2).sum(axis=(1, 2)), 1e-300)
    return np.clip(np.trace(spread, axis1=1, axis2=2) ** 2 / (repeats * squares), 1 / repeats, 1)


def _group_variances(sample: Sample, fit: BlockFit, welch: Welch) -> Floats:
    """Each group's variance (location, group), as a multiple of 1 / weight."""
    assert sample.members is not None
    squares = (fit.weights * fit.residuals**2) @ sample.members.T
    variances = welch.variances(squares[..., None])[..., 0]
    if sample.estimator != "mixed":
        return variances
    # A group cannot vary less than its first-level variances say, since no tau^2 is negative.
    first_level_share = fit.present - fit.weights * np.nan_to_num(fit.tau2)[:, None]
    sizes = np.maximum(fit.present @ sample.members.T, 1)
    return np.maximum(variances, first_level_share @ sample.members.T / sizes)


def _test_block(
    sample: Sample, basis: Floats, fit: BlockFit, rows: Floats, own_dof: Floats
) -> Floats:
    """Give F, the denominator's degrees of freedom, and the first row's effect and variance."""
    fixed, result = sample.estimator == "fixed", np.full((4, len(fit.dof)), np.nan)
    known, effects = estimable(rows, fit.lost), fit.coefficients @ rows.T
    result[2, known] = effects[known, 0]
    ok = known & (fixed | ((fit.dof > 0) & (fit.squares > 0)))
    if sample.members is not None:
        welch = Welch.of(fit.weights, sample.members, basis, fit.covariance, rows)
        ok &= welch.testable
        variances = _group_variances(sample, fit, welch)[ok]
        f, dof = welch.at(ok).test(effects[ok][..., None], variances[..., None])
        result[0, ok], result[1, ok] = f[:, 0], dof[:, 0]
        result[3, ok] = (variances * welch.units[ok, :, 0, 0]).sum(axis=1)
    elif ok.any():
        scale = np.ones(ok.sum()) if fixed else fit.squares[ok] / fit.dof[ok]
        scale = np.maximum(scale, 1) if sample.estimator == "mixed" else scale
        covariance = rows @ fit.covariance[ok] @ rows.T * scale[:, None, None]
        whitened = np.linalg.solve(covariance, effects[ok][..., None])[..., 0]
        result[0, ok] = (effects[ok] * whitened).sum(axis=1) / len(rows)
        result[1, ok] = (np.where(fit.present, own_dof, 0).sum(axis=1) if fixed else fit.dof)[ok]
        result[3, ok] = covariance[:, 0, 0]
    return result


def _misfit(fit: BlockFit, basis: Floats) -> Floats:
    """Sum each row's squared studentised residuals, and count them (2, row)."""
    free = 1 - fit.weights * np.einsum("vjn,nj->vn", fit.covariance @ basis.T, basis)
    expected = free * (fit.squares / np.maximum(fit.dof, 1))[:, None]
    used = fit.present & (free > 1e-6) & (expected > 0)
    ratios = fit.weights * fit.residuals**2 / np.where(used, expected, np.inf)
    return np.array([ratios.sum(axis=0), used.sum(axis=0)])


def _finished(
    values: Floats, rank: int, is_t: bool, epsilon: Floats, alternative: Alternative
) -> GroupTest:
    f, dof, effect, variance = values
    if is_t:
        t = effect / np.sqrt(variance)
        return GroupTest(t, dof, np.ones(len(f)), effect, variance, alternative)
    return GroupTest(f, dof * epsilon, rank * epsilon, None, None)


def fit_group(
    effects: ArrayLike,
    design: ArrayLike,
    contrasts: Sequence[ArrayLike],
    *,
    estimator: Estimator = "ols",
    variances: ArrayLike | None = None,
    dof: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    repeats: int = 1,
    effective_dof: bool = False,
    alternative: Alternative = "two-sided",
    threads: int = 1,
    progress: Progress | None = None,
) -> GroupFit:
    """Fit `design` (row, p) to `effects` (row, location), and test each contrast.

    Weights (p,) give a t test, and weights (q, p) an F test. As in scipy, an `alternative` of
    greater or less makes the t tests one-sided. F tests stay as they are. The estimators are:

    - ols: least squares.
    - unequal: least squares with a variance for each of the `groups`, which is Welch's t test or
      analysis of variance where the design is those groups.
    - mixed: weights 1 / (`variances` + tau^2), with tau^2 by REML and the standard error of Knapp
      and Hartung (2003) in the form that is never below the model's own. With `groups`, each
      group's weighted residuals scale its own part of that error, with Welch's degrees of freedom.
    - fixed: weights 1 / `variances`, with the rows' `dof` summed. One row is enough.
      `effective_dof` is as in `combine_effects`; only the rows that a contrast uses then count.

    With `repeats`, each person has so many consecutive rows, which are orthonormal contrasts of
    their conditions, and F tests get the Greenhouse-Geisser correction.

    >>> fit_group([[1.0], [2.0], [3.0]], np.ones((3, 1)), [[1]]).tests[0].statistic.round(3)
    array([3.464])
    """
    sample = checked_sample(effects, estimator, variances, groups)
    direction_of(alternative)  # refuses an unknown one before the work
    count, size = sample.effects.shape
    matrix, own_dof = checked_design(design, count), _dof_of_rows(dof, (count, size))
    parts = decompose(matrix)
    if estimator != "fixed" and count <= parts.rank:
        raise MethodError(
            f"A design of {parts.rank} independent columns needs at least {parts.rank + 1} rows, "
            f"but there are {count}. Add people, or use fewer covariates."
        )
    if repeats < 1 or count % repeats or (repeats > 1 and estimator in ("mixed", "fixed")):
        raise MethodError(
            f"`repeats` must divide the {count} rows, and needs the estimator ols or unequal."
        )
    rows = [basis_weights(matrix, parts, each) for each in contrasts]
    tests, counts = np.empty((len(rows), 4, size)), np.empty(size, dtype=int)
    tau2, i2, epsilon = np.ones((3, size))
    misfits = np.zeros((-(-size // _BLOCK), 2, count))

    def work(at: slice) -> None:
        fit = sample.fit(parts.basis, at)
        for i, each in enumerate(rows):
            if effective_dof and estimator == "fixed":
                tests[i, :, at] = fixed_effects_test(parts.basis, fit, each, own_dof[:, at].T)
            else:
                tests[i, :, at] = _test_block(sample, parts.basis, fit, each, own_dof[:, at].T)
        counts[at], tau2[at], i2[at] = fit.present.sum(axis=1), fit.tau2, fit.i2
        misfits[at.start // _BLOCK] = _misfit(fit, parts.basis)
        if repeats > 1:
            epsilon[at] = _sphericity(fit.residuals, repeats)

    for_blocks(work, size, _BLOCK, threads, progress)
    total, used = misfits.sum(axis=0)
    finished = tuple(
        _finished(values, len(each), np.ndim(given) == 1, epsilon, alternative)
        for values, each, given in zip(tests, rows, contrasts, strict=True)
    )
    misfit, mixed = np.sqrt(total / np.where(used > 0, used, np.nan)), estimator == "mixed"
    return GroupFit(finished, counts, misfit, tau2 if mixed else None, i2 if mixed else None)
