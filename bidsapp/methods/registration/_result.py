"""What a registration finds."""

import math
from dataclasses import dataclass

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.registration._prior import Prior
from bidsapp.methods.registration._selection import Trial


@dataclass(frozen=True, eq=False)
class Fit:
    """What either model finds, in millimetres from the region's centre; see `Registration`.

    `forward` (draw, parameter) holds the unbounded geometric parameters of all chains.
    """

    transform: Floats
    reverse: Floats
    draws: Floats
    gibbs_draws: Floats
    forward: Floats
    prior: Prior
    final: Trial
    trials: tuple[Trial, ...]
    problems: tuple[str, ...]
    voxels: tuple[int, int]
    effective_voxels: float = math.nan


@dataclass(frozen=True, eq=False)
class Registration:
    """The result of `register`. Matrices are homogeneous, and all positions are in millimetres.

    transform: carries a point of the reference to its partner in the floating map, at the
        posterior mean: T(s) = centre + Rotation diag(scales) (s - centre) + shift. For the
        anatomical posterior it is the identity if there are `problems`.
    reverse: its inverse. The paper's posteriors estimate this beside it.
    draws: (chain, draw, parameter) of the posterior that the settings ask for, in the order of
        `names`. `gibbs_draws` are the same as the sampler gave them, before any calibration.
    credible: (draw, row, column), transforms that make up the 95% credible region.
    fit, trials: the diagnostics of the final fit, and of any that chose its lambdas.
    problems: why the fit is doubtful; empty if it is not.
    similarity: Pearson's r with the reference in the region, before and after.
    ranges: the kriging ranges of the reference and of the floating map.
    voxels: how many are in the forward and in the reverse loss.
    effective_voxels: how many independent voxels the anatomical posterior counts, or NaN.
    """

    transform: Floats
    reverse: Floats
    centre: Floats
    names: tuple[str, ...]
    draws: Floats
    gibbs_draws: Floats
    credible: Floats
    prior: Prior
    fit: Trial
    trials: tuple[Trial, ...]
    problems: tuple[str, ...]
    similarity: tuple[float, float]
    ranges: tuple[float, float]
    voxels: tuple[int, int]
    effective_voxels: float = math.nan

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def mean(self) -> Floats:
        """Each parameter's posterior mean, whether or not the fit was followed."""
        return self.gibbs_draws.mean(axis=(0, 1))

    def interval(self, level: float = 0.95) -> Floats:
        """Give each parameter's central interval (lower or upper, parameter)."""
        return np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
