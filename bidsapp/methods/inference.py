"""First-level t and F tests of contrasts: linear combinations of a fit's coefficients."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Floats, Ints, for_blocks, group_indices
from bidsapp.methods.distributions import f_to_p_z, t_to_p_z
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import decompose
from bidsapp.methods.regression import Fit

__all__ = ["FTest", "TTest", "f_test", "t_test"]

# How many numbers the covariances of an F test may fill at once.
_MOST_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class TTest:
    """Contrast estimates with their t statistics.

    The arrays are (location,) for one vector of weights, and (rows, location) for a matrix.

    Attributes
    ----------
    effect : array
        The contrast estimates (FSL's COPE), in the units of the coefficients.
    variance : array
        Their variances (VARCOPE).
    dof : int or array of int (rows, 1)
        The degrees of freedom. It is one number, except for several rows of weights under the
        `spectral` noise model, where each row has its own.
    """

    effect: Floats
    variance: Floats
    dof: int | Ints

    @cached_property
    def t(self) -> Floats:
        """The effect over its standard error; NaN where the variance is 0."""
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
        """The two-sided p value, not corrected for multiple comparisons; NaN where `t` is."""
        return self._p_z[0]

    @property
    def z(self) -> Floats:
        """The z score with the sign and the p value of `t`."""
        return self._p_z[1]


@dataclass(frozen=True, eq=False)
class FTest:
    """An F test at each location.

    Attributes
    ----------
    f : array (location,)
        The statistic; NaN where the noise has no variance.
    dof : tuple of int
        The degrees of freedom of its numerator and its denominator.
    """

    f: Floats
    dof: tuple[int, int]
    # Where F is not a ratio of sums of squares, R-squared cannot be had from it.
    _r_squared: Floats | None = field(default=None, repr=False)

    @cached_property
    def _p_z(self) -> tuple[Floats, Floats]:
        return f_to_p_z(self.f, *self.dof)

    @property
    def p(self) -> Floats:
        """The upper-tail p value (location,), not corrected for multiple comparisons."""
        return self._p_z[0]

    @property
    def z(self) -> Floats:
        """The z score (location,) whose upper tail is `p`; negative where `p` exceeds 0.5."""
        return self._p_z[1]

    @property
    def r_squared(self) -> Floats:
        """The partial R-squared (location,), after prewhitening.

        It is the share of the reduced model's residual variance that the tested part explains.
        """
        if self._r_squared is not None:
            return self._r_squared
        explained = self.dof[0] * self.f
        return explained / (explained + self.dof[1])


def _rows(fit: Fit, weights: ArrayLike) -> Floats:
    """Check the weights, and give them as a matrix (rows, p)."""
    rows = np.atleast_2d(np.asarray(weights, dtype=float))
    size = len(fit.coefficients)
    if rows.ndim != 2 or rows.shape[1] != size or not np.isfinite(rows).all():
        raise MethodError(
            f"The weights have shape {rows.shape}; give {size} finite numbers in each row, "
            "one for each regressor."
        )
    return rows


def _effects(fit: Fit, rows: Floats) -> Floats:
    """Give C b (rows, location), reading only the coefficients that have a weight."""
    used = rows.any(axis=0)
    return rows[:, used] @ fit.coefficients[used]


def _whole_dof(fit: Fit, effective: float | Floats) -> Ints:
    """Round effective degrees of freedom, which never exceed those of the residuals."""
    return np.clip(np.round(effective), 1, fit.dof).astype(int)


def _spectral_variances(fit: Fit, rows: Floats) -> tuple[Floats, Ints]:
    """Give the variances (row, location) for noise of unit variance, and each row's dof."""
    assert fit._bands and fit.spectrum is not None
    unit = np.empty((len(rows), len(fit.variance)))
    for model, members in group_indices(fit._index):
        unit[:, members] = fit._bands.variances(model, rows) @ fit.spectrum[:, members]
    return unit, _whole_dof(fit, fit._bands.t_dof(rows))


def _spectral_squares(fit: Fit, rows: Floats, threads: int) -> tuple[Floats, int]:
    """Give the scaled Wald statistic for noise of unit variance, and the denominator's dof.

    The rows must be independent.
    """
    assert fit._bands and fit.spectrum is not None
    effects, squares = _effects(fit, rows), np.empty(len(fit.variance))
    width = max(_MOST_ENTRIES // len(rows) ** 2, 1)
    bands, spectrum, groups = fit._bands, fit.spectrum, group_indices(fit._index)

    def solve(group: slice) -> None:
        ((model, members),) = groups[group]
        parts = bands.covariances(model, rows)
        for some in np.split(members, range(width, len(members), width)):
            covariances = np.tensordot(spectrum[:, some].T, parts, axes=1)
            own = effects[:, some].T
            solved = np.linalg.solve(covariances, own[:, :, None])[:, :, 0]
            squares[some] = (own * solved).sum(axis=1)

    for_blocks(solve, len(groups), 1, threads)
    dof, scale = bands.f_dof(rows)
    return scale * squares, int(_whole_dof(fit, dof))


def _voxelwise_loadings(fit: Fit, rows: Floats) -> Floats:
    """Give G (k, rows, location), where voxel-wise regressors add G'G to the rows' covariance."""
    assert fit.voxelwise
    used = rows.any(axis=0)
    return rows[:, used] @ fit.voxelwise._factors[:, used]


def _voxelwise_loss(loadings: Floats, effects: Floats) -> Floats:
    """Give what the Wald statistic loses when the covariance of whitened effects is I + G'G.

    By Woodbury's identity it is (G e)' (I + G G')^-1 (G e), which needs only k equations.
    """
    shared = np.einsum("krv,rv->vk", loadings, effects)
    inner = np.eye(len(loadings)) + np.einsum("jrv,krv->vjk", loadings, loadings)
    return (shared * np.linalg.solve(inner, shared[:, :, None])[:, :, 0]).sum(axis=1)


def t_test(fit: Fit, weights: ArrayLike) -> TTest:
    """Estimate a contrast at each location, and test it against zero.

    Parameters
    ----------
    fit : Fit
        From `regression.fit_model` or `regression.restore_fit`.
    weights : array (p,) or (rows, p)
        A contrast c, or one in each row. If the design is rank deficient, check them with
        `diagnostics.is_estimable` first.

    Returns
    -------
    TTest
        The estimates, their variances, and t, p and z.

    Notes
    -----
    With R the correlation matrix of the location's noise, and s2 its variance:

        effect = c' beta
        variance = s2 c' (X' R^-1 X)^+ c
        t = effect / sqrt(variance)

    Under the `spectral` noise model the variance is a sum over frequency bands: the contrast's
    share of that expression in each band, times the whitened residuals' relative power there. It
    is raised by a share of 4 / (residual degrees of freedom) for the two fitted parameters. The
    degrees of freedom are then Satterthwaite's, and depend on the weights: use the test's `dof`,
    not the fit's.

    References
    ----------
    - Satterthwaite FE (1946). An approximate distribution of estimates of variance components.
      Biometrics Bulletin 2:110-114.

    Examples
    --------
    >>> from bidsapp.methods.design import build_design, drift_term, make_term
    >>> from bidsapp.methods.regression import fit_model
    >>> design = build_design([make_term("task", [0, 0, 1, 1]), drift_term([4], 0)], [4])
    >>> test = t_test(fit_model([[1.0], [3.0], [7.0], [9.0]], design, noise="ols"), [1, 0])
    >>> test.effect.round(6).item(), test.t.round(3).item(), test.dof
    (6.0, 4.243, 2)
    """
    rows = _rows(fit, weights)
    dof: int | Ints = fit.dof
    if fit.spectrum is None:
        by_model = np.array([((factor @ rows.T) ** 2).sum(axis=0) for factor in fit._factors])
        unit = by_model.T[:, fit._index]
        if fit.voxelwise:
            unit += (_voxelwise_loadings(fit, rows) ** 2).sum(axis=0)
    else:
        unit, by_row = _spectral_variances(fit, rows)
        dof = int(by_row[0]) if len(rows) == 1 else by_row[:, None]
    effect, variance = _effects(fit, rows), unit * fit.variance
    wanted = 0 if np.ndim(weights) == 1 else slice(None)
    return TTest(effect[wanted], variance[wanted], dof)


def f_test(fit: Fit, weights: ArrayLike, *, dof: int | None = None, threads: int = 1) -> FTest:
    """Test at each location that several contrasts are all zero.

    Parameters
    ----------
    fit : Fit
        From `regression.fit_model` or `regression.restore_fit`.
    weights : array (rows, p)
        The contrast matrix C. Its rows may be linearly dependent.
    dof : int, optional
        The numerator's degrees of freedom, q. The default is the number of independent rows.
    threads : int
        Does not change the result.

    Returns
    -------
    FTest
        F, p, z and the partial R-squared.

    Notes
    -----
    With the coefficients' covariance as in `t_test`:

        F = (C beta)' [C cov(beta) C']^+ (C beta) / q

    Under the `spectral` noise model F is scaled, and its denominator's degrees of freedom are set,
    by a first-order form of Kenward and Roger's approximation.

    References
    ----------
    - Kenward MG, Roger JH (1997). Small sample inference for fixed effects from restricted maximum
      likelihood. Biometrics 53:983-997.

    Examples
    --------
    >>> from bidsapp.methods.design import build_design, drift_term, make_term
    >>> from bidsapp.methods.regression import fit_model
    >>> design = build_design([make_term("task", [0, 0, 1, 1]), drift_term([4], 0)], [4])
    >>> test = f_test(fit_model([[1.0], [3.0], [7.0], [9.0]], design, noise="ols"), [[1, 0]])
    >>> test.f.round(6).item(), test.dof, test.r_squared.round(6).item()
    (18.0, (1, 2), 0.9)
    """
    rows = _rows(fit, weights)
    effects = _effects(fit, rows)
    squares = np.zeros(len(fit.variance))
    loadings = _voxelwise_loadings(fit, rows) if fit.voxelwise else None
    for model, members in group_indices(fit._index):
        # The whitener W has W'W = [C cov(beta) C']^+, for noise of unit variance.
        whitener = decompose(fit._factors[model] @ rows.T).factor
        whitened = whitener @ effects[:, members]
        squares[members] = (whitened**2).sum(axis=0)
        if loadings is not None:
            squares[members] -= _voxelwise_loss(whitener @ loadings[:, :, members], whitened)
    independent = decompose(fit._factors[0] @ rows.T).factor @ rows
    count = dof or max(len(independent), 1)
    noise = np.where(fit.variance > 0, fit.variance, np.nan)
    plain = FTest(squares / count / noise, (count, fit.dof))
    if fit.spectrum is None or not len(independent):
        return plain
    wald, denominator = _spectral_squares(fit, independent, threads)
    return FTest(wald / count / noise, (count, denominator), plain.r_squared)
