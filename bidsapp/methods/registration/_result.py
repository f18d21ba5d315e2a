"""What a registration finds."""

import math
from dataclasses import dataclass

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.registration._prior import Prior
from bidsapp.methods.registration._selection import Trial


@dataclass(frozen=True, eq=False)
class Registration:
    """The result of `register`, for maps of D dimensions.

    Matrices are homogeneous, and all positions are in the millimetres of the `affine`.

    Attributes
    ----------
    transform : array (D + 1, D + 1)
        Carries a point s of the reference to its partner in the floating map, at the posterior
        mean: T(s) = centre + Rotation diag(scales) (s - centre) + shift. For the anatomical
        posterior it is the identity if there are `problems`.
    reverse : array (D + 1, D + 1)
        Its inverse. The paper's posteriors estimate this beside it.
    centre : array (D,)
        The region's centroid.
    names : tuple of str
        The parameters: shifts in millimetres, scales, rotations in radians and the intensity factor
        b, then the same for the reverse transform, and last the noise's deviation phi.
    draws : array (chain, draw, parameter)
        Of the posterior that the settings ask for, in the order of `names`.
    gibbs_draws : array (chain, draw, parameter)
        The same as the sampler gave them, before any widening.
    credible : array (draw, D + 1, D + 1)
        The transforms that make up the 95% credible region; see `covered_share`.
    prior : Prior
        The centre of the transform's prior.
    fit : Trial
        The diagnostics of the final fit.
    trials : tuple of Trial
        Those of any fits that chose its lambdas.
    problems : tuple of str
        Why the fit is doubtful; empty if it is not.
    similarity : tuple of float
        Pearson's r with the reference in the region, before and after.
    ranges : tuple of float
        The kriging ranges of the reference and of the floating map, in millimetres.
    voxels : tuple of int
        How many are in the forward and in the reverse loss.
    effective_voxels : float
        How many independent voxels the anatomical posterior counts. NaN for the others.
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
        """Whether the fit has no `problems`."""
        return not self.problems

    @property
    def mean(self) -> Floats:
        """The posterior mean (parameter,), whether or not the fit was followed."""
        return self.gibbs_draws.mean(axis=(0, 1))

    def interval(self, level: float = 0.95) -> Floats:
        """Give each parameter's central credible interval, from `draws`.

        Parameters
        ----------
        level : float
            The share of the draws inside it.

        Returns
        -------
        array (2, parameter)
            The lower and the upper ends, in the order of `names`.
        """
        return np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
