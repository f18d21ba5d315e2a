"""The default fit: sample the anatomical posterior, and judge the result."""

import math
from dataclasses import replace

import numpy as np

from bidsapp.methods.arrays import Floats, Progress
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import _nuts, _stan
from bidsapp.methods.registration._anatomical import FLOOR, Posterior
from bidsapp.methods.registration._credible import credible_transforms
from bidsapp.methods.registration._geometry import (
    constrain,
    mean_parameters,
    parameter_names,
    to_matrix,
)
from bidsapp.methods.registration._matching import LEAST_Z, choose_posterior, match_z
from bidsapp.methods.registration._model import Lambdas
from bidsapp.methods.registration._nuts import Chains, Schedule
from bidsapp.methods.registration._pair import Pair
from bidsapp.methods.registration._photometry import within
from bidsapp.methods.registration._prior import Prior, estimate_prior, similarity
from bidsapp.methods.registration._result import Registration
from bidsapp.methods.registration._selection import SLACK, Trial, mixing
from bidsapp.methods.registration._settings import Settings

# Real noise has blobs that look like signal, which a normal likelihood does not expect. Under real
# residuals of two studies, the sampled 95% intervals covered 86% to 90%, so they are widened.
WIDENING = 1.3
# Chains that disagree run again, this many times as long, and are thinned to the same size.
_LENGTHS = (1, 4, 12)
_HOPELESS = 1.05  # an R-hat above this after the second run means separate modes
_NO_LAMBDAS = Lambdas(math.nan, math.nan, math.nan, math.nan)


def _sample(posterior: Posterior, settings: Settings) -> tuple[Trial, Chains]:
    """Sample the posterior, at greater length each time that the chains disagree."""
    sample = _stan.sample_anatomical if settings.sampler == "cmdstan" else _nuts.sample
    count = posterior.dimensions
    for length in _LENGTHS:
        schedule = Schedule(settings.chains, length * settings.draws)
        chains = sample(posterior, schedule.seeded(settings.seed, length))
        rhat, ess = mixing(chains.draws)
        divergences = math.ceil(chains.divergences / length)
        chains = Chains(chains.draws[:, ::length], divergences, chains.gradients)
        mean = to_matrix(mean_parameters(chains.draws, count), count)
        trial = Trial(
            lambdas=_NO_LAMBDAS,
            rhat=rhat,
            ess=min(ess, settings.chains * settings.draws) if length > 1 else ess,
            divergences=chains.divergences,
            draws=settings.chains * settings.draws,
            gradients=chains.gradients,
            elpd=(math.nan, math.nan),
            unreliable=0,
            in_bounds=bool(within(mean, settings, SLACK)),
        )
        if not replace(trial, in_bounds=True).problems or (length > 1 and rhat > _HOPELESS):
            break
        # The normal approximation at the mode was a poor guide; the draws are a better one.
        posterior = replace(posterior, pilot=chains.pooled)
    return trial, chains


def _all_parameters(
    posterior: Posterior, forward: Floats, correlations: Floats, ratios: Floats, seed: int
) -> Floats:
    """Add the intensity factors, the inverse and phi to each draw, in the order of their names."""
    count, unexplained = posterior.dimensions, 1 - correlations**2 + FLOOR
    # Given the transform, a regression's slope has a t distribution.
    errors = np.random.default_rng(seed).standard_t(posterior.effective_voxels, len(forward))
    slopes = correlations + errors * np.sqrt(unexplained / posterior.effective_voxels)

    values = constrain(forward, count)
    inverses = np.linalg.inv([to_matrix(q, count) for q in forward])
    # The inverse of Rotation diag(scales) is diag(1 / scales) Rotation', with the same angles.
    reverse = (inverses[:, :-1, -1], 1 / values[:, count : 2 * count], values[:, 2 * count :])
    columns = (values, slopes * ratios, *reverse, slopes / ratios, np.sqrt(unexplained))
    return np.column_stack(columns)


def _wide_search(pair: Pair, settings: Settings) -> tuple[tuple[Floats, Floats], Floats]:
    """Give both maps' landmarks, and the best match far or near, or else the identity."""
    try:
        search, searched = estimate_prior(pair, settings)
    except MethodError:  # a thin mask may leave it too few voxels, and still serve near anatomy
        none = np.empty((0, pair.dimensions))
        return (none, none), np.eye(pair.dimensions + 1)
    return (search.reference_landmarks, search.floating_landmarks), searched


def fit_anatomical(pair: Pair, settings: Settings, progress: Progress | None) -> Registration:
    """Fit the anatomical posterior. A doubtful fit gives the identity, and says why."""
    count = pair.dimensions
    landmarks, searched = _wide_search(pair, settings)
    posterior = choose_posterior(pair, searched, settings)
    final, chains = _sample(posterior, settings)
    forward = chains.pooled
    correlations, ratios = posterior.agreement(forward)
    widened = forward.mean(axis=0) + WIDENING * (forward - forward.mean(axis=0))
    sampled, draws = (
        _all_parameters(posterior, x, correlations, ratios * pair.ratio, settings.seed)
        for x in (forward, widened)
    )

    problems, z = final.problems, match_z(posterior, float(np.median(correlations)))
    if z < LEAST_Z:
        problems += (f"the maps hardly match (z is {z:.1f}, not {LEAST_Z:g} or more)",)
    if progress:
        progress(1)
    identity = np.eye(count + 1)
    transform = identity if problems else to_matrix(mean_parameters(chains.draws, count), count)
    prior = Prior(
        identity, "anatomy", "", *landmarks, matches=np.empty((0, 2, count)), rival=math.inf
    )
    return Registration(
        transform=transform,
        reverse=np.linalg.inv(transform),
        centre=np.zeros(count),
        names=parameter_names(count),
        draws=draws.reshape(*chains.draws.shape[:2], -1),
        gibbs_draws=sampled.reshape(*chains.draws.shape[:2], -1),
        credible=credible_transforms(widened, count),
        prior=prior,
        fit=final,
        trials=(),
        problems=problems,
        similarity=(similarity(pair, identity), similarity(pair, transform)),
        ranges=(pair.reference.range, pair.floating.range),
        voxels=(len(posterior.points), len(posterior.points)),
        effective_voxels=posterior.effective_voxels,
    )
