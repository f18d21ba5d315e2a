"""Estimates and tests of linear combinations of a fit's coefficients."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, Ints, group_indices
from bidsapp.methods.distributions import f_to_p_z, t_to_p_z
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import decompose
from bidsapp.methods.regression import Fit

__all__ = ["FTest", "TTest", "f_test", "t_test"]

# How many numbers the covariances of an F test may fill at once.
_MOST_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class TTest:
    """Effects and their variances. `t`, two-sided `p` and `z` are NaN where the variance is 0.

    `dof` is one number, except for several rows of weights under the `spectral` noise model. Each
    row then has its own, and the shape is (rows, 1).
    """

    effect: Floats
    variance: Floats
    dof: int | Ints

    @cached_property
    def t(self) -> Floats:
        return self.effect / np.sqrt(np.where(self.variance > 0, self.variance, np.nan))

    @cached_property
    def _p_z(self) -> tuple[Floats, Floats]:
        if not isinstance(self.dof, np.ndarray) or not self.dof.ndim:
            return t_to_p_z(self.t, float(self.dof))
        p, z = np.empty((2, *self.t.shape))
        for row, dof in enumerate(self.dof.flat):
            p[row], z[row] = t_to_p_z(self.t[row], float(dof))
        return p, z

    @property
    def p(self) -> Floats:
        return self._p_z[0]

    @property
    def z(self) -> Floats:
        return self._p_z[1]


@dataclass(frozen=True, eq=False)
class FTest:
    """An F statistic for each location, with numerator and denominator degrees of freedom."""

    f: Floats
    dof: tuple[int, int]
    # Where F is not a ratio of sums of squares, R-squared cannot be had from it.
    _r_squared: Floats | None = field(default=None, repr=False)

    @cached_property
    def _p_z(self) -> tuple[Floats, Floats]:
        return f_to_p_z(self.f, *self.dof)

    @property
    def p(self) -> Floats:
        return self._p_z[0]

    @property
    def z(self) -> Floats:
        return self._p_z[1]

    @property
    def r_squared(self) -> Floats:
        """The share of the reduced model's residual variance that the tested part explains."""
        if self._r_squared is not None:
            return self._r_squared
        explained = self.dof[0] * self.f
        return explained / (explained + self.dof[1])


def _rows(fit: Fit, weights: ArrayLike) -> Floats:
    rows = np.atleast_2d(np.asarray(weights, dtype=float))
    size = len(fit.coefficients)
    if rows.ndim != 2 or rows.shape[1] != size or not np.isfinite(rows).all():
        raise MethodError(
            f"The weights have shape {rows.shape}; give {size} finite numbers in each row, "
            "one for each regressor."
        )
    return rows


def _effects(fit: Fit, rows: Floats) -> Floats:
    used = rows.any(axis=0)
    return rows[:, used] @ fit.coefficients[used]


def _whole_dof(fit: Fit, effective: float | Floats) -> Ints:
    """Round effective degrees of freedom, which never exceed those of the residuals."""
    return np.clip(np.round(effective), 1, fit.dof).astype(int)


def _spectral_variances(fit: Fit, rows: Floats) -> tuple[Floats, Ints]:
    """Give the variances (row, location) for noise of unit variance, and each row's dof."""
    assert fit._bands and fit.spectrum is not None
    unit = np.empty((len(rows), len(fit.variance)))
    for point, members in group_indices(fit._index):
        unit[:, members] = fit._bands.variances(point, rows) @ fit.spectrum[:, members]
    return unit, _whole_dof(fit, fit._bands.t_dof(rows))


def _spectral_squares(fit: Fit, rows: Floats) -> tuple[Floats, int]:
    """Give the scaled Wald statistic for noise of unit variance, and the denominator's dof.

    The rows must be independent.
    """
    assert fit._bands and fit.spectrum is not None
    effects, squares = _effects(fit, rows), np.empty(len(fit.variance))
    width = max(_MOST_ENTRIES // len(rows) ** 2, 1)
    for point, members in group_indices(fit._index):
        parts = fit._bands.covariances(point, rows)
        for some in np.split(members, range(width, len(members), width)):
            covariances = np.tensordot(fit.spectrum[:, some].T, parts, axes=1)
            own = effects[:, some].T
            solved = np.linalg.solve(covariances, own[:, :, None])[:, :, 0]
            squares[some] = (own * solved).sum(axis=1)
    dof, scale = fit._bands.f_dof(rows)
    return scale * squares, int(_whole_dof(fit, dof))


def t_test(fit: Fit, weights: ArrayLike) -> TTest:
    """Estimate c'b with its variance, for weights (p,), or for each row of weights (rows, p).

    On a design without full rank, check the weights with `diagnostics.is_estimable` first.
    Under the `spectral` noise model the degrees of freedom are Satterthwaite's, and depend on the
    weights: use the test's `dof`, not the fit's.
    """
    rows = _rows(fit, weights)
    dof: int | Ints = fit.dof
    if fit.spectrum is None:
        by_model = np.array([((factor @ rows.T) ** 2).sum(axis=0) for factor in fit._factors])
        unit = by_model.T[:, fit._index]
    else:
        unit, by_row = _spectral_variances(fit, rows)
        dof = int(by_row[0]) if len(rows) == 1 else by_row[:, None]
    effect, variance = _effects(fit, rows), unit * fit.variance
    shape = 0 if np.ndim(weights) == 1 else slice(None)
    return TTest(effect[shape], variance[shape], dof)


def f_test(fit: Fit, weights: ArrayLike, *, dof: int | None = None) -> FTest:
    """Test that all rows of weights (rows, p) are zero: F = (Cb)' [C cov(b) C']^+ (Cb) / q.

    q is the number of independent rows, unless `dof` gives it. Under the `spectral` noise model
    F is scaled, and its denominator's degrees of freedom set, after Kenward and Roger (1997).
    """
    rows = _rows(fit, weights)
    effects = _effects(fit, rows)
    squares = np.zeros(len(fit.variance))
    for point, members in group_indices(fit._index):
        whitener = decompose(fit._factors[point] @ rows.T).factor
        squares[members] = ((whitener @ effects[:, members]) ** 2).sum(axis=0)
    independent = decompose(fit._factors[0] @ rows.T).factor @ rows
    count = dof or max(len(independent), 1)
    noise = np.where(fit.variance > 0, fit.variance, np.nan)
    plain = FTest(squares / count / noise, (count, fit.dof))
    if fit.spectrum is None or not len(independent):
        return plain
    wald, denominator = _spectral_squares(fit, independent)
    return FTest(wald / count / noise, (count, denominator), plain.r_squared)
