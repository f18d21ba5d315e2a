"""Where the anatomical posterior has its mass: near anatomy, or at a clear match further off."""

import itertools
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration._anatomical import FLOOR, SHIFT_SPREAD, Posterior, posterior_at
from bidsapp.methods.registration._geometry import to_matrix
from bidsapp.methods.registration._pair import Pair
from bidsapp.methods.registration._photometry import within
from bidsapp.methods.registration._settings import Settings
from bidsapp.methods.registration._surface import blurred

# A noisy reference predicts better once it is blurred. These widths, in voxels, are tried too.
_BLURS = (0.7, 1.2)
# The residuals of a transform that was chosen to fit understate the noise, and overstate its
# evidence. Chance matches of unrelated real maps gained up to this much, so a match needs more.
_LOG_ODDS_OF_A_CLEAR_MATCH = 10.0
# Below this z of the whitened correlation, the maps may well be unrelated.
LEAST_Z = 2.0


def match_z(posterior: Posterior, correlation: float) -> float:
    """Give a whitened correlation in standard errors."""
    return correlation * math.sqrt(posterior.effective_voxels / (1 - correlation**2 + FLOOR))


def _nearby_posterior(pair: Pair, settings: Settings) -> Posterior:
    """Give the posterior on the unmoved region, climbed from the best of some small shifts."""
    count = pair.dimensions
    posterior = posterior_at(pair, np.eye(count + 1), settings)
    steps = SHIFT_SPREAD * np.array([0, -1.5, 1.5, -3, 3])
    starts = np.zeros((len(steps) ** count, len(posterior.start)))
    starts[:, :count] = list(itertools.product(steps, repeat=count))
    return replace(posterior, start=max(starts, key=lambda q: posterior.density(q)[0]))


def _most_probable(posteriors: list[Posterior]) -> Posterior:
    return max(posteriors, key=lambda posterior: posterior.evidence)


def choose_posterior(pair: Pair, searched: Floats, settings: Settings) -> Posterior:
    """Take the voxels and the noise from the identity, unless some match is clearly better.

    The matches to try are the mode near anatomy and `searched`, the best of the wide search.
    """
    pairs = [pair, *(replace(pair, reference=blurred(pair.reference, x)) for x in _BLURS)]
    nearby = _most_probable([_nearby_posterior(each, settings) for each in pairs])
    matches = (searched, to_matrix(nearby.mode, pair.dimensions))
    clear = []
    for each, match in itertools.product(pairs, matches):
        with suppress(MethodError):  # a match may lie where the maps hardly overlap
            posterior = posterior_at(each, match, settings)
            if posterior.evidence > nearby.evidence + _LOG_ODDS_OF_A_CLEAR_MATCH:
                clear.append(posterior)
    return _most_probable(clear or [nearby])


class Follower:
    """Aligns one map to a reference that improves in rounds, with no sampling.

    The map's noise is estimated in the first round, and each round starts from the last one's mode.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._posterior: Posterior | None = None

    def align(self, pair: Pair) -> Floats:
        """Give the posterior's mode near anatomy, or the identity if the match is doubtful."""
        identity = np.eye(pair.dimensions + 1)
        if last := self._posterior:
            posterior = replace(last, reference=pair.reference, start=last.mode)
        else:
            try:
                posterior = _nearby_posterior(pair, self._settings)
            except MethodError:  # the maps hardly overlap
                return identity
        self._posterior = posterior
        matrix = to_matrix(posterior.mode, pair.dimensions)
        z = match_z(posterior, posterior.agreement(posterior.mode[None])[0, 0])
        return matrix if z >= LEAST_Z and within(matrix, self._settings) else identity
