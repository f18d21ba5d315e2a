"""The general linear model at many locations: least squares, or prewhitened by REML."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from bidsapp.methods.arrays import Floats, Ints, Progress, for_blocks, group_indices, unmasked
from bidsapp.methods.design import Design
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import Decomposition, decompose

if TYPE_CHECKING:  # numba is slow to load, and least squares does without it
    from bidsapp.methods._arma import Choice, Search
    from bidsapp.methods._spectrum import Bands

__all__ = ["Fit", "Noise", "fit_model", "restore_fit"]

Noise = Literal["spectral", "arma", "ar1", "ols"]

# Residuals this much smaller than the data, in squares, are rounding: the model fits exactly.
_EXACT = 1e-24


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model.

    `coefficients` is (p, location) and `variance` (location,) is that of the noise. Both are NaN
    where the data were not finite; the variance is 0 where the model fits exactly, as it does a
    constant. `dof` are the residuals' degrees of freedom. Under the `spectral` noise model,
    `spectrum` (band, location) is the whitened residuals' power from low to high frequencies,
    which is near 1 where the ARMA model fits. Test it with `bidsapp.methods.inference`.
    """

    design: Design
    coefficients: Floats
    variance: Floats
    dof: int
    # The distinct (a, b); for each location its row there; for each row F, with F'F the
    # coefficients' covariance at unit variance.
    _parameters: Floats = field(repr=False)
    _index: Ints = field(repr=False)
    _factors: Floats = field(repr=False)
    spectrum: Floats | None = None
    _bands: "Bands | None" = field(default=None, repr=False)

    @property
    def arma(self) -> Floats:
        """The noise model's a and b (2, location); zeros for least squares."""
        return self._parameters[self._index].T

    def at(self, locations: ArrayLike) -> "Fit":
        """Give the fit at some of its locations, by index or by mask."""
        chosen = np.asarray(locations)
        return replace(
            self,
            coefficients=self.coefficients[:, chosen],
            variance=self.variance[chosen],
            _index=self._index[chosen],
            spectrum=None if self.spectrum is None else self.spectrum[:, chosen],
        )


def _decompose(design: Design) -> Decomposition:
    ols = decompose(design.matrix[design.keep])
    kept = len(ols.basis)
    if kept <= ols.rank or not ols.rank:
        raise MethodError(
            f"{kept} usable time points cannot fit {len(design.labels)} regressors and leave any "
            "to estimate the noise. Use fewer regressors, or censor less."
        )
    return ols


def _prepare(noise: Noise, design: Design, ols: Decomposition) -> "tuple[Search, Bands | None]":
    from bidsapp.methods._arma import Search

    search = Search(noise, design, ols)
    if noise != "spectral":
        return search, None
    from bidsapp.methods._spectrum import Bands

    return search, Bands(design, ols, search.filters, search.factors)


def _corrections(search: "Search", choice: "Choice") -> Floats:
    """Give what prewhitening adds to the least-squares coefficients (p, location)."""
    result = np.empty((search.factors.shape[2], len(choice.point)))
    for point, members in group_indices(choice.point):
        result[:, members] = search.factors[point].T @ choice.coordinates[:, members]
    return result


def fit_model(
    data: ArrayLike,
    design: Design,
    *,
    noise: Noise = "arma",
    dof: int | None = None,
    threads: int = 1,
    progress: Progress | None = None,
) -> Fit:
    """Fit `data` (time, location), which has a row for each time point, censored or not.

    Parameters
    ----------
    data : array (time, location)
        The arithmetic is in double precision; single-precision data give single-precision
        coefficients.
    design : Design
        The regressors, runs and censoring.
    noise : {"spectral", "arma", "ar1", "ols"}
        `arma` and `ar1` choose each location's noise model by restricted maximum likelihood, and
        take it as known, as 3dREMLfit does. Their tests are liberal at a TR under 1 s and on short
        runs. `spectral`, which the command line uses by default, holds there too: it prewhitens
        by a rougher ARMA(1,1) model, and takes each contrast's variance from the spectrum of the
        whitened residuals.
    dof : int, optional
        The residuals' degrees of freedom; by default the kept time points less the design's rank.
    threads : int
        Does not change the result.
    progress : callable, optional
        Called with each count of locations done.

    Returns
    -------
    Fit

    Examples
    --------
    >>> from bidsapp.methods.design import build_design, drift_term
    >>> design = build_design([drift_term([3], 0)], [3])
    >>> fit = fit_model([[1.0], [2.0], [6.0]], design, noise="ols")
    >>> fit.coefficients.round(6).item(), fit.variance.round(6).item(), fit.dof
    (3.0, 7.0, 2)
    """
    series = np.asarray(unmasked(data))
    if series.ndim != 2 or len(series) != len(design.keep):
        raise MethodError(
            f"The data have shape {series.shape}; give {len(design.keep)} time points by locations."
        )
    if noise not in get_args(Noise):
        raise MethodError(f"There is no noise model {noise!r}; use spectral, arma, ar1 or ols.")
    if dof is not None and dof < 1:
        raise MethodError(f"{dof} degrees of freedom remain. Use fewer regressors, or censor less.")
    with threadpool_limits(1):
        ols = _decompose(design)
        search, bands = (None, None) if noise == "ols" else _prepare(noise, design, ols)
    kept, (size, count) = len(ols.basis), (len(design.labels), series.shape[1])
    fit = Fit(
        design,
        np.empty((size, count), np.float32 if series.dtype == np.float32 else np.float64),
        np.empty(count),
        dof or kept - ols.rank,
        search.parameters if search else np.zeros((1, 2)),
        np.zeros(count, dtype=np.int16),
        search.factors if search else ols.factor[None],
        np.empty((len(bands), count), np.float32) if bands else None,
        bands,
    )
    rows = slice(None) if design.keep.all() else design.keep
    matrix = design.matrix[rows]

    def fit_block(block: slice) -> None:
        residuals = np.array(series[rows, block], dtype=float, order="C")
        total = np.einsum("tv,tv->v", residuals, residuals)
        broken = ~np.isfinite(total)
        residuals[:, broken] = 0.0
        coordinates = ols.basis.T @ residuals
        residuals -= ols.basis @ coordinates
        coefficients = ols.factor.T @ coordinates
        squares = np.einsum("tv,tv->v", residuals, residuals)
        exact = broken | (squares <= _EXACT * total)
        if search:
            choice = search.choose(residuals)
            corrections = _corrections(search, choice)
            coefficients += corrections
            squares = choice.squares
            fit._index[block] = np.where(exact, 0, choice.point)
            if bands and fit.spectrum is not None:
                for point, members in group_indices(choice.point):
                    left = residuals.take(members, axis=1) - matrix @ corrections[:, members]
                    fit.spectrum[:, block.start + members] = bands.measure(point, left)
        fit.coefficients[:, block] = np.where(broken, np.nan, coefficients)
        fit.variance[block] = np.select([broken, exact], [np.nan, 0.0], squares / fit.dof)

    # The search wants many locations for each candidate; least squares wants to stay in the cache.
    width = (2**21 if search else 2**18) // kept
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

    A fit under the `spectral` noise model needs its `spectrum` to give the same tests.
    """
    betas, noise, pairs = np.asarray(coefficients), np.asarray(variance, float), np.asarray(arma)
    if betas.shape != (len(design.labels), noise.size) or pairs.shape != (2, noise.size):
        raise MethodError(
            f"Coefficients of shape {betas.shape} and ARMA parameters of shape {pairs.shape} do "
            f"not fit {len(design.labels)} regressors at {noise.size} locations."
        )
    if not (np.abs(pairs) < 1).all():
        raise MethodError("ARMA parameters must lie between -1 and 1.")
    distinct, index = np.unique(pairs[0] + 1j * pairs[1], return_inverse=True)
    parameters = np.column_stack([distinct.real, distinct.imag]).astype(float)
    with threadpool_limits(1):
        ols = _decompose(design)
        factors = ols.factor[None]
        if parameters.any():
            from bidsapp.methods._arma import make_filters, whitened_factor

            filters = make_filters(parameters, design)
            factors = np.array([whitened_factor(filters, g, ols)[0] for g in range(len(distinct))])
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
