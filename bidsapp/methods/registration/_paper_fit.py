"""The paper's fit: a prior centred on the best match, the choice of lambdas, and Eq. 13."""

import numpy as np

from bidsapp.methods.arrays import Floats, Progress
from bidsapp.methods.registration._calibration import calibrate
from bidsapp.methods.registration._credible import credible_transforms
from bidsapp.methods.registration._geometry import (
    constrain,
    mean_parameters,
    parameter_names,
    to_matrix,
)
from bidsapp.methods.registration._model import LEAST_FACTOR, build_model
from bidsapp.methods.registration._pair import Pair
from bidsapp.methods.registration._prior import estimate_prior, similarity
from bidsapp.methods.registration._result import Registration
from bidsapp.methods.registration._selection import select
from bidsapp.methods.registration._settings import Settings


def _in_own_units(draws: Floats, pair: Pair) -> Floats:
    """Give the draws on their bounded scale, with b and b' in the units of the maps as given."""
    result, half = constrain(draws, pair.dimensions), draws.shape[-1] // 2
    result[..., half - 1] *= pair.ratio
    result[..., -2] /= pair.ratio
    return result


def fit_as_published(
    pair: Pair, settings: Settings, threads: int, progress: Progress | None
) -> Registration:
    """Fit the paper's posterior, and widen its draws if the settings ask for `calibrated`."""
    prior, start = estimate_prior(pair, settings)
    model, count = build_model(pair, prior.transform, start), pair.dimensions
    trials, final, chains = select(model, settings, threads, progress)
    draws, half = chains.draws, len(model.start) // 2
    mean = mean_parameters(draws, count)
    if settings.posterior == "calibrated":
        draws = calibrate(model, draws, settings)
    transform, problems = to_matrix(mean, count), final.problems
    if not (similarity(pair, transform) > 0 and model.sides[0].factor(transform) > LEAST_FACTOR):
        problems += ("the maps do not correlate positively under the transform",)
    return Registration(
        transform=transform,
        reverse=to_matrix(mean[half:], count, reverse=True),
        centre=np.zeros(count),
        names=parameter_names(count),
        draws=_in_own_units(draws, pair),
        gibbs_draws=_in_own_units(chains.draws, pair),
        credible=credible_transforms(draws.reshape(-1, draws.shape[-1])[:, : half - 1], count),
        prior=prior,
        fit=final,
        trials=tuple(trials),
        problems=problems,
        similarity=(similarity(pair, np.eye(count + 1)), similarity(pair, transform)),
        ranges=(pair.reference.range, pair.floating.range),
        voxels=(len(model.sides[0].points), len(model.sides[1].points)),
    )
