"""The whole method, from two maps to the posterior of the transform between them."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from bidsapp.methods.arrays import Progress
from bidsapp.methods.registration import _stan
from bidsapp.methods.registration._anatomical_fit import fit_anatomical
from bidsapp.methods.registration._credible import densest
from bidsapp.methods.registration._geometry import parameter_names, to_matrix
from bidsapp.methods.registration._pair import Frame, make_frame, make_pair
from bidsapp.methods.registration._paper_fit import fit_as_published
from bidsapp.methods.registration._prior import Prior, similarity
from bidsapp.methods.registration._result import Registration
from bidsapp.methods.registration._settings import Settings
from bidsapp.methods.registration._surface import kriged_surface, spline_surface


def _world_prior(prior: Prior, frame: Frame) -> Prior:
    return replace(
        prior,
        transform=frame.to_world(prior.transform),
        reference_landmarks=prior.reference_landmarks + frame.centre,
        floating_landmarks=prior.floating_landmarks + frame.centre,
        matches=prior.matches + frame.centre,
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
    """Find the part of `floating` that matches `reference` within the mask `region`.

    The three are planes or volumes on one grid, and `affine` (3 x 3 or 4 x 4) leads from its voxels
    to millimetres. NaN marks missing data. `progress` is called with 1 after each pair of lambdas,
    if the posterior has any, and after the final fit. `problems` says why a fit is doubtful. The
    anatomical posterior then gives the identity; the paper's give a transform not to be used.
    """
    settings = settings or Settings()
    anatomical = settings.posterior == "anatomical"
    if settings.sampler == "cmdstan":
        _stan.compiled_program(settings.posterior)
    frame = make_frame(region, affine, settings.max_shift)
    with threadpool_limits(1):
        pair = make_pair(
            reference, floating, frame, spline_surface if anatomical else kriged_surface
        )
        if anatomical:
            fit = fit_anatomical(pair, settings, progress)
        else:
            fit = fit_as_published(pair, settings, threads, progress)
        count, identity = pair.dimensions, np.eye(pair.dimensions + 1)
        credible = np.array([to_matrix(q, count) for q in fit.forward[densest(fit.forward)]])
        before, after = (similarity(pair, matrix) for matrix in (identity, fit.transform))
    return Registration(
        transform=frame.to_world(fit.transform),
        reverse=frame.to_world(fit.reverse),
        centre=frame.centre,
        names=parameter_names(count),
        draws=fit.draws,
        gibbs_draws=fit.gibbs_draws,
        credible=frame.to_world(credible),
        prior=_world_prior(fit.prior, frame),
        fit=fit.final,
        trials=fit.trials,
        problems=fit.problems,
        similarity=(before, after),
        ranges=(pair.reference.range, pair.floating.range),
        voxels=fit.voxels,
        effective_voxels=fit.effective_voxels,
    )
