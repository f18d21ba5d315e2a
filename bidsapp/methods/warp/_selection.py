"""Choosing the prior by cross-validation within the data that the warp is fitted to."""

from functools import cache

import numpy as np

from bidsapp.methods.arrays import Bools
from bidsapp.methods.warp._features import Features
from bidsapp.methods.warp._posterior import PriorBasis, WarpPosterior, WarpPrior
from bidsapp.methods.warp._space import MaskSpace

# The candidates in mm. The search starts from the default prior, which is among them.
_SDS = (0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0)
_LENGTHS = (5.6, 8.0, 11.3, 16.0)
# A neighbour must predict better by this much log likelihood, or chance would steer the search.
_CLEAR_GAIN = 0.5
_ITERATIONS = 12
# The side of the cubes that are held out where there is only one map, and their rim, in mm.
_CUBE, _RIM = 18.0, 4.5


def alternate_cubes(space: MaskSpace) -> tuple[Bools, Bools]:
    """Choose half of the mask's voxels, like a chessboard's white squares, and the cubes' cores.

    Only cores are scored: smooth noise would carry a fit's errors into the next cube's rim.
    """
    positions = (space.voxels - space.voxels.min(axis=0) + 0.5) * space.spacing
    cubes, within = np.divmod(positions, _CUBE)
    is_divided = cubes.max(axis=0) > 0
    in_core = (np.abs(within - _CUBE / 2) <= _CUBE / 2 - _RIM) | ~is_divided
    return cubes.sum(axis=1) % 2 == 0, in_core.sum(axis=1) == 3


def _halves(space: MaskSpace, features: Features) -> list[tuple[Features, Bools, Bools]]:
    """Split the evidence by maps or else by voxels. Each half has voxels to fit, and to score."""
    if features.maps.shape[1] == 1:
        white, cores = alternate_cubes(space)
        return [(features, half, half & cores) for half in (white, ~white)]
    everywhere = np.ones(len(space.voxels), dtype=bool)
    return [(half, everywhere, everywhere) for half in features.halves()]


def choose_prior(space: MaskSpace, features: Features) -> WarpPrior:
    """Climb to the prior under which a fit to each half of the evidence best predicts the other."""
    halves = _halves(space, features)

    @cache
    def held_out_misfit(sd: int, length: int) -> float:
        basis = PriorBasis(space, WarpPrior(_SDS[sd], _LENGTHS[length]))
        total = 0.0
        for (fitted, fit_at, _), (scored, _, score_at) in (halves, halves[::-1]):
            posterior = WarpPosterior(space, basis, fitted, fit_at, space.stride)
            mode = posterior.mode(np.zeros(basis.shape), _ITERATIONS)
            total += WarpPosterior(space, basis, scored, score_at, space.stride).misfit(mode)[0]
        return total

    best = _SDS.index(WarpPrior.sd), _LENGTHS.index(WarpPrior.length)
    while True:
        start = best
        for step_sd, step_length in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            sd, length = best[0] + step_sd, best[1] + step_length
            is_candidate = 0 <= sd < len(_SDS) and 0 <= length < len(_LENGTHS)
            if is_candidate and held_out_misfit(sd, length) < held_out_misfit(*best) - _CLEAR_GAIN:
                best = sd, length
        if best == start:
            return WarpPrior(_SDS[best[0]], _LENGTHS[best[1]])
