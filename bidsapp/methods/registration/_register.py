"""The whole method, from two maps to the posterior of the transform between them."""

from dataclasses import replace

from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from bidsapp.methods.arrays import Progress
from bidsapp.methods.registration import _stan
from bidsapp.methods.registration._anatomical_fit import fit_anatomical
from bidsapp.methods.registration._pair import Frame, make_frame, make_pair
from bidsapp.methods.registration._paper_fit import fit_as_published
from bidsapp.methods.registration._result import Registration
from bidsapp.methods.registration._settings import Settings
from bidsapp.methods.registration._surface import kriged_surface, spline_surface


def _in_world(fit: Registration, frame: Frame) -> Registration:
    """Restate a fit about the region's centre in the image's own coordinates."""
    prior = replace(
        fit.prior,
        transform=frame.to_world(fit.prior.transform),
        reference_landmarks=fit.prior.reference_landmarks + frame.centre,
        floating_landmarks=fit.prior.floating_landmarks + frame.centre,
        matches=fit.prior.matches + frame.centre,
    )
    return replace(
        fit,
        transform=frame.to_world(fit.transform),
        reverse=frame.to_world(fit.reverse),
        centre=frame.centre,
        credible=frame.to_world(fit.credible),
        prior=prior,
    )


def register(
    reference: ArrayLike,
    floating: ArrayLike,
    region: ArrayLike,
    affine: ArrayLike,
    settings: Settings | None = None,
    *,
    threads: int = 1,
    progress: Progress | None = None,
) -> Registration:
    """Find the part of a floating map that matches a reference map within a region.

    Parameters
    ----------
    reference, floating : array (x, y) or (x, y, z)
        Two activation maps on one grid, each in any units. NaN marks missing data.
    region : array of bool (x, y) or (x, y, z)
        The reference's voxels that are to be matched.
    affine : array (3, 3) or (4, 4)
        From the grid's voxels to millimetres.
    settings : Settings, optional
        The posterior, the bounds of the search and the sampler.
    threads : int
        How many of the paper's trial fits run at once. It does not change the result.
    progress : callable, optional
        Called with 1 after each trial of a pair of lambdas, if there are any, and after the final
        fit.

    Returns
    -------
    Registration
        Its `problems` say why a fit is doubtful. The anatomical posterior then gives the identity;
        the paper's give a transform that is not to be used.

    Raises
    ------
    MethodError
        If the grids differ, a map is constant or has too few voxels in the region (25 are needed in
        a plane, 64 in a volume), the maps hardly overlap, or the sampler is missing or fails.

    Notes
    -----
    The transform T scales each axis, rotates and shifts. With R the reference, Y the floating map
    and b an intensity factor, the paper models R(s) as b Y(T(s)) plus noise, and likewise in
    reverse. Its prior is centred on the best match, and weighted by leave-one-out prediction.

    The default, anatomical posterior has a multivariate t prior about the identity. With r the
    correlation of Y and R(T^-1) once both are whitened, and n the effective number of voxels:

        p(T | Y)  is proportional to  p(T) (1 - max(r, 0)^2)^(-n / 2)

    Its `draws` are widened by 1.3 about their mean, since real noise is not normal.

    References
    ----------
    - Wang G, Datta A, Lindquist MA (2022). Bayesian functional registration of fMRI activation
      maps. Annals of Applied Statistics 16:1676-1699.
    - Hoffman MD, Gelman A (2014). The no-U-turn sampler: adaptively setting path lengths in
      Hamiltonian Monte Carlo. Journal of Machine Learning Research 15:1593-1623.
    - Vecchia AV (1988). Estimation and model identification for continuous spatial processes.
      Journal of the Royal Statistical Society B 50:297-312.
    - Shaby BA (2014). The open-faced sandwich adjustment for MCMC using estimating functions.
      Journal of Computational and Graphical Statistics 23:853-876.

    Examples
    --------
    Two peaks in a plane of 2 mm voxels lie 3 mm further along x in the floating map:

    >>> import numpy as np
    >>> x, y = 2.0 * np.indices((24, 24))
    >>> def peaks(x):
    ...     return sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 20) for a, b in [(18, 20), (28, 27)])
    >>> noise = 0.02 * np.random.default_rng(0).standard_normal(x.shape)
    >>> region, affine = np.hypot(x - 23, y - 23) < 14, np.diag([2, 2, 1])
    >>> result = register(peaks(x), peaks(x - 3) + noise, region, affine, Settings(max_shift=8))
    >>> result.converged, result.names[0], round(result.mean[0])
    (True, 'shift_x', 3)
    """
    settings = settings or Settings()
    if settings.sampler == "cmdstan":
        _stan.compiled_program(settings.posterior)
    frame = make_frame(region, affine, settings.max_shift)
    with threadpool_limits(1):
        if settings.posterior == "anatomical":
            pair = make_pair(reference, floating, frame, spline_surface)
            fit = fit_anatomical(pair, settings, progress)
        else:
            pair = make_pair(reference, floating, frame, kriged_surface)
            fit = fit_as_published(pair, settings, threads, progress)
    return _in_world(fit, frame)
