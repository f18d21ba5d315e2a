"""The first-level general linear model (GLM), by least squares or with prewhitening.

Attributes
----------
Noise : type
    The name of a noise model: `"spectral"`, `"arma"`, `"ar1"` or `"ols"`. See `fit_model`.
"""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from bidsapp.methods.arrays import (
    Floats,
    Ints,
    Matrix,
    Progress,
    as_matrix,
    for_blocks,
    slices,
)
from bidsapp.methods.design import Design
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import Decomposition, decompose

if TYPE_CHECKING:  # numba is slow to load, and least squares does without it
    from bidsapp.methods._reml import RemlSearch
    from bidsapp.methods._spectrum import Bands

__all__ = ["ArmaGrid", "Fit", "Noise", "VoxelwiseFit", "fit_model", "restore_fit"]

Noise = Literal["spectral", "arma", "ar1", "ols"]

# Residuals this much smaller than the data, in squares, are rounding: the model fits exactly.
EXACT = 1e-24
# A difference of squares this much smaller than they are has fewer than 10 good digits.
_CANCELLED = 1e-5
# So many values stay in the processor's cache from one step to the next.
_IN_CACHE = 2**18


@dataclass(frozen=True)
class ArmaGrid:
    """The pairs (a, b) among which the `arma` noise model chooses. The defaults are 3dREMLfit's.

    Attributes
    ----------
    max_a, max_b : float
        The greatest a and |b|, above 0 and below 1.
    level : int
        From 3 to 7. The range from 0 to each of those limits has 2^level steps.
    negative : bool
        Admit negative correlations, and a down to `-max_a`.
    """

    max_a: float = 0.8
    max_b: float = 0.8
    level: int = 3
    negative: bool = False

    def __post_init__(self) -> None:
        if not (0 < self.max_a < 1 and 0 < self.max_b < 1 and self.level in range(3, 8)):
            raise MethodError(f"{self} needs limits between 0 and 1, and a level from 3 to 7.")

    @property
    def steps(self) -> tuple[float, float]:
        """The spacing of a, and that of b."""
        return self.max_a / 2**self.level, self.max_b / 2**self.level


@dataclass(frozen=True, eq=False)
class VoxelwiseFit:
    """The part of a fit that belongs to k regressors which differ between locations.

    Attributes
    ----------
    regressors : tuple of k arrays (time, location)
        As they were given to `gls.fit_gls`.
    coefficients : array (k, location)
        Their betas.
    explained : array (location,)
        What they take from the whitened residual sum of squares.
    """

    regressors: tuple[Floats, ...]
    coefficients: Floats
    explained: Floats
    # The rows (k, p, location) that each location adds to its noise model's F in `Fit._factors`.
    _factors: Floats = field(repr=False)

    def series(self, rows: int | slice, locations: Ints | slice = slice(None)) -> Floats:
        """Give their share of the fitted series.

        Parameters
        ----------
        rows : int or slice
            The time points.
        locations : array of int, or slice
            The locations. The default is all.

        Returns
        -------
        array (location,) or (time, location)
            The sum of the regressors times their coefficients.
        """
        pairs = zip(self.regressors, self.coefficients, strict=True)
        return np.sum([z[rows][..., locations] * beta[locations] for z, beta in pairs], axis=0)

    def _at(self, chosen: Ints) -> "VoxelwiseFit":
        regressors = tuple(z[:, chosen] for z in self.regressors)
        arrays = self.coefficients, self.explained, self._factors
        return VoxelwiseFit(regressors, *(array[..., chosen] for array in arrays))


@dataclass(frozen=True, eq=False)
class Fit:
    """A GLM fitted at many locations. Test it with `inference.t_test` and `inference.f_test`.

    Attributes
    ----------
    design : Design
        The design that was fitted, of p columns.
    coefficients : array (p, location)
        The betas, in the data's units for each unit of a regressor. NaN where the data were not
        finite.
    variance : array (location,)
        The variance of the noise, in the data's units squared. It is NaN where the data were not
        finite, and 0 where the model fits exactly, as it does a constant.
    dof : int
        The residual degrees of freedom.
    spectrum : array (band, location) or None
        Under the `spectral` noise model, the whitened residuals' relative power from low to high
        frequencies. It is near 1 where the ARMA model fits.
    voxelwise : VoxelwiseFit or None
        The regressors that each location had besides the design's, if `gls.fit_gls` was given any.
    """

    design: Design
    coefficients: Floats
    variance: Floats
    dof: int
    # Locations share a few noise models. `_parameters` (model, 2) holds their a and b, and `_index`
    # (location,) says which one each has. `_factors` (model, rank, p) holds each model's F, with
    # F'F the coefficients' covariance at unit variance.
    _parameters: Floats = field(repr=False)
    _index: Ints = field(repr=False)
    _factors: Floats = field(repr=False)
    spectrum: Floats | None = None
    _bands: "Bands | None" = field(default=None, repr=False)
    voxelwise: VoxelwiseFit | None = None

    @property
    def arma(self) -> Floats:
        """The ARMA(1,1) parameters a and b (2, location); zeros for least squares."""
        return self._parameters[self._index].T

    @property
    def autocorrelation(self) -> Floats:
        """The correlation (location,) of successive time points' noise, by its ARMA(1,1) model."""
        from bidsapp.methods._arma import lag_one_correlation

        return lag_one_correlation(*self.arma)

    def at(self, locations: ArrayLike) -> "Fit":
        """Give the fit at some of its locations.

        Parameters
        ----------
        locations : array of int, or array of bool (location,)
            Their indices, or a mask.

        Returns
        -------
        Fit
            With the same design and degrees of freedom.
        """
        chosen = np.asarray(locations)
        return replace(
            self,
            coefficients=self.coefficients[:, chosen],
            variance=self.variance[chosen],
            _index=self._index[chosen],
            spectrum=None if self.spectrum is None else self.spectrum[:, chosen],
            voxelwise=self.voxelwise._at(chosen) if self.voxelwise else None,
        )


def checked_series(data: ArrayLike, design: Design) -> Matrix:
    """Give `data` as an array (time, location), if it has a row for each of the design's."""
    series = as_matrix(data)
    if series.ndim != 2 or len(series) != len(design.keep):
        raise MethodError(
            f"The data have shape {series.shape}; give {len(design.keep)} time points by locations."
        )
    return series


def _decompose(design: Design) -> Decomposition:
    """Decompose the kept rows, which must leave residual degrees of freedom."""
    ols = decompose(design.matrix[design.keep])
    kept = len(ols.basis)
    if kept <= ols.rank or not ols.rank:
        raise MethodError(
            f"{kept} usable time points cannot fit {len(design.labels)} regressors and leave any "
            "to estimate the noise. Use fewer regressors, or censor less."
        )
    return ols


def _prepare(
    noise: Noise, grid: ArmaGrid, design: Design, ols: Decomposition, locations: int
) -> "tuple[RemlSearch, Bands | None]":
    """Set up the REML search and, for the spectral model, the frequency bands."""
    from bidsapp.methods._arma import fixed_candidates, grid_candidates
    from bidsapp.methods._reml import RemlSearch

    if noise == "arma":
        candidates = grid_candidates(grid.steps, grid.level, grid.negative)
    else:
        candidates = fixed_candidates(noise)
    search = RemlSearch(candidates, design, ols, locations)
    if noise != "spectral":
        return search, None
    from bidsapp.methods._spectrum import Bands

    return search, Bands(design, ols, search.filters, search.factors)


def _remove_fit(values: Floats, ols: Decomposition, coordinates: Floats) -> Floats:
    """Turn `values` into their least-squares residuals, and give the sums of squares of those."""
    for rows in slices(len(values), _IN_CACHE // values.shape[1]):
        values[rows] -= ols.basis[rows] @ coordinates
    return np.einsum("tv,tv->v", values, values)


def fit_model(
    data: ArrayLike,
    design: Design,
    *,
    noise: Noise = "arma",
    grid: ArmaGrid | None = None,
    dof: int | None = None,
    threads: int = 1,
    progress: Progress | None = None,
) -> Fit:
    """Fit a GLM to the time series of many locations, each with a noise model of its own.

    Parameters
    ----------
    data : array (time, location)
        A row for each time point of the design, censored or not. The arithmetic is in double
        precision; single-precision data give single-precision coefficients.
    design : Design
        The regressors, runs and censoring.
    noise : {"spectral", "arma", "ar1", "ols"}
        The model of serial correlation. `ols` takes the noise as white. `arma` and `ar1` choose
        each location's parameters by restricted maximum likelihood (REML), and take them as known,
        as 3dREMLfit does. Their tests are liberal at a TR under 1 s and on short runs. `spectral`,
        which the command line uses by default, holds there too: it prewhitens by a rougher
        ARMA(1,1) model, and takes each contrast's variance from the spectrum of the whitened
        residuals.
    grid : ArmaGrid, optional
        The pairs (a, b) that `arma` searches. The other noise models have their own.
    dof : int, optional
        The residual degrees of freedom; by default the kept time points less the design's rank.
    threads : int
        Does not change the result.
    progress : callable, optional
        Called with each count of locations done.

    Returns
    -------
    Fit
        The coefficients and the noise model of each location.

    Raises
    ------
    MethodError
        If the data do not match the design, or it leaves no residual degrees of freedom.

    Notes
    -----
    The model is y = X beta + e. The noise e is ARMA(1,1), with white innovations u:

        e(t) = a e(t-1) + u(t) + b u(t-1)

    Its correlation matrix R follows true time across censored gaps, and never joins two runs.
    For n kept time points, the estimates are those of generalised least squares:

        beta = (X' R^-1 X)^+ X' R^-1 y
        variance = r' R^-1 r / dof,    with r = y - X beta

    and (a, b) is the pair, among those tried, with the least REML criterion:

        (n - rank) log(r' R^-1 r) + log|R| + log|X' R^-1 X|

    By default `arma` searches a from 0 to 0.8 and b from -0.8 to 0.8 in steps of 0.1, coarse to
    fine, where a + b > 0 or both are 0. `ar1` has b = 0, and a up to 0.9 in steps of 0.05.
    `spectral` tries 28 pairs, with a up to 0.95.

    References
    ----------
    - Cox RW (1996). AFNI: software for analysis and visualization of functional magnetic resonance
      neuroimages. Computers and Biomedical Research 29:162-173.
    - Andrews DWK, Monahan JC (1992). An improved heteroskedasticity and autocorrelation consistent
      covariance matrix estimator. Econometrica 60:953-966.

    Examples
    --------
    >>> from bidsapp.methods.design import build_design, drift_term
    >>> design = build_design([drift_term([3], 0)], [3])
    >>> fit = fit_model([[1.0], [2.0], [6.0]], design, noise="ols")
    >>> fit.coefficients.round(6).item(), fit.variance.round(6).item(), fit.dof
    (3.0, 7.0, 2)
    """
    series = checked_series(data, design)
    if noise not in get_args(Noise):
        raise MethodError(f"There is no noise model {noise!r}; use spectral, arma, ar1 or ols.")
    if dof is not None and dof < 1:
        raise MethodError(f"{dof} degrees of freedom remain. Use fewer regressors, or censor less.")
    grid, count = grid or ArmaGrid(), series.shape[1]
    search = bands = None
    with threadpool_limits(1):
        ols = _decompose(design)
        if noise != "ols":
            search, bands = _prepare(noise, grid, design, ols, count)
    kept = len(ols.basis)
    precision = np.float32 if series.dtype == np.float32 else np.float64
    fit = Fit(  # its arrays are filled in block by block
        design,
        coefficients=np.empty((len(design.labels), count), precision),
        variance=np.empty(count),
        dof=dof or kept - ols.rank,
        _parameters=search.parameters if search else np.zeros((1, 2)),
        _index=np.zeros(count, dtype=np.int16 if grid.level < 7 else np.int32),
        _factors=search.factors if search else ols.factor[None],
        spectrum=np.empty((len(bands), count), np.float32) if bands else None,
        _bands=bands,
    )
    rows = slice(None) if design.keep.all() else design.keep

    def fit_block(block: slice) -> None:
        # Least squares comes first, in place on a copy of the data.
        values = np.array(series[rows, block], dtype=float, order="C")
        total = np.einsum("tv,tv->v", values, values)
        not_finite = ~np.isfinite(total)
        values[:, not_finite], total[not_finite] = 0.0, 0.0
        coordinates = ols.basis.T @ values
        coefficients = ols.factor.T @ coordinates
        squares = total - np.einsum("rv,rv->v", coordinates, coordinates)
        if search or (squares < _CANCELLED * total).any():
            squares = _remove_fit(values, ols, coordinates)
        exact = squares <= EXACT * total
        if search:  # prewhitening needs only the residuals of least squares
            choice = np.where(exact, 0, search.choose(values, squares))
            fit._index[block] = choice
            for model, members, corrections, whitened in search.refit(values, choice):
                coefficients[:, members] += corrections
                squares[members] = np.einsum("tv,tv->v", whitened, whitened)
                if bands and fit.spectrum is not None:
                    fit.spectrum[:, block.start + members] = bands.measure(model, whitened)
        fit.coefficients[:, block] = np.where(not_finite, np.nan, coefficients)
        fit.variance[block] = np.select([not_finite, exact], [np.nan, 0.0], squares / fit.dof)

    # The search wants many locations for each candidate; least squares wants to stay in the cache.
    width = (2**21 if search else _IN_CACHE) // kept
    for_blocks(fit_block, count, min(max(width, 128), 4096), threads, progress)
    return fit


def restore_fit(
    design: Design,
    coefficients: ArrayLike,
    variance: ArrayLike,
    arma: ArrayLike,
    dof: int,
    spectrum: ArrayLike | None = None,
) -> Fit:
    """Rebuild a fit from its stored attributes, to test new contrasts without the data.

    Parameters
    ----------
    design : Design
        The design that was fitted, with its runs and censoring.
    coefficients : array (p, location)
        `Fit.coefficients`.
    variance : array (location,)
        `Fit.variance`.
    arma : array (2, location)
        `Fit.arma`: each location's a and b, between -1 and 1.
    dof : int
        `Fit.dof`.
    spectrum : array (band, location), optional
        `Fit.spectrum`. A fit under the `spectral` noise model needs it to give the same tests.

    Returns
    -------
    Fit
        With the coefficients' covariance worked out again from the design and `arma`.
    """
    betas, noise, pairs = np.asarray(coefficients), np.asarray(variance, float), np.asarray(arma)
    if betas.shape != (len(design.labels), noise.size) or pairs.shape != (2, noise.size):
        raise MethodError(
            f"Coefficients of shape {betas.shape} and ARMA parameters of shape {pairs.shape} do "
            f"not fit {len(design.labels)} regressors at {noise.size} locations."
        )
    if not (np.abs(pairs) < 1).all():
        raise MethodError("ARMA parameters must lie between -1 and 1.")
    # As complex numbers, pairs sort much faster than as columns.
    distinct, index = np.unique(pairs[0] + 1j * pairs[1], return_inverse=True)
    parameters = np.column_stack([distinct.real, distinct.imag]).astype(float)
    with threadpool_limits(1):
        ols = _decompose(design)
        factors = ols.factor[None]
        if parameters.any():
            from bidsapp.methods._arma import make_filters, whitened_factor

            filters = make_filters(parameters, design)
            factors = np.array([whitened_factor(filters, i, ols)[0] for i in range(len(distinct))])
        fit = Fit(design, betas, noise, dof, parameters, index, factors)
        return fit if spectrum is None else _with_spectrum(fit, ols, np.asarray(spectrum))


def _with_spectrum(fit: Fit, ols: Decomposition, spectrum: Floats) -> Fit:
    from bidsapp.methods._arma import make_filters
    from bidsapp.methods._spectrum import Bands

    bands = Bands(fit.design, ols, make_filters(fit._parameters, fit.design), fit._factors)
    if spectrum.shape != (len(bands), len(fit.variance)) or not (spectrum > 0).all():
        raise MethodError(
            f"The spectrum has shape {spectrum.shape}; give positive powers for this design's "
            f"{len(bands)} bands at {len(fit.variance)} locations."
        )
    return replace(fit, spectrum=spectrum, _bands=bands)
