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
# The side of the cubes that are held out where there is only one map, in mm.
_CUBE = 12.0


def alternate_cubes(space: MaskSpace) -> Bools:
    """Choose half of the mask's voxels (voxel,), like a chessboard's white squares."""
    return (space.voxels * space.spacing // _CUBE).sum(axis=1) % 2 == 0


def _halves(space: MaskSpace, features: Features) -> list[tuple[Features, Bools]]:
    """Split the evidence into two: by maps or, if there is only one, by voxels."""
    if features.maps.shape[1] == 1:
        white = alternate_cubes(space)
        return [(features, white), (features, ~white)]
    everywhere = np.ones(len(space.voxels), dtype=bool)
    return [(half, everywhere) for half in features.halves()]


def choose_prior(space: MaskSpace, features: Features) -> WarpPrior:
    """Climb to the prior under which a fit to each half of the evidence best predicts the other."""
    halves = _halves(space, features)

    @cache
    def held_out_misfit(sd: int, length: int) -> float:
        basis = PriorBasis(space, WarpPrior(_SDS[sd], _LENGTHS[length]))
        one, other = (WarpPosterior(space, basis, *half, space.stride) for half in halves)
        start = np.zeros(basis.shape)
        forth = other.misfit(one.mode(start, _ITERATIONS))[0]
        return forth + one.misfit(other.mode(start, _ITERATIONS))[0]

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
